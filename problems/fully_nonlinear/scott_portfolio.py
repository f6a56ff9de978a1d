"""The best portfolio of shares whose volatilities are random."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from harness import Diagonal, Diffusion, Hamiltonian, Problem, Reference, RequestError, constant
from problems.coupled.riccati import as_integrated, basis
from references import scott

FACTORS = np.array(
    [
        [1.5, 1.1, 2.0, 0.8, 0.5, 1.7, 0.9, 1.0, 0.9],
        [0.1, 0.2, 0.3, 0.4, 0.25, 0.15, 0.18, 0.08, 0.91],
        [0.2, 0.15, 0.25, 0.31, 0.4, 0.35, 0.22, 0.4, 0.15],
        [1.0, 0.8, 1.1, 1.3, 0.95, 0.99, 1.02, 1.06, 1.6],
    ]
)
"""λ, θ, ν and κ of nine shares. Further shares repeat them."""


def _factors(d: int) -> np.ndarray:
    """With a first column of zeros, for the wealth."""
    return np.pad(FACTORS[:, np.arange(d - 1) % FACTORS.shape[1]], [(0, 0), (1, 0)])


def _exponents(d: int, T: float) -> np.ndarray:
    return scott.exponents(_factors(d), T).reshape(-1, 3 * d)


@dataclass(frozen=True)
class ScottPortfolio(Problem):
    """The best expected utility from d - 1 shares in Scott's model, at a wealth of 1.

    X is the wealth x and the factors v_i, which start at θ_i: dv_i = κ_i (θ_i - v_i) dt + ν_i dW_i.
    Share i has the Sharpe ratio λ_i v_i, and the wealth moves only by what is held. So the
    Hamiltonian is -Σ (λ_i v_i u_x)² / (2 u_xx), and g = -exp(-aversion x). Riccati equations give
    u.
    """

    name = "scott_portfolio"
    citation = "after H. Pham, X. Warin, M. Germain, arXiv:1908.00412"
    positive = ("aversion",)

    d: int = 10
    T: float = 1.0
    aversion: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.d < 2:
            raise RequestError("d must be at least 2, for the wealth and the factor of one share")

    def features(self) -> list[Hamiltonian]:
        """The choice of the portfolio."""
        return [Hamiltonian(self.term, "diagonal")]

    def term(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor) -> Tensor:
        """What the best portfolio adds, where u is concave in the wealth."""
        sharpe = constant(x, _factors, self.d)[0] * x
        return -sharpe.square().sum(-1, keepdim=True) * p[..., :1] ** 2 / (2 * h[..., :1])

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        _, level, _, speed = constant(x, _factors, self.d)
        return speed * (level - x)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(constant(x, _factors, self.d)[2])

    def terminal(self, x: Tensor) -> Tensor:
        return -(-self.aversion * x[..., :1]).exp()

    def start(self) -> Sequence[float]:
        return [1.0, *_factors(self.d)[1, 1:].tolist()]

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        terms = constant(x, _exponents, self.d, self.T)
        a, b, c = (basis(t, self.T, len(terms)) @ terms).chunk(3, -1)
        exponent = (a * x**2 / 2 + b * x + c).sum(-1, keepdim=True)
        return -(-self.aversion * x[..., :1] - exponent).exp()

    def ground_truth(self, points: np.ndarray) -> Reference | None:
        return as_integrated(super().ground_truth(points))
