"""Paths of a decoupled equation with jumps, for the methods whose answer is a mean over them."""

import torch
from torch import Tensor

from harness import Equation, Task
from solvers.single.within import after_jumps, is_reflected, step_within
from solvers.toolkit.sampling import blank, fractions
from solvers.toolkit.seeds import apart, normal

MOST_JUMPS = 10_000
"""In one step. A path with more has exploded, and is no number."""
SHORTEST_WAIT = 1e-6
"""For a jump, as a share of the step. The weight for Z grows as one over its root."""


def mean_jumps(equation: Equation) -> float:
    """About how often a path jumps. Where the rate reads x, it is taken to jump once."""
    if "x" in equation.reads.get("rate", "x"):
        return float("Jumps" in equation.features)
    t = torch.linspace(0, equation.T, 9, dtype=torch.float64, device="cpu")[:, None]
    return equation.T * float(equation.features["Jumps"].rate(t, t.new_zeros(9, equation.d)).mean())


def between_jumps(task: Task, t: Tensor, x: Tensor, dw: Tensor, dt: Tensor | float) -> Tensor:
    """X after a step with no jump. The drift, which compensation makes large, is of order two."""
    equation, (y, z) = task.equation, blank(task.equation, x)
    if is_reflected(equation):
        return step_within(task, t, x, y, z, dw, dt).x
    if not equation.driftless:
        b = equation.drift(t, x, y, z)
        if equation.reads["drift"]:
            b = equation.drift(t + dt / 2, x + b * (dt / 2), y, z)
        x = x + b * dt
    return x + equation.diffusion(t, x, y).apply(dw)


def given_a_jump(task: Task, t: Tensor, x: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """x after its jumps in a time `dt`, given that there is at least one, and the chance of that.

    x holds antithetic pairs, (2, ...), whose first jumps get opposite marks.
    """
    jumps, rate = task.equation.features["Jumps"], _rate(task.equation, t, x)
    chance = -torch.expm1(-rate * dt)
    wait = -torch.log1p(-chance * fractions(task, *t.shape)) / rate
    marks = normal(task, *x.shape[1:-1], jumps.marks)
    landed = jumps.land(t, x, torch.stack([marks, -marks]))
    return after_jumps(task, t, landed, dt - wait).where(rate * dt > 1e-15, x), chance


def flow_with_jumps(
    task: Task, t: Tensor, x: Tensor, span: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """X at t + span, by a step for each row of `noise`, and the weight for Z of the first step.

    A jump ends a step, and a further one takes the time that is left. So with constant
    coefficients and a constant rate, one row is exact.
    """
    dt, weights = span / len(noise), []
    for n, row in enumerate(noise):
        x, spent = _to_a_jump(task, t + n * dt, x, row, dt)
        parts = apart(task, t + n * dt + spent, x, dt - spent)
        x = torch.cat([_from_a_jump(own, *rows) for own, rows in parts], -3)
        weights += [] if n else [row / spent.sqrt()]
    return x, weights[0]


def _rate(equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    return equation.features["Jumps"].rate(t, x).clamp(min=1e-30)


def _to_a_jump(task: Task, t: Tensor, x: Tensor, noise: Tensor, dt: Tensor) -> tuple[Tensor, ...]:
    """X just before its next jump, or after `dt` if that is sooner, and the time spent."""
    wait = -fractions(task, *t.shape).log() / _rate(task.equation, t + dt / 2, x)
    spent = wait.clamp(SHORTEST_WAIT * dt, dt)
    return between_jumps(task, t, x, spent.sqrt() * noise, spent), spent


def _from_a_jump(task: Task, t: Tensor, x: Tensor, left: Tensor) -> Tensor:
    """X after the time `left`. The paths that have any, which are often few, jump at once."""
    jumps, ends = task.equation.features["Jumps"], x.flatten(0, -2)
    t, left, rows = t.flatten(0, -2), left.flatten(0, -2), torch.arange(len(ends), device=x.device)
    for _ in range(MOST_JUMPS):
        if not len(going := (left[:, 0] > 0).nonzero()[:, 0]):
            return ends.view_as(x)
        t, left, rows = t[going], left[going], rows[going]
        landed = jumps.land(t, ends[rows], normal(task, len(rows), jumps.marks))
        ends[rows], spent = _to_a_jump(task, t, landed, normal(task, *landed.shape), left)
        t, left = t + spent, left - spent
    return ends.index_fill(0, rows, torch.nan).view_as(x)
