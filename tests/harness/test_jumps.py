"""Jumps: their quadrature and paths against closed forms, and what is checked and refused."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import harness
from harness import Boundary, Box, Diagonal, Jumps, Problem, Reflection, RequestError, Scalar
from harness.check import hardness
from harness.check.known import Jumping
from harness.check.preflight import warnings_for
from harness.contracts.posing import require_posed
from harness.contracts.probe import equation_of
from harness.contracts.stepper import Stepper
from tests.harness.featured import Told, changed, complaints, told, zero

ndtr = torch.special.ndtr


@dataclass(frozen=True)
class Share(Problem):
    """The second moment of a share whose jumps are compensated."""

    name = "share"
    d = 1
    T: float = 1.0
    rate: float = 2.0

    def _moment(self, power):
        return math.exp(-0.1 * power + (0.2 * power) ** 2 / 2)

    def _land(self, t, x, e):
        return x * (0.2 * e - 0.1).exp()

    def features(self):
        return [Jumps(self.rate, self._land)]

    def drift(self, t, x, y, z):
        return self.rate * (1 - self._moment(1)) * x

    def diffusion(self, t, x, y):
        return Diagonal(0.2 * x)

    def terminal(self, x):
        return x**2

    def exact(self, t, x):
        growth = 0.04 + self.rate * (self._moment(2) - 2 * self._moment(1) + 1)
        return x**2 * (growth * (self.T - t)).exp()

    def start(self):
        return [1.0]


class Ruin(Problem):
    """Cramér and Lundberg: premiums of 1.5, and exponential claims. u is not 1 at the wall."""

    name = "ruin"
    d = 1
    T = math.inf

    def features(self):
        claims = Jumps(1.0, lambda t, x, e: x + torch.special.log_ndtr(e))
        return [claims, Boundary(Box(0, math.inf), lambda t, x: torch.ones_like(x))]

    def drift(self, t, x, y, z):
        return torch.full_like(x, 1.5)

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def exact(self, t, x):
        return (-x / 3).exp() / 1.5

    def start(self):
        return [1.0]


class Population(harness.InitialValueProblem):
    """Its jumps become more frequent in the user's own time."""

    name = "population"
    d = 1
    T = 1.0

    def features(self):
        return [Jumps(lambda t, x: 4 * t, lambda t, x, e: x + e)]

    def diffusivity(self, t, x):
        return 0.0

    def initial(self, x):
        return x.cos()

    def exact(self, t, x):
        return x.cos() * (2 * t**2 * math.expm1(-0.5)).exp()


def jumping(*arguments, base=Share, **members):
    return changed(base, features=lambda self: [Jumps(*arguments)], **members)


def two_point(chance):
    """Its closed form is that of a chance of 0.3."""
    return jumping(
        2.0,
        lambda t, x, e: x * torch.where(ndtr(e) < chance, 1.25, 0.75),
        _moment=lambda self, power: 0.3 * 1.25**power + 0.7 * 0.75**power,
    )


