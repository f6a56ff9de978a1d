"""The jumps of paths. Each path has a clock that runs at its rate, and on which they are Poisson.

Paths on different time steps can then share their jumps, though the rate depends on t and x.
"""

import numpy as np
import scipy

from references.estimate import Unresolved
from references.general.equation import Equation
from references.general.fences import rows_of
from references.general.survey import Survey

_LEAST_EXPECTED = 0.2
"""Rarer jumps are drawn this often and weighted down, or a large one might be in no sample."""
_EVEN_JUMPS, _MOST_COLUMNS = 6, 64
"""So many jumps of a path take evenly spread numbers, unless they need more columns than this."""
_MOST_NUMBERS = 2**26


def expected(equation: Equation, survey: Survey) -> float:
    """About how many jumps a path has by T."""
    if not (jumps := equation.features.get("Jumps")):
        return 0.0
    x = survey.x[:, :64]
    shares = (np.arange(x[..., 0].size) + 0.5).reshape(*x.shape[:2], 1) / x[..., 0].size
    rates = jumps.rate(equation.T * shares, x)
    return float(equation.T * np.nan_to_num(rates, posinf=0).clip(min=0).mean())


def columns(equation: Equation) -> int:
    """The evenly spread numbers that `Arrivals` can use."""
    jumps = equation.features.get("Jumps")
    return min(1 + _EVEN_JUMPS * (jumps.marks + 1), _MOST_COLUMNS) if jumps else 0


class Arrivals:
    """The times on the clocks, (jumps, n), and the marks, (jumps, n, marks), as far as needed."""

    def __init__(
        self, marks: int, leading: np.ndarray, rng: np.random.Generator, span: float = 0.0
    ) -> None:
        """The normal numbers `leading`, (n, any), are used first.

        The first of them gives the count of the jumps within `span`, which matters most.
        """
        self._leading, self._rng, self._span = leading, rng, span
        self.times, self.marks = np.zeros((0, len(leading))), np.zeros((0, len(leading), marks))
        self._counts, self.likelihood = np.zeros(len(leading), dtype=int), np.ones(len(leading))
        if span:
            mean = max(span, _LEAST_EXPECTED)
            table = scipy.special.pdtr(np.arange(int(mean + 10 * np.sqrt(mean) + 20)), mean)
            self._counts = np.searchsorted(table, scipy.special.ndtr(self._normals(1)[:, 0]))
            self.likelihood = np.exp(mean - span) * (span / mean) ** self._counts

    def _normals(self, count: int) -> np.ndarray:
        even, self._leading = self._leading[:, :count], self._leading[:, count:]
        return np.hstack([even, self._rng.standard_normal((len(even), count - even.shape[1]))])

    def extend(self) -> None:
        """Draws further jumps for every path."""
        known, n, width = self.marks.shape
        if self.marks.size + self.times.size > _MOST_NUMBERS:
            raise Unresolved(f"a path jumps more than {known:,} times, so the rate may explode")
        normals = self._normals(max(2, known // 3) * (width + 1)).reshape(n, -1, width + 1)
        times = [self.times[-1] if known else np.zeros(n)]
        for k, wait in enumerate(-scipy.special.log_ndtr(normals[..., -1].T), known):
            left, last = self._counts - k, times[-1]
            # The least of so many uniform times, or beyond the span an exponential wait.
            within = last - (self._span - last) * np.expm1(-wait / left.clip(min=1))
            times.append(np.where(left > 0, within, last.clip(min=self._span) + wait))
        self.times = np.vstack([self.times, times[1:]])
        self.marks = np.vstack([self.marks, normals[..., :-1].swapaxes(0, 1)])


def arrivals_of(
    equation: Equation, leading: np.ndarray, rng: np.random.Generator, span: float = 0.0
) -> Arrivals | None:
    """None if X does not jump."""
    jumps = equation.features.get("Jumps")
    return Arrivals(jumps.marks, leading, rng, span) if jumps else None


class Clocks:
    """How far each of some paths has come among its `arrivals`."""

    def __init__(self, equation: Equation, arrivals: Arrivals) -> None:
        self._jumps, self._wall = equation.features["Jumps"], equation.features.get("Boundary")
        self._arrivals, n = arrivals, arrivals.times.shape[1]
        self._paths, self._done, self._read = np.arange(n), np.zeros(n, dtype=int), np.zeros(n)

    def after(
        self, t: float | np.ndarray, x: np.ndarray, dt: float | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """x after its jumps in a time `dt`, in which nothing else moves.

        Also gives whether each path has landed beyond a `Boundary`, where it stays.
        """
        arrivals, x, is_out = self._arrivals, x.copy(), np.zeros(len(x), dtype=bool)
        rows, left = np.arange(len(x)), np.broadcast_to(dt, (len(x), 1))[:, 0]
        while len(rows):
            if self._done[rows].max() == len(arrivals.times):
                arrivals.extend()
            rate = self._jumps.rate(rows_of(t, rows), x[rows] if len(rows) < len(x) else x)[:, 0]
            rate = np.fmax(rate, 0.0)
            gap = arrivals.times[self._done[rows], self._paths[rows]] - self._read[rows]
            self._read[rows] += np.minimum(gap, rate * left)
            if not (comes := gap < rate * left).any():
                break
            rows, left = rows[comes], left[comes] - gap[comes] / rate[comes]
            marks = arrivals.marks[self._done[rows], self._paths[rows]]
            x[rows] = self._jumps.land(rows_of(t, rows), x[rows], marks)
            self._done[rows] += 1
            if self._wall:
                is_out[rows] = self._wall.gaps(x[rows]).min(1) <= 0
                rows, left = rows[~is_out[rows]], left[~is_out[rows]]
        return x, is_out

    def keep(self, rows: np.ndarray) -> None:
        """Drops the other paths."""
        self._paths, self._done, self._read = self._paths[rows], self._done[rows], self._read[rows]


def jumped(
    equation: Equation, t: float, x: np.ndarray, dt: float, rng: np.random.Generator
) -> np.ndarray:
    """Trial paths after their jumps in a time `dt`, if they have any."""
    arrivals = arrivals_of(equation, x[:, :0], rng)
    return Clocks(equation, arrivals).after(t, x, dt)[0] if arrivals else x
