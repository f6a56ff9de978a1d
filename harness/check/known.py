"""Small problems with exact solutions, one of each kind, and how a solver is tried on them.

Every u is at most quadratic in x and in t, so that Euler's scheme has almost no bias on a few
steps. Leaving out the term that a problem is about moves Y0 by several times `TOLERANCE`.
A class that adds a feature names `exact` again, since an inherited one would not count.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from harness.contracts.budget import Budget
from harness.contracts.constant import constant
from harness.contracts.diffusion import Diagonal, Diffusion, Full, Scalar
from harness.contracts.domains import Ball, Box
from harness.contracts.equation import Equation
from harness.contracts.features import Boundary, Feature, MeanField, Obstacle, Reflection
from harness.contracts.hamiltonian import Hamiltonian
from harness.contracts.jumps import Jumps
from harness.contracts.probe import equation_of
from harness.contracts.problem import Problem
from harness.contracts.solver import Solution, Solver, Task
from harness.plugins.solving import solve_points
from harness.plugins.values import at_effort
from harness.record import Answer

BUDGET = Budget(
    steps=6, width=16, batch=64, updates=200, lr=(5e-2, 2e-2, 4e-3), local_factor=0.5, compile="off"
)
SMALL = replace(BUDGET, steps=4, batch=16, updates=8)
"""For the checks that need an answer, and not a good one."""
TOLERANCE = 0.1
"""The largest absolute error of Y0 that passes, on `BUDGET`."""
Z_TOLERANCE = 0.25
"""The same for each entry of Z0, and for the function u at a later time."""


@dataclass(frozen=True)
class Known(Problem):
    """u = g + 2 (T - t), by default with g = Σx and sigma = 0.6."""

    kind: ClassVar[str]
    d = 2
    T = 0.5

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Scalar(0.6)

    def terminal(self, x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x) + 2 * (self.T - t)

    def start(self) -> list[float]:
        return [0.25] * self.d

    def budget(self, preset: str) -> Budget:
        return BUDGET


class NonlinearDriver(Known):
    name = "known_nonlinear_driver"
    kind = "a drift, and a driver nonlinear in y and z"

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(x, 0.4)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0.48 + z.square().sum(-1) + y.tanh() - self.exact(t, x).tanh()


class OneDimension(Known):
    name = "known_one_dimension"
    kind = "d = 1"
    d = 1

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Scalar(0.8)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, 2 - 0.64)

    def terminal(self, x: Tensor) -> Tensor:
        return x.square()


class VectorY(Known):
    name = "known_vector_y"
    kind = "m > 1"
    d = 3
    m = 2

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        # Each component reads the other's Y or Z.
        first = 2 + (y - self.exact(t, x))[..., 1] / 2
        return torch.stack([first, 1.4 + z[..., 0, 0]], -1)

    def terminal(self, x: Tensor) -> Tensor:
        return torch.stack([x[..., 0], 1 + (x[..., 1] - x[..., 2]) / 2], -1)


class DiagonalSigma(Known):
    name = "known_diagonal_sigma"
    kind = "a diagonal sigma(x)"

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(x.cos() * constant(x, [0.9, 0.2]))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        excess = z - self.diffusion(t, x, y).z(torch.ones_like(z))
        return 2 + excess[..., 0] - excess[..., 1]


class FullSigma(Known):
    name = "known_full_sigma"
    kind = "a full sigma that is not symmetric"

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Full(constant(x, [[0.2, 0.0], [0.5, 0.2]]))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 1.5 + z[..., 0] - z[..., 1]


class DriftOfY(Known):
    name = "known_drift_of_y"
    kind = "coupled through b(y)"
    coupled = True

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (y / 2).expand_as(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 - y


class DriftOfZ(Known):
    name = "known_drift_of_z"
    kind = "coupled through b(z)"
    coupled = True

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return z[..., 0, :] * 0.75

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 - z.sum(-1) * 0.75


class SigmaOfY(Known):
    name = "known_sigma_of_y"
    kind = "coupled through sigma(y)"
    coupled = True

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Scalar(0.3 + 0.8 * y.tanh())

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 1.7 + z.mean(-1) - 0.8 * y.tanh()


class CoupledSystem(Known):
    name = "known_coupled_system"
    kind = "coupled, with d = 1 and m > 1"
    coupled = True
    d = 1
    m = 2

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0.2 * y[..., :1] + 0.4 * y[..., 1:]

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 - self.drift(t, x, y, z) * constant(y, [1.0, -0.5])

    def terminal(self, x: Tensor) -> Tensor:
        return torch.cat([x, 1.25 - x / 2], -1)


class AboveAnObstacle(Known):
    """It is best to stop at T / 2, which gains 1 over stopping at once or never."""

    name = "known_obstacle"
    kind = "an obstacle"

    def features(self) -> list[Obstacle]:
        return [Obstacle(lambda t, x: self.terminal(x) + 16 * t * (self.T - t))]

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self.features()[0].payoff(t.clamp(min=self.T / 2), x)


class OnDates(Known):
    """Stopping at T / 2 gains 1. Stopping at once would gain 2, but 0 is no date."""

    name = "known_dates"
    kind = "an obstacle on dates"

    def features(self) -> list[Obstacle]:
        return [Obstacle(lambda t, x: self.terminal(x) + 4 * (self.T - t), dates=2)]

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x) + (t <= self.T / 2)


class Absorbed(Known):
    """The drift takes most paths to the wall."""

    name = "known_boundary"
    kind = "a boundary"

    def features(self) -> list[Feature]:
        return [Boundary(Box([0, -math.inf], math.inf), self.exact)]

    exact = Known.exact

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.zeros_like(x) + constant(x, [-1.5, 0.0])

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, 3.5)


class Reflected(Known):
    name = "known_reflection"
    kind = "a reflection"
    push: ClassVar[float] = 0.0

    def features(self) -> list[Feature]:
        return [Reflection(Box([-math.inf, 0.2], math.inf))]

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.zeros_like(x) - constant(x, [self.push, 0.3])

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(constant(x, [0.6, 0.9]))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 - self.push - 1.5 * 0.9**2 + 0.9 * (x[..., 1:] - 0.2)

    def terminal(self, x: Tensor) -> Tensor:
        return 1.5 * (x[..., 1:] - 0.2).square() - x[..., :1]

    exact = Known.exact


class TwoWalls(Reflected):
    name = "known_two_walls"
    kind = "a reflection, and a boundary given by its distance"
    push = 1.0

    def features(self) -> list[Feature]:
        return [*super().features(), Boundary(lambda x: x[..., :1] + 0.1, self.exact)]

    exact = Known.exact


class InABall(Known):
    name = "known_stationary"
    kind = "stationary, in a ball"
    T = math.inf

    def features(self) -> list[Feature]:
        return [Boundary(Ball(1.0, [0.75, 0.25]), lambda t, x: x[..., 1:] / 2)]

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Scalar(1.0)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.ones_like(y)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        square = (x - constant(x, [0.75, 0.25])).square().sum(-1, keepdim=True)
        return (x[..., 1:] + 1 - square) / 2


class Discounted(Known):
    name = "known_discounted"
    kind = "stationary, with a discount"
    T = math.inf

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 * (self.exact(t, x) - y)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True) + 0.5


class Game(Known):
    """The population starts around 1, and not at the start point. Its mean of X is 1 + t."""

    name = "known_game"
    kind = "a mean field"

    def features(self) -> list[Feature]:
        return [MeanField(lambda t, x, y, z: torch.cat([x[..., :1], y], -1), lambda e: 1 + e / 4)]

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.ones_like(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, mean: Tensor) -> Tensor:  # type: ignore[override]
        excess = mean[..., 1:] - self.exact(t, (1 + t).expand_as(x))
        return 2 * mean[..., :1] - 2 + excess / 2

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return super().exact(t, x) + self.T**2 - t**2


class SigmaOfZ(Known):
    """Z is 1 in each entry, and would be 1 / 2 if sigma read 0."""

    name = "known_sigma_of_z"
    kind = "a sigma that reads z"

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Diffusion:  # type: ignore[override]
        return Scalar((1 + z.mean(-1)) / 2)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return z.sum(-1)

    exact = Known.exact


class Jumping(Known):
    """Half of what the jumps add comes from their mean, and half from their variance."""

    name = "known_jumps"
    kind = "jumps"

    def features(self) -> list[Feature]:
        return [Jumps(3.0, lambda t, x, e: x + torch.cat([e / 2, torch.full_like(e, 0.25)], -1))]

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, 2 - 0.36 - 3 * 0.5)

    def terminal(self, x: Tensor) -> Tensor:
        return x[..., :1].square() + x[..., 1:]

    exact = Known.exact


class JumpsAtARate(Known):
    name = "known_jump_rate"
    kind = "jumps with two marks, at a rate that reads t and x"

    def features(self) -> list[Feature]:
        return [Jumps(self._rate, lambda t, x, e: x + 0.25 + e / 8, marks=2)]

    def _rate(self, t: Tensor, x: Tensor) -> Tensor:
        return 1 + 6 * t + (x[..., :1] - x[..., 1:]).tanh()

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 - self._rate(t, x) / 2

    exact = Known.exact


class JumpsToStop(AboveAnObstacle):
    name = "known_jumps_obstacle"
    kind = "jumps and an obstacle"

    def features(self) -> list[Any]:
        return [*super().features(), Jumps(4.0, lambda t, x, e: x + 0.2 + e / 10)]

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, -1.6)

    exact = AboveAnObstacle.exact


class JumpsOut(Absorbed):
    """Most jumps land far beyond the wall, where the value is not that on it."""

    name = "known_jumps_boundary"
    kind = "jumps across a boundary"

    def features(self) -> list[Feature]:
        jumps = Jumps(2.0, lambda t, x, e: x - (1 + e / 10) * constant(x, [1.0, 0.0]))
        return [*super().features(), jumps]

    drift, exact = Known.drift, Known.exact

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, 4.0)


class Uncertain(Known):
    """The noise grows along the axis on which u is convex, and not along the other."""

    name = "known_diagonal_hessian"
    kind = "a Hamiltonian of the Hessian's diagonal"
    gain: ClassVar[float] = 0.3

    def features(self) -> list[Feature]:
        return [Hamiltonian(self._term, "diagonal")]

    def _term(self, t: Tensor, x: Tensor, y: Tensor, p: Tensor, h: Tensor) -> Tensor:
        return self.gain * h.relu().sum(-1, keepdim=True)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, 2 - 2 * self.gain)

    def terminal(self, x: Tensor) -> Tensor:
        return x[..., :1].square() - x[..., 1:].square()

    exact = Known.exact


class Correlated(Known):
    name = "known_full_hessian"
    kind = "a Hamiltonian of the gradient and the whole Hessian"

    def features(self) -> list[Feature]:
        return [Hamiltonian(lambda t, x, y, p, h: (h[..., 0, 1:].abs() + p[..., :1].square()) / 4)]

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 1.5 - x[..., 1:].square()

    def terminal(self, x: Tensor) -> Tensor:
        return 2 * x[..., :1] * x[..., 1:]

    exact = Known.exact


class Noiseless(Known):
    name = "known_noiseless_control"
    kind = "a Hamiltonian of the gradient along a state with no noise"

    def features(self) -> list[Feature]:
        return [Hamiltonian(lambda t, x, y, p, h: -0.6 * p[..., 1:].square(), None)]

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return Diagonal(constant(x, [0.6, 0.0]))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, 2.6)

    exact = Known.exact


class UncertainToStop(Uncertain):
    name = "known_hessian_obstacle"
    kind = "a Hamiltonian and an obstacle"
    gain = 0.6

    def features(self) -> list[Any]:
        stop = Obstacle(lambda t, x: self.terminal(x) + 16 * t * (self.T - t))
        return [stop, *super().features()]

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(y, -2 * self.gain)

    def exact(self, t: Tensor, x: Tensor) -> Tensor:
        return self.features()[0].payoff(t.clamp(min=self.T / 2), x)


class UncertainToAWall(Uncertain):
    name = "known_hessian_boundary"
    kind = "a Hamiltonian and a boundary"
    gain = 0.5

    def features(self) -> list[Feature]:
        return [*super().features(), Boundary(Box(-math.inf, [math.inf, 0.7]), self.exact)]

    exact = Known.exact


class Wide(Known):
    """Of the size of a real problem, to time a solver on."""

    name = "known_wide"
    kind = "d = 100"
    d = 100

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 2 + y.tanh() - self.exact(t, x).tanh()

    def terminal(self, x: Tensor) -> Tensor:
        return x.mean(-1, keepdim=True)


KNOWN: tuple[Known, ...] = (
    *(NonlinearDriver(), OneDimension(), VectorY(), DiagonalSigma(), FullSigma()),
    *(DriftOfY(), DriftOfZ(), SigmaOfY(), CoupledSystem()),
)
FEATURED: tuple[Known, ...] = (
    *(AboveAnObstacle(), OnDates(), Absorbed(), Reflected(), TwoWalls(), InABall(), Discounted()),
    *(Game(), SigmaOfZ()),
    *(Jumping(), JumpsAtARate(), JumpsToStop(), JumpsOut()),
    *(Uncertain(), Correlated(), Noiseless(), UncertainToStop(), UncertainToAWall()),
)
"""Each is tried on the solvers that claim its features."""


def few_of(claimed: list[Known]) -> list[Known]:
    """The first and the last with no feature, and the last with one."""
    plain = [problem for problem in claimed if problem not in FEATURED]
    return list(dict.fromkeys([*plain[:1], *plain[-1:], claimed[-1]]))


@dataclass(frozen=True)
class Trial:
    """A solver on a known problem, with the settings that the runner would give it."""

    problem: Known
    equation: Equation
    solver: Solver
    budget: Budget
    used: dict[str, Any]
    """The settings that its record would hold."""

    @classmethod
    def of(cls, solver: Solver, problem: Known, budget: Budget, effort: float = 1.0) -> "Trial":
        """The trial on `budget`, as the solver's own rule spends `effort` on it."""
        equation = equation_of(problem)
        return cls(problem, equation, *at_effort(solver, equation, budget, effort))

    def points(self, count: int) -> np.ndarray:
        """The problem's start point, and others whose Y0 differs by well over the tolerance."""
        along = np.eye(self.problem.d)[0]
        return np.array(self.problem.start()) + np.arange(count)[:, None] * 0.4 * along

    def run(
        self, count: int = 1, prepare: Callable[[Task], Task] = lambda task: task, **how: Any
    ) -> Answer:
        """Solve at `count` points. Tasks pass through `prepare`; `how` goes to `solve_points`."""
        solver = self.solver

        class Prepared(Solver):
            name, stacked = solver.name, solver.stacked

            def solve(self, task: Task) -> Solution:
                return solver.solve(prepare(task))

        return solve_points(Prepared(), self.equation, self.budget, self.points(count), **how)

    def digits(self, **how: Any) -> bytes:
        """Y0 and Z0 of a run, to tell whether two runs gave the very same."""
        answer = self.run(**how)
        return answer.y0.tobytes() + (b"" if answer.z0 is None else answer.z0.tobytes())
