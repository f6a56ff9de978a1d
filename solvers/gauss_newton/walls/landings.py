"""Where jumps land: inside, where a model gives u, or beyond a Boundary, which gives its value."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Equation
from solvers.toolkit.calculus import finite
from solvers.toolkit.walls import wall_of

ORIGINS = 4  # Jumps are added up over so many points, since a Reflection cuts those from one.
MOST_MARKS, TRIED, RANKED = 8, 128, 60_000  # The nodes that show a line, and those put in order.
ALIGNED = 0.98  # The share of the jumps' variance that must lie along it.


class Landings(NamedTuple):
    """K from each of N points."""

    x: Tensor  # (N, K, d). The point itself stands for one outside.
    rates: Tensor  # Of the jumps to each, (N, K, 1); 0 for one outside.
    leaving: Tensor  # The rate of the jumps that land outside, (N, 1).
    paid: Tensor  # That, times the mean of the wall's value where they do, (N, m).


class Rule(NamedTuple):
    """The quadrature over the marks.

    Several marks may give one size of jump, as Kou's do, and a lattice converges slowly if one of
    them is a choice. In the order of their sizes, the nodes of one fine rule are one smooth mark.
    """

    equation: Equation
    marks: Tensor | None = None  # Those nodes, in order, (M, marks).
    shares: Tensor | None = None  # The sums of their weights so far, (M,).

    @classmethod
    def around(cls, equation: Equation, x: Tensor, generator: torch.Generator) -> "Rule":
        """The equation's own, unless the jumps from these points all lie along one line."""
        jumps, x = equation.features.get("Jumps"), x[:ORIGINS]
        if not jumps or not 1 < jumps.marks <= MOST_MARKS:
            return cls(equation)

        def moves(count: int) -> tuple[Tensor, Tensor, Tensor]:
            e, weights = jumps.rule(x[:1], count, generator)
            total = 0 * x[:1, None]
            for one in x.split(1):
                total = total + finite(jumps.landed(0 * one[:, :1], one, e) - one)
            return total[0], e[0], weights[0, :, 0]

        few, _, weights = moves(TRIED)
        few = (few - weights @ few) * weights[:, None].sqrt()
        sizes, lines = torch.linalg.eigh((unit := finite(few / few.norm(dim=0))).mT @ unit)
        if sizes[-1] <= ALIGNED * sizes.sum():
            return cls(equation)
        many, e, weights = moves(RANKED)
        order = (many @ finite(lines[:, -1] / few.norm(dim=0))).argsort()
        return cls(equation, e[order], weights[order].cumsum(0))

    def landings(self, t: Tensor, x: Tensor, count: int, generator: torch.Generator) -> Landings:
        """About `count` from each point."""
        equation, paid = self.equation, x.new_zeros(len(x), self.equation.m)
        jumps, count = equation.features["Jumps"], count if "e" in equation.reads["land"] else 1
        if self.marks is None or self.shares is None:
            e, weights = jumps.rule(x, count, generator)
        else:
            e, weights = replace(jumps, marks=1).rule(x, count, generator)
            e = self.marks[torch.searchsorted(self.shares[:-1], torch.special.ndtr(e[..., 0]))]
        rates = jumps.rate(t, x).clamp(min=0)[:, None] * weights
        # A state that no longer jumps, as after a default, may have no place to land.
        landed = jumps.landed(t, x, e).where(rates > 0, x[:, None])
        if not (wall := wall_of(equation, "Boundary")):
            return Landings(landed, rates, 0 * t, paid)
        is_out = wall.distance(landed) <= 0
        rows, nodes = is_out[..., 0].nonzero(as_tuple=True)
        if len(rows):
            value = equation.features["Boundary"].value(t[rows], landed[rows, nodes])
            paid = paid.index_add(0, rows, rates[rows, nodes] * value)
        leaving = (rates * is_out).sum(1)
        return Landings(x[:, None].where(is_out, landed), rates * ~is_out, leaving, paid)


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
