"""Bounds for exercise on dates, where f = c(t, x) + a(t, x) y.

Any rule of exercise gives a lower bound, and any martingale M an upper one, E max (payoff - M).
Both come from one fitted value, whose increments less their inner means are M. They hold however
poor the fit is. Taking M from the lower bound too leaves both with little variance.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from references.estimate import ROUGH, Unresolved
from references.general import jumps, paths
from references.general.equation import Equation, reads
from references.general.regression import Regression, side_of
from references.general.sampling import BITS
from references.general.survey import Survey, explained
from references.general.work import Effort, in_words

NAME = "primal and dual bounds"
BATCHES = 24
"""Of paths, each with inner samples of its own. Their scatter gives the standard errors."""
_SHARES = (1 / 40, 1 / 7, 4 / 5)
"""Of the allowance, for tries that end once the bounds are close enough."""
_CLOSE = 2e-4
"""The relative error at which a reference stops."""
_FITTING = 0.35
"""The share of a try that goes to the fit."""
_FIT_INNER, _LEAST_PATHS = 16, 512
_MOST_HALVINGS = 6
"""Of the steps between two dates."""
_AT_ONCE = 2**17
"""Numbers in one array, which then stays in the cache."""

Value = Callable[[np.ndarray], np.ndarray]
"""From paths, (n, d), to (n,)."""


def skip(equation: Equation) -> str | None:
    """Why there are no bounds, or None. That f is linear is tested later."""
    if equation.features["Obstacle"].dates is None:
        return "sampling has no upper bound for exercise at all times"
    if set(equation.features) - {"Obstacle", "Jumps"} or reads(equation, "z"):
        return "sampling takes an obstacle only with no wall, and a driver that does not read z"
    return None


def bounded(
    equation: Equation, survey: Survey, points: np.ndarray, effort: Effort
) -> tuple[np.ndarray, float]:
    """The middles, (P, 1), and the largest half-width, with what the time steps may add to it."""
    stages = _Stages(equation, survey, points, np.random.default_rng(effort.seed))
    found = None
    for share in _SHARES:
        values = share * effort.allowance / stages.cost()
        least = _LEAST_PATHS * _FIT_INNER + 64 * BATCHES * len(points)
        if least * stages.cost() > effort.allowance:
            break
        effort.progress(share / 4)
        stages.fit(max(_LEAST_PATHS, int(_FITTING * values / _FIT_INNER)))
        each = (1 - _FITTING) * values / len(points)
        lower, upper = np.array([stages.bounds(point, each) for point in points]).T
        bias, doubt = stages.bias(int(np.clip(values / 30, 256, 20_000)))
        if stages.at_once:
            payoff = stages.payoff(0, points)
            lower, upper = np.maximum(lower, payoff), np.maximum(upper, payoff)
        width, size = (upper - lower).max() / 2, np.abs([lower, upper]).max()
        if not np.isfinite(width + bias):
            raise Unresolved("some samples overflow, or a coefficient gives no number on them")
        found = (upper + lower)[:, None] / 2, float(width + bias + 2 * doubt + 1e-9 * size)
        if 0 < found[1] <= (effort.tolerance or _CLOSE) * size:
            break
        if bias > 2 * doubt and bias > width / 2:
            more = min(3, int(np.ceil(np.log2(2 * bias / (width + 1e-300)))))
            stages.halvings = min(stages.halvings + more, _MOST_HALVINGS)
    if not found:
        raise Unresolved("the dates and the points do not fit the work allowed")
    if not size:
        raise Unresolved("every sample is 0, so whatever matters is too rare to be seen")
    if not found[1] <= ROUGH * size:
        raise Unresolved(
            explained(survey, f"the bounds leave an error of {in_words(found[1] / size)}")
        )
    return found


class _Crossed(NamedTuple):
    """Paths at the next date. A value there is worth `reward` + `discount` times itself."""

    x: np.ndarray
    discount: np.ndarray
    reward: np.ndarray

    def worth(self, value: Value) -> np.ndarray:
        return self.reward + self.discount * value(self.x)


class _Stages:
    """Stage n leads from `times[n]` to the next date, or to T."""

    def __init__(
        self, equation: Equation, survey: Survey, points: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.equation, self.points, self.obstacle = equation, points, equation.features["Obstacle"]
        self.times = np.unique([0.0, *self.obstacle.dates, equation.T])
        self.at_once = self.obstacle.dates[0] == 0
        self.scheme = paths.Euler(equation, survey, points[0])
        least = max(
            paths.stable_steps(self.scheme, survey, points[0]), paths.resolving_steps(survey)
        )
        self._edges = [
            np.union1d(
                np.linspace(begin, end, int(np.ceil(least * (end - begin) / equation.T)) + 1),
                survey.times[(begin < survey.times) & (survey.times < end)],
            )
            for begin, end in pairwise(self.times)
        ]
        self.halvings, self._rng = 0, rng
        self._jumps_cost = paths.jumps_cost(equation, survey)
        self._size = np.abs([survey.low, survey.high]).max() or 1.0
        self._side = side_of(partial(self.payoff, len(self.times) // 2), survey.x[-1])
        self._going_on: dict[int, Regression] = {}
        self._trained: list[np.ndarray] = []

    def cost(self) -> float:
        """The work of one inner sample in every stage."""
        equation = self.equation
        step = self.scheme.cost + 4 * paths.driver_cost(equation) * reads(equation, "x", "driver")
        steps = sum(len(edges) - 1 for edges in self._edges) * 2**self.halvings
        return steps * step + len(self._edges) * Regression.cost(equation.d) + self._jumps_cost

    def payoff(self, n: int, x: np.ndarray) -> np.ndarray:
        return self.obstacle.payoff(self.times[n], x)[:, 0]

    def _value(self, n: int, x: np.ndarray) -> np.ndarray:
        """The fitted u at `times[n]`."""
        if n == len(self._edges):
            return self.equation.terminal(x)[:, 0]
        payoff = self.payoff(n, x)
        return np.maximum(payoff, self._going_on[n](x, payoff))

    def _steps(self, n: int) -> int:
        return (len(self._edges[n]) - 1) * 2**self.halvings

    def _cross(
        self, n: int, x: np.ndarray, normals: np.ndarray, arrivals: jumps.Arrivals | None = None
    ) -> _Crossed:
        """Stage n, with `normals`, (steps, paths, d)."""
        known = self._edges[n]
        edges = np.interp(np.linspace(0, 1, len(normals) + 1), np.linspace(0, 1, len(known)), known)
        walk, discount, reward = (
            paths.Walk(self.scheme, x, self._rng, arrivals),
            np.ones(len(x)),
            np.zeros(len(x)),
        )
        for (begin, end), normal in zip(pairwise(edges), normals, strict=True):
            t, dt = np.array((begin + end) / 2), end - begin
            before = self._rates(t, walk.x)
            walk.step(t, dt, np.sqrt(dt) * normal)
            c, a = dt * (before + self._rates(t, walk.x)) / 2
            reward, discount = reward + discount * c * scipy.special.exprel(a), discount * np.exp(a)
        return _Crossed(walk.x, discount, reward)

    def _rates(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """c and a."""
        x = x if reads(self.equation, "x", "driver") else x[:1]
        c, f = (self.equation.driver(t, x, y, 0.0)[:, 0] for y in (0.0, self._size))
        return np.array([c, (f - c) / self._size])

    def _outer(self, n: int, x: np.ndarray) -> _Crossed:
        return self._cross(n, x, self._rng.standard_normal((self._steps(n), *x.shape)))

    def _mean(self, n: int, x: np.ndarray, count: int) -> np.ndarray:
        """An unbiased estimate of the worth of going on from each x, by `count` inner samples.

        They are pairs of opposite Sobol' points, whose signs each path draws for itself.
        """
        steps, d = self._steps(n), self.equation.d
        leading = _sobol(count // 2, min(steps * d, 1024), self._rng)
        rest = self._rng.standard_normal((count // 2, steps * d - leading.shape[1]))
        block = np.hstack([leading, rest]).reshape(-1, steps, d)
        block, means = np.vstack([block, -block]).swapaxes(0, 1), []
        for part in np.array_split(x, min(len(x), -(-x.size * count // _AT_ONCE))):
            signs = self._rng.choice([-1.0, 1.0], (steps, len(part), 1, d))
            normals = (signs * block[:, None]).reshape(steps, -1, d)
            worth = self._cross(n, np.repeat(part, count, 0), normals).worth(
                partial(self._value, n + 1)
            )
            means.append(worth.reshape(-1, count).mean(1))
        return np.concatenate(means)

    def fit(self, count: int) -> None:
        """The worth of going on, backwards over the dates, on `count` paths."""
        count = min(count, 2**25 // (len(self.times) * self.equation.d), 40_000)
        self._trained = [self.points[self._rng.integers(len(self.points), size=count)]]
        for n in range(len(self._edges) - 1):
            self._trained.append(self._outer(n, self._trained[-1]).x)
        for n, x in reversed([*enumerate(self._trained)][1:]):
            # A fresh block for each few paths, or its error would be that of the whole fit.
            parts = np.array_split(x, -(-count // 256))
            worth = np.concatenate([self._mean(n, part, _FIT_INNER) for part in parts])
            if not np.isfinite(worth).all():
                raise Unresolved("some samples overflow, or a coefficient gives no number on them")
            ahead = (self.equation.T - self.times[n]) / self.times[n]
            self._going_on[n] = Regression(
                x, self.payoff(n, x), worth, self._side, ahead, self._rng
            )

    def bounds(self, start: np.ndarray, values: float) -> np.ndarray:
        """Of going on from `start`, each widened by two standard errors, from so many `values`."""
        inner = 2 ** int(np.clip(np.log2(values) / 2 - 0.5, 4, 10))
        each = max(4, int(values / inner / BATCHES))
        x = np.tile(start, (BATCHES * each, 1))
        # `gains` are the rewards so far, less M.
        discount, gains = np.ones(len(x)), np.zeros(len(x))
        lower, upper = np.full(len(x), np.nan), np.full(len(x), -np.inf)
        for n in range(len(self._edges)):
            mean = np.concatenate([self._mean(n, part, inner) for part in np.split(x, BATCHES)])
            x, factor, _ = self._outer(n, x)
            value = self._value(n + 1, x)
            gains = gains + discount * (mean - factor * value)
            discount = discount * factor
            payoff = value if n + 1 == len(self._edges) else self.payoff(n + 1, x)
            upper = np.maximum(upper, stopped := gains + discount * payoff)
            lower = np.where(np.isnan(lower) & (payoff >= value), stopped, lower)
        means = np.reshape([lower, upper], (2, BATCHES, each)).mean(2)
        return means.mean(1) + np.array([-2, 2]) * means.std(1, ddof=1) / np.sqrt(BATCHES)

    def bias(self, count: int) -> tuple[float, float]:
        """That of the time steps, from what halving them adds in each stage, and its noise."""
        changes = 0.0 * self._trained[0][:count, 0]
        for n, x in enumerate(each[:count] for each in self._trained):
            value, fine = (
                partial(self._value, n + 1),
                self._rng.standard_normal((2 * self._steps(n), *x.shape)),
            )
            cross = partial(
                self._cross, n, x, arrivals=jumps.arrivals_of(self.equation, x[:, :0], self._rng)
            )
            for normals in (fine, -fine):
                coarse = (normals[::2] + normals[1::2]) / np.sqrt(2)
                changes += cross(normals).worth(value) - cross(coarse).worth(value)
        # It is of first order, so twice the change, and each change was counted twice.
        return abs(changes.mean()), changes.std() / np.sqrt(len(changes))


def _sobol(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Normal numbers from a randomly shifted Sobol' sequence, (count, dimension)."""
    digits = _digits(count, dimension) ^ rng.integers(2**BITS, size=dimension)
    return scipy.special.ndtri((digits + 0.5) / 2**BITS)


@lru_cache(maxsize=8)
def _digits(count: int, dimension: int) -> np.ndarray:
    return (scipy.stats.qmc.Sobol(dimension, bits=BITS, seed=0).random(count) * 2**BITS).astype(
        np.int64
    )
