"""Grids for an equation with a Hamiltonian, whose answer is the viscosity solution.

A monotone scheme decides. Differences of high order may settle on another solution, so they only
sharpen its answer, and only where they stay within its error.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np

from references.estimate import ROUGH, Unresolved
from references.general.equation import Posed
from references.general.grid import Grid, mesh
from references.general.horizon import UNSETTLED
from references.general.howard import Diverged, Howard
from references.general.ladder import REFINEMENT, TIME_REFINEMENT, Found, Ladder
from references.general.steady import Steady, carried
from references.general.stepping import BlowUp, System
from references.general.work import Effort, in_words

DIVERGES = (
    "policy iteration does not converge, so the solution may blow up or the term be singular, "
    "as p² / h is where h nears 0"
)
FIRST_STEPS = {1: 12, 2: 5}
_INVISCID = 0.3
"""The share of the first grid on which added viscosity shows that the drift outweighs the noise."""
_LEAST_LEFT = 0.2
"""Of the allowance, for the differences of high order, which cost less."""
_MOST_HALVINGS = 10
_RESIDUAL = 0.01
"""Over the cube of the steps, what policy iteration may leave in each. It is below their error."""
_HORIZONS = 16.0 ** np.arange(-2, 9)
"""Of a stationary equation's time scale. The steps end there."""


def filtered(equation: Posed, points: np.ndarray, effort: Effort) -> Found:
    """The solution of a `posed` equation, or `Unresolved`."""
    monotone = Monotone(equation, points, effort)
    safe, done = monotone.run(), monotone.spent / effort.allowance
    size, error = np.abs(safe.values).max(), safe.error.max()
    if error <= effort.aim(monotone.spent / 4) * size:
        return safe
    left = max(1 - done, _LEAST_LEFT)
    rest = replace(
        effort,
        allowance=left * effort.allowance,
        progress=lambda own: effort.progress(1 - left + left * own),
    )
    ladder = Steady if "Stationary" in equation.features else Ladder
    with suppress(Unresolved):
        sharp = ladder(equation, points, rest, layout=(monotone.pilot, monotone.axes)).run()
        gap, own = np.abs(sharp.values - safe.values).max(), sharp.error.max()
        if own < error and gap <= min(error + own, ROUGH * size):
            return sharp
    if error > ROUGH * size:
        raise Unresolved(f"a monotone scheme leaves an error of {in_words(error / size)}")
    return safe


