"""What an equation may have besides its four coefficients. It is refused unless it is claimed."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from harness.contracts.constant import constant
from harness.errors import RequestError, one_line

if TYPE_CHECKING:
    from torch import Tensor

    from harness.contracts.domains import Ball, Box, Distance


class Signature(NamedTuple):
    """How a function of an equation is called."""

    letters: str
    """Its arguments, out of "txyz"; e for the marks of a jump, p for ∇u and h for the Hessian."""
    width: str
    """The size that its value has on the last axis: "d", "m", "1", or "k" for any."""


SIGNATURES = {
    # Sigma comes first, since its columns give z its shape.
    "diffusion": Signature("txy", "d"),
    "drift": Signature("txyz", "d"),
    "driver": Signature("txyz", "m"),
    "terminal": Signature("x", "m"),
    "exact": Signature("tx", "m"),
    "payoff": Signature("tx", "m"),
    "domain": Signature("x", "1"),
    "value": Signature("tx", "m"),
    "statistics": Signature("txyz", "k"),
    "initial": Signature("x", "d"),
    "rate": Signature("tx", "1"),
    "land": Signature("txe", "d"),
    "term": Signature("txyph", "1"),
}
COEFFICIENTS = ("diffusion", "drift", "driver", "terminal")
_MOST_DATES = 100_000


@dataclass(frozen=True)
class Feature:
    """A part of an equation that a method must not ignore."""

    functions: ClassVar[tuple[str, ...]] = ()
    """Its fields that are functions, each with its line in `SIGNATURES`."""

    def posed(self, problem: Any) -> Self:
        """As a solver gets it. Raises `ValueError`, with the fix, if it is wrong."""
        return self


@dataclass(frozen=True)
class Obstacle(Feature):
    """u ≥ `payoff(t, x)`, (..., 1), at `dates`.

    They are None for all times, a count n for kT/n with k = 1..n, or the times themselves. A solver
    gets None or the times, in order.
    """

    payoff: Callable[[Tensor, Tensor], Tensor]
    dates: int | Sequence[float] | None = None

    functions = ("payoff",)

    def posed(self, problem: Any) -> Self:
        T = float(problem.T)
        if problem.m != 1:
            raise ValueError(f"it needs m = 1, not {problem.m}")
        if self.dates is None:
            return self
        if math.isinf(T):
            raise ValueError("dates need a finite T; leave them out, for exercise at all times")
        dates: Any = self.dates
        times: list[float] = []
        if isinstance(dates, Integral):
            count = int(dates) if dates is not True and int(dates) <= _MOST_DATES else 0
            times = [T * (k / count) for k in range(1, count + 1)]
        elif not isinstance(dates, str):
            with suppress(TypeError, ValueError):
                times = [float(t) for t in islice(dates, _MOST_DATES + 1)]
        if not 0 < len(times) <= _MOST_DATES:
            raise ValueError(
                f"dates must be None, a count up to {_MOST_DATES:,} or a list of times, not "
                f"{self.dates!r:.60}"
            )
        if outside := [t for t in times if not (0 <= t <= T or math.isclose(t, T, rel_tol=1e-6))]:
            raise ValueError(f"dates must lie from 0 to T = {T:g}, and {outside[0]:g} does not")
        return replace(self, dates=tuple(sorted({min(t, T) for t in times})))


@dataclass(frozen=True)
class Boundary(Feature):
    """X stops where it leaves `domain`, and u = `value(t, x)`, (..., m), there.

    A solver gets `domain` as a function, the signed distance, and a `Box` or `Ball` as `shape`.
    """

    domain: Distance
    value: Callable[[Tensor, Tensor], Tensor]
    shape: Box | Ball | None = field(default=None, kw_only=True, repr=False)

    functions = ("domain", "value")

    def posed(self, problem: Any) -> Self:
        return replace(self, **_shaped(self.domain, problem.d))


@dataclass(frozen=True)
class Reflection(Feature):
    """X is reflected along the normal, so u has no slope across the wall of `domain`."""

    domain: Distance
    shape: Box | Ball | None = field(default=None, kw_only=True, repr=False)

    functions = ("domain",)

    def posed(self, problem: Any) -> Self:
        return replace(self, **_shaped(self.domain, problem.d))


def _shaped(domain: Distance, d: int) -> dict[str, Any]:
    shape = domain.posed(d) if hasattr(domain, "posed") else None
    return {"domain": shape or domain, "shape": shape}


@dataclass(frozen=True)
class MeanField(Feature):
    """The mean of `statistics(t, x, y, z)`, (..., k), over the population, is the `mean` of the
    coefficients that have such a parameter.

    `initial(e)` makes the population's start from standard normal e, (..., d). A solver always
    gets it, and gives a coefficient the mean by keyword, or all of them by `Equation.given`.
    """

    statistics: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    initial: Callable[[Tensor], Tensor] | None = None
    readers: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    """For a solver: the names of the functions that have a parameter `mean`."""

    functions = ("statistics", "initial")

    def posed(self, problem: Any) -> Self:
        if math.isinf(problem.T):
            raise ValueError("the population changes with the time, so it needs a finite T")
        if self.initial is not None:
            return self
        start = tuple(map(float, problem.start()))
        return replace(self, initial=lambda e: e.new_zeros(e.shape) + constant(e, start))


@dataclass(frozen=True)
class ImplicitNoise(Feature):
    """Sigma reads z, which a solver gives it as `diffusion(t, x, y, z)`."""


@dataclass(frozen=True)
class Stationary(Feature):
    """T is infinite, and u does not depend on t. `terminal` gives zero."""


def features_of(problem: Any) -> dict[str, Feature]:
    """Those of `problem`, by the names of their kinds."""
    found: dict[str, Feature] = {}
    for feature in _declared(problem) + _implied(problem):
        if not isinstance(feature, Feature):
            raise RequestError(
                f"{problem.name}: features() holds {feature!r:.60}; return only features, as in "
                "[Obstacle(self.payoff)]"
            )
        kind = next(cls for cls in type(feature).__mro__ if Feature in cls.__bases__).__name__
        try:
            if kind in found:
                raise ValueError("it is given twice; join the two into one")
            found[kind] = feature.posed(problem)
            for name in feature.functions:
                if not callable(getattr(found[kind], name)):
                    letters = ", ".join(SIGNATURES[name].letters)
                    raise ValueError(f"{name} must be a function of ({letters})")
        except ValueError as error:
            raise RequestError(f"{problem.name}: {kind}: {error}") from error
    return found


def _implied(problem: Any) -> list[Feature]:
    """Those that a problem has by how it is written."""
    return [ImplicitNoise()] * _takes_z(problem) + [Stationary()] * (math.inf == problem.T)


def _takes_z(problem: Any) -> bool:
    needed = [name for name, is_needed in parameters(problem.diffusion).items() if is_needed]
    return len([name for name in needed if name != "mean"]) > 3


def parameters(function: Any) -> dict[str, bool]:
    """Its named parameters, each with whether it needs a value."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = (p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return {p.name: p.default is p.empty for p in named}


