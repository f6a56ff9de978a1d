"""What the options of this suite have in common: Merton's model, and his series for a call."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from harness import Diagonal, Diffusion, Jumps, Problem, Reference, RequestError, constant
from references import merton
from references.merton import Share

LARGEST_JUMP = 10.0
"""Of the mean and the deviation of a log-jump. Beyond it the compensation overflows in float32."""


class Merton(Problem):
    """At this `intensity` all prices jump by one lognormal factor. The drift is compensated."""

    spot: float
    strike: float
    rate: float
    intensity: float
    jump_mean: float
    jump_vol: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("intensity", "jump_vol"):
            if getattr(self, name) < 0:
                raise RequestError(f"{name} must not be negative, not {getattr(self, name)}")
        for name in ("jump_mean", "jump_vol"):
            if abs(getattr(self, name)) > LARGEST_JUMP:
                raise RequestError(
                    f"{name} is that of the logarithm of a jump's factor, so its size must be at "
                    f"most {LARGEST_JUMP:g}, not {getattr(self, name)}"
                )

    def share(self, vol: float, dividend: float = 0.0) -> Share:
        """One share with these jumps."""
        return Share(self.rate, dividend, vol, self.intensity, self.jump_mean, self.jump_vol)

    def features(self) -> list[Any]:
        """The jumps."""
        return [Jumps(self.intensity, self.land)]

    def land(self, t: Tensor, x: Tensor, e: Tensor) -> Tensor:
        """The prices after a jump."""
        return x * (self.jump_mean + self.jump_vol * e).exp()

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (self.rate - self.intensity * math.expm1(self.jump_mean + self.jump_vol**2 / 2)) * x

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.rate * y

    def start(self) -> Sequence[float]:
        return [self.spot] * self.d


class OneShare(Merton):
    """It has the volatility `vol` between its jumps."""

    d = 1
    vol: float

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(self.vol * x)


class Call(OneShare):
    """A European call on it."""

    def terminal(self, x: Tensor) -> Tensor:
        return (x - self.strike).clamp(min=0)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return call(self.share(self.vol), self.strike, self.T, t, x)

    def ground_truth(self, points: np.ndarray) -> Reference:
        return Reference(*merton.call(self.share(self.vol), self.strike, self.T, points))


def _terms(share: Share, T: float, tail: float) -> np.ndarray:
    """For each number n of jumps: n, log(intensity^n / n!), the log-gain and the variance."""
    n = np.arange(merton.terms(share, T, tail))
    weights = scipy.special.xlogy(n, share.intensity) - scipy.special.gammaln(n + 1)
    return np.stack([n, weights, n * share.log_gain, n * share.jump_vol**2])


def call(share: Share, strike: float, T: float, t: Tensor, price: Tensor) -> Tensor:
    """Merton's series, with the terms that the dtype can tell."""
    tail = max(merton.TAIL, torch.finfo(price.dtype).eps / 10)
    n, weights, gains, variances = constant(price, _terms, share, T, tail)
    tau = (T - t).clamp(min=1e-24)  # The formula divides by its root.
    chances = weights + n * tau.log() - (share.intensity + share.rate) * tau
    forward = (price / strike).clamp(min=1e-12).log() + share.growth * tau + gains
    deviation = (share.vol**2 * tau + variances).sqrt()
    # In the units of erfc, which keeps the digits of the lower tail.
    score, half = forward / (-math.sqrt(2) * deviation), deviation / math.sqrt(8)
    worth = (chances + forward).exp() * (score - half).erfc() - chances.exp() * (
        score + half
    ).erfc()
    return strike / 2 * worth.sum(-1, keepdim=True)
