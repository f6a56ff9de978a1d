"""Derivatives by autograd, of functions that treat each sample by itself."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from harness import Equation

Function = Callable[[Tensor], Tensor]

AXES = 32
"""The rows of a Hessian that one backward pass gives, so that a diagonal needs no d x d array."""


def derivative(value: Tensor, x: Tensor, v: Tensor | None = None, *, graph: bool = False) -> Tensor:
    """The gradient of Σ value · v by `x`. With `graph` it can be differentiated again.

    A step function has no derivative, which counts as 0.
    """
    if not value.requires_grad:
        return torch.zeros_like(x)
    v = torch.ones_like(value) if v is None else v
    return torch.autograd.grad(value, x, v, True, graph, materialize_grads=True)[0]


@torch.enable_grad()
def jacobian(value: Tensor, x: Tensor, *, graph: bool = False) -> Tensor:
    """The derivative of `value`, (..., m), by `x`, whose own axes follow: (..., m, d)."""
    parts = value.split(1, -1) if value.shape[-1] > 1 else [value]
    rows, axis = [derivative(part, x, graph=graph) for part in parts], value.ndim - 1
    return rows[0].unsqueeze(axis) if len(rows) == 1 else torch.stack(rows, axis)


@torch.enable_grad()
def with_jacobian(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian. They depend on `x` for autograd only if `x` asks for that."""
    graph = x.requires_grad
    value = function(x := x if graph else x.detach().requires_grad_())
    return value if graph else value.detach(), jacobian(value, x, graph=graph)


@torch.enable_grad()
def second_derivative(function: Function, x: Tensor, v: Tensor) -> Tensor:
    """v' D²function(x) v, (..., m), with `x` broadcast to `v`. Autograd follows only `v`."""
    x = torch.broadcast_tensors(x, v)[0].detach().requires_grad_()
    return along(jacobian(along(with_jacobian(function, x)[1], v), x, graph=v.requires_grad), v)


@torch.enable_grad()
def hessian(function: Function, x: Tensor, full: bool) -> Tensor:
    """Of a function to (..., 1): (..., d, d), or its diagonal. Autograd does not follow it."""
    d, rows = x.shape[-1], []
    for first in range(0, d, AXES):
        every = torch.arange(d, device=x.device)
        axes = (every[first : first + AXES].view(-1, *[1] * x.ndim) == every).to(x)
        at = x.detach().expand(len(axes), *x.shape).requires_grad_()
        row = derivative(with_jacobian(function, at)[1][..., 0, :], at, axes.expand_as(at))
        rows.append(row if full else row.diagonal(first, 0, -1).movedim(-1, 0).clone())
    return torch.cat(rows).movedim(0, -1)


def damping(equation: Equation, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """How fast f pulls y back: -∂f_j/∂y_j where that is positive, (..., m)."""
    by_y = with_jacobian(lambda y: equation.driver(t, x, y, z.detach()), y.detach())[1]
    return finite(-by_y.diagonal(dim1=-2, dim2=-1)).clamp(min=0)


def exponentials(rate: Tensor, span: float) -> tuple[Tensor, Tensor]:
    """exp(rate t) at t = `span`, and its integral up to there: for matrices of any stiffness."""
    m, rise = rate.shape[-1], rate * span
    if m == 1:
        return rise.exp(), span * torch.where(rise.abs() > 1e-12, rise.expm1() / rise, 1.0)
    # Scaling and squaring, from a Taylor series.
    halvings = math.ceil(math.log2(max(1, min(1e12, 8 * float(rise.abs().sum(-1).max())))))
    rise, identity = rise / 2**halvings, torch.eye(m, dtype=rate.dtype, device=rate.device)
    mean = identity + rise @ (identity + rise @ (identity + rise / 4) / 3) / 2
    step = identity + rise @ mean
    for _ in range(halvings):
        step, mean = step @ step, (mean + step @ mean) / 2
    return step, span * mean


def along(matrix: Tensor, v: Tensor) -> Tensor:
    """A Jacobian or Z, (..., m, d), applied to `v`, (..., d)."""
    return (matrix * v.unsqueeze(-2)).sum(-1)


def finite(values: Tensor) -> Tensor:
    """With 0 in place of what is not finite."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def mean_product(a: Tensor, b: Tensor) -> Tensor:
    """The mean of a . b over the samples and any leading axes: (..., P, B, k) to (P,)."""
    return (a * b).sum(-1).movedim(-2, 0).flatten(1).mean(1)


def mean_square(a: Tensor) -> Tensor:
    """The mean of |a|², likewise."""
    return mean_product(a, a)
