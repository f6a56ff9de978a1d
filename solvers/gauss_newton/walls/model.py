"""A model of u within walls, its residual, and the network that is the usual one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from harness import Diffusion, Equation
from solvers.gauss_newton.model import new_units, widened
from solvers.gauss_newton.walls.basis import Basis, Sites
from solvers.gauss_newton.walls.control import Tangent
from solvers.gauss_newton.walls.jets import STILL, Jet, paired
from solvers.gauss_newton.walls.landings import Landings
from solvers.toolkit.calculus import along, finite, jacobian
from solvers.toolkit.control import reads_hessian

TIME_GAIN = 0.5  # The size of the first weights on the time, at which tanh is nearly linear.
AT_ONCE = 16  # Landings from each point, so that a layer's values stay in a cache.


class Linearised(NamedTuple):
    """The PDE at N points, to first order around the model."""

    y: Tensor
    residual: Tensor  # Without the jumps.
    drift: Tensor  # b, without the Girsanov drift.
    by_y: Tensor  # ∂R/∂y, (N, m, m)
    by_z: Tensor  # ∂R/∂z, (N, m, m, d)
    tangent: Tangent | None
    controlled: Tensor | float  # The size of what its control adds to R, (N, 1).


@dataclass(frozen=True)
class Model:
    """u = offset + scale Σ_c φ_c N_c. With an axis of points in front, each has its own weights."""

    basis: Basis
    weights: dict[str, Tensor]

    @property
    def equation(self) -> Equation:
        """That of the basis."""
        return self.basis.equation

    @property
    def cost(self) -> int:
        """About how many numbers one point takes."""
        return self.basis.width

    def factors(self, at: Sites) -> tuple[Jet, Tensor]:
        """The N_c, (N, C, m), with Σ_c φ_c ∇N_c as gradient; and each one's covariance with φ_c.

        The Hessian, if the sites have any, is that of Σ_c φ_c N_c, less Σ_c N_c D²φ_c.
        """
        raise NotImplementedError

    def outputs(self, x: Tensor, inputs: Tensor) -> Tensor:
        """The N_c alone, (N, K, C, m), at K points for each of N."""
        raise NotImplementedError

    def jet(self, at: Sites) -> Jet:
        """Of u, by Itô's rule for a product."""
        basis, (own, mixed) = self.basis, self.factors(at)
        value, rate, gradient = (part[:, basis.count :] for part in at.jet[:3])
        value, rate, hessian = value[..., None], rate[..., None], at.jet.hessian
        if hessian is not None and own.hessian is not None:
            hessian = basis.scale * (own.hessian + own.value.mT @ hessian[:, basis.count :])
        return Jet(
            basis.offset + basis.scale * (value * own.value).sum(1),
            basis.scale * (value * own.rate + rate * own.value + mixed).sum(1),
            basis.scale[:, None] * (own.gradient + own.value.mT @ gradient),
            hessian,
        )

    def jumps(self, to: Landings, values: Tensor, y: Tensor) -> Tensor:
        """The rate times E u(land) - y, from the basis's `values` at the landings."""
        basis, total = self.basis, to.paid - to.leaving * y
        for x, rates, own in zip(
            *(v.split(AT_ONCE, 1) for v in (to.x, to.rates, values)), strict=True
        ):
            inputs, carriers = own.split([basis.count, basis.carriers], 2)
            u = basis.offset + basis.scale * (carriers[..., None] * self.outputs(x, inputs)).sum(2)
            total = total + (rates * (u - y[:, None])).sum(1)
        return total

    def tangent(self, at: Sites, u: Jet) -> Tangent | None:
        """That of the Hamiltonian, if there is one."""
        if not (control := self.basis.control):
            return None
        shape = (-1, *[self.equation.d] * (1 + (reads_hessian(self.equation) == "full")))
        h = None if u.hessian is None else u.hessian.view(shape)
        return control.tangent(at.t, at.x, u.value, u.gradient[:, 0], h)

    def local(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tangent | None]:
        """u, ∇u and the `tangent`."""
        if not self.basis.control:
            return *self.state(t, x), None
        u = self.jet(at := self.basis.sites(t, x, STILL, reads_hessian(self.equation)))
        return u.value, u.gradient, self.tangent(at, u)

    def state(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and ∇u."""
        blocks = zip(t.split(self.basis.block), x.split(self.basis.block), strict=True)
        jets = [self.jet(self.basis.sites(*block, STILL)) for block in blocks]
        return torch.cat([jet.value for jet in jets]), torch.cat([jet.gradient for jet in jets])

    def sites(self, t: Tensor, x: Tensor) -> Sites:
        """For `residual`. A sigma that reads y has to wait for that."""
        equation, form = self.equation, reads_hessian(self.equation)
        if "y" in equation.reads["diffusion"]:
            return self.basis.sites(t, x, STILL, form)
        sigma = equation.diffusion(t, x, x.new_zeros(len(x), equation.m))
        return self.basis.sites(t, x, sigma, form)

    def operator(
        self,
        at: Sites,
        u: Jet,
        tangent: Tangent | None,
        dy: Tensor | float = 0.0,
        dz: Tensor | float = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """R without the jumps, and b, where the coefficients read y and z moved by so much."""
        equation, y, rate = self.equation, u.value + dy, u.rate
        sigma: Diffusion = at.sigma
        if sigma is STILL:
            sigma = equation.diffusion(at.t, at.x, y)
            rate = self.jet(self.basis.sites(at.t, at.x, sigma)).rate
        if tangent:
            rate = rate + tangent.value(equation, at.t, at.x, y)
            rate = rate + tangent.rise(u.gradient[:, 0], u.hessian)
        z = sigma.z(u.gradient) + dz
        drift = equation.drift(at.t, at.x, y, z)
        return rate + along(u.gradient, drift) + equation.driver(at.t, at.x, y, z), drift

    def linearised(self, t: Tensor, x: Tensor) -> Linearised:
        """R and its derivatives in y and z. One that is not finite counts as zero."""
        found, size = [], len(x) if self.basis.control else self.basis.block
        for block in zip(t.split(size), x.split(size), strict=True):
            u = self.jet(at := self.sites(*block))
            tangent = self.tangent(at, u)
            with torch.enable_grad():
                moves = [torch.zeros_like(each).requires_grad_() for each in (u.value, u.gradient)]
                residual, drift = self.operator(at, u, tangent, *moves)
                slopes = [finite(jacobian(residual, move)) for move in moves]
            found.append((u.value, residual.detach(), drift.detach(), *slopes))
        y, residual, drift, by_y, by_z = map(torch.cat, zip(*found, strict=True))
        controlled = finite(tangent.linear(u.gradient[:, 0], u.hessian)).abs() if tangent else 0.0
        return Linearised(y, residual, drift, by_y, by_z, tangent, controlled)


@dataclass(frozen=True)
class Network(Model):
    """The N_c are the outputs of two tanh layers and a linear term."""

    @classmethod
    def first(cls, basis: Basis, width: int, generator: torch.Generator) -> Self:
        """With u = offset."""
        of_time = basis.scale.new_full((2 * math.isfinite(basis.equation.T),), TIME_GAIN)
        gains = torch.cat([of_time, *(each.gains for each in basis.inputs)])
        zeros, outputs = gains.new_zeros, basis.carriers * basis.equation.m
        last = {"w3": zeros(width, outputs), "skip": zeros(len(gains), outputs)}
        hidden = new_units(gains[:, None], width, width, generator)
        return cls(basis, hidden | last | {"b3": zeros(1, outputs)})

    def widened(self, width: int, generator: torch.Generator) -> Self:
        """The same function, with new units that read each input as strongly as the old do."""
        return replace(self, weights=widened(self.weights, width, generator))

    def reading(self, basis: Basis) -> Self:
        """The same function, on a basis with further inputs."""
        rows = (0, 0, 0, basis.count - self.basis.count)
        longer = {name: pad(self.weights[name], rows) for name in ("w1", "skip")}
        return replace(self, basis=basis, weights=self.weights | longer)

    @property
    def cost(self) -> int:
        return super().cost + 4 * self.weights["w1"].numel()

    def outputs(self, x: Tensor, inputs: Tensor) -> Tensor:
        return self._layers(inputs)[2].unflatten(2, (self.basis.carriers, self.equation.m))

    def factors(self, at: Sites) -> tuple[Jet, Tensor]:
        w, count, shape = self.weights, self.basis.count, (self.basis.carriers, self.equation.m)
        q, covariance = at.jet.value[:, None, :count], at.covariance[:, :count, :count]
        h1, h2, value = self._layers(q)

        # The derivatives in q, (N, inputs, ·), and half the second ones, against q's covariance.
        tanh1, tanh2 = 1 - h1 * h1, 1 - h2 * h2
        sums = (w["w1"] * tanh1) @ w["w2"]
        slopes = (sums * tanh2) @ w["w3"] + w["skip"]
        bend1 = -h1 * tanh1 * ((covariance @ w["w1"]) * w["w1"]).sum(1, keepdim=True)
        bend2 = tanh2 * (bend1 @ w["w2"] - h2 * ((covariance @ sums) * sums).sum(1, keepdim=True))
        rate = at.jet.rate[:, None, :count] @ slopes + bend2 @ w["w3"]

        slopes = slopes.unflatten(2, shape)
        mixed = (slopes * at.covariance[:, :count, count:, None]).sum(1)
        by_q = (slopes * at.jet.value[:, None, count:, None]).sum(2)
        value, rate = (part[:, 0].unflatten(1, shape) for part in (value, rate))
        of_q, hessian = at.jet.gradient[:, :count], at.jet.hessian
        if hessian is not None:  # Then m = 1. The sum over the carriers comes first.
            pull2 = at.jet.value[:, None, count:] @ w["w3"].mT * tanh2
            pull1 = pull2 @ w["w2"].mT * tanh1
            halves = -(sums * h2 * pull2) @ sums.mT - (w["w1"] * h1 * pull1) @ w["w1"].mT
            others = torch.cat([halves, slopes[..., 0]], 2) @ at.jet.gradient
            form = reads_hessian(self.equation)
            hessian = by_q.mT @ hessian[:, :count] + 2 * paired(of_q, others, form)
        return Jet(value, rate, by_q.mT @ of_q, hessian), mixed

    def _layers(self, q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        w = self.weights
        h1 = (q @ w["w1"] + w["b1"]).tanh()
        h2 = (h1 @ w["w2"] + w["b2"]).tanh()
        return h1, h2, h2 @ w["w3"] + q @ w["skip"] + w["b3"]
