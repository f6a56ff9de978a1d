"""The rivals under jumps and a Hamiltonian, against autograd, plain loops and known values."""

import math
from dataclasses import dataclass
from itertools import islice

import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from harness import Ball, Boundary, Diagonal, Hamiltonian, Jumps, Problem, Scalar, constant
from harness.check.known import BUDGET, SMALL, Game, Jumping, JumpsOut, Noiseless, Trial, Uncertain
from harness.contracts.features import refusal
from harness.contracts.probe import equation_of
from problems.fully_nonlinear import UncertainSpread
from problems.jumps import MertonCall
from solvers.deep_2bsde import UNIDENTIFIED, Deep2BSDE, Deep2BSDEModel
from solvers.deep_splitting import DeepSplitting
from solvers.mlp import MultilevelPicard
from solvers.natural_gradient import NaturalGradient
from solvers.pinn import PINN
from solvers.single.integral import integral, landings
from solvers.single.jumping import flow_with_jumps, given_a_jump
from solvers.toolkit.seeds import normal
from tests.solvers.support import Tangled, label, solve, task_for
from tests.solvers.test_stacked_seeds import both_ways


@dataclass(frozen=True)
class Controlled(Tangled):
    """Its term reads every entry that it is given, each with another weight."""

    m: int = 1
    hessian: str | None = "full"
    walled: bool = False
    full_sigma: bool = True

    def features(self):
        wall = [Boundary(Ball(1.0, 0.2), lambda t, x: 0 * t + 0.3)] * self.walled
        return [Hamiltonian(self.term, self.hessian), *wall]

    def diffusion(self, t, x, y):
        if self.full_sigma:
            return super().diffusion(t, x, y)
        return Diagonal(x.cos() * constant(x, [0.0] + [0.4] * (self.d - 1)))

    def term(self, t, x, y, p, h):
        read = p if h is None else torch.cat([p, h.flatten(x.ndim - 1)], -1)
        weights = torch.linspace(0.01, 0.1, read.shape[-1], dtype=x.dtype)
        return y.cos() * (weights * read.tanh()).sum(-1, keepdim=True)


def at_random(module, task):
    for parameter in module.parameters():
        parameter.data.normal_(generator=task.generator)
    return module


@pytest.mark.parametrize(
    ("solver", "problem"),
    [
        (PINN(terminal="pinned"), Controlled()),
        (PINN(terminal="pinned"), Controlled(d=35, hessian="diagonal", full_sigma=False)),
        (PINN(terminal="pinned"), Controlled(hessian=None, full_sigma=False, walled=True)),
        (PINN(architecture="authors"), Controlled(hessian="diagonal")),
        (PINN(), Controlled(walled=True, full_sigma=False)),
        (PINN(), Controlled(walled=True, hessian="diagonal")),
    ],
)
def test_the_residual_under_a_hamiltonian_and_its_gradient_are_those_of_autograd(solver, problem):
    task = task_for(problem, batch=1)
    network = at_random(solver.network(task), task)
    t, x = task.x0.new_full((1, 1, 1), 0.3), task.x0[:, None]
    residual = solver.residual(network, t, x, solver.directions(task, x))[0, 0]

    functional, t, x = torch.autograd.functional, t[0, 0], x[0, 0]
    u, (u_t, du) = network.at(t, x), functional.jacobian(network.at, (t, x), create_graph=True)
    h = functional.hessian(lambda x: network.at(t, x)[0], x, create_graph=True)
    sigma = problem.diffusion(t, x, u).z(torch.eye(problem.d).double())
    z, read = du @ sigma, {"full": h, "diagonal": h.diagonal(), None: None}[problem.hessian]
    plain = u_t[0] + du @ problem.drift(t, x, u, z) + (sigma.T @ h @ sigma).trace() / 2
    plain = plain + problem.driver(t, x, u, z) + problem.term(t, x, u, du[0], read)

    assert_close(residual, plain)
    parameters = list(network.parameters())
    assert_close(*(torch.autograd.grad(r.square().sum(), parameters) for r in (residual, plain)))


def test_the_diagonal_of_the_networks_hessian_costs_in_proportion_to_d():
    def operations(d):
        problem = Controlled(d=d, hessian="diagonal", full_sigma=False, form="decoupled")
        task, solver = task_for(problem, batch=1), PINN(terminal="free")
        network, x = solver.network(task), task.x0[:, None]
        with FlopCounterMode(display=False) as counter:
            network.derivatives(x[..., :1], x).hessian(False).sum().backward()
        return counter.get_total_flops()

    assert 3 < operations(80) / operations(20) <= 4


