"""gauss_newton with jumps and a Hamiltonian, against autograd, quadrature and exact solutions."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from harness import Budget, Full, Hamiltonian, Jumps, constant
from harness.contracts.probe import equation_of
from problems.fully_nonlinear.abs_hessian import AbsHessian
from problems.jumps.jump_basket import JumpBasket
from solvers.gauss_newton import GaussNewton
from solvers.gauss_newton.approach import approach_to
from solvers.gauss_newton.substitutions import Growth, Link, Logarithms
from tests.benchmarks.control_and_jumps import CASES, posed
from tests.solvers.support import solve, task_for
from tests.solvers.test_gauss_newton import pde_by_autograd, random_fit


def smooth(x):
    return x.sin().mean(-1, keepdim=True).exp()


def kinked(x):
    return x.mean(-1, keepdim=True).abs()


def term(t, x, y, p, h):
    rows = 1 + torch.arange(x.shape[-1], dtype=x.dtype)
    curved = 0 if h is None else (h * rows).flatten(x.ndim - 1).tanh().mean(-1, keepdim=True)
    return 0.1 * curved + y * (p * x).sum(-1, keepdim=True).sin()


def land(t, x, e):
    return x * (0.1 * e + 0.1 * t).exp()


def tangled(d, g, hessian, jumps=True, **more):
    features = [Hamiltonian(term, hessian)] + jumps * [Jumps(lambda t, x: 1 + t * smooth(x), land)]
    noise = [0.0 if hessian is None else 0.5] + [0.6] * (d - 1)
    return posed([0.3] * d, 1.0, features, g, sigma=lambda x: constant(x, noise), **more)


def with_full_sigma(problem):
    sigma = Full(torch.tensor([[0.6, 0.2], [-0.3, 0.5]], dtype=torch.float64))
    return type("Correlated", (type(problem),), {"diffusion": lambda self, t, x, y: sigma})()


def whole_pde(equation, u, t, x):
    """R at one point, from the values of u alone."""
    value, jumps = pde_by_autograd(equation, u, t, x), equation.features.get("Jumps")
    if own := equation.features.get("Hamiltonian"):
        p = torch.autograd.functional.jacobian(lambda x: u(t, x)[0], x)
        h = torch.autograd.functional.hessian(lambda x: u(t, x)[0], x)
        value = value + own.at(t, x, u(t, x), p, h if own.hessian == "full" else h.diagonal())
    marks, weights = np.polynomial.hermite_e.hermegauss(20)
    for e, weight in zip(marks, weights / weights.sum(), strict=True) if jumps else ():
        change = u(t, jumps.land(t, x, x.new_tensor([e]))) - u(t, x)
        value = value + weight * jumps.rate(t, x) * change
    return value


KINDS = {
    "full": tangled(3, smooth, "full"),
    "diagonal, with a kink": tangled(3, kinked, "diagonal"),
    "none": tangled(2, smooth, None),
    "sums and probes": tangled(12, smooth, "diagonal"),
    "sums, full": tangled(9, smooth, "full", jumps=False),
    "full sigma": with_full_sigma(tangled(2, smooth, "diagonal")),
    "windows": tangled(2, smooth, "full", b=lambda x: -30 * x),
    "peak": tangled(1, smooth, "full", f=lambda x, y: 50 / (1 + (200 * x) ** 2)),
    "maxima": posed(
        [0.3] * 12, 1.0, [Jumps(1.0, land)], lambda x: x.amax(-1, True), sigma=torch.ones_like
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_residual_and_its_jacobian_are_those_of_the_values_of_u(kind):
    fit, generator = random_fit(KINDS[kind]), torch.Generator().manual_seed(1)
    model, seen = fit.model, fit.collocation.survey
    part = {"windows": model.windows, "peak": model.landmarks, "maxima": model.inputs}
    assert part.get(kind, True)
    at = seen.pilot[::30]
    expected = [
        whole_pde(model.equation, lambda t, x: model.value(t[None], x[None])[0], t, x)
        for t, x in zip(at.t, at.x, strict=True)
    ]
    jet = model.jet(points := seen.points(at.t, at.x, 1 if seen.base.scales.probes else 2))
    found = model.operator(points, jet, jet.y)[0]
    assert_close(found, torch.stack(expected), rtol=1e-5, atol=1e-5)

    batch, names = fit.draw(16), list(model.weights)
    moves = {
        k: 1e-6 * torch.empty_like(w).normal_(generator=generator) for k, w in model.weights.items()
    }
    up, down = (
        batch.residuals(
            replace(model, weights={k: model.weights[k] + sign * moves[k] for k in names})
        )
        for sign in (1, -1)
    )
    found = batch.jacobian(model, names) @ torch.cat([moves[k].flatten() for k in names])
    assert (found - (up - down) / 2).norm() < 1e-5 * found.norm()


@pytest.mark.parametrize("hessian", ["full", "diagonal", None])
@pytest.mark.parametrize("kind", [Logarithms, Growth, Link])
def test_a_substitution_scales_the_residual_as_it_scales_u(kind, hessian):
    equation = equation_of(tangled(2, smooth, hessian, jumps=kind is not Link))
    t, x = torch.tensor([0.4]).double(), torch.tensor([0.7, 1.3]).double()
    arguments = {
        Logarithms: (x.new_tensor([-1, 0]), x.new_tensor([1, 0])),
        Growth: (1.5,),
        Link: (0.2, -2.0, False, math.inf),
    }
    change = kind(equation, *arguments[kind])

    def v(t, x):
        return (1 + t) * smooth(x * x.flip(-1))

    def outer(t, x, y):
        return change.outer(t, x, y, y.new_zeros(1, 2))[0]

    inner = change.inner(x)
    slope = torch.autograd.functional.jacobian(lambda y: outer(t, inner, y), v(t, inner))[0]
    original = whole_pde(equation, lambda t, x: outer(t, x, v(t, change.inner(x))), t, x)
    assert_close(slope * whole_pde(change.equation, v, t, inner), original)


@pytest.mark.parametrize("d", [30, 300])
def test_the_diagonal_of_the_hessian_takes_no_more_probes_in_more_dimensions(d):
    assert random_fit(tangled(d, smooth, "diagonal", jumps=False)).model.scales.probes == 1
    assert not random_fit(AbsHessian(d=d)).model.scales.smooth


def test_prices_are_logged_where_g_reads_their_product_and_not_where_it_reads_their_sum():
    def is_logged(problem):
        starts = torch.tensor([list(problem.start())], dtype=torch.float64)
        return bool(approach_to(equation_of(problem), starts, 4).variables.chain)

    assert is_logged(JumpBasket(d=12))
    mean = {"terminal": lambda self, x: (x.mean(-1, keepdim=True) - 100).clamp(min=0)}
    assert not is_logged(type("Arithmetic", (JumpBasket,), mean)(d=12))


def briefly(problem, effort=0.02):
    return solve(GaussNewton(), task_for(problem, Budget(updates=1000)), effort)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("almgren_chriss", 1e-3),
        ("consumption", 1e-6),
        ("kelly", 1e-4),
        ("g_normal", 3e-3),
        ("default", 3e-3),
        ("frequent", 5e-3),
        ("hawkes", 1e-3),
        ("regimes", 3e-3),
        ("uncertain_jumps", 5e-3),
    ],
)
def test_short_runs_are_right_to_within_their_estimates(name, most):
    problem, truth = CASES[name]()
    found = briefly(problem)
    error = abs(float(found.y0[0, 0]) - truth)
    assert error < most * abs(truth)
    assert error < 3 * float(found.error[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "feature",
    [
        Hamiltonian(lambda t, x, y, p, h: 0.32 * h[..., 0] + 0.5 * p - 0.2 * y),
        Jumps(2.0, lambda t, x, e: x),
    ],
    ids=["linear term", "jumps of no length"],
)
def test_a_feature_that_is_none_gives_the_plain_answer(feature):
    parts = {"sigma": lambda x: 0 * x + 0.6}
    if isinstance(feature, Jumps):
        parts = {"sigma": torch.ones_like, "b": lambda x: 0 * x + 0.5, "f": lambda x, y: -0.2 * y}
    found = briefly(posed([0.3], 1.0, [feature], torch.cos, **parts))
    assert float(found.y0) == pytest.approx(math.exp(-0.7) * math.cos(0.8), rel=1e-4)
    sigma = float(parts["sigma"](torch.zeros(1)))
    assert float(found.z0) == pytest.approx(-sigma * math.exp(-0.7) * math.sin(0.8), rel=3e-3)
    assert not found.warnings


@pytest.mark.slow
def test_a_deeper_valley_far_from_a_path_with_no_noise_is_not_missed_in_silence():
    def valleys(x):
        return 2 - 0.3 * (-4 * (x + 0.5) ** 2).exp() - (-4 * (x - 3) ** 2).exp()

    found = briefly(
        posed([0.0], 1.0, [Hamiltonian(lambda t, x, y, p, h: -4 * p.abs(), None)], valleys)
    )
    assert abs(float(found.y0) - 1) < 3 * float(found.error)


@pytest.mark.slow
def test_it_warns_of_a_negative_variance():
    backwards = Hamiltonian(lambda t, x, y, p, h: -0.6 * h, "diagonal")
    found = briefly(posed([0.0], 1.0, [backwards], torch.cos, sigma=torch.ones_like), 0.003)
    assert any("ill-posed" in warning for warning in found.warnings)


def test_a_term_with_no_value_for_a_constant_is_refused_where_g_has_a_kink():
    merton = Hamiltonian(lambda t, x, y, p, h: -0.08 * p * p / h, "diagonal")
    found = briefly(posed([1.0], 1.0, [merton], lambda x: -(-x).exp() - 0.1 * (x - 1).abs()))
    assert found.y0.isnan().all()
    assert "bound the control" in found.warnings[0]
