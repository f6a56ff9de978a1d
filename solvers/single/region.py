"""Where a network trains, and in which units, under walls, jumps, a control, or with no end."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Equation, Task
from solvers.single.network import Network
from solvers.single.terms import EDGE_WEIGHT, Batch, Term, flux, off_target
from solvers.single.within import going_on, lifetime, off_the_wall, step_within, with_jumps
from solvers.toolkit.calculus import finite
from solvers.toolkit.control import guessed, if_defined, is_plain, spread_of, steered
from solvers.toolkit.pilot import PILOT_PATHS, is_smooth_at, standard, terminal_guess
from solvers.toolkit.sampling import GRID, Guess, blank, drift_steps, fractions
from solvers.toolkit.seeds import at_any_point, normal, uniform
from solvers.toolkit.sigma import sigma_at
from solvers.toolkit.smoothness import has_kinks_among
from solvers.toolkit.walls import Wall, scattered, wall_of, walls_of

AGES = 3.0
"""The paths of a stationary equation run for this many times their mean age."""
POOL = 4 * GRID
"""Batches that are drawn at once, since a step near a wall takes many small operations."""
LANDED, LANDED_IN_PILOT = 1 / 8, 1 / 128
"""The share of the points that jump once more, since rare jumps would leave few where they land.
Among those that set the units, more would blur what happens between the jumps."""
JITTER = 0.5
"""Under a Hamiltonian, half the points move by this share of each coordinate's spread. The control
reads slopes across the paths, which a coordinate with no noise would leave open."""


def needs_a_region(equation: Equation) -> bool:
    """Whether the paths of `Pilot` would not go where X does."""
    return not (is_open(equation) and is_plain(equation))


def is_open(equation: Equation) -> bool:
    """Whether it has no wall, and an end."""
    return not {"Boundary", "Reflection", "Stationary"} & set(equation.features)


class Points(NamedTuple):
    """Places to train at, each (P, count, k)."""

    t: Tensor
    x: Tensor
    ends: Tensor
    """X at T."""
    exits: list[Tensor]
    """t and X, on a `Boundary` or to be moved onto it."""


class Region:
    """It stands in for `Pilot`. Within walls, half its points lie on paths, and half all over.

    The paths only say where to train, so one that stops goes on from its neighbour's place.
    """

    @torch.no_grad()
    def __init__(self, task: Task) -> None:
        self.posed, self.task = task, guessed(task)
        equation = self.task.equation
        self.walls, self.is_stationary = walls_of(equation), math.isinf(equation.T)
        self.is_controlled = "Hamiltonian" in task.equation.features
        self.steering: Network | None = None
        """The network whose control the paths follow. At first they follow a guess."""
        self.life, age = lifetime(self.task)
        self.horizon = AGES * age if self.is_stationary else torch.full_like(age, equation.T)
        guess = partial(terminal_guess, equation)
        points = self._points(guess, GRID * PILOT_PATHS)
        self.jitter = JITTER * spread_of(points.x[None])[0]
        t, x, ends, _ = points = self._widened(points, LANDED_IN_PILOT)
        self.x, self.ends = x[None], ends
        self.x_mean, self.x_spread = standard(self.x)
        y = [] if self.is_stationary else [equation.terminal(ends)]
        self.on_wall: tuple[Tensor, Tensor] | None = None
        """The values of a `Boundary` at some of its points, and whether paths can get there."""
        if wall := wall_of(equation, "Boundary"):
            *_, values, counts = self._wall_term(wall, guess, points).points
            self.on_wall = values, counts
            y.append(values)
        level = torch.cat(y, 1).mean(1, keepdim=True) if y else guess(t, x)[0]
        level, z = level.expand(*x.shape[:-1], -1), blank(equation, x)[1]
        y.append(level + self.life * finite(equation.driver(t, x, level, z)))
        self.y = torch.cat(y, 1)[None]
        self.y_mean, self.y_spread = standard(self.y, _size(self.y))

    def is_smooth(self) -> bool:
        """Whether g is."""
        return is_smooth_at(
            self.task, self.ends[None, :, : 4 * PILOT_PATHS], self.y[0].isfinite().all((1, 2))
        )

    def has_kinks(self) -> bool:
        """Whether g has one where paths end. Unlike `is_smooth` it lets √x pass."""
        kinked = has_kinks_among(self.task.equation.terminal, self.ends.double())
        return at_any_point(self.task, kinked, "g has a kink")

    def batches(self, network: Network, on_paths: bool) -> Iterator[Batch]:
        """Endless batches. A coupled or controlled X follows the network as it trains."""
        task, batch = self.task, self.task.budget.batch
        while True:
            with torch.no_grad():
                guess, edges = network.with_z, []
                points = self._points(guess, POOL * batch, network.reach, on_paths)
                points = self._widened(points, LANDED)
                for wall in self.walls:
                    if wall.kind != network.built_in:
                        edges.append(self._wall_term(wall, guess, points))
                if not (self.is_stationary or network.pinned):
                    T = torch.full_like(points.t, task.equation.T)
                    at_end = T, points.ends, task.equation.terminal(points.ends)
                    edges.append(Term(EDGE_WEIGHT, off_target, at_end))
            self.steering = network if self.is_controlled else None
            for own in (slice(k * batch, (k + 1) * batch) for k in range(POOL)):
                terms = [e._replace(points=tuple(p[:, own] for p in e.points)) for e in edges]
                yield Batch(points.t[:, own], points.x[:, own], terms)

    def _points(
        self, guess: Guess, count: int, reach: Tensor | None = None, on_paths: bool = False
    ) -> Points:
        """`on_paths` keeps to where paths from the start spend their time, and where they stop."""
        task, scatters = self.task, bool(self.walls) and not on_paths
        t, x, hit = self._walk(guess, math.ceil(count / GRID / (1 + scatters)), reach)
        kept = (~hit).to(x).mean(2, keepdim=True)
        alive = torch.cat([torch.ones_like(kept[:, :1]), kept[:, :-1]], 1).cumprod(1)
        parts = t, x, x[:, -1:].expand_as(x), alive * ~hit, alive * hit
        t, x, ends, inside, exits = (part.flatten(1, 2) for part in parts)
        if scatters:
            # Beyond the range of the paths, the coefficients need not make sense.
            low, high, start = x.amin(1, keepdim=True), x.amax(1, keepdim=True), task.x0[:, None]
            others = scattered(task, x.shape[1], torch.maximum(high - start, start - low))
            others = others.where(((low <= others) & (others <= high)).all(-1, keepdim=True), x)
            t, x, ends = (torch.cat(pair, 1) for pair in ((t, t), (x, others), (ends, others)))
            inside = exits = torch.ones_like(t)
        stops = _drawn(task, count, exits, t, x)
        t, x, ends = _drawn(task, count, inside, t, x, ends)
        return Points(t, x, ends, stops)

    def _widened(self, points: Points, share: float) -> Points:
        """With a `share` of them where jumps land, and some beside the paths of a control."""
        task, equation = self.task, self.posed.equation
        if not ((jumps := equation.features.get("Jumps")) or self.is_controlled):
            return points

        def widened(t: Tensor, x: Tensor) -> Tensor:
            moved, lot = x, fractions(task, *t.shape)
            if self.is_controlled:
                moved = x + (lot > 1 / 2) * self.jitter * normal(task, *x.shape)
            if jumps:
                landed = jumps.land(t, x, normal(task, *x.shape[:-1], jumps.marks))
                moved = landed.where((lot <= share) & (jumps.rate(t, x) > 0), moved)
            return if_defined(equation, t, moved.where(_holds(self.walls, moved), x), x)

        t, x, ends, exits = points
        return Points(t, widened(t, x), widened(t, ends), exits)

    def _moving(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Task:
        """The task whose b and sigma move X from these points."""
        if self.steering is None:
            return self.task
        return steered(self.posed, self.steering, t, x, y, z)

    def _walk(self, guess: Guess, paths: int, reach: Tensor | None) -> tuple[Tensor, ...]:
        """t, X, and whether a path has just stopped, each (P, steps, paths, k)."""
        task, equation = self.task, self.task.equation
        steps = max(GRID * (1 + self.is_stationary), drift_steps(equation, task.budget))
        dt = self.horizon / steps
        x = off_the_wall(equation, task.x0[:, None], dt).expand(-1, paths, -1)
        t = torch.zeros_like(x[..., :1])
        step, path = dt * fractions(task, *t.shape), []
        for _ in range(steps):
            y, z = guess(t, x) if equation.coupled else blank(equation, x)
            dw = step.sqrt() * normal(task, *x.shape)
            end = step_within(self._moving(t, x, y, z), t, x, y, z, dw, step, reach)
            end = with_jumps(task, t, end, step)
            if self.is_controlled:
                end = end._replace(x=if_defined(self.posed.equation, t, end.x, x))
            t = t if self.is_stationary else (t + step).clamp(max=equation.T)
            x, step = going_on(x, end), dt
            path.append((t, end.x, end.hit))
        # Under a stiff drift only some of the steps are kept.
        kept = path[:: -max(1, steps // (2 * GRID))][::-1]
        return tuple(torch.stack(part, 1) for part in zip(*kept, strict=True))

    def _wall_term(self, wall: Wall, guess: Guess, points: Points) -> Term:
        """Its condition, at the nearest points on it. Where no path can get, there is none."""
        t, x = points.exits if wall.kind == "Boundary" else (points.t, points.x)
        equation, place = self.task.equation, wall.nearest(x)
        counts = _holds([other for other in self.walls if other.kind != wall.kind], place)
        place = place.where(counts, x)
        y, z = guess(t, place) if equation.coupled else blank(equation, x)
        equation, inward = self._moving(t, place, y, z).equation, wall.normal(place)
        variance = sigma_at(equation, t, place, y, z).z(inward.unsqueeze(-2)).square().sum(-1)
        speed = -(equation.drift(t, place, y, z) * inward).sum(-1, keepdim=True)
        length = counts * ((variance * self.life).sqrt() + speed.clamp(min=0) * self.life)
        if wall.kind == "Reflection":
            return Term(EDGE_WEIGHT, flux, (t, place, length * inward))
        value = equation.features["Boundary"].value(t, place)
        return Term(EDGE_WEIGHT, off_target, (t, place, value, (length > 0).to(x)))


def _drawn(task: Task, count: int, weights: Tensor, *parts: Tensor) -> list[Tensor]:
    """`count` rows of the `parts`, (P, n, k), by their `weights`, or evenly if those are all 0."""
    sums = (weights[..., 0] + 1e-9).cumsum(1)
    levels = uniform(task, len(sums), count, 1)[..., 0] * sums[:, -1:]
    rows = torch.searchsorted(sums, levels)[..., None]
    return [part.take_along_dim(rows, 1) for part in parts]


def _holds(walls: list[Wall], x: Tensor) -> Tensor:
    """Whether x is within all of them, (..., 1)."""
    holds = torch.ones_like(x[..., :1], dtype=torch.bool)
    for wall in walls:
        holds = holds & (wall.distance(x) >= 0)
    return holds


def _size(y: Tensor) -> Tensor:
    """The unit of a Y that does not vary."""
    size = y.abs().amax((0, 2), keepdim=True)
    return size.where(size > 0, 1.0)
