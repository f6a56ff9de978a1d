"""The measures of hardness against closed forms, and `bench show`."""

import math
from dataclasses import dataclass
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
import torch

from harness import Problem, Scalar
from harness.check.hardness import Measure, error_of_g, error_without_f, spread_left
from harness.cli import main
from problems.burgers_1d import Burgers
from problems.geometric_basket import GeometricBasket
from problems.hjb_quadratic import HjbQuadratic
from problems.plugin import fbsde_problems
from problems.two_body import TwoBody


@dataclass(frozen=True)
class Plane(Problem):
    """u = x_1 + (T - t) (tilt x_2 + 1), so that g and E g(X_T) are both x_1."""

    name = "plane"
    d = 2
    T: float = 2.0
    tilt: float = 1.0

    def diffusion(self, t, x, y):
        return Scalar(1.0)

    def driver(self, t, x, y, z):
        return self.tilt * x[..., 1:] + 1

    def terminal(self, x):
        return x[..., :1]

    def exact(self, t, x):
        return x[..., :1] + (self.T - t) * (self.tilt * x[..., 1:] + 1)


class Steered(Plane):
    """The same u, with the 1 moved from f to a drift that reads z."""

    coupled = True

    def drift(self, t, x, y, z):
        return torch.nn.functional.pad(z[..., 0, :1], (0, 1))

    def driver(self, t, x, y, z):
        return self.tilt * x[..., 1:]


def at(problem, *points):
    points = np.array(points or [problem.start()], dtype=float)
    return problem, points, problem.ground_truth(points).values


def test_the_errors_are_relative_in_l2_over_the_points():
    case = at(Plane(), [1, 0], [0, 1])
    assert error_of_g(*case).value == pytest.approx(math.hypot(2, 4) / math.hypot(3, 4))
    assert error_without_f(*case).value == pytest.approx(math.hypot(2, 4) / math.hypot(3, 4))


def test_a_coupled_problem_is_measured_on_its_true_paths():
    assert error_without_f(*at(Steered(), [1, 1])).value == pytest.approx(2 / 5)


def test_leaving_out_the_discount_costs_the_interest():
    error = error_without_f(*at(GeometricBasket(d=5, T=2.0)))
    assert error.noise < 0.005
    assert error.value == pytest.approx(math.expm1(0.1), abs=3 * error.noise)


def test_noise_is_not_reported_as_an_error():
    problem, points = HjbQuadratic(d=2), np.random.default_rng(0).normal(size=(3000, 2))
    mean_of_g = (points**2 + 1) @ [[0.05], [5]] / 2
    assert str(error_without_f(problem, points, mean_of_g)).startswith("below 0.0")
    error = error_without_f(problem, points, mean_of_g / 1.1)
    assert error.value == pytest.approx(0.1, abs=3 * error.noise)


@pytest.mark.parametrize("tilt", [0.0, 0.3, 2.0])
def test_the_spread_left_is_the_share_of_u_that_g_does_not_read(tilt):
    left = spread_left(Plane(tilt=tilt), np.zeros((1, 2))).value
    assert left == pytest.approx(tilt / math.hypot(1, tilt), rel=0.05, abs=0.015)


def test_what_cannot_be_measured_gets_a_reason():
    class Unknown(Steered):
        def exact(self, t, x):
            return None

    _, points, truth = at(Plane())
    assert "the paths depend on u" in str(error_without_f(Unknown(), points, truth))
    assert "no exact solution" in str(spread_left(Unknown(), points))
    assert "u(0, x0) is 0" in str(error_of_g(Plane(), points, 0 * truth))
    assert "not finite" in str(error_of_g(Plane(), points + math.inf, truth))


def test_a_problem_with_two_forms_loses_its_transport_with_f():
    problem, points, truth = at(Burgers(T=0.5, epsilon=0.2), [1.0])
    expected = abs(math.exp(-0.1) * math.sin(1) / truth.item() - 1)
    assert error_without_f(problem, points, truth).value == pytest.approx(expected, rel=0.01)


