"""An equation that reads the size of every second derivative on the diagonal."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from harness import Diffusion, Hamiltonian, Problem, Scalar, constant

AMPLITUDES = [[1.0], [-0.7]]


def _waves(d: int) -> np.ndarray:
    """w, (2, d)."""
    k = np.array([[1], [2]])
    return math.sqrt(2 / d) * np.sin(k * np.arange(1, d + 1) + k**2)


@dataclass(frozen=True)
class AbsHessian(Problem):
    """u_t + Δu / 2 + Σ |u_ii| / 4 = h, at the origin.

    Each coordinate's variance may be chosen from 1/2 to 3/2. h is such that
    u = sin(t + 1 + w_1 · x) - 0.7 sin(t + 2 + w_2 · x), with w_ki = √(2 / d) sin(k i + k²).
    """

    name = "abs_hessian"
    citation = "after J. Han, W. Hu, J. Long, Y. Zhao, arXiv:2409.08526"

    d: int = 100
    T: float = 1.0

    def features(self) -> list[Hamiltonian]:
        """The choice of the variances."""
        return [Hamiltonian(self.term, "diagonal")]

    def term(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor) -> Tensor:
        """What the best variances add to those of 1."""
        return h.abs().sum(-1, keepdim=True) / 4

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Scalar(1.0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        phases, amplitudes = self._phases(t, x), constant(x, AMPLITUDES)
        diagonal = phases.sin() @ (-amplitudes * constant(x, _waves, self.d) ** 2)
        bends = (diagonal / 2 + diagonal.abs() / 4).sum(-1, keepdim=True)
        return -phases.cos() @ amplitudes - bends

    def terminal(self, x: Tensor) -> Tensor:
        return self._phases(self.T, x).sin() @ constant(x, AMPLITUDES)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self._phases(t, x).sin() @ constant(x, AMPLITUDES)

    def _phases(self, t: Tensor | float, x: Tensor) -> Tensor:
        return t + constant(x, [1.0, 2.0]) + x @ constant(x, _waves, self.d).mT
