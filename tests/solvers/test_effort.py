"""The settings that each solver takes at an effort, and its full strength outside the paper."""

from dataclasses import dataclass, replace

import pytest
import torch
from torch.testing import assert_close

from harness import Problem, Scalar
from harness.check.known import BUDGET, NonlinearDriver, OneDimension
from harness.contracts.probe import equation_of
from harness.plugins.values import at_effort
from problems.allen_cahn_100d import AllenCahn
from problems.hure_pham_warin_unbounded import HurePhamWarinUnbounded
from solvers.coupled_deep_bsde import CoupledDeepBSDE
from solvers.dbdp import DBDP1, DBDP2
from solvers.deep_bsde import DeepBSDE
from solvers.stopping import DeepStopping, Regression
from solvers.toolkit.model import Model
from solvers.truncated import Truncated
from solvers.truncated_heun import TruncatedHeun
from tests.solvers.support import STACKED, Tangled, applicable, label, solve, task_for

EQUATION, PAPER = equation_of(AllenCahn()), AllenCahn().budget("paper")


@pytest.mark.parametrize("solver", STACKED, ids=label)
@pytest.mark.parametrize("effort", [1 / 8, 8, 64])
def test_effort_is_work_and_its_cube_root_goes_to_the_time_steps(solver, effort):
    standard, scaled = (at_effort(solver(), EQUATION, PAPER, each)[1] for each in (1, effort))
    assert scaled.steps == round(standard.steps * effort ** (1 / 3))
    work = solver().work(EQUATION, scaled) / solver().work(EQUATION, standard)
    assert work == pytest.approx(effort, rel=0.02)


@pytest.mark.parametrize("solver", STACKED, ids=label)
def test_no_effort_takes_too_few_steps_to_be_stable(solver):
    assert solver().settings_for(EQUATION, replace(PAPER, stable_steps=70), 1 / 64)["steps"] == 70


def test_truncated_heun_records_what_it_uses():
    used = TruncatedHeun().settings_for(EQUATION, PAPER, 1)
    assert [used[name] for name in ("steps", "width", "updates", "y0")] == [50, 32, 200, "estimate"]
    assert not {"y0_range", "z_size", "local_batch"} & used.keys()


@pytest.mark.parametrize("solver", [*STACKED, Regression, DeepStopping], ids=label)
def test_each_candidate_is_another_run(solver):
    runs = []
    for changes in solver().candidates_for(EQUATION, PAPER):
        own = {name: changes.pop(name) for name in list(changes) if hasattr(solver, name)}
        runs.append(repr(at_effort(solver(**own), EQUATION, replace(PAPER, **changes))[2]))
    assert runs[0] == repr(at_effort(solver(), EQUATION, PAPER)[2])
    assert len(set(runs)) == 4


@dataclass(frozen=True)
class Growth(Problem):
    """u = exp(1 - t) size Σ x / √d, whose error is nearly all the bias of the time step."""

    name = "growth"
    T = 1.0
    d: int = 1
    size: float = 1.0

    def diffusion(self, t, x, y):
        return Scalar(0.1)

    def driver(self, t, x, y, z):
        return y

    def terminal(self, x):
        return self.size * x.sum(-1, keepdim=True) / self.d**0.5

    def start(self):
        return [1.0] * self.d


@pytest.mark.slow
@pytest.mark.parametrize("solver", [DeepBSDE(), DBDP2(), Truncated()], ids=label)
def test_effort_lowers_the_error_that_more_updates_leave(solver):
    task = task_for(Growth(), BUDGET, steps=3, width=4, batch=16, updates=80, lr=(2e-1, 1e-1, 2e-2))
    standard, more = (abs(solve(solver, task, each).y0.item() - torch.e) for each in (1, 8))
    # Implicit steps give (1 - 1 / N)^-N, which is 0.66 above e at N = 3, and 0.27 at N = 6.
    assert standard == pytest.approx(0.66, abs=0.1)
    assert more == pytest.approx(0.27, abs=0.05)


def test_a_distant_y0_still_arrives_at_a_low_effort():
    distant = {"y0": "uniform", "y0_range": (1.0, 1.0), "scale_outputs": False}
    task = task_for(Growth(), BUDGET, steps=6, width=4, updates=800, lr=(2e-2, 2e-3), **distant)
    # 200 updates at the budget's own rates would take Y0 no further than about 3.2.
    assert solve(DeepBSDE(), task, 1 / 8).y0.item() == pytest.approx((1 - 1 / 3) ** -3, abs=0.15)


