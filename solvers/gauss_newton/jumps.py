"""The integral of the jumps in the residual, as a quadrature at each point. Formula (22)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from harness import Equation, Jumps
from solvers.gauss_newton.floors import Floors
from solvers.gauss_newton.terminal import Points, block

NODES, MANY_MARKS = {1: 16, 2: 55}, 32  # Of the rule, by the number of marks.
FINER = 16  # Times as many give the mean jump, where `land` is not smooth or has many marks:
NOISY = 1e-4  # where the rule misses it by this share of a jump.
JUMPING = 0.3  # The fewest jumps on a path of the fit, on average, however rare they are.
WIDENING, FARTHEST = 0.7, 4.0  # Their marks are so much wider, up to this size.


def nodes(equation: Equation) -> int:
    """The landings at which the model is read for one residual."""
    if not (jumps := equation.features.get("Jumps")):
        return 0
    return NODES.get(jumps.marks, MANY_MARKS) if "e" in equation.reads["land"] else 1


def _landings(
    jumps: Jumps, t: Tensor, x: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Where x lands, (N, K, d), and the weights, (N, K, 1)."""
    e, weights = jumps.rule(x, count, generator)
    return jumps.landed(t, x, e), weights


def _mean(jumps: Jumps, t: Tensor, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    size = max(1, 16 * block(x.shape[1] + jumps.marks) // count)
    blocks = zip(t.split(size), x.split(size), strict=True)
    return torch.cat([torch.mul(*_landings(jumps, *b, count, generator)).sum(1) for b in blocks])


def is_noisy(equation: Equation, t: Tensor, x: Tensor, generator: torch.Generator) -> bool:
    """Whether the rule is far from exact on the mean jump from these points."""
    if not (jumps := equation.features.get("Jumps")):
        return False
    landed, weights = _landings(jumps, t, x, nodes(equation), generator)
    gap = (weights * landed).sum(1) - _mean(jumps, t, x, nodes(equation), generator)
    size = (weights * (landed - x[:, None]).abs()).sum(1)
    return bool((gap.abs().nanmean(0) > NOISY * size.nanmean(0)).any())


def with_landings(
    equation: Equation, at: Points, noisy: bool, generator: torch.Generator
) -> Points:
    """The points with their rule, and with g where they land if they have g."""
    if not (jumps := equation.features.get("Jumps")):
        return at
    count, rate, missed = nodes(equation), jumps.rate(at.t, at.x).clamp(min=0), None
    landed, weights = _landings(jumps, at.t, at.x, count, generator)
    if noisy:  # The linear part of u is a control variate.
        mean = _mean(jumps, at.t, at.x, FINER * count, generator)
        missed = rate * (mean - (weights * landed).sum(1))
    rates = rate[:, None] * weights
    # A state that no longer jumps, as after a default, may have no place to land.
    landed = landed.where(rates > 0, at.x[:, None])
    g = None if at.g is None else equation.terminal(landed)
    return replace(at, landed=landed, rates=rates, landed_g=g, missed=missed)


def exaggerated(equation: Equation, t: Tensor, x: Tensor) -> Jumps | None:
    """The jumps on the paths of the fit, from some points of true paths.

    The residual reads u wherever a jump may land. So the fit must reach the rare landings, which
    too few paths of the correction do.
    """
    if not (jumps := equation.features.get("Jumps")):
        return None
    usual = float(jumps.rate(t, x).nanmean()) * equation.T
    haste = max(1.0, JUMPING / usual) if usual > 0 else 1.0
    wider = 1 + WIDENING / math.sqrt(jumps.marks * max(1.0, usual))

    def land(t: Tensor, x: Tensor, e: Tensor) -> Tensor:
        return jumps.land(t, x, (wider * e).clamp(-FARTHEST, FARTHEST))

    return replace(jumps, rate=lambda t, x: haste * jumps.rate(t, x), land=land)


def uncrossed(equation: Equation, floors: Floors, x: Tensor) -> Floors:
    """Without the floors that a jump from the points x reaches."""
    if not (jumps := equation.features.get("Jumps")):
        return floors
    x = x[((floors.side * (x - floors.level) > 0) | (floors.side == 0)).all(1)]
    t = equation.T * torch.linspace(0, 1, len(x), dtype=x.dtype, device=x.device)[:, None]
    landed = _landings(jumps, t, x, nodes(equation), torch.Generator(x.device).manual_seed(0))[0]
    return floors.without((floors.side * (landed - floors.level) <= 0).any((0, 1)))
