"""Changes of variables in which a hard equation is an easy one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from harness import Diagonal, Diffusion, Equation, Full, Hamiltonian
from solvers.gauss_newton.terminal import variances


@dataclass(frozen=True)
class Substitution:
    """The `original` equation in other variables. This one changes nothing."""

    original: Equation

    def inner(self, x: Tensor) -> Tensor:
        """The new x, from the original one."""
        return x

    def outer(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The original y and z, from the new x, y and z."""
        return y, z

    @cached_property
    def equation(self) -> Equation:
        """In the new variables."""
        return self.original

    def _reads(self, **more: str) -> dict[str, str]:
        reads = self.original.reads
        return {name: "".join(sorted({*reads[name], *more.get(name, "")})) for name in reads}

    def _features(self, term: Callable[..., Tensor], **jumps: Any) -> dict[str, Any]:
        """With a `term` that is given the original Hamiltonian first, and functions for jumps."""
        features = dict(self.original.features)
        if old := features.get("Hamiltonian"):
            features["Hamiltonian"] = replace(old, term=partial(term, old))
        if "Jumps" in features:
            features["Jumps"] = replace(features["Jumps"], **jumps)
        return features


def _outer_product(p: Tensor, h: Tensor) -> Tensor:
    """p p', or its diagonal if that is all that h holds."""
    return p[..., None] * p[..., None, :] if h.ndim > p.ndim else p * p


