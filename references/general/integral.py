"""What jumps add to the PDE on a grid: rate (E u(land) - u), by a matrix of interpolations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from references.estimate import Unresolved, blocks
from references.general.equation import Equation
from references.general.grid import Grid, Solve, lagrange
from references.general.marks import Rule

_AT_ONCE = 2**15
"""Landings, so that their weights stay in the cache."""


class _Landings(NamedTuple):
    """From all N nodes, at one time."""

    matrix: "scipy.sparse.csr_array"
    """From u to its mean over the landings, less `beyond` and those that stop."""
    beyond: np.ndarray
    """What g gains from the edge of the grid to the landings beyond it, (N, m)."""
    stopping: "scipy.sparse.csr_array"
    """The weights, (N, n), of the landings at or beyond a `Boundary`."""
    outside: np.ndarray
    """And their places, (n, d)."""


class Integral:
    """Beyond a far edge u is taken to go on as g does. That is stable, and right for a call."""

    def __init__(
        self, equation: Equation, grid: Grid, rule: Rule, width: int, spend: Callable[[float], None]
    ) -> None:
        """Interpolation takes `width` nodes along each axis. With 2 no weight is negative."""
        self._equation, self._grid, self._rule, self._width = equation, grid, rule, width
        self._jumps, self._spend = equation.features["Jumps"], spend
        self._x, self._t = grid.x.reshape(-1, equation.d), np.nan
        self._go_to(equation.T)

    def __call__(self, t: float, u: np.ndarray) -> np.ndarray:
        """The whole term, for a field u."""
        self._go_to(t)
        return self.gain(u) + self._source - self.rate * u

    def gain(self, u: np.ndarray) -> np.ndarray:
        """The part that is linear in u elsewhere, at the time of the last call."""
        matrix = self._landings.matrix
        self._spend(3e4 + 1.5 * matrix.nnz * len(u))
        return self.rate * np.array([matrix @ part.ravel() for part in u]).reshape(u.shape)

    def _go_to(self, t: float) -> None:
        reads, wall = self._equation.reads, self._equation.features.get("Boundary")
        is_first = np.isnan(self._t)
        if t == self._t or not (is_first or wall or "t" in reads["rate"] + reads["land"]):
            return
        self._t, shape = t, self._grid.shape
        self.rate = np.fmax(self._jumps.rate(t, self._grid.x)[..., 0], 0.0) * ~self._grid.is_wall
        if is_first or "t" in reads["land"]:
            self._landings = self._land(t)
        _, source, stopping, outside = self._landings
        if wall and len(outside):
            self._spend(1e5 + 30 * outside.size)
            source = source + stopping @ wall.value(t, outside)
        self._source = self.rate * source.T.reshape(-1, *shape)

    def _land(self, t: float) -> _Landings:
        count, taps = len(self._rule.weights), self._width**self._equation.d
        self._spend(1e6 + len(self._x) * count * (150 + 15 * taps))
        nodes = blocks(np.arange(len(self._x)), _AT_ONCE // count)
        matrix, beyond, stopping, outside = zip(*(self._from(t, n) for n in nodes), strict=True)
        return _Landings(
            scipy.sparse.vstack(matrix, "csr"),
            np.vstack(beyond),
            scipy.sparse.block_diag(stopping, "csr"),
            np.vstack(outside),
        )

    def _from(self, t: float, nodes: np.ndarray) -> _Landings:
        equation, lines, (marks, weights) = self._equation, self._grid.lines, self._rule
        starts = np.repeat(self._x[nodes], len(weights), 0)
        x = self._jumps.land(t, starts, np.tile(marks, (len(nodes), 1)))
        if (is_lost := np.isnan(x).any(1)).any():
            if np.repeat(self.rate.ravel()[nodes], len(weights))[is_lost].any():
                raise Unresolved("land gives no number for some marks on the grid")
            x = np.where(is_lost[:, None], starts, x)
        wall = equation.features.get("Boundary")
        stops = wall.gaps(x).min(1) <= 0 if wall else np.zeros(len(x), dtype=bool)
        means = _rows(np.tile(weights, (len(nodes), 1)), np.arange(len(x)), len(x))
        near = x.clip(*np.array([line.x[[0, -1]] for line in lines]).T)
        index, taps = np.zeros((len(x), 1), dtype=int), 1.0 * ~stops[:, None]
        for line, place in zip(lines, near.T, strict=True):
            columns, along = lagrange(line.x, place, self._width)
            index = (index[..., None] * len(line.x) + columns[:, None]).reshape(len(x), -1)
            taps = (taps[..., None] * along[:, None]).reshape(len(x), -1)
        rise = np.zeros((len(x), equation.m))
        if (is_far := (near != x).any(1) & ~stops).any():
            change = equation.terminal(x[is_far]) - equation.terminal(near[is_far])
            rise[is_far] = np.nan_to_num(change, posinf=0, neginf=0)
        matrix = means @ _rows(taps, index, len(self._x))
        return _Landings(matrix, means @ rise, means[:, np.flatnonzero(stops)], x[stops])


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> "scipy.sparse.csr_array":
    starts = np.arange(0, values.size + 1, values.shape[1])
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def with_gain(solve: Solve, gain: Solve, right: np.ndarray, tolerance: float) -> np.ndarray:
    """v with M v - `gain`(v) = `right`, where `solve` inverts the local part M. All are flat."""
    operator = scipy.sparse.linalg.LinearOperator(
        (len(right), len(right)), lambda v: v - solve(gain(v)), dtype=float
    )
    return scipy.sparse.linalg.gmres(operator, solve(right), rtol=tolerance, restart=60, maxiter=3)[
        0
    ]
