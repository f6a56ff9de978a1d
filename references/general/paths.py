"""Paths of a forward process that does not need the solution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from references.estimate import Unresolved
from references.general import clock
from references.general.bubbles import require_one_solution
from references.general.equation import COUPLED, Equation, Posed, is_coupled, reads, require_numbers
from references.general.fences import UNREACHED, Exit, Faces, fences_of, rows_of, thinned
from references.general.horizon import ENDLESS
from references.general.jumps import Arrivals, Clocks, arrivals_of, expected
from references.general.survey import Change, Survey, described, share, textures
from references.general.walls import lognormal, quadratic_exponential, walls_of
from references.general.work import MOST_DIMENSIONS

MOST_STEPS = 2**13
STEPS_ACROSS = 6
"""The noise of a step must be this many times shorter than a layer, or it averages it wrongly."""
MOST_MEETING = 0.4
"""The share of the paths that may meet a wall in one step of the coarsest level."""


def skip(equation: Equation) -> str | None:
    """Why no paths can be sampled, or None."""
    if is_coupled(equation):
        return COUPLED
    if equation.d > MOST_DIMENSIONS:
        return f"d is {equation.d:,}, and sampling affords at most {MOST_DIMENSIONS:,}"
    return None


def prepared(equation: Posed, points: np.ndarray) -> tuple[Equation, Survey]:
    """A `posed` equation on a clock that suits even steps, and its survey."""
    require_numbers(equation, 0.0, points, "at a start point")
    survey = equation.survey(points)
    with np.errstate(all="ignore"):
        if np.isinf(tail(equation)):
            raise Unresolved(ENDLESS)
        require_one_solution(equation, points)
        _require_noise_on_walls(equation, points[0])
    survey = _off_the_walls(equation, survey)
    # Bounds for an obstacle choose their own steps, between its dates.
    return equation if "Obstacle" in equation.features else clock.reclocked(
        equation, survey
    ), survey


def _off_the_walls(equation: Equation, survey: Survey) -> Survey:
    """Less the faint changes at a wall. They are the kinks where a line leaves the domain."""

    def is_kink(change: Change) -> bool:
        gaps = (fence.gaps(change.x[None]).min() for fence in fences_of(equation).values())
        return change.strength < 0.02 and any(gap < 2 * change.width for gap in gaps)

    found: Any = survey
    return replace(found, in_space=[change for change in survey.in_space if not is_kink(change)])


def tail(equation: Equation) -> float:
    """The error of ending a stationary equation at its horizon."""
    return equation.features["Stationary"].tail if "Stationary" in equation.features else 0.0


def _require_noise_on_walls(equation: Equation, start: np.ndarray) -> None:
    """Steps may reach a wall that the process, with no noise there and a drift from it, cannot."""
    if isinstance(box := equation.features.get("Boundary"), Faces):
        faces, t = np.arange(len(box.axes))[:256], equation.T / 2
        starts = np.tile(start, (len(faces), 1))
        x = box.onto(starts, faces)
        here, there = (box.variances(equation, t, each)[faces, faces] for each in (starts, x))
        inward = (box.normals(x, faces) * equation.drift(t, x)).sum(1)
        for face in np.flatnonzero((there < 1e-10 * here) & (inward > 0)):
            raise Unresolved(UNREACHED.format(box.axes[face], box.places[face]))


class Scheme(Protocol):
    """How paths step."""

    equation: Equation
    cost: float
    """The work of one step of one path."""

    def move(self, t: np.ndarray, x: np.ndarray, dt: Any, dw: np.ndarray) -> np.ndarray:
        """What a step from `x` adds, with the coefficients read at time `t`."""

    def joined(self, dw: np.ndarray) -> np.ndarray:
        """The increments, (steps, n, d), of the same paths on half as many steps."""


class Euler:
    """Euler's steps. The drift is read halfway, which follows a fast flow.

    A coordinate whose noise dies out at a wall is scaled about it, so that it stays on its side.
    """

    def __init__(self, equation: Equation, survey: Survey, start: np.ndarray) -> None:
        self.equation, self.cost = equation, step_cost(equation, start)
        self._walled = [
            (walls, factor)
            for power, factor in ((1.0, lognormal), (0.5, quadratic_exponential))
            if reads(equation, "x", "diffusion")
            and len((walls := walls_of(equation, survey, power)).axes)
        ]
        self._free, self._root = np.ones(equation.d), np.zeros(equation.d)
        for walls, factor in self._walled:
            self._free[walls.axes], self._root[walls.axes] = 0, factor is quadratic_exponential
        self.cost *= 1 + (1 - self._free + self._root).mean() / 2
        self.cost += sum(fence.cost for fence in fences_of(equation).values())
        self.cost += (60 + 4 * equation.d) * ("Jumps" in equation.features)

    def move(self, t: np.ndarray, x: np.ndarray, dt: Any, dw: np.ndarray) -> np.ndarray:
        equation = self.equation
        drift = equation.drift(t, x)
        # A root has no noise on its wall, which the drift leaves within the step.
        place = x + self._root * drift * (dt / 2) if self._root.any() else x
        noise = equation.noise(t, place, 0.0, dw)
        if reads(equation, "x", "drift"):
            halfway = equation.drift(t, x + (drift * dt + self._free * noise) / 2)
            drift = np.where(np.isfinite(halfway), halfway, drift)
        move = drift * dt
        if self._walled:
            variance = equation.variance(t, place, 0.0) * dt
            for walls, factor in self._walled:
                mean, plain = walls.distance(x + move), noise[..., walls.axes]
                unit = walls.distance(x) if factor is lognormal else mean
                scaled = factor(walls.side * plain / unit, variance[..., walls.axes] / unit**2)
                scaled = walls.side * mean * (scaled - 1)
                noise[..., walls.axes] = np.where((unit > 0) & np.isfinite(scaled), scaled, plain)
        return move + noise

    def joined(self, dw: np.ndarray) -> np.ndarray:
        return dw[::2] + dw[1::2]


class Walk:
    """Paths in progress from `x`, (n, d).

    A step may leave the domain of a coefficient though the process never does, as a variance goes
    negative. Until such a path is back, the coefficients are read at its last place inside.
    """

    def __init__(
        self,
        scheme: Scheme,
        x: np.ndarray,
        rng: np.random.Generator,
        arrivals: Arrivals | None = None,
    ) -> None:
        """Without `arrivals`, any jumps are the walk's own."""
        self.scheme, self.x, self.inside, self._rng = scheme, x, x, rng
        arrivals = arrivals or arrivals_of(scheme.equation, x[:, :0], rng)
        self._clocks = Clocks(scheme.equation, arrivals) if arrivals else None
        self.alive = np.ones((len(x), 1))
        """Each path's chance of having met no `Boundary`. One that has goes on within the walls."""
        self.strays = 0
        """How often a path was found outside."""

    def read(self, function: Callable[[np.ndarray], list[np.ndarray]]) -> list[np.ndarray]:
        """`function` at the paths."""
        values, place = function(self.x), self.x
        if not all(np.isfinite(each.sum()) for each in values):
            bad = ~np.isfinite(sum(each.reshape(len(place), -1).sum(1) for each in values))
            place = np.where(bad[:, None], self.inside, place)
            values = function(place)
            self.strays += int(bad.sum())
        self.inside = place
        return values

    def step(self, t: np.ndarray, dt: float | np.ndarray, dw: np.ndarray) -> Exit | None:
        """One step, with the coefficients read at time `t`."""
        return self.go(t, dt, self.read(lambda x: [self.scheme.move(t, x, dt, dw)])[0])

    def go(
        self,
        t: np.ndarray,
        dt: float | np.ndarray,
        move: np.ndarray,
        bend: np.ndarray | None = None,
    ) -> Exit | None:
        """Adds `move`, within the walls, and then jumps. The chance to stop includes `alive`."""
        met = self._move(t, dt, move, bend)
        out = self._jump(self._clocks, t, dt) if self._clocks else None
        return met.joined(out) if met and out else met or out

    def _jump(self, clocks: Clocks, t: np.ndarray, dt: float | np.ndarray) -> Exit | None:
        self.x, is_out = clocks.after(t, self.x, dt)
        if not len(rows := np.flatnonzero(is_out)):
            return None
        wall, landed = self.scheme.equation.features["Boundary"], self.x[rows]
        chance, self.alive[rows], self.x = self.alive[rows], 0.0, wall.inside(self.x)
        return Exit(
            rows,
            chance,
            np.full_like(chance, 0.5),
            lambda began: wall.value(rows_of(began + dt / 2, rows), landed),
        )

    def _move(
        self, t: np.ndarray, dt: float | np.ndarray, move: np.ndarray, bend: np.ndarray | None
    ) -> Exit | None:
        equation, before = self.scheme.equation, self.x
        self.x = before + move
        if mirror := equation.features.get("Reflection"):
            self.x = mirror.reflect(equation, t, before, self.x, dt, self._rng)
        if not (wall := equation.features.get("Boundary")):
            return None
        met = wall.stop(equation, t, before, self.x, dt, bend)
        met = met._replace(chance=met.chance * self.alive[met.rows])
        self.alive[met.rows] -= met.chance
        self.x = wall.inside(self.x)
        return met if len(met.rows) else None

    def keep(self, rows: np.ndarray) -> None:
        """Drops the other paths."""
        self.x, self.inside, self.alive = self.x[rows], self.inside[rows], self.alive[rows]
        if self._clocks:
            self._clocks.keep(rows)

    def terminal(self, equation: Equation) -> np.ndarray:
        """g at the paths."""
        return self.read(lambda x: [equation.terminal(x)])[0]


