"""`gauss_newton` within walls, and on stationary equations. See docs/how-to/walls.md."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from harness import Equation, Solution, Task
from solvers.gauss_newton.floors import Floors
from solvers.gauss_newton.stages import LEAST_SIZE, LINK_FAILED
from solvers.gauss_newton.substitutions import Link
from solvers.gauss_newton.survey import NotFiniteError, rms
from solvers.gauss_newton.variables import variables_for
from solvers.gauss_newton.walls.doubts import doubts
from solvers.gauss_newton.walls.model import Model
from solvers.gauss_newton.walls.stages import Stages
from solvers.toolkit.control import reads_hessian

if TYPE_CHECKING:
    from solvers.gauss_newton.solver import GaussNewton

SETTINGS = ("iterations", "units", "points", "cells", "samples", "tolerance")
FEATURES = {"Boundary", "Reflection", "Stationary", "Jumps", "Hamiltonian"}
MOST_FULL = 32  # Each input has a Hessian at each point, and the noise is a root of another.


def skip(equation: Equation) -> str | None:
    """Why it does not take this equation, or None."""
    if reads_hessian(equation) == "full" and equation.d > MOST_FULL:
        return (
            f"with a wall or an infinite T it takes a full Hessian up to d = {MOST_FULL}; "
            'if the term reads only the diagonal, say hessian="diagonal"'
        )
    others = sorted(set(equation.features) - FEATURES)
    return f"it does not handle {others[0]} with a wall or an infinite T" if others else None


@dataclass(frozen=True)
class Surface:
    """u and Z of one model, which holds for all the start points."""

    model: Model
    link: Link | None

    def u(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., m)."""
        return self._at(t, x)[0]

    def z(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., m, d)."""
        return self._at(t, x)[1]

    def _at(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        lead, dtype, equation = x.shape[:-1], x.dtype, self.model.equation
        with torch.inference_mode(False):
            t = t.expand(*lead, 1).reshape(-1, 1).double().clone()
            x = x.reshape(-1, equation.d).double().clone()
            y, gradient = self.model.state(t, x)
            z = equation.diffusion(t, x, y).z(gradient)
            y, z = self.link.outer(t, x, y, z) if self.link else (y, z)
        return y.reshape(*lead, -1).to(dtype), z.reshape(*lead, *z.shape[1:]).to(dtype)


def solve(solver: "GaussNewton", task: Task) -> Solution:
    """At all the start points, with one model."""
    settings = solver.settings_for(task.equation, task.budget, 1.0)
    settings = {name: settings[name] for name in SETTINGS}
    link = _link_for(task)
    found = _attempt(task, settings, link)
    if not link or (found.error <= LINK_FAILED * found.y0[:, 0].abs()).all():
        return found
    # A link makes a singularity of a step in g, so the plain equation may be the easier one.
    quiet = replace(task, progress=lambda *_, **__: None)
    other = _attempt(quiet, settings | {"samples": settings["samples"] // 2}, None)
    return found if other.warnings or (other.error > found.error).any() else other


def _link_for(task: Task) -> Link | None:
    """For a front that grows out of an unstable state. A Boundary would pin u to that state."""
    equation, start = task.equation, task.x0[:1].double()
    if set(equation.features) != {"Reflection"} or "y" not in equation.reads["driver"]:
        return None
    floors = Floors(*[torch.zeros_like(start[0])] * 3)
    return variables_for(equation, equation.survey(task.x0), start, floors, True)[0].link


def _attempt(task: Task, settings: dict[str, Any], link: Link | None) -> Solution:
    generator = torch.Generator(task.device).manual_seed(int(task.rng.integers(2**62)))
    x0, t0 = task.x0.double(), torch.zeros_like(task.x0[:, :1])

    def outer(y: Tensor) -> Tensor:
        return link.outer(t0, x0, y, y[..., None])[0] if link else y

    def progress(fraction: float, updates: int, y0: Tensor, loss: float) -> None:
        task.progress(fraction, updates, outer(y0), loss=loss)

    equation = link.equation if link else task.equation
    fits = isinstance(task.init, Surface) and bool(task.init.link) == bool(link)
    own = replace(task, equation=equation, x0=x0, generator=generator, progress=progress)
    own = replace(own, init=task.init.model if fits else None)
    stages = Stages(own, **settings, limit=link.limit if link else math.inf)
    try:
        seen, fit, correction = stages.solve()
    except NotFiniteError as fault:
        lost = x0.new_full((len(x0), equation.m), math.nan)
        return Solution(lost, updates=stages.updates, error=lost[:, 0], warnings=[str(fault)])
    surface, fitted, size = Surface(fit.model, link), stages.y0(fit), stages.size(fit)
    y0 = outer(corrected := fitted + correction.shift)
    if link:  # What the error of v makes of u.
        error, size = correction.error, rms(y0).clamp(min=LEAST_SIZE * abs(link.span))
        gap = torch.maximum(*((outer(corrected + k * error) - y0).abs() for k in (-1, 1)))
        parts = {name: gap / error * part for name, part in correction.parts.items()}
        correction = correction._replace(parts=parts)
    parts = {f"error_{name}": part.norm(dim=1) for name, part in correction.parts.items()}
    return Solution(
        y0=y0,
        z0=surface.z(t0, task.x0),
        updates=stages.updates,
        diagnostics={"correction": (y0 - outer(fitted))[:, 0], **parts},
        u=surface.u,
        z=surface.z,
        error=sum(parts.values()),
        warnings=doubts(seen, fit, correction, x0, size),
        state=surface,
    )
