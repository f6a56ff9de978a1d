"""The contract of a solver: what it is given and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from harness.contracts.budget import Budget
from harness.contracts.equation import Equation
from harness.contracts.fields import Checked


def _ignore(*args: Any, **kwargs: Any) -> None:
    return None


@dataclass(frozen=True, kw_only=True)
class Task:
    """One piece of work for a solver."""

    equation: Equation
    budget: Budget
    """The problem's budget, with the values that `Solver.settings_for` gave."""
    x0: Tensor
    """The start point, (d,); for a `stacked` solver P of them, (P, d)."""
    generator: torch.Generator
    """The source of random numbers for torch, on `device`."""
    rng: np.random.Generator
    """The source of random numbers for NumPy."""
    progress: Callable[..., None] = _ignore
    """`progress(fraction, updates, y0)`: the share of the work done, the updates made, and the
    current Y0 (shaped as in `Solution`) or None. It draws the bar and the training curve, and
    with `loss=`, a number or one for each start point, the curve of the loss."""
    note: Callable[[str], None] = _ignore
    """Tells the user something, once for each command however many runs say it."""
    init: Any = None
    """The `state` of this solver's answer to a nearby equation, from which it may start."""
    _companions: Sequence[torch.Generator] = ()

    @property
    def generators(self) -> list[torch.Generator]:
        """One for each seed. There are several only for a solver that `stacks_seeds`, and `x0`
        then holds the start points once for each seed, one seed after another."""
        return [self.generator, *self._companions]

    @property
    def device(self) -> torch.device:
        """Where to compute."""
        return self.x0.device

    @property
    def dtype(self) -> torch.dtype:
        """The precision to compute in."""
        return self.x0.dtype


@dataclass(frozen=True)
class Solution:
    """A solver's answer, in tensors or arrays. A `stacked` solver puts an axis of P in front."""

    y0: Any
    """u(0, x0), (m,). A value that is not finite marks the run as diverged."""
    z0: Any = None
    """Z at the start, (m, d), if the method has one."""
    updates: Any = 0
    """Parameter updates made; the most over the start points. Stacked seeds may have one each."""
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    """Further figures by name, each one number for each start point."""
    compile_seconds: float | None = None
    """Time spent compiling, which is kept out of the training time; None for an eager run."""
    u: Callable[[Tensor, Tensor], Tensor] | None = None
    """The solution as a function: from t (..., 1) and x (..., d) to (..., m). It is called with
    tensors of the task's dtype and device."""
    z: Callable[[Tensor, Tensor], Tensor] | None = None
    """Z likewise, to (..., m, d). If only `u` is given, it is D_x u sigma, by autograd."""
    times: Any = None
    """The times at which `u` and `z` hold; any time if None. With `times`, all the t of one call
    are the same one of them."""
    error: Any = None
    """The solver's own estimate of the absolute error of `y0`: a number for each start point.
    If m > 1, that is the Euclidean norm of the error."""
    warnings: Sequence[Any] = ()
    """Reasons to doubt this answer, each a sentence. Stacked seeds may have a list each."""
    bounds: Any = None
    """(lower, upper), each a number for each start point: a 95% interval for Y0 that follows from
    a theorem and a standard error, whatever the fit. An end that is not known is infinite."""
    z0_error_estimate: Any = None
    """The solver's own estimate of the relative error of `z0`: a number for each start point."""
    exercise: Callable[[Tensor, Tensor], Tensor] | None = None
    """Under an `Obstacle`: from t and x, as for `u`, to whether to stop there, (..., 1)."""
    mean: Callable[[Tensor], Tensor] | None = None
    """Under a `MeanField`: from t, (..., 1), to the population's mean, (..., k)."""
    state: Any = None
    """What a later run may start from, as its `Task.init`."""


class Solver(Checked):
    """A method. Subclass it as a frozen dataclass whose fields are its own settings."""

    name: ClassVar[str]
    citation: ClassVar[str] = ""
    handles: ClassVar[tuple[type, ...]] = ()
    """The features of an equation that it takes, such as `Obstacle`. They are not inherited."""
    stacked: ClassVar[bool] = False
    """Whether `solve` takes many start points at once. If not, the harness loops over them."""
    stacks_seeds: ClassVar[bool] = False
    """Whether a `stacked` solver also takes several seeds at once. It is not inherited."""
    prefers_cpu: ClassVar[bool] = False
    """Whether it is better off on a CPU, where `--device auto` then leaves it."""
    needs_float64: ClassVar[bool] = False
    """Whether its task is in float64 whatever `--dtype` says, so that x0 is not rounded."""
    local: ClassVar[bool] = False
    """Whether it trains one time step after another, on the budget's `local_` settings."""

    def skip(self, equation: Equation) -> str | None:
        """Why this solver does not apply to `equation`, or None if it does."""
        return None

    def bias_for(self, equation: Equation) -> str | None:
        """Why the method itself tends to a wrong answer on `equation`, or None.

        `bench check` then reports its accuracy there as biased: neither a pass nor a failure.
        """
        return None

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """The settings that it really uses for `effort` times its standard work, by name.

        A name is a field of `Budget` or of the solver, and every other method then finds that
        value in its `budget` or in `self`. What is left out must not change the result: it is
        not recorded, and asking for it gets a note. The solver's own fields are always recorded.
        """
        return asdict(budget) | {"updates": max(1, round(effort * budget.updates))}

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        """Up to four settings worth trying, each as `--set` would give it, the default first."""
        return [{}]

    def solve(self, task: Task) -> Solution:
        """Solve the equation at `task.x0`."""
        raise NotImplementedError("define solve(self, task)")

    def chunk(self, equation: Equation, budget: Budget) -> int:
        """Most start points in one piece of work. It must not depend on the machine."""
        return 16

    def footprint(self, equation: Equation, budget: Budget) -> int:
        """About how many floating-point numbers one start point holds at once; 0 if unknown."""
        return 0

    def fixed_bytes(self, equation: Equation, budget: Budget) -> int:
        """About how many bytes it holds besides, however many start points there are."""
        return 0

    def work(self, equation: Equation, budget: Budget) -> float:
        """About how many floating-point operations one start point takes, to order the runs."""
        weights = budget.width * (equation.d * (1 + equation.m) / 2 + budget.width)
        return 12.0 * budget.updates * budget.steps * budget.batch * weights


def stacks_seeds(solver: Solver) -> bool:
    """Whether its own class says so. A subclass may draw from one generator for all its rows."""
    return bool(solver.stacked and vars(type(solver)).get("stacks_seeds"))
