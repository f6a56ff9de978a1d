"""One look at an equation, before anything solves it. It reads the coefficients alone.

These are the finest features that it is sure to see, if they exceed a thousandth of the
coefficient's usual size. A full sigma counts as a larger d.

- A pulse in t: T / 16,000 up to d = 128. Above, d T / 1,000,000, and at worst T / 64.
- A peak, band or layer in x: 1 / 2,000 of the region for d = 1.
- A band or layer across an axis: 1 / 500 of the region up to d = 8. Above, d / 8,000 of it, across
  the first axis, the last or the diagonal. Above d = 2,048 nothing in x is scanned.
- A peak in both coordinates of a plane: 1 / 50 of the region, or 1 / 500 at the origin. Peaks are
  sought up to d = 32.

A jump is always seen if a line crosses it, and a Gaussian peak shows from many widths away.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from harness.contracts.folding import as_a_source
from harness.contracts.stepper import horizon
from harness.contracts.survey.changes import Change, Scans
from harness.contracts.survey.paths import roam
from harness.contracts.survey.reaction import rates_of, region_of
from harness.contracts.survey.reader import Reader

__all__ = ["Change", "Survey", "survey"]

_AT_A_WALL = 0.02
"""The least strength of a change at a wall. The bend there shows as up to a fifth of this."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What matters to u(0, x) at some start points. Trial paths take g(X) for Y, and 0 for Z.

    They jump, follow a first guess of a Hamiltonian's control, and slide along any wall.
    Those of a stationary equation go on for as long as matters.
    """

    t: np.ndarray
    """The times of the trial paths, (steps + 1,)."""
    x: np.ndarray
    """The trial paths, (steps + 1, paths, d)."""
    spread: np.ndarray
    """The largest standard deviation that each coordinate has on them, (d,)."""
    noiseless: np.ndarray
    """For each coordinate, the share of their steps on which it has no noise, (d,)."""

    lower: np.ndarray
    upper: np.ndarray
    """A box around the region from which noise, drift or reaction carry information, (d,)."""
    places: np.ndarray
    """Points all over that region, (n, d). In many dimensions they fill little of the box."""
    front: float
    """How far a front can travel in the time T, in standard deviations of the noise."""
    invaded: bool
    """Whether a front may bring values of g that the paths do not meet."""

    low: np.ndarray
    high: np.ndarray
    """The range of g, and of a wall's value, in the region, (m,)."""
    growth: float
    decay: float
    oscillation: float
    """The largest rates, per unit of time, among the eigenvalues of D_y f. None is negative."""

    times: np.ndarray
    """Where time steps must end to meet each jump and pulse: in order, and inside (0, T)."""
    in_time: tuple[Change, ...]
    in_space: tuple[Change, ...]
    """Where a coefficient changes sharply along t, and along x."""
    moves: bool
    """False if g is constant in the region and f is 0 there, so that u is g."""


def _is_real(change: Change, depth: float) -> bool:
    """Beyond a wall the coefficients stand still, and that bend is none of the equation's."""
    return depth >= 0 and (depth > 2 * change.width or change.strength > _AT_A_WALL)


def survey(equation: Any, points: np.ndarray) -> Survey:
    """Of an `Equation`, from the start `points`, (P, d)."""
    # Far from the paths a coefficient may overflow, or leave its domain.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        T = horizon(equation, points)
        reader, scanned = Reader(equation, T), Reader(as_a_source(equation, points), T)
        paths = roam(reader, points, np.zeros(0))
        scanned.noise(0.0, points[[0, 0]], 0.0, 0.0)  # Shows what a point costs.
        times, in_time = Scans(scanned, paths).in_time()
        if any(change.coefficient != "driver" for change in in_time):
            paths = roam(reader, points, times)
        region, scans = region_of(reader, points, paths, times), Scans(scanned, paths)
        in_space = scans.in_space(region.lower, region.upper, times)
        in_space = tuple(each for each in in_space if _is_real(each, reader.depth(each.x)))
        if sources := [change.x for change in in_space if change.kind == "peak"]:
            times, in_time = scans.in_time(sources)
        growth, decay, oscillation = rates_of(scanned, paths, region, times)
        forces = any(change.coefficient in ("driver", "terminal") for change in in_time + in_space)
        return Survey(
            t=paths.t,
            x=paths.x,
            spread=paths.spread,
            noiseless=(paths.variance <= 0).mean((0, 1)),
            lower=region.lower,
            upper=region.upper,
            places=region.places,
            front=region.front,
            invaded=region.invaded,
            low=region.low,
            high=region.high,
            growth=growth,
            decay=decay,
            oscillation=oscillation,
            times=times,
            in_time=in_time,
            in_space=in_space,
            moves=region.moves or forces or "Hamiltonian" in equation.features,
        )
