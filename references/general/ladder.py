"""A sequence of finer and larger grids, which ends when they agree."""

from collections.abc import Iterator, Sequence
from itertools import count, pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from references.estimate import ROUGH, Unresolved
from references.general.bubbles import require_one_solution
from references.general.constraints import INSTANT, changes_in_time
from references.general.controls import explore, widest
from references.general.domain import MARGIN, Axis, Pilot, lay_out, run_pilot
from references.general.equation import (
    Posed,
    can_shock,
    is_coupled,
    reads,
    require_numbers,
    sigma,
)
from references.general.grid import Grid, along
from references.general.history import History
from references.general.integral import Integral
from references.general.jumps import expected
from references.general.marks import Rule, rule_for
from references.general.stepping import BlowUp, Step, System, march
from references.general.survey import FAR_FRONT, abrupt, explained
from references.general.work import Effort, in_words

TOO_MANY_STEPS = "the time steps that it needs do not fit the work allowed"
FIRST_NODES = {1: 96, 2: 24}
REFINEMENT = {1: 3.0, 2: 1.5}
"""The factors by which the nodes along an axis grow from grid to grid."""
TIME_REFINEMENT = {1: 2.0, 2: 1.5}
EXERCISE_STEPS = 12
"""The fewest on the first grid, under an obstacle at all times."""
MOST_VALUES = 1_000_000
"""Of nodes times m², which keeps memory under 1 GB."""
FRONT_SPACING = 2.0
"""In lengths sigma / sqrt(df/dy). On coarser grids a front may stick, and alike on all."""


class OutOfWork(Unresolved):
    """The allowance has run out within a grid."""


class Found(NamedTuple):
    """What the last grid gives at P points."""

    values: np.ndarray
    """(P, m)."""
    error: np.ndarray
    """The largest of each component, (m,)."""
    gradients: np.ndarray
    """(P, m, d)."""
    z_error: np.ndarray
    """The relative error of Z, (P,)."""
    history: History
    mean: tuple[np.ndarray, np.ndarray] | None = None
    """In a game: times, and the population's mean at each, (times, k)."""
    doubts: Sequence[str] = ()


class _Probed(NamedTuple):
    """u and its gradient on one grid, at the probes."""

    u: np.ndarray
    gradient: np.ndarray


