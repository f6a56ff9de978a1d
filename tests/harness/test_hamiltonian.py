"""A Hamiltonian: its control against closed forms, its checks, and its folding into the driver."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import harness
from harness import Ball, Boundary, Diagonal, Full, Hamiltonian, Problem, RequestError, Scalar
from harness.check.known import Uncertain
from harness.check.preflight import warnings_for
from harness.contracts.features import refusal
from harness.contracts.posing import require_posed
from harness.contracts.probe import equation_of, exact_of, sample
from harness.plugins.fingerprint import problem_code
from solvers.toolkit import games
from solvers.truncated import Truncated
from tests.harness.featured import Herd, Told, changed, complaints, told
from tests.harness.test_jumps import Share


@dataclass(frozen=True)
class Portfolio(Problem):
    """Merton's. The best wealth has the volatility 2 `sharpe`, and the drift 2 `sharpe`²."""

    name = "portfolio"
    d = 1
    T: float = 1.0
    sharpe: float = 0.4

    def features(self):
        return [Hamiltonian(self._term)]

    def _term(self, t, x, y, p, h):
        return -((self.sharpe * p) ** 2) / (2 * h[..., 0])

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def terminal(self, x):
        return 2 * x.sqrt()

    def exact(self, t, x):
        return self.terminal(x) * (self.sharpe**2 * (self.T - t) / 2).exp()

    def start(self):
        return [1.0]


class Pucci(Problem):
    """Stationary, with nothing but the term, whose two parts cancel."""

    name = "pucci"
    d = 2
    T = math.inf

    def features(self):
        def term(t, x, y, p, h):
            values = torch.linalg.eigvalsh(h)
            return (values + 2 * values.relu()).sum(-1, keepdim=True)

        return [Hamiltonian(term), Boundary(Ball(1.0), self.exact)]

    diffusion = Portfolio.diffusion

    def exact(self, t, x):
        return (x[..., :1] + x[..., 1:]) ** 2 - 3 * (x[..., :1] - x[..., 1:]) ** 2


class Growth(harness.InitialValueProblem):
    """u_t = t |u_xx| + u_xx, in the user's own time."""

    name = "growth"
    d = 1
    T = 1.0

    def features(self):
        return [Hamiltonian(lambda t, x, y, p, h: t * h.abs(), "diagonal")]

    def diffusivity(self, t, x):
        return 1.0

    def initial(self, x):
        return x**2

    def exact(self, t, x):
        return x**2 + 2 * t + t**2


def posed(term, hessian="full", **members):
    return changed(Portfolio, features=lambda self: [Hamiltonian(term, hessian)], **members)


def option(term, payoff):
    members = {"exact": Problem.exact, "start": lambda self: [100.0]}
    return posed(term, "diagonal", terminal=lambda self, x: payoff(x), **members)


def uncertain(t, x, y, p, h):
    return x**2 * torch.where(h > 0, 0.04 * h, 0.01 * h) / 2


def leland(t, x, y, p, h):
    """With costs so high, it is well posed for convex payoffs alone."""
    return 0.02 * x**2 * torch.where(h > 0, 3 * h, -h)


def by_numpy(self, t, x):
    return torch.from_numpy(Portfolio.exact(self, t, x).detach().numpy())


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Portfolio(), ""),
        (Portfolio(T=10, sharpe=0.5), ""),
        (Pucci(), ""),
        (Growth(), ""),
        (changed(Portfolio, exact=by_numpy), ""),
        (changed(Portfolio, exact=Problem.exact), ""),
        (option(uncertain, lambda x: (x - 90).clamp(0, 20)), ""),
        (option(leland, lambda x: (x - 100).relu()), ""),
        (option(leland, lambda x: -(x - 100).relu()), "ill-posed"),
        (option(lambda *at: -uncertain(*at), lambda x: (x - 100).relu()), "ill-posed"),
        (posed(lambda t, x, y, p, h: 0.08 * p**2 / h[..., 0]), "term has the wrong sign"),
        (posed(lambda t, x, y, p, h: -0.16 * p**2 / h[..., 0]), "lacks a factor 1/2"),
        (changed(Portfolio, diffusion=Share.diffusion), "both in diffusion and in"),
        (changed(Portfolio, terminal=lambda self, x: x), "not finite at the derivatives of g"),
        (posed(lambda t, x, y, p, h: p - h.mean()), "term at one point changes"),
    ],
)
def test_the_check_puts_exact_into_the_term_and_tells_an_ill_posed_one(problem, words):
    found = complaints(problem)
    assert words in found
    assert bool(words) == bool(found)