def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(
    ("marks", "count", "error"), [(1, 16, 1e-3), (1, 32, 1e-6), (2, 144, 1e-3), (5, 1024, 2e-2)]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rule_gives_a_lognormal_mean(marks, count, error, dtype):
    e, weights = Jumps(1, None, marks).rule(torch.zeros(50, 3, dtype=dtype), count, generator())
    means = (weights * (e.sum(-1, keepdim=True) / 2 / marks**0.5).exp()).sum(-2)
    assert (means - math.exp(1 / 8)).abs().max() < error + 100 * torch.finfo(dtype).eps


def test_the_errors_of_the_rule_average_out_where_land_jumps():
    e, weights = Jumps(1, None).rule(torch.zeros(20_000, 1).double(), 16, generator())
    assert (weights * (ndtr(e) < 0.3)).sum(-2).mean() == pytest.approx(0.3, abs=1.5e-3)


def test_many_jumps_in_a_step_follow_a_rate_that_reads_x():
    # Yule's process, whose size is geometric.
    births, x = Jumps(lambda t, x: x, lambda t, x, e: x + 1), torch.ones(40_000, 1).double()
    sizes = births.after(0 * x, x, 1.0, generator())
    assert sizes.mean() == pytest.approx(math.e, rel=0.015)
    assert (sizes == 1).double().mean() == pytest.approx(1 / math.e, abs=0.01)


def walked(problem, steps, count=20_000):
    paths = Stepper(equation_of(problem), torch.ones(count, 1).double())
    for n in range(1, steps + 1):
        paths.step(n / steps, torch.zeros(count, 1).double())
    return paths


def test_a_path_stays_where_a_jump_took_it_out():
    def features(self):
        wall = Boundary(Box(0.5, 1.5), lambda t, x: x)
        return [Jumps(2.0, lambda t, x, e: x + 2 * e.sign()), wall]

    paths = walked(changed(Share, features=features, drift=Problem.drift), steps=2)
    assert paths.alive.double().mean() == pytest.approx(math.exp(-2), abs=0.01)
    assert set(paths.y[~paths.alive].tolist()) == {-1.0, 3.0}


def test_a_jump_across_a_reflection_lands_on_the_wall():
    def features(self):
        return [Jumps(2.0, lambda t, x, e: x + 5), Reflection(Box(0, 2))]

    paths = walked(changed(Share, features=features, drift=Problem.drift), steps=1, count=100)
    assert set(paths.x.round(decimals=9).flatten().tolist()) == {1.0, 2.0}


def test_without_f_the_paths_still_jump():
    problem, x0 = Share(), np.ones((1, 1))
    error = hardness.error_without_f(problem, x0, 2 * problem.ground_truth(x0).values)
    assert error.value == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Share(), ""),
        (Share(rate=50), ""),
        (Share(rate=0), ""),
        pytest.param(Ruin(), "", marks=pytest.mark.slow),
        (Population(), ""),
        (two_point(0.3), ""),
        (two_point(0.32), "does not solve the PDE"),
        (jumping(2.0, lambda t, x, e: x * (0.2001 * e - 0.1).exp()), "+ rate (E u(t, land) - u)"),
        (changed(Share, drift=Problem.drift), "lacks the compensation"),
        (changed(Share, drift=lambda s, *at: 2 * Share.drift(s, *at)), "has a compensation"),
        (jumping(2.0, lambda t, x, e: x + e - e.mean()), "land at one point changes"),
    ],
)
def test_the_check_puts_exact_into_the_integral(problem, words):
    found = complaints(problem)
    assert words in found
    assert bool(words) == bool(found)


def test_a_forgotten_compensation_is_told_before_a_run():
    (warning,) = warnings_for(changed(Share, drift=Problem.drift), np.ones((1, 1)))
    assert "lacks the compensation" in warning


def onward(t, x, e):
    return x + e


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (jumping(-1, onward), "rate is -1, .* never negative"),
        (jumping(math.nan, onward), "rate is nan"),
        (jumping([1, 2], onward), "add their rates"),
        (jumping(lambda t, x: -torch.ones_like(t), onward), "rate is -1"),
        (jumping(lambda t, x: 0.95 - t, onward), "rate is -0.05 at t = 1 "),
        (jumping(lambda t, x: 1 - 2 * ((t - 0.507).abs() < 1e-3), onward), "at t = 0.50"),
        (jumping(lambda t, x: 2 - x, Share()._land), r"never negative; .*clamp\(min=0\)"),
        (jumping(lambda t, x: t - 0.1, onward, base=Population), "at t = 0 "),
        (jumping(lambda t, x: x[..., 0], onward), "rate returned shape"),
        (jumping(1, onward, 0), "marks counts"),
        (jumping(1, onward, 2), "land returned shape .*marks"),
        (jumping(1, lambda x, e: x), r"land raised TypeError.* land\(t, x, e\)"),
        (jumping(1, lambda t, x, e: e, base=Jumping), "the whole new state"),
        (changed(Share, diffusion=Problem.diffusion), r"Scalar\(0.0\)"),
    ],
)
def test_wrong_jumps_are_refused_before_any_training(problem, words, out):
    with pytest.raises(RequestError, match=words):
        harness.run(problem, Told, out=out, jobs=0, quiet=True)


def test_a_rate_need_not_be_positive_where_no_path_goes():
    problem = jumping(lambda t, x: x - 0.05, lambda t, x, e: 1.1 * x)
    require_posed(problem, np.ones((1, 1)))
    with pytest.raises(RequestError, match="never negative"):
        require_posed(problem, np.full((1, 1), 0.01))


def test_u_and_z_are_scored_and_a_claim_is_held_to(out, log):
    def look(self, task):
        x = task.x0[None]
        task.equation.features["Jumps"].after(0 * x, x, 1e-12, task.generator)

    problem = Share()
    solvers = [
        told(lambda t, x: 1.1 * problem.exact(t, x), handles=(Jumps,), look=look),
        told(zero, handles=(Jumps,), look=lambda self, task: None, name="blind"),
    ]
    runs = harness.run(problem, solvers, out=out, jobs=0, quiet=True)
    assert (runs.u_error[0], runs.z_error[0]) == pytest.approx((0.1, 0.1), rel=1e-4)
    assert "claims Jumps, but never called" in runs.message[1]
