"""The few numbers that the network reads of a state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton.stopping import structure
from solvers.gauss_newton.stopping.structure import Ranking
from solvers.gauss_newton.stopping.training import Policy
from solvers.toolkit.calculus import finite
from solvers.toolkit.chain import Chain, stops_at
from solvers.toolkit.sampling import blank
from solvers.toolkit.sigma import variances

FRAME = 8  # Most directions of the noise that get the first, and most even, Sobol' coordinates.
SOFTEST, SHARPEST = 1.0, 8.0  # Of the soft maxima, over the noise in the time T and in one step.
MOST_MAXIMA = 7
TILT = 1.0  # Further soft maxima have the weights e^(TILT a), for a standardised vol or drift a.
LEAST_TRAIT, ALIKE = 0.01, 0.95  # One that varies less, or goes so with the last, is left out.
NOTABLE = 0.02  # The share of the payoff's gradient from which a rank, or an end, counts.
MOST_RANKS = 8
DUPLICATE, RIDGE = 1e-9, 1e-3  # Variances of mixtures of the inputs: dropped, and not scaled up.
MARGIN = 0.3  # Of its sides, by which the box of the inputs reaches beyond the paths.
BULK = 2.0  # Within so many standard deviations of the payoff, the network's unit hardly grows.
NARROWEST = 0.05  # Of the standard deviation of an input: the least width of its bulk.
LOWEST = 5.0  # So many times that far below its median, a payoff is cut off.


class SoftMaxima(NamedTuple):
    """ln Σ w_i exp(β score_i) / β for β that double, at one end of a ranking.

    They are smooth and need no sorting, and they tell how near the followers are to the leader.
    """

    sign: float
    softest: float
    levels: int
    weights: Tensor

    def of(self, scores: Tensor) -> Tensor:
        """From (n, axes) to (n, levels * columns of the weights)."""
        scaled = scores * (self.sign * self.softest)
        top = scaled.amax(1, keepdim=True).detach()
        # A follower is held where its powers would be subnormal numbers, which are slow.
        powers, found = (scaled - top).clamp(min=-700 / 2 ** (self.levels - 1)).exp(), []
        for k in range(self.levels):
            powers = powers.square() if k else powers
            found.append((powers @ self.weights).log() / 2**k)
        return torch.cat(found, 1) + top


class Usual(NamedTuple):
    """Of the larger of the payoff and g, on the training paths."""

    least: float
    median: float
    spread: float


@dataclass(frozen=True)
class Inputs:
    """Whitened, and held to the box that the training paths fill."""

    chain: Chain
    directions: Tensor
    basket: Tensor | None
    ranking: Ranking | None
    maxima: tuple[SoftMaxima, ...]
    ranks: Tensor | None
    """Those at which the sorted scores are read."""
    data: tuple[str, ...]
    """Those of "payoff", "terminal" and "driver" that are read."""
    usual: Usual
    bulk: tuple[Tensor, Tensor] | None = None
    """Under jumps, the centre and width of each. Beyond that it is read on a logarithmic scale."""
    whitening: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    @property
    def count(self) -> int:
        """k."""
        assert self.whitening
        return self.whitening[-1].shape[1]

    def of(self, t: Tensor, s: Tensor, x: Tensor, payoff: Tensor) -> Tensor:
        """(n, k), from rows of each."""
        equation, parts = self.chain.equation, [s @ self.directions.T]
        if self.basket is not None:
            parts.append(x @ self.basket[:, None])
        if self.ranking:
            scores = self.ranking.scores(s)
            parts += [each.of(scores) for each in self.maxima]
            if self.ranks is not None:
                parts.append(scores.sort(1, descending=True).values[:, self.ranks])
        for name in self.data:
            if name == "payoff":
                parts.append(self._compressed(payoff))
            elif name == "terminal":
                parts.append(self._compressed(equation.terminal(x)))
            else:
                parts.append(equation.driver(t, x, *blank(equation, x)))
        raw = torch.cat(parts, 1)
        if self.bulk:
            raw = ((raw - self.bulk[0]) / self.bulk[1]).asinh()
        if self.whitening is None:
            return raw
        low, high, mean, matrix = self.whitening
        return (raw.clamp(low, high) - mean) @ matrix

    def growth(self, payoff: Tensor) -> Tensor:
        """The factor on the network, which follows a payoff into its tail."""
        _, median, spread = self.usual
        above = ((payoff - median) / (BULK * spread)).clamp(min=0)
        return (1 + above.square().square()).sqrt().sqrt()

    def frame(self, s: Tensor) -> Tensor:
        """The directions in s along which the value varies most, at each state: (n, k, d)."""
        rows = [self.directions.expand(len(s), -1, -1)]
        if self.basket is not None:
            rows.insert(0, (self.basket * self.chain.slope(s))[:, None])
        if self.ranking:
            order = self.ranking.scores(s).argsort(1, descending=True)
            axes = self.ranking.axes[order[:, _by_nearness(self.ranking)[:FRAME]]]
            rows.insert(0, (axes[..., None] == torch.arange(s.shape[1], device=s.device)).to(s))
        return torch.cat(rows, 1)[:, : min(FRAME, s.shape[1])]

    def _compressed(self, value: Tensor) -> Tensor:
        _, median, spread = self.usual
        # A payoff may be hugely negative at times, to forbid exercise.
        centred = ((value - median) / (BULK * spread)).clamp(min=-LOWEST)
        return centred * (1 + centred.abs()).rsqrt()


def inputs_for(
    chain: Chain,
    times: Sequence[float],
    states: Sequence[Tensor],
    shortest: float,
    generator: torch.Generator,
    policy: Policy | None = None,
) -> Inputs:
    """From `training_paths` at `times`, for steps as short as `shortest`."""
    equation, s = chain.equation, torch.cat(list(states))
    t = s.new_tensor(times).repeat_interleave(len(states[0]))[:, None]
    t, s = t[s.isfinite().all(1)], s[s.isfinite().all(1)]
    x = chain.outer(s)
    payoff, g = equation.features["Obstacle"].payoff(t, x), finite(equation.terminal(x))
    larger = finite(payoff).maximum(g)
    usual = Usual(float(larger.min()), float(larger.median()), float(larger.std()) or 1.0)

    directions, is_complete = structure.directions_of(chain, times, states, generator)
    inputs = Inputs(chain, directions, None, None, (), None, (), usual)
    if len(directions) > 1:
        dates = list(compress(times, stops_at(equation, times)))
        probes, paid, gradient = structure.payoff_gradients(chain, dates or times, s, generator)
        inputs = replace(inputs, basket=structure.sum_of(chain, probes, gradient))
        if ranking := structure.ranking_of(states[0].nanmedian(0).values, probes, paid, gradient):
            inputs = _ranked(inputs, ranking, policy or chain.motion, t, s, shortest)
    if len(directions) > 2:
        data = ["payoff"] + ["terminal"] * (not torch.allclose(payoff, g))
        data += ["driver"] * ("x" in equation.reads["driver"] and not is_complete)
        inputs = replace(inputs, data=tuple(data))

    if "Jumps" in equation.features:
        inputs = replace(inputs, bulk=_bulk(inputs.of(t, s, x, payoff)))
    raw = inputs.of(t, s, x, payoff)
    raw = raw[raw.isfinite().all(1)]
    (low, high), mean, unit = raw.aminmax(dim=0), raw.mean(0), raw.std(0)
    unit = unit.where(unit > 1e-12 * mean.abs(), torch.inf)
    scaled = (raw - mean) / unit
    values, vectors = torch.linalg.eigh(scaled.T @ scaled / len(raw))
    matrix, kept = vectors / (values + RIDGE).sqrt(), values >= DUPLICATE * values[-1]
    box = low.lerp(high, -MARGIN), high.lerp(low, -MARGIN)
    return replace(inputs, whitening=(*box, mean, matrix[:, kept] / unit[:, None]))


def _bulk(raw: Tensor) -> tuple[Tensor, Tensor]:
    """Paths that have jumped far would otherwise squeeze all the others into a sliver."""
    raw = raw[raw.isfinite().all(1)]
    centre = raw.median(0).values
    width = (raw - centre).abs().median(0).values.maximum(NARROWEST * raw.std(0))
    return centre, width.where(width > 1e-12 * centre.abs(), torch.inf)


def _ranked(
    inputs: Inputs, ranking: Ranking, policy: Policy, t: Tensor, s: Tensor, shortest: float
) -> Inputs:
    """With soft maxima at each end that pays, and sorted scores if more than the ends pay."""
    chain, every = inputs.chain, max(1, len(s) // 64)
    drift, sigma = policy(t[::every], s[::every])
    drift, variance = (
        finite(each.expand_as(s[::every])).mean(0)[ranking.axes]
        for each in (drift, variances(sigma, s[::every]))
    )
    vols, T = variance.sqrt() * ranking.scale.abs(), chain.equation.T
    vol = float(vols.square().mean().sqrt()) or 1.0
    count = min(MOST_MAXIMA, 1 + round(math.log2(SHARPEST / SOFTEST * math.sqrt(T / shortest))))
    maxima = []
    for sign, end in ((1.0, 0), (-1.0, -1)):
        if ranking.weights[end] > NOTABLE:
            columns = [torch.ones_like(vols)]
            for trait in (vols / vol, sign * drift * ranking.scale * math.sqrt(T) / vol):
                column = (TILT * (trait - trait.mean()) / trait.std()).exp()
                likeness = torch.stack([column.log(), columns[-1].log()]).corrcoef()[0, 1].abs()
                if trait.std() > LEAST_TRAIT and not likeness > ALIKE:
                    columns.append(column)
            softest = SOFTEST / (vol * math.sqrt(T))
            maxima.append(SoftMaxima(sign, softest, count, torch.stack(columns, 1)))
    has_inner = not maxima or (ranking.weights[1:-1] > NOTABLE).any()
    ranks = _by_nearness(ranking)[:MOST_RANKS] if has_inner else None
    return replace(inputs, ranking=ranking, maxima=tuple(maxima), ranks=ranks)


def _by_nearness(ranking: Ranking) -> Tensor:
    """The ranks, in the order of their nearness to those that pay."""
    ranks = torch.arange(len(ranking.weights), device=ranking.weights.device)
    return ((ranking.weights / (1 + (ranks[:, None] - ranks).abs()) ** 2).sum(1)).argsort(
        descending=True, stable=True
    )
