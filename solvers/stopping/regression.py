"""Least-squares Monte Carlo, after Gobet, Lemor and Warin, and after Longstaff and Schwartz."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from harness import Budget, Equation, Jumps, Obstacle, Solution, Solver, Task
from solvers.stopping.basis import Basis, basis_for
from solvers.stopping.rules import Rule
from solvers.toolkit.calculus import along, exponentials, finite, with_jacobian
from solvers.toolkit.chain import Chain, chain_for, normal_like, stops_at, times_for
from solvers.toolkit.stacked import NEEDS_DECOUPLED, fewer_steps

PATHS_PER_POLYNOMIAL = 200  # With fewer, the noise of the coefficients outweighs what they gain.
RIDGE = 1e-11  # Of the diagonal: the columns need not be independent.
ROUNDING = 1e-9
LOOKS = 512  # The paths on which the basis is chosen.


class Projection(NamedTuple):
    """The coefficients at one time."""

    time: float
    end: float
    mean: Tensor
    unit: Tensor
    of_y: Tensor
    of_z: Tensor
    of_holding: Tensor | None = None
    """Of the value of holding on, fitted where the payoff is above `worthless`."""
    worthless: float = -math.inf


@dataclass(frozen=True)
class Regression(Solver):
    """Goes back along one set of paths, and projects what each has paid on a basis.

    A setting left at None follows from the budget and the effort. It computes in float64.
    """

    name = "regression"
    citation = (
        "E. Gobet, J.-P. Lemor, X. Warin, A regression-based Monte Carlo method to solve backward "
        "stochastic differential equations, arXiv:math/0508491; F. Longstaff, E. Schwartz, Review "
        "of Financial Studies 14 (2001)"
    )
    handles = (Obstacle, Jumps)
    prefers_cpu = True
    needs_float64 = True
    positive = ("paths", "polynomials")

    paths: int | None = None
    """Half of them are antithetic to the others."""
    polynomials: int | None = None
    """Most polynomials in the basis."""

    def skip(self, equation: Equation) -> str | None:
        return NEEDS_DECOUPLED if equation.coupled else None

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        paths = self.paths or max(64, round(effort**0.75 * budget.batch * budget.updates / 4))
        most = max(4, min(paths // PATHS_PER_POLYNOMIAL, round(100 * effort**0.25)))
        steps = fewer_steps(budget, max(1, round(budget.steps * effort**0.25)))
        return {"steps": steps, "paths": paths, "polynomials": self.polynomials or most}

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        return [{}, {"polynomials": 30}, {"polynomials": 250}, {"steps": 2 * budget.steps}]

    @torch.no_grad()
    def solve(self, task: Task) -> Solution:
        equation, x0, generator = task.equation, task.x0.double(), task.generator
        settings = self.settings_for(equation, task.budget, 1.0)
        chain = chain_for(equation, x0[None], generator)
        obstacle = equation.features.get("Obstacle")
        is_exact = chain.is_exact and obstacle and obstacle.dates
        times = times_for(equation, 1 if is_exact else task.budget.steps)
        start = chain.inner(x0).expand(2 * max(1, settings["paths"] // 2), -1)
        seeds = task.rng.integers(2**62, size=len(times)).tolist()
        stops, fits, paid = stops_at(equation, times), list[Projection](), None
        for n, s, normal, later in _backwards(chain, times, seeds, start, 0, len(times) - 1):
            if paid is None:
                basis = basis_for(chain, finite(later[:LOOKS]), settings["polynomials"])
                paid = value = equation.terminal(chain.outer(later))
            fit, paid, value = _project(basis, times[n : n + 2], stops[n], s, normal, paid, value)
            fits.insert(0, fit)
            task.progress(len(fits) / (len(times) - 1))

        y0, rule, bounds = value[0], None, None
        if obstacle:
            rule = Rule(chain, times, Surface(basis, fits, 0 * y0).decide)
            if chain.is_discounted and y0.isfinite().all():
                y0, bounds = rule.value(x0, len(start), generator)
        surface = Surface(basis, fits, y0 - value[0])
        return Solution(
            y0=y0,
            z0=surface.z(0 * x0[:1], x0),
            u=surface.u,
            z=surface.z,
            times=times[:-1],
            bounds=bounds,
            exercise=rule.exercise if rule else None,
        )

    def footprint(self, equation: Equation, budget: Budget) -> int:
        settings = self.settings_for(equation, budget, 1.0)
        each = 3 * settings["polynomials"] + equation.d * (20 + 6 * equation.m)
        return 2 * settings["paths"] * each

    def work(self, equation: Equation, budget: Budget) -> float:
        settings = self.settings_for(equation, budget, 1.0)
        return (
            2.0 * budget.steps * settings["paths"] * (settings["polynomials"] + 2 * equation.d) ** 2
        )


@dataclass(frozen=True)
class Surface:
    """u, Z and the rule of exercise, at the times of the steps."""

    basis: Basis
    fits: Sequence[Projection]
    shift: Tensor
    """From the projection at time 0 to Y0."""

    def u(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., m)."""
        return self._at(t, x)[0].view(*x.shape[:-1], -1).to(x)

    def z(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., m, d)."""
        return self._at(t, x)[1].view(*x.shape[:-1], -1, x.shape[-1]).to(x)

    def decide(self, n: int, s: Tensor, payoff: Tensor) -> Tensor:
        """As a `Rule` does."""
        fit = self.fits[n]
        assert fit.of_holding is not None
        return (payoff > fit.worthless) & (payoff > _columns(self.basis, fit, s) @ fit.of_holding)

    def _at(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        chain, now = self.basis.chain, float(t.flatten()[0])
        fit = min(self.fits, key=lambda fit: abs(fit.time - now))
        s = chain.inner(x.double().reshape(-1, x.shape[-1]))
        y, z, rise, _ = _stepped(self.basis, fit, s, _columns(self.basis, fit, s))
        y = y + rise
        if fit.of_holding is not None:
            y = y.maximum(_payoff(chain, fit.time, s))
        return y + self.shift * (fit.time == 0), z


def _backwards(
    chain: Chain, times: Sequence[float], seeds: list[int], s: Tensor, first: int, last: int
) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
    """n, the state, the normal numbers and the next state, from the last step to the `first`.

    The paths are drawn again from checkpoints, so the memory grows as the log of the steps.
    """

    def step(n: int, s: Tensor) -> tuple[Tensor, Tensor]:
        generator = torch.Generator(s.device).manual_seed(seeds[n])
        half = normal_like(s[: len(s) // 2], generator)
        normal = torch.cat([half, -half])
        return normal, chain.step(times[n], times[n + 1], s, normal, generator)

    if last == first + 1:
        yield first, s, *step(first, s)
        return
    middle, later = (first + last) // 2, s
    for n in range(first, middle):
        later = step(n, later)[1]
    yield from _backwards(chain, times, seeds, later, middle, last)
    del later
    yield from _backwards(chain, times, seeds, s, first, middle)


def _project(
    basis: Basis,
    span: Sequence[float],
    stops: bool,
    s: Tensor,
    normal: Tensor,
    paid: Tensor,
    value: Tensor,
) -> tuple[Projection, Tensor, Tensor]:
    """One step back, from what each path has `paid` later, and from its fitted `value` there."""
    raw = basis.raw(span[0], s)
    mean, unit = raw.mean(0), raw.std(0)
    unit = unit.where(unit > 1e-10 * mean.abs(), math.inf)
    columns = basis.columns((raw - mean) / unit)
    gram, m = columns.T @ columns, paid.shape[1]
    of_y, of_value = _solved(gram, columns.T @ torch.cat([paid, value], 1)).split(m, 1)
    ratios = normal.gather(1, basis.order(s)) / math.sqrt(span[1] - span[0])
    products = (value - columns @ of_value)[..., None] * ratios[:, None]
    of_z = _solved(gram, columns.T @ products.flatten(1))
    fit = Projection(span[0], span[1], mean, unit, of_y, of_z)

    y, _, rise, factor = _stepped(basis, fit, s, columns)
    paid, value = y + rise + along(factor, paid - y), y + rise
    if stops:
        payoff = _payoff(basis.chain, span[0], s)
        # Longstaff and Schwartz fit only the paths that are in the money.
        least = payoff.min()
        is_worthless = least <= paid.min() + ROUNDING * paid.abs().max()
        is_atom = 1 < (payoff == least).sum() < len(s)
        worthless = float(least) if is_atom and is_worthless else -math.inf
        pays = payoff > worthless
        rows = columns[pays[:, 0]]
        of_holding = _solved(rows.T @ rows, rows.T @ paid[pays[:, 0]])
        fit = fit._replace(of_holding=of_holding, worthless=worthless)
        paid = payoff.where(pays & (payoff > columns @ of_holding), paid)
        value = value.maximum(payoff)
    return fit, paid, value


def _stepped(
    basis: Basis, fit: Projection, s: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E Y, Z, what f adds over the step, and the derivative of that sum by E Y.

    The step is exact for an f that is linear in y, and stable for a stiff one.
    """
    equation, y = basis.chain.equation, columns @ fit.of_y
    z = (columns @ fit.of_z).view(*y.shape, -1)
    z = z.scatter(2, basis.order(s)[:, None].expand_as(z), z)
    t, x = torch.full_like(s[:, :1], (fit.time + fit.end) / 2), basis.chain.outer(s)
    f, by_y = with_jacobian(lambda y: equation.driver(t, x, y, z), y)
    factor, span = exponentials(finite(by_y.detach()), fit.end - fit.time)
    return y, z, along(span, f), factor


def _columns(basis: Basis, fit: Projection, s: Tensor) -> Tensor:
    return basis.columns((basis.raw(fit.time, s) - fit.mean) / fit.unit)


def _payoff(chain: Chain, time: float, s: Tensor) -> Tensor:
    return chain.equation.features["Obstacle"].payoff(0 * s[:, :1] + time, chain.outer(s))


def _solved(gram: Tensor, moments: Tensor) -> Tensor:
    ridge = (RIDGE * gram.diagonal() + (gram.diagonal() == 0)).diag()
    return torch.linalg.solve_ex(gram + ridge, moments).result
