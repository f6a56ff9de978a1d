"""An equation's values at fixed points, which tell it from another wherever its data came from."""

import warnings
from functools import cached_property, partial

import numpy as np
import torch

from harness.contracts.diffusion import Diffusion
from harness.contracts.equation import Equation, Function, functions_of, further_shapes, letters_of
from harness.contracts.probe import Point
from harness.plugins.syntax import digest

_REACHES = (0.01, 0.1, 0.5, 2.0, 10.0)
"""How far each batch of points lies from the start points, relative to their size or to 1."""
_COLUMNS = 4
"""A value with more components is cut down to this many combinations of them."""
_KEY_DIGITS = 7
_TOLERANCE = 1e-5
"""Between two processes. A coefficient may compute in float32."""


class Coefficients:
    """The values of `equation` around the start `points`, (P, d)."""

    def __init__(self, equation: Equation, points: np.ndarray) -> None:
        count = max(2, min(32, 4000 // equation.d))  # A full sigma has d² numbers at each point.
        self._starts = points[np.linspace(0, len(points) - 1, count).round().astype(int)]
        self._values, self._features = _values(equation, self._starts), _features(equation)

    @cached_property
    def digest(self) -> str:
        """A hash of them, rounded so that the last bits of another machine do not count."""
        # The factor keeps a size such as 1 or 0.1 away from a step of the exponent.
        exponents = np.floor(np.log10(1.2345 * _sizes(self._values))) - _KEY_DIGITS
        digits = np.rint(self._values / 10.0**exponents)
        return digest(
            [*(part.astype(int).tolist() for part in (exponents, digits)), self._features]
        )

    def differing(self, equation: Equation) -> list[str]:
        """The names of those that have other values in `equation`."""
        if _features(equation) != self._features:
            return ["features"]
        agree = _agree(self._values, _values(equation, self._starts))
        names = enumerate([*functions_of(equation), "T"])
        return [name for i, name in names if not agree[:, i].all()]


def _features(equation: Equation) -> list[str]:
    """What each holds besides its functions."""
    return [
        repr([kind, {name: v for name, v in vars(each).items() if name not in each.functions}])
        for kind, each in equation.features.items()
    ]


def _values(equation: Equation, starts: np.ndarray) -> np.ndarray:
    """(batches, names, points, columns)."""
    (count, d), m, rng = starts.shape, equation.m, np.random.default_rng(0)
    weights, batches = rng.uniform(0.5, 1.5, (max(d, m), _COLUMNS)), []
    around = partial(rng.uniform, -1, 1)
    T = equation.T if np.isfinite(equation.T) else 1.0
    for i, reach in enumerate(_REACHES):
        # The times of all batches interleave, and so meet each piece of a schedule.
        t = T * (rng.permutation(count)[:, None] + (i + 0.4321) / len(_REACHES)) / count
        # A part that the coordinates share moves their mean too.
        shift = (around((count, d)) + around((count, 1))) / 2
        x = starts + reach * np.maximum(np.abs(starts), 1) * shift
        y, z = 0.35 + 20 * reach * around((count, m)), 20 * reach * around((count, m, d))
        point = dict(
            zip("txyzw", map(torch.from_numpy, (t, x, y, z, around((count, d)))), strict=True)
        )
        for letter, shape in further_shapes(equation.features, d).items():
            value = torch.from_numpy(20 * reach * around((count, *shape)))
            point[letter] = value + value.mT if len(shape) == 2 else value
        functions = [*_functions(equation, point), (lambda t: t, "t")]
        # A coefficient that draws random numbers has no value to go by.
        first, again = (np.array([_at(*f, point, weights) for f in functions]) for _ in range(2))
        batches.append(first * _agree(first, again)[:, None, None])
    return np.array(batches)


def _functions(equation: Equation, point: Point) -> list[tuple[Function, str]]:
    """Each with its letters. In a game, a point's mean is the statistics of the one before it."""
    functions = functions_of(equation)
    if field := equation.features.get("MeanField"):

        def mean(t: torch.Tensor) -> torch.Tensor:
            return field.statistics(*(point[letter] for letter in "txyz")).roll(1, 0)

        functions |= functions_of(equation.given(mean))
    return [(f, "w" if k == "initial" else letters_of(equation, k)) for k, f in functions.items()]


def _at(function: Function, letters: str, point: Point, weights: np.ndarray) -> np.ndarray:
    """(points, columns), with zero where there is no number, as outside the function's domain."""
    columns = np.zeros((len(point["x"]), _COLUMNS))
    try:
        with warnings.catch_warnings(action="ignore"):
            value = function(*(point[letter] for letter in letters))
            value = value.apply(point["w"]) if isinstance(value, Diffusion) else value
            values = value.detach().numpy()
    except Exception:
        return columns
    values, width = np.where(np.abs(values) < 1e100, values, 0.0), values.shape[-1]
    columns[:, :width] = values if width <= _COLUMNS else values @ weights[:width]
    return columns


def _sizes(values: np.ndarray) -> np.ndarray:
    """The size of each column. One that is far below the others may be rounding alone."""
    sizes = np.abs(values).max(-2, keepdims=True)
    return np.maximum(sizes, 1e-6 * sizes.max(-1, keepdims=True)).clip(min=1e-100)


def _agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (np.abs(first - second) <= _TOLERANCE * _sizes(first) + 1e-14).all((-2, -1))
