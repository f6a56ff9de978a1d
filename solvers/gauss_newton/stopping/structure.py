"""What the value of an option depends on, read off the gradients of its payoffs.

They may lie in a few directions, as for a product of prices or a basket. Or they may pick out
coordinates by rank, as for the best or worst of many. Nothing here bears on whether the bounds
hold, only on how tight they are.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.toolkit.calculus import finite, with_jacobian
from solvers.toolkit.chain import Chain, normal_like
from solvers.toolkit.sampling import blank

ALL_UP_TO, OTHERWISE = 10, 4  # So many directions are all kept; of more, only these few.
NEGLIGIBLE = 1e-7  # Of the largest singular value, or of the spread of the payoffs.
MOST_NUMBERS = 2**22  # That the paths hold which autograd goes back through.
PROBES = 100  # For each coordinate, to see when it is the one that pays.
CLEARER = 0.3  # The entropy by which ranks must tell what pays better than the coordinates do.
SHARE_OF_SUM = 0.8  # Of the squared gradient by x, from which one direction is worth an input.


class Ranking(NamedTuple):
    """The payoff goes by the ranks of the scores `scale` s + `offset` on some `axes`."""

    axes: Tensor
    scale: Tensor
    offset: Tensor
    weights: Tensor
    """The share of the payoff's gradient that each rank has, from the highest score down."""

    def scores(self, s: Tensor) -> Tensor:
        """(n, axes)."""
        return self.offset.addcmul(
            self.scale, s if len(self.axes) == s.shape[1] else s[:, self.axes]
        )


