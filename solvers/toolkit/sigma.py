"""What the form of sigma means for a solver."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from harness import Diffusion, Equation, Full
from solvers.toolkit.calculus import Function, finite, jacobian

NEWTON_STEPS = 12
"""At most. A sigma that is affine in z takes one."""
ROUNDINGS = 100
"""A root is found when its equation holds to this many roundings."""


def has_a_matrix_at_each_point(equation: Equation) -> bool:
    """Whether sigma is full and varies. One that fails at this trial point counts as not."""
    sizes = (1, equation.d, equation.m)
    with suppress(Exception):
        sigma = equation.diffusion(*(torch.zeros(1, k, device="cpu").double() for k in sizes))
        return isinstance(sigma, Full) and sigma.value.ndim > 2
    return False


def variances(sigma: Diffusion, x: Tensor) -> Tensor:
    """The diagonal of σσ', in the shape of `x`."""
    if isinstance(sigma, Full):
        return sigma.value.square().sum(-1).expand_as(x)
    return sigma.apply(torch.ones_like(x)).square()


def trace(sigma: Diffusion, hessian: Tensor, x: Tensor) -> Tensor:
    """tr(σσ' `hessian`), (..., 1). Unless sigma is `Full`, the Hessian's diagonal serves too."""
    if isinstance(sigma, Full):
        return (hessian * (sigma.value @ sigma.value.mT)).sum((-2, -1))[..., None]
    diagonal = hessian if hessian.ndim == x.ndim else hessian.diagonal(0, -2, -1)
    return (variances(sigma, x) * diagonal).sum(-1, keepdim=True)


def sigma_at(equation: Equation, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Diffusion:
    """Sigma, which is given z if it reads it."""
    if "z" in equation.reads["diffusion"]:
        return equation.diffusion(t, x, y, z)
    return equation.diffusion(t, x, y)


def sigma_and_z(
    equation: Equation, t: Tensor, x: Tensor, y: Tensor, gradient: Tensor
) -> tuple[Diffusion, Tensor]:
    """Sigma and Z = `gradient` sigma, (..., m, d), also where sigma reads Z.

    Z is then the root that Newton's method finds from 0, and autograd gives its first derivatives.
    Where there is no root, Z differs from `sigma.z(gradient)`.
    """
    sigma, k = equation.diffusion(t, x, y), equation.noises
    if "z" not in equation.reads["diffusion"]:
        return sigma, sigma.z(gradient)

    # The unknowns are the entries of sigma, or if it is full those of Z that are not zero.
    def z_of(unknowns: Tensor) -> Tensor:
        if isinstance(sigma, Full):
            return unknowns.unflatten(-1, (equation.m, k))
        return replace(sigma, value=unknowns).z(gradient)  # type: ignore[type-var]

    def image(unknowns: Tensor) -> Tensor:
        value = torch.as_tensor(equation.diffusion(t, x, y, z_of(unknowns)).value)
        return (gradient @ value[..., :k]).flatten(-2) if isinstance(sigma, Full) else value

    count = equation.m * k if isinstance(sigma, Full) else torch.as_tensor(sigma.value).shape[-1]
    z = z_of(_fixed_point(image, y.new_zeros(*y.shape[:-1], count)))
    return equation.diffusion(t, x, y, z), pad(z, (0, equation.d - z.shape[-1]))


def _fixed_point(image: Function, start: Tensor) -> Tensor:
    """The v = image(v) of each point, by Newton's method. A step that does harm is halved."""
    v, step, best = start, torch.zeros_like(start), torch.full_like(start[..., :1], torch.inf)
    identity = torch.eye(v.shape[-1], dtype=v.dtype, device=v.device)
    for count in range(NEWTON_STEPS):
        with torch.enable_grad():
            value = image(at := v.detach().requires_grad_())
        gap = value.detach() - v
        size = gap.norm(dim=-1, keepdim=True)
        if count == 0:
            rounding = ROUNDINGS * torch.finfo(v.dtype).eps * size
        # A GPU takes every step, which is cheaper than waiting for it.
        elif size.is_cpu and (size <= rounding).all():
            break
        factors = torch.linalg.lu_factor_ex(identity - finite(jacobian(value, at)))[:2]
        is_better = (size < best) | (size <= rounding)
        step = torch.where(is_better, _solved(factors, gap), step / 2)
        v, best = torch.where(is_better, v + step, v - step), torch.where(is_better, size, best)
    if not torch.is_grad_enabled():
        return v
    # A step of length zero, whose derivative is that of the root.
    value = image(v)
    return v + _solved(factors, value - value.detach())


def _solved(factors: tuple[Tensor, ...], vector: Tensor) -> Tensor:
    return finite(torch.linalg.lu_solve(*factors, vector.unsqueeze(-1)).squeeze(-1))
