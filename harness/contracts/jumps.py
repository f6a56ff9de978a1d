"""Jumps of X: the feature, a quadrature for its integral, and the jumps within a time step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor

from harness.contracts.constant import constant
from harness.contracts.features import Feature

NEGATIVE_RATE = (
    "rate is {:.3g}{}, but a mean number of jumps in a unit of time is finite and never negative; "
    "give 0 or more, as by .clamp(min=0), and let land say which way X jumps"
)
_MOST_MARKS = 20_000
"""Sobol' sequences have no more coordinates."""
_WIDENING = {1: 2.6, 2: 1.9}
"""Nodes from a wider normal law make the integrand vanish at the ends of the unit interval, where a
lattice then converges fast. With more marks the weights would vary too much."""
_MOST_JUMPS = 1000
"""In one step, so that a rate which explodes cannot stall a path."""


@dataclass(frozen=True)
class Jumps(Feature):
    """At this `rate`, a number or `rate(t, x)`, (..., 1), X jumps to `land(t, x, e)`, (..., d).

    e, (..., `marks`), is standard normal. The PDE gains rate (E u(t, land) - u), and the drift is
    not compensated. A solver always gets the rate as a function.
    """

    rate: Any
    land: Callable[[Tensor, Tensor, Tensor], Tensor]
    marks: int = 1

    functions = ("rate", "land")

    def posed(self, problem: Any) -> Self:
        marks, rate = self.marks, self.rate
        if isinstance(marks, bool) or not isinstance(marks, Integral) or marks < 1:
            raise ValueError(f"marks counts the normal numbers in e, so it cannot be {marks!r:.60}")
        if marks > _MOST_MARKS:
            raise ValueError(f"marks must be at most {_MOST_MARKS:,}, not {marks:,}")
        if callable(rate):
            return replace(self, marks=int(marks))
        if not (isinstance(rate, Real) or (isinstance(rate, Tensor) and rate.numel() == 1)):
            raise ValueError(
                f"rate must be one number or a function of (t, x), not {rate!r:.60}; for several "
                "kinds of jump, add their rates, and let a further mark choose the kind"
            )
        if not 0 <= (number := float(rate)) < math.inf:
            raise ValueError(NEGATIVE_RATE.format(number, ""))
        return replace(
            self, rate=lambda t, x: x.new_full((*x.shape[:-1], 1), number), marks=int(marks)
        )

    def rule(self, x: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """About `count` marks for each x, (..., K, marks), and weights of sum 1, (..., K, 1).

        Each x has its own random shift of the rule, so the errors average out even where `land`
        jumps in e.
        """
        nodes, wider = constant(x, _nodes, self.marks, count), _WIDENING.get(self.marks, 1.0)
        shift = x.new_empty(*x.shape[:-1], 1, self.marks).uniform_(generator=generator)
        # Further out, the normal distribution function of e would round to 1.
        least = 8 * torch.finfo(x.dtype).eps
        normal = torch.special.ndtri((nodes + shift).frac().clamp(least, 1 - least))
        weights = (normal.square().sum(-1, keepdim=True) * (1 - wider**2) / 2).softmax(-2)
        limit = 0.9 * math.sqrt(-2 * math.log(least))
        return (wider * normal).clamp(-limit, limit), weights

    def landed(self, t: Tensor, x: Tensor, e: Tensor) -> Tensor:
        """Where each x lands, (..., K, d), with its K marks, (..., K, marks)."""
        t, x = (each.unsqueeze(-2).expand(*e.shape[:-1], -1) for each in (t, x))
        return self.land(t, x, e)

    def after(
        self, t: Tensor, x: Tensor, dt: Any, generator: torch.Generator, domain: Any = None
    ) -> Tensor:
        """x after all its jumps in a time `dt`, in which t and its other motion stand still.

        With the `domain` of a `Boundary`, a point that has landed outside jumps no more.
        """
        left = torch.zeros_like(x[..., :1]) + dt
        for count in range(_MOST_JUMPS):
            wait = torch.empty_like(left).exponential_(generator=generator)
            left = left - wait / self.rate(t, x).clamp(min=0)
            # `land` is called once at least, since a run that never calls it fails.
            if count and not (left > 0).any():
                break
            e = x.new_empty(*x.shape[:-1], self.marks).normal_(generator=generator)
            x = self.land(t, x, e).where(left > 0, x)
            left = left * (domain(x) >= 0) if domain else left
        return x


def _nodes(marks: int, count: int) -> Tensor:
    """In the unit cube: even ones, a Fibonacci lattice, or Sobol' points."""
    if marks > 2:
        power = math.ceil(math.log2(count))
        return torch.quasirandom.SobolEngine(marks).draw_base2(power, dtype=torch.float64)
    step, size = 1, count if marks == 1 else 2
    while size < count:
        step, size = size, step + size
    return (torch.arange(size)[:, None] * torch.tensor([1, step][:marks]) % size).double() / size
