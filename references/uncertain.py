"""The most that a call spread is worth if the variance of its share is only known within bounds.

The scheme is explicit and monotone, so it converges to the viscosity solution (Barles and
Souganidis, 1991). Both strikes are nodes of a geometric grid, and two grids are extrapolated.
"""

import math
from functools import cache

import numpy as np
import scipy

from references.estimate import Estimate, Unresolved
from references.refinement import Field, refine

REACH = 6.0  # Deviations at the highest variance, beyond which the spread is worth its payoff.
MOST_NODES = 1.5e8  # Over all time steps, on one grid.
COURANT = 0.8  # The share of the longest monotone step. At 1, odd and even nodes would not mix.


def spread(
    strikes: tuple[float, float],
    variances: tuple[float, float],
    T: float,
    prices: np.ndarray,
    aim: float = 5e-6,
) -> Estimate:
    """At `prices`, (P, 1), for (S - lower strike)⁺ - (S - upper strike)⁺ and no interest."""
    if not prices.min() > 0:
        raise Unresolved("the reference for the spread needs prices above 0")
    (lower, upper), deviation = strikes, math.sqrt(variances[1] * T)
    width, reach = math.log(upper / lower), REACH * deviation + deviation**2 / 2

    @cache
    def on_grid(spacing: float) -> Field:
        beyond = math.ceil(reach / spacing)
        x = lower * np.exp(spacing * np.arange(-beyond, round(width / spacing) + beyond + 1))
        u = _marched(np.clip(x - lower, 0, upper - lower), spacing, variances, T)
        spline = scipy.interpolate.CubicSpline(x, u)
        return lambda prices: spline(np.clip(prices, x[0], x[-1]))

    def extrapolated(spacing: float) -> Field:
        rough, fine = on_grid(2 * spacing), on_grid(spacing)
        return lambda prices: (4 * fine(prices) - rough(prices)) / 3

    first = width / (2 * math.ceil(8 * width / deviation))
    spacings = [
        h
        for h in first / 2.0 ** np.arange(7)
        if (width + 2 * reach) / h * (deviation / h) ** 2 / COURANT < MOST_NODES
    ]
    if len(spacings) < 2:
        raise Unresolved("the grid for the spread would be too large; move the strikes apart")
    probes = np.geomspace(lower * math.exp(-2 * deviation), upper * math.exp(2 * deviation), 50)
    return refine("a monotone scheme", extrapolated, spacings, prices, probes[:, None], aim)


def _marched(u: np.ndarray, spacing: float, variances: tuple[float, float], T: float) -> np.ndarray:
    """u_τ = max over the variances of variance S² u_SS / 2. The ends keep their values."""
    up, down = math.expm1(spacing), -math.expm1(-spacing)
    steps = math.ceil(T * variances[1] / (COURANT * up * down))
    # These three points give S² u_SS / 2, and exactly 0 where u is linear in S.
    stencil = np.array([1 / down, -1 / down - 1 / up, 1 / up]) / (up + down) * T / steps
    for _ in range(steps):
        change = np.correlate(u, stencil)
        u[1:-1] += np.maximum(variances[0] * change, variances[1] * change)
    return u


def of_ratio(vols: tuple[float, float], correlation: float) -> tuple[float, float]:
    """The least and the greatest variance of S_2 / S_1, if each volatility lies within `vols`."""
    low, high = vols
    # The variance is convex, and symmetric in the two. So equal volatilities give its least.
    greatest = max(a**2 + high**2 - 2 * correlation * a * high for a in vols)
    return 2 * (1 - correlation) * low**2, greatest
