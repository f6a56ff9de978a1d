"""A Hamiltonian as its tangent plane, which is the linear equation of one control."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from harness import Diffusion, Equation
from solvers.gauss_newton.control import ROUNDING, diagonal_of
from solvers.gauss_newton.walls.jets import Trial
from solvers.toolkit.calculus import finite
from solvers.toolkit.sigma import variances

if TYPE_CHECKING:
    from harness.contracts.hamiltonian import Slopes

WILD = 30  # With so many times the trial's variance, h is all but at a pole.
SHRINKAGE = 1 / 16  # A step leaves at least this share of a coordinate that cannot reach zero.


class Tangent(NamedTuple):
    """That of H at p and h, at N points."""

    p: Tensor
    h: Tensor | None
    slopes: "Slopes"
    is_off: Tensor  # Whether these are the trial's p and h, in the place of improper ones, (N, 1).
    positive: Tensor  # The coordinates that cannot reach zero, (d,).

    def value(self, equation: Equation, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """H at its own p and h, which autograd follows to y."""
        if "y" not in equation.reads["term"]:
            return self.slopes.value
        return equation.features["Hamiltonian"].at(t, x, y, self.p, self.h)

    def linear(self, p: Tensor, h: Tensor | None) -> Tensor:
        """∂H/∂p · p + ∂H/∂h : h, (N, 1)."""
        total = (self.slopes.by_p * p).sum(1, keepdim=True)
        if h is None or self.slopes.by_h is None:
            return total
        return total + (self.slopes.by_h.flatten(1) * h.flatten(1)).sum(1, keepdim=True)

    def rise(self, p: Tensor, h: Tensor | None) -> Tensor:
        """Of the plane, from its own p and h to these."""
        return self.linear(p, h) - self.linear(self.p, self.h)

    def noise(self, equation: Equation, sigma: Diffusion) -> Diffusion:
        """That of the controlled process."""
        return equation.features["Hamiltonian"].noise(sigma, self.slopes.by_h, self.p)

    def kept(self, x: Tensor, after: Tensor) -> Tensor:
        """`after`, unless Euler's step has crossed a zero that X cannot reach."""
        return after.maximum(SHRINKAGE * x).where(self.positive, after)


def is_elliptic(equation: Equation, t: Tensor, x: Tensor, y: Tensor, slopes: "Slopes") -> Tensor:
    """Whether H is finite and no variance is negative, (N, 1)."""
    if slopes.by_h is None:
        return slopes.value.isfinite()
    sigma = equation.diffusion(t, x, y)
    square = equation.features["Hamiltonian"].covariance(sigma, slopes.by_h, x)
    sizes = variances(sigma, x) + 2 * diagonal_of(slopes.by_h).abs()
    if square.ndim == 2:
        return slopes.value.isfinite() & (square >= -ROUNDING * sizes).all(1, True)
    margin = (ROUNDING * sizes).clamp(min=1e-300).diag_embed()
    return slopes.value.isfinite() & (torch.linalg.cholesky_ex(square + margin)[1][:, None] == 0)


class Control(NamedTuple):
    """The model's own control, or that of a trial function where the model's is improper.

    It is so where H is not finite, or not elliptic, or where p or h is at or beyond a pole.
    """

    trial: Trial
    signs: Tensor  # Those that p and the diagonal of h must have, or 0, (2, d).
    positive: Tensor  # The coordinates that cannot reach zero, (d,).
    tie: float  # Added to the trial's Hessian, so that where all controls tie it takes noise.
    slope: Tensor  # The usual size of the trial's gradient, (d,).
    is_held: bool = False  # Whether it is the trial's everywhere, which makes the PDE linear.

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The trial's p and h."""
        p, h = self.trial.equation.features["Hamiltonian"].derivatives(self.trial.value, x)
        if h is None:
            return finite(p), None
        tie = torch.full_like(p, self.tie)
        return finite(p), finite(h) + (tie if h.ndim == 2 else tie.diag_embed())

    def held(self, t: Tensor, x: Tensor, y: Tensor) -> Tangent:
        """At the trial."""
        p, h = self.derivatives(x)
        slopes = self.trial.equation.features["Hamiltonian"].slopes(t, x, y, p, h)
        return Tangent(p, h, slopes, y < math.inf, self.positive)

    def tangent(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor | None) -> Tangent:
        """At p and h, where they are proper. Autograd does not follow it."""
        equation, y = self.trial.equation, y.detach()
        if self.is_held:
            return self.held(t, x, y)
        term, p = equation.features["Hamiltonian"], finite(p.detach())
        is_off = (p * self.signs[0] < 0).any(1, True)
        if h is not None:
            h = finite(h.detach())
            is_off |= (diagonal_of(h) * self.signs[1] < 0).any(1, True)
        slopes = term.slopes(t, x, y, p, h)
        is_off |= ~is_elliptic(equation, t, x, y, slopes)
        if slopes.by_h is not None and self.signs[1].any():
            usual = self.held(t, x, y).slopes.by_h
            assert usual is not None
            most = WILD * diagonal_of(usual)
            is_off |= ((diagonal_of(slopes.by_h) > most) & (self.signs[1] != 0)).any(1, True)
        if (rows := is_off[:, 0]).any():
            other = self.held(t[rows], x[rows], y[rows])
            both: Any = zip((p, h, *slopes), (other.p, other.h, *other.slopes), strict=True)
            mixed: Any = [a if a is None else a.index_put((rows,), b) for a, b in both]
            p, h, slopes = mixed[0], mixed[1], slopes._make(mixed[2:])
        return Tangent(p, h, slopes, is_off, self.positive)
