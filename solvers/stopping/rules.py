"""What a rule of exercise is worth, by plain Monte Carlo, where f is a discount and a reward."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from solvers.toolkit.calculus import exponentials
from solvers.toolkit.chain import SAME_TIME, Chain, normal_like, stops_at
from solvers.toolkit.sampling import blank

BLOCK = 2**19  # Numbers in a block of paths.
QUANTILE = 2.0  # The 97.5% point of Student's law, from 60 paths on.
OUTER_PATHS, LEAST_INNER = 64, 16  # Of the upper bound.


def discount_and_reward(chain: Chain, begin: float, end: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """Over a step from x, (..., d), on which f = c - r y. Each is (..., 1)."""
    t, (y, z) = torch.full_like(x[..., :1], (begin + end) / 2), blank(chain.equation, x)
    c = chain.equation.driver(t, x, y, z)
    size = 1 + c.abs() * (end - begin)
    slope = (chain.equation.driver(t, x, y + size, z) - c) / size
    discount, span = exponentials(slope[..., None], end - begin)
    return discount[..., 0], span[..., 0] * c


@dataclass(frozen=True)
class Rule:
    """`decide(n, s, payoff)` says whether to stop at `times[n]`, a date before T."""

    chain: Chain
    times: Sequence[float]
    decide: Callable[[int, Tensor, Tensor], Tensor]

    @cached_property
    def stops(self) -> list[bool]:
        """Whether one may, at each time."""
        return stops_at(self.chain.equation, self.times)

    def exercise(self, t: Tensor, x: Tensor) -> Tensor:
        """At the nearest time, (..., 1); never between the dates, nor at T, where g is paid."""
        equation, s = self.chain.equation, self.chain.inner(x.double().reshape(-1, x.shape[-1]))
        gaps, nearest = (t.reshape(-1, 1) - s.new_tensor(self.times)).abs().min(1)
        allowed = (gaps <= SAME_TIME * equation.T) | (equation.features["Obstacle"].dates is None)
        found = torch.zeros_like(allowed)[:, None]
        for n in nearest[allowed].unique().tolist():
            rows = allowed & (nearest == n)
            if self.stops[n] and n < len(self.times) - 1:
                found[rows] = self.decide(n, s[rows], self.payoff(n, s[rows]))
        return found.view(*x.shape[:-1], 1)

    def payoff(self, n: int, s: Tensor) -> Tensor:
        """At `times[n]`, (rows, 1). At T it is g."""
        equation, x = self.chain.equation, self.chain.outer(s)
        if n == len(self.times) - 1:
            return equation.terminal(x)
        return equation.features["Obstacle"].payoff(torch.full_like(x[:, :1], self.times[n]), x)

    def held(self, n: int, s: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """What holding on at `times[n]` pays, (rows, count), by antithetic pairs of paths."""
        blocks = s.repeat_interleave(count, 0).split(max(1, BLOCK // (s.shape[1] + 32)))
        return torch.cat([self._pairs(n, block, generator) for block in blocks]).view(len(s), count)

    def value(self, x0: Tensor, paths: int, generator: torch.Generator) -> tuple[Tensor, tuple]:
        """Y0, (1,), and its bounds. Those are infinite unless the steps are exact."""
        start, obstacle = self.chain.inner(x0[None]), self.chain.equation.features["Obstacle"]
        paid = self.held(0, start, max(OUTER_PATHS, paths // 2), generator)[0]
        y0, variance = paid.mean(), paid.var() / len(paid)
        lower, upper = y0 - QUANTILE * variance.sqrt(), y0 + math.inf
        if self.chain.is_exact and obstacle.dates is not None:
            gaps = self._gaps(start, paths, generator)
            upper = y0 + gaps.mean() + QUANTILE * (variance + gaps.var() / len(gaps)).sqrt()
        if self.stops[0]:
            y0, lower, upper = (
                each.maximum(self.payoff(0, start)[0, 0]) for each in (y0, lower, upper)
            )
        return y0[None], (lower, upper) if self.chain.is_exact else (-math.inf, math.inf)

    def _pairs(self, first: int, s: Tensor, generator: torch.Generator) -> Tensor:
        half, s = s, s.repeat(2, 1)
        paid, discount = torch.zeros_like(s[:, :1]), torch.ones_like(s[:, :1])
        for n in range(first + 1, len(self.times)):
            (begin, end), normal = self.times[n - 1 : n + 1], normal_like(half, generator)
            factor, reward = discount_and_reward(self.chain, begin, end, self.chain.outer(s))
            paid, discount = paid + discount * reward, discount * factor
            s = self.chain.step(begin, end, s, torch.cat([normal, -normal]), generator)
            if n == len(self.times) - 1:
                paid = paid + discount * self.payoff(n, s)
            elif self.stops[n]:
                ends = self.decide(n, s, payoff := self.payoff(n, s))
                paid, discount = paid + (discount * payoff).where(ends, 0.0), discount * ~ends
        return paid.view(2, -1).mean(0)

    def _gaps(self, start: Tensor, paths: int, generator: torch.Generator) -> Tensor:
        """Along fresh paths, the most that the payoff exceeds the rule's own value by, after that
        value's martingale is taken out (Andersen and Broadie, 2004). It costs about `paths`."""
        chain, last = self.chain, len(self.times) - 1
        outer = max(OUTER_PATHS, round(math.sqrt(paths) / 8))
        s, inner = start.expand(outer, -1), max(LEAST_INNER, paths // (outer * last))
        lost = torch.zeros_like(s[:, :1])
        discount, gap, weight = lost + 1, lost, lost + 1
        for n in range(1, last):
            begin, end = self.times[n - 1 : n + 1]
            discount = discount * discount_and_reward(chain, begin, end, chain.outer(s))[0]
            # So few paths would miss what the rule loses after a rare jump, unless they seek one.
            t, normal = torch.full_like(lost, (begin + end) / 2), normal_like(s, generator)
            s, ratio = chain.moved(t, s, end - begin, chain.motion(t, s), normal, generator, True)
            weight = weight * ratio
            if self.stops[n]:
                payoff, held = self.payoff(n, s), self.held(n, s, inner, generator).mean(1, True)
                excess, ends = discount * (payoff - held), self.decide(n, s, payoff)
                gap = gap.maximum(lost + excess.where(~ends, 0.0))
                lost = lost - excess.where(ends, 0.0)
        return weight * gap.maximum(lost)
