"""Where X goes under a `Hamiltonian`, for a method that only needs to know where to train."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from harness import Equation, Task
from solvers.toolkit.calculus import finite
from solvers.toolkit.pilot import standard
from solvers.toolkit.sampling import blank
from solvers.toolkit.sigma import sigma_at

PASSES = 16
"""Most backward passes for a Hessian that steers paths. With more coordinates it is a rough one."""
AT_REST = 0.25
"""The spread of a coordinate that the first guess does not move, as a share of its size."""


def reads_hessian(equation: Equation) -> str | None:
    """What its `Hamiltonian` reads of the Hessian: "full", "diagonal", or None."""
    return getattr(equation.features.get("Hamiltonian"), "hessian", None)


def is_plain(equation: Equation) -> bool:
    """Whether it has neither jumps nor a Hamiltonian, so that sigma is all its noise."""
    return not {"Jumps", "Hamiltonian"} & set(equation.features)


def term_at(equation: Equation, t: Tensor, x: Tensor, y: Tensor, p: float, h: float) -> Tensor:
    """H where every slope of u is p, and its Hessian is h times the identity."""
    diagonal = x.new_full(x.shape[-1:], h)
    hessian = diagonal.diag_embed() if reads_hessian(equation) == "full" else diagonal
    hessian = hessian.expand(*x.shape[:-1], *hessian.shape)
    return equation.features["Hamiltonian"].at(t, x, y, torch.full_like(x, p), hessian)


def needs_slopes(task: Task) -> bool:
    """Whether a Hamiltonian has no value at a constant u, as p² / h has none."""
    equation, x = task.equation, task.x0
    if "Hamiltonian" not in equation.features:
        return False
    term = term_at(equation, torch.zeros_like(x[..., :1]), x, equation.terminal(x), 0, 0)
    return not term.isfinite().any()


def guessed(task: Task) -> Task:
    """With a first guess of the control in b and sigma, and with the term's running cost in f."""
    equation = task.equation
    if "Hamiltonian" not in equation.features:
        return task

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return equation.driver(t, x, y, z) + finite(term_at(equation, t, x, y, 0, 0))

    plain, letters = equation.linearised(), equation.reads["driver"] + equation.reads["term"]
    reads = {**plain.reads, "driver": "".join(k for k in "txyz" if k in letters)}
    return replace(task, equation=replace(plain, driver=driver, reads=reads))


def steered(
    task: Task, u: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, y: Tensor, z: Tensor
) -> Task:
    """With b and sigma under the control that is best for `u`. They hold at these points alone."""
    equation, feature = task.equation, task.equation.features["Hamiltonian"]
    slopes = feature.slopes(t, x, u(t, x), *feature.derivatives(partial(u, t), x, PASSES))
    b = equation.drift(t, x, y, z) + slopes.by_p
    sigma = feature.noise(sigma_at(equation, t, x, y, z), slopes.by_h, x)
    plain = replace(equation, drift=lambda *_: b, diffusion=lambda *_: sigma, driftless=False)
    return replace(task, equation=plain)


def spread_of(x: Tensor) -> Tensor:
    """That of each coordinate of a cloud, as `standard` gives it, also of those that rest."""
    size = AT_REST * x.abs().amax((0, 2), keepdim=True)
    return standard(x, size.where(size > 0, 1.0))[1]


def if_defined(equation: Equation, t: Tensor, x: Tensor, otherwise: Tensor) -> Tensor:
    """x, unless g, f or H has no value there and has one `otherwise`, as at a negative wealth."""

    def has_values(x: Tensor) -> Tensor:
        values = [g := equation.terminal(x), equation.driver(t, x, g, blank(equation, x)[1])]
        if "Hamiltonian" in equation.features:
            values.append(term_at(equation, t, x, g, 1, -1))
        return torch.cat([x, *values], -1).isfinite()

    return otherwise.where((has_values(otherwise) & ~has_values(x)).any(-1, keepdim=True), x)
