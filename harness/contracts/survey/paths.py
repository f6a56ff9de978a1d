"""Trial paths, which stay stable under a stiff drift and do not step across a zero of the noise."""

from typing import NamedTuple

import numpy as np

from harness.contracts.survey.reader import Reader, spaced

_STEPS = 32
_OWN_JACOBIAN = 8
"""Up to this d each path has its own Jacobian."""
WHOLE_JACOBIAN = 200
"""Up to this d the paths share one, and beyond it only its diagonal is taken."""
_GRADING = 1.6
"""Steps grow by this factor from a stiff drift's own time, so that some step damps each mode."""
_SHARE = 0.25
"""A guessed noise has no sign, so its zeros are foreseen from this part of a step."""


class Paths(NamedTuple):
    """Paths of X, with g(X) for Y and 0 for Z."""

    t: np.ndarray
    """(steps + 1,)."""
    x: np.ndarray
    """(steps + 1, paths, d)."""
    variance: np.ndarray
    """The squared noise of each step over its length, (steps, paths, d)."""
    spread: np.ndarray
    """(d,)."""


def roam(reader: Reader, points: np.ndarray, stops: np.ndarray) -> Paths:
    """Paths from `points`, whose steps end at `stops` among other times."""
    reader.noise(0.0, points[[0, 0]], 0.0, 0.0)  # Shows what a point costs.
    rng, n = np.random.default_rng(0), reader.afford(2**13, 4, 512)
    outermost = np.unique([points.argmin(0), points.argmax(0)])[: n // 2]
    x = points[[*outermost, *rng.integers(len(points), size=n - len(outermost))]]
    steps = reader.afford(2**19, 4, _STEPS)
    t = np.union1d(np.linspace(0, reader.T, steps + 1), spaced(stops, 4 * steps))
    slopes = _slopes(reader, 0.0, x, np.nan_to_num(reader.terminal(x)), 0 * x)
    rate = np.abs(slopes).sum(-1).max() * reader.T / steps
    if rate > 1:
        count = min(int(np.log(4 * rate) / np.log(_GRADING)), 2 * steps)
        t = np.union1d(t, np.geomspace(1 / (4 * rate), 1, count + 2)[:-1] * reader.T / steps)
    path, noises = follow(reader, t, x, np.zeros_like(x), rng)
    return Paths(t, path, noises**2 / np.diff(t)[:, None, None], (path - x).std(1).max(0))


def follow(
    reader: Reader,
    t: np.ndarray,
    x: np.ndarray,
    push: np.ndarray,
    rng: np.random.Generator | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The paths from x, and their noises, if W has the drift `push`. It is random with `rng`."""
    path, noises = [x], []
    coupled = reader.reads("drift", "y") or reader.reads("diffusion", "y")
    for start, dt in zip(t, np.diff(t), strict=False):
        now = start + dt / 2
        y = np.zeros((len(x), reader.m))
        if coupled or reader.reads("driver", "z"):
            y = np.nan_to_num(reader.terminal(x))
        dw = (push + _carried(reader, now, x, y)) * dt
        if rng:
            dw = dw + np.sqrt(dt) * rng.standard_normal(x.shape)
        noise = reader.noise(now, x, y, dw)
        drift = reader.drift(now, x, y) * dt
        slopes = _slopes(reader, now, x, y, np.abs(noise)) * dt
        noises.append(noise)
        if reader.reads("diffusion", "x"):
            share = _SHARE if reader.is_guessed else 1
            ratio = reader.noise(now, x + share * _trapezoid(slopes, noise), y, dw) / noise
            ratio = (ratio - (1 - share)) / share
            noise = noise * np.where(ratio < 0, 0.9 / (1 - ratio), (ratio != 0) | bool(rng))
        moved = reader.inside(x + _trapezoid(slopes, drift + noise))
        moved = reader.inside(reader.jumped(now, moved, dt, rng)) if rng else moved
        # One that stands where a coefficient gives no number goes back a step.
        x = np.where((np.abs(moved) < 1e100).all(-1, keepdims=True), moved, path[-2:][0])
        path.append(x)
    return np.array(path), np.array(noises)


def _trapezoid(slopes: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The linearly implicit step. It keeps the radius of a rotation, and a stationary variance."""
    if slopes.shape[-1] == 1:
        return move / (1 - slopes[..., 0].clip(max=1) / 2)
    one = np.eye(move.shape[-1])
    # A mode that grows fast would make the matrix singular.
    excess = (slopes.diagonal(0, 1, 2).max(-1) - 1).clip(min=0)[:, None, None]
    matrix = one * (1 + 1e-9 + excess) - slopes / 2
    if len(matrix) == 1:
        return np.linalg.solve(matrix[0], move.T).T
    return np.linalg.solve(matrix, move[..., None])[..., 0]


def _slopes(reader: Reader, t: float, x: np.ndarray, y: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """D_x b, (n or 1, d, d), or its diagonal, (n, d, 1). Differences span `wide` at least."""
    d = reader.d
    if not reader.reads("drift", "x"):
        return np.zeros((1, 1, 1))
    nudge = 1e-4 * np.abs(x) + np.nan_to_num(wide) / 100
    nudge = np.where(nudge > 0, nudge, 1e-8)
    if d > WHOLE_JACOBIAN:
        change = reader.drift(t, x + nudge, y) - reader.drift(t, x, y)
        return np.nan_to_num(change / nudge)[..., None]
    x, y, nudge = (each[: None if d <= _OWN_JACOBIAN else 1, None] for each in (x, y, nudge))
    drifts = reader.drift(t, x + nudge * np.eye(d + 1, d), y)
    return np.nan_to_num((drifts[:, :d] - drifts[:, d:]).swapaxes(1, 2) / nudge)


def _carried(reader: Reader, t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray | float:
    """D_z f of the first component, which moves the solution as a drift of W does."""
    d = reader.d
    if d > WHOLE_JACOBIAN or not reader.reads("driver", "z"):
        return 0.0
    small = 1e-4 * (np.abs(y).mean() or 1.0) / np.sqrt(reader.T)
    z = small * np.eye(d)[:, None] * np.eye(reader.m, 1)
    x, y = (each[: None if d <= _OWN_JACOBIAN else 1, None] for each in (x, y))
    change = reader.driver(t, x, y, z) - reader.driver(t, x, y, -z)
    return np.nan_to_num(change[..., 0]) / (2 * small)
