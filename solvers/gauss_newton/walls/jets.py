"""Functions of (t, x) with the derivatives that Itô's formula needs, and no others."""

from contextlib import suppress
from typing import NamedTuple, Self

import torch
from torch import Tensor

from harness import Diffusion, Equation, Scalar
from solvers.toolkit.calculus import along, derivative, finite, second_derivative, with_jacobian
from solvers.toolkit.sigma import variances

STILL = Scalar(0.0)  # Stands for sigma where no second derivative is needed.

Form = str | None
"""The `hessian` of a Hamiltonian: "full", "diagonal", or None if none is wanted."""


class Jet(NamedTuple):
    """K functions at N points. A part that is the same at all points may have N = 1."""

    value: Tensor  # (N, K)
    rate: Tensor  # ∂/∂t + tr(σσ' D²) / 2, (N, K).
    gradient: Tensor  # (N, K, d)
    hessian: Tensor | None = None  # In some `Form`, (N, K, d) or (N, K, d²).

    def affine(self, mean: Tensor, spread: Tensor) -> Self:
        """(value - mean) / spread."""
        value, rate, gradient, hessian = self
        hessian = None if hessian is None else hessian / spread[:, None]
        return type(self)(
            (value - mean) / spread, rate / spread, gradient / spread[:, None], hessian
        )


def products(a: Tensor, b: Tensor, form: Form) -> Tensor:
    """The matrices a b' of vectors (..., d), as a Hessian is held."""
    return a * b if form == "diagonal" else (a[..., None] * b[..., None, :]).flatten(-2)


def paired(a: Tensor, b: Tensor, form: Form) -> Tensor:
    """The symmetric part of the sum of the K `products` of a and b, (N, K, d), as (N, 1, ·)."""
    if form == "diagonal":
        return (a * b).sum(1, keepdim=True)
    return ((total := a.mT @ b) + total.mT).flatten(1)[:, None] / 2


def diagonal(entries: Tensor, form: Form) -> Tensor | None:
    """The Hessian with no others."""
    if form == "full":
        return entries.diag_embed().flatten(-2)
    return entries if form else None


def joined(jets: list[Jet]) -> Jet:
    """Side by side."""
    count = len(jets[0].value)
    parts = [part for part in zip(*jets, strict=True) if part[0] is not None]
    return Jet(*(torch.cat([p.expand(count, *p.shape[1:]) for p in part], 1) for part in parts))


def of_time(value: Tensor, rate: Tensor, x: Tensor, form: Form) -> Jet:
    """Functions that do not read x."""
    zeros = x.new_zeros(1, value.shape[1], x.shape[1])
    return Jet(value, rate, zeros, diagonal(zeros, form))


def variation(gradient: Tensor, sigma: Diffusion) -> Tensor:
    """The variance that functions with this gradient gain per unit of time, (N, K)."""
    return sigma.z(gradient).square().sum(-1)


class Quadrics(NamedTuple):
    """constant + linear · v + square · (axes v)², with v = x - centre."""

    centre: Tensor  # (d,)
    constant: Tensor  # (K,)
    linear: Tensor  # (K, d)
    square: Tensor | None = None  # (K, d)
    axes: Tensor | None = None  # (d, d); the identity if None.

    def value(self, x: Tensor) -> Tensor:
        """(N, K)."""
        v = x - self.centre
        value = self.constant + v @ self.linear.mT
        return value if self.square is None else value + self._turned(v).square() @ self.square.mT

    def jet(self, x: Tensor, sigma: Diffusion, form: Form = None) -> Jet:
        value = self.value(x)
        if self.square is None:
            flat = diagonal(0 * self.linear[None], form) if form else None
            return Jet(value, torch.zeros_like(value), self.linear[None], flat)
        slope = 2 * self.square * self._turned(x - self.centre)[:, None]
        if self.axes is None:
            rate = variances(sigma, x) @ self.square.mT
            return Jet(value, rate, self.linear + slope, diagonal(2 * self.square[None], form))
        rate = variation(self.axes[None], sigma) @ self.square.mT
        hessian = 2 * self.square[None] @ products(self.axes, self.axes, form) if form else None
        return Jet(value, rate, self.linear + slope @ self.axes, hessian)

    def _turned(self, v: Tensor) -> Tensor:
        return v if self.axes is None else v @ self.axes.mT


