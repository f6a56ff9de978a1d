"""`gauss_newton` under an obstacle: backward regression, and bounds from its residuals."""

import torch
from torch import Tensor

from harness import Equation, Solution, Solver, Task
from solvers.gauss_newton.stopping.answer import PARTS, Answer
from solvers.gauss_newton.stopping.surface import Surface
from solvers.gauss_newton.stopping.tile import solve_tile
from solvers.gauss_newton.tiles import tiles

TAKEN = ("Obstacle", "Jumps", "Hamiltonian")
MOST_DATES = 1000  # Each gets a fit of its own.
MOST_CONTROLLED = 10  # The largest d under a Hamiltonian, where the network reads each coordinate,
MOST_FULL = 5  # and under a full Hessian, which takes 4 d² values at each state.
SHARING = 4  # Up to this many tiles of a grid share the samples of one.


def skip(equation: Equation) -> str | None:
    """Why it does not take this equation."""
    if others := [kind for kind in equation.features if kind not in TAKEN]:
        return f"it does not handle an Obstacle together with {' or '.join(others)}"
    if equation.coupled:
        return "it handles an Obstacle only where b and sigma do not depend on y or z"
    term = equation.features.get("Hamiltonian")
    if term and equation.d > (MOST_FULL if term.hessian == "full" else MOST_CONTROLLED):
        return (
            f"it handles an Obstacle with a Hamiltonian only up to d = {MOST_CONTROLLED}, and "
            f"with a full Hessian up to d = {MOST_FULL}"
        )
    if len(equation.features["Obstacle"].dates or ()) > MOST_DATES:
        return f"it takes up to {MOST_DATES:,} dates; give dates=None, for exercise at any time"
    return None


@torch.no_grad()
def solve(solver: Solver, task: Task, origins: Tensor | None = None) -> Solution:
    """With `origins`, (N, d), by one fit whose paths also start there."""
    equation, starts = task.equation, task.x0.double()
    settings = solver.settings_for(equation, task.budget, 1.0)
    settings["stable_steps"] = task.budget.stable_steps
    if origins is None:
        groups = tiles(equation, starts)
    else:
        around = torch.cat([starts.repeat(-(-len(origins) // len(starts)), 1), origins.double()])
        groups = [(torch.arange(len(starts), device=task.device), around)]
    if len(groups) < len(starts):
        settings["samples"] //= min(SHARING, len(groups))

    solved = []
    for done, (rows, around) in enumerate(groups):
        generator = torch.Generator(task.device).manual_seed(int(task.rng.integers(2**62)))

        def report(share: float, done: int = done) -> None:
            task.progress((done + share) / len(groups))

        solved.append(solve_tile(equation, starts[rows], around, settings, generator, report))

    order = torch.cat([rows for rows, _ in groups]).argsort()
    answers, pieces, shifts, warnings, updates = zip(*solved, strict=True)
    answer = Answer(*(torch.cat(part)[order] for part in zip(*answers, strict=True)))
    pairs = [(rows, piece) for (rows, _), piece in zip(groups, pieces, strict=True)]
    surface = Surface(pairs, torch.cat(shifts)[order])
    return Solution(
        y0=answer.y0[:, None],
        z0=answer.z0[:, None],
        updates=max(updates),
        diagnostics={f"error_{name}": answer.errors[:, k] for k, name in enumerate(PARTS)},
        u=surface.u,
        z=surface.z,
        error=answer.errors.sum(1),
        warnings=list(dict.fromkeys(text for texts in warnings for text in texts)),
        bounds=(answer.lower, answer.upper),
        z0_error_estimate=answer.z0_error,
        exercise=surface.exercise,
    )
