"""A call spread under uncertain volatility."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from harness import Diagonal, Diffusion, Hamiltonian, Reference
from problems.fully_nonlinear.spread import Spread
from references import uncertain


@dataclass(frozen=True)
class UncertainSpread(Spread):
    """The most that a call spread is worth for a volatility within bounds, at a price of 100.

    u_t + max over vol of vol² S² u_SS / 2 = 0, and g = (S - strike_low)⁺ - (S - strike_high)⁺.
    sigma is vol_low S, and the Hamiltonian is what vol_high adds where u is convex.
    """

    name = "uncertain_spread"
    citation = "after J. Guyon, P. Henry-Labordère, on the uncertain volatility model"
    d = 1

    T: float = 1.0
    spot: float = 100.0
    strike_low: float = 90.0
    strike_high: float = 110.0
    vol_low: float = 0.1
    vol_high: float = 0.2

    def features(self) -> list[Hamiltonian]:
        """The choice of the volatility."""
        return [Hamiltonian(self.term, "diagonal")]

    def term(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor) -> Tensor:
        """What the best volatility adds to the lowest."""
        return (self.vol_high**2 - self.vol_low**2) / 2 * x**2 * h.clamp(min=0)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(self.vol_low * x)

    def terminal(self, x: Tensor) -> Tensor:
        return (x - self.strike_low).clamp(0, self.strike_high - self.strike_low)

    def ground_truth(self, points: np.ndarray) -> Reference:
        strikes, variances = (
            (self.strike_low, self.strike_high),
            (self.vol_low**2, self.vol_high**2),
        )
        return Reference(*uncertain.spread(strikes, variances, self.T, points))
