"""Every tensor stays on the task's device. The `meta` device shows that without a GPU."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from harness.check.known import BUDGET, TOLERANCE, DriftOfY, NonlinearDriver
from problems.allen_cahn_100d import AllenCahn
from solvers.deep_bsde import DeepBSDE
from solvers.truncated import Truncated
from tests.solvers.counting import as_on_a_gpu
from tests.solvers.support import STACKED, Tangled, applicable, label, solve, task_for

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


class OneDevice(TorchDispatchMode):
    """Refuses mixed devices as CUDA does: only a tensor with no axes may stay on the CPU."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if len({tensor.device for tensor in tensors if tensor.ndim}) > 1:
            raise RuntimeError(f"{func} mixes devices")
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "problem"),
    # gauss_newton steers by the values that it reads; test_gauss_newton.py checks its devices.
    [
        (solver, problem)
        for solver, problem in applicable([Tangled(), Tangled(form="decoupled"), AllenCahn(d=16)])
        if solver.name != "gauss_newton"
    ],
    ids=label,
)
def test_training_stays_on_the_device_and_never_reads_a_value(solver, problem):
    task = task_for(
        problem,
        x0=[problem.start()] * 2,
        device="meta",
        dtype=torch.float32,
        steps=2,
        updates=2,
        y0="estimate",
        y0_positive=0,
        scale_inputs=True,
        scale_outputs=True,
        pretrain_updates=1,
        stop_tolerance=1e-3,
    )
    with OneDevice():
        solution = solver.solve(task)
    assert solution.y0.is_meta
    assert solution.y0.shape == (2, problem.m)
    assert solution.z0.is_meta


def test_a_constant_left_on_the_cpu_is_caught():
    class Careless(AllenCahn):
        def terminal(self, x):
            return (x * torch.ones(self.d)).sum(-1, keepdim=True)

    task = task_for(Careless(d=3), device="meta")
    as_written = replace(task.equation, terminal=Careless(d=3).terminal)
    with pytest.raises(RuntimeError, match="mixes devices"), OneDevice():
        Truncated().solve(replace(task, equation=as_written))


@pytest.mark.parametrize(
    ("solver", "problem"), applicable([Tangled(m=1), Tangled(m=1, form="decoupled")]), ids=label
)
def test_the_branches_for_a_gpu_give_the_result_of_those_for_a_cpu(solver, problem):
    def y0():
        return solve(solver, task_for(problem, x0=[[0.1] * 3, [0.2] * 3], steps=5, updates=5)).y0

    expected = y0()
    with as_on_a_gpu():
        assert_close(y0(), expected, rtol=1e-7, atol=0)


class GridOfCuda(TorchDispatchMode):
    """Refuses what CUDA's backward kernel of group_norm cannot launch."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.native_group_norm_backward.default and args[8] > 65_535:
            raise RuntimeError("invalid configuration argument")
        return func(*args, **(kwargs or {}))


def test_more_features_than_cuda_has_groups(monkeypatch):
    def y0():
        # 99 networks with 700 inputs each.
        task = task_for(AllenCahn(d=700), steps=100, width=2, batch=4, updates=3)
        return DeepBSDE().solve(task).y0

    with GridOfCuda():
        within = y0()
    monkeypatch.setattr("solvers.toolkit.normed_nets.MOST_GROUPS", 10**9)
    assert_close(y0(), within)
    with pytest.raises(RuntimeError, match="invalid configuration"), GridOfCuda():
        y0()


@needs_gpu
@pytest.mark.parametrize(
    ("solver", "problem"), applicable([NonlinearDriver(), DriftOfY()]), ids=label
)
def test_on_a_gpu(solver, problem):
    task = task_for(problem, BUDGET, x0=[problem.start()] * 2, device="cuda", dtype=torch.float32)
    y0 = solve(solver, task).y0
    assert y0.is_cuda
    assert (y0 - problem.exact(task.x0[:, :1] * 0, task.x0)).abs().max() < TOLERANCE


def test_every_solver_is_covered():
    problems = [Tangled(), Tangled(form="decoupled"), AllenCahn(d=16)]
    covered = {type(solver) for solver, _ in applicable(problems)}
    assert covered == set(STACKED)
