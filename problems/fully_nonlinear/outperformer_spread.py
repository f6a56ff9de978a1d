"""A spread on how far one share outperforms another, under two uncertain volatilities."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from harness import Diffusion, Hamiltonian, Reference, RequestError, Scalar, constant
from problems.fully_nonlinear.spread import Spread
from references import uncertain
from references.estimate import Unresolved


@dataclass(frozen=True)
class OutperformerSpread(Spread):
    """The most that an outperformer spread is worth, at prices of 100.

    Each of two correlated shares has a volatility within bounds, and
    g = (S_2 - strike_low S_1)⁺ - (S_2 - strike_high S_1)⁺. sigma is 0, since the Hamiltonian holds
    all the noise. u is S_1 times a function of S_2 / S_1, which gives the reference.
    """

    name = "outperformer_spread"
    citation = "after J. Guyon, P. Henry-Labordère, on the uncertain volatility model"
    d = 2

    T: float = 1.0
    spot: float = 100.0
    strike_low: float = 0.9
    strike_high: float = 1.1
    vol_low: float = 0.1
    vol_high: float = 0.2
    correlation: float = -0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not -1 < self.correlation < 1:
            raise RequestError(f"correlation must be above -1 and below 1, not {self.correlation}")

    def features(self) -> list[Hamiltonian]:
        """The choice of both volatilities."""
        return [Hamiltonian(self.term)]

    def term(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor) -> Tensor:
        """The maximum of Σ vol_i vol_j correlation_ij S_i S_j h_ij / 2 over both volatilities.

        The form is homogeneous, so a maximum lies on an edge of their box: one volatility is at an
        end, and the other is at an end too, or at the vertex of its parabola.
        """
        own = (x**2 * h.diagonal(0, -2, -1))[..., None]
        other = own.flip(-2)
        mixed = self.correlation * x[..., 0] * x[..., 1] * (h[..., 0, 1] + h[..., 1, 0]) / 2
        ends = constant(x, [self.vol_low, self.vol_high])
        slope = mixed[..., None, None] * ends
        # The slope of a maximum is that at the best point held still.
        vertex = slope.detach() / (-other.detach()).clamp(min=torch.finfo(x.dtype).tiny)
        choices = ends[:, None].expand(*x.shape, 2, 2)
        free = torch.cat([choices, vertex.clamp(self.vol_low, self.vol_high).unsqueeze(-2)], -2)
        values = (own * ends**2 / 2).unsqueeze(-2) + free * (
            slope.unsqueeze(-2) + other.unsqueeze(-2) * free / 2
        )
        return values.flatten(-3).amax(-1, keepdim=True)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Scalar(0.0)

    def terminal(self, x: Tensor) -> Tensor:
        first, second = x[..., :1], x[..., 1:]
        bought, sold = (second - k * first for k in (self.strike_low, self.strike_high))
        return bought.clamp(min=0) - sold.clamp(min=0)

    def ground_truth(self, points: np.ndarray) -> Reference:
        if not points.min() > 0:
            raise Unresolved("the reference for the spread needs prices above 0")
        first, strikes = points[:, :1], (self.strike_low, self.strike_high)
        variances = uncertain.of_ratio((self.vol_low, self.vol_high), self.correlation)
        method, values, error = uncertain.spread(strikes, variances, self.T, points[:, 1:] / first)
        return Reference(method, first * values, float(first.max() * error))
