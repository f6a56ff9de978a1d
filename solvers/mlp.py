"""Full-history recursive multilevel Picard approximation. It has no network."""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from typing import Any

import torch
from torch import Tensor

from harness import Budget, Equation, Jumps, Reflection, Solution, Solver, Task
from solvers.single.jumping import flow_with_jumps, mean_jumps
from solvers.single.training import steps_at
from solvers.single.within import flow_within, is_one_step_exact, is_reflected
from solvers.toolkit.sampling import blank, flow, fractions, weighted_flow
from solvers.toolkit.seeds import normal
from solvers.toolkit.sigma import has_a_matrix_at_each_point
from solvers.toolkit.stacked import NEEDS_DECOUPLED

PIECE = 2**19
"""About the most random numbers that are drawn at once."""
FEWEST_COPIES = 8
REFLECTED_COST = 8
"""About how many plain steps take the time of a reflected one."""
JUMP_COST = 2
"""And of a jump with the step after it."""
SHORTEST = 1e-7
"""The shortest path, as a share of T. The weights grow as one over its root."""
UNSETTLED = (
    "The error estimate is over half the answer. If the driver is stiff or T is long, the Picard "
    "iterates swing widely before they settle: give more effort, or bound Y with limits=LOW:HIGH."
)


@cache
def cost(n: int, M: int) -> int:
    """The paths behind one value of U_n."""
    if n <= 0:
        return 0
    return M**n + sum(M ** (n - k) * (1 + cost(k, M) + cost(k - 1, M)) for k in range(n))


