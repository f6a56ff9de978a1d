"""The walls of a `Boundary` or a `Reflection`, and steps that meet them with a bias of order dt.

Within a step, the distance to a wall is a Brownian bridge between its two ends. The curvature of
the wall only adds a drift to that distance, on which a bridge does not depend. Paths are (n, d).
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from references.general.equation import Equation, Posed

KINDS = ("Boundary", "Reflection")
UNREACHED = (
    "the noise dies out at the wall x[{}] = {:g}, so X may never reach it; leave that wall out"
)
_NEVER = -16.0
"""The logarithm of a chance of meeting the wall in one step that counts as none."""
_NEWTON_STEPS = 8
"""To a curved wall. A true distance needs one, and a few more in a corner."""


class Exit(NamedTuple):
    """The k paths that may have stopped within a step."""

    rows: np.ndarray
    chance: np.ndarray
    """(k, 1)."""
    share: np.ndarray
    """The mean share of the step that passed before they did, (k, 1)."""
    value: Callable[[Any], np.ndarray]
    """From the time at which the step began to the wall's value where they stopped, (k, m)."""

    def joined(self, other: "Exit") -> "Exit":
        """Either way to stop, with the means of their shares and values."""
        rows = np.union1d(self.rows, other.rows)

        def total(*values: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(rows), values[0].shape[1]))
            for way, value in zip((self, other), values, strict=True):
                sums[np.searchsorted(rows, way.rows)] += way.chance * value
            return sums

        chance = total(np.ones((1, 1)), np.ones((1, 1)))
        divisor = np.where(chance > 0, chance, 1.0)
        return Exit(
            rows,
            chance,
            total(self.share, other.share) / divisor,
            lambda began: total(self.value(began), other.value(began)) / divisor,
        )


