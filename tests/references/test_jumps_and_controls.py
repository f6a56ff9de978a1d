"""The general methods on equations with jumps, and with a Hamiltonian."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import poisson

from harness import Obstacle
from harness.contracts.features import refusal
from references.estimate import Unresolved
from references.general import viscosity
from references.general.cole_hopf import ColeHopf
from references.general.domain import Axis, Wall
from references.general.finite_differences import on_grids
from references.general.grid import Grid
from references.general.jumps import Arrivals
from references.general.monte_carlo import MonteCarlo
from references.general.picard import MultilevelPicard
from references.general.stencils import Stencils
from references.general.work import Effort
from solvers.classical import FiniteDifferences
from tests.references.controlled import CONTROLLED, controlled, portfolio, two_arcs, uncertain
from tests.references.featured import made
from tests.references.jumping import JUMPING
from tests.references.test_as_solvers import at, solved
from tests.references.test_featured import arguments

KNOWN = JUMPING | CONTROLLED
BRIEF = Effort(3e9, tolerance=5e-3, grids=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "merton_put",
        "kou with two marks",
        "a rare far jump",
        "a rate that reads t and x",
        "beyond the wall",
        "with no end",
        "two shares, two sizes",
        "uncertain_spread",
        "an American put",
        "power utility",
        "an eikonal equation",
        "a regulator with no end",
        "with jumps",
        "a linear term",
    ],
)
def test_finite_differences(name):
    found, right = on_grids(*arguments(KNOWN[name].problem), BRIEF), KNOWN[name].values
    assert abs(found.values - right) <= found.error < 5e-3 * right


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["twenty sizes", "a rare far jump", "a rate that reads t and x", "beyond the wall"]
)
def test_monte_carlo(name):
    found, right = MonteCarlo().solve(*arguments(KNOWN[name].problem), BRIEF), KNOWN[name].values
    assert abs(found.values - right) <= 1.5 * found.error < 1e-2 * right


def test_methods_that_would_be_wrong_refuse():
    jumping, steered = (arguments(KNOWN[name].problem)[0] for name in ("kou", "power utility"))
    assert "Jumps" in refusal(ColeHopf(), jumping)
    for method in (MonteCarlo(), ColeHopf(), MultilevelPicard()):
        assert "Hamiltonian" in refusal(method, steered)


@pytest.mark.parametrize("span", [0.0, 0.01, 3.0])
def test_arrivals_are_poisson_within_and_beyond_the_span(span):
    arrivals = Arrivals(1, np.zeros((40_000, 0)), np.random.default_rng(0), span)
    while len(arrivals.times) < 5:
        arrivals.extend()
    for time in (span / 2, span + 1):
        counts = (arrivals.times < time).sum(0)
        shares = np.bincount(counts, arrivals.likelihood, 4)[:4] / len(counts)
        assert shares == pytest.approx(poisson.pmf(np.arange(4), time), rel=0.06, abs=2e-5)


@pytest.mark.parametrize("correlation", [-0.9, 0.0, 0.7])
def test_stencils_are_of_order_2_and_have_no_negative_weight(correlation):
    axis = Axis((Wall(-np.inf, -np.inf), Wall(np.inf, np.inf)), reach=(1.0, 1.0), core=1.0)
    a, errors = np.array([[1, 0.5 * correlation], [0.5 * correlation, 0.25]])[..., None], []
    for shape in ((60, 40), (180, 120)):
        stencils = Stencils(grid := Grid([axis, axis], shape, 1.0))
        x = grid.x.reshape(-1, 2)
        stencils.suit(a * np.ones(len(x)))
        inner, u = (np.abs(x) < 0.6).all(1), np.exp(x @ [1.0, -0.5])
        assert stencils.weights(0 * x.T, a * np.ones(len(x)))[0][:, inner].min() > -1e-6
        hessian = stencils.hessian(u, stencils.along_axes(u)[0]) / u
        errors.append(np.abs(hessian[..., inner].T - [[1, -0.5], [-0.5, 0.25]]).mean())
    assert errors[1] < errors[0] / 7


@pytest.mark.slow
def test_a_volatility_that_may_be_zero_is_a_right_to_stop():
    """The start is where g is concave, so the first guess of the control stands still."""
    posed = {"at": (1.2,), "terminal": torch.cos}
    still = controlled(0.0, uncertain(0.0, 1.0, power=0), "diagonal", **posed).problem
    stopping = made(Obstacle(lambda t, x: x.cos()), **posed)
    first, second = (on_grids(*arguments(each), BRIEF) for each in (still, stopping))
    assert abs(first.values - second.values) <= first.error + second.error
    assert first.values - math.cos(1.2) > 10 * (first.error + second.error)


@pytest.mark.slow
def test_a_sharper_answer_outside_the_monotone_error_is_dropped(monkeypatch):
    def elsewhere(*given, **named):
        sharp.append(ladder(*given, **named).run())
        return SimpleNamespace(run=lambda: sharp[0]._replace(values=1.05 * sharp[0].values))

    known, ladder, sharp = KNOWN["an inventory"], viscosity.Ladder, []
    monkeypatch.setattr(viscosity, "Ladder", elsewhere)
    safe = on_grids(*arguments(known.problem), Effort(2e9, tolerance=1e-4, grids=3))
    assert abs(safe.values - known.values) <= safe.error
    assert abs(sharp[0].values - known.values) <= sharp[0].error < safe.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "terminal", "words"),
    [
        (lambda t, x, y, p, h: -h, torch.cos, "ill-posed"),
        (portfolio, lambda x: (x - 1).relu(), "p² / h"),
    ],
)
def test_a_term_that_defeats_the_scheme_gets_the_reason(term, terminal, words):
    problem = controlled(0.0, term, "diagonal", at=(1.0,), terminal=terminal).problem
    with pytest.raises(Unresolved, match=words):
        on_grids(*arguments(problem), BRIEF)


@pytest.mark.slow
def test_the_solver_gives_u_and_its_hessian_under_a_control():
    found = solved(FiniteDifferences(tolerance=1e-3, grids=3), KNOWN["two barriers"].problem)
    x = torch.tensor([[0.4], [1.0], [2.5], [4.0]], dtype=torch.float64, requires_grad=True)
    u, right = at(found.u, 0.37, x), math.exp(-0.63 / 2) * two_arcs(x).detach()
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x)
    torch.testing.assert_close(u, right, atol=1e-4, rtol=0)
    torch.testing.assert_close(bend, -right * torch.where(x < math.pi / 2, 4, 1), atol=1e-3, rtol=0)