@pytest.mark.parametrize(("correlation", "is_ill_posed"), [(0.99, False), (1.01, True)])
def test_a_correlation_above_one_is_told_before_a_run(correlation, is_ill_posed):
    problem = posed(
        lambda t, x, y, p, h: correlation * h[..., 0, 1:].abs(),
        d=2,
        start=Problem.start,
        exact=Problem.exact,
        diffusion=lambda self, t, x, y: Diagonal(harness.constant(x, [1e3, 1e-3])),
        terminal=lambda self, x: x[..., :1] * x[..., 1:],
    )
    found = [each for each in warnings_for(problem, np.zeros((1, 2))) if "sharpe" not in each]
    assert ["ill-posed" in each for each in found] == [True] * is_ill_posed


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (posed(lambda t, x, y, p, h: p**2 / h[..., 0, 0]), r"first entry h\[..., 0, :1\]"),
        (posed(lambda t, x, y, p, h: h), 'returned shape .* hessian="diagonal"'),
        (posed(lambda t, x, y, p, h: h[..., 0], "diagonal"), r"first entry h\[..., :1\]"),
        (posed(lambda t, x, y, p: p, None), "takes five arguments"),
        (posed(lambda t, x, y, p, h: p * h, None), "h is None"),
        (posed(uncertain, True), "hessian must be"),
        (posed(uncertain, m=2), "m = 1"),
    ],
)
def test_a_wrong_term_is_refused_with_its_usage(problem, words):
    with pytest.raises(RequestError, match=words):
        equation_of(problem)


def test_the_guess_is_mertons_control():
    equation, x = equation_of(Portfolio()).linearised(), torch.tensor([[0.5], [3.0]]).double()
    assert_close(equation.drift(0 * x, x, x, x[..., None]), 0.32 * x)
    assert_close(equation.diffusion(0 * x, x, x).value, 0.8 * x)


@pytest.mark.parametrize("hessian", ["full", "diagonal"])
@pytest.mark.parametrize("best", [torch.relu, lambda h: -(-h).relu()])
def test_a_guess_keeps_moving_on_a_hump_of_g(hessian, best):
    def term(t, x, y, p, h):
        return 2 * best(h.diagonal(0, -2, -1) if hessian == "full" else h).sum(-1, keepdim=True)

    members = {"d": 2, "start": Problem.start, "terminal": Uncertain.terminal}
    equation, x = equation_of(posed(term, hessian, **members)), torch.zeros(1, 2).double()
    assert_close(equation.linearised().diffusion(x[:, :1], x, x[:, :1]).apply(x + 1), x + 2)


def test_a_guess_is_not_led_astray_by_a_guard_against_convexity():
    def term(t, x, y, p, h):
        amount = -0.4 * p / h.clamp(max=-1e-8)
        return 0.4 * amount * p + amount**2 * h / 2

    x = torch.ones(1, 1).double()
    assert_close(
        equation_of(posed(term, "diagonal")).linearised().diffusion(x, x, x).value, 0.8 * x
    )


def test_a_large_guessed_noise_leaves_the_survey_no_negative_wealth():
    assert equation_of(Portfolio(T=10, sharpe=0.5)).survey([[1.0]]).lower > 0


def test_the_noise_is_a_root_of_the_covariance():
    sigma = torch.tensor([[1e3, 0, 0], [1e-3, 1e-3, 0], [0, 0, 0]]).double()
    by_h = torch.tensor([[1e6, 0.25, 0], [0.25, 0, 0], [0, 0, 0]]).double()
    root = Hamiltonian(None).noise(Full(sigma), by_h[None], torch.zeros(1, 3).double()).value[0]
    assert_close(root @ root.T, sigma @ sigma.T + 2 * by_h, rtol=1e-9, atol=0)


@pytest.mark.parametrize("hessian", ["full", "diagonal"])
def test_the_derivatives_are_torchs_own(hessian):
    def function(x):
        return x.cumsum(-1).sin().prod(-1, keepdim=True)

    x = torch.tensor([0.3, -1.0, 2.0]).double()
    p, h = Hamiltonian(None, hessian).derivatives(function, x)
    whole = torch.func.hessian(function)(x)[0]
    assert_close((p, h), (torch.func.jacrev(function)(x)[0], whole if h.ndim > 1 else whole.diag()))


@pytest.mark.slow
def test_a_result_has_the_paths_of_the_best_control(log):
    problem = Portfolio()

    def look(self, task):
        x = task.x0[None]
        task.equation.features["Hamiltonian"].at(x, x, x, x, x[..., None])

    solver = told(exact_of(problem), handles=(Hamiltonian,), look=look)
    result = harness.solve(problem, solver, jobs=0, quiet=True)
    assert result.u_error < 1e-6
    _, x, y, _ = result.paths(4000, steps=40)
    assert np.log(x[-1]).std() == pytest.approx(0.8, rel=0.05)
    assert y[-1].mean() == pytest.approx(result.y0, rel=0.02)


class Both(Share):
    """The share's volatility is the most of a range, since u is convex."""

    def features(self):
        term = Hamiltonian(lambda t, x, y, p, h: x**2 * (h + 3 * h.relu()) / 200, "diagonal")
        return [*super().features(), term]

    diffusion, exact = Portfolio.diffusion, Share.exact


@pytest.mark.slow
def test_an_answer_with_both_features_is_saved_and_has_its_derivatives(tmp_path):
    harness.solve(Both(), "gauss_newton", effort=0.01, jobs=0, quiet=True).save(
        tmp_path / "both.npz"
    )
    result = harness.load_result(tmp_path / "both.npz", Both())
    factor = Both().exact(torch.zeros(1), torch.ones(1)).item()
    found = [each(0, 1.0).item() for each in (result.u, result.gradient, result.hessian)]
    assert found == pytest.approx([factor, 2 * factor, 2 * factor], rel=0.02)
    with pytest.raises(RequestError, match="other values of drift and rate"):
        harness.load_result(tmp_path / "both.npz", Both(rate=3))


