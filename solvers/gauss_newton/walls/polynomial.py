"""A model that is linear in its weights: polynomials in one coordinate, or in two that interact."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from harness import Full
from solvers.gauss_newton.walls.basis import Basis, Sites
from solvers.gauss_newton.walls.inputs import LOW
from solvers.gauss_newton.walls.jets import Given, Jet, paired
from solvers.gauss_newton.walls.model import Model
from solvers.toolkit.calculus import derivative, finite
from solvers.toolkit.control import reads_hessian
from solvers.toolkit.sigma import variances

TIME_POWERS = 4  # A coefficient is a cubic in t, if there is a T.
HESSIANS = 6  # The points at which the coefficients' second derivatives are read.
CONTRAST = 6  # A pair interacts if its entry is this many times what its rows' others are.
MOST_PAIRS = 2  # For each coordinate; the strongest are kept.
SPARE_PAIRS, FAINT = 100, 1  # Up to so many cost little, and need only this contrast.
ROUNDING = 1e-9  # Of the largest entry.


def interacting(functions: list[Given], x: Tensor, is_controlled: bool = False) -> Tensor:
    """The pairs i < j that stand out in the Hessians of these functions near x, or all, (2, E).

    A control joins coordinates in ways that those do not show.
    """
    d, spread = x.shape[1], x.std(0)
    if d <= LOW or (is_controlled and math.comb(d, 2) <= SPARE_PAIRS):
        return torch.ones_like(spread).expand(d, d).triu(1).nonzero().mT
    strength, axes = x.new_zeros(d, d), torch.ones_like(spread).diag()
    for function in functions:
        rows = []
        for point in x[:HESSIANS]:
            with torch.enable_grad():
                copies = point.repeat(d, 1).requires_grad_()
                slopes = derivative(function.value(copies), copies, graph=True)
                rows.append(finite(derivative(slopes, copies, axes)).abs())
        sizes = torch.stack(rows).median(0).values * spread * spread[:, None]
        usual = sizes.median(0).values + ROUNDING * sizes.max()
        strength = strength.maximum(finite(2 * sizes / (usual + usual[:, None])))
    sizes, places = strength.triu(1).flatten().topk(MOST_PAIRS * d)
    places = places[: max(int((sizes > CONTRAST).sum()), int((sizes[:SPARE_PAIRS] > FAINT).sum()))]
    return torch.stack([places // d, places % d])


@dataclass(frozen=True)
class Polynomial(Model):
    """Each N_c is a sum of terms T_a(v_i) T_b(v_j), in Chebyshev polynomials of x, scaled."""

    centre: Tensor
    spread: Tensor
    pairs: Tensor
    degree: int
    terms: Tensor  # i, j, a and b of each, (4, ·). A term of one coordinate has b = 0.

    @classmethod
    def first(cls, basis: Basis, x: Tensor, pairs: Tensor) -> Self:
        """Of degree 0. Of the layers it keeps the widest, and of the inputs those of time."""
        layers = basis.layers and basis.layers._replace(ladder=basis.layers.ladder[:1])
        basis = replace(basis, inputs=(), layers=layers)
        outputs = basis.carriers * basis.equation.m * (TIME_POWERS if basis.count else 1)
        low, high = x.aminmax(dim=0)
        spread = torch.where(high > low, (high - low) / 2, 1.0)
        weights = {"terms": x.new_zeros(1, outputs)}
        return cls(basis, weights, (low + high) / 2, spread, pairs, 0, pairs.new_zeros(4, 1))

    def raised(self) -> Self:
        """The same function, with the terms of one more degree."""
        degree, axes = self.degree + 1, torch.arange(len(self.centre), device=self.centre.device)
        new = [self.terms]
        for b in range(degree):
            i, j = self.pairs if b else (axes, axes)
            new.append(torch.stack([i, j, 0 * i + degree - b, 0 * i + b]))
        terms, old = torch.cat(new, 1), self.weights["terms"]
        weights = torch.nn.functional.pad(old, (0, 0, 0, terms.shape[1] - len(old)))
        return replace(self, weights={"terms": weights}, degree=degree, terms=terms)

    @property
    def cost(self) -> int:
        return super().cost + 4 * self.terms.shape[1]

    def outputs(self, x: Tensor, inputs: Tensor) -> Tensor:
        (i, j, a, b), d, v = self.terms, len(self.centre), (x - self.centre) / self.spread
        rows = [torch.ones_like(v), v]
        while len(rows) <= self.degree:
            rows.append(2 * v * rows[-1] - rows[-2])
        table = torch.cat(rows, 2)
        value = (table[..., a * d + i] * table[..., b * d + j]) @ self.weights["terms"]
        value = value.unflatten(2, (-1, self.basis.carriers, self.equation.m))
        return (value * self._powers(inputs)[..., None, None]).sum(2)

    def factors(self, at: Sites) -> tuple[Jet, Tensor]:
        (i, j, a, b), weights, count = self.terms, self.weights["terms"], self.basis.count
        v, table = (at.x - self.centre) / self.spread, torch.ones_like(at.x)
        rows = [(table, 0 * v, 0 * v), (v, table, 0 * v)]  # T_n, and its two derivatives.
        while len(rows) <= self.degree:
            (p0, p1, p2), (q0, q1, q2) = rows[-2:]
            rows.append((2 * v * q0 - p0, 2 * (q0 + v * q1) - p1, 2 * (2 * q1 + v * q2) - p2))
        table, slope, bend = (torch.stack(each, 1) for each in zip(*rows, strict=True))
        slope, bend = slope / self.spread, bend / self.spread**2
        halves = bend * variances(at.sigma, at.x)[:, None] / 2

        def sides(each: Tensor) -> list[Tensor]:
            """Its entries for the two factors of each term."""
            d = len(self.centre)
            return [each.flatten(1).index_select(1, places) for places in (a * d + i, b * d + j)]

        (left, right), (left1, right1), (left2, right2) = map(sides, (table, slope, halves))
        rate = left2 * right + left * right2
        if isinstance(at.sigma, Full):
            rate = rate + left1 * right1 * (at.sigma.value @ at.sigma.value.mT)[..., i, j]
        value, rate = ((part[:, None] @ weights)[:, 0] for part in (left * right, rate))
        gradient = v.new_zeros(len(v), weights.shape[-1], v.shape[1])
        for axis, part in ((i, left1 * right), (j, left * right1)):
            gradient = gradient.index_add(2, axis, part[:, None] * weights.mT)

        shape = (-1, self.basis.carriers, self.equation.m)
        value, rate, gradient = (part.unflatten(1, shape) for part in (value, rate, gradient))
        if math.isfinite(self.equation.T):
            s, speed = (part[:, :1, None, None] for part in at.jet[:2])
            n = torch.arange(TIME_POWERS, device=v.device)[:, None, None]
            rate = rate * s**n + value * speed * n * s ** (n - 1).clamp(min=0)
            value, gradient = value * s**n, gradient * (s**n)[..., None]
        value, rate, gradient = value.sum(1), rate.sum(1), gradient.sum(1)
        noises = at.sigma.z(gradient.flatten(1, 2)).view_as(gradient)
        mixed = (noises * at.sigma.z(at.jet.gradient[:, count:])[:, :, None]).sum(-1)
        carriers, hessian = at.jet.value[:, count:], None
        if at.jet.hessian is not None:  # Then m = 1.
            form, d = reads_hessian(self.equation), len(self.centre)
            pulls = self._powers(at.jet.value[:, :count])[..., None] * carriers[:, None]
            sizes = (pulls.flatten(1)[:, None] @ weights.mT)[:, 0]
            left2, right2 = sides(bend)
            entries = [(i, left2 * right), (j, left * right2)]
            if form == "full":
                entries = [(axis * (d + 1), part) for axis, part in entries]
                entries += [(i * d + j, left1 * right1), (j * d + i, left1 * right1)]
            hessian = 2 * paired(gradient[:, :, 0], at.jet.gradient[:, count:], form)
            for places, part in entries:
                hessian = hessian.index_add(2, places, (sizes * part)[:, None])
        return Jet(value, rate, (gradient * carriers[..., None, None]).sum(1), hessian), mixed

    def _powers(self, inputs: Tensor) -> Tensor:
        """Those of the time, or 1 if there is none, along the last axis."""
        if not self.basis.count:
            return inputs.new_ones(*inputs.shape[:-1], 1)
        return inputs[..., :1] ** torch.arange(TIME_POWERS, device=inputs.device)
