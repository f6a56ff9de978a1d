"""`gauss_newton` within walls: its derivatives against autograd, its answers against exact ones."""

import math
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import harness
from harness import (
    Ball,
    Boundary,
    Box,
    Diagonal,
    Full,
    Hamiltonian,
    Jumps,
    Reflection,
    Scalar,
    constant,
)
from problems.domains import BarrierCall, Committor, ExitTime, FisherNeumann, TwoBodyBall
from solvers.gauss_newton import GaussNewton
from solvers.gauss_newton.walls.correction import Corrector
from solvers.gauss_newton.walls.faces import faces_of, usable
from solvers.gauss_newton.walls.ground import given, ground
from solvers.gauss_newton.walls.jets import Given
from solvers.gauss_newton.walls.landings import Landings, Rule
from solvers.gauss_newton.walls.model import Network
from solvers.gauss_newton.walls.polynomial import Polynomial, interacting
from solvers.toolkit.calculus import jacobian
from solvers.toolkit.walls import scattered, walls_of
from tests.solvers import walled
from tests.solvers.simulated import DEVICE, simulated_device
from tests.solvers.support import solve, task_for
from tests.solvers.walled import INF, norm, one, problem, zero


def answer(case, effort=0.02, **task):
    return solve(GaussNewton(), task_for(case, case.budget("paper"), **task), effort)


def tilted(x):
    mixing = torch.ones(x.shape[-1], x.shape[-1], dtype=x.dtype).tril()
    return Full((0.3 + 0.1 * x.sin())[..., None] * mixing)


def ellipsoid(x):
    return 1 - norm((x + 0.3 * x.roll(1, -1)) / torch.linspace(1, 2, x.shape[-1], dtype=x.dtype))


def waves(t, x):
    return torch.cat([(x[..., :1] + t).sin(), (x[..., :1] + t).cos()], -1) * x[..., 1:2].exp()


@pytest.mark.parametrize("kind", ["network", "polynomial"])
@pytest.mark.parametrize(
    "case",
    [
        problem([0.1] * 4, 0.7, [Boundary(ellipsoid, waves)], tilted, 2, exact=waves),
        problem(
            [0.1] * 4,
            3.0,
            [Boundary(Box(-1, 2), zero)],
            tilted,
            terminal=lambda x: norm(x + 5).sin(),
        ),
        problem([1.0], INF, [Boundary(Box(0.5, INF), one)], Diagonal, driver=lambda t, x, y, z: -y),
    ],
)
def test_the_derivatives_are_those_of_autograd(case, kind):
    task = task_for(case)
    with torch.no_grad():
        seen = ground(task, 4, INF)
    model = Network.first(seen.whole or seen.basis, 5, task.generator)
    if kind == "polynomial":
        pairs = torch.tensor([[0, 1], [2, 3]])[:, : 2 * (case.d > 1)]
        model = Polynomial.first(seen.basis, seen.x, pairs).raised().raised().raised()
    for each in model.weights.values():
        each.normal_(0, 0.5, generator=task.generator)
    x = seen.x[:8].clone().requires_grad_()
    t = torch.linspace(0, 0.6, 8, dtype=x.dtype)[:, None].requires_grad_()
    jet = model.jet(at := model.sites(t, x))
    gradient = jacobian(jet.value, x, graph=True)
    hessian = jacobian(gradient.flatten(1), x).unflatten(1, (case.m, case.d))
    sigma = at.sigma.z(torch.eye(case.d, dtype=x.dtype)[None])
    trace = (hessian * (sigma @ sigma.mT)[:, None]).sum((2, 3))
    torch.testing.assert_close(jet.gradient, gradient)
    torch.testing.assert_close(jet.rate, jacobian(jet.value, t)[..., 0] + trace / 2)


