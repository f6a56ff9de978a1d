"""A first look at the equation: where the fit's paths start, and what the models are made of."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from harness import Equation, Task
from solvers.gauss_newton.survey import NotFiniteError, rms
from solvers.gauss_newton.walls import paths
from solvers.gauss_newton.walls.basis import Basis, Layers
from solvers.gauss_newton.walls.faces import FEW_GIVEN, ON_A_FACE, Faces, faces_of, usable
from solvers.gauss_newton.walls.inputs import inputs_for
from solvers.gauss_newton.walls.jets import STILL, Given, Quadrics, variation
from solvers.gauss_newton.walls.landings import Rule, mean_rate
from solvers.gauss_newton.walls.paths import Cloud, Roamer
from solvers.gauss_newton.walls.scouts import scouted
from solvers.gauss_newton.walls.trials import POWERS, first_control
from solvers.toolkit.calculus import along, finite, with_jacobian
from solvers.toolkit.sigma import variances
from solvers.toolkit.walls import Wall, scattered, walls_of

HOMES, ELSEWHERE = (
    512,
    1 / 3,
)  # The points from which paths start, and the share not at a start.
REACH = 2  # Those lie within so many standard deviations of the pilot's, or of a front's way.
SAMPLE = 1024  # The points that give the scales and the faces.
LANDINGS = 16  # From each of them, to see what a Boundary pays to a jump.
LADDER = (9, 3, 1, 1 / 3, 1 / 9, 1 / 30)  # The times of the layers, in spans or in ages.
RUNG, MOST_RUNGS = 0.7, 7  # With jumps the times are so many decades apart, and at most so many.
FLAT = 1e14  # A layer this wide is the distance itself, which is tame for one or two faces.
UNREACHED = 1e-6  # No path meets a face on which this share of the noise across it is left.
CURVED = 1e-9  # f is not linear if its second differences are above this share of its first.


class Ground(NamedTuple):
    """What stays as it is during the fit."""

    roamer: Roamer
    basis: Basis
    whole: Basis | None  # With further inputs, which a drift or the noise may call for.
    x: Tensor  # Points of the fit.
    is_flat: bool  # Whether g and the wall's value were one constant, and f zero, at all of them.
    is_linear: bool


def ground(task: Task, cells: int, limit: float) -> Ground:
    """For a task in float64. `limit` is that of `Basis`."""
    equation, generator = task.equation, task.generator
    control = first_control(task) if "Hamiltonian" in equation.features else None
    guess = partial(paths.guess, equation, control)
    clock, pilot = paths.pilot(equation, guess, task.x0, generator)
    if control:
        reached = scouted(control, clock, pilot, task.x0, generator)
        if math.isinf(equation.T) and "Boundary" in equation.features:
            clock = paths.pilot(equation, guess, reached, generator)[0]
        homes = torch.cat([_homes(task, torch.cat([pilot.x, reached])), reached])
    else:
        homes = _homes(task, pilot.x)
    roamer = Roamer(
        equation, clock, homes, cells, generator, Rule.around(equation, pilot.x, generator)
    )
    nodes = roamer.nodes(guess if is_steered(equation) else None, SAMPLE, 1.0)
    t, x = (part[:SAMPLE] for part in nodes)
    y, z, tangent = guess(t, x)
    f = equation.driver(t, x, y, 0 * z)
    if tangent:  # The running cost of the first control.
        cost = tangent.slopes.value - tangent.linear(tangent.p, tangent.h)
        f = f + cost * ~(cost.abs() <= CURVED * tangent.slopes.value.abs())  # Or it is rounding.
    if (kept := (f + y).isfinite().all(1)).sum() < len(x) / 2:
        raise NotFiniteError("The equation is not finite on most paths from the start point.")
    t, x, y, f = t[kept], x[kept], y[kept], f[kept]

    sigma, data, layers, wall_value = (
        paths.motion(equation, t, x, *guess(t, x)).sigma,
        [y],
        None,
        None,
    )
    sources = [with_jacobian(each.value, x)[1] for each in given(equation)]
    levels: list[Faces] = []
    is_pinned = False
    for wall in walls_of(equation):
        on = wall.nearest(x)
        reached = wall.distance(on)[:, 0].abs() <= ON_A_FACE**1.5 * wall.distance(x).max()
        faces = faces_of(wall, x, on[reached])
        if isinstance(faces, Quadrics) and faces.square is not None:
            first = faces.constant[:1], faces.linear[:1], faces.square[:1]
            levels.append(Quadrics(faces.centre, *first, faces.axes))
        else:
            sources.append(wall.normal(x)[:, None])
            levels += [faces] if isinstance(faces, Given) else []
        if wall.kind == "Boundary":
            met = roamer.on(wall, Cloud(t, x), roamer.spreading(Cloud(t, x), y), len(x) // 2)
            value = equation.features["Boundary"].value
            data.append(wall_value := value(*met))
            sources.append(with_jacobian(partial(value, t), on)[1])
            if faces:
                layers, is_pinned = _layers(wall, faces, roamer, guess, Cloud(t, x), met)
            if "Jumps" in equation.features:
                to = roamer.rule.landings(t, x, LANDINGS, generator)
                # Weighted, so that a large value which is seldom paid does not set the scale.
                share = (clock.span * to.leaving).clamp(max=1)
                data.append(y + share * finite(to.paid / to.leaving - y))

    values = torch.cat(data + [0 * y] * clock.escapes)
    offset, is_free = values.nanmean(0), True
    if is_pinned and wall_value is not None and (wall_value == wall_value[0]).all():
        offset, is_free = wall_value[0], False
    scale = rms(values - offset) + clock.span * rms(f)
    is_flat = bool((scale <= 1e-12 * offset.abs()).all())
    # A component that is at rest may yet be driven by the others.
    scale = torch.where(scale > 1e-12 * offset.abs(), scale, scale.max() + offset.abs().max())
    scale = torch.where(scale > 0, scale, 1.0)
    levels += [found for each in given(equation)[:1] if (found := usable(each, x))]
    if control and control.trial.kind in POWERS:
        levels.append(Given(equation, "shape", equation.d > FEW_GIVEN, control.trial))
    inputs, further = inputs_for(x, variances(sigma, x), levels, sources)
    basis = Basis(
        equation, clock.span, offset, scale, tuple(inputs), layers, is_free, limit, control
    )
    whole = replace(basis, inputs=(*inputs, *further)) if further else None
    return Ground(roamer, basis, whole, x, is_flat, _is_linear(basis, t, x, y, generator))


def _is_linear(basis: Basis, t: Tensor, x: Tensor, y: Tensor, generator: torch.Generator) -> bool:
    """Whether the equation is, as far as moves of y and z of about their usual sizes show."""
    equation, dy = basis.equation, basis.scale * paths.normal(y, generator)
    dz = paths.normal(dy[..., None] * x[:, None], generator) * dy[..., None] / basis.span**0.5
    up, middle, down = (equation.driver(t, x, y + k * dy, k * dz) for k in (1, 0, -1))
    bend, size = (up + down - 2 * middle).abs(), up.abs() + down.abs()
    return not (equation.coupled or basis.control) and bool((bend <= CURVED * size.mean(0)).all())


def is_steered(equation: Equation) -> bool:
    """Whether the linearised process depends on u."""
    return equation.coupled or "z" in equation.reads["driver"] or "Hamiltonian" in equation.features


def given(equation: Equation) -> list[Given]:
    """g, f and the Hamiltonian, as far as they vary with x."""
    names = ["terminal"] * math.isfinite(equation.T)
    names += [name for name in ("driver", "term") if "x" in equation.reads.get(name, "")]
    return [Given(equation, name) for name in names]


def _homes(task: Task, x: Tensor) -> Tensor:
    """The starts, and points all around them: a wall that few paths meet may still set u."""
    equation, generator = task.equation, task.generator
    spread, front = x.std(0), 0.0
    if math.isfinite(equation.T) and "y" in equation.reads["driver"]:
        front = equation.survey(task.x0).front
    starts = paths.some(task.x0, round(ELSEWHERE * HOMES), generator)
    around = scattered(replace(task, x0=starts), 1, (REACH + front) * spread)[:, 0]
    low, high = x.aminmax(dim=0)
    around = around.clamp(low - front * spread, high + front * spread)
    for wall in walls_of(equation):
        around = wall.inside(around)
    return torch.cat([paths.some(task.x0, HOMES - len(around), generator), around])


def _layers(
    wall: Wall, faces: Faces, roamer: Roamer, guess: paths.State, inside: Cloud, met: Cloud
) -> tuple[Layers | None, bool]:
    """Those of the faces that the noise or a jump can reach, and whether noise reaches them all.

    Where only jumps do, u may jump at the wall, and the layers are there for their shape alone.
    """
    equation, span = wall.equation, roamer.clock.span

    def distances(t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """The faces' values, their variances by noise and by jumps, and their speeds."""
        h, _, gradient, _ = faces.jet(x, STILL)
        drift, sigma, steering, *_ = paths.motion(equation, t, x, *guess(t, x))
        of_jumps = torch.zeros_like(h)
        if jumps := equation.features.get("Jumps"):
            marks, weights = jumps.rule(x, LANDINGS, roamer.generator)
            moves = (jumps.landed(t, x, marks) - x[:, None]) @ gradient.mT
            of_jumps = jumps.rate(t, x) * (weights * moves.square()).sum(1)
        rates = variation(gradient, sigma), of_jumps, along(gradient, drift + steering).abs()
        return h, *(finite(each).expand_as(h) for each in rates)

    (h, *within), (gaps, *across) = distances(*inside), distances(*met)
    depths, usual = rms(h), (within[0] + within[1]).mean(0)
    is_on = (gaps.abs() < ON_A_FACE * depths).to(h.dtype)
    noise, of_jumps, speed = (
        torch.where(is_on.any(0), (is_on * on).sum(0) / is_on.sum(0), own.mean(0))
        for on, own in zip(across, within, strict=True)
    )
    is_noisy, total = noise > UNREACHED * usual, noise + of_jumps.minimum(depths**2 / span)
    kept = (total > UNREACHED * usual) & (depths > 0)
    if not kept.any():
        return None, False
    if isinstance(faces, Quadrics):
        square = None if faces.square is None else faces.square[kept]
        faces = Quadrics(faces.centre, faces.constant[kept], faces.linear[kept], square, faces.axes)
    noise = noise.where(is_noisy, total)
    ladder = [LADDER[0] if kept.sum() > 2 else FLAT, *LADDER[1:]]
    if kept.sum() <= 2 and math.isinf(equation.T):  # Then there is no corner, as a rule.
        # Beside one plane the distance grows as the solutions do that a discount does not fix.
        is_open = isinstance(faces, Quadrics) and faces.square is None and kept.sum() == 1
        ladder = [LADDER[0] if is_open else FLAT, 1]
    if rate := mean_rate(equation, *inside):
        # The jumps make a wider layer. The noise makes a thin one before a jump or the drift acts.
        widest = float((total / noise)[kept].max())
        haste = rate + float((2 * speed**2 / noise * is_noisy)[kept].max())
        ladder[0] *= widest
        thinnest = min(ladder[-1], 1 / (haste * span))
        ends = math.log10(max(widest, ladder[1])), math.log10(thinnest)
        rungs = min(MOST_RUNGS, max(len(ladder) - 1, 1 + math.ceil((ends[0] - ends[1]) / RUNG)))
        ladder[1:] = np.logspace(*ends, rungs)
    return Layers(faces, noise[kept], depths[kept], h.new_tensor(ladder)), bool(
        is_noisy[kept].all()
    )