@dataclass(frozen=True)
class MultilevelPicard(Solver):
    """The mean of independent copies of U_n, a telescoping sum of Picard iterates."""

    name = "mlp"
    citation = (
        "S. Becker, R. Braunwarth, M. Hutzenthaler, A. Jentzen, P. von Wurstemberger, Numerical "
        "simulations for full history recursive multilevel Picard approximations for systems of "
        "high-dimensional partial differential equations, Communications in Computational "
        "Physics 28 (2020); with jumps, A. Neufeld, S. Wu, Multilevel Picard approximation "
        "algorithm for semilinear partial integro-differential equations and its complexity "
        "analysis, arXiv:2205.09639"
    )
    handles = (Reflection, Jumps)
    stacked = True

    levels: int | None = None
    """n: the Picard iterations. This and the next two follow from the effort if not given."""
    base: int | None = None
    """M: the iterate k is sampled M^(n - k) times."""
    copies: int | None = None
    """Independent values of U_n. Their scatter gives the error estimate."""

    positive = ("levels", "base", "copies")

    def skip(self, equation: Equation) -> str | None:
        if is_reflected(equation) and "z" in equation.reads["driver"]:
            return "its weights for Z do not hold on reflected paths, and the driver reads Z"
        return NEEDS_DECOUPLED if equation.coupled else None

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """The largest n = M that the effort pays for, then a larger M, then more copies."""
        # About the time that the budget's updates take. A path costs as much as d + 20 numbers.
        settings, paths = {}, effort * budget.updates * budget.batch * 5000 / (equation.d + 20)
        if not is_one_step_exact(equation):
            settings["steps"] = steps_at(budget, effort)
            paths *= 2 / settings["steps"] / (REFLECTED_COST if is_reflected(equation) else 1)
        paths /= _jumps_cost(equation, settings.get("steps", 1))
        each = paths / (self.copies or FEWEST_COPIES)
        # The noise of Z grows with d, and f passes it on from level to level.
        least = max(20, math.isqrt(4 * equation.d)) if "z" in equation.reads["driver"] else 0
        affordable = (n for n in count(1) if cost(n + 1, self.base or max(least, n + 1)) > each)
        n = self.levels or next(affordable)
        if not (self.levels or set("yz") & set(equation.reads["driver"])):
            n = 1  # The first iterate is the solution.
        M = self.base or _largest_base(n, each)
        copies = self.copies or max(FEWEST_COPIES, int(paths / cost(n, M)))
        return settings | {"levels": n, "base": M, "copies": copies}

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        """Few levels suit a driver that amplifies noise, and many a long horizon."""
        return [{}, {"levels": 2}, {"levels": 3}, {"base": 3}]

    def sizes(self, equation: Equation, budget: Budget) -> tuple[int, int, int, int]:
        """n, M, the copies, and the Euler steps of a path."""
        settings = self.settings_for(equation, budget, 1.0)
        steps = budget.steps if "steps" in settings else 1
        return settings["levels"], settings["base"], settings["copies"], steps

    def solve(self, task: Task) -> Solution:
        n, M, copies, steps = self.sizes(task.equation, task.budget)
        picard, parts = Picard(task, M, steps), []
        if jumps := task.equation.features.get("Jumps"):
            # They may be so rare that no path meets one, which is not to ignore them.
            jumps.land(0 * task.x0[:, :1], task.x0, task.x0.new_zeros(len(task.x0), jumps.marks))
        groups, with_z = min(copies, 16), not is_reflected(task.equation)
        for done, size in enumerate(len(range(i, copies, groups)) for i in range(groups)):
            x = task.x0.repeat(size, 1)
            terms = picard.terms(n, torch.zeros_like(x[:, :1]), x, with_z)
            parts.append(torch.stack(terms, 1).unflatten(0, (size, -1)))
            task.progress((done + 1) / groups, 0, None)
        terms_of_copies = torch.cat(parts)  # (copy, P, term, m, 1 + d)
        values = terms_of_copies.sum(2)
        mean = values.mean(0)
        solution = Solution(y0=mean[..., 0], z0=mean[..., 1:] if with_z else None)
        if copies == 1:
            return solution
        sampling = values[..., 0].std(0) / copies**0.5
        # The last level is U_n - U_(n-1) in the mean, which stands in for the levels left out.
        last = terms_of_copies[:, :, -1, :, 0].mean(0).abs()
        iterates = bool(set("yz") & set(task.equation.reads["driver"]))
        error = (2 * sampling + iterates * last).amax(1)
        is_lost = not error.is_meta and bool(error.max() > solution.y0.abs().max() / 2)
        return replace(
            solution,
            error=error,
            warnings=[UNSETTLED] if is_lost else [],
            diagnostics={"sampling_error": sampling.amax(1), "last_level": last.amax(1)},
        )

    def chunk(self, equation: Equation, budget: Budget) -> int:
        return 16

    def footprint(self, equation: Equation, budget: Budget) -> int:
        n, _, copies, _ = self.sizes(equation, budget)
        return 4 * copies * (n + 1) * equation.m * (1 + equation.d)

    def fixed_bytes(self, equation: Equation, budget: Budget) -> int:
        # Each level of the recursion holds one piece, which all the start points share.
        n, _, _, steps = self.sizes(equation, budget)
        matrices = 3 * equation.d // steps if has_a_matrix_at_each_point(equation) else 0
        return 8 * PIECE * ((1 + equation.m) * (n + 3) + matrices)

    def work(self, equation: Equation, budget: Budget) -> float:
        n, M, copies, steps = self.sizes(equation, budget)
        # A random number takes as long as a few hundred operations of a matrix product.
        return (
            400.0 * copies * cost(n, M) * steps * _jumps_cost(equation, steps) * (equation.d + 20)
        )


