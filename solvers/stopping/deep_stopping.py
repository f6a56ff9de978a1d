"""Deep optimal stopping, of Becker, Cheridito and Jentzen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import batch_norm

from harness import Budget, Equation, Jumps, Obstacle, Solution, Solver, Task
from solvers.stopping.rules import Rule, discount_and_reward
from solvers.toolkit.adam import Adam
from solvers.toolkit.chain import Chain, chain_for, kind_of_driver, normal_like, stops_at, times_for
from solvers.toolkit.stacked import NEEDS_DECOUPLED, fewer_steps

NEEDS_A_DISCOUNT = "it needs f = c(t, x) - r(t, x) y"
DECISIONS, MOST_BATCHES = 80, 8  # With fewer decisions than this, an update takes more batches.
MOMENTUM = 0.02  # Of the statistics of batch normalisation.
REPORTS = 50


@dataclass(frozen=True)
class Networks:
    """One for the decision at each of `indices`, side by side on the first axis."""

    chain: Chain
    indices: Sequence[int]
    weights: Sequence[Tensor]
    """Of each of the three layers, (decisions, outputs, inputs)."""
    norms: Sequence[Sequence[Tensor]]
    """Of each layer's inputs: the mean, variance, factor and bias, (decisions, inputs)."""
    bias: Tensor

    def logits(self, inputs: Tensor, chosen: slice, training: bool) -> Tensor:
        """From (decisions, d + 1, batch) to (decisions, batch)."""
        h = inputs
        for layer, (weights, norm) in enumerate(zip(self.weights, self.norms, strict=True)):
            mean, variance, factor, bias = (each[chosen].view(-1) for each in norm)
            rows = h.reshape(1, -1, h.shape[2])
            h = batch_norm(rows, mean, variance, factor, bias, training, MOMENTUM).view(h.shape)
            h = weights[chosen] @ (h.relu() if layer else h)
        return h[:, 0] + self.bias[chosen]

    def decide(self, n: int, s: Tensor, payoff: Tensor) -> Tensor:
        """As a `Rule` does. At time 0 there is no network, and Y0 is compared with the payoff."""
        if n not in self.indices:
            return payoff > math.inf
        k, inputs = self.indices.index(n), _inputs(self.chain.outer(s), payoff).to(self.bias.dtype)
        return self.logits(inputs[None], slice(k, k + 1), training=False).T > 0


def _inputs(x: Tensor, payoff: Tensor) -> Tensor:
    return torch.cat([x, payoff.nan_to_num(neginf=0)], -1).mT


