"""Options on one share that diffuses and makes lognormal jumps.

A call is Merton's series, a Poisson mixture of Black's prices. A put with early exercise steps from
one date to the one before on a grid of log-prices, where a Fourier transform gives the expectation
over the diffusion and the jumps. Exercise at any time is the limit of many dates.
"""

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy

from references.estimate import Estimate, Unresolved
from references.refinement import Field, refine

TAIL = 1e-14  # The chance of more jumps than the series counts.
MOST_TERMS = 2000
ESCAPE = 1e-9  # The chance that a path ends beyond the grid.
MOST_NODES = 1e8  # Over all dates, on one grid.
NODES_PER_STEP = 2.0  # In a deviation of the diffusion between two dates. Fewer would alias.


@dataclass(frozen=True)
class Share:
    """It grows on average at rate - dividend. Log-jumps are normal and come at this intensity."""

    rate: float
    dividend: float
    vol: float
    intensity: float
    jump_mean: float
    jump_vol: float

    @property
    def log_gain(self) -> float:
        """The logarithm of the mean factor of a jump."""
        return self.jump_mean + self.jump_vol**2 / 2

    @property
    def growth(self) -> float:
        """The drift between the jumps, over the price."""
        return self.rate - self.dividend - self.intensity * math.expm1(self.log_gain)

    def cumulant(self, s: np.ndarray) -> np.ndarray:
        """log E (S_1 / S_0)^s."""
        jumps = self.intensity * np.expm1(s * self.jump_mean + (s * self.jump_vol) ** 2 / 2)
        return s * self.growth + s * (s - 1) * self.vol**2 / 2 + jumps


def terms(share: Share, T: float, tail: float = TAIL) -> int:
    """So many terms of the series leave out less than `tail` of the price of the share."""
    counts = np.arange(MOST_TERMS)
    left = scipy.special.pdtrc(counts, share.intensity * T * math.exp(share.log_gain))
    if not left[-1] < tail:
        raise Unresolved("Merton's series would need too many terms; lower the intensity or T")
    return 1 + int(np.argmax(left < tail))


def call(share: Share, strike: float, T: float, prices: np.ndarray) -> Estimate:
    """A European call at `prices`, (P, 1)."""
    if not prices.min() > 0:
        raise Unresolved("Merton's series needs prices above 0")
    n = np.arange(terms(share, T))
    expected = share.intensity * T
    chances = scipy.special.xlogy(n, expected) - expected - scipy.special.gammaln(n + 1)
    forward = np.log(prices / strike) + share.growth * T + n * share.log_gain
    deviation = np.sqrt(share.vol**2 * T + n * share.jump_vol**2)
    held, paid = (scipy.special.ndtr(forward / deviation + k * deviation) for k in (0.5, -0.5))
    total = (np.exp(chances + forward) * held - np.exp(chances) * paid).sum(-1, keepdims=True)
    # Rounding adds to the tail, and grows with the logarithms of the chances.
    error = TAIL * (2 + expected) * max(prices.max(), strike)
    return Estimate("Merton's series", strike * math.exp(-share.rate * T) * total, float(error))


def put(
    share: Share, strike: float, T: float, dates: int | None, prices: np.ndarray, aim: float = 1e-5
) -> Estimate:
    """At `prices`, (P, 1), with exercise at kT / `dates`, or at any time."""
    if not prices.min() > 0:
        raise Unresolved("the reference for the put needs prices above 0")
    spread = share.vol * math.sqrt(T)
    probes = strike * np.exp(spread * np.linspace(-3, 3, 50))[:, None]
    logs = np.log(np.vstack([prices, probes]) / strike)
    ends = logs.min() - _reach(share, T, -1), logs.max() + _reach(share, T, 1)

    @cache
    def bermudan(count: int, spacing: float) -> Field:
        spline = _bermudan(share, T, count, ends, spacing)
        return lambda prices: strike * spline(np.log(prices / strike))

    def count_for(spacing: float) -> int:
        return dates or round((spread / (NODES_PER_STEP * spacing)) ** 2)

    def american(spacing: float) -> Field:
        # The errors of the dates and of the grid are both in proportion to the squared spacing.
        rough, fine = (bermudan(count_for(h), h) for h in (2 * spacing, spacing))
        return lambda prices: np.maximum((4 * fine(prices) - rough(prices)) / 3, strike - prices)

    first = spread / (NODES_PER_STEP * max(16, math.sqrt(dates or 1)))
    spacings = [
        h
        for h in first / 2.0 ** np.arange(6)
        if (ends[1] - ends[0]) / h * count_for(h) < MOST_NODES
    ]
    if len(spacings) < 2:
        raise Unresolved("the grid for the put would be too large; raise vol, or take fewer dates")
    solve = partial(bermudan, dates) if dates else american
    return refine("Fourier steps", solve, spacings, prices, probes, aim)


def _reach(share: Share, T: float, side: int) -> float:
    """How far the log-price moves to this side at any time up to T, by Chernoff's bound."""
    s = np.geomspace(1e-2, 1e4, 200)
    with np.errstate(all="ignore"):
        return np.nanmin((T * np.maximum(share.cumulant(side * s), 0) - math.log(ESCAPE)) / s)


def _bermudan(
    share: Share, T: float, dates: int, ends: tuple[float, float], spacing: float
) -> Field:
    """In units of the strike and in the log-price. The grid wraps round, far from any point."""
    size = scipy.fft.next_fast_len(math.ceil((ends[1] - ends[0]) / spacing) + 2, real=True)
    x = spacing * (math.floor(ends[0] / spacing) + np.arange(size))
    frequencies = 2 * math.pi * scipy.fft.rfftfreq(size, spacing)
    step = np.exp(T / dates * (share.cumulant(1j * frequencies) - share.rate))
    payoff, u = -np.expm1(np.minimum(x, 0)), np.zeros(size)
    for _ in range(dates):
        u = scipy.fft.irfft(step * scipy.fft.rfft(np.maximum(u, payoff)), size)
    return scipy.interpolate.CubicSpline(x, u)