@dataclass(frozen=True)
class Hopping(Problem):
    """X gains `size` times the sum of its marks, and `mean`, at each jump."""

    name = "hopping"
    d, T = 1, 1.0
    rate: float = 50.0
    marks: int = 1
    size: float = 0.1
    mean: float = 0.0

    def features(self):
        return [Jumps(self.rate, self.land, self.marks)]

    def land(self, t, x, e):
        return x + self.mean + self.size * e.sum(-1, keepdim=True)

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def terminal(self, x):
        return x.square()


def test_the_square_of_a_sampled_integral_has_an_unbiased_gradient():
    """u = a x solves the equation for any a. The square of one rule would pull a towards 0."""
    task = task_for(Hopping(marks=40), dtype=torch.float32)
    a, x = torch.ones((), requires_grad=True), torch.zeros(1, 2000, 1)

    class Line:
        equation = task.equation

        def __call__(self, t, x):
            return a * x

    def slope(*rules):
        return torch.autograd.grad(integral(Line(), x, x, a * x, *rules).square().mean(), a)[0]

    rules = landings(task, x, x)
    assert slope(*rules).abs() < slope(*rules[:2], *rules[:2]) / 5


def test_one_step_from_jump_to_jump_has_the_moments_of_a_compound_poisson_process():
    task, x = task_for(Hopping(mean=0.02)), torch.zeros(1, 20_000, 1).double()
    end, _ = flow_with_jumps(task, x, x, x + 1, normal(task, 1, *x.shape))
    assert end.mean().item() == pytest.approx(50 * 0.02, abs=0.02)
    assert end.var().item() == pytest.approx(50 * (0.1**2 + 0.02**2), rel=0.04)


@pytest.mark.parametrize("rate", [1e-6, 3.0])
def test_a_step_with_some_jumps_and_its_chance_give_their_mean_number(rate):
    task, x = task_for(Hopping(rate, size=0.0, mean=1.0)), torch.zeros(2, 1, 9999, 1).double()
    count, chance = given_a_jump(task, x, x, 0.5)
    assert count.min() == 1
    assert (chance * count).mean().item() == pytest.approx(rate / 2, rel=0.02)


def test_a_large_compensation_keeps_the_mean_of_a_price():
    """Euler's steps of this drift would lose 4%."""
    problem = MertonCall(T=1.0, rate=0.0, intensity=50.0, jump_mean=-0.025, jump_vol=0.0)
    task = task_for(problem)
    x = task.x0.expand(1, 4000, 1)
    end, _ = flow_with_jumps(task, 0 * x, x, 0 * x + 1, normal(task, 4, *x.shape))
    assert end.mean().item() == pytest.approx(100, abs=1.2)


def test_mlp_takes_jumps_that_no_path_meets():
    assert Trial.of(MultilevelPicard(), Hopping(rate=1e-12), SMALL).run().y0.item() == 0


@pytest.mark.slow
@pytest.mark.parametrize("solver", [DeepSplitting(), PINN(), MultilevelPicard()], ids=label)
def test_a_call_on_a_share_that_rarely_crashes(solver):
    """With no jumps it would be worth 3.64."""
    task = task_for(MertonCall(), BUDGET, width=32, batch=128, updates=300, dtype=torch.float32)
    assert solve(solver, task).y0.item() == pytest.approx(4.3912457, rel=0.03)


@dataclass(frozen=True)
class Inventory(Problem):
    """Trading at the speed a costs a² + q², and q has no noise. So u = q² tanh(T - t)."""

    name = "inventory"
    d, T = 1, 2.0
    shares: float = 1000.0

    def features(self):
        return [Hamiltonian(lambda t, x, y, p, h: x**2 - p**2 / 4, None)]

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def terminal(self, x):
        return 0 * x

    def start(self):
        return [self.shares]


def test_the_points_follow_the_networks_control_and_spread_around_it():
    task = task_for(Inventory(), batch=32)
    network, batches = PINN().posed(task)
    network.forward = lambda t, x: x * 1000.0  # This sells 500 shares in a unit of time.
    later = list(islice(batches, 64, 96))
    t, x = (torch.cat([batch[k] for batch in later], 1) for k in (0, 1))
    aside = x - (1000 - 500 * t)
    assert aside.median().abs() < 1e-6
    assert 50 < aside.std() < 200


class Investor(Problem):
    """Merton's investor, with a power utility. Its term has a pole, and g no value below 0."""

    name = "investor"
    d, T = 1, 1.0

    def features(self):
        return [Hamiltonian(lambda t, x, y, p, h: -0.08 * p**2 / h, "diagonal")]

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def terminal(self, x):
        return x.sqrt()

    def start(self):
        return [1.0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "problem", "value"),
    [(NaturalGradient(), Inventory(), 1e6 * math.tanh(2)), (PINN(), Investor(), math.exp(0.08))],
    ids=label,
)
def test_a_control_of_a_state_with_no_noise_of_its_own(solver, problem, value):
    task = task_for(problem, BUDGET, dtype=torch.float32)
    assert solve(solver, task).y0.item() == pytest.approx(value, rel=0.02)


