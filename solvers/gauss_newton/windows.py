"""Windows of time, in each of which a part of the model is a polynomial in t. Formula (12)."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np
import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.terminal import variances

DEGREE, RADIANS = 6, 3.5  # A polynomial of this degree follows a turn of this angle to 1e-3.
MOST_RADIANS = 2 * math.pi  # Up to here the network follows a turn by itself.
STIFF, GRADING = 12, 5  # A drift with this rate times T leaves a layer, where windows shrink so.
MOST_FUNCTIONS, MOST_WEIGHTS = 128, 1200  # Beyond these a step of the fit would take too long.
SCAN = 1024  # The times at which the coefficients are read, to count their turns.


@dataclass(frozen=True)
class Windows:
    """The term Σ_p P_p(t) Σ_(i,j) c_pij a_i a_j, where a is 1 and the network's inputs in x."""

    edges: Tensor
    degree: int
    pairs: Tensor  # The indices i and j, as rows of the identity, (2, pairs, inputs + 1).

    @property
    def count(self) -> int:
        """Of the polynomials."""
        return (len(self.edges) - 1) * self.degree

    def polynomials(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """P_p, which is 0 after its window and constant before it, and dP_p/dt, (N, 1, count)."""
        scale = 2 / self.edges.diff()
        u = (t - self.edges[:-1]) * scale - 1
        inside, u = (u >= -1) & (u < 1), u.clamp(-1, 1)
        values, slopes = [torch.ones_like(u), u], [torch.zeros_like(u), torch.ones_like(u)]
        for k in range(1, self.degree):  # Legendre's recurrences.
            slopes.append(slopes[-2] + (2 * k + 1) * values[-1])
            values.append(((2 * k + 1) * u * values[-1] - k * values[-2]) / (k + 1))
        rates = torch.stack(slopes[1:], -1) * (inside * scale)[..., None]
        return (torch.cat(values[1:], -1) - 1)[:, None], rates.mT.flatten(1)[:, None]

    def products(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """a_i a_j, (N, K, pairs), and the first's slopes in the `inputs`, (N, pairs, inputs)."""
        first, second = self.pairs
        a = torch.nn.functional.pad(inputs, (1, 0), value=1.0)
        a_i, a_j = a @ first.mT, a @ second.mT
        return a_i * a_j, a_j[:, :1].mT * first[:, 1:] + a_i[:, :1].mT * second[:, 1:]

    def curvature(self, factors: Tensor) -> Tensor:
        """The Hessian in the inputs of the products' sum with these `factors`, (N, 1, pairs)."""
        first, second = self.pairs[..., 1:]
        half = (first.mT * factors) @ second
        return half + half.mT

    def variations(self, covariance: Tensor) -> Tensor:
        """The products' second-order terms, (N, 1, pairs), from the inputs' `covariance`."""
        first, second = self.pairs[..., 1:]
        return 2 * ((first @ covariance) * second).sum(-1)[:, None]


def windows_on(edges: list[float], inputs: int, sums: int, m: int, like: Tensor) -> Windows | None:
    """For a network with so many `inputs` in x, of which the first are the `sums` q_k."""
    degree = min(DEGREE, MOST_FUNCTIONS // (len(edges) - 1))
    if len(edges) == 2 or degree < 2:
        return None
    linear, each = [(0, j) for j in range(inputs + 1)], range(1, sums + 1)
    products = [list(combinations_with_replacement(each, 2)), [(j, j) for j in each]]
    room = MOST_WEIGHTS / (m * degree * (len(edges) - 1))
    choices = [linear + more for more in (*products, [])] + [linear[:1] + linear[sums + 1 :]]
    pairs = next((pairs for pairs in choices if len(pairs) <= room), linear[:1])
    rows = np.eye(inputs + 1)[np.transpose(pairs)]
    return Windows(like.new_tensor(edges), degree, like.new_tensor(rows))


def edges_for(
    equation: Equation, stops: np.ndarray, turning: float, rate: float, x: Tensor
) -> list[float]:
    """From 0 to T, through `stops`. u turns at the speed `turning`, and X reverts at `rate`."""
    T, edges = equation.T, np.union1d([0, equation.T], stops)
    extremes = _extremes(equation, x)
    radians = turning * T + math.pi * extremes * (extremes > len(stops))
    if rate * T > STIFF:
        count = math.ceil(math.log(rate * T) / math.log(GRADING))
        edges = np.union1d(edges, T - T * np.geomspace(1 / (rate * T), 1, count + 1)[:-1])
    if radians <= (MOST_RADIANS if len(edges) == 2 else RADIANS):
        return edges.tolist()
    longest = T * max(RADIANS / radians, 2 / MOST_FUNCTIONS)
    parts = [np.linspace(a, b, math.ceil((b - a) / longest) + 1)[:-1] for a, b in pairwise(edges)]
    return [*np.concatenate(parts).tolist(), T]


def _extremes(equation: Equation, x: Tensor) -> int:
    """How often the liveliest coefficient turns between rising and falling at `x`, (1, d)."""
    if not any("t" in letters for letters in equation.reads.values()):
        return 0
    count = max(16, min(SCAN, 2**17 // equation.d**2))
    t = equation.T * torch.linspace(0, 1, count, dtype=x.dtype, device=x.device)[:, None]
    x, y = x.expand(count, -1), equation.terminal(x).expand(count, -1)
    z = y.new_zeros(*y.shape, equation.d)
    sigma = variances(equation.diffusion(t, x, y), x)[:, 0]
    values = torch.cat([equation.drift(t, x, y, z), sigma, equation.driver(t, x, y, z)], -1)
    steps = values.diff(dim=0)
    steps = steps * (steps.abs() > 1e-9 * values.abs().amax(0))
    return int((steps[1:] * steps[:-1] < 0).sum(0).max())