class Fence:
    """A wall of K smooth faces."""

    value: Callable[[Any, np.ndarray], np.ndarray]
    """That of a `Boundary`, from t and x on the wall."""
    cost: float
    """The work of one step of one path."""
    overhead: float = 7e5
    """And of the calls in a step, however few its paths."""

    def gaps(self, x: np.ndarray) -> np.ndarray:
        """The distance to each face, (n, K), which is negative outside."""
        raise NotImplementedError

    def normals(self, x: np.ndarray, face: np.ndarray) -> np.ndarray:
        """The gradient of each path's distance to its `face`, (n, d)."""
        raise NotImplementedError

    def variances(self, equation: Equation, t: Any, x: np.ndarray) -> np.ndarray:
        """Of the distances, for a unit of time, (n, K)."""
        raise NotImplementedError

    def onto(self, x: np.ndarray, face: np.ndarray) -> np.ndarray:
        """The nearest point of each path's `face`."""
        raise NotImplementedError

    def inside(self, x: np.ndarray) -> np.ndarray:
        """x itself, or the nearest point of the domain."""
        raise NotImplementedError

    def pushed(self, x: np.ndarray, push: np.ndarray, slant: Callable[..., Any]) -> np.ndarray:
        """x, moved inwards from each face by `push`, (n, K). See `_slant`."""
        raise NotImplementedError

    def stop(
        self,
        equation: Equation,
        t: Any,
        x: np.ndarray,
        after: np.ndarray,
        dt: Any,
        bend: np.ndarray | None = None,
    ) -> Exit:
        """For steps from x to `after`. t and dt are numbers or (n, 1).

        `bend` is dW over the first half of the step, less that over the second. It places the
        middle of the bridge, which leaves the mean chance as it is, and brings each path's close
        to that on two steps.
        """
        a, b = self.gaps(x).clip(min=0), self.gaps(after)
        variance = self.variances(equation, t, x) * dt + 1e-200
        exponents = -2 * a * b / variance
        face = exponents.argmax(1)
        rows = np.flatnonzero(exponents[np.arange(len(x)), face] > _NEVER)
        face, misses = face[rows], 1 - np.exp(exponents[rows].clip(-40, 0))
        a, b, variance = a[rows, face], b[rows, face], variance[rows, face]
        if bend is not None and len(rows):
            noise = equation.noise(rows_of(t, rows), x[rows], 0.0, bend[rows])
            middle = (a + b + (noise * self.normals(x[rows], face)).sum(1)).clip(min=0) / 2
            halves = np.expm1(-4 * middle * np.array([a, b.clip(min=0)]) / variance)
            misses[np.arange(len(rows)), face] = halves.prod(0)
        b, scale = np.abs(b), np.sqrt(2 * variance)
        share = (np.sqrt(np.pi) * a / scale * scipy.special.erfcx((a + b) / scale))[:, None]

        def value(began: Any) -> np.ndarray:
            middle = x[rows] + share * (after[rows] - x[rows])
            gap = np.take_along_axis(self.gaps(middle), face[:, None], 1)
            place = self.onto(middle - gap * self._slant(equation, t, x, rows, face), face)
            return self.value(rows_of(began, rows) + share * rows_of(dt, rows), place)

        return Exit(rows, 1 - misses.prod(1, keepdims=True), share, value)

    def reflect(
        self,
        equation: Equation,
        t: Any,
        x: np.ndarray,
        after: np.ndarray,
        dt: Any,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`after`, pushed back by as much as a draw of the bridge to it went beyond each face."""
        a, b = self.gaps(x), self.gaps(after)
        spread = 2 * self.variances(equation, t, x) * dt * rng.standard_exponential(a.shape)
        push = ((np.sqrt((a - b) ** 2 + spread) - a - b) / 2).clip(min=0)
        return self.inside(self.pushed(after, push, partial(self._slant, equation, t, x)))

    def _slant(
        self, equation: Equation, t: Any, x: np.ndarray, rows: np.ndarray, face: np.ndarray
    ) -> np.ndarray:
        """The mean move of these `rows`, given that the noise adds 1 to their distance.

        It is along sigma sigma' n. Taking the normal n itself would leave a bias of order √dt.
        """
        t, x = rows_of(t, rows), x[rows]
        normals = self.normals(x, face)
        noise = equation.z(t, x, 0.0, normals[:, None])[:, 0]
        variance = (noise**2).sum(1, keepdims=True)
        return np.where(variance > 0, equation.noise(t, x, 0.0, noise) / variance, normals)


class Faces(Fence):
    """Of a box, whose `ends` are (2, d)."""

    def __init__(self, ends: np.ndarray) -> None:
        self.ends = ends
        upper, self.axes = np.isfinite(ends).nonzero()
        self.signs, self.places = 1.0 - 2 * upper, ends[upper, self.axes]
        self.cost = 400 + 30 * len(self.axes) + 40 * ends.shape[1]

    def gaps(self, x: np.ndarray) -> np.ndarray:
        return (x[:, self.axes] - self.places) * self.signs

    def normals(self, x: np.ndarray, face: np.ndarray) -> np.ndarray:
        return (self.axes[face, None] == np.arange(x.shape[1])) * self.signs[face, None]

    def variances(self, equation: Equation, t: Any, x: np.ndarray) -> np.ndarray:
        return equation.variance(t, x, 0.0)[:, self.axes]

    def onto(self, x: np.ndarray, face: np.ndarray) -> np.ndarray:
        return np.where(self.normals(x, face), self.places[face, None], self.inside(x))

    def inside(self, x: np.ndarray) -> np.ndarray:
        return x.clip(*self.ends)

    def pushed(self, x: np.ndarray, push: np.ndarray, slant: Callable[..., Any]) -> np.ndarray:
        x = x.copy()
        for sign in (1, -1):
            x[:, self.axes[self.signs == sign]] += sign * push[:, self.signs == sign]
        return x


class Curved(Fence):
    """One face. `with_normal` gives the distance, (n, 1), and its gradient."""

    def __init__(
        self,
        distance: Callable[[np.ndarray], np.ndarray],
        with_normal: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        cost: float,
    ) -> None:
        self._distance, self._with_normal, self.cost = distance, with_normal, cost

    def gaps(self, x: np.ndarray) -> np.ndarray:
        return self._distance(x)

    def normals(self, x: np.ndarray, face: Any = None) -> np.ndarray:
        normals = np.nan_to_num(self._with_normal(x)[1])
        # Where several walls are as near, as at the centre of a ball, any direction will do.
        normals[~normals.any(1), 0] = 1
        return normals

    def variances(self, equation: Equation, t: Any, x: np.ndarray) -> np.ndarray:
        return (equation.z(t, x, 0.0, self.normals(x)[:, None]) ** 2).sum(-1)

    def onto(self, x: np.ndarray, face: Any = None) -> np.ndarray:
        for _ in range(_NEWTON_STEPS):
            gap, normal = self._with_normal(x)
            x = x - np.nan_to_num(gap * normal / (normal**2).sum(1, keepdims=True))
            if not (np.abs(self._distance(x)) > 1e-9 * np.abs(gap).max(initial=0.0)).any():
                break
        return x

    def inside(self, x: np.ndarray) -> np.ndarray:
        if (is_outside := self._distance(x)[:, 0] < 0).any():
            x = x.copy()
            x[is_outside] = self.onto(x[is_outside])
        return x

    def pushed(self, x: np.ndarray, push: np.ndarray, slant: Callable[..., Any]) -> np.ndarray:
        if len(rows := np.flatnonzero(push)):
            x, push = x.copy(), push[rows]
            # The normal turns, so it is taken where the path was on average as it was pushed.
            normals = self.normals(x[rows] - (self.gaps(x[rows]) + push / 2) * slant(rows, None))
            x[rows] += push * normals / (normals**2).sum(1, keepdims=True)
        return x


def rows_of(value: Any, rows: np.ndarray) -> Any:
    """Those of a time or a step that is (n, 1). A number serves them all."""
    return value[rows] if np.ndim(value) == 2 else value


def ends_of(shape: Any) -> np.ndarray | None:
    """Those of a feature's `shape`, (2, d), if it is a box. A ball on a line is one."""
    if hasattr(shape, "lower"):
        return np.array([shape.lower, shape.upper])
    if shape and len(shape.centre) == 1:
        return shape.centre + shape.radius * np.array([[-1.0], [1.0]])
    return None


def fence_of(equation: Posed, kind: str) -> Fence:
    """Of the feature of this `kind`."""
    feature, fence = equation.features[kind], Fence()
    if (ends := ends_of(feature.shape)) is not None:
        fence = Faces(ends)
    elif feature.shape:
        radius, centre = feature.shape.radius, np.array(feature.shape.centre)

        def distance(x: np.ndarray) -> np.ndarray:
            return radius - np.sqrt(np.einsum("nd,nd->n", x - centre, x - centre))[:, None]

        def with_normal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gap = distance(x)
            return gap, (centre - x) / (radius - gap)

        fence = Curved(distance, with_normal, 1200 + 80 * equation.d)
    else:
        fence = Curved(feature.domain, partial(equation.with_normal, kind), 1500 + 200 * equation.d)
        fence.overhead = 2e6
    if kind == "Boundary":
        fence.value = feature.value
    return fence


def fences_of(equation: Equation) -> dict[str, Fence]:
    """By their kinds, for an equation from `features.posed`."""
    return {kind: equation.features[kind] for kind in KINDS if kind in equation.features}


def inside(equation: Equation, x: np.ndarray) -> np.ndarray:
    """x itself, or the nearest point within all walls."""
    for fence in fences_of(equation).values():
        x = fence.inside(x)
    return x


def revalued(equation: Equation, change: Callable[..., np.ndarray]) -> Mapping[str, Any]:
    """Its features, with `change(value, t, x)` for the value of a `Boundary`."""
    if "Boundary" not in equation.features:
        return equation.features
    fence = copy(equation.features["Boundary"])
    fence.value = partial(change, fence.value)
    return {**equation.features, "Boundary": fence}


class Thinned(NamedTuple):
    """Paths after a step, in which each that met a wall gave way to a copy of another."""

    x: np.ndarray
    lost: float
    """The share of them that met one."""
    values: np.ndarray
    """Each one's chance of stopping at a `Boundary` times the value there, (n, m)."""


def thinned(
    equation: Equation,
    fences: Mapping[str, Fence],
    t: float,
    x: np.ndarray,
    after: np.ndarray,
    dt: float,
) -> Thinned:
    """The step from x to `after`, in which all `fences` stop paths."""
    survival, values = np.ones(len(x)), np.zeros((len(x), equation.m))
    for kind, fence in fences.items():
        if len((met := fence.stop(equation, t, x, after, dt)).rows):
            survival[met.rows] *= 1 - met.chance[:, 0]
            if kind == "Boundary":
                values[met.rows] = met.chance * met.value(t)
    total = (survival + 1e-12).cumsum()
    chosen = np.searchsorted(total, (np.arange(len(x)) + 0.5) / len(x) * total[-1])
    return Thinned(inside(equation, after[chosen]), float(1 - survival.mean()), values)
