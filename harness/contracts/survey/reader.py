"""The coefficients on arrays, at points where they may give no number."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from harness.contracts.diffusion import Full
from harness.contracts.walls import distance_of, nearest

_AT_ONCE = 2**21
"""The numbers in one call of a coefficient, which bounds the memory."""
_JUMPING = 0.05
"""The least share of the paths that jump, so that a rare crash is seen."""


class Reader:
    """t is (..., 1) or a number. A coefficient that raises an error gives NaN.

    It reads b and sigma under the first guess of a Hamiltonian's control.
    """

    def __init__(self, equation: Any, T: float) -> None:
        self.is_guessed = bool(getattr(equation.features.get("Hamiltonian"), "hessian", None))
        """Whether sigma is a root of a guessed covariance, which never changes its sign."""
        equation = equation.linearised()
        self._equation, self._distance = equation, distance_of(equation.features)
        self.d, self.m, self.T = equation.d, equation.m, T
        self.cost: float = self.d
        """The numbers that one point costs."""

    def reads(self, name: str, letters: str) -> bool:
        """Whether the coefficient reads any of `letters`."""
        free = "txyz" if self._equation.coupled or name == "driver" else "tx"
        return bool(set(letters) & set(free) & set(self._equation.reads.get(name, "x")))

    def afford(self, numbers: float, least: int, most: int) -> int:
        """How many points cost about so many numbers."""
        return int(np.clip(numbers / self.cost, least, most))

    def drift(self, t: Any, x: np.ndarray, y: Any, z: Any = 0.0) -> np.ndarray:
        """b, (..., d)."""
        return self._read(self._equation.drift, self.d, t=t, x=x, y=y, z=z)

    def noise(self, t: Any, x: np.ndarray, y: Any, dw: Any) -> np.ndarray:
        """sigma dW, (..., d)."""
        return self._read(self._noise, self.d, t=t, x=x, y=y, w=dw)

    def driver(self, t: Any, x: np.ndarray, y: Any, z: Any = 0.0) -> np.ndarray:
        """f, (..., m)."""
        return self._read(self._equation.driver, self.m, t=t, x=x, y=y, z=z)

    def terminal(self, x: np.ndarray) -> np.ndarray:
        """g, (..., m)."""
        return self._read(self._equation.terminal, self.m, x=x)

    def jumped(self, t: float, x: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        """x, (n, d), after its jumps in a time `dt`. Where they are rare, more of them are made."""
        if not (jumps := self._equation.features.get("Jumps")):
            return x
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        at = torch.full((len(x), 1), t, dtype=torch.float64), torch.tensor(x)
        with suppress(ArithmeticError, LookupError, RuntimeError, ValueError):
            usual = float(jumps.rate(*at).nanmean()) * self.T
            return jumps.after(*at, dt * max(1, _JUMPING / usual), generator).detach().numpy()
        return x

    def inside(self, x: np.ndarray) -> np.ndarray:
        """x itself, or the nearest point of the domain."""
        return nearest(self._distance, torch.tensor(x)).numpy() if self._distance else x

    def depth(self, x: np.ndarray) -> float:
        """The signed distance of one point from the wall, if there is one."""
        return float(self._distance(torch.tensor(x))) if self._distance else np.inf

    def wall_values(self, x: np.ndarray) -> np.ndarray:
        """The value of a `Boundary` at x, (n, d), from t = 0 to T: (n, m). With none, (0, m)."""
        if not (boundary := self._equation.features.get("Boundary")):
            return np.zeros((0, self.m))
        return self._read(boundary.value, self.m, t=np.linspace(0, self.T, len(x))[:, None], x=x)

    def _noise(self, t: Any, x: Any, y: Any, dw: Any) -> Any:
        sigma = self._equation.diffusion(t, x, y)
        if isinstance(sigma, Full):
            self.cost = self.d * max(1, self.d / (8 if sigma.value.ndim > 2 else 200))
        return sigma.apply(dw)

    def _read(self, function: Callable[..., Any], width: int, **given: Any) -> np.ndarray:
        d, m = self.d, self.m
        last = {"t": (1,), "x": (d,), "y": (m,), "z": (m, d), "w": (d,)}
        lead = np.broadcast_shapes(*(np.shape(v)[: -len(last[k])] for k, v in given.items()))
        arguments = [
            torch.from_numpy(np.require(value, np.float64, ["C", "W"])).expand(*lead, *last[letter])
            for letter, value in given.items()
        ]
        values = np.full((*lead, width), np.nan)
        rows = max(1, int(_AT_ONCE / (self.cost * np.prod(lead[1:]))))
        for i in range(0, lead[0], rows):
            try:
                part = function(*(argument[i : i + rows] for argument in arguments))
                values[i : i + rows] = part.detach().numpy()
            except (ArithmeticError, LookupError, RuntimeError, ValueError):
                continue
        values[np.isinf(values)] = np.nan
        return values


def spaced(items: np.ndarray, most: int) -> np.ndarray:
    """At most so many of `items`, evenly from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]
