"""Features as a part of the driver: for a solver where that is exact, and for the survey."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from harness.contracts.diffusion import Diffusion, Full
from harness.contracts.hamiltonian import control, guessed
from harness.contracts.stepper import Stepper, horizon

if TYPE_CHECKING:
    from harness.contracts.equation import Equation

_PATHS, _STEPS = 48, 24
_REACHES = (1.0, 2.0, 4.0)
"""Times the noise of the paths on which sigma is tried, since a control may lead further."""
_TIMES = 4096
"""At which a sigma that reads t is tried, if d is small."""
_MOST_CONDITION = 1e4
"""Of a full sigma with rows of length 1. Beyond it float32 would leave few digits of ∇u."""
_MOST_DEVIATIONS = 30
"""Of the noise, by which a control may move X. No path of sigma alone would come near there."""
_LEAST_NOISE = 1e-12


def folded(equation: Equation, start: Tensor) -> Equation:
    """With no `Hamiltonian`, if z gives ∇u on all trial paths from `start`, (d,)."""
    feature = equation.features.get("Hamiltonian")
    if not feature or not can_fold(equation, start[None]):
        return equation
    others = {kind: each for kind, each in equation.features.items() if each is not feature}
    reads = {name: letters for name, letters in equation.reads.items() if name != "term"}
    letters = reads["driver"] + reads["diffusion"] + equation.reads["term"].replace("p", "z")
    reads["driver"] = "".join(k for k in "txyz" if k in letters)
    if (field := others.get("MeanField")) and {"term", "diffusion"} & set(field.readers):
        readers = {*field.readers, "driver"} - {"term"}
        others["MeanField"] = replace(field, readers=tuple(sorted(readers)))
    is_implicit = "ImplicitNoise" in others

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor, **mean: Tensor) -> Tensor:
        p = _divided(z, equation.diffusion(t, x, y, *[z] * is_implicit, **mean))
        return equation.driver(t, x, y, z, **mean) + feature.term(t, x, y, p, **mean)

    return replace(equation, driver=driver, reads=reads, features=others)


def _divided(z: Tensor, sigma: Diffusion) -> Tensor:
    """∇u, (..., d). It counts as 0 where a time step has come to rest on a zero of sigma."""
    if isinstance(sigma, Full):
        matrix = sigma.value
        rests = (matrix == 0).all(-1).to(matrix).diag_embed()
        return (z @ torch.linalg.inv_ex(matrix + rests)[0])[..., 0, :]
    size = sigma.apply(torch.ones_like(z[..., 0, :]))
    return z[..., 0, :] / (size + (size == 0))


@torch.no_grad()
def can_fold(equation: Equation, starts: Tensor) -> bool:
    """Whether its `Hamiltonian` needs only ∇u, and z gives that on paths from `starts`, (P, d)."""
    feature, d = equation.features["Hamiltonian"], equation.d
    if feature.hessian or equation.noises < d:
        return False
    with suppress(ArithmeticError, LookupError, RuntimeError, ValueError):
        T = horizon(equation, starts)
        t, x = _trial_points(equation, starts, T)
        if "t" in equation.reads["diffusion"]:  # The noise may pause between two steps.
            count = max(_TIMES // d, 128)
            later = torch.linspace(0, T, count, dtype=x.dtype)[:, None]
            t, x = torch.cat([t, later]), torch.cat([x, x[_evenly(len(x), count)]])
        if not equation.reads["diffusion"] or d > 32:
            t, x = (each[_evenly(len(x), 256)] for each in (t, x))
        y = equation.terminal(x)
        sigma = equation.diffusion(t, x, y)
        if _is_singular(sigma, x):
            return False
        noise = sigma.value.norm(dim=-1) if isinstance(sigma, Full) else sigma.apply(x * 0 + 1)
        push = control(feature, t, x, y, *guessed(equation, t, x, y)).by_p
        return not ((push / noise).abs().nanmedian(0)[0] * T**0.5 > _MOST_DEVIATIONS).any()
    return False


def _trial_points(equation: Equation, starts: Tensor, T: float) -> tuple[Tensor, Tensor]:
    """t and x, on paths with no control and on paths with the guessed one."""
    generator, states = torch.Generator().manual_seed(0), []
    reach = starts.new_tensor(_REACHES).repeat(_PATHS // len(_REACHES))[:, None]
    for each in (equation, equation.linearised())[: 1 + bool(equation.reads["diffusion"])]:
        x = starts[_evenly(len(starts), _PATHS)]
        paths = Stepper(each, x, lambda t, x: equation.terminal(x))
        for step in range(1, _STEPS + 1):
            states.append((paths.t, paths.x))
            normal = torch.randn(x.shape, generator=generator, dtype=x.dtype)
            paths.step(T * step / _STEPS, reach * normal)
    t, x = map(torch.cat, zip(*states, strict=True))
    return t, x


def _evenly(size: int, count: int) -> Tensor:
    return torch.linspace(0, size - 1, count).round().long()


def _is_singular(sigma: Any, x: Tensor) -> bool:
    if not isinstance(sigma, Full):
        return bool((sigma.apply(torch.ones_like(x)).abs() < _LEAST_NOISE).any())
    matrices = sigma.value.reshape(-1, *sigma.value.shape[-2:])
    sizes = (matrices := matrices[matrices.isfinite().all((1, 2))]).norm(dim=-1, keepdim=True)
    if (sizes < _LEAST_NOISE).any():
        return True
    return bool((torch.linalg.cond(matrices / sizes) > _MOST_CONDITION).any())


def as_a_source(equation: Any, points: np.ndarray) -> Any:
    """With the rate of any jumps, and a Hamiltonian at one p and h, in the driver.

    So their pulses, peaks and growth in y show as the driver's do.
    """
    jumps, term = (equation.features.get(kind) for kind in ("Jumps", "Hamiltonian"))
    if not (jumps or term):
        return equation
    x0 = torch.tensor(points[:1])
    g, letters = equation.terminal(x0).nan_to_num(), equation.reads["driver"]
    letters += equation.reads.get("term", "") + "t" * ("t" in equation.reads.get("rate", ""))
    if term:
        p, h = guessed(equation, 0 * g, x0, g)
        # Where g is flat the term would vanish, and show nothing.
        unit = (g.abs() + 1) / (x0.abs() + 1)
        own = (-unit / (x0.abs() + 1))[0]
        own = own.diag() if term.hessian == "full" else own
        fixed = p[0] if p.any() else unit[0], h[0] if h is not None and h.any() else own

    def driver(t: Any, x: Any, y: Any, z: Any) -> Any:
        f, lead = equation.driver(t, x, y, z), x.shape[:-1]
        if jumps:
            f = f + (g.abs() + 1) * jumps.rate(t, x0.expand_as(x))
        if term:
            at = (each.expand(*lead, *each.shape) for each in fixed)
            f = f + term.at(t, x, y, *at).nan_to_num(0, 0, 0)
        return f

    reads = {**equation.reads, "driver": "".join(k for k in "txyz" if k in letters)}
    others = {kind: each for kind, each in equation.features.items() if each is not term}
    return replace(equation, driver=driver, reads=reads, features=others)