@pytest.mark.parametrize(
    "case",
    [
        problem(
            [0.1] * 4,
            0.7,
            [Boundary(ellipsoid, lambda t, x: norm(x))],
            terminal=lambda x: norm(x + 5).sin(),
        ),
        problem([1.0] * 2, 3.0, [Boundary(Box(0.01, INF), one)], Diagonal, terminal=norm),
    ],
)
def test_the_hessians_and_the_values_at_landings_are_those_of_autograd(case):
    task = task_for(case)
    with torch.no_grad():
        seen = ground(task, 4, INF)
    x, pairs = seen.x[:8].clone().requires_grad_(), torch.tensor([[0], [1]])
    t = torch.linspace(0, 0.6, 8, dtype=x.dtype)[:, None]
    for form in ("full", "diagonal"):
        features = {**task.equation.features, "Hamiltonian": Hamiltonian(None, form)}
        basis = replace(
            seen.whole or seen.basis, equation=replace(task.equation, features=features)
        )
        polynomial = Polynomial.first(basis, seen.x, pairs).raised().raised().raised()
        for model in (Network.first(basis, 5, task.generator), polynomial):
            for each in model.weights.values():
                each.normal_(0, 0.5, generator=task.generator)
            jet = model.jet(model.sites(t, x))
            hessian = jacobian(jacobian(jet.value, x, graph=True)[:, 0], x)
            hessian = hessian.flatten(1) if form == "full" else hessian.diagonal(0, 1, 2)
            torch.testing.assert_close(jet.hessian[:, 0], hessian)
            to = Landings(x[:, None], 1 + 0 * t[:, None], 0 * t, 0 * t)
            torch.testing.assert_close(
                model.jumps(to, model.basis.values(t, to.x), 0 * t), jet.value
            )


def test_kous_two_marks_are_integrated_as_one():
    task = task_for(
        problem([0.0], 1.0, [Jumps(1.0, lambda t, x, e: x + walled.kou(e), 2)], terminal=norm)
    )
    x, errors = task.x0.repeat(200, 1), []
    for rule in (Rule(task.equation), Rule.around(task.equation, x, task.generator)):
        to = rule.landings(0 * x, x, 48, task.generator)
        errors.append(((to.rates * to.x).sum(1) - (0.3 / 25 - 0.7 / 10)).square().mean().sqrt())
    assert errors[1] < min(1e-4, errors[0] / 10)


@pytest.mark.parametrize(
    ("domain", "count"),
    [
        (ellipsoid, 1),
        (lambda x: torch.minimum(norm(x - 1) - 1, 2 - norm(x - 1)), 2),
        (lambda x: 1 - x.sum(-1, keepdim=True).abs(), 2),
        (lambda x: 1 - x.abs().amax(-1, keepdim=True), 6),
        (lambda x: 2 - x.exp().mean(-1, keepdim=True), 1),
        (lambda x: torch.minimum(1 - norm(x), 0.5 - x[..., :1]), 0),
    ],
)
def test_the_faces_of_a_signed_distance_are_smooth_or_none(domain, count):
    task = task_for(problem([0.1] * 3, 1.0, [Reflection(domain)], terminal=norm))
    (wall,), x = walls_of(task.equation), scattered(task, 600, 1.5)[0]
    on = wall.nearest(x)
    faces = faces_of(wall, x, on := on[wall.distance(on)[:, 0].abs() < 1e-10])
    assert (faces.value(x).shape[1] if faces else 0) == count
    if faces:
        assert faces.value(x).min() > 0
        assert faces.value(on).amin(1).abs().max() < 1e-6


@pytest.mark.parametrize(("power", "is_smooth"), [(1, False), (2, False), (6, True)])
def test_a_weak_kink_beside_a_smooth_function_is_found(power, is_smooth):
    def g(x):
        return x.sin() + 1e-2 * (x - 0.3).clamp(min=0) ** power

    task = task_for(problem([0.0], 1.0, [Reflection(Box(-1, 1))], terminal=g))
    assert bool(usable(Given(task.equation, "terminal"), scattered(task, 600)[0])) == is_smooth


def test_the_pairs_that_interact_are_read_off_f():
    task = task_for(TwoBodyBall(d=40))
    x = torch.randn(64, 40, generator=task.generator, dtype=torch.float64) / 8
    i, j = interacting(given(task.equation), x)
    assert (j - i == 1).sum() >= 32  # The others have small weights.


