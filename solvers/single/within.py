"""Euler's paths within an equation's walls, and how long they last."""

import math

import torch
from torch import Tensor

from harness import Equation, Task
from solvers.toolkit.calculus import damping, finite
from solvers.toolkit.pilot import PILOT_PATHS, terminal_guess
from solvers.toolkit.sampling import GRID, blank, fractions, has_constant_coefficients, increment
from solvers.toolkit.seeds import apart, normal
from solvers.toolkit.sigma import sigma_at
from solvers.toolkit.walls import Step, wall_of, walled, walls_of

LIFE_STEPS, GROWTH = 40, 2.0
"""The steps that measure how long paths last span twelve powers of ten."""
STABLE = 0.2
"""A step is short enough if b dt + sigma dW changes by no more than this share along it."""
ON_THE_WALL = 1e-5
"""A start is on the wall if its distance is this share of its size, which rounding can explain."""
FEW_LEFT = 1e-4
"""With this share of the paths left, the ever longer steps of `lifetime` need no more jumps."""


def is_reflected(equation: Equation) -> bool:
    """Whether a wall turns X back."""
    return "Reflection" in equation.features


def is_one_step_exact(equation: Equation) -> bool:
    """Whether a path needs no step but those from jump to jump."""
    varies = is_reflected(equation) or equation.reads.get("rate")
    return has_constant_coefficients(equation) and not varies


