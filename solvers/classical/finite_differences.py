"""Finite differences on finer and wider grids, until they agree."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harness import (
    Boundary,
    Budget,
    Equation,
    Hamiltonian,
    Jumps,
    MeanField,
    Obstacle,
    Reflection,
    Solution,
    Stationary,
    Task,
)
from references.general import finite_differences as method
from references.general.ladder import MOST_VALUES
from references.general.work import Effort
from solvers.classical.method import Classical, on_arrays, share_of_work
from solvers.classical.surface import Curve, Exercised, Surface


@dataclass(frozen=True)
class FiniteDifferences(Classical):
    """Differences of order 6 and adaptive time steps of order 3, for d of 1 or 2.

    One grid serves all start points, and its error is the largest over them.
    """

    name = "finite_differences"
    citation = "fbsde-bench's own, with the time steps of J. Rang, L. Angermann, BIT 45 (2005)"
    handles = (Obstacle, Boundary, Reflection, Stationary, MeanField, Jumps, Hamiltonian)
    methods = (method.FiniteDifferences.name,)
    order = 1.0
    positive = (*Classical.positive, "grids")

    grids: int | None = None
    """The fewest grids. An error estimate needs three."""
    one_direction: bool = False
    """Take a larger d too. There is then a number only if u varies along one direction."""

    def skip(self, equation: Equation) -> str | None:
        reason = method.FiniteDifferences().skip(on_arrays(equation))
        return reason or (method.TOO_WIDE if equation.d > 2 and not self.one_direction else None)

    def standard_tolerance(self, equation: Equation) -> float:
        return 1e-4 if equation.d == 2 else 1e-5

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        grids = self.grids or (3 if share_of_work(budget, effort) < 0.05 else Effort.grids)
        return super().settings_for(equation, budget, effort) | {"grids": grids}

    def chunk(self, equation: Equation, budget: Budget) -> int:
        return 2**20

    def fixed_bytes(self, equation: Equation, budget: Budget) -> int:
        return 1000 * MOST_VALUES

    def run(self, task: Task, points: np.ndarray, effort: Effort) -> Solution:
        equation = on_arrays(task.equation)
        found = method.on_grids(equation, points, replace(effort, grids=self.grids or effort.grids))
        z0 = equation.z(0.0, points, found.values, found.gradients)
        found.history.thin(found.error / 10)
        surface = Surface.of(found.history, task.device)
        stopped = Exercised(surface, task.equation) if "Obstacle" in equation.features else None
        return Solution(
            found.values,
            z0,
            u=stopped or surface,
            error=np.linalg.norm(found.error),
            z0_error_estimate=found.z_error,
            exercise=stopped.exercise if stopped else None,
            mean=Curve.of(*found.mean, task.device) if found.mean else None,
            warnings=[f"Y0 is that of one equilibrium: {doubt}." for doubt in found.doubts],
        )
