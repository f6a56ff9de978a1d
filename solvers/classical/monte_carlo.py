"""Multilevel quasi-Monte Carlo, in the form that suits the driver."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harness import Boundary, Equation, Jumps, Obstacle, Reflection, Solution, Stationary, Task
from references.estimate import Estimate, Inapplicable
from references.general import duality
from references.general import monte_carlo as method
from references.general.cole_hopf import ColeHopf
from references.general.equation import Posed, reads
from references.general.picard import MultilevelPicard
from references.general.work import Effort
from solvers.classical.method import Classical, on_arrays


@dataclass(frozen=True)
class MonteCarlo(Classical):
    """The mean over paths for a linear f, or for exp(k u) where f is quadratic in z.

    Any other f is left to multilevel Picard iteration. With exercise on dates, Y0 is the middle of
    a lower and an upper bound. It gives Y0 alone.
    """

    name = "monte_carlo"
    citation = "fbsde-bench's own, after M. Giles, Operations Research 56 (2008)"
    handles = (Obstacle, Boundary, Reflection, Stationary, Jumps)
    methods = (method.MonteCarlo.name, ColeHopf.name, MultilevelPicard.name, duality.NAME)
    order = 0.5

    def skip(self, equation: Equation) -> str | None:
        arrays = on_arrays(equation)
        if reason := method.MonteCarlo().skip(arrays):
            return reason
        if reads(arrays, "z") and _needs_z(arrays):
            return "the driver is neither linear in z nor c(t, x) plus a multiple of |z|²"
        return None

    def standard_tolerance(self, equation: Equation) -> float:
        return 1e-3 if equation.features else 2e-4

    def run(self, task: Task, points: np.ndarray, effort: Effort) -> Solution:
        effort = replace(effort, allowance=effort.allowance * len(points))
        found = _by_the_first_that_applies(on_arrays(task.equation), points, effort)
        return Solution(found.values, error=found.error * np.sqrt(task.equation.m))


def _by_the_first_that_applies(equation: Posed, points: np.ndarray, effort: Effort) -> Estimate:
    methods: list[Any] = [method.MonteCarlo(), ColeHopf(), MultilevelPicard()]
    for each in methods:
        if set(equation.features) <= set(each.handles) and not each.skip(equation):
            with suppress(Inapplicable):
                return each.solve(equation, points, effort)
    raise Inapplicable(f"{method.NOT_LINEAR}, which it must be with this feature")


def _needs_z(equation: Posed) -> bool:
    """Whether f is seen, at a few places, to need a better Z than Picard's iterates have."""
    rng, d, m = np.random.default_rng(0), equation.d, equation.m
    t, x = min(equation.T, 1e9) * rng.random((8, 1)), rng.random((8, d))
    y, z = rng.standard_normal((8, m)), rng.standard_normal((8, m, d))
    with np.errstate(all="ignore"):
        left, middle, right = (equation.driver(t, x, y, side * z) for side in (-1, 0, 2))
        bend = 2 * left - 3 * middle + right
        rounding = 1e-5 * (np.abs(left) + np.abs(middle) + np.abs(right))
        if not (np.abs(bend) > rounding).any():
            return False
        square = (z**2).sum(-1)
        misfit = left - middle - square * np.nanmedian(bend / (6 * square))
        return m > 1 or reads(equation, "y") or bool((np.abs(misfit) > rounding).any())