def require_few_strays(share: float) -> None:
    """Refuses where so many steps leave a coefficient's domain that the process itself may."""
    if share > 0.01:
        raise Unresolved(f"a coefficient gives no number at {share:.0%} of the steps of the paths")


def brownian(
    leading: np.ndarray, rng: np.random.Generator, steps: int, d: int, T: float
) -> np.ndarray:
    """Increments, (steps, n, d), by halving: the columns of `leading` set the coarsest features."""
    n = len(leading)
    normals = rng.standard_normal((steps, n, d))
    for block in range(-(-leading.shape[1] // d)):
        columns = leading[:, block * d : (block + 1) * d]
        normals[block, :, : columns.shape[1]] = columns
    dw = normals[:1] * np.sqrt(T)
    while (known := len(dw)) < steps:
        half, split = dw / 2, normals[known : 2 * known] * np.sqrt(T / known / 4)
        dw = np.empty((2 * known, n, d))
        np.add(half, split, out=dw[::2])
        np.subtract(half, split, out=dw[1::2])
    return dw


def pilot(equation: Equation, scheme: Scheme, start: np.ndarray, steps: int, n: int) -> np.ndarray:
    """Places of n paths, (steps + 1, n, d), at which the coefficients give numbers."""
    rng, dt = np.random.default_rng(steps), equation.T / steps
    walk, places = Walk(scheme, np.tile(start, (n, 1)), rng), []
    for j in range(steps):
        walk.step(np.array((j + 0.5) * dt), dt, np.sqrt(dt) * rng.standard_normal(walk.x.shape))
        places.append(walk.inside)
    walk.terminal(equation)
    return np.array([*places, walk.inside])


class Meetings(NamedTuple):
    """How paths meet the walls."""

    steps: int = 1
    """The fewest that resolve the domain. On fewer, all levels may agree and be wrong."""
    rate: float = 0.0
    """At which a `Boundary` stops them."""
    value: np.ndarray | float = 0.0
    """The mean of its value where it does, (m,)."""
    alive: float = 1.0
    """The share of the steps that come before it does."""


def meetings(scheme: Euler, start: np.ndarray, steps: int) -> Meetings:
    """From a few paths, on `steps` or more steps."""
    equation, fences, rng = scheme.equation, fences_of(scheme.equation), np.random.default_rng(0)
    if not fences:
        return Meetings(steps)

    def follow(count: int, kinds: list[str]) -> tuple[np.ndarray, np.ndarray]:
        x, dt, found = np.tile(start, (128, 1)), equation.T / count, []
        for t in dt * np.arange(count):
            move = scheme.move(
                np.array(t + dt / 2), x, dt, np.sqrt(dt) * rng.standard_normal(x.shape)
            )
            after = x + np.nan_to_num(move)
            x, lost, values = thinned(equation, {k: fences[k] for k in kinds}, t, x, after, dt)
            found.append([lost, *values.mean(0)])
        return np.array(found)[:, 0], np.array(found)[:, 1:]

    steps = max(steps, 2)
    while follow(steps, list(fences))[0][steps // 2 :].mean() > MOST_MEETING:
        if (steps := 2 * steps) > MOST_STEPS // 8:
            raise Unresolved(f"the domain is too narrow for {MOST_STEPS // 8} time steps")
    if "Boundary" not in fences:
        return Meetings(steps)
    lost, values = follow(4 * steps, ["Boundary"])
    rate, value = (
        lost[2 * steps :].mean() * 4 * steps / equation.T,
        values.sum(0) / (lost.sum() or 1.0),
    )
    return Meetings(steps, float(rate), value, float(np.cumprod(1 - lost).mean()))


def resolving_steps(survey: Survey) -> int:
    """The fewest steps that feel each layer of b and sigma. On fewer, all levels may agree."""
    for finest in textures(survey)[:1]:
        if (steps := (STEPS_ACROSS / share(survey, finest)) ** 2) > MOST_STEPS:
            raise Unresolved(f"{described(finest)}, too fine for {MOST_STEPS} time steps")
        return int(steps)
    return 1


def stable_steps(scheme: Euler, survey: Survey, start: np.ndarray) -> int:
    """The least power of 2 that meets each pulse, and at which the drift does not overshoot.

    Paths that explode may still give agreeing values, where g is flat far out.
    """
    equation, least = scheme.equation, clock.pieces(survey)
    if least > MOST_STEPS // 8:
        raise Unresolved(f"the coefficients jump too often for {MOST_STEPS // 8} time steps")
    if not reads(equation, "x", "drift"):
        return least
    rng, steps = np.random.default_rng(0), max(least, 8)
    while steps <= MOST_STEPS // 8:
        chosen = np.linspace(0, steps - 1, np.clip(least, 8, 64)).astype(int)
        x = pilot(equation, scheme, start, steps, 16)[chosen]
        t = ((chosen + 0.5) * equation.T / steps)[:, None, None]
        drift, direction = equation.drift(t, x), rng.standard_normal(x.shape)
        nudge = 1e-4 * np.abs(x).max(-1, keepdims=True) + 1e-100
        lengths = []
        for _ in range(6):  # The power method, for the largest eigenvalue of the Jacobian.
            direction = (equation.drift(t, x + nudge * direction) - drift) / nudge
            lengths.append(np.linalg.norm(direction, axis=-1, keepdims=True))
            direction = np.nan_to_num(direction / lengths[-1])
        rates = np.nan_to_num(np.sqrt(lengths[-1] * lengths[-2]))
        needed = equation.T * np.quantile(rates, 0.9, axis=1).max()
        if needed <= steps and np.abs(x).max() < 1e100:
            return int(2 ** np.ceil(np.log2(max(needed, least))))
        steps *= 2
    raise Unresolved(f"the drift is too stiff for {MOST_STEPS // 8} explicit time steps")


def step_cost(equation: Equation, start: np.ndarray) -> float:
    """The work of one step of one path. A full sigma costs far more if it differs between paths."""
    d = equation.d
    even = np.arange(d) % 2 == 0
    crossed = equation.noise(0.0, np.array([start, start]), 0.0, np.array([even, ~even]))
    cost = 80 + 28 * d + (20 + 8 * d) * reads(equation, "x", "drift")
    if not (crossed[0, ~even].any() or crossed[1, even].any()):
        return cost
    return cost + (150 + 3 * d**2 if reads(equation, "tx", "diffusion") else d**2 / 15)


def jumps_cost(equation: Equation, survey: Survey) -> float:
    """The work of all the jumps of one path."""
    if not (jumps := equation.features.get("Jumps")):
        return 0.0
    count = expected(equation, survey)
    return count * (200 + 15 * equation.d) + (2 + 2 * count) * (60 + 30 * jumps.marks)


def driver_cost(equation: Equation) -> float:
    """The work of f at one point."""
    width = 15 * reads(equation, "x", "driver") + 4 * equation.m * reads(equation, "z", "driver")
    return 20 * equation.m + 60 * reads(equation, "t", "driver") + equation.d * (1 + width)
