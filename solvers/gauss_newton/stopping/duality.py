"""A lower and an upper bound for the chain, from fresh paths, however poor the fit is.

With B V the value of holding V for a step, the differences V(X) - B V, discounted, add up to a
martingale M. The payoff less M where the fit stops is a lower bound in the mean, and the largest
payoff less M along a path an upper one (Rogers; Haugh and Kogan). Both are the fit's own value plus
sums of its residuals B V - V, so they vary only as much as it is wrong.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton.stopping.bellman import Value, block_of, expected, step
from solvers.gauss_newton.stopping.control import jet_of
from solvers.gauss_newton.stopping.plan import Shares
from solvers.toolkit.calculus import derivative, finite
from solvers.toolkit.chain import Chain, normal_like

ROUNDS = 4  # The paths come in so many rounds, after each of which they may be enough.
QUANTILE = 2.0  # The 97.5% point of Student's law, from 60 paths on.


class Mean(NamedTuple):
    """Of a sample for each start point, (P,)."""

    value: Tensor
    margin: Tensor
    """The true mean is above value - margin, and below value + margin, each with 97.5%."""

    @classmethod
    def of(cls, sample: Tensor) -> "Mean":
        """From (paths, P). As in Bernstein's inequality, the largest term counts for skewness."""
        mean, count = sample.mean(0), len(sample)
        largest = (sample - mean).abs().amax(0)
        return cls(mean, QUANTILE * (sample.std(0) / math.sqrt(count) + largest / count))


class Evaluation(NamedTuple):
    """What holding on at time 0 is worth on one grid. Each has P rows."""

    lower: Mean
    upper: Mean
    remainder: Tensor  # The size of the terms of second order in a nonlinear f.
    shortfall: Tensor  # What the tangent of a Hamiltonian misses, summed along the paths.
    paths: int
    z: Tensor  # By differentiating the fit through the first step.
    z_shift: Tensor  # What likelihood ratios add to that.
    z_variance: Tensor  # Of that shift, summed over the components.


class Paths(NamedTuple):
    """Each has a row for each path."""

    lower: Tensor
    upper: Tensor
    remainder: Tensor
    shortfall: Tensor
    later: Tensor  # The part of `lower` that comes after the first step.
    normal: Tensor  # Of the first step.