def after_jumps(task: Task, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    """As `Jumps.after`, with each seed's own random numbers."""
    jumps, parts = task.equation.features["Jumps"], apart(task, t, x, dt)
    domain = getattr(task.equation.features.get("Boundary"), "domain", None)
    return torch.cat([jumps.after(*rows, own.generator, domain) for own, rows in parts], -3)


def with_jumps(task: Task, t: Tensor, step: Step, dt: Tensor) -> Step:
    """A step and then its jumps. A path that jumps across a `Boundary` is put on it."""
    if "Jumps" not in task.equation.features:
        return step
    x = after_jumps(task, t, step.x, dt * ~step.hit)
    if wall := wall_of(task.equation, "Boundary"):
        return Step(wall.inside(x), step.hit | (wall.distance(x) < 0), step.share)
    return step._replace(x=x)


def step_within(
    task: Task,
    t: Tensor,
    x: Tensor,
    y: Tensor,
    z: Tensor,
    dw: Tensor,
    dt: Tensor | float,
    reach: Tensor | None = None,
) -> Step:
    """Euler's step, of at most `reach`, which the equation's walls stop or reflect."""
    equation = task.equation
    after = x + increment(equation, t, x, y, z, dw, dt)
    after = after if reach is None else after.clamp(x - reach, x + reach)
    # Without walls no random number is drawn, and none is read.
    chance = fractions(task, *after.shape) if walls_of(equation) else after
    return walled(equation, x.expand_as(after), after, sigma_at(equation, t, x, y, z), dt, chance)


def flow_within(task: Task, t: Tensor, x: Tensor, span: Tensor, noise: Tensor) -> Tensor:
    """X at t + span of a decoupled equation, by a reflected step for each row of `noise`."""
    dt, (y, z) = span / len(noise), blank(task.equation, x)
    for n, dw in enumerate(noise * dt.sqrt()):
        x = step_within(task, t + n * dt, x, y, z, dw, dt).x
    return x


def off_the_wall(equation: Equation, x: Tensor, dt: Tensor) -> Tensor:
    """x, moved inwards if it is nearer to a `Boundary` than the noise of a step of `dt` carries.

    From nearer, hardly a path would get away to show the rest of the domain.
    """
    if (wall := wall_of(equation, "Boundary")) is None:
        return x
    t, inward = torch.zeros_like(x[..., :1]), wall.normal(x)
    sigma = equation.diffusion(t, x, equation.terminal(x))
    reach = (sigma.z(inward.unsqueeze(-2)).square().sum(-1) * dt).sqrt()
    moved = x + (reach - wall.distance(x)).clamp(min=0) * inward
    return moved.where(wall.distance(moved) >= 0, x)


def going_on(x: Tensor, step: Step) -> Tensor:
    """The ends of a step from x, (P, B, d), with its neighbour's start for a path that stopped."""
    return torch.where(step.hit, x.roll(1, 1), step.x)


def lifetime(task: Task) -> tuple[Tensor, Tensor]:
    """How long paths last until a wall, a discount or T ends them, and their mean age, (P, 1, 1).

    Where a path stops it is replaced, and all of them count for less. So the few that get away from
    a start near the wall are followed too.
    """
    equation, x = task.equation, task.x0[:, None]
    if wall := wall_of(equation, "Boundary"):
        is_on_it = wall.distance(x) <= ON_THE_WALL * x.abs().amax(-1, keepdim=True)
        x = off_the_wall(equation, x, is_on_it * ON_THE_WALL * min(equation.T, 1.0))
    x = x.expand(-1, PILOT_PATHS, -1)
    clock = 0.0 if math.isinf(equation.T) else 1.0
    dt = (1 / _fastest_rate(equation, x[:, :1])).nan_to_num(1.0, min(equation.T, 1.0)) / GRID
    now, life, aged, alive = 0 * dt, 0 * dt, 0 * dt, torch.ones_like(dt)
    for _ in range(LIFE_STEPS):
        dt, t = dt.minimum((equation.T - now).clamp(min=0)), (clock * now).expand_as(x[..., :1])
        (y, z), dw = terminal_guess(equation, t, x), dt.sqrt() * normal(task, *x.shape)
        move = increment(equation, t, x, y, z, dw, dt)
        step = walled(
            equation, x, x + move, equation.diffusion(t, x, y), dt, fractions(task, *x.shape)
        )
        moved, step = step.x, with_jumps(task, t, step, dt * (alive > FEW_LEFT))
        # A stationary u starts from 0, where a driver such as 1 - y³ does not damp yet.
        grown = y + (1 - clock) * life * finite(equation.driver(t, x, y, z))
        loss = damping(equation, t, x, grown, z).amin(-1, keepdim=True) * dt
        kept = (~step.hit / (1 + loss)).mean(1, keepdim=True)
        lived = alive * dt * (step.share / (1 + loss)).mean(1, keepdim=True)
        life, aged, alive, now = life + lived, aged + lived * (now + dt / 2), alive * kept, now + dt
        x = going_on(x, step)
        change = _norm(increment(equation, t, moved, y, z, dw, dt) - move) / _norm(move)
        dt = dt * (STABLE / change).nan_to_num(GROWTH).clamp(1 / GROWTH, GROWTH)
    age = aged / life
    # The paths that are left will last as long again as the others did.
    whole = life / (1 - alive).clamp(min=1e-3)
    return whole.maximum(age).clamp(max=equation.T), age


def _fastest_rate(equation: Equation, x: Tensor) -> Tensor:
    """Of those at which paths from x, (P, 1, d), may end."""
    t = torch.zeros_like(x[..., :1])
    y, z = terminal_guess(equation, t, x)
    rate = damping(equation, t, x, y, z).amax(-1, keepdim=True) + 1 / equation.T
    if wall := wall_of(equation, "Boundary"):
        inward, gap = wall.normal(x), wall.distance(x)
        variance = equation.diffusion(t, x, y).z(inward.unsqueeze(-2)).square().sum(-1)
        speed = (equation.drift(t, x, y, z) * inward).sum(-1, keepdim=True).abs()
        rate = rate + finite(equation.d * variance / gap**2 + speed / gap)
    if jumps := equation.features.get("Jumps"):
        rate = rate + jumps.rate(t, x)
    return rate


def _norm(cloud: Tensor) -> Tensor:
    return cloud.square().sum((1, 2), keepdim=True).sqrt()