def test_a_kink_is_not_built_in_though_the_term_then_has_no_value():
    """A residual does not see the kink, so that would give a wrong number in place of none."""

    class Capped(Investor):
        def terminal(self, x):
            return x.sqrt() - (x - 1).clamp(min=0) / 10

    assert PINN().network(task_for(Investor())).pinned
    assert not PINN().network(task_for(Capped())).pinned


def test_the_loss_of_deep_2bsde_and_its_gradient_are_those_of_a_plain_loop():
    problem = Controlled()
    task = task_for(problem)
    model = at_random(Deep2BSDEModel(task), task)
    path, dt = model.batch(), problem.T / task.budget.steps
    inputs = model.scaling.inputs(path[:-1])
    a, gammas = model.a(inputs)[:, 0], model.gamma(inputs)[:, 0].unflatten(-1, (3, 3))
    own = model.paths.sigma(model.paths.times(path), path).value[:, 0]

    misses = []
    for i, xs in enumerate(path[:, 0].unbind(1)):
        y, p = model.y0().flatten(), model.first_p().flatten()
        for n, (x, dx, gamma) in enumerate(zip(xs, xs.diff(dim=0), gammas[:, i], strict=False)):
            t = x.new_full((1,), n * dt)
            sigma = problem.diffusion(t, x, y).value
            z = p[None] @ sigma
            u_t = -p @ problem.drift(t, x, y, z) - (sigma.T @ gamma @ sigma).trace() / 2
            u_t = u_t - problem.driver(t, x, y, z) - problem.term(t, x, y, p, (gamma + gamma.T) / 2)
            ito = (own[n, i].T @ gamma @ own[n, i]).trace() * dt
            y = y + u_t * dt + p @ dx + ito / 2
            p = p + a[n, i] * dt + gamma @ dx
        misses.append(y - problem.terminal(xs[-1]))

    losses = model(path).square().mean(), torch.cat(misses).square().mean()
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, list(model.parameters())) for loss in losses))


@dataclass(frozen=True)
class Barenblatt(Problem):
    """The example of Beck, E and Jentzen, in fewer dimensions: u = exp(0.21 (T - t)) |x|²."""

    name = "barenblatt"
    d, T = 4, 1.0

    def features(self):
        return [Hamiltonian(self.term, "diagonal")]

    def term(self, t, x, y, p, h):
        noise = x**2 * torch.where(h >= 0, 0.4**2 * h, 0.1**2 * h) / 2
        return (noise + 0.05 * x * p).sum(-1, keepdim=True) - 0.05 * y

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def terminal(self, x):
        return x.square().sum(-1, keepdim=True)

    def start(self):
        return [1.0, 0.5] * 2


@pytest.mark.slow
def test_deep_2bsde_on_the_example_of_its_authors():
    task = task_for(Barenblatt(), BUDGET, dtype=torch.float32)
    solution = solve(Deep2BSDE(), task)
    assert solution.y0.item() == pytest.approx(2.5 * math.exp(0.21), rel=0.02)
    assert not solution.warnings


def test_deep_2bsde_warns_where_a_wrong_hessian_moves_y0():
    task = task_for(UncertainSpread(), BUDGET, updates=50, dtype=torch.float32)
    assert solve(Deep2BSDE(), task).warnings == [UNIDENTIFIED]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "problem"),
    [(PINN(), JumpsOut()), (DeepSplitting(), Jumping()), (Deep2BSDE(), Noiseless())],
    ids=label,
)
def test_each_seed_is_as_alone(solver, problem):
    both_ways(solver, problem, seeds=(5, 0))


class Eikonal(Inventory):
    T = math.inf

    def features(self):
        term = Hamiltonian(lambda t, x, y, p, h: 1 - p.abs(), None)
        return [term, Boundary(Ball(2000.0), lambda t, x: 0 * x)]


class JumpingGame(Game):
    def features(self):
        return [*super().features(), *Jumping().features()]


class UncertainGame(Game):
    def features(self):
        return [*super().features(), *Uncertain().features()]


@pytest.mark.parametrize(
    ("solver", "problem", "reason"),
    [
        (PINN(), UncertainGame(), "together with Hamiltonian"),
        (NaturalGradient(), JumpingGame(), "together with Jumps"),
        (DeepSplitting(), JumpingGame(), "together with Jumps"),
        (MultilevelPicard(), JumpsOut(), "Boundary"),
        (PINN(), Eikonal(), "viscosity solution"),
        (Deep2BSDE(), Tangled(), "m = 1"),
    ],
)
def test_what_it_does_not_truly_handle_is_skipped(solver, problem, reason):
    assert reason in refusal(solver, equation_of(problem))
