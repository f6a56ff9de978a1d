"""Grids for a stationary equation: steps in time lead near u, and Newton's method to it."""

from contextlib import suppress
from functools import reduce

import numpy as np
import scipy

from references.estimate import Unresolved
from references.general.equation import reads
from references.general.grid import Grid, Solve, along
from references.general.horizon import UNSETTLED
from references.general.integral import with_gain
from references.general.ladder import Ladder
from references.general.stepping import BlowUp, Linearised, System, march

_NEAR = 1e-3
"""The relative change, over a doubling of the horizon, at which Newton's method takes over."""
_MOST_TRIES, _MOST_ITERATIONS = 600, 40
_SOLVED = 1e-8
"""The relative size of the last step. Rounding on the finest grids comes near it."""


class Steady(Ladder):
    """Each grid starts from the solution on the one before."""

    last: tuple[Grid, np.ndarray] | None = None

    def _march(self, grid: Grid, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        system, last, self.last = self._system(grid, level), self.last, None
        found = last and self._newton(system, carried(*last, grid))
        if not found:
            guess = self._relaxed(system, system.terminal)
            if not last:
                self._require_one_limit(grid, level, guess)
            if not (found := self._newton(system, guess)):
                raise Unresolved("Newton's method finds no stationary solution")
        u, step = found
        self.least_error = np.abs(grid.at(step, self.probes)).max(0)
        if system.exercise:
            self.least_error += system.exercise.missed(0.0, u)
        self.last, self.history = (grid, u), self._history(grid)
        for t in (1.0, 0.0):
            self.history.add(t, system.shown(u), is_break=True)
        return u, []

    def _relaxed(self, system: System, u: np.ndarray) -> np.ndarray:
        """Near the limit of the equation with a finite horizon. Newton's method alone may end at
        a solution that is not stable, and so is no mean over paths."""
        stops = self.equation.T * 2.0 ** np.arange(-4, 30)
        with suppress(BlowUp):
            for tries, step in enumerate(march(system, u, _NEAR, stops)):
                self._spend(self._step_cost(system.grid))
                if tries > _MOST_TRIES:
                    break
                if step.dt and step.tau in stops:
                    change, size = ((system.weights * v**2).sum() for v in (step.u - u, step.u))
                    if step.tau >= self.equation.T and change <= _NEAR**2 * size < np.inf:
                        return step.u
                    u = step.u
        raise BlowUp(UNSETTLED)

    def _require_one_limit(self, grid: Grid, level: int, u: np.ndarray) -> None:
        values = grid.at(u, self.probes)
        for side in (2, -2) if reads(self.equation, "y") else ():
            system, other = self._system(grid, level), values
            shift = side * (np.abs(values).max() or self.size.max())
            with suppress(BlowUp):
                other = grid.at(self._relaxed(system, u + shift), self.probes)
            if np.abs(other - values).max() > 0.05 * abs(shift):
                raise BlowUp("the equation has several solutions, as two first guesses show")

    def _newton(self, system: System, u: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """u and the last step, if it converges. Under an obstacle it is policy iteration."""
        exercise, grid = system.exercise, system.grid
        payoff = exercise.payoff(0.0).ravel() if exercise else np.full(u.size, -np.inf)
        if exercise:
            exercise.stops[:] = False
        stops, lengths, factors = np.zeros(u.size, dtype=bool), [np.inf, np.inf], None
        rounding = 1e-13 * system.size.max()
        for _ in range(_MOST_ITERATIONS):
            u = system.imposed(0.0, u)
            near = Linearised(system, 0.0, u)
            matrix = _matrix(near)
            scale = 1 / abs(matrix).sum(1)
            rate, gain = scale * near.first_rate.ravel(), payoff - u.ravel()
            before, stops = stops, (gain > rate + rounding) & ~np.resize(grid.is_wall, u.size)
            self._spend(self._step_cost(grid))
            if not factors or (stops != before).any() or lengths[-1] > lengths[-2] / 10:
                self._spend(500 * u.size**1.5 if self.equation.d == 2 else 2000 * u.size)
                rows = _diagonal(scale * ~stops) @ matrix + _diagonal(stops)
                try:
                    factors = scipy.sparse.linalg.splu(rows.tocsc(), "MMD_AT_PLUS_A", 0.01), scale
                except RuntimeError:  # It is singular.
                    break
            right = np.where(stops, gain, factors[1] * near.first_rate.ravel())
            step = _solved(system, factors[0].solve, factors[1] * ~stops, right).reshape(u.shape)
            u = u + step
            lengths.append(
                np.sqrt((system.weights * (step / (np.abs(u) + system.size)) ** 2).sum())
            )
            if lengths[-1] <= _SOLVED or lengths[-2] / 2 < lengths[-1] <= 100 * _SOLVED:
                if exercise:
                    exercise.stops = stops.reshape(grid.shape)
                return system.imposed(0.0, u), step
            if not lengths[-1] <= max(_NEAR, *lengths[-4:-1]):
                break
        return None


def _solved(system: System, solve: Solve, scale: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Newton's step. `solve` is for rows that were multiplied by `scale`, and lack the landings."""
    if not (integral := system.integral):
        return solve(right)
    shape = system.terminal.shape
    return with_gain(solve, lambda v: scale * integral.gain(v.reshape(shape)).ravel(), right, 1e-9)


def carried(old: Grid, u: np.ndarray, new: Grid) -> np.ndarray:
    """u on a new grid. Beyond the old one it goes on straight."""
    x = new.x.reshape(-1, len(new.lines))
    near = x.clip(*np.array([line.x[[0, -1]] for line in old.lines]).T)
    values = old.at(u, near)
    for i, line in enumerate(old.lines):
        values += (x - near)[:, [i]] * old.at(along(line.first, u, i), near)
    return values.T.reshape(-1, *new.shape)


def _diagonal(field: np.ndarray) -> "scipy.sparse.dia_array":
    return scipy.sparse.diags_array(field.ravel().astype(float))


def _matrix(near: Linearised) -> "scipy.sparse.csr_array":
    """Minus the Jacobian, with each wall's condition in the rows of its nodes."""
    grid, equation = near.system.grid, near.system.equation

    def on(i: int, matrix: "scipy.sparse.csr_array") -> "scipy.sparse.csr_array":
        parts = [matrix if k == i else _diagonal(np.ones(n)) for k, n in enumerate(grid.shape)]
        return reduce(scipy.sparse.kron, parts).tocsr()

    # The small discount keeps an edge at which nothing moves from making it singular.
    shared = _diagonal(np.full(grid.shape, -1e-10 / equation.T))
    if near.system.integral:
        shared -= _diagonal(near.system.integral.rate)
    for i, line in enumerate(grid.lines):
        shared += _diagonal(near.a[i, i]) @ on(i, line.second)
    if equation.d == 2 and near.a[0, 1].any():
        mixed = on(0, grid.lines[0].first) @ on(1, grid.lines[1].first)
        shared += _diagonal(np.pad(2 * near.a[0, 1, 1:-1, 1:-1], 1)) @ mixed
    blocks = [[_diagonal(slope) for slope in row] for row in near.reaction]
    for k, row in enumerate(blocks):
        row[k] += shared
        for i, (line, velocity) in enumerate(zip(grid.lines, near.velocity[:, k], strict=True)):
            row[k] += _diagonal(velocity) @ on(i, line.first)
            row[k] += _diagonal(np.abs(velocity)) @ on(i, line.damping)
    matrix = -scipy.sparse.block_array(blocks, format="csr")
    for i, end, kind in grid.walls:
        n, is_on = grid.shape[i], np.zeros(near.u.shape, dtype=bool)
        is_on.swapaxes(0, 1 + i)[-end] = True
        nodes = np.arange(n)[:: 1 - 2 * end][:4]
        condition = scipy.sparse.csr_array(
            (grid.closure(i, end, kind), ([nodes[0]] * 4, nodes)), (n, n)
        )
        matrix = _diagonal(~is_on) @ matrix + scipy.sparse.block_diag(
            [on(i, condition)] * equation.m
        )
    return scipy.sparse.csr_array(matrix)
