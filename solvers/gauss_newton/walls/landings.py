"""Where jumps land: inside, where a model gives u, or beyond a Boundary, which gives its value."""

from typing import NamedTuple

import torch
from torch import Tensor

from harness import Equation
from solvers.toolkit.calculus import finite
from solvers.toolkit.walls import wall_of


class Landings(NamedTuple):
    """K from each of N points."""

    x: Tensor  # (N, K, d). The point itself stands for one outside.
    rates: Tensor  # Of the jumps to each, (N, K, 1); 0 for one outside.
    leaving: Tensor  # The rate of the jumps that land outside, (N, 1).
    paid: Tensor  # That, times the mean of the wall's value where they do, (N, m).


def landings(
    equation: Equation, t: Tensor, x: Tensor, count: int, generator: torch.Generator
) -> Landings:
    """By a rule of about `count` nodes."""
    jumps, paid = equation.features["Jumps"], x.new_zeros(len(x), equation.m)
    marks, weights = jumps.rule(x, count, generator)
    landed, rates = jumps.landed(t, x, marks), jumps.rate(t, x).clamp(min=0)[:, None] * weights
    if not (wall := wall_of(equation, "Boundary")):
        return Landings(landed, rates, 0 * t, paid)
    is_out = wall.distance(landed) <= 0
    rows, nodes = is_out[..., 0].nonzero(as_tuple=True)
    if len(rows):
        value = equation.features["Boundary"].value(t[rows], landed[rows, nodes])
        paid = paid.index_add(0, rows, rates[rows, nodes] * value)
    return Landings(
        x[:, None].where(is_out, landed), rates * ~is_out, (rates * is_out).sum(1), paid
    )


def jumped(
    equation: Equation, t: Tensor, x: Tensor, dt: Tensor | float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """x after its jumps in the time `dt`, and whether one took it beyond a Boundary, to stay."""
    jumps = equation.features["Jumps"]
    if not (wall := wall_of(equation, "Boundary")):
        return jumps.after(t, x, dt, generator), t < 0
    after = jumps.after(t, x, dt, generator, wall.distance)
    return after, (wall.distance(after) <= 0) & (after != x).any(1, True)


def mean_rate(equation: Equation, t: Tensor, x: Tensor) -> float:
    """At these points; 0 with no jumps."""
    jumps = equation.features.get("Jumps")
    return float(finite(jumps.rate(t, x)).mean()) if jumps else 0.0
