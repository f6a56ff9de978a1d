"""The variables, floors and steps with which gauss_newton approaches an equation."""

import math

import pytest
import torch
from torch.testing import assert_close

from harness import Diagonal
from harness.contracts.probe import equation_of
from problems.heston_call import HestonCall
from problems.hjb_100d import HamiltonJacobiBellman
from solvers.gauss_newton.approach import approach_to
from solvers.gauss_newton.floors import floors_of
from solvers.gauss_newton.paths import own_motion
from solvers.toolkit.calculus import exponentials
from tests import ordinary
from tests.solvers.support import label
from tests.solvers.test_gauss_newton import Heat, pde_by_autograd


def start_of(problem):
    return torch.tensor([list(problem.start())], dtype=torch.float64)


def approach(problem):
    return approach_to(equation_of(problem), start_of(problem), 16)


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (ordinary.LongCall(), ["Logarithms", "Numeraire"]),
        (ordinary.WildHeston(), ["Logarithms", "Numeraire"]),
        (Heat(g=lambda x: (3 * x).exp(), f=lambda y, z: z.sum(-1).sin()), ["Numeraire"]),
        (Heat(f=lambda y, z: 20 * y + z.sum(-1).sin()), ["Growth"]),
        (ordinary.Invasion(), ["Link"]),
        (ordinary.Bistable(d=3), ["Link"]),
        (HestonCall(), []),
        (HamiltonJacobiBellman(d=3), []),
    ],
    ids=label,
)
def test_the_equation_in_new_variables_is_the_same_equation(problem, names):
    variables = approach(problem).variables
    assert [type(each).__name__ for each in variables.chain] == names
    t, x = torch.tensor([0.3 * problem.T], dtype=torch.float64), 1.1 * start_of(problem)[0] + 0.1

    def v(t, x):
        return (t / problem.T + x.sum(-1, keepdim=True)).sin()

    def outer(t, x, shift=0.0):
        x = variables.inner(x)
        return variables.outer(t, x, v(t, x) + shift)[0]

    slope = (outer(t, x, 1e-6) - outer(t, x, -1e-6)) / 2e-6
    inside = pde_by_autograd(variables.equation, v, t, variables.inner(x))
    assert_close(
        slope * inside, pde_by_autograd(variables.original, outer, t, x), rtol=1e-7, atol=0
    )

    near = variables.inner(x / 10)
    g = variables.outer(0 * t + problem.T, near, variables.equation.terminal(near))[0]
    assert_close(g, variables.original.terminal(x / 10))


@pytest.mark.parametrize(
    ("sigma", "expected"),
    [
        (lambda x: (x + 3).relu().sqrt(), (-3, 1, 1)),
        (lambda x: 0.2 * (2 - x), (2, -1, 2)),
        (lambda x: ((x + 0.3) * (0.7 - x)).relu().sqrt(), (-0.3, 1, 1)),
        (lambda x: (1 + x * x).sqrt(), (0, 0, 0)),
        (lambda x: x.exp(), (0, 0, 0)),
        (lambda x: (x + 3) * (x > -1), (0, 0, 0)),
    ],
    ids=["root", "proportional", "two sides", "no zero", "exponential", "wall"],
)
def test_floors(sigma, expected):
    class Noisy(Heat):
        def diffusion(self, t, x, y):
            return Diagonal(sigma(x))

    found = floors_of(equation_of(Noisy()), torch.zeros(1, dtype=torch.float64))
    assert torch.cat(list(found)).tolist() == pytest.approx(expected, abs=1e-3)


def test_a_table_that_ends_far_from_the_paths_is_no_obstacle():
    class Tabulated(Heat):
        def diffusion(self, t, x, y):
            if (x.abs() > 20).any():
                raise ValueError("beyond the table")
            return Diagonal(1 + x / 40)

    assert not approach(Tabulated()).scheme.floors.side.any()


def ends(problem, count=20_000):
    found, generator = approach(problem), torch.Generator().manual_seed(0)
    own = own_motion(found.variables.equation)
    start = found.variables.inner(start_of(problem))
    *_, end = found.fine_walk(4, generator, own).nodes(own, start.expand(count, -1))
    return end.x


@pytest.mark.parametrize("name", ["snap", "spring"])
def test_paths_bear_a_stiff_or_turning_drift(name):
    problem, (value,) = ordinary.RIGHT[name]
    assert problem.terminal(ends(problem)).mean() == pytest.approx(value, rel=0.03)


def test_paths_of_a_square_root_noise_stay_above_zero_and_keep_their_mean():
    x = ends(ordinary.RootBond(T=1.0), 10_000)
    assert x.min() >= 0
    assert x.mean() == pytest.approx(0.1 - 0.05 * math.exp(-0.1), rel=0.06)


def test_paths_meet_a_pulse():
    variance = 0.25**2 + (1.5**2 - 0.25**2) / 365
    # g reads a product of the prices, so the paths are those of their logarithms.
    assert ends(ordinary.Earnings()).var(0).mean() == pytest.approx(variance, rel=0.02)


def test_exponentials_of_a_stiff_matrix():
    rate = torch.tensor([[[-1e4, 30.0], [-20.0, 1.0]]], dtype=torch.float64)
    step, integral = exponentials(rate, 0.5)
    assert_close(step, (0.5 * rate).matrix_exp(), rtol=1e-6, atol=0)
    assert_close(rate @ integral, step - torch.eye(2), rtol=1e-6, atol=1e-9)
