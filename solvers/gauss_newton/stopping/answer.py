"""Y0, Z0, their errors and the bounds, from what holding on is worth on each grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton.stopping.duality import Evaluation
from solvers.gauss_newton.stopping.plan import LEAST_PATHS
from solvers.toolkit.calculus import finite, with_jacobian
from solvers.toolkit.chain import Chain, stops_at

TOLERABLE = 0.01  # The share of Y0 that an error may reach with no warning.
ROUNDING = 1e-9  # Of Y0. Sobol' points of 30 bits leave out so much of each normal law.
SHARE_OF_GAP = 0.25  # Y0 is put here between the bounds: the noise of B V lifts only the upper one.
JUMPS = 0.1  # A sure shift of Z0 by this share shows that a derivative misses jumps of V.
SLOW = 0.55  # A bias of which a halving of the step surely leaves more has a part of order √dt.
SLOWEST = 0.8  # The largest share of a bias that is taken to outlast a halving of the step.
STANDARD_ERRORS = 2.0  # Of Z0.


class Answer(NamedTuple):
    """Each has a row for each start point."""

    y0: Tensor
    z0: Tensor
    lower: Tensor
    upper: Tensor
    z0_error: Tensor
    errors: Tensor
    """Those of Y0, in the order of `PARTS`."""


PARTS = ("sampling", "gap", "time_step", "remainder")


def richardson(orders: Sequence[float], like: Tensor) -> Tensor:
    """Weights on the answers for steps that halve, which cancel errors of these orders."""
    weights = like.new_ones(1)
    for order in orders:
        none = like.new_zeros(1)
        finer, coarser = torch.cat([none, weights]), torch.cat([weights, none])
        weights = finer + (finer - coarser) / (2**order - 1)
    return weights


def orders_of(chain: Chain, found: Sequence[Evaluation]) -> tuple[float, float]:
    """The first two powers of dt in the error of a grid.

    What is lost by stopping only at the steps goes as dt and dt^(3/2) (Howison, 2007). But where
    one stops on a kink, as at the peak of a butterfly, it goes as √dt, as it does at a barrier.
    """
    if chain.equation.features["Obstacle"].dates is not None:
        return 1, 2
    if len(found) < 3:
        return 1, 1.5
    first, last = torch.stack([_value(each) for each in found]).diff(dim=0)
    noise = sum(each.upper.value - each.lower.value + each.lower.margin for each in found[1:])
    return (0.5, 1) if ((first > noise) & (last - SLOW * first > noise)).any() else (1, 1.5)


def _value(found: Evaluation) -> Tensor:
    return found.lower.value.lerp(found.upper.value, SHARE_OF_GAP)


def answer_of(chain: Chain, x0: Tensor, found: Sequence[Evaluation]) -> tuple[Answer, list[str]]:
    """And the reasons to doubt it. The grids go from coarse to fine."""
    obstacle, finest = chain.equation.features["Obstacle"], found[-1]
    orders = orders_of(chain, found)[: len(found) - 1]
    weights = richardson(orders, x0)
    lesser = torch.cat([weights[:1] * 0, richardson(orders[:-1], x0)])[-len(weights) :]

    def joined(parts: Sequence[Tensor], weights: Tensor = weights) -> Tensor:
        return torch.stack(list(parts), -1) @ weights

    values = [_value(each) for each in found]
    y0, gaps = joined(values), torch.stack([each.upper.value - each.lower.value for each in found])
    margins = [each.lower.margin.maximum(each.upper.margin).square() for each in found]
    sampling = joined(margins, weights.square()).sqrt() + ROUNDING * y0.abs()
    time_step = joined(values, weights - lesser).abs()
    if len(found) == 3 and not chain.is_exact:
        # Euler's order may be below 1, as where a variance reaches 0. Aitken's rule measures it.
        last = values[2] - values[1]
        ratio = finite(last / (values[1] - values[0])).clamp(0, SLOWEST)
        time_step = time_step + (values[2] + last * ratio / (1 - ratio) - y0).abs()
    remainder = joined([each.remainder for each in found], weights.abs())
    # What a control loses by lagging a step is extrapolated away, and what a poor fit loses is not.
    shortfalls = [each.shortfall for each in found]
    remainder = remainder + joined(shortfalls).abs().maximum(joined(shortfalls, lesser))
    errors = torch.stack([sampling, (1 - SHARE_OF_GAP) * gaps.amax(0), time_step, remainder], 1)

    lower = finest.lower.value - finest.lower.margin - ROUNDING * y0.abs()
    upper = finest.upper.value + finest.upper.margin + ROUNDING * y0.abs()
    if not chain.is_exact:  # They are the chain's bounds, so they are widened by its bias.
        bias, doubt = y0 - values[-1], time_step + sampling
        lower, upper = lower + (bias - doubt).clamp(max=0), upper + (bias + doubt).clamp(min=0)
    # Paths that are all alike have met nothing, and what they missed is not known.
    is_blind = (finest.lower.margin == 0) & ~finest.z.any(1)
    has_bounds = chain.is_discounted and finest.paths >= LEAST_PATHS
    lower = lower if has_bounds else torch.full_like(y0, -math.inf)
    upper = upper.where(~is_blind & (has_bounds and obstacle.dates is not None), math.inf)

    slopes = [each.z for each in found]
    z0, shift = joined(slopes), joined([each.z_shift for each in found])
    noise = joined([each.z_variance for each in found], weights.square()).sqrt()
    # The shift is far noisier than the derivative, so it is taken as far as it stands out.
    sure = finite(1 - (STANDARD_ERRORS * noise / shift.norm(dim=1)).square()).clamp(min=0)
    z0 = z0 + sure[:, None] * shift
    z0_error = STANDARD_ERRORS * noise + joined(slopes, weights - lesser).norm(dim=1)
    z0_error = (z0_error / z0.norm(dim=1)).where(z0_error > 0, 0.0)
    has_jumps = (sure > 0.75) & (shift.norm(dim=1) > JUMPS * z0.norm(dim=1))
    has_jumps &= shift.norm(dim=1) * math.sqrt(chain.equation.T) > TOLERABLE * y0.abs()

    if stops_at(chain.equation, [0.0])[0]:
        t = torch.zeros_like(x0[:, :1])
        payoff, gradient = with_jacobian(lambda x: obstacle.payoff(t, x), x0)
        slope = chain.equation.diffusion(t, x0, payoff).z(gradient)[:, 0]
        payoff = payoff[:, 0]
        stops = payoff > y0.minimum(values[-1])
        # An error in the value of holding on counts only as far as it reaches above the payoff.
        reach = (y0 + errors.sum(1) - payoff).clamp(min=0) / errors.sum(1)
        errors = errors * finite(reach).where(stops, 1.0)[:, None]
        y0, z0 = payoff.where(stops, y0), slope.where(stops[:, None], z0)
        lower, upper = lower.maximum(payoff) if has_bounds else lower, upper.maximum(payoff)
        has_jumps &= ~stops

    warnings = []
    if is_blind.any():
        warnings.append(
            "Every path gave the same value, so Y0 misses whatever is paid only in a rare event."
        )
    # On a grid, a point where u is small needs no more digits than the others.
    if (errors.sum(1) > TOLERABLE * y0.abs().maximum(y0.square().mean().sqrt())).any():
        warnings.append("The error estimate is above 1% of Y0; a higher effort should lower it.")
    elif has_jumps.any():
        warnings.append(
            "The payoff seems to jump, which the derivatives of the function u miss; take Z0."
        )
    return Answer(y0, z0, lower, upper, z0_error, errors), warnings
