"""How hard a problem is: how near answers that solve nothing come, and how much of u is in g."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from harness.contracts.equation import Equation
from harness.contracts.implicit import with_z
from harness.contracts.probe import equation_of, exact_of
from harness.contracts.problem import Problem
from harness.contracts.stepper import Stepper, horizon, with_own_mean
from harness.contracts.walls import distance_of
from harness.plugins.values import forms_of

Exact = Callable[[Tensor, Tensor], Tensor]

_STEPS = 100
_MOST_POINTS = 2048
_MOST_COMPONENTS = 10
_BATCH, _ALLOWANCE = 500_000, 8_000_000
"""About how many random numbers are drawn for one batch of paths, and at most for all."""


@dataclass(frozen=True)
class Measure:
    """A figure with its standard error, or the reason why there is none."""

    value: float = math.nan
    noise: float = 0.0
    missing: str | None = None

    def __str__(self) -> str:
        if self.missing:
            return f"none: {self.missing}"
        if self.value < 3 * self.noise:
            return f"below {self.value + 3 * self.noise:.2g}"
        digits = f"{self.value:.2g}" if self.value < 10 else f"{self.value:.0f}"
        return f"{digits} ± {self.noise:.1g}" if self.noise > self.value / 50 else digits


_STATIONARY = Measure(missing="the equation is stationary, and has no g")


def error_of_g(problem: Problem, points: np.ndarray, truth: np.ndarray) -> Measure:
    """The relative L2 error of g(x0), given u(0, x0), (P, m), at `points`, (P, d)."""
    if math.isinf(problem.T):
        return _STATIONARY
    g = equation_of(problem).numpy().terminal(points)
    return _relative(problem, g[None] - truth, truth, len(points))


@torch.no_grad()
def error_without_f(problem: Problem, points: np.ndarray, truth: np.ndarray) -> Measure:
    """The relative L2 error of E g(X_T), by Monte Carlo, at up to 2,048 of the points.

    A problem with two forms is taken in the decoupled one, where f holds all that is not linear.
    A path that stops has the wall's value for g. A Hamiltonian is left out as f is.
    """
    problem = forms_of(problem)[-1]
    equation, exact = equation_of(problem), None
    if equation.coupled or "MeanField" in equation.features:
        if not (exact := exact_of(problem)):
            return Measure(missing="the paths depend on u, and there is no exact solution")
        equation = with_own_mean(equation, exact, steps=_STEPS)
    picks = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    x0, steps = torch.tensor(points[picks]), _steps(problem, equation)
    # After three horizons, about a thousandth of the paths of a stationary equation go on.
    T = min(problem.T, 3 * horizon(equation, points))
    cost = steps * x0.numel() * (equation.m if exact else 1)
    pairs = max(_BATCH // cost, 8)
    generator, gaps = torch.Generator().manual_seed(0), []
    for _ in range(max(_ALLOWANCE // (pairs * cost), 1)):
        ends = _paths(equation, exact, x0.expand(pairs, -1, -1), T, steps, generator)
        gaps.append(ends.or_wall(equation.terminal(ends.x)).mean(0).numpy() - truth[picks])
        error = _relative(problem, np.concatenate(gaps), truth[picks], len(points))
        if error.missing or error.noise <= error.value / 50:
            break
    return error


@torch.no_grad()
def spread_left(problem: Problem, points: np.ndarray) -> Measure:
    """The share of the spread of u(T/2, X) that g(X) does not explain, from 0 to about 1.

    With the points in the order of g, it is the scatter of u between neighbours over that
    between any two. Of several scored components, the largest counts. The gaps between 4,000
    points leave up to about 0.01 even where u is a function of g.
    """
    problem = forms_of(problem)[-1]
    equation, exact = equation_of(problem), exact_of(problem)
    if not exact:
        return Measure(missing="there is no exact solution")
    if math.isinf(problem.T):
        return _STATIONARY
    if equation.coupled and equation.m > _MOST_COMPONENTS:
        return Measure(missing="Y has too many components to follow so many paths")
    equation = with_own_mean(equation, exact).linearised()
    steps = math.ceil(_steps(problem, equation) / 2)
    count, generator = 4000, torch.Generator().manual_seed(0)
    x0 = torch.tensor(points[np.random.default_rng(0).integers(len(points), size=count)])
    ends = _paths(equation, exact, x0, problem.T / 2, steps, generator, signs=(1.0,))
    if len(x := ends.x[ends.alive[..., 0]]) < count / 10:
        return Measure(missing="nearly all paths have stopped by T / 2")
    u = _scored(problem, exact(torch.full_like(x[:, :1], problem.T / 2), x).numpy())
    g = _scored(problem, equation.terminal(x).numpy())
    if not (np.isfinite(u).all() and np.isfinite(g).all()):
        return Measure(missing="u or g is not finite on a sample path")
    # Points with equal g keep their random order.
    neighbours = np.diff(np.take_along_axis(u, g.argsort(0, kind="stable"), 0), axis=0)
    shares = np.square(neighbours).mean(0) / (2 * u.var(0) + np.finfo(float).tiny)
    return Measure(math.sqrt(shares.max()))


def _relative(problem: Problem, gaps: np.ndarray, truth: np.ndarray, points: int) -> Measure:
    """The L2 norm of the mean of N independent `gaps`, (N, P, m), over that of `truth`.

    The P start points are a random choice out of `points`.
    """
    gaps, sizes = _scored(problem, gaps), np.square(_scored(problem, truth)).sum(-1)
    if not np.isfinite(gaps).all():
        return Measure(missing="g is not finite at a sample point")
    if not sizes.any():
        return Measure(missing="u(0, x0) is 0, so no error is relative to it")
    means, variances = gaps.mean(0), gaps.var(0) / max(len(gaps) - 1, 1)
    squares = (means**2 - variances).sum(-1)  # Noise adds its variance to a square.
    square = max(squares.sum() / sizes.sum(), 0.0)
    from_paths = (4 * means**2 * variances + 2 * variances**2).sum()
    from_points = (1 - len(sizes) / points) * np.square(squares - square * sizes).sum()
    noise = math.sqrt(from_paths + from_points) / sizes.sum()
    return Measure(math.sqrt(square), math.sqrt(square + noise) - math.sqrt(square))


def _steps(problem: Problem, equation: Equation) -> int:
    """One step is exact where b and sigma are constant, with no wall and no jumps."""
    reads = equation.reads["drift"] + equation.reads["diffusion"]
    if not (reads or distance_of(equation.features) or "Jumps" in equation.features):
        return 1
    return max(_STEPS, problem.budget("paper").steps)


def _paths(
    equation: Equation,
    exact: Exact | None,
    x0: Tensor,
    until: float,
    steps: int,
    generator: torch.Generator,
    signs: tuple[float, ...] = (1.0, -1.0),
) -> Stepper:
    """Up to `until`, by Euler steps of the true process: once for each sign of the same noise."""
    z = exact and (lambda t, x: with_z(exact, equation, t, x)[1])
    paths = Stepper(equation, x0.expand(len(signs), *x0.shape), exact, z, generator)
    for n in range(1, steps + 1):
        normal = torch.randn(x0.shape, generator=generator).double()
        paths.step(until * n / steps, torch.stack([sign * normal for sign in signs]))
    return paths


def _scored(problem: Problem, values: np.ndarray) -> np.ndarray:
    return values[..., list(problem.scored or range(problem.m))]
