"""`gauss_newton` and its rivals under an obstacle, against values found in other ways."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import harness
from harness import Boundary, Box, Budget, Diagonal, Obstacle
from harness.check.known import DriftOfY
from harness.contracts.features import refusal
from harness.contracts.probe import equation_of
from harness.plugins.values import at_effort
from problems.stopping import BermudanMaxCall, ProductPut, ReflectedPut
from solvers.gauss_newton import GaussNewton
from solvers.gauss_newton.stopping import induction
from solvers.gauss_newton.stopping.answer import richardson
from solvers.gauss_newton.stopping.inputs import inputs_for
from solvers.gauss_newton.stopping.network import random_network
from solvers.gauss_newton.stopping.training import training_paths
from solvers.stopping import DeepStopping, Regression
from solvers.toolkit.chain import chain_for, stops_at, times_for
from tests import options
from tests.solvers.simulated import DEVICE, simulated_device
from tests.solvers.support import task_for


def solved(problem, effort=0.01, solver=None, **how):
    solver, task = solver or GaussNewton(), task_for(problem, problem.budget("paper"), **how)
    solver, budget, _ = at_effort(solver, task.equation, task.budget, effort)
    return solver.solve(replace(task, budget=budget, x0=task.x0 if solver.stacked else task.x0[0]))


def truth(problem, x0=None):
    return problem.ground_truth(np.array([problem.start()] if x0 is None else x0)).values[:, 0]


def ends(solution):
    return [float(end) for end in solution.bounds]


def chain_of(problem):
    start = torch.tensor([problem.start()], dtype=torch.float64)
    return chain_for(equation_of(problem), start, torch.Generator().manual_seed(0)), start


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (ReflectedPut(), 4.486674),
        (ReflectedPut(dates=50), 4.477811),
        (ProductPut(d=40), 0.168031),
        (ProductPut(d=40, dates=80), 0.166258),
    ],
)
def test_the_references_agree_with_a_separate_grid(problem, value):
    assert truth(problem) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("rate", [0.1, -0.02])
def test_the_two_references_meet_as_the_dates_crowd(rate):
    problem = ReflectedPut(T=0.5, strike=38, vol=0.4, rate=rate)
    values = [truth(replace(problem, dates=dates))[0] for dates in (16, 32, 64)]
    weights = richardson((1, 1.5), torch.ones(1, dtype=torch.float64)).numpy()
    assert weights @ values == pytest.approx(truth(problem)[0], rel=3e-5)


@dataclass(frozen=True)
class CalmWhenLow(ReflectedPut):
    def diffusion(self, t, x, y):
        return Diagonal(x * torch.where(x < 25, 0.1, 0.2))


@dataclass(frozen=True)
class BriefStorm(ReflectedPut):
    def diffusion(self, t, x, y):
        return Diagonal(x * (0.2 + ((t - 0.4).abs() < 1e-4)))


@pytest.mark.parametrize(
    ("problem", "logged", "is_exact", "is_discounted"),
    [
        (options.Shares(), 5, True, True),
        (options.OtherUnits(d=20), 20, True, True),
        (options.HestonPut(), 1, False, True),
        (options.Mine(), 0, False, True),
        (options.TwoRates(), 1, False, False),
        (CalmWhenLow(), 0, False, True),
        (BriefStorm(), 1, False, True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_chain_is_exact_only_where_nothing_changes(problem, logged, is_exact, is_discounted):
    chain, start = chain_of(problem)
    assert (chain.logged, chain.is_exact, chain.is_discounted) == (logged, is_exact, is_discounted)
    assert_close(chain.outer(chain.inner(start)), start)


def test_the_steps_meet_uneven_dates():
    equation = equation_of(options.Shares(dates=[0.0, 0.13, 0.7]))
    times = times_for(equation, 5)
    assert np.diff(times).max() <= 0.2
    assert np.array(times)[stops_at(equation, times)].tolist() == [0.0, 0.13, 0.7]


def test_the_jacobian_is_that_of_autograd():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(7, 3, generator=generator, dtype=torch.float64)
    network = random_network(3, 6, inputs, generator)
    network = network._replace(weights=network.weights.normal_(generator=generator))
    wanted = torch.autograd.functional.jacobian(
        lambda weights: network._replace(weights=weights).output(inputs)[:, 0], network.weights
    )
    assert_close(network.jacobian(inputs, inputs[:, :1]), inputs[:, :1] * wanted)


def inputs_of(problem):
    (chain, start), generator = chain_of(problem), torch.Generator().manual_seed(0)
    times = times_for(chain.equation, 1)
    states = training_paths(chain, times, chain.inner(start), 500, generator).states
    return inputs_for(chain, times, states, times[1], generator), states[-1]


def test_it_finds_a_product_and_a_basket_in_any_units():
    assert inputs_of(options.geometric_put(d=30)[0])[0].count == 1
    weights = inputs_of(problem := options.Shares(d=30))[0].basket * torch.tensor(problem.start())
    assert_close(weights, weights[:1].expand(30))


def test_it_ranks_the_shares_as_the_payoff_does():
    handicaps = torch.linspace(0.8, 1.2, 12, dtype=torch.float64)
    problem = options.Shares(d=12, pays=lambda t, ratios: options.worst_of(t, handicaps * ratios))
    inputs, s = inputs_of(problem)
    worst = (handicaps * s.exp() / torch.tensor(problem.start())).argmin(1)
    assert (inputs.ranking.scores(s).argmin(1) == worst).double().mean() > 0.98
    assert [each.sign for each in inputs.maxima] == [-1]


def test_uneven_dates_with_one_at_0_and_none_at_the_end():
    problem, value = options.geometric_put()
    lower, upper = ends(solution := solved(problem))
    assert lower - 1e-5 * value < value < upper + 1e-5 * value  # The grid is no better than this.
    assert upper - lower < 2e-4 * value
    assert not solution.warnings


@pytest.mark.slow
def test_the_bounds_of_the_max_call_are_tighter_than_the_published_ones():
    lower, upper = ends(solved(BermudanMaxCall(d=20), 0.03))
    assert 51.549 < lower < upper < 51.9
    assert lower < 51.803
    assert upper - lower < 0.2


@pytest.mark.slow
def test_the_bounds_hold_when_the_fit_is_spoilt(monkeypatch):
    fitted, problem = induction.fitted, ReflectedPut(dates=5)

    def spoilt(*arguments):
        network, steps = fitted(*arguments)
        return network._replace(centre=network.centre + 0.5, unit=0.8 * network.unit), steps

    monkeypatch.setattr(induction, "fitted", spoilt)
    (value,), (lower, upper) = truth(problem), ends(solution := solved(problem))
    assert lower < value - 0.02
    assert value + 0.02 < upper < value + 1
    assert abs(solution.y0.item() - value) < solution.error.item()
    assert "above 1%" in solution.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("problem", [ProductPut(d=3), options.Window()], ids=lambda p: p.name)
def test_exercise_at_any_time_is_extrapolated_and_has_a_lower_bound_alone(problem):
    (value,), (lower, upper) = truth(problem), ends(solution := solved(problem))
    assert abs(solution.y0.item() - value) < solution.error.item() < 5e-3 * value
    assert (0.98 * value < lower < value, upper) == (True, math.inf)


@pytest.mark.slow
def test_two_rates_get_an_estimate_and_no_bounds():
    problem, value = options.two_rates()
    solution = solved(problem)
    assert abs(solution.y0.item() - value) < solution.error.item() < 5e-3 * value
    assert ends(solution) == [-math.inf, math.inf]


@pytest.mark.slow
def test_the_bounds_allow_for_steps_that_are_not_exact():
    problem, value = options.mine()
    lower, upper = ends(solution := solved(problem))
    assert lower < value < upper < 1.2 * value
    assert abs(solution.y0.item() - value) < solution.error.item() < 0.1 * value


def test_z0_of_a_payoff_that_jumps():
    problem, value = options.digital()
    solution, wanted = solved(problem), 0.25 * (value(0.1 * 10.1) - value(0.1 * 9.9)) / 0.02
    assert solution.z0.item() == pytest.approx(wanted, rel=0.01)
    assert "seems to jump" in solution.warnings[0]


def test_a_payoff_that_no_path_meets_has_no_upper_bound():
    solution = solved(ReflectedPut(strike=1.0, dates=2), 0.001)
    assert ends(solution) == [0, math.inf]
    assert "rare event" in solution.warnings[0]


def test_deep_in_the_money_it_stops_at_once():
    solution = solved(options.Shares(dates=[0, 0.5], pays=lambda t, r: 9 - r.mean(-1, True)), 0.001)
    assert [solution.y0.item(), *ends(solution), solution.error.item()] == [8, 8, 8, 0]


@pytest.mark.slow
def test_the_functions_between_the_dates_and_on_them():
    solution, later = solved(ReflectedPut(dates=4), 0.03), ReflectedPut(T=0.5, dates=2)
    x = torch.linspace(31, 44, 14, dtype=torch.float64).view(1, -1, 1).requires_grad_()
    below, held, above = (
        torch.tensor(truth(later, x[0].detach().numpy() + h)) for h in (-0.1, 0, 0.1)
    )
    after, date = (torch.full_like(x, t) for t in (0.5 + 1e-5, 0.5))
    u = solution.u(after, x)
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x)
    x, payoff = x.detach(), (40 - x.detach().flatten()).clamp(min=0)
    assert_close(u.flatten(), held, atol=3e-3, rtol=0)
    assert_close(slope.flatten(), (above - below) / 0.2, atol=0.02, rtol=0)
    assert_close(bend.flatten(), (above - 2 * held + below) / 0.01, atol=0.02, rtol=0)
    assert_close(solution.z(after, x).flatten(), (0.2 * x * slope).flatten())
    assert_close(solution.u(date, x).flatten(), held.maximum(payoff), atol=3e-3, rtol=0)
    assert solution.exercise(date, x).flatten().tolist() == (payoff > held).tolist()
    assert not solution.exercise(after, x).any()


@pytest.mark.slow
def test_a_grid_of_start_points_shares_a_fit():
    problem, x0 = ReflectedPut(dates=4), np.linspace(44, 30, 12)[:, None]
    solution = solved(problem, x0=x0)
    assert (
        np.abs(solution.y0[:, 0].numpy() - truth(problem, x0)) < 2 * solution.error.numpy()
    ).all()
    assert solution.error.max() < 2e-3


@pytest.mark.slow
def test_ranks_on_a_second_device():
    problem = options.Shares(d=3, dates=2, pays=options.second_worst)
    wanted = solved(problem, 1e-4).y0
    with simulated_device():
        task = task_for(problem, Budget(updates=1), x0=[problem.start()])
        task = replace(task, x0=task.x0.to(DEVICE))
        assert_close(GaussNewton().solve(task).y0.cpu(), wanted, rtol=0.1, atol=0)


class Knockout(ReflectedPut):
    def features(self):
        return [*super().features(), Boundary(Box(0, 50), lambda t, x: 0 * x)]


class Steered(DriftOfY):
    def features(self):
        return [Obstacle(lambda t, x: self.terminal(x))]


@pytest.mark.parametrize(
    ("solver", "problem", "reason"),
    [
        (GaussNewton(), Knockout(), "together with Boundary"),
        (GaussNewton(), Steered(), "do not depend on y or z"),
        (GaussNewton(), ReflectedPut(dates=5000), "dates=None"),
        (Regression(), Steered(), "decoupled"),
        (DeepStopping(), options.TwoRates(), "it needs f = c"),
    ],
)
def test_what_is_skipped(solver, problem, reason):
    assert reason in refusal(solver, equation_of(problem))


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "effort"), [(Regression(), 0.1), (DeepStopping(), 0.01)])
def test_a_rival_meets_the_published_interval(solver, effort):
    lower, upper = ends(solution := solved(BermudanMaxCall(d=2), effort, solver))
    assert 13.5 < lower < 13.880 < 13.910 < upper < 14.7
    x = torch.tensor([[100.0, 105], [170, 80], [80, 170], [170, 80]], dtype=torch.float64)
    t = torch.tensor([[2.0], [2], [2], [2.1]])
    assert solution.exercise(t, x).flatten().tolist() == [False, True, True, False]


def test_more_paths_of_pricing_raise_the_lower_bound_of_deep_stopping_towards_its_price():
    few, many = (solved(BermudanMaxCall(d=2), 1e-4, DeepStopping(pricing=n)) for n in (1, 16))
    margins = [each.y0.item() - ends(each)[0] for each in (few, many)]
    assert margins[0] / margins[1] == pytest.approx(4, rel=0.2)


@pytest.mark.slow
def test_regression_under_two_rates():
    problem, value = options.two_rates()
    assert solved(problem, 0.1, Regression(), steps=80).y0.item() == pytest.approx(value, rel=0.04)


@pytest.mark.slow
def test_the_manual(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/how-to/early-exercise.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE))
    monkeypatch.chdir(tmp_path)
    exec(code, found := {"__name__": __name__})
    result, (lower, upper) = found["result"], found["result"].bounds
    stated = [float(number) for number in re.search(r"# \(([\d.]+), ([\d.]+)\)", code).groups()]
    assert max(lower, stated[0]) < min(upper, stated[1]) < lower + 0.01
    assert found["stops"][0, 0].all()
    assert not found["stops"][-1, -1].any()
    assert Path("exercise.png").stat().st_size > 5000
    result.save("basket.npz")
    again = harness.load_result("basket.npz", found["BasketPut"]())
    assert again.u(0.6, [90, 95, 100]) == pytest.approx(result.u(0.6, [90, 95, 100]))
