"""What the general methods know of an equation."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from references.estimate import Unresolved
from references.general.survey import Survey

COUPLED = "the drift or the diffusion depends on y or z"
_MOST_GROWTH = 200.0
"""An exponent at which y, and its square, are still numbers."""


class Equation(Protocol):
    """u_t + tr(sigma sigma' D²u) / 2 + b · D u + f = 0 with u(T, .) = g, on float64 arrays.

    x is (..., d). t, y and z are broadcast to (..., 1), (..., m) and (..., m, d).
    """

    d: int
    m: int
    T: float
    coupled: bool
    reads: Mapping[str, str]
    """The arguments that "drift", "diffusion" and "driver" touch, as letters out of "txyz"."""
    features: Mapping[str, Any]
    """By the names of their kinds. `features.posed` brings them into the methods' own form."""

    def drift(self, t: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> np.ndarray:
        """b, (..., d)."""

    def noise(self, t: Any, x: Any, y: Any, dw: Any) -> np.ndarray:
        """sigma dW, (..., d)."""

    def variance(self, t: Any, x: Any, y: Any) -> np.ndarray:
        """The diagonal of sigma sigma', (..., d)."""

    def z(self, t: Any, x: Any, y: Any, jacobian: Any) -> np.ndarray:
        """D_x u sigma, (..., m, d)."""

    def driver(self, t: Any, x: Any, y: Any, z: Any) -> np.ndarray:
        """f, (..., m)."""

    def terminal(self, x: Any) -> np.ndarray:
        """g, (..., m)."""


class Posed(Equation, Protocol):
    """The equation as it was given, and not one that a method derives from it."""

    def with_normal(self, kind: str, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the wall of a feature, (..., 1), and its gradient."""

    def given(self, mean: Callable[[np.ndarray], np.ndarray]) -> "Posed":
        """One player's equation, where the population has this mean at each t."""

    def along(self, base: np.ndarray, line: np.ndarray, normal: np.ndarray) -> "Posed":
        """The equation of s = `normal` · X, with the coefficients read at `base` + s `line`."""

    def linearised(self) -> "Posed":
        """With a first guess of the control in b and sigma, in the place of a `Hamiltonian`."""

    def slopes(self, t: Any, x: Any, y: Any, p: Any, h: Any = 0.0) -> tuple[Any, Any, Any]:
        """The term of a `Hamiltonian`, and its derivatives in p and in h. The last may be None."""

    def survey(self, points: Any) -> Survey:
        """What matters to u(0, `points`)."""


def reads(equation: Equation, letters: str, *coefficients: str) -> bool:
    """Whether any of `coefficients` reads any of `letters`. By default: b, sigma, f and a term."""
    for name in coefficients or ("drift", "diffusion", "driver", "term"):
        possible = "txyz" if equation.coupled or name in ("driver", "term") else "tx"
        if set(letters) & set(possible) & set(equation.reads.get(name, "")):
            return True
    return False


def is_coupled(equation: Equation) -> bool:
    """Whether the forward process needs the solution."""
    return reads(equation, "yz", "drift", "diffusion")


def can_shock(equation: Equation) -> bool:
    """Whether the speed of transport may depend on the solution."""
    return reads(equation, "y", "drift", "term") or all(reads(equation, each) for each in "yz")


def sigma(equation: Equation, t: Any, x: np.ndarray, y: Any) -> np.ndarray:
    """The whole matrix, with its row and column first: (d, d, ...). Only for a small d."""
    columns = [equation.noise(t, x, y, np.broadcast_to(e, x.shape)) for e in np.eye(equation.d)]
    return np.array([[column[..., i] for column in columns] for i in range(equation.d)])


def coefficients(equation: Equation, t: float | np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each of them at (t, x), with g(x) in the place of y."""
    y = equation.terminal(x)
    found = {
        "terminal": y,
        "drift": equation.drift(t, x, y),
        "diffusion": equation.noise(t, x, y, np.ones_like(x)),
        "driver": equation.driver(t, x, y, 0.0),
    }
    if jumps := equation.features.get("Jumps"):
        found["rate"] = jumps.rate(t, x)
    return found


def grown(equation: Equation, survey: Survey, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """How large u may become, (m,). A small seed shows little of what f does to it then."""
    source = equation.T * equation.driver(t, x, 0.0, 0.0)
    largest = np.nanmax(np.abs([survey.low, survey.high, *source]), 0)
    return largest * np.exp(min(survey.front**2 / 2, _MOST_GROWTH))


def require_numbers(equation: Equation, t: float, x: np.ndarray, where: str) -> None:
    """Refuses, naming the coefficient and the place, unless all are finite at `x`, (P, d)."""
    for name, values in coefficients(equation, t, x).items():
        bad = ~np.isfinite(values).all(-1)
        if bad.any():
            place = ", ".join(f"{each:.4g}" for each in x[bad][0])
            raise Unresolved(f"{name} gives no number {where}, x = ({place})")
