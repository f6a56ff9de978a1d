"""Where sigma can be inverted, a Hamiltonian with no Hessian is a part of the driver."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from harness.contracts.diffusion import Diffusion, Full
from harness.contracts.equation import Equation
from harness.contracts.stepper import Stepper, horizon

_PATHS, _STEPS = 16, 24
_REACHES = (1.0, 2.0, 4.0)
"""Times the noise of the paths on which sigma is tried, since a control may lead further."""
_MOST_CONDITION = 1e4
"""Of a full sigma with rows of length 1. Beyond it float32 would leave few digits of ∇u."""
_LEAST_NOISE = 1e-12


def folded(equation: Equation, start: Tensor) -> Equation:
    """With no `Hamiltonian`, if z gives ∇u on all trial paths from `start`, (d,)."""
    feature = equation.features.get("Hamiltonian")
    if not feature or feature.hessian or equation.noises < equation.d:
        return equation
    others = {kind: each for kind, each in equation.features.items() if each is not feature}
    reads = {name: letters for name, letters in equation.reads.items() if name != "term"}
    if not _is_invertible(replace(equation, features=others), start):
        return equation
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
def _is_invertible(equation: Equation, start: Tensor) -> bool:
    generator = torch.Generator().manual_seed(0)
    reach = start.new_tensor(_REACHES).repeat(_PATHS)[:, None]
    with suppress(ArithmeticError, LookupError, RuntimeError, ValueError):
        T = horizon(equation, start[None])
        paths = Stepper(equation, start.expand(len(reach), -1), lambda t, x: equation.terminal(x))
        for step in range(_STEPS + 1):
            if step:
                normal = torch.randn(paths.x.shape, generator=generator, dtype=start.dtype)
                paths.step(T * step / _STEPS, reach * normal)
            sigma = equation.diffusion(*paths.arguments(equation.reads["diffusion"])[:3])
            if _is_singular(sigma, paths.x):
                return False
        return True
    return False


def _is_singular(sigma: Any, x: Tensor) -> bool:
    if not isinstance(sigma, Full):
        return bool((sigma.apply(torch.ones_like(x)).abs() < _LEAST_NOISE).any())
    matrices = sigma.value.reshape(-1, *sigma.value.shape[-2:])[: 4096 // x.shape[-1] + 1]
    sizes = (matrices := matrices[matrices.isfinite().all((1, 2))]).norm(dim=-1, keepdim=True)
    if (sizes < _LEAST_NOISE).any():
        return True
    return bool((torch.linalg.cond(matrices / sizes) > _MOST_CONDITION).any())