@dataclass(frozen=True)
class DeepStopping(Solver):
    """A network for each date reads the state and the payoff, and gives the chance of stopping.

    Each climbs the mean of what it is paid, with the later decisions taken as they stand.
    """

    name = "deep_stopping"
    citation = "S. Becker, P. Cheridito, A. Jentzen, Deep optimal stopping, arXiv:1804.05394"
    handles = (Obstacle, Jumps)
    positive = ("units", "pricing")

    units: int | None = None
    """In each of the two hidden layers; d + 40 if not given."""
    pricing: float = 0.25
    """Fresh paths that price the rule, for each path that trained it."""

    def skip(self, equation: Equation) -> str | None:
        if "Obstacle" not in equation.features:
            return "it needs an Obstacle"
        if equation.coupled:
            return NEEDS_DECOUPLED
        x = torch.ones(64, equation.d, dtype=torch.float64, device="cpu")
        t, generator = x[:, :1] * equation.T / 2, torch.Generator().manual_seed(0)
        return None if kind_of_driver(equation, t, x, generator)[0] else NEEDS_A_DISCOUNT

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        steps = fewer_steps(budget, max(1, round(budget.steps * effort**0.25)))
        obstacle = equation.features.get("Obstacle")
        decisions = len(obstacle.dates) if obstacle and obstacle.dates else steps
        batches = max(1, min(MOST_BATCHES, DECISIONS // decisions)) * effort**0.25
        return {
            "steps": steps,
            "batch": max(4, round(budget.batch * batches)),
            "updates": max(1, round(budget.updates * effort**0.5)),
            "lr": budget.lr,
            "units": self.units or equation.d + 40,
        }

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        """In a short run, the noise of the price can far outweigh what the rule loses."""
        fast = {"lr": (0.05, 0.005, 0.0005)}
        brief = {"updates": max(1, budget.updates // 4), "pricing": 8.0}
        return [{}, fast, {"pricing": 2.0}, fast | brief]

    def solve(self, task: Task) -> Solution:
        equation, budget, x0 = task.equation, task.budget, task.x0.double()
        with torch.no_grad():
            chain = chain_for(equation, x0[None], task.generator)
        if not chain.is_discounted:
            return Solution(x0[:1] * torch.nan, warnings=[f"It has no answer: {NEEDS_A_DISCOUNT}."])
        is_exact = chain.is_exact and equation.features["Obstacle"].dates
        times = times_for(equation, 1 if is_exact else budget.steps)
        indices = [n for n, stops in enumerate(stops_at(equation, times)[:-1]) if n and stops]
        networks = self._networks(task, chain, indices)
        rule = Rule(chain, times, networks.decide)
        if indices:
            _train(task, rule, networks)
        paths = int(self.pricing * budget.batch * budget.updates)
        with torch.no_grad():
            y0, bounds = rule.value(x0, paths, task.generator)
        updates = budget.updates * bool(indices)
        return Solution(y0, updates=updates, bounds=bounds, exercise=rule.exercise)

    def _networks(self, task: Task, chain: Chain, indices: list[int]) -> Networks:
        """With Xavier's first weights."""
        count, new, units = len(indices), task.x0.new_empty, self.units or task.equation.d + 40
        sizes = [task.equation.d + 1, units, units, 1]
        weights = [
            new(count, b, a).normal_(0, math.sqrt(2 / (a + b)), generator=task.generator)
            for a, b in pairwise(sizes)
        ]
        norms = [[new(count, a).fill_(value) for value in (0, 1, 1, 0)] for a in sizes[:-1]]
        return Networks(chain, indices, weights, norms, new(count, 1).zero_())

    def footprint(self, equation: Equation, budget: Budget) -> int:
        return 16 * budget.steps * budget.batch * (equation.d + 40)

    def work(self, equation: Equation, budget: Budget) -> float:
        passes = 11 + 4 * self.pricing
        return passes * budget.updates * budget.steps * budget.batch * (equation.d + 40) ** 2


def _train(task: Task, rule: Rule, networks: Networks) -> None:
    """All decisions at once, each update on fresh paths."""
    budget, start = task.budget, rule.chain.inner(task.x0.double()).expand(task.budget.batch, -1)
    learnt = [*networks.weights, networks.bias, *(p for norm in networks.norms for p in norm[2:])]
    views = [each[None, None] for each in learnt]  # Adam wants an axis of start points.
    adam = Adam(views)
    for each in learnt:
        each.requires_grad_()
    for k in range(budget.updates):
        with torch.no_grad():
            inputs, paid = (each.to(task.dtype) for each in _batch(rule, networks, start, task))
        logits = networks.logits(inputs, slice(None), training=True)
        later = [paid[-1]]
        for stops, now in zip(logits.detach().flip(0)[:-1] > 0, paid[:-1].flip(0), strict=False):
            later.append(now.where(stops, later[-1]))
        # A payoff of -∞ forbids exercise, and must still leave a gradient.
        gains = (paid[:-1] - torch.stack(later[::-1])).nan_to_num(0, 0, -1e6)
        gains = gains / gains.abs().mean(1, True).clamp(min=1e-30)
        loss = -(logits.sigmoid() * gains).mean(1).sum()
        grads = [each[None, None] for each in torch.autograd.grad(loss, learnt)]
        adam.step(
            [each.detach() for each in views],
            grads,
            budget.lr[k * len(budget.lr) // budget.updates],
        )
        if k % max(1, budget.updates // REPORTS) == 0:
            task.progress(k / budget.updates, k + 1)
    for each in learnt:
        each.requires_grad_(False)


def _batch(rule: Rule, networks: Networks, s: Tensor, task: Task) -> tuple[Tensor, Tensor]:
    """The networks' inputs, and all that a path has paid if it stops at each decision or at T."""
    chain, inputs, paid = rule.chain, [], []
    earned, discount, x = torch.zeros_like(s[:, :1]), torch.ones_like(s[:, :1]), chain.outer(s)
    for n, (begin, end) in enumerate(pairwise(rule.times), 1):
        factor, reward = discount_and_reward(chain, begin, end, x[:1] if chain.is_exact else x)
        earned, discount = earned + discount * reward, discount * factor
        s = chain.step(begin, end, s, normal_like(s, task.generator), task.generator)
        x = chain.outer(s)
        if n in networks.indices or end == rule.times[-1]:
            inputs.append(_inputs(x, payoff := rule.payoff(n, s)))
            paid.append((earned + discount * payoff)[:, 0])
    return torch.stack(inputs[:-1]), torch.stack(paid)