def _declared(problem: Any) -> list[Any]:
    """A problem may have a helper of its own by this name, which gives no feature."""
    try:
        given = getattr(problem, "features", ())
        if inspect.ismethod(given) or inspect.isfunction(given):
            needed = (p.default is p.empty for p in inspect.signature(given).parameters.values())
            given = () if any(needed) else given()
        if isinstance(given, Iterator):
            given = list(islice(given, 100))
    except NotImplementedError:
        return []
    except Exception as error:
        raise RequestError(f"{problem.name}: features() raised {one_line(error)}") from error
    items = list(given) if isinstance(given, list | tuple | set) else [given]
    kinds = (item if isinstance(item, type) else type(item) for item in items)
    return items if any(issubclass(kind, Feature) for kind in kinds) else []


def answers_for(problem: Any, method: str) -> bool:
    """Whether `exact` or `ground_truth` counts. One from before a feature was added does not."""

    def owner(name: str) -> type:
        return next((cls for cls in type(problem).__mro__ if name in vars(cls)), type(problem))

    adders = ["features"] * bool(_declared(problem)) + ["diffusion"] * _takes_z(problem)
    return all(issubclass(owner(method), owner(name)) for name in adders)


def refusal(method: Any, equation: Any) -> str | None:
    """Why a solver or a reference method does not take `equation`, or None if it does.

    No claim is inherited, since a subclass may replace just the part that honoured it.
    """
    claims = vars(type(method)).get("handles", ())
    claims = claims if isinstance(claims, list | tuple | set) else [claims]
    claimed = [getattr(claim, "__name__", claim) for claim in claims]
    if lacking := [kind for kind in equation.features if kind not in claimed]:
        is_unfolded = "Hamiltonian" in lacking and not equation.features["Hamiltonian"].hessian
        return f"it does not handle the feature {' or '.join(lacking)}" + is_unfolded * (
            ", and the term is no part of the driver here, since Z does not give ∇u where sigma "
            "is singular, or tiny beside the control"
        )
    return method.skip(equation)
