"""What the survey of an equation has found, as far as the general methods use it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

FAR_FRONT = 2.25
"""A front that travels fewer standard deviations brings only values of g that paths meet."""
_CONTRAST = 0.02
"""Weaker layers in sigma² shift its effective value by less than 1e-4."""
_BARRIER = 1e-3
"""The share of the paths that a sharp feature of the drift must turn back, to matter."""
_ABRUPT = 0.03
"""In standard deviations of the paths: the noise of one of 1,000 steps."""


class Change(Protocol):
    """A "jump", a "peak" or "layers" in a coefficient. `axis` is None along a diagonal."""

    kind: str
    coefficient: str
    t: float
    x: np.ndarray
    axis: int | None
    width: float
    strength: float


class Survey(Protocol):
    """See "The survey" in docs/reference/checks.md."""

    t: np.ndarray
    x: np.ndarray
    spread: np.ndarray
    places: np.ndarray
    front: float
    low: np.ndarray
    high: np.ndarray
    times: np.ndarray
    in_space: Sequence[Change]


def share(survey: Survey, change: Change) -> float:
    """Its width, in standard deviations of the paths."""
    spread = np.median(survey.spread) if change.axis is None else survey.spread[change.axis]
    return float(change.width / spread) if spread else np.inf


def moments(survey: Survey, T: float, uniform: np.ndarray) -> np.ndarray:
    """Times from numbers in [0, 1], which fall into each pulse as often as between two."""
    edges = np.array([0, *survey.times, T])
    return np.interp(uniform, np.linspace(0, 1, len(edges)), edges)


def sources(survey: Survey) -> list[Change]:
    """The sharp peaks of f and g."""
    peaks = [change for change in survey.in_space if change.kind == "peak"]
    return [peak for peak in peaks if peak.coefficient in ("driver", "terminal")]


def textures(survey: Survey) -> list[Change]:
    """The layers and peaks of b and sigma that a long step averages wrongly, the finest first."""
    found = [
        change
        for change in survey.in_space
        if change.kind != "jump"
        and {
            "diffusion": change.strength > _CONTRAST,
            "drift": change.strength * share(survey, change) > _BARRIER,
        }.get(change.coefficient)
    ]
    return sorted(found, key=lambda change: share(survey, change))


def abrupt(survey: Survey) -> list[Change]:
    """The changes in x, less the jumps that are merely steep."""
    return [c for c in survey.in_space if c.kind != "jump" or share(survey, c) < _ABRUPT]


def described(change: Change) -> str:
    """For a refusal."""
    if change.kind == "layers":
        return f"the {change.coefficient} has layers about {change.width:.2g} apart"
    return f"the {change.coefficient} has a sharp peak about {change.width:.2g} wide"


def explained(survey: Survey, reason: str) -> str:
    """`reason`, after the feature that is its likely cause."""
    found = textures(survey) + sources(survey)
    return f"{described(found[0])}, and {reason}" if found else reason