def test_a_figure_shows_its_noise_where_that_matters():
    shown = [str(Measure(0.0523, noise)) for noise in (1e-4, 2e-3, 0.02)]
    assert shown == ["0.052", "0.052 ± 0.002", "below 0.11"]


@pytest.fixture
def show(tmp_path, capsys, monkeypatch):
    """`bench show` with a problem and a solver of one's own: the status, and all that it says."""
    monkeypatch.setenv("FBSDE_BENCH_CACHE", str(tmp_path))
    source = """
        from dataclasses import dataclass
        from harness import Problem, Scalar, Solver

        @dataclass(frozen=True)
        class Rising(Problem):
            name, d = "rising", 1
            T: float = 1.0
            def diffusion(self, t, x, y): return Scalar(1.0)
            def driver(self, t, x, y, z): return 0 * y + 1
            def terminal(self, x): return x + 3
            def exact(self, t, x): return x + 3 + self.T - t

        @dataclass(frozen=True)
        class Sampler(Solver):
            name = "sampler"
            samples: int = 100
            def skip(self, equation): return "it is coupled" if equation.coupled else None
            def settings_for(self, equation, budget, effort):
                return {"steps": round(7 * equation.T), "samples": round(effort * self.samples)}
            def candidates_for(self, equation, budget): return [{}, {"samples": 999}]
        """
    (plugin := tmp_path / "mine.py").write_text(dedent(source))

    def show(*words):
        status = main(["show", *words, "--plugin", str(plugin)])
        return status, " ".join("".join(capsys.readouterr()).split())

    return show


def test_show_measures_ones_own_problem_at_its_parameters(show):
    status, text = show("rising", "--param", "T=3")
    assert status == 0
    assert "error of g(x0) 0.5 " in text
    assert "error without f 0.5 " in text
    assert "sampler steps=21 samples=100 or try samples=999" in text


def test_show_gives_what_a_solver_really_uses(show):
    _, text = show("sampler", "--problem", "rising", "--param", "T=2")
    assert "steps 14 14 14 14 samples 25 100 400 1600" in text
    assert "the defaults samples=999" in text
    assert "width" not in text
    assert "It skips lq_control: it is coupled" in show("sampler", "--problem", "lq_control")[1]


def test_show_lists_the_runs_of_a_study_file(show, tmp_path):
    study = tmp_path / "my_study.toml"
    study.write_text('title = "Mine"\nproblem = "rising"\nsolvers = ["sampler"]\nseeds = 4\n')
    status, text = show(str(study))
    assert status == 0
    assert "problem: rising solvers: sampler seeds: 4" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rising --param T=0,5", "a comma makes a list"),
        ("sampler --param T=2", "name one with --problem"),
        ("sampler --problem risin", "did you mean 'rising'"),
        ("absent.toml", "cannot be read"),
    ],
)
def test_show_names_a_mistake(show, words, message):
    status, text = show(*words.split())
    assert status != 0
    assert message in text


def test_the_manual_has_the_measures_of_its_examples():
    page = (Path(__file__).parents[2] / "docs/reference/problems.md").read_text(encoding="utf-8")
    table = page.partition("| problem | error of g(x0) |")[2].partition("\n\n")[0]
    rows = {row[1].strip(" `"): row[2:5] for row in (r.split("|") for r in table.splitlines()[2:])}
    assert set(rows) <= {cls.name for cls in fbsde_problems()}
    for problem, points, truth in map(at, [HjbQuadratic(), TwoBody()]):
        errors = [measure(problem, points, truth) for measure in (error_of_g, error_without_f)]
        found = [each.value for each in (*errors, spread_left(problem, points))]
        assert found == pytest.approx([float(cell) for cell in rows[problem.name]], rel=0.06)