def directions_of(
    chain: Chain, times: Sequence[float], states: Sequence[Tensor], generator: torch.Generator
) -> tuple[Tensor, bool]:
    """Directions in s, (k, d), the weightiest first, and whether nothing else matters.

    They span the gradients of what whole paths pay by where they start. So they include what
    matters only through the motion, as a variance does.
    """
    equation, pooled = chain.equation, _sound(torch.cat(list(states)))
    if chain.reach is not None:  # A Hamiltonian may read whatever the paths do not.
        return (1 / chain.reach).diag(), True
    size = equation.d * len(times) * (1 if chain.constant else equation.d)
    s = _sound(states[0])[: max(2 * ALL_UP_TO, MOST_NUMBERS // size)]
    normals = [normal_like(s, generator) for _ in times]
    weights = normal_like(s[:, :1].expand(-1, 2 * len(times) + 1), generator)

    def paid(s: Tensor) -> Tensor:
        terms, factor = [], torch.ones_like(s[:, :1])
        again = torch.Generator(s.device).manual_seed(generator.initial_seed() + 1)
        for time, state in zip(times, chain.walk(times, s, normals, again), strict=True):
            t, x = torch.full_like(s[:, :1], time), chain.outer(state)
            g = equation.terminal(x)
            terms.append(equation.features["Obstacle"].payoff(t, x))
            terms.append(equation.driver(t, x, g, blank(equation, x)[1]) * times[-1])
            if "Jumps" in equation.features:  # No path has a gradient by the chance of a jump.
                factor = factor + chain.expected_jumps(t, x, times[-1] / len(times))
        return factor * (finite(torch.cat([*terms, g], 1)) * weights).sum(1, keepdim=True)

    totals, gradients = with_jacobian(paid, s)
    spread = pooled.std(0)
    spread = spread * (spread > 1e-12 * pooled.mean(0).abs())
    unit = spread.where(spread > 0, math.inf)
    gradients, moves = _unit_rows(gradients[:, 0] * spread), (pooled - pooled.mean(0)) / unit
    variances, components = torch.linalg.eigh(moves.T @ moves / len(moves))
    left, values, _ = torch.linalg.svd(
        gradients @ components * variances.clamp(min=0).sqrt(), full_matrices=False
    )
    rank = int((values > NEGLIGIBLE * values[0]).sum())
    basis = torch.linalg.qr(torch.cat([gradients.T @ left[:, :rank], components.flip(1)], 1)).Q
    # A jump has no gradient, so the other directions are tried.
    aside = normal_like(s, generator) @ basis[:, rank:] @ basis[:, rank:].T * spread / 2
    if ((paid(s + aside) - totals).abs() > NEGLIGIBLE * totals.std()).any():
        rank = equation.d
    count = max(1, rank) if rank <= ALL_UP_TO else OTHERWISE
    return basis[:, :count].T / unit, rank <= ALL_UP_TO


def payoff_gradients(
    chain: Chain, times: Sequence[float], pooled: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """States all about `pooled`, the payoff there, and its gradient by s, where that is not 0.

    The payoff is read at the last of `times` at which it varies. Each state has one coordinate far
    out, so that even one that seldom pays shows how it does.
    """
    d = pooled.shape[1]
    rows = torch.arange(min(max(2000, PROBES * d), MOST_NUMBERS // d), device=pooled.device)
    normal = normal_like(pooled[:1].expand(len(rows), -1), generator)
    common, spread, far = normal_like(normal[:, :1].expand(3, -1, -1), generator)
    moves = common + normal * spread.abs() + 4 * far * (rows[:, None] % d == rows[:d])
    s = pooled.median(0).values + pooled.std(0) * moves
    for time in reversed(times):
        payoff, gradient = with_jacobian(partial(_payoff, chain, time), s)
        kept = gradient[:, 0].any(1) & (payoff + gradient.sum(2))[:, 0].isfinite()
        if kept.any():
            break
    return s[kept], payoff[kept, 0], gradient[kept, 0]


def sum_of(chain: Chain, s: Tensor, gradient: Tensor) -> Tensor | None:
    """The weights, (d,), of a sum of the prices themselves by which the payoff mostly goes."""
    if not (chain.logged and len(s)):
        return None
    unit = chain.slope(s.median(0).values)
    rows = _unit_rows(gradient / chain.slope(s) * unit)
    values, vectors = torch.linalg.eigh(rows.T @ rows)
    return vectors[:, -1] / unit if values[-1] > SHARE_OF_SUM * values.sum() else None


def ranking_of(start: Tensor, s: Tensor, payoff: Tensor, gradient: Tensor) -> Ranking | None:
    """The scores whose ranks best tell which coordinates pay, if they tell it at all."""
    shares = (gradient * s.std(0)).abs() if len(s) > 1 else gradient[:0]
    axes = shares.any(0).nonzero()[:, 0]
    if len(axes) < 2:
        return None
    s, shares = s[:, axes], (shares / shares.sum(1, keepdim=True))[:, axes]
    ones = torch.ones_like(s[0])
    candidates = [(ones, 0 * ones), (ones, -start[axes]), *_aligned(s, payoff, shares)]
    rankings = []
    for scale, offset in candidates:
        order = (scale * s + offset).argsort(1, descending=True)
        rankings.append(Ranking(axes, scale, offset, shares.gather(1, order).mean(0)))
    best = min(rankings, key=lambda each: round(_entropy(each.weights), 3))
    return best if _entropy(best.weights) < _entropy(shares.mean(0)) - CLEARER else None


def _aligned(s: Tensor, payoff: Tensor, shares: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The scale and offset that give one score to coordinates which, alone, pay the same."""
    alone = shares > 1 - NEGLIGIBLE
    leader = int(alone.sum(0).argmax())
    levels, order = payoff[alone[:, leader]].sort()
    if len(levels) < 2:
        return []
    places, above = s[alone[:, leader], leader][order], torch.searchsorted(levels, payoff)
    inside, above = (above > 0) & (above < len(levels)), above.clamp(1, len(levels) - 1)
    part = finite((payoff - levels[above - 1]) / (levels[above] - levels[above - 1]))
    score = places[above - 1].lerp(places[above], part)[:, None]
    # For each coordinate, the line through its s and that score.
    weights = (alone & inside[:, None]).to(s.dtype)
    weights = weights / weights.sum(0)
    mean, mean_score = (weights * s).sum(0), (weights * score).sum(0)
    scale = (weights * (s - mean) * score).sum(0) / (weights * (s - mean).square()).sum(0)
    is_known = (alone & inside[:, None]).sum(0) > 2
    offset = mean_score - scale * mean
    scale, offset = (v.where(is_known, v[is_known].median()) for v in (scale, offset))
    return [(scale, offset)] if math.isfinite(float((scale + offset).sum())) else []


def _payoff(chain: Chain, time: float, s: Tensor) -> Tensor:
    t = torch.full_like(s[:, :1], time)
    return chain.equation.features["Obstacle"].payoff(t, chain.outer(s))


def _entropy(shares: Tensor) -> float:
    return float(-shares.xlogy(shares).sum())


def _unit_rows(rows: Tensor) -> Tensor:
    return finite(rows / rows.norm(dim=1, keepdim=True))


def _sound(s: Tensor) -> Tensor:
    return s[s.isfinite().all(1)]