@dataclass(frozen=True)
class Logarithms(Substitution):
    """x = level + side exp(ξ) on the axes whose `side` is not 0, for a noise that grows with x."""

    level: Tensor
    side: Tensor

    def inner(self, x: Tensor) -> Tensor:
        logged = self.side != 0
        return torch.where(logged, (self.side * (x - self.level) + ~logged).log(), x)

    def _original(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The original x, and its derivative."""
        logged = self.side != 0
        slope = torch.where(logged, self.side * (x * logged).exp(), 1.0)
        return torch.where(logged, self.level + slope, x), slope

    @cached_property
    def equation(self) -> Equation:
        old = self.original

        def drift(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            x, slope = self._original(x)
            ito = variances(old.diffusion(t, x, y), x)[..., 0, :] * (self.side != 0) / 2
            return (old.drift(t, x, y, z) - ito / slope) / slope

        def diffusion(t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
            x, slope = self._original(x)
            sigma = old.diffusion(t, x, y)
            if isinstance(sigma, Full):
                return Full(sigma.value / slope[..., None])
            return Diagonal(sigma.value / slope)

        def term(
            own: Hamiltonian, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Any = None
        ) -> Any:
            (x, slope), bend = self._original(x), p * (self.side != 0)
            if h is not None:
                h = (h - (bend.diag_embed() if h.ndim > p.ndim else bend)) / _outer_product(
                    slope, h
                )
            return own.at(t, x, y, p / slope, h)

        def rate(t: Tensor, x: Tensor) -> Tensor:
            return old.features["Jumps"].rate(t, self._original(x)[0])

        def land(t: Tensor, x: Tensor, e: Tensor) -> Tensor:
            return self.inner(old.features["Jumps"].land(t, self._original(x)[0], e))

        return replace(
            old,
            drift=drift,
            diffusion=diffusion,
            driver=lambda t, x, y, z: old.driver(t, self._original(x)[0], y, z),
            terminal=lambda x: old.terminal(self._original(x)[0]),
            reads=self._reads(drift=old.reads["diffusion"], term="x"),
            features=self._features(term, rate=rate, land=land),
            driftless=False,
        )


@dataclass(frozen=True)
class Growth(Substitution):
    """u = exp(rate (T - t)) v, for an f that makes u grow or decay by orders of magnitude."""

    rate: float

    def _factor(self, t: Tensor) -> Tensor:
        return (self.rate * (self.original.T - t)).exp()

    def outer(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._factor(t) * y, self._factor(t)[..., None] * z

    @cached_property
    def equation(self) -> Equation:
        def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            f = self.original.driver(t, x, *self.outer(t, x, y, z))
            return f / self._factor(t) - self.rate * y

        def term(own: Hamiltonian, t: Tensor, x: Tensor, *others: Tensor) -> Tensor:
            factor = self._factor(t)
            scaled = (v * (factor if v.ndim == t.ndim else factor[..., None]) for v in others)
            return own.at(t, x, *scaled) / factor

        reads, features = self._reads(driver="t", term="t"), self._features(term)
        return replace(self.original, driver=driver, reads=reads, features=features)


@dataclass(frozen=True)
class Numeraire(Substitution):
    """u = (1 + exp(slope · (x - centre))) v, for a g whose far tail carries much of its mean."""

    slope: Tensor
    centre: Tensor

    def _exponent(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.slope[:, None]

    def _noise(self, t: Tensor, x: Tensor) -> tuple[Diffusion, Tensor]:
        """sigma, and the exponent's Z, (..., 1, d)."""
        sigma = self.original.diffusion(t, x, x.new_zeros(*x.shape[:-1], self.original.m))
        return sigma, sigma.z(self.slope.expand_as(x).unsqueeze(-2))

    def outer(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        rise = self._exponent(x).exp()
        z = (1 + rise)[..., None] * z + (rise * y)[..., None] * self._noise(t, x)[1]
        return (1 + rise) * y, z

    @cached_property
    def equation(self) -> Equation:
        old = self.original

        def drift(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            sigma, noise = self._noise(t, x)
            tilt = self._exponent(x).sigmoid() * sigma.apply(noise[..., 0, :])
            return old.drift(t, x, y, z) + tilt

        def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            exponent, variance = self._exponent(x), self._noise(t, x)[1].square().sum(-1)
            rate = exponent.sigmoid() * (old.drift(t, x, y, z) @ self.slope[:, None] + variance / 2)
            return old.driver(t, x, *self.outer(t, x, y, z)) * (-exponent).sigmoid() + rate * y

        return replace(
            old,
            drift=drift,
            driver=driver,
            terminal=lambda x: old.terminal(x) * (-self._exponent(x)).sigmoid(),
            reads=self._reads(drift="tx", driver="txy"),
            driftless=False,
        )


@dataclass(frozen=True)
class Link(Substitution):
    """u = base + span φ(v), for m = 1: φ is the exponential, or if `bounded` the logistic function.

    A front is nearly linear in v, its faint leading edge is as visible as its middle, and the
    linearised process follows it.
    """

    base: float
    span: float
    bounded: bool
    limit: float  # Of a g whose v is beyond this in size, only that is known.

    def outer(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._value(y), self._slope(y)[..., None] * z

    def _value(self, y: Tensor) -> Tensor:
        return self.base + self.span * (y.sigmoid() if self.bounded else y.exp())

    def _slope(self, y: Tensor) -> Tensor:
        return self.span * (y.sigmoid() * (-y).sigmoid() if self.bounded else y.exp())

    @cached_property
    def equation(self) -> Equation:
        old = self.original
        # So near the base f is linear, and any nearer it would be lost to rounding.
        least = math.log(1e-8 * (abs(self.base / self.span) + self.bounded) + 1e-100)

        def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            bend = -(y / 2).tanh() if self.bounded else 1.0
            y = y.clamp(least, -least if self.bounded else None)
            f = old.driver(t, x, *self.outer(t, x, y, z))
            return f / self._slope(y) + bend * z.square().sum(-1) / 2

        def terminal(x: Tensor) -> Tensor:
            share = ((old.terminal(x) - self.base) / self.span).clamp(min=1e-300)
            v = share.clamp(max=1 - 1e-16).logit() if self.bounded else share.log()
            return v.clamp(-self.limit, self.limit)

        def term(
            own: Hamiltonian, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Any = None
        ) -> Any:
            assert not self.bounded
            slope = self._slope(y)
            if h is not None:
                h = (h + _outer_product(p, h)) * (slope[..., None] if h.ndim > p.ndim else slope)
            return own.at(t, x, self._value(y), slope * p, h) / slope

        return replace(
            old,
            drift=lambda t, x, y, z: old.drift(t, x, *self.outer(t, x, y, z)),
            diffusion=lambda t, x, y: old.diffusion(t, x, self._value(y)),
            driver=driver,
            terminal=terminal,
            reads=self._reads(driver="yz", drift="y" * old.coupled, term="yp"),
            features=self._features(term),
        )
