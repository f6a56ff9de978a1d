"""Paths whose steps meet each pulse, bear a stiff drift, and stay on their side of a floor."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.floors import MOST_AXES, Floors
from solvers.gauss_newton.paths import Coefficients, Motion, Node, Walk, deviations
from solvers.toolkit.calculus import finite

COARSENING = 4  # A coarse walk takes one step for so many. Even a bias of order √dt then doubles.
GRADING = 1.2  # The first steps grow by this factor, so that some step damps each stiff mode.
JACOBIANS = 9  # The points whose median Jacobian stabilises the steps.


@dataclass(frozen=True)
class Scheme:
    """The trapezoidal rule on a linear part J of the drift, formula (13), and a secant on the rest.

    That keeps the radius of a rotation, and a stationary variance, for steps of any length.
    """

    floors: Floors
    rates: Tensor  # The eigenvalues of J, (d,).
    modes: tuple[Tensor, Tensor] | None  # Its eigenvectors and their inverse; None if diagonal.
    slopes: Tensor  # J, or its diagonal.
    is_affine: bool  # Whether J is the drift's own Jacobian everywhere.

    def step(self, motion: Motion, t: Tensor, dt: Tensor, x: Tensor, dw: Tensor) -> Tensor:
        """From x, over a step whose middle is at t."""
        here = motion(t, x)
        push, noise = self._solved(here.drift * dt, dt), self._solved(here.sigma.apply(dw), dt)
        moved = self._moved(x, push, noise, here, dt)
        if self.is_affine:
            return moved
        move = moved - x
        foreseen = move * self.slopes if self.modes is None else move @ self.slopes.mT
        rest = self._solved(finite(motion(t, moved).drift - here.drift - foreseen) * dt / 2, dt)
        unit = 1 / finite(move * move).mean(0).clamp(min=1e-100)
        pull = finite(-((rest * move) @ unit) / ((move * move) @ unit)).clamp(min=0)[:, None]
        # Where the rest pulls back hard, the step it foresees would overshoot.
        return self._moved(x, push + rest / (1 + pull), noise, here, dt)

    def _solved(self, move: Tensor, dt: Tensor) -> Tensor:
        """(I - J dt / 2)⁻¹ times `move`."""
        divisor = 1 - self.rates * dt / 2
        if self.modes is None:
            return move / divisor.clamp(min=0.5)
        vectors, inverse = self.modes
        divisor = divisor + (0.5 - divisor.real).clamp(min=0)
        return ((move.to(inverse.dtype) @ inverse.mT / divisor) @ vectors.mT).real

    def _moved(
        self, x: Tensor, push: Tensor, noise: Tensor, here: Coefficients, dt: Tensor
    ) -> Tensor:
        """Above a floor the step is lognormal, with the same mean and variance."""
        level, side, _ = self.floors
        if not side.any():
            return x + push + noise
        own = self.slopes if self.modes is None else self.slopes.diagonal()
        mean = (side * (x + push - level)).clamp(min=1e-150)
        ratio = deviations(here.sigma, x) * dt.sqrt() / ((1 - own * dt / 2).clamp(min=0.5) * mean)
        ratio = ratio.clamp(1e-8, 1e100)
        variance = ratio.square().log1p()
        exponent = (side * noise / (mean * ratio)).clamp(-9, 9) * variance.sqrt() - variance / 2
        return torch.where(side != 0, level + side * mean * exponent.exp(), x + push + noise)


def scheme_for(equation: Equation, floors: Floors, t: Tensor, x: Tensor, is_own: bool) -> Scheme:
    """From points on paths. The drift is b alone if `is_own`, and otherwise depends on u."""
    d, none = equation.d, torch.zeros_like(x[0])
    if equation.coupled or "x" not in equation.reads["drift"]:
        return Scheme(floors, none, None, none, is_own)
    nudge = 1e-4 * x.std(0).nan_to_num() + 1e-7 * x.abs().amax(0) + 1e-100
    t, x = (each[:: max(1, len(x) // JACOBIANS), None] for each in (t, x))
    # In very many dimensions one nudge of all coordinates stands for the diagonal.
    moved = x + torch.cat([nudge.diag() if d <= MOST_AXES else nudge[None], none[None]])
    y = moved.new_zeros(()).expand(*moved.shape[:2], equation.m)
    b = equation.drift(t.expand_as(moved[..., :1]), moved, y, y[..., None].expand(-1, -1, -1, d))
    each = finite(b[:, :-1] - b[:, -1:]) / nudge  # In units of the nudges, with rows for inputs.
    middle = each.median(0).values
    is_affine = is_own and bool((each - middle).abs().max() <= 1e-5 * middle.abs().max())
    diagonal = middle.diagonal() if d <= MOST_AXES else middle[0]
    if d > MOST_AXES or (middle - diagonal.diag()).abs().max() <= 1e-5 * middle.abs().max():
        return Scheme(floors, diagonal, None, diagonal, is_affine)
    # Equal eigenvalues, as of a state and its integral, are parted so that there is a basis.
    parted = middle.mT + (1e-6 / equation.T) * torch.arange(d, device=x.device).diag() / d
    rates, vectors = (part.to(x.device) for part in torch.linalg.eig(parted.cpu()))
    if not torch.linalg.cond(vectors) < 1e10:
        return Scheme(floors, diagonal, None, diagonal, False)
    modes = nudge[:, None] * vectors, torch.linalg.inv(vectors) / nudge
    return Scheme(floors, rates, modes, nudge[:, None] * middle.mT / nudge, is_affine)


@dataclass(frozen=True, kw_only=True)
class FineWalk(Walk):
    """Steps of a `Scheme`, which end at each edge of a cell: `steps` to a node, and as many on."""

    scheme: Scheme
    edges: Sequence[float]
    steps: int = 1
    mover: Motion | None = None  # The motion of the steps, if that of the nodes costs more.
    stride: int = 1  # So many steps are taken as one, on the same Brownian path.

    def refined(self, factor: int) -> "FineWalk":
        inner = [a + (b - a) * k / factor for a, b in pairwise(self.edges) for k in range(factor)]
        steps = COARSENING * math.ceil(self.steps / (COARSENING * factor))
        return replace(self, cells=factor * self.cells, edges=[*inner, self.T], steps=steps)

    def nodes(self, motion: Motion, x: Tensor, t: Tensor | None = None) -> Iterator[Node]:
        edges = self.edges if t is None else self.edges[bisect_left(self.edges, float(t.max())) :]
        first = now = torch.zeros_like(x[:, :1]) if t is None else t
        mu, w, zero = self.drifts(x), torch.zeros_like(x), torch.zeros_like(first)
        lost, taken, is_first = x.new_zeros(()), 0, t is None
        graded = 2 * is_first  # The legs of the first cell, of which either may be short.
        for begin, end in zip(edges, [*edges[1:], self.T], strict=True):
            later = torch.empty_like(zero).uniform_(begin, end, generator=self.generator)
            dw, legs = torch.zeros_like(x), [(now, zero + begin), (zero + begin, later)]
            for start, stop in legs[is_first : 1 + (end > begin)]:
                shares, graded = self._shares(edges[1] if graded else 0.0), max(0, graded - 1)
                # Half of the jumps come before the steps and half after, which is of second order.
                x = self.jumped(start.lerp(stop, 0.25), x, (stop - start) / 2) if self.jumps else x
                for k in range(0, len(shares) - 1, self.stride):
                    group = shares[k : k + self.stride + 1]
                    parts = [
                        self.increment(mu, (b - a) * (stop - start)) for a, b in pairwise(group)
                    ]
                    step, dt = sum(parts[1:], parts[0]), (group[-1] - group[0]) * (stop - start)
                    middle = start.lerp(stop, (group[0] + group[-1]) / 2)
                    moved = self.scheme.step(self.mover or motion, middle, dt, x, step)
                    kept = moved.sum(-1, keepdim=True).isfinite()
                    x, dw = torch.where(kept, moved, x), dw + step
                    lost, taken = lost + (~kept).sum(), taken + len(x)
                x = self.jumped(start.lerp(stop, 0.75), x, (stop - start) / 2) if self.jumps else x
            now, w, is_first = later, w + dw, False
            likelihood, rejected = self.likelihood(w, later - first), float(lost) / max(1, taken)
            yield Node(later, x, motion(later, x), dw, zero, likelihood, end - begin, (), rejected)

    def _shares(self, first: float) -> list[float]:
        """Where the steps of a leg end. In a `first` cell of that length they begin small."""
        shares = [k / self.steps for k in range(self.steps + 1)]
        rate = first and first * float(self.scheme.rates.abs().max()) / self.steps
        if rate <= 1:
            return shares
        count = COARSENING * math.ceil(math.log(8 * rate) / math.log(GRADING) / COARSENING)
        return [0.0, *(shares[1] / GRADING**k for k in range(count, 0, -1)), *shares[1:]]
