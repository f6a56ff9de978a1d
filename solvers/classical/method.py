"""What the solvers that run a general reference method have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from harness import Budget, Equation, Solution, Solver, Task
from references.estimate import ROUGH, Unresolved
from references.general.equation import Posed
from references.general.work import Effort

STANDARD_WORK, LEAST_WORK = 16.0, 4.0
"""The least still pays for the three grids, or the few levels, behind an error estimate."""


def share_of_work(budget: Budget, effort: float) -> float:
    """The budget is sized for Adam. All that it tells us is whether a short run is wanted."""
    return effort * min(1.0, budget.updates / 1000) ** 3


def on_arrays(equation: Equation) -> Posed:
    """As the references see it. They only read what their protocols would let them write."""
    return cast(Posed, equation.numpy())


@dataclass(frozen=True)
class Classical(Solver):
    """It computes in float64 on the CPU. Where it does not converge it gives NaN and the reason.

    A setting left at None follows from the effort.
    """

    stacked = True
    prefers_cpu = True
    needs_float64 = True
    positive: ClassVar[tuple[str, ...]] = ("tolerance", "allowance")

    tolerance: float | None = None
    """The relative error at which it stops."""
    allowance: float | None = None
    """The most work, in about seconds of one core. It is counted, and never timed."""

    methods: ClassVar[tuple[str, ...]]
    """The names of the references that it runs. A run that one of them scores is marked."""
    order: ClassVar[float]
    """The error falls as this power of the work."""

    def standard_tolerance(self, equation: Equation) -> float:
        """What it mostly reaches well within the standard work."""
        raise NotImplementedError

    def run(self, task: Task, points: np.ndarray, effort: Effort) -> Solution:
        """The solution at `points`, (P, d), or `Unresolved`."""
        raise NotImplementedError

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        work = share_of_work(budget, effort)
        rule = {
            "tolerance": min(ROUGH, self.standard_tolerance(equation) / work**self.order),
            "allowance": LEAST_WORK + STANDARD_WORK * work,
        }
        return {name: getattr(self, name) or float(f"{value:.2g}") for name, value in rule.items()}

    def work(self, equation: Equation, budget: Budget) -> float:
        return 1e9 * self.settings_for(equation, budget, 1.0)["allowance"]

    def solve(self, task: Task) -> Solution:
        settings = self.settings_for(task.equation, task.budget, 1.0)
        points, seed = task.x0.detach().cpu().double().numpy(), int(task.rng.integers(2**31))
        effort = Effort(1e9 * settings["allowance"], settings["tolerance"], seed, task.progress)
        try:
            return self.run(task, points, effort)
        except Unresolved as failure:
            y0 = np.full((len(points), task.equation.m), np.nan)
            return Solution(y0, warnings=[f"{self.name} gives no number: {failure}."])