class Directions(NamedTuple):
    """Linear functions of ξ, which is x, or for a price about its logarithm: asinh(x / floor)."""

    floors: Tensor  # (d,); 0 for a coordinate that is no price.
    linear: Tensor  # (K, d)

    def coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ξ and its derivative, each (N, d)."""
        is_price = self.floors > 0
        floors = torch.where(is_price, self.floors, 1.0)
        slope = (x * x + floors**2).rsqrt()
        return torch.where(is_price, (x / floors).asinh(), x), torch.where(is_price, slope, 1.0)

    def value(self, x: Tensor) -> Tensor:
        """(N, K)."""
        return self.coordinates(x)[0] @ self.linear.mT

    def jet(self, x: Tensor, sigma: Diffusion, form: Form = None) -> Jet:
        own, slope = self.coordinates(x)
        bend = -x * slope**3 * (self.floors > 0)
        rate = bend * variances(sigma, x) / 2 @ self.linear.mT
        hessian = diagonal(self.linear * bend[:, None], form) if form else None
        return Jet(own @ self.linear.mT, rate, self.linear * slope[:, None], hessian)


class Trial(NamedTuple):
    """A first guess of u under a Hamiltonian: g + level + size · shape. With no T, g is 0."""

    equation: Equation
    kind: str  # "bowl", "cost", "power", "logarithm" or "exponential".
    centre: Tensor  # (d,)
    reach: Tensor  # (d,)
    axes: Tensor  # Those that a power or a logarithm reads, (d,).
    power: float = 0.0
    size: float = 0.0
    level: float = 0.0

    @property
    def positive(self) -> Tensor:
        """The coordinates that must be so for it to have a value, (d,)."""
        return self.axes & (self.kind in ("power", "logarithm"))

    def shape(self, x: Tensor) -> Tensor:
        """(..., 1)."""
        if self.kind == "cost":
            return (
                sum(finite(Given(self.equation, k).value(x)) for k in ("driver", "term"))
                + 0 * x[..., :1]
            )
        if self.kind in ("bowl", "exponential"):
            v = (x - self.centre) / self.reach
            return (v * v if self.kind == "bowl" else (self.power * v).exp()).sum(-1, keepdim=True)
        logs = (x[..., self.axes] / self.centre[self.axes]).log()
        terms = (self.power * logs).exp() / self.power if self.power else logs
        return terms.sum(-1, keepdim=True)

    def value(self, x: Tensor) -> Tensor:
        """(..., 1)."""
        return self.equation.terminal(x) + self.level + self.size * self.shape(x)


class Given(NamedTuple):
    """A function of x that the equation holds, with its derivatives by autograd."""

    equation: Equation
    name: str
    """That is "terminal"; "driver" or "term", where all but x is 0; the kind of a wall, for its
    distance; or "shape", for that of the `trial`."""
    is_of_a_sum: bool = False  # Whether its Hessian is a diagonal plus a multiple of ∇∇'.
    trial: Trial | None = None

    def value(self, x: Tensor) -> Tensor:
        """(..., K)."""
        equation = self.equation
        if self.name == "terminal":
            return equation.terminal(x)
        if self.trial:
            return self.trial.shape(x)
        if self.name not in ("driver", "term"):
            return equation.features[self.name].domain(x)
        z = x.new_zeros(*x.shape[:-1], equation.m, equation.d)
        if self.name == "term":
            term, p = equation.features["Hamiltonian"], z[..., 0, :]
            h = p.diag_embed() if term.hessian == "full" else p
            with suppress(torch.linalg.LinAlgError):
                return term.at(p[..., :1], x, p[..., :1], p, h)
            return p[..., :1] * torch.nan
        return equation.driver(z[..., 0, :1], x, z[..., 0], z)

    def jet(self, x: Tensor, sigma: Diffusion, form: Form = None) -> Jet:
        value, gradient = with_jacobian(self.value, x)
        if sigma is STILL and not form:
            return Jet(value, torch.zeros_like(value), finite(gradient))
        if self.is_of_a_sum:
            # The block between odd and even axes shows the multiple, and the rows the diagonal.
            slope, half = gradient.detach(), torch.arange(x.shape[1], device=x.device) % 2 == 0
            first, second = slope * half, slope * ~half
            cross, rows = self._hessian_times(x, first, torch.ones_like(slope))
            sizes = first.square().sum(-1) * second.square().sum(-1)
            multiple = finite((cross * second).sum(-1) / sizes)
            own = rows - (multiple * slope.sum(-1))[..., None] * slope
            trace = along(own, variances(sigma, x)) + multiple * variation(slope, sigma)
            if (hessian := diagonal(own, form)) is not None:
                hessian = finite(hessian + products(multiple[..., None] * slope, slope, form))
            return Jet(value, finite(trace) / 2, finite(gradient), hessian)
        if form:
            axes = torch.ones_like(gradient).diag_embed().unbind(2)
            whole = finite(torch.stack(self._hessian_times(x, *axes), 2))
            across = sigma.z(sigma.z(whole.flatten(1, 2)).view_as(whole).mT.flatten(1, 2))
            trace = across.view_as(whole).diagonal(0, 2, 3).sum(2)
            hessian = whole.flatten(2) if form == "full" else whole.diagonal(0, 2, 3)
            return Jet(value, trace / 2, finite(gradient), hessian)
        columns = sigma.z(torch.ones_like(x[:1]).diag_embed()).mT
        trace = second_derivative(self.value, x[:, None], columns).sum(1)
        return Jet(value, finite(trace) / 2, finite(gradient))

    @torch.enable_grad()
    def _hessian_times(self, x: Tensor, *vectors: Tensor) -> list[Tensor]:
        """Each component's Hessian times its row of each of the `vectors`, (N, K, d)."""
        slopes = with_jacobian(self.value, x := x.detach().requires_grad_())[1].unbind(1)
        return [
            torch.stack([derivative(slope, x, v[:, k]) for k, slope in enumerate(slopes)], 1)
            for v in vectors
        ]
