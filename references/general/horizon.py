"""The time after which nothing more matters to the solution of a stationary equation."""

from typing import NamedTuple

import numpy as np

from references.estimate import Unresolved
from references.general.equation import Equation, Posed
from references.general.fences import fences_of, thinned
from references.general.jumps import jumped

TAIL = 1e-4
"""The share of the solution that is allowed for what comes later. It aims at a fifth of that."""
ENDLESS = "X may go on for very long before a wall stops it or the discount tells"
UNSETTLED = "the solution does not settle as the horizon grows"
_VAST = 1e12
_LAST_QUARTER = 3e-4
"""The share of the solution that the last quarter of the horizon may add."""
_PATHS, _MOST_STEPS = 256, 3000
_GROWTH = 32
"""A step is at most one part in so many of the time that has passed."""
_ROUGHEST = 0.3
"""By how much of a step the coefficients may change within it."""
_MOST_JUMPS = 2.0
"""In a step, on average. With more, the drift between them would come too late."""


class Horizon(NamedTuple):
    """Of a stationary equation."""

    T: float
    tail: float
    """What later times may add to u. It is infinite if the trial paths did not get to the end."""


def horizon(equation: Equation, points: np.ndarray) -> Horizon:
    """From a crowd of paths, and their weight: the chance of no stop so far, times the discount."""
    rng, fences = np.random.default_rng(0), fences_of(equation)
    mirror = fences.pop("Reflection", None)
    x, y = points[rng.integers(len(points), size=_PATHS)], np.zeros(equation.m)
    dt = first = 1e-4 / _pace(equation, x)
    times, weights, totals, extents = [0.0], [1.0], [0.0], []
    for step in range(_MOST_STEPS):
        dw = np.sqrt(dt) * rng.standard_normal(x.shape)
        move = _move(equation, x, y, dt, dw)
        after = mirror.reflect(equation, 0.0, x, x + move, dt, rng) if mirror else x + move
        change = np.abs(_move(equation, after, y, dt, dw) - move)
        after = np.where(np.isfinite(change).all(1, keepdims=True), after, x)
        roughness = np.nan_to_num(np.nanmean(change, 0) / np.nanmean(change + np.abs(move), 0))
        source, f, rate = _reaction(equation, x, y)
        after = jumped(equation, 0.0, after, dt, rng)
        x, lost, values = thinned(equation, fences, 0.0, x, after, dt)
        y = (1 - lost) * (y + dt * f / (1 + dt * np.abs(rate))) + values.mean(0)
        totals.append(totals[-1] + weights[-1] * (dt * source + np.abs(values).mean()))
        weights.append(weights[-1] * max(1 - lost, 1e-2) * np.exp(dt * rate.max()))
        times.append(t := times[-1] + dt)
        extents.append(np.abs(x - points[0]).mean(0))
        # Most paths from beside a wall stop at once, and the few others decide.
        has_faded = weights[-1] <= TAIL * np.interp(t / 8, times, weights)
        late = totals[-1] - np.interp(0.75 * t, times, totals)
        if step > 2 * _GROWTH and has_faded and late <= _LAST_QUARTER * totals[-1]:
            return Horizon(t, TAIL * totals[-1])
        if weights[-1] > _VAST:
            raise Unresolved(UNSETTLED)
        if t > _VAST**1.5 * first:
            raise Unresolved(ENDLESS)
        dt = min(max(t / _GROWTH, first), dt * np.clip(_ROUGHEST / roughness.max(), 0.5, 1.5))
        dt = min(dt, _MOST_JUMPS / _jump_rate(equation, x))
    if not (extents[-1] <= 1.3 * np.max(extents[: _MOST_STEPS // 2], 0)).all():
        raise Unresolved(ENDLESS)
    return Horizon(times[-1], np.inf)


def guessed(equation: Posed, points: np.ndarray) -> Horizon:
    """Under a control that is not yet known, only a scale. The survey's leaves a tenth of u."""
    return Horizon(float(-np.log10(TAIL) * equation.survey(points).t[-1]), np.inf)


def _move(
    equation: Equation, x: np.ndarray, y: np.ndarray, dt: float, dw: np.ndarray
) -> np.ndarray:
    return equation.drift(0.0, x, y) * dt + equation.noise(0.0, x, y, dw)


def _reaction(
    equation: Equation, x: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Means over the paths: of |f| at y = 0, of f, and of its slope as all of y moves."""
    nudge = 1e-4 * (np.abs(y).max() or 1.0)
    places, levels = np.broadcast_to(x, (3, *x.shape)), np.array([0 * y, y, y + nudge])[:, None]
    source, f, nudged = np.nan_to_num(equation.driver(0.0, places, levels, 0.0), posinf=0, neginf=0)
    return float(np.abs(source).mean()), f.mean(0), (nudged - f).mean(0) / nudge


def _pace(equation: Equation, x: np.ndarray) -> float:
    """The fastest rate that shows at the start: of the discount, or of reaching a wall."""
    rates = [np.abs(_reaction(equation, x, np.zeros(equation.m))[2]).max()]
    for fence in fences_of(equation).values():
        gaps, speed = fence.gaps(x), np.abs(equation.drift(0.0, x)).max()
        paces = fence.variances(equation, 0.0, x) / gaps**2 + speed / gaps
        rates.append(paces[gaps > 1e-9 * np.abs(x).max()].max(initial=0.0))
    return float(np.nanmax([*rates, _jump_rate(equation, x)])) or 1e3


def _jump_rate(equation: Equation, x: np.ndarray) -> np.floating:
    jumps = equation.features.get("Jumps")
    return np.fmax(jumps.rate(0.0, x), 0.0).mean() if jumps else np.float64(0)
