"""A call on many shares that jump together."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from harness import Diagonal, Diffusion, Reference, constant
from problems.jumps.merton import Merton, call
from references import merton

VOLATILITIES = (0.1, 0.5)


def _volatilities(d: int) -> np.ndarray:
    return np.linspace(*VOLATILITIES, d)


def _geometric_mean(x: Tensor) -> Tensor:
    # A long time step may leave a price below 0.
    return x.clamp(min=1e-6).log().mean(-1, keepdim=True).exp()


@dataclass(frozen=True)
class JumpBasket(Merton):
    """A European call on the geometric mean of d prices with common jumps, at prices of 100.

    Their noises are independent, with volatilities evenly from 0.1 to 0.5. All jump at once, by one
    factor exp(jump_mean + jump_vol e), and the drift is compensated. f = -rate y. The geometric
    mean follows Merton's model with a dividend, so his series gives u.
    """

    name = "jump_basket"
    positive = ("spot", "strike")

    d: int = 50
    T: float = 1.0
    spot: float = 100.0
    strike: float = 100.0
    rate: float = 0.05
    intensity: float = 1.0
    """The mean number of jumps in a unit of time."""
    jump_mean: float = -0.1
    jump_vol: float = 0.15

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(constant(x, _volatilities, self.d) * x)

    def terminal(self, x: Tensor) -> Tensor:
        return self.strike * (_geometric_mean(x / self.strike) - 1).clamp(min=0)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self.strike * call(self._mean(), 1.0, self.T, t, _geometric_mean(x / self.strike))

    def ground_truth(self, points: np.ndarray) -> Reference:
        means = (points.clip(0) ** (1 / self.d)).prod(-1, keepdims=True)
        return Reference(*merton.call(self._mean(), self.strike, self.T, means))

    def _mean(self) -> merton.Share:
        """The geometric mean, as one share."""
        variance = float(np.mean(_volatilities(self.d) ** 2))
        return self.share((variance / self.d) ** 0.5, dividend=variance * (1 - 1 / self.d) / 2)