def evaluate(
    values: Sequence[Value], starts: Tensor, shares: Shares, aim: float, generator: torch.Generator
) -> Evaluation:
    """From the states `starts`, (P, d). It ends early at the relative margin `aim`."""
    chain = values[0].inputs.chain
    rounds, each = [], max(shares.least_paths, -(-shares.paths // ROUNDS))
    for _ in range(max(1, round(shares.paths / each))):
        rounds.append(_paths(values, starts, each, shares.successors, generator))
        paths = Paths(*map(torch.cat, zip(*rounds, strict=True)))
        lower = Mean.of(paths.lower)
        if ((lower.margin > 0) & (lower.margin <= aim * lower.value.abs())).all():
            break
    z, shifts = _first_step(values[0], starts, shares, generator)
    later = (paths.later - paths.later.mean(0))[..., None] * paths.normal
    # A control's noise is not that by which Z is defined.
    parts = shifts, later / math.sqrt(values[0].time) * (chain.reach is None)
    # Z is 0 for a Brownian motion that moves nothing. No column of sigma cancels in this sum.
    sigma = chain.motion(torch.zeros_like(starts[:, :1]), starts)[1]
    moving = sigma.z(torch.ones_like(starts).cumsum(1).sin()[:, None])[:, 0] != 0
    return Evaluation(
        lower=lower,
        upper=Mean.of(paths.upper),
        remainder=paths.remainder.mean(0),
        shortfall=paths.shortfall.mean(0),
        paths=len(paths.lower),
        z=z,
        z_shift=sum(part.mean(0) for part in parts) * moving,
        z_variance=(sum(part.var(0) / len(part) for part in parts) * moving).sum(1),
    )


def _paths(
    values: Sequence[Value], starts: Tensor, count: int, inner: int, generator: torch.Generator
) -> Paths:
    """`count` from each start point. They follow the linearisation of f about the fit.

    They seek jumps, so that the fit is tested where a rare one lands, and are weighted for it.
    """
    chain, s, now = values[0].inputs.chain, starts.repeat(count, 1), 0.0
    total = value = lower = shortfall = torch.zeros_like(s[:, :1])
    discount, upper, holds = total + 1, total - math.inf, total == 0
    visits, firsts, weight = [], list[Tensor](), total + 1
    for current, later in zip([None, *values], values, strict=False):
        t, dt = torch.full_like(total, now), later.time - now
        mean, _, z, control = found = expected(later, t, s, inner, generator)
        ahead, normal = step(later, t, s, found), normal_like(s, generator)
        total = total + discount * (ahead.value - value)
        firsts = firsts or [total, normal]
        if not chain.is_discounted:
            visits.append(_Visit(t + dt / 2, chain.outer(s), mean, z, discount * dt))
        if control and current:
            missed = control.shortfall(chain, t + dt / 2, s, jet_of(chain, current, s, dt))
            shortfall = shortfall + holds * discount * dt * missed
        motion = control.motion(chain, t + dt / 2, s) if control else chain.motion(t + dt / 2, s)
        s, ratio = chain.moved(t + dt / 2, s, dt, motion, normal + ahead.push, generator, True)
        now, weight = later.time, weight * ratio
        discount, (payoff, held) = discount * ahead.discount, later.parts(s)
        value = payoff.maximum(held)
        payoff = value if later is values[-1] else payoff
        upper = upper.maximum(total - discount * (value - payoff)).where(payoff > -math.inf, upper)
        lower, holds = total.where(holds, lower), holds & (payoff <= held)

    lower, upper = (firsts[0].lerp(each, weight) for each in (lower, upper))
    spread = lower.view(count, -1).std(0).repeat(count)[:, None]
    remainder = sum((each.remainder(chain, spread, generator) for each in visits), 0 * spread)
    sums = lower, upper, weight * remainder, weight * shortfall, lower - firsts[0]
    parts = [each.view(count, -1) for each in sums]
    return Paths._make([*parts, firsts[1].view(count, len(starts), -1)])


class _Visit(NamedTuple):
    """The arguments of f on one step, and the weight that it has there."""

    t: Tensor
    x: Tensor
    y: Tensor
    z: Tensor
    weight: Tensor

    def remainder(self, chain: Chain, spread: Tensor, generator: torch.Generator) -> Tensor:
        """How far f bends over the errors of the fit.

        That of y has the `spread` of the residuals' sum, and by Itô's isometry so has that of z.
        """
        equation = chain.equation
        dz = spread[..., None] * normal_like(self.z, generator) / math.sqrt(equation.T * equation.d)
        below, here, above = (
            equation.driver(self.t, self.x, self.y + side * spread, self.z + side * dz)
            for side in (-1, 0, 1)
        )
        return finite(self.weight * ((below + above) / 2 - here).abs())


def _first_step(
    later: Value, starts: Tensor, shares: Shares, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Z0 of the fit, (P, d), and samples of what likelihood ratios add, (copies, P, d).

    They add what a derivative misses where V jumps.
    """
    chain, count, slopes, ratios = later.inputs.chain, shares.first_successors, [], []
    for s in starts.repeat(shares.copies, 1).split(block_of(starts.shape[1], count)):
        t = torch.zeros_like(s[:, :1])
        with torch.enable_grad():
            s = s.clone().requires_grad_()
            found = expected(later, t, s, count, generator, with_z=True)
            gradient = derivative(step(later, t, s, found).value, s)
            of_mean = derivative(found.mean, s)
        slope, of_mean = (chain.motion(t, s)[1].z(each[:, None]) for each in (gradient, of_mean))
        slopes.append(finite(slope))
        ratios.append(step(later, t, s, found).discount[..., None] * (found.z - finite(of_mean)))
    shape = shares.copies, len(starts), -1
    return torch.cat(slopes).view(shape).mean(0), torch.cat(ratios).view(shape)
