"""The fixed functions of which a model is made: u = offset + scale Σ_c φ_c N_c(q)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Diffusion, Equation
from solvers.gauss_newton.walls.control import Control
from solvers.gauss_newton.walls.faces import Faces
from solvers.gauss_newton.walls.jets import (
    Directions,
    Form,
    Given,
    Jet,
    Quadrics,
    joined,
    of_time,
    products,
    variation,
)
from solvers.toolkit.control import reads_hessian

LEAST_AGE, SOFT_ROOT = 1e-7, 1e-3  # Keep the layers, and the root of the age, smooth at T.
ON_THE_WALL = 1e-8  # Of a face's usual distance. Nearer points count as this far, for log h.
GIVEN_COST = 8  # A product with the Hessian of a given function takes about so many gradients.
BLOCK = 400_000  # The numbers in the gradients of a block of points, which should stay in a cache.


class Layers(NamedTuple):
    """Carriers that vanish on the Boundary: Π_k erf(h_k / √(2 v_k c s)) for each c of a ladder.

    With c = 1 this is about the chance of meeting no face in the time s. So it has the singularity
    of a corner at which g and the wall disagree, and the ladder holds those of a box's edges.
    """

    faces: Faces
    variances: Tensor  # v_k, of the distance h_k on its face, (K,).
    depths: Tensor  # The usual h_k, at which each factor is scaled to 1, (K,).
    ladder: Tensor  # (J,)

    def value(self, x: Tensor, s: Tensor) -> Tensor:
        """(N, K, J), at K points for each time s, (N, 1)."""
        width, h = self._width(s)[:, None], self.faces.value(x).maximum(ON_THE_WALL * self.depths)
        return (h[:, :, None] / width).erf().prod(-1) / (self.depths / width).erf().prod(-1)

    def jet(self, x: Tensor, sigma: Diffusion, s: Tensor, speed: Tensor, form: Form) -> Jet:
        """s, (N, 1), changes with t at this `speed`."""
        h, rate, gradient, hessian = self.faces.jet(x, sigma, form)
        width = self._width(s)
        near, usual = h.maximum(ON_THE_WALL * self.depths)[:, None] / width, self.depths / width
        (own, slope), (whole, far) = _erf(near), _erf(usual)
        value, first = (own / whole).prod(-1), slope / width
        second = -(2 * near + slope) * first / width
        of_log = (first * rate[:, None] + second / 2 * variation(gradient, sigma)[:, None]).sum(-1)
        of_log = of_log - speed / (2 * s) * (near * slope - usual * far).sum(-1)
        normals, gradient = gradient, first @ gradient
        if hessian is not None:
            hessian = first @ hessian + second @ products(normals, normals, form)
            hessian = value[..., None] * (hessian + products(gradient, gradient, form))
        rate = value * (of_log + variation(gradient, sigma) / 2)
        return Jet(value, rate, value[..., None] * gradient, hessian)

    def _width(self, s: Tensor) -> Tensor:
        return (2 * self.variances * self.ladder[:, None] * s[:, None]).sqrt()


def _erf(a: Tensor) -> tuple[Tensor, Tensor]:
    """erf, and the derivative of its logarithm."""
    value = a.erf()
    return value, 2 / math.sqrt(math.pi) * (-a.square().clamp(max=100)).exp() / value


class Input(NamedTuple):
    """K functions of x, each (K,)."""

    function: Quadrics | Directions | Given
    mean: Tensor
    spread: Tensor
    gains: Tensor  # How strongly a new network reads them.


class Sites(NamedTuple):
    """N points, with all that does not change as a model is trained."""

    t: Tensor
    x: Tensor
    sigma: Diffusion
    jet: Jet  # Of the inputs q, and then of the carriers φ.
    covariance: Tensor  # Of those, per unit of time, (N, ·, ·).


@dataclass(frozen=True)
class Basis:
    """The inputs are two of time, if there is a T, and those of `inputs`, standardised."""

    equation: Equation
    span: float
    offset: Tensor
    scale: Tensor
    inputs: tuple[Input, ...]
    layers: Layers | None
    is_free: bool  # Whether 1 is a carrier. If not, u is `offset` on the Boundary, by construction.
    limit: float = math.inf  # Under a link, a g of this size stands for anything beyond.
    control: Control | None = None  # Under a Hamiltonian.

    @property
    def count(self) -> int:
        """Of the inputs."""
        return 2 * math.isfinite(self.equation.T) + sum(len(each.mean) for each in self.inputs)

    @property
    def carriers(self) -> int:
        """Their number."""
        return self.is_free + (len(self.layers.ladder) if self.layers else 0)

    @property
    def width(self) -> int:
        """About how many numbers the derivatives at one point take."""
        d, functions = self.equation.d, [each.function for each in self.inputs]
        functions += [self.layers.faces] if self.layers else []
        probes = sum(4 if each.is_of_a_sum else d for each in functions if isinstance(each, Given))
        entries = d if reads_hessian(self.equation) == "full" else 1
        return d * (entries * (self.count + self.carriers) + GIVEN_COST * probes)

    @property
    def block(self) -> int:
        """The points evaluated at once."""
        return max(32, min(512, BLOCK // self.width))

    def age(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """T - t in units of the span, levelled off at 1, and its derivative in t."""
        T = self.equation.T
        if not math.isfinite(T):
            return torch.ones_like(t), torch.zeros_like(t)
        left, rest = (T - t).clamp(min=0) / self.span, 1 - self.span / T
        return LEAST_AGE + left / (1 + rest * left), -1 / (self.span * (1 + rest * left) ** 2)

    def like(self, old: "Basis") -> "Basis | None":
        """With the scales of that of a nearby equation, whose weights then fit; None if unlike."""

        def shape(basis: Basis) -> list[object]:
            faces = basis.layers and (len(basis.layers.depths), type(basis.layers.faces))
            kinds = [(type(each.function), len(each.mean)) for each in basis.inputs]
            return [basis.equation.d, basis.equation.m, basis.count, basis.carriers, faces, kinds]

        if shape(self) != shape(old):
            return None
        inputs = tuple(
            before._replace(function=now.function) if isinstance(now.function, Given) else before
            for now, before in zip(self.inputs, old.inputs, strict=True)
        )
        layers = old.layers and self.layers and old.layers._replace(faces=self.layers.faces)
        span, offset = min(old.span, self.equation.T), old.offset if self.is_free else self.offset
        return replace(
            self, span=span, offset=offset, scale=old.scale, inputs=inputs, layers=layers
        )

    def miss(self, g: Tensor, y: Tensor) -> Tensor:
        """g - u at T."""
        return torch.where((g.abs() >= self.limit) & (g * (y - g) > 0), 0.0, g - y)

    def values(self, t: Tensor, x: Tensor) -> Tensor:
        """The inputs and the carriers alone, (N, K, ·), at K points x for each time t."""
        age, ones = self.age(t)[0], torch.ones_like(x[..., :1])
        parts = [ones * self._times(t, age)[:, None]] if math.isfinite(self.equation.T) else []
        parts += [(each.value(x) - mean) / spread for each, mean, spread, _ in self.inputs]
        parts += [ones] * self.is_free
        return torch.cat(
            parts + ([self.layers.value(x, self.span * age)] if self.layers else []), 2
        )

    def sites(self, t: Tensor, x: Tensor, sigma: Diffusion, form: Form = None) -> Sites:
        """With the second derivatives that this sigma needs, and the Hessians in this `form`."""
        T, (age, speed), jets = self.equation.T, self.age(t), []
        if math.isfinite(T):
            rates = torch.cat([torch.full_like(t, -2 / T), speed / (age + SOFT_ROOT).sqrt()], 1)
            jets.append(of_time(self._times(t, age), rates, x, form))
        jets += [one.jet(x, sigma, form).affine(mean, size) for one, mean, size, _ in self.inputs]
        if self.is_free:
            jets.append(of_time(torch.ones_like(t), torch.zeros_like(t), x, form))
        if self.layers:
            jets.append(self.layers.jet(x, sigma, self.span * age, self.span * speed, form))
        jet = joined(jets)
        noises = sigma.z(jet.gradient)
        return Sites(t, x, sigma, jet, noises @ noises.mT)

    def _times(self, t: Tensor, age: Tensor) -> Tensor:
        return torch.cat([1 - 2 * t / self.equation.T, 2 * (age + SOFT_ROOT).sqrt() - 1], 1)