@pytest.mark.parametrize("solver", [DeepBSDE(), Truncated()], ids=label)
def test_the_candidate_that_scales_y0_also_starts_it_nearby(solver):
    distant = {"y0": "uniform", "y0_range": (-2.0, -2.0), "scale_outputs": False}
    task = task_for(Growth(), BUDGET, steps=3, width=4, updates=200, lr=(5e-2, 5e-3), **distant)
    budget = replace(task.budget, **solver.candidates_for(task.equation, task.budget)[1])
    assert budget.scale_outputs
    y0 = solve(solver, replace(task, budget=budget), 1).y0.item()
    assert y0 == pytest.approx((1 - 1 / 3) ** -3, abs=0.15)


@dataclass(frozen=True)
class Skewed(Problem):
    """g = 1000 x², whose mean is 1000 and whose median is 455."""

    name = "skewed"
    d: int = 1
    T: float = 1.0

    def start(self):
        return [0.0]

    def diffusion(self, t, x, y):
        return Scalar(1.0)

    def terminal(self, x):
        return 1000 * x * x


@pytest.mark.parametrize("solver", [DeepBSDE(), CoupledDeepBSDE()], ids=label)
def test_deep_bsde_finds_the_mean_of_a_skewed_payoff_in_large_units(solver):
    task = task_for(Skewed(), BUDGET, steps=2, batch=1024, updates=200, scale_outputs=True)
    assert solve(solver, task, 1).y0.item() == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize(("d", "size"), [(1, 1.0), (100, 1.0), (10, 1000.0)])
def test_the_pilot_finds_the_size_of_z_in_any_dimension_and_units(d, size):
    model = Model(task_for(Growth(d=d, size=size), z_size="pilot"), learns_z=True)
    halfway = size * 0.1 * torch.e**0.5 / d**0.5
    assert model.scaling.z(torch.ones(1)).item() == pytest.approx(halfway, rel=0.25)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pilot_paths_that_blow_up_do_not_set_the_scales(dtype):
    problem = HurePhamWarinUnbounded()  # Its u is of size 1, and its driver holds y² / 2.
    task = task_for(problem, dtype=dtype, steps=120, scale_outputs=True)
    scaling = Model(task).scaling
    assert abs(scaling.y_mean.item()) < 1
    assert 0.5 < scaling.y_spread.item() < 5


@pytest.mark.parametrize("solver", [DBDP1(), DBDP2()], ids=label)
def test_dbdp_leaves_a_time_step_that_has_converged(solver):
    task = task_for(NonlinearDriver(), BUDGET, steps=2, updates=600, local_factor=1.0, batch=8)
    converged = solve(solver, task)
    assert converged.updates < 0.9 * 2 * 600
    assert converged.y0.item() == pytest.approx(1.5, abs=0.03)
    fixed = replace(task.budget, updates=30, local_converge=False)
    assert solve(solver, replace(task, budget=fixed)).updates == 2 * 30


@pytest.mark.parametrize("solver", [DBDP1(), DBDP2()], ids=label)
def test_least_squares_finish_a_time_step_that_adam_has_hardly_begun(solver):
    task = task_for(Growth(d=2), BUDGET, steps=1, updates=1, lr=(1e-9,), local_paths=8000)
    task = replace(task, equation=replace(task.equation, driver=lambda t, x, y, z: 0 * y + 3))
    solution = solve(solver, task)
    assert solution.y0.item() == pytest.approx(2**0.5 + 3, abs=0.01)
    assert_close(solution.z0, torch.full_like(solution.z0, 0.1 / 2**0.5), atol=0.02, rtol=0)


def test_adam_at_a_high_rate_does_not_wreck_the_work_of_least_squares():
    task = task_for(OneDimension(), BUDGET, x0=[[0.25], [0.65]] * 4, dtype=torch.float32)
    assert_close(solve(DBDP2(), task).z0[:, 0], 2 * 0.8 * task.x0, atol=0.05, rtol=0)


def test_new_units_for_the_inputs_keep_what_dbdp_has_learnt():
    model = DBDP1().model(task_for(Tangled(form="decoupled"), z_size="pilot"))
    x = model.paths.noise(steps=1)
    model.standardise_over(x)
    before = model.value_and_z(model.paths.times(x), x)
    model.standardise_over(3 * x + 1, keep_values=True)
    assert_close(model.value_and_z(model.paths.times(x), x), before)


@pytest.mark.parametrize(
    ("solver", "problem"), applicable([Tangled(), Tangled(form="decoupled")]), ids=label
)
def test_the_loss_of_each_point_goes_to_progress(solver, problem):
    losses = []
    task = task_for(problem, x0=[[0.1] * 3, [0.2] * 3], steps=2, updates=5)
    solve(solver, replace(task, progress=lambda *_, loss=None: losses.append(loss)))
    assert losses[-1].shape == (2,)
    assert (losses[-1] > 0).all()