class Ladder:
    """The sequence of grids for one equation, and the work spent on it."""

    history: History
    """Of the last grid."""
    taps: ClassVar = {1: 6, 2: 4}
    """The nodes along each axis from which u is interpolated where a jump lands."""
    share = 1.0
    """Of the allowance, what it may use once it has an answer."""
    roughest = ROUGH
    """The largest relative error with which it gives a result."""

    def __init__(
        self,
        equation: Posed,
        points: np.ndarray,
        effort: Effort,
        breadth: int = 0,
        starts: np.ndarray | None = None,
        layout: tuple[Pilot, list[Axis]] | None = None,
    ) -> None:
        """`breadth` is the d of the equation from which this one was reduced.

        The grids hold the paths from `starts`, which are the `points` unless they are given.
        """
        self.equation, self.points, self.breadth = equation, points, breadth
        self.effort, self.starts = effort, points if starts is None else starts
        self.pilot, self.axes = layout or _layout(equation, self.starts)
        pilot = self.pilot
        self.probes = _probes(self.axes, points)
        self.survey = equation.survey(self.starts)
        jumps, marks = changes_in_time(equation, pilot)
        sides = np.add.outer(
            equation.T - np.append(self.survey.times, jumps),
            equation.T * np.array([-INSTANT, INSTANT]),
        )
        self.jumps = sides[(sides > 0) & (sides < equation.T)]
        """The tau on both sides of each jump in time."""
        dates = getattr(equation.features.get("Obstacle"), "dates", None) or ()
        self.breaks = np.union1d(self.jumps, equation.T - np.array(dates))
        """And of the dates of exercise too."""
        self.marks = equation.T - marks
        """Further tau at which steps end."""
        self.first_size = self.size = pilot.size
        self.shares: tuple[float, ...] = (1.0,) * equation.d
        self.spent = 0.0
        self._rules: dict[int, Rule] = {}
        self.least_error = np.zeros(equation.m)
        # The pilot paths are those of the process, unless the solution itself moves them.
        self.wide_enough = not (is_coupled(equation) or reads(equation, "z"))

    def run(self) -> Found:
        """The values on the last grid that was needed or could be afforded, and their error."""
        d, m, allowance = self.equation.d, self.equation.m, self.effort.allowance
        solutions: list[_Probed] = []
        cost, found = np.inf, None
        reason = "too few grids fit the work allowed"
        for level in count():
            before, relative = self.spent, np.inf
            try:
                solutions.append(self._solve(level))
            except Unresolved as failure:
                if isinstance(failure, BlowUp) and str(failure) == reason:
                    raise
                if isinstance(failure, OutOfWork) and found:
                    return found
                solutions, reason = [], str(failure)
            growth = np.clip(
                (self.spent - before) / cost, 1.5, REFINEMENT[d] ** d * TIME_REFINEMENT[d]
            )
            cost = self.spent - before
            can_try = self.share == 1 or self.spent + 4 * cost < self.share * allowance
            if (
                d == 2
                and level == 2
                and len(solutions) > 1
                and can_try
                and self._reshape(level, solutions)
            ):
                solutions = self._solve_again(level)
            if len(solutions) >= 3:
                error = np.maximum(
                    _error([each.u for each in solutions], self.equation), self.least_error
                )
                relative = _relative(error, solutions[-1].u)
                reason = (
                    f"grids of up to {' x '.join(map(str, self._shape(level)))} nodes "
                    f"leave an error of {in_words(relative)}"
                )
            found = self._found(solutions, error) if relative <= self.roughest else None
            planned = self.spent + growth * cost
            grids_left = np.log(allowance / cost) / np.log(growth)
            hopeless = np.inf > relative > ROUGH * REFINEMENT[d] ** (5 * grids_left)
            too_large = np.prod(self._shape(level + 1)) * m**2 > MOST_VALUES
            enough = level + 1 >= self.effort.grids or planned > allowance / 5
            if relative <= self.effort.aim(planned) and enough:
                break
            if (
                planned > allowance * (self.share if relative <= ROUGH else 1)
                or too_large
                or hopeless
            ):
                break
        if not found:
            raise Unresolved(explained(self.survey, reason))
        return found

    def _found(self, solutions: list[_Probed], error: np.ndarray) -> Found:
        P = len(self.points)
        zs = [self.equation.z(0.0, self.probes, *each) for each in solutions[-3:]]
        z_error = np.linalg.norm(_error(zs, self.equation))
        z_error = z_error / np.linalg.norm(zs[-1][:P], axis=(1, 2)).clip(min=z_error + 1e-300)
        return Found(solutions[-1].u[:P], error, solutions[-1].gradient[:P], z_error, self.history)

    def _shape(self, level: int) -> tuple[int, ...]:
        nodes = FIRST_NODES[self.equation.d] * REFINEMENT[self.equation.d] ** level
        return tuple(round(nodes * share) for share in self.shares)

    def _reshape(self, level: int, solutions: list[_Probed]) -> bool:
        """Moves nodes to the axis that needs them, if one does. Says whether it did."""
        last, kept = solutions[-1].u, self.history
        if _relative(np.abs(last - solutions[-2].u).max(0), last) < 3e-4:
            return False
        fine, coarse = self._shape(level), self._shape(level - 1)
        try:
            thinned = [
                self._solve(level, (coarse[0], fine[1])),
                self._solve(level, (fine[0], coarse[1])),
            ]
        except Unresolved:
            return False
        finally:
            self.history = kept
        first, second = (_relative(np.abs(u - last).max(0), u) for u, _ in thinned)
        share = np.clip(np.divide(first, second) ** (1 / 6), 0.45, 1 / 0.45)
        if not abs(np.log(share)) > 0.2:
            return False
        self.shares = (share, 1 / share)
        return True

    def _solve_again(self, level: int) -> list[_Probed]:
        try:
            return [self._solve(level - 1), self._solve(level)]
        except Unresolved:
            return []

    def _solve(self, level: int, shape: tuple[int, ...] | None = None) -> _Probed:
        """u at the probes, on a domain that is first widened until the process stays inside."""
        for _ in range(30):
            grid = Grid(self.axes, shape or self._shape(level), enlargement=1 + level / 4)
            u, escapes = self._march(grid, level)
            if not (leaks := self._leaks(grid, escapes)).any():
                break
            sides = leaks.reshape(-1, 2)
            self.axes = [axis.widened(sides[i]) for i, axis in enumerate(self.axes)]
        else:
            raise Unresolved("the process leaves every domain that was tried")
        self.wide_enough = True
        self._require_no_shock(grid, u)
        values = grid.at(u, self.probes)
        if not values.any():
            raise Unresolved("the solution is 0 on every grid, which may have missed it")
        self.size = np.abs(values).max(0).clip(1e-9 * self.first_size, self.first_size)
        slopes = [along(line.first, u, i) for i, line in enumerate(grid.lines)]
        gradient = np.stack([grid.at(each, self.probes) for each in slopes], -1)
        return self._exercised(_Probed(values, gradient))

    def _exercised(self, held: _Probed) -> _Probed:
        """With the payoff where that is larger at t = 0, if one may stop then."""
        obstacle, x = self.equation.features.get("Obstacle"), self.probes
        if not obstacle or (obstacle.dates and obstacle.dates[0] > 0):
            return held
        payoff, nudges = (
            obstacle.payoff(0.0, x),
            1e-5 * self.survey.spread + 1e-9 * np.abs(x).max(0) + 1e-100,
        )
        slopes = [
            obstacle.payoff(0.0, x + e) - obstacle.payoff(0.0, x - e) for e in np.diag(nudges)
        ]
        gradient = np.where(
            (payoff > held.u)[..., None], np.stack(slopes, -1) / (2 * nudges), held.gradient
        )
        return _Probed(np.maximum(held.u, payoff), gradient)

    def _leaks(self, grid: Grid, escapes: list[np.ndarray]) -> np.ndarray:
        """For each edge, whether too many paths reach it."""
        return np.array([np.abs(grid.at(each, self.starts)).max() > 0.02 for each in escapes])

    def _march(self, grid: Grid, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """u at t = 0 and, until the domain is known to hold, the chance of reaching each edge."""
        equation, finer = self.equation, TIME_REFINEMENT[self.equation.d] ** level
        system, cost = self._system(grid, level), self._step_cost(grid)
        u, exercise = system.imposed(0.0, system.terminal), system.exercise
        self.history = self._history(grid)
        self.history.add(equation.T, system.shown(u), is_break=True)
        escapes = [] if self.wide_enough else [np.zeros_like(u) for _ in range(2 * equation.d)]
        most = 1000 * finer * (1 + bool(exercise)) + 20 * len(self.breaks) + len(self.marks)
        most += 2 * expected(equation, self.survey)
        missed, looked = 0.0, 0.0
        for tries, step in enumerate(self._steps(system, level, 2e-3 / finer**3)):
            self._spend(cost * (1 + (bool(step.dt and escapes) + system.rounds) / 2))
            system.rounds = 0
            if tries > most:
                raise Unresolved(TOO_MANY_STEPS)
            if not step.dt:
                continue
            escapes = escapes and _escaped(escapes, grid, step)
            u, t = step.u, equation.T - step.tau
            self.history.add(t, system.shown(u), is_break := not t or step.tau in self.breaks)
            if exercise and step.lifted is not None:
                self.history.add(t, system.shown(step.lifted), is_break)
                self._spend(exercise.work)
            elif exercise and exercise.always and (not t or step.tau > looked + equation.T / 4):
                missed, looked = max(missed, exercise.missed(t, u)), step.tau
        # Grids may misplace a jump of g alike, by chance. That moves u as it would the start point.
        per_cell = np.sum([np.abs(np.gradient(u, axis=1 + i)) for i in range(equation.d)], 0)
        misplacement = max(system.misplacement, exercise.misplacement if exercise else 0.0)
        self.least_error = missed + misplacement * grid.at(per_cell, self.probes).max(0) / 2
        return u, escapes

    def _system(self, grid: Grid, level: int) -> System:
        equation = self.equation
        self._spend(5 * self._step_cost(grid))
        require_numbers(equation, equation.T, grid.x[~grid.is_wall], "on the grid")
        if not all(line.rises for line in grid.lines):
            raise Unresolved("the process spreads over too many scales for the grid")
        self._require_one_solution(grid)
        self._require_moving_fronts(grid)
        sharp = any(change.coefficient == "driver" for change in abrupt(self.survey))
        return System(equation, grid, self.size, sharp, self.jumps, self._integral(grid, level))

    def _integral(self, grid: Grid, level: int) -> Integral | None:
        equation = self.equation
        if "Jumps" not in equation.features:
            return None
        if level not in self._rules:
            self._spend(4e7 * 2 ** min(level, 4))
            self._rules[level] = rule_for(equation, self.pilot, self.axes, level)
        return Integral(equation, grid, self._rules[level], self.taps[equation.d], self._spend)

    def _history(self, grid: Grid) -> History:
        held = np.array([axis.bend(axis.ends(1 / MARGIN)[0]) for axis in grid.axes])
        # A point on a wall is held, though the nodes stay a hair from it.
        held += 1e-9 * np.ptp(held, axis=1, keepdims=True) * [-1, 1]
        return History([line.x for line in grid.lines], held)

    def _steps(self, system: System, level: int, tolerance: float) -> Iterator[Step]:
        d = self.equation.d
        shares = np.linspace(0, 1, round(4 * TIME_REFINEMENT[d] ** level) + 1)
        if system.exercise and system.exercise.always:
            # The place of exercise moves as √tau, and no estimate of a step's error sees that.
            shares = np.linspace(0, 1, round(EXERCISE_STEPS * TIME_REFINEMENT[d] ** level) + 1) ** 2
        return march(system, system.terminal, tolerance, self._stops(self.equation.T * shares))

    def _stops(self, wanted: np.ndarray) -> np.ndarray:
        """The breaks and T, with each of the tau `wanted` that is not just beside another."""
        T, wanted = self.equation.T, np.union1d(wanted, self.marks)
        needed = np.union1d(self.breaks, [0, T])
        after = np.searchsorted(needed, wanted).clip(1, len(needed) - 1)
        room = np.minimum(wanted - needed[after - 1], needed[after] - wanted)
        return np.union1d(needed, wanted[np.minimum(room, np.diff(wanted, prepend=0)) > 1e-8 * T])

    def _spend(self, work: float) -> None:
        self.spent += work
        self.effort.progress(self.spent / self.effort.allowance)
        if self.spent > 1.2 * self.effort.allowance:
            raise OutOfWork(TOO_MANY_STEPS)

    def _step_cost(self, grid: Grid) -> float:
        equation = self.equation
        calls = 5 + equation.m * (reads(equation, "y") + equation.d * reads(equation, "z"))
        calls += 2 * bool(grid.walls) + ("Obstacle" in equation.features)
        calls *= 1 + ("Hamiltonian" in equation.features)
        values = equation.m * int(np.prod(grid.shape))
        return calls * (250_000 + (50 + 4 * self.breadth) * values) + 300 * equation.d * values

    def _require_one_solution(self, grid: Grid) -> None:
        """Where u itself switches the diffusion off, the equation does not fix how fronts move."""
        equation = self.equation
        if reads(equation, "y", "diffusion"):
            g = equation.terminal(grid.x)
            still, always = (
                ~sigma(equation, equation.T, grid.x, y).any((0, 1)) for y in (g, g + self.size)
            )
            if 0.05 < (still & ~always).mean() < 1:
                raise Unresolved("sigma vanishes with u over a region, so u may not be unique")

    def _require_moving_fronts(self, grid: Grid) -> None:
        survey = self.survey
        if survey.front < FAR_FRONT:
            return
        for axis, line, spread in zip(self.axes, grid.lines, survey.spread, strict=True):
            spacing = np.interp(axis.bend(np.array(axis.centre)), line.x[1:], np.diff(line.x))
            if spacing > FRONT_SPACING * spread * np.sqrt(2) / survey.front > 0:
                raise Unresolved("the driver makes fronts that are too thin for the grid")

    def _require_no_shock(self, grid: Grid, u: np.ndarray) -> None:
        """Grids may agree on the wrong speed for a shock that none of them resolves."""
        equation = self.equation
        if not can_shock(equation):
            return
        inner = []
        for axis, line in zip(self.axes, grid.lines, strict=True):
            low, high = np.searchsorted(line.x, axis.bend(axis.ends(0.6)[0]))
            inner.append(slice(max(low - 3, 0), high + 3))
        for part in u[:, *inner]:
            roughness = max(np.abs(np.diff(part, 4, i)).max() for i in range(equation.d))
            if roughness > np.ptp(part) / 4 + 1e-6 * np.abs(u).max():
                raise Unresolved("the solution has a front that is too sharp for the grid")


def _layout(equation: Posed, starts: np.ndarray) -> tuple[Pilot, list[Axis]]:
    if "Hamiltonian" in equation.features:
        pilot, equation = explore(equation, starts), widest(equation)
    else:
        pilot = run_pilot(equation, starts)
    require_one_solution(equation, starts)
    return pilot, lay_out(equation, starts, pilot)


def _escaped(escapes: list[np.ndarray], grid: Grid, step: Step) -> list[np.ndarray]:
    """The chances of reaching each edge that is no wall, one step earlier."""
    solves = [step.start.transport(i, step.dt, np.ones(1)) for i in range(len(grid.axes))]
    later = []
    for (i, end), chance in zip(np.ndindex(len(grid.axes), 2), escapes, strict=True):
        if not grid.axes[i].ends(grid.enlargement)[1][end]:
            chance.swapaxes(0, 1 + i)[-end] = 1
            for solve in solves:
                chance = solve(chance)
        later.append(chance)
    return later


def _error(solutions: list[np.ndarray], equation: Posed) -> np.ndarray:
    """The error of each component of the last solution, from how the last three differ."""
    least_ratio, luck = 0.5, 0.25
    if "Hamiltonian" in equation.features:
        # Where the control switches, an error of first order may hide behind a faster one.
        least_ratio = 1 / TIME_REFINEMENT[equation.d]
        luck = least_ratio**2 / (1 - least_ratio)
    earlier, last = (np.abs(b - a).max(0) for a, b in pairwise(solutions[-3:]))
    ratio = np.nan_to_num(last / earlier).clip(least_ratio, 0.8)
    # The first term sums the differences still to come. The second distrusts a lucky agreement.
    error = np.maximum(last * ratio / (1 - ratio), earlier * luck)
    return error + 1e-11 * np.abs(solutions[-1]).max(0)


def _relative(error: np.ndarray, values: np.ndarray) -> float:
    """The largest of the components' errors, each over its own size."""
    size = np.abs(values).max(0)
    return float((error / size.clip(min=1e-9 * size.max())).max())


def _probes(axes: list[Axis], points: np.ndarray) -> np.ndarray:
    """`points`, then close neighbours of some: an error that vanishes at one shows at the next."""
    probes = [points]
    for i, axis in enumerate(axes):
        for side in (-1, 1):
            moved = points[:: len(points) // 64 + 1].copy()
            gap = min(axis.core / 20, min(axis.reach) / 10)
            moved[:, i] = axis.bend(axis.straighten(moved[:, i]) + side * gap)
            probes.append(moved)
    return np.vstack(probes)
