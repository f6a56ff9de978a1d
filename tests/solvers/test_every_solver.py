"""What must hold for each built-in solver."""

from dataclasses import dataclass

import cloudpickle
import pytest
import torch
from torch.testing import assert_close

import harness
from harness.check.known import BUDGET, DriftOfY, NonlinearDriver
from tests.solvers.support import (
    ON_THE_DEVICE,
    STACKED,
    Tangled,
    applicable,
    label,
    solve,
    task_for,
)

NO_U = {"deep_bsde", "ji3", "truncated_no_pathwise", "mlp", "multi_fbsde", "deep_2bsde"}
NO_Z = {"ji3", "mlp", "deep_splitting", "fbsnn", "unem_bsde", "pinn", "deep_picard"}
NO_Z |= {"natural_gradient", "diffusion_loss", "deep_2bsde"}


def each_solver_on(*problems):
    cases = applicable(problems, [solver for solver in ON_THE_DEVICE if solver.stacked])
    return pytest.mark.parametrize(("solver", "problem"), cases, ids=label)


@pytest.mark.slow
@each_solver_on(NonlinearDriver())
def test_a_known_solution_with_a_nonlinear_driver(solver, problem):
    task = task_for(problem, BUDGET, dtype=torch.float32)
    solution = solve(solver, task)
    by_steps = type(solver) in STACKED
    of_z0, of_u, of_z = (0.2, 0.1, 0.2) if by_steps else (0.15, 0.08, 0.1)
    assert solution.y0.item() == pytest.approx(1.5, rel=0.04)
    assert_close(solution.z0, torch.full((1, 1, 2), 0.6), atol=of_z0, rtol=0)

    u, z = cloudpickle.loads(cloudpickle.dumps((solution.u, solution.z)))
    assert (u is None, z is None) == (solver.name in NO_U, solver.name in NO_Z)
    x = 0.35 + 0.1 * torch.randn(1, 50, 2, generator=task.generator)
    time = problem.T / 3
    if not by_steps:
        x = torch.linspace(0.1, 0.6, 12).view(2, 3, 2)
        time = solution.times[2] if solution.times else 0.25
    t = torch.full_like(x[..., :1], time)
    if u:
        assert_close(u(t, x), problem.exact(t, x), atol=of_u, rtol=0)
    if u and 0 in (solution.times or [0]):
        assert_close(u(t[:1, :1] * 0, task.x0[None])[0], solution.y0.float())
    if z:
        assert_close(z(t, x), torch.full((*x.shape[:2], 1, 2), 0.6), atol=of_z, rtol=0)


@each_solver_on(Tangled(d=1), Tangled(d=1, form="decoupled"), Tangled(d=1, form="blind"))
def test_one_dimension_one_step_and_two_components(solver, problem):
    solution = solve(solver, task_for(problem, steps=1, updates=5, pretrain_updates=2))
    assert solution.y0.shape == (1, 2)
    assert solution.z0.shape == (1, 2, 1)
    assert solution.y0.isfinite().all()


@dataclass(frozen=True)
class FarOut(harness.Problem):
    """u = x - 10,000. Rounding its start to float32 would move Y0 by 4e-4."""

    name = "far_out"
    d = 1
    T: float = 1.0

    def start(self):
        return [10_000.1]

    def diffusion(self, t, x, y):
        return harness.Scalar(1e-3)

    def terminal(self, x):
        return x - 10_000


@pytest.mark.parametrize(
    "solver", ["gauss_newton", "finite_differences", "monte_carlo", "regression"]
)
def test_a_solver_that_computes_in_float64_starts_at_the_unrounded_point(solver):
    result = harness.solve(FarOut(), solver, preset="quick", reference="none")
    assert result.y0.item() == pytest.approx(0.1, abs=1e-5)


@dataclass(frozen=True)
class Cliff(Tangled):
    """g is not a number beyond x = 50."""

    def terminal(self, x):
        return super().terminal(x) + 0 * (50 - x[..., :1]).log()


@pytest.mark.slow
@each_solver_on(Cliff(), Cliff(form="decoupled"))
def test_a_neighbour_that_diverges_changes_nothing(solver, problem):
    def beside(neighbour):
        task = task_for(problem, x0=[[neighbour] * 3, [0.1] * 3, [0.3] * 3], updates=30, steps=2)
        return solve(solver, task)

    healthy, broken = beside(0.5), beside(100.0)
    assert broken.y0[0].isnan().all()
    assert_close(broken.y0[1:], healthy.y0[1:], rtol=1e-9, atol=0)
    assert healthy.z0.shape == (3, 2, 3)


@pytest.mark.slow
@each_solver_on(Cliff(form="decoupled"))
def test_training_ends_soon_after_every_point_has_diverged(solver, problem):
    task = task_for(problem, x0=[[100.0] * 3], updates=1000, steps=10, local_factor=0.01)
    solution = solve(solver, task)
    assert solution.y0.isnan().all()
    # DBDP looks after each time step, and the first has 19 of its 100 updates.
    assert solution.updates <= (19 if solver.local else 10)


@each_solver_on(DriftOfY())
def test_no_solver_exceeds_the_updates_on_a_coupled_problem(solver, problem):
    assert 0 < solve(solver, task_for(problem, updates=23)).updates <= 23