class Monotone(Ladder):
    """Each grid is solved twice, the second time with twice the step and the added viscosity.

    Extrapolation from the two removes both errors of first order, and has the same limit.
    """

    taps: ClassVar = {1: 2, 2: 2}
    share = 0.5
    roughest = 0.1  # It may still confirm a sharper answer.
    last: tuple[Grid, np.ndarray] | None = None
    """A stationary solution, from which the next grid starts."""
    is_held = False
    """Whether the paths are known to stay within the grid, under the control that was found."""
    is_inviscid = False

    def _march(self, grid: Grid, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        equation, system = self.equation, self._system(grid, level)
        self._schemes = [Howard(system, excess, self._spend) for excess in (1.0, 2.0)]
        self._edges = _open_edges(grid)
        self._chances = None if self.is_held else 1.0 * self._edges
        self.history = self._history(grid)
        # A step smears a kink as it travels, and with no noise that costs more than a cell does.
        refinement = REFINEMENT if self.is_inviscid else TIME_REFINEMENT
        steps = FIRST_STEPS[equation.d] * refinement[equation.d] ** level
        u = (
            self._settle(system, steps)
            if "Stationary" in equation.features
            else self._evolve(system, steps)
        )
        self._require_walls_to_hold(grid)
        if not level:
            self.is_inviscid = self._schemes[0].viscous_share() > _INVISCID
        chances = [] if self._chances is None else self._chances.T
        return u, [each.reshape(u.shape) for each in chances]

    def _leaks(self, grid: Grid, escapes: list[np.ndarray]) -> np.ndarray:
        leaks = super()._leaks(grid, escapes)
        self.is_held = not leaks.any()
        return leaks

    def _evolve(self, system: System, steps: float) -> np.ndarray:
        grid, exercise, T = system.grid, system.exercise, self.equation.T
        g, misplacement = _averaged(self.equation, grid, self.points[0, 0])
        pair = np.array([self._schemes[0].closed(0.0, g)] * 2)
        self._schemes[0].require_numbers(pair[0])
        u, missed = self._shown(system, 0.0, pair, True), 0.0
        # After a kink, at T or at a date, the control changes as √tau.
        wanted = [
            begin
            + (end - begin) * np.linspace(0, 1, 2 + int(steps * np.sqrt((end - begin) / T))) ** 2
            for begin, end in pairwise(np.union1d(self.breaks, [0, T]))
        ]
        for begin, tau in pairwise(self._stops(np.concatenate(wanted))):
            pair = self._advance(pair, begin, tau, _RESIDUAL / steps**3)
            u = self._shown(system, tau, pair, tau == T or tau in self.breaks)
            if exercise and tau in exercise.dates:
                lifted = np.maximum(pair, exercise.payoff(exercise.dates[tau]).ravel())
                pair = np.array([self._schemes[0].closed(tau, each) for each in lifted])
                self._shown(system, tau, pair, True)
                misplacement = max(misplacement, 0.5 * bool(exercise.misplacement))
        if exercise and exercise.always:
            missed = exercise.missed(0.0, u)
        per_cell = np.sum([np.abs(np.gradient(u, axis=1 + i)) for i in range(u.ndim - 1)], 0)
        self.least_error = missed + misplacement * grid.at(per_cell, self.probes).max(0) / 2
        return u

    def _settle(self, system: System, steps: float) -> np.ndarray:
        """The last steps are so long that they are Newton's, and the last one bounds its error."""
        grid, T, last, self.last = system.grid, self.equation.T, self.last, None
        pair = np.array([(carried(*last, grid) if last else system.terminal).ravel()] * 2)
        for begin, tau in pairwise([0.0, *T * _HORIZONS]):
            tolerance = _RESIDUAL / steps**3 * (1 + tau / T)
            before, pair = pair, self._advance(pair, begin, tau, tolerance)
        change, weights = 2 * np.abs(pair - before).max(0), system.weights.ravel()
        if not weights @ change <= ROUGH * weights @ np.abs(pair[0]):
            raise BlowUp(UNSETTLED)
        lost = system.integral.rate.ravel() if system.integral else 0.0
        if (self._schemes[0].policy.reaction + lost > 1e-4 / T).any():
            raise BlowUp("the equation grows with y, so it may have several stationary solutions")
        u = _extrapolated(system, tau, pair)
        self.least_error = np.abs(grid.at(change.reshape(u.shape), self.probes)).max(0)
        self.least_error += system.exercise.missed(0.0, u) if system.exercise else 0.0
        self.last = grid, pair[0].reshape(u.shape)
        for t in (1.0, 0.0):
            self.history.add(t, system.shown(u), is_break=True)
        return u

    def _shown(self, system: System, tau: float, pair: np.ndarray, is_break: bool) -> np.ndarray:
        u = _extrapolated(system, tau, pair)
        self.history.add(system.time(tau), system.shown(u), is_break)
        return u

    def _advance(
        self, pair: np.ndarray, begin: float, end: float, tolerance: float, halvings: int = 0
    ) -> np.ndarray:
        """Both solutions at `end`. Where a step fails, both take it in halves."""
        (fine, coarse), dt, middle = self._schemes, end - begin, (begin + end) / 2
        try:
            first = fine.step(pair[0], middle, dt / 2, tolerance / 2)
            found = (
                fine.step(first, end, dt / 2, tolerance / 2),
                coarse.step(pair[1], end, dt, tolerance),
            )
        except Diverged:
            if halvings == _MOST_HALVINGS:
                raise BlowUp(DIVERGES) from None
            pair = self._advance(pair, begin, middle, tolerance, halvings + 1)
            return self._advance(pair, middle, end, tolerance, halvings + 1)
        if self._chances is not None:
            self._chances = fine.escaped(self._chances, self._edges, dt)
        if exercise := fine.system.exercise:
            exercise.stops = fine.stops.reshape(exercise.stops.shape)
        return np.array(found)

    def _require_walls_to_hold(self, grid: Grid) -> None:
        """Where the guessed control lets the noise die out, the true one might go on."""
        policy, weights, T = self._schemes[0].policy, grid.weights(), self.equation.T
        for i, end in np.ndindex(len(grid.shape), 2):
            axis = grid.axes[i]
            wall, is_met = axis.walls[end], axis.ends(grid.enlargement)[1][end]
            if wall.kind or not is_met or np.isinf(wall.pole):
                continue
            a, b = (each.reshape(grid.shape) for each in (policy.a[i, i], policy.velocity[i]))
            usual_a, usual_b = ((weights * np.abs(each)).sum() for each in (a, b))
            across = weights.take(-end, i) / weights.take(-end, i).sum()
            outward = ((2 * end - 1) * b.take(-end, i)).clip(min=0)
            is_noisy = (across * a.take(-end, i)).sum() > usual_a / 20
            if is_noisy or (across * outward).sum() > (usual_b + np.sqrt(usual_a / T)) / 20:
                raise Unresolved(
                    f"the control leads beyond x[{i}] = {wall.at:.4g}, where the grid "
                    "ends; give that wall as a Boundary or a Reflection"
                )


def _extrapolated(system: System, tau: float, pair: np.ndarray) -> np.ndarray:
    u, exercise = (2 * pair[0] - pair[1]).reshape(1, *system.grid.shape), system.exercise
    return np.maximum(u, exercise.payoff(system.time(tau))) if exercise and exercise.always else u


def _open_edges(grid: Grid) -> np.ndarray:
    """The nodes of each edge, (N, 2 d), unless it is at a wall."""
    edges = np.zeros((len(grid.shape), 2, *grid.shape), dtype=bool)
    for i, end in np.ndindex(edges.shape[:2]):
        edges[i, end].swapaxes(0, i)[-end] = not grid.axes[i].ends(grid.enlargement)[1][end]
    return edges.reshape(2 * len(grid.shape), -1).T


def _averaged(equation: Posed, grid: Grid, start: float) -> tuple[np.ndarray, float]:
    """As `Grid.smoothed`, but flat, and with positive weights: the mean of g over each cell."""
    jumps = grid.jumps(equation.terminal)
    count, stride = (610, 377) if jumps else (34, 21)
    shifts = (np.outer(np.arange(count), [1, stride][: equation.d]) % count + 0.5) / count - 0.5
    cells = mesh([np.pad(np.gradient(line.x)[1:-1], 1) for line in grid.lines])
    total = sum(equation.terminal(grid.x + shift * cells) for shift in shifts)
    misplacement = jumps / (2 * count)
    if jumps and equation.d == 1:
        # A control with no least noise may move the jump by its whole cell, which is a small one.
        gaps = np.diff(grid.x[:, 0])
        changes = np.abs(np.diff(equation.terminal(grid.x)[:, 0])) * grid.weights()[1:]
        misplacement += 2 * gaps[changes.argmax()] / np.interp(start, grid.x[1:, 0], gaps)
    return np.ravel(total) / count, misplacement
