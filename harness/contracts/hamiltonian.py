"""A term of the PDE that reads ∇u and the Hessian: the feature, and the motion that it implies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from harness.contracts.diffusion import Diagonal, Diffusion, Full
from harness.contracts.features import Feature

if TYPE_CHECKING:
    from harness.contracts.equation import Equation

_EXACT_UP_TO, _PROBES = 16, 2
"""Up to this d a guess has its whole Hessian. Above, so many products stand for its diagonal."""
_TIE = 1e-9
"""By this share a guessed Hessian is moved either way, since where g is linear any control ties."""


class Slopes(NamedTuple):
    """H at some points, and its derivatives. One that is not finite counts as zero."""

    value: Tensor
    by_p: Tensor
    """What H adds to the drift, (..., d)."""
    by_h: Tensor | None
    """Half of what it adds to σσ', in the shape of h."""


@dataclass(frozen=True)
class Hamiltonian(Feature):
    """The PDE gains `term(t, x, y, p, h)`, (..., 1), where p is ∇u, (..., d).

    h is the Hessian, (..., d, d); its diagonal, (..., d), with `hessian="diagonal"`; and None with
    `hessian=None`. A solver calls the term through `at`.
    """

    term: Callable[..., Tensor]
    hessian: Literal["full", "diagonal"] | None = "full"

    functions = ("term",)

    def posed(self, problem: Any) -> Self:
        if problem.m != 1:
            raise ValueError(f"it needs m = 1, not {problem.m}")
        if self.hessian not in ("full", "diagonal", None):
            raise ValueError(
                f'hessian must be "full", "diagonal" or None, not {self.hessian!r:.60}'
            )
        return self

    def at(self, t: Any, x: Any, y: Any, p: Any, h: Any = None) -> Any:
        """H, (..., 1). h is not read with `hessian=None`."""
        return self.term(t, x, y, p, h) if self.hessian else self.term(t, x, y, p)

    def derivatives(
        self, function: Callable[[Tensor], Tensor], x: Tensor, probes: int | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """p and h of a function to (..., 1), by autograd, which does not follow them further.

        With fewer `probes` than d, h has a diagonal alone, which is exact for a sum of functions
        of one coordinate.
        """
        d, count = x.shape[-1], min(probes or x.shape[-1], x.shape[-1])
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            p = _gradient(function(x), x, graph=bool(self.hessian))
            if not self.hessian:
                return p, None
            rows = (_gradient(p[..., k::count], x) for k in range(count))
            if self.hessian == "full" and count == d:
                h = torch.stack([*rows], -2)
                return p.detach(), (h + h.mT) / 2
            h = torch.zeros_like(x)
            for k, row in enumerate(rows):
                h[..., k::count] = row[..., k::count]
        return p.detach(), h.diag_embed() if self.hessian == "full" else h

    def slopes(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor | None) -> Slopes:
        """Autograd does not follow them."""
        with torch.inference_mode(False), torch.enable_grad():
            given = [v.detach().clone() for v in (t, x, y, p, h) if v is not None]
            free = [each.requires_grad_() for each in given[3 : 4 + bool(self.hessian)]]
            value, found = self.at(*given), [torch.zeros_like(each) for each in free]
            if value.requires_grad:
                found = list(torch.autograd.grad(value.sum(), free, materialize_grads=True))
        by_p, by_h = (each.nan_to_num(0, 0, 0) for each in (found[0], found[-1]))
        by_h = (by_h + by_h.mT) / 2 if self.hessian == "full" else by_h
        return Slopes(value.detach(), by_p, by_h if self.hessian else None)

    def covariance(self, sigma: Diffusion, by_h: Tensor, x: Tensor) -> Tensor:
        """σσ' + 2 ∂H/∂h, or its diagonal if that is all. A well-posed PDE has it positive."""
        if isinstance(sigma, Full):
            added = by_h if self.hessian == "full" else by_h.diag_embed()
            return sigma.value @ sigma.value.mT + 2 * added
        own = sigma.apply(torch.ones_like(x)).square()
        return (own.diag_embed() if self.hessian == "full" else own) + 2 * by_h

    def noise(self, sigma: Diffusion, by_h: Tensor | None, x: Tensor) -> Diffusion:
        """The sigma of the linearised process: a root of the positive part of `covariance`."""
        if by_h is None:
            return sigma
        square = self.covariance(sigma, by_h, x).nan_to_num(0, 0, 0)
        if square.ndim == x.ndim or x.shape[-1] == 1:
            return Diagonal(square.reshape(x.shape).clamp(min=0).sqrt())
        # In units of each coordinate's own noise, so that a small one is not lost to rounding.
        size = square.diagonal(0, -2, -1).clamp(min=0).sqrt()[..., None]
        unit = (square / (size * size.mT)).nan_to_num(0, 0, 0)
        unit.diagonal(0, -2, -1).fill_(1 + 100 * x.shape[-1] * torch.finfo(x.dtype).eps)
        root, failed = torch.linalg.cholesky_ex(unit)
        if (failed := failed > 0).any():
            values, vectors = torch.linalg.eigh(unit[failed].clamp(-1, 1))
            root[failed] = vectors * values.clamp(min=0).sqrt()[..., None, :]
        return Full(size * root)


def _gradient(value: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value.sum(), x, None, True, graph, materialize_grads=True)[0]


def guessed(
    equation: Equation, t: Tensor, x: Tensor, y: Tensor, is_whole: bool = False
) -> tuple[Tensor, Tensor | None]:
    """A first p and h: those of g, or where g is flat, those of the running cost that is left."""
    feature, left = equation.features["Hamiltonian"], min(equation.T, 1e100) - t
    probes = None if is_whole or equation.d <= _EXACT_UP_TO else _PROBES
    p, h = feature.derivatives(equation.terminal, x, probes)
    p, h = p.nan_to_num(0, 0, 0), h if h is None else h.nan_to_num(0, 0, 0)
    if not (is_flat := p == 0).any():
        return p, h

    def cost(x: Tensor) -> Tensor:
        z = y.new_zeros(*y.shape, equation.d)
        own = feature.at(t, x, y, torch.zeros_like(p), h if h is None else torch.zeros_like(h))
        return (equation.driver(t, x, y, z) + own) * (left if torch.inf > equation.T else 1) / 2

    more_p, more_h = feature.derivatives(cost, x, probes)
    p = p + is_flat * more_p.nan_to_num(0, 0, 0)
    if h is None:
        return p, None
    is_flat = is_flat[..., None] & is_flat[..., None, :] if h.ndim > p.ndim else is_flat
    return p, h + is_flat * more_h.nan_to_num(0, 0, 0)


def control(
    feature: Hamiltonian, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Any, is_guess: bool = False
) -> Slopes:
    """The slopes; of two controls that tie, those of the one with more noise.

    In a guess all controls tie that only the signs of h tell apart, since u may bend the other way
    than g. Else a path could rest on a hump of g, and never see a higher one.
    """
    here = feature.slopes(t, x, y, p, h)
    if h is None:
        return here

    def by_h(h: Tensor) -> Any:
        return feature.slopes(t, x, y, p, h).by_h

    def anywhere(mask: Tensor) -> Tensor:
        return mask.any((-2, -1), keepdim=True) if h.ndim > p.ndim else mask

    one = torch.ones_like(p).diag_embed() if h.ndim > p.ndim else torch.ones_like(p)
    middle, tie = h, _TIE * h.abs()
    if is_guess:
        reads_size = anywhere(~by_h(4 * h).isclose(here.by_h, atol=0))
        middle, tie = h * reads_size, tie.where(reads_size, h.abs())
    # Not at h itself: there some terms, such as p² / h, have no value.
    up, down = (by_h(middle + s * (tie + torch.finfo(h.dtype).tiny ** 0.25)) for s in (one, -one))
    is_known = here.value.isfinite().reshape(*p.shape[:-1], *[1] * (h.ndim - p.ndim + 1))
    return here._replace(by_h=up.where(anywhere((up - down) * one > 0), down).where(is_known, 0.0))


def linearised(equation: Equation, u: Callable[..., Tensor] | None = None) -> Equation:
    """As `Equation.linearised`; or with the control that is best for a function `u(t, x)`."""
    if not (feature := equation.features.get("Hamiltonian")):
        return equation

    def slopes(t: Tensor, x: Tensor, y: Tensor) -> Slopes:
        t, x, y = (each.detach() for each in (t, x, y))
        p, h = feature.derivatives(partial(u, t), x) if u else guessed(equation, t, x, y)
        return control(feature, t, x, y, p, h, is_guess=not u)

    def diffusion(t: Tensor, x: Tensor, y: Tensor, *z: Tensor) -> Diffusion:
        sigma = equation.diffusion(t, x, y, *z)
        return feature.noise(sigma, slopes(t, x, y).by_h, x) if feature.hessian else sigma

    reads = dict(equation.reads)
    letters = set(reads.pop("term")) - set("ph") | set("tx" if torch.inf > equation.T else "x")
    for name in ("drift", "diffusion")[: 1 + bool(feature.hessian)]:
        reads[name] = "".join(k for k in "txyz" if k in letters or k in reads[name])
    return replace(
        equation,
        drift=lambda t, x, y, z: equation.drift(t, x, y, z) + slopes(t, x, y).by_p,
        diffusion=diffusion,
        reads=reads,
        driftless=False,
        noises=equation.d if feature.hessian else equation.noises,
        coupled=equation.coupled or "y" in letters,
        features={kind: each for kind, each in equation.features.items() if each is not feature},
    )