@pytest.mark.parametrize(
    "case",
    [
        problem(
            [0.2, 0.1],
            INF,
            [Boundary(Ball(1.0), zero)],
            driver=one,
            exact=lambda t, x: (1 - norm(x) ** 2) / 2,
        ),
        problem(
            [0.2],
            0.5,
            [Reflection(Box(0, 1))],
            exact=lambda t, x: (math.pi * x).cos() * (math.pi**2 * (t - 0.5) / 2).exp(),
        ),
        problem(
            [0.1, 0.1],
            0.5,
            [
                Boundary(Box(-1, 1), waves),
                Jumps(2.0, lambda t, x, e: x + constant(x, [math.pi, 0])),
            ],
            m=2,
            exact=waves,
            driver=lambda t, x, y, z: torch.cat([-y[..., 1:], y[..., :1]], -1) + 4 * waves(t, x),
        ),
        problem(
            [0.1, 0.1],
            0.5,
            [Boundary(Box(-1, 1), waves)],
            m=2,
            exact=waves,
            driver=lambda t, x, y, z: torch.cat([-y[..., 1:], y[..., :1]], -1),
        ),
    ],
)
def test_the_correction_alone_mends_a_random_network(case):
    task = task_for(case)
    with torch.no_grad():
        seen = ground(task, 16, INF)
        model = Network.first(seen.basis, 4, task.generator)
        for name in ("w3", "skip"):
            model.weights[name].normal_(0, 0.3, generator=task.generator)
        corrector = Corrector(model, seen.roamer.clock, 16, task.generator)
        found = corrector.correct(task.x0, 30_000, 0 * seen.basis.scale, 1.0)
    start = 0 * task.x0[:, :1], task.x0
    error = (case.exact(*start) - model.state(*start)[0]).norm()
    left = (case.exact(*start) - model.state(*start)[0] - found.shift).norm()
    assert left < min(error / 3, 3 * found.error.norm())


SHORT = {
    "barrier": (BarrierCall(), 1e-3),
    "a start beside a corner that disagrees": (BarrierCall(spot=90.05, strike=80), 1e-3),
    "exit": (ExitTime(d=4), 3e-3),
    "committor": (Committor(), 1e-3),
    "pairs": (TwoBodyBall(d=30), 2e-3),
    "fisher": (FisherNeumann(), 2e-3),
    "both walls": (
        problem(
            [0.2],
            INF,
            [Reflection(Box(0, INF)), Boundary(Box(-INF, 1), zero)],
            driver=one,
            exact=lambda t, x: 1 - x * x,
        ),
        1e-4,
    ),
    "a discount alone": (
        problem(
            [1.0] * 5,
            INF,
            [],
            driver=lambda t, x, y, z: norm(x) ** 2 - y - norm(z[..., 0, :]) ** 2 / 2,
            exact=lambda t, x: (norm(x) ** 2 + 5) / 2,
        ),
        1e-4,
    ),
    "paths that escape": (
        problem(
            [1.0],
            INF,
            [Boundary(Box(0, INF), one)],
            drift=lambda t, x, y, z: 0.5 + 0 * x,
            exact=lambda t, x: (-x).exp(),
        ),
        0.05,
    ),
    "a perpetual put": (
        problem(
            [100.0],
            INF,
            [Boundary(Box(70, INF), lambda t, x: 100 - x)],
            lambda x: Scalar(0.2 * x),
            drift=lambda t, x, y, z: 0.05 * x,
            driver=lambda t, x, y, z: -0.05 * y,
            exact=lambda t, x: 30 * (x / 70) ** -2.5,
        ),
        0.02,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHORT)
def test_a_short_run_is_right_and_knows_its_error(name):
    case, bound = SHORT[name]
    found = answer(case)
    truth = case.ground_truth(task_for(case).x0.numpy()).values[0, 0]
    assert abs(found.y0[0, 0] - truth) < min(bound * abs(truth), 4 * found.error[0])
    assert not found.warnings or bound > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "bound"),
    [
        (walled.barrier, 5e-3),
        (walled.ruin, 5e-3),
        (walled.overshoot, 2e-3),
        (walled.storage, 1e-3),
        (walled.uncertain_barrier, 5e-3),
        (walled.monge_ampere, 1e-4),
        (walled.consumption, 1e-4),
        (walled.regulator, 1e-4),
        (walled.far_exit, 5e-3),
    ],
)
def test_jumps_and_hamiltonians(make, bound):
    case, truth = make()
    found = answer(case, 0.02 if make is walled.overshoot else 0.01)
    assert abs(found.y0[0, 0] - truth) < min(bound * abs(truth), 3 * found.error[0] + 1e-6)
    assert not found.warnings or bound > 2e-3


@pytest.mark.slow
def test_a_linear_hamiltonian_gives_the_plain_answer_on_a_grid():
    term = Hamiltonian(lambda t, x, y, p, h: h[..., 0] / 2 + p - y)
    case = problem([0.0], INF, [Boundary(Box(-1, 1), one), term], 0.0)
    x0, roots = torch.linspace(-0.9, 1, 5).double()[:, None], torch.tensor([-1.0, 1.0]).double()
    roots = 3**0.5 * roots - 1
    weights = torch.linalg.solve(torch.stack([-roots, roots]).exp(), torch.ones_like(roots))
    found = answer(case, 0.01, x0=x0.numpy())
    assert (found.y0[:, 0] - (roots * x0).exp() @ weights).abs().max() < 1e-3
    assert not found.warnings