def steering(t, x, y, p, h):
    return (1 + t) * y * p[..., :1] - (x * p).square().sum(-1, keepdim=True) / 8


def controlled(sigma, term=steering, **members):
    members = {"d": 2, "start": lambda self: [1.0, 2.0], "exact": Problem.exact, **members}
    members["terminal"] = lambda self, x: x.sin().sum(-1, keepdim=True)
    members["diffusion"] = lambda self, t, x, y: sigma(t, x)
    return posed(term, None, **members)


MATRIX = torch.tensor([[0.5, 0.2], [-3.0, 4.0]])
INVERTIBLE = {
    "a number": lambda t, x: Scalar(0.5),
    "a share": lambda t, x: Diagonal(0.3 * x),
    "a matrix": lambda t, x: Full(MATRIX.to(x)),
    "a matrix at each point": lambda t, x: Full(MATRIX.to(x) * (2 + (t * x).cos())[..., None]),
}
SINGULAR = {
    "no noise": lambda t, x: Scalar(0.0),
    "a tiny noise": lambda t, x: Diagonal(harness.constant(x, [1.0, 1e-4])),
    "one noise": lambda t, x: Full(MATRIX[:, :1].to(x)),
    "equal rows": lambda t, x: Full(MATRIX[[0, 0]].to(x)),
    "a pause": lambda t, x: Scalar(((t - 0.507).abs() > 1e-3).to(x)),
    "a region": lambda t, x: Diagonal((x < 4).to(x)),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", INVERTIBLE.values(), ids=INVERTIBLE)
def test_the_folded_driver_is_the_term(sigma, dtype):
    equation = equation_of(problem := controlled(sigma))
    t, x, y, gradient = (sample(problem, (4,))[k].to(dtype) for k in "txyz")
    z, wanted = sigma(t, x).z(gradient), steering(t, x, y, gradient[:, 0], None)
    assert (equation.features, equation.reads["driver"]) == ({}, "txyz")
    assert_close(equation.driver(t, x, y, z), wanted)
    assert_close(torch.vmap(equation.driver)(t, x, y, z), wanted)


@pytest.mark.slow
def test_the_folded_driver_compiles():
    equation = equation_of(problem := controlled(INVERTIBLE["a matrix at each point"]))
    at = [sample(problem, (4,))[k] for k in "txyz"]
    compiled = torch.compile(equation.driver, backend="eager", fullgraph=True)
    assert_close(compiled(*at), equation.driver(*at))


@pytest.mark.parametrize("sigma", SINGULAR.values(), ids=SINGULAR)
def test_where_z_does_not_give_the_gradient_the_refusal_says_so(sigma):
    assert "Z does not give ∇u" in refusal(Truncated(), equation_of(controlled(sigma)))


def test_it_is_not_folded_if_the_control_leads_to_where_the_noise_ends():
    def sigma(t, x):
        return Diagonal(0.2 * (x < 6).to(x))

    assert not equation_of(controlled(sigma, lambda t, x, y, p, h: -5 * p[..., 1:])).features
    assert equation_of(controlled(sigma, lambda t, x, y, p, h: 5 * p[..., 1:])).features


def test_start_points_at_which_a_folded_term_would_be_lost_are_refused(out):
    problem = controlled(lambda t, x: Diagonal((x < 50).to(x)), lambda t, x, y, p, h: p[..., :1])
    require_posed(problem, np.zeros((1, 2)))
    with pytest.raises(RequestError, match="not around all these start points"):
        harness.run(problem, Told, at=[[60, 0]], out=out)


def game(feature):
    return equation_of(changed(Herd, features=lambda self: [*Herd.features(self), feature]))


def test_a_game_takes_a_folded_term_and_no_other():
    equation = game(Hamiltonian(lambda t, x, y, p, h, mean: mean * p, None))
    t, z = torch.full((1, 1), 0.5), torch.full((1, 1, 1), 1.5)
    assert games.skip(equation) is None
    assert equation.given(lambda t: 4 * t).driver(t, t, t, z) == 2 * 1.5 / 0.5
    for feature in (Hamiltonian(uncertain, "diagonal"), *Share().features()):
        assert "together with" in games.skip(game(feature))


def test_the_code_of_a_feature_is_in_the_keys_of_those_that_have_it(monkeypatch):
    problems, read = (Portfolio(), Share(), Herd()), Path.read_bytes
    before = [problem_code(each) for each in problems]
    for name, changes in {"hamiltonian": [0], "jumps": [1], "folding": [0, 1]}.items():
        monkeypatch.setattr(
            Path,
            "read_bytes",
            lambda file, name=name: read(file) + b"\nn = 1" * (file.stem == name),
        )
        assert [i for i, each in enumerate(problems) if problem_code(each) != before[i]] == changes
