"""Early exercise under jumps and under a Hamiltonian, against values found in other ways."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy
import torch
from torch.testing import assert_close

import harness
from harness import Budget, Hamiltonian, Jumps, Obstacle
from harness.contracts.features import refusal
from harness.contracts.probe import equation_of
from solvers.gauss_newton import GaussNewton
from solvers.gauss_newton.stopping import induction
from solvers.gauss_newton.stopping.control import jet_of
from solvers.stopping import DeepStopping, Regression
from solvers.toolkit.chain import Chain, normal_like
from solvers.toolkit.poisson import counts
from tests.exotic_options import Courier, Outperformer, Share, butterfly, call, kou, spread
from tests.solvers.simulated import DEVICE, simulated_device
from tests.solvers.support import task_for
from tests.solvers.test_early_exercise import chain_of, ends, solved

MERTON = Share(T=0.25, vol=0.15, rate=0.1)
BOTH = Share(pays=spread, dates=2, vol=0.1, other_vol=0.2, rate=1.0, size=lambda e: e / 10)


@dataclass(frozen=True)
class Landing(Share):
    land: object = None

    def features(self):
        return [Obstacle(lambda t, x: self.terminal(x), 2), Jumps(0.3, self.land)]


@pytest.mark.parametrize("mean", [1e-4, 0.7, 900.0])
def test_the_counts_are_poissons_given_that_there_is_a_jump(mean):
    uniform = np.array([1e-3, 0.3, 0.8, 0.99999])
    wanted = scipy.stats.poisson(mean).isf((1 - uniform) * -math.expm1(-mean))
    found = counts(torch.tensor(mean, dtype=torch.float64), torch.tensor(uniform))
    assert found.tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("problem", "logged", "is_exact"),
    [
        (MERTON, 1, True),
        (Share(d=3, rate=50.0, size=kou), 3, True),
        (Share(rate=lambda x: 100 / (x + 100)), 1, False),
        (Landing(land=lambda t, x, e: x * (t * e).exp()), 1, False),
        (Landing(land=lambda t, x, e: x + e * e), 1, False),
        (Landing(land=lambda t, x, e: x + e), 0, False),
        (Landing(land=lambda t, x, e: 0 * x), 0, False),
    ],
)
def test_which_jumps_keep_the_logarithm_and_the_exact_steps(problem, logged, is_exact):
    chain, _ = chain_of(problem)
    assert (chain.logged, chain.is_exact) == (logged, is_exact)


@pytest.mark.parametrize("rate", [1e-4, 30.0])
def test_a_weighted_step_has_the_variance_of_the_jumps(rate):
    chain, start = chain_of(Share(rate=rate, size=lambda e: 1 - e * e))
    s, generator = chain.inner(start).expand(40_000, -1), torch.Generator().manual_seed(0)
    t, normal = 0 * s, normal_like(s, generator)
    drift, sigma = chain.motion(t, s)
    after, weight = chain.moved(t, s, 0.4, (0 * drift, sigma), 0 * normal, generator, seeks=True)
    assert (weight * (after - s).square()).mean() == pytest.approx(2 * rate * 0.4, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        replace(MERTON, dates=3),
        Share(rate=50.0, size=lambda e: kou(e) / 4, dates=2),
        Share(d=12, vol=0.4, rate=1.0, size=lambda e: 0.15 * e - 0.1, dates=3),
    ],
    ids=["rare", "frequent", "common"],
)
def test_the_bounds_under_jumps(problem):
    value, (lower, upper) = problem.value(), ends(solved(problem, 0.005))
    assert lower < value < upper < 1.02 * lower


@pytest.mark.slow
def test_the_bounds_hold_where_the_fit_is_spoilt_only_after_a_very_rare_jump(monkeypatch):
    problem = Share(vol=0.05, rate=1e-4, pays=lambda x: (60 - x).clamp(min=0), dates=2)
    fitted = induction.fitted

    def spoilt(network, inputs, growth, targets, *others):
        return fitted(network, inputs, growth, 2 * targets, *others)

    monkeypatch.setattr(induction, "fitted", spoilt)
    lower, upper = ends(solved(problem, 0.005))
    assert lower < problem.value() < upper


@pytest.mark.slow
def test_mertons_put_at_any_time():
    solution = solved(MERTON, 0.005)
    assert abs(solution.y0.item() - 3.24125) < solution.error.item() < 3e-3 * 3.24125


@pytest.mark.slow
def test_a_jump_to_default():
    """After it a call is worthless. So it acts as a discount, and nobody stops early."""
    problem = Landing(land=lambda t, x, e: 0 * x, pays=call, dividend=-0.3)
    value, solution = (
        math.exp(-0.3 * 0.5) * Share(pays=call, dates=1, dividend=-0.3).value(),
        solved(problem, 0.003),
    )
    assert abs(solution.y0.item() - value) < solution.error.item() < 0.01 * value


@pytest.mark.slow
def test_stopping_on_a_kink_is_extrapolated_in_the_root_of_the_step():
    problem = Share(vol=0.25, pays=butterfly)
    value, solution = problem.value(), solved(problem)
    assert abs(solution.y0.item() - value) < min(solution.error.item(), 0.015 * value)


def test_the_differences_are_exact_for_a_quadratic():
    side, reach, x = torch.tensor([[-1.0, 0], [0.3, 2], [1, 5]], dtype=torch.float64)
    chain = Chain(equation_of(Outperformer()), 3 * side.abs(), side, 1, reach=reach)
    matrix = x.new_tensor([[2.0, -3], [-3, 0.5]])

    def value(s):
        return (chain.outer(s) @ matrix * chain.outer(s)).sum(1, True) / 2

    jet = jet_of(chain, value, chain.inner(x[None]), 0.1)
    assert_close((jet.p[0], jet.h[0]), (matrix @ x, matrix))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [BOTH, Outperformer(dates=2), Courier()], ids=lambda p: p.name)
def test_a_control_gets_an_estimate_and_no_bounds(problem):
    value, solution = problem.value(), solved(problem, 0.005)
    assert abs(solution.y0.item() - value) < min(2 * solution.error.item(), 0.015 * abs(value))
    assert ends(solution) == [-math.inf, math.inf]


@dataclass(frozen=True)
class Linear(Share):
    """A part of its variance, drift and discount is in the term, and a part of its drift in f."""

    variance: float = 0.03

    def driver(self, t, x, y, z):
        return z[..., 0] * 0.1 / self.vol

    def features(self):
        def term(t, x, y, p, h):
            return self.variance / 2 * x * x * h - 0.15 * x * p - 0.05 * y

        return [*super().features(), Hamiltonian(term, "diagonal")]


@pytest.mark.slow
def test_a_linear_hamiltonian_gives_the_plain_answer():
    found, plain = solved(Linear(vol=0.1, dates=2), 0.005), solved(Share(dates=2, dividend=0.05))
    assert found.y0.item() == pytest.approx(plain.y0.item(), rel=1e-3)
    assert found.z0.item() == pytest.approx(plain.z0.item() / 2, rel=1e-2)
    x = torch.tensor([[[90.0], [105.0]]], dtype=torch.float64)
    assert_close(found.u(0 * x + 0.1, x), plain.u(0 * x + 0.1, x), rtol=0, atol=0.03)
    assert not found.warnings


@pytest.mark.slow
def test_a_negative_variance_is_warned_of():
    assert "above 1%" in solved(Linear(vol=0.1, dates=2, variance=-0.02), 0.001).warnings[0]


def test_a_hamiltonian_in_many_dimensions_is_skipped():
    class Wide(Share):
        def features(self):
            return [
                *super().features(),
                Hamiltonian(lambda t, x, y, p, h: h.amax((-2, -1))[..., None]),
            ]

    assert "up to d = 10" in refusal(GaussNewton(), equation_of(Wide(d=11)))


@pytest.mark.slow
def test_both_on_a_second_device():
    task = task_for(BOTH, Budget(updates=1))
    wanted = GaussNewton().solve(task).y0
    with simulated_device():
        found = GaussNewton().solve(replace(task, x0=task.x0.to(DEVICE)))
        assert_close(found.y0.cpu(), wanted, rtol=0.2, atol=0)


@pytest.mark.slow
def test_both_are_saved(tmp_path):
    result = harness.solve(BOTH, "gauss_newton", effort=1e-4, reference="none")
    result.save(tmp_path / "both.npz")
    again = harness.load_result(tmp_path / "both.npz", BOTH)
    assert again.gradient(0.1, [95.0]) == pytest.approx(result.gradient(0.1, [95.0]))


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "effort"), [(Regression(), 0.1), (DeepStopping(), 0.003)])
def test_a_rival_bounds_the_price_under_jumps(solver, effort):
    problem = Share(rate=1.0, dates=3)
    value, (lower, upper) = problem.value(), ends(solved(problem, effort, solver))
    assert 0.9 * value < lower < value < upper < 1.1 * value
