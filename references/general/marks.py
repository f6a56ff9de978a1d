"""A short quadrature for the marks of a jump, whatever `land` does with them.

A long Sobol' rule gives the means of many waves in the place of landing. Nonnegative least squares
then picks a few of its nodes that give the same means. So the rule follows the law of the landing:
it needs no smoothness in e, and its length does not grow with the number of marks.
"""

from typing import NamedTuple

import numpy as np
import scipy

from references.estimate import Unresolved, blocks
from references.general.domain import Axis, Pilot
from references.general.equation import Equation

_ANCHORS = 7
"""The places on the pilot paths from which the jumps are tried."""
_FIRST_WAVES, _MOST_WAVES = 48, {1: 250, 2: 110}
_FIRST_POWER, _MOST_POWER = 14, 18
"""Of 2, for the length of the long rule. It misplaces a jump of `land` by one of its nodes."""
_MOST_NUMBERS = 2**23
_FARTHEST = 7.4
"""Beyond this mark, the normal distribution function in a user's `land` would round to 1."""
_WIDENING = 1.4
"""The long rule's law is wider by this over the number of marks, so that it reaches the tails."""
_FREQUENCY = {1: 0.3, 2: 0.25}
"""Of the first wave, for landings on a curve and in the plane. Higher ones would leave gaps."""
_EXACT = 100.0
"""The weight of the mass and of the mean landing, which a high rate multiplies."""


class Rule(NamedTuple):
    """Marks, (K, marks), and positive weights of sum 1, (K,)."""

    marks: np.ndarray
    weights: np.ndarray


def rule_for(equation: Equation, pilot: Pilot, axes: list[Axis], level: int) -> Rule:
    """Each `level` has a longer rule of its own, so that the grids' differences show its error."""
    jumps, rng = equation.features["Jumps"], np.random.default_rng(level)
    marks, weights = _long_rule(jumps.marks, level, rng)
    means, places = [], []
    for t, x in zip(*pilot.sample(_ANCHORS), strict=True):
        landed = jumps.land(t, np.broadcast_to(x, (len(marks), len(x))), marks)
        if np.isfinite(landed).all():
            straight = np.array([axis.straighten(landed[:, i]) for i, axis in enumerate(axes)]).T
            means.append(_standard(landed, weights))
            straight = np.where(np.isfinite(straight).all(0), straight, landed)
            places.append(2 * np.arcsinh(_standard(straight, weights) / 2))
    if not places:
        raise Unresolved("land gives no number for some marks, all along the paths")
    moving = np.flatnonzero(np.any([each.any(0) for each in places], 0))
    dimension = max(min(len(moving), jumps.marks), 1)
    # Elsewhere `land` may tell marks apart that all these places take alike.
    places = [each[:, moving] for each in places if each.any()] + [marks[:, :dimension]]
    count = min(round(_FIRST_WAVES * 1.5**level), _MOST_WAVES[equation.d])
    waves = _waves(places, count, dimension, rng)

    def tests(rows: np.ndarray) -> np.ndarray:
        phases = [place[rows] @ wave[:-1] + wave[-1] for place, wave in waves]
        exact = _EXACT * np.hstack([np.ones((len(rows), 1)), *(each[rows] for each in means)])
        return np.hstack([exact, np.cos(np.hstack(phases).astype(np.float32))])

    wanted = sum(weights[rows] @ tests(rows) for rows in blocks(np.arange(len(marks)), 2048))
    outward = np.argsort(-np.abs(np.hstack(places)).max(1))
    tails = outward[np.geomspace(1, len(marks), 2 * count).astype(int) - 1]
    tried = np.union1d(np.arange(min(8 * count, len(marks))), tails)
    try:
        found = scipy.optimize.nnls(tests(tried).T, wanted, maxiter=100 * count)[0]
    except RuntimeError:
        raise Unresolved("no short quadrature was found for the marks of the jumps") from None
    return Rule(marks[tried[found > 0]], found[found > 0] / found.sum())


def _long_rule(marks: int, level: int, rng: np.random.Generator) -> Rule:
    power = min(_FIRST_POWER + level, _MOST_POWER, int(np.log2(_MOST_NUMBERS / marks)))
    uniform, wider = (
        scipy.stats.qmc.Sobol(marks, seed=rng).random_base2(power),
        1 + _WIDENING / marks,
    )
    normal = scipy.special.ndtri(uniform + 2.0**-31)
    weights = scipy.special.softmax((normal**2).sum(1) * (1 - wider**2) / 2)
    return Rule((wider * normal).clip(-_FARTHEST, _FARTHEST), weights)


def _standard(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a mean of 0 and a mean size of 1; or 0, in a column that does not vary."""
    centred = x - weights @ x
    return np.where(np.ptp(x, axis=0) > 0, centred / (weights @ np.abs(centred)), 0.0)


def _waves(
    places: list[np.ndarray], count: int, dimension: int, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each of the `places`, (n, k), with its share of the waves: k frequencies over a phase."""
    j = np.arange(1, count + 1)
    # The golden angle spreads them evenly over a disc.
    angle, phase = j * np.pi * (3 - np.sqrt(5)), rng.uniform(0, 2 * np.pi, count)
    size, found = _FREQUENCY[dimension] * j ** (1 / dimension), []
    for k, place in enumerate(places):
        directions = [np.cos(angle), np.sin(angle)] if place.shape[1] == 2 else [np.ones(count)]
        found.append((place, np.vstack([size * np.array(directions), phase])[:, k :: len(places)]))
    return found