@dataclass(frozen=True)
class Picard:
    """The recursion, for many points at once: t is (B, 1), and x is (B, d).

    A value is (B, m, 1 + d), with U first and then Z, or (B, m, 1) where Z is not needed.
    """

    task: Task
    M: int
    steps: int

    def terms(self, n: int, t: Tensor, x: Tensor, with_z: bool) -> list[Tensor]:
        """The terms whose sum is U_n: that of g, and one for each level k < n."""
        terms = [self.mean(n, None, t, x, with_z)]
        return terms + [self.mean(n - k, k, t, x, with_z) for k in range(n)]

    def mean(self, power: int, level: int | None, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        """The mean of M^power samples of one term at each point, in pieces that bound memory."""
        samples, most = self.M**power, max(1, PIECE // (self.steps * self.task.equation.d))
        points, means = max(1, most // samples), []
        for t_part, x_part in zip(t.split(points), x.split(points), strict=True):
            total = x.new_zeros(())
            for done in range(0, samples, most):
                size = min(most, samples - done)
                ts, xs = (part.expand(size, -1, -1) for part in (t_part, x_part))
                if level is None:
                    total = total + self.terminal(ts, xs, with_z)
                else:
                    total = total + self.difference(level, ts, xs, with_z)
            means.append(total / samples)
        return torch.cat(means)

    def terminal(self, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        """g(X_T), summed over the first axis."""
        equation = self.task.equation
        end, weight = self.ends(t, x, equation.T - t, with_z)
        return _sums(equation.terminal(end), 1.0, weight)

    def difference(self, k: int, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        """f(U_k) - f(U'_(k-1)) at (R, X_R), over the density of R, summed over the first axis."""
        equation = self.task.equation
        # Each sample has its time in a stratum of its own.
        strata = torch.arange(len(t), device=t.device).view(-1, 1, 1)
        left, share = equation.T - t, (strata + fractions(self.task, *t.shape)) / len(t)
        if "z" in equation.reads["driver"]:
            # This density cancels the pole of the weight at R = t.
            span, measure = left * share**2, 2 * share * left
        else:
            span, measure = left * share, left
        if k == 0 and "x" not in equation.reads["driver"]:
            end, weight = x, None  # f(R, 0, 0) needs no path, and has no gradient.
        else:
            end, weight = self.ends(t, x, span, with_z)
        r, end = (t + span).flatten(0, 1), end.flatten(0, 1)
        f = self.driver(k, r, end)
        if k > 0:
            f = f - self.driver(k - 1, r, end)
        f = f.unflatten(0, t.shape[:2])
        if with_z and weight is None:
            return torch.nn.functional.pad(_sums(f, measure, None), (0, equation.d))
        return _sums(f, measure, weight)

    def driver(self, n: int, t: Tensor, x: Tensor) -> Tensor:
        """f with a fresh U_n and its Z. U_0 is 0."""
        equation = self.task.equation
        y, z = blank(equation, x)
        if n > 0:
            with_z = "z" in equation.reads["driver"]
            value = torch.stack(self.terms(n, t, x, with_z)).sum(0)
            y, z = value[..., 0], value[..., 1:] if with_z else z
        return equation.driver(t, x, y, z)

    def ends(
        self, t: Tensor, x: Tensor, span: Tensor, with_z: bool
    ) -> tuple[Tensor, Tensor | None]:
        """X at t + span, and the Bismut-Elworthy-Li weight if Z is needed."""
        equation, noise = self.task.equation, normal(self.task, self.steps, *x.shape)
        span = span.clamp(min=SHORTEST * equation.T)
        if "Jumps" in equation.features:
            end, weight = flow_with_jumps(self.task, t, x, span, noise)
            return end, weight if with_z else None
        if with_z:
            return weighted_flow(equation, t, x, span, noise)
        if is_reflected(equation):
            return flow_within(self.task, t, x, span, noise), None
        return flow(equation, t, x, span, noise), None


def _jumps_cost(equation: Equation, steps: int) -> float:
    """The factor on the time that a path takes. Each jump brings a further step."""
    return 1 + JUMP_COST * mean_jumps(equation) / steps


def _sums(value: Tensor, measure: Tensor | float, weight: Tensor | None) -> Tensor:
    """The sum over samples of `value`, (S, B, m), times `measure`; beside it, times `weight` too.

    The weights have mean 0, so the mean of the other samples is taken off as a control variate.
    """
    total = (value * measure).sum(0).unsqueeze(-1)
    if weight is None:
        return total
    size = len(value)
    centred = value if size == 1 else (value - value.mean(0)) * (size / (size - 1))
    return torch.cat([total, ((centred * measure).unsqueeze(-1) * weight.unsqueeze(-2)).sum(0)], -1)


def _largest_base(n: int, paths: float) -> int:
    """The largest M, and at least 2, for which U_n takes no more than `paths` paths."""
    M = max(2, int(paths ** (1 / n)))
    while M > 2 and cost(n, M) > paths:
        M -= 1 + M // 100
    return M