@pytest.mark.slow
def test_a_homogeneous_hamiltonian_is_no_source():
    """Or a constant, which solves the equation where no path escapes, would pass unremarked."""
    term = Hamiltonian(lambda t, x, y, p, h: -0.1 * p * p / h, "diagonal")
    with torch.no_grad():
        seen = ground(task_for(problem([0.5], INF, [Boundary(Box(0, 1), one), term])), 4, INF)
    assert seen.is_flat


def test_a_hamiltonian_that_is_nowhere_elliptic_gets_no_answer():
    features = [Boundary(Box(-1, 1), zero), Hamiltonian(lambda t, x, y, p, h: -h, "diagonal")]
    found = answer(problem([0.2], INF, features, driver=one))
    assert found.y0.isnan().all()
    assert "check the sign" in found.warnings[0]


@pytest.mark.slow
def test_u_and_z_hold_on_a_grid_and_a_nearby_equation_starts_from_them():
    case, x0 = BarrierCall(), torch.linspace(90, 120, 13).double()[:, None]
    found = answer(case, x0=x0.numpy())
    exact = case.exact(t := 0 * x0, x := x0.clone().requires_grad_())
    assert (found.y0 - exact).abs().max() < 0.02
    assert (found.u(t, x0) - exact).abs().max() < 0.1
    assert (found.z(t, x0) - 0.2 * x0[..., None] * jacobian(exact, x)).abs().max() < 0.5

    first = []
    task = task_for(nearby := BarrierCall(vol=0.21), case.budget("paper"))
    task = replace(task, init=found.state, progress=lambda _, n, y0, loss: first.append(y0))
    solve(GaussNewton(), task, 0.002)
    assert float(first[0]) == pytest.approx(float(nearby.exact(t[:1], task.x0)), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "words"),
    [
        (problem([1.0], INF, [Boundary(Box(0, INF), zero)], driver=one), "had met no wall"),
        (
            problem(
                [0.0], INF, [Boundary(Box(-1, 1), zero)], driver=lambda t, x, y, z: 1 + 1.5 * y
            ),
            "unstable",
        ),
        (
            problem(
                [0.0],
                1.0,
                [Reflection(Box(-1, 1))],
                lambda x: Scalar(1 + 0.5 * (300 * x).sin()),
                terminal=torch.cos,
            ),
            "layers",
        ),
        (
            problem(
                [0.0],
                INF,
                [Boundary(Box(0, 1), one), Jumps(1.0, lambda t, x, e: x - 0.3)],
                0.0,
                drift=one,
                driver=one,
            ),
            "seems to jump",
        ),
        (
            problem(
                [0.0],
                INF,
                [
                    Boundary(Box(-1, 1), zero),
                    Hamiltonian(
                        lambda t, x, y, p, h: 2 * (h + 1).clamp(max=0).square(), "diagonal"
                    ),
                ],
                driver=lambda t, x, y, z: (3 * x).cos().square(),
            ),
            "may be no solution",
        ),
    ],
)
def test_it_warns(case, words):
    assert any(words in text for text in answer(case, 0.004).warnings)


@pytest.mark.slow
def test_it_stays_on_its_device():
    walls = [Reflection(Box(0, INF)), Boundary(Box(-INF, 1), one)]
    case = problem([0.5], 0.1, walls, terminal=torch.cos)
    with simulated_device():
        found = answer(case, 1e-5, device=DEVICE, dtype=torch.float32)
        assert (found.y0.device.type, found.z0.dtype) == (DEVICE, torch.float32)
        assert found.y0.isfinite().all()


@pytest.mark.slow
def test_the_page_on_walls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/how-to/walls.md").read_text(encoding="utf-8")
    code = re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)
    exec("\n".join(code), names := {"__name__": __name__})
    option, stay = names["option"], names["stay"]
    assert stay.y0[0] == pytest.approx(2 / 3, rel=1e-3)
    price = float(re.search(r"Finite differences give (\d\.\d+)", page)[1])
    assert option.y0[0] == pytest.approx(price, rel=2e-3)
    stay.save("stay.npz")
    assert harness.load_result("stay.npz", names["Leaving"]).u(0, [0.1, 0]) == stay.u(0, [0.1, 0])
