"""The deep 2BSDE method of Beck, E and Jentzen."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from harness import Budget, Diffusion, Equation, Hamiltonian, Solution, Task
from solvers.toolkit.calculus import along, finite, hessian, with_jacobian
from solvers.toolkit.control import guessed, if_defined, reads_hessian, spread_of
from solvers.toolkit.damping import SHOOTING_FAILS
from solvers.toolkit.layout import accumulate, join, mean_square
from solvers.toolkit.model import Model
from solvers.toolkit.normed_nets import Z_START, NormedNets
from solvers.toolkit.paths import Paths
from solvers.toolkit.pilot import PILOT_PATHS
from solvers.toolkit.sampling import blank
from solvers.toolkit.scan import scan
from solvers.toolkit.seeds import by_seed, each
from solvers.toolkit.sigma import trace
from solvers.toolkit.stacked import CHUNK_ACTIVATIONS, DIAGNOSTIC_BATCHES, StackedSolver
from solvers.toolkit.training import Training

POOL = 16
"""Batches of paths that are drawn at once, since each step of a guessed control is slow."""
LEAST_NOISE = 0.5
"""That each coordinate has of its own over T, as a share of its spread, where the PDE may read a
slope that sigma does not show. With none, nothing would determine that slope."""
REACH = 2.0
"""An output of 1 is this many times the size that pilot paths give to ∇u, Γ and A."""
AUTHORS_BATCH, FEW = 64, 16
"""Their paths in an update, and the d above which the d² entries of Γ take most of its time."""
DOUBT = 0.01
"""Of Y0, as a share of the spread of Y, from which it warns."""
UNIDENTIFIED = (
    "Y misses g by much, and its drift depends on the Hessian. Training then lowers the miss with "
    "a wrong Hessian, and Y0 may be far off; compare it with pinn or gauss_newton."
)


class OwnPaths(Paths):
    """The forward process, which the method may choose: X under a first guess of Y and the control.

    A coordinate with little noise of its own gets more.
    """

    extra: Tensor
    """Half the variance that is added to each coordinate, (1, P, 1, d)."""

    def __init__(self, task: Task, posed: Equation) -> None:
        super().__init__(replace(task, equation=replace(task.equation, coupled=False)))
        self.posed, self.guess = posed, task.equation
        self.is_own = posed.coupled or "Hamiltonian" in posed.features
        self.register_buffer("extra", torch.zeros_like(self.x0))
        if self.is_own:
            x = self.x_path(self.noise(PILOT_PATHS))
            spread, noise = spread_of(x), self.noise(PILOT_PATHS)
            moves = (self.sigma(self.times(noise), x[:-1]).apply(noise) / spread).double()
            square = (moves.mT @ moves).sum(0) / PILOT_PATHS
            square.diagonal(0, -2, -1).add_(1e-6)
            # The variance of each coordinate's noise, given that of all the others.
            own = 1 / torch.linalg.inv_ex(square)[0].diagonal(0, -2, -1)[None, :, None]
            self.extra = (LEAST_NOISE**2 - own).clamp(min=0).to(x) * spread**2 / (2 * posed.T)

    def sigma(self, t: Tensor, x: Tensor) -> Diffusion:
        """That of these paths."""
        sigma = self.guess.diffusion(t, x, self._y(x))
        if not self.is_own:
            return sigma
        return Hamiltonian(torch.add, "diagonal").noise(sigma, self.extra.expand_as(x), x)

    def x_path(self, dw: Tensor, *unread: Tensor | None, origin: object = None) -> Tensor:
        if not self.is_own:
            return super().x_path(dw)
        path = [self.start(dw)]
        for t, dw_n in self.each_step(dw):
            x = path[-1]
            b = self.guess.drift(t, x, self._y(x), blank(self.guess, x)[1])
            after = x + b * self.dt + self.sigma(t, x).apply(dw_n)
            path.append(if_defined(self.posed, t, after, x))
        return join(path)

    def _y(self, x: Tensor) -> Tensor:
        return self.guess.terminal(x) if self.guess.coupled else blank(self.guess, x)[0]


class Along(nn.Module):
    """A vector at each time step: a parameter at step 0, and a network of X after it."""

    unit: Tensor
    start: Tensor

    def __init__(self, task: Task, unit: Tensor, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("unit", unit)
        self.register_buffer("start", start)
        self.first = nn.Parameter(unit.new_zeros(unit.shape))
        self.nets = NormedNets(task, task.equation.d, unit.shape[-1])
        for name in ("gamma3", "beta3"):
            self.nets.get_parameter(name).detach().mul_(Z_START)

    def forward(self, inputs: Tensor) -> Tensor:
        """From X at the steps 0 to N - 1."""
        first = self.first.expand(-1, -1, inputs.shape[2], -1)
        return self.start.addcmul(join([first, self.nets(inputs[1:])]), self.unit)


class Deep2BSDEModel(Model):
    """Y0, P0 = ∇u, and networks for the Hessian Γ and for the drift A of P.

    P and Γ start from the mean derivatives of g, so that a term such as p² / h has a value.
    """

    paths: OwnPaths
    p_unit: Tensor
    p_start: Tensor
    pool: Tensor

    def __init__(self, task: Task) -> None:
        posed, budget = task.equation, replace(task.budget, scale_inputs=True)
        task = guessed(replace(task, budget=budget))
        super().__init__(task, OwnPaths(task, posed))
        self.posed, self.taken = posed, 0
        self.register_buffer("pool", self._pool())
        x = self.pool[:, :, : max(1, PILOT_PATHS // len(self.pool))]
        slopes = with_jacobian(posed.terminal, x)[1][..., 0, :], hessian(posed.terminal, x, True)
        p, gamma = (finite(part.flatten(3)).mean((0, 2), keepdim=True) for part in slopes)
        step = 1 / (spread_of(self.pool) * math.sqrt(posed.d))
        unit = REACH * self.scaling.y_spread * step
        self.register_buffer("p_unit", unit)
        self.register_buffer("p_start", p)
        self.p0 = nn.Parameter(unit.new_zeros(unit.shape))
        self.gamma = Along(task, (unit[..., None] * step[..., None, :]).flatten(3), gamma)
        self.a = Along(task, unit / posed.T, 0 * p)

    def first_p(self) -> Tensor:
        """∇u at the start, (1, P, 1, d)."""
        return self.p_start + self.p_unit * self.p0

    def batch(self) -> Tensor:
        """Fresh paths of X."""
        if self.taken == POOL:
            self.pool, self.taken = self._pool(), 0
        self.taken += 1
        return self.pool.chunk(POOL, 2)[self.taken - 1]

    def forward(self, path: Tensor, stretch: float | None = None) -> Tensor:
        """Y_N - g(X_N), (1, P, B, 1). With a `stretch`, Y's drift reads that multiple of Γ."""
        x, dx, dt, d = path[:-1], path.diff(dim=0), self.paths.dt, self.posed.d
        t, inputs = self.paths.times(x), self.scaling.inputs(x)
        gamma = self.gamma(inputs).unflatten(-1, (d, d))
        p = accumulate(self.first_p(), self.a(inputs) * dt + along(gamma, dx))[:-1]
        gamma = gamma if stretch is None else stretch * gamma
        change = (p * dx).sum(-1, keepdim=True)
        if self.paths.is_own:  # Otherwise Itô's term and that of the PDE cancel.
            change = change + trace(self.paths.sigma(t, x), gamma, x) * (dt / 2)
        y0, given = self.first_y(x[:1]), (t, x, p, gamma, change)
        if "y" in "".join(self.posed.reads.values()):
            y = scan(self.y_step, y0, *given)[-1:]
        else:
            y = y0 + self.y_step(blank(self.posed, x)[0], *given).sum(0, keepdim=True)
        return y - self.posed.terminal(path[-1:])

    def y_step(
        self, y: Tensor, t: Tensor, x: Tensor, p: Tensor, gamma: Tensor, change: Tensor
    ) -> Tensor:
        """Y + u_t dt + `change`, which is what the move of X adds. The PDE gives u_t."""
        equation, sigma = self.posed, self.posed.diffusion(t, x, y)
        z = sigma.z(p.unsqueeze(-2))
        rate = equation.driver(t, x, y, z)
        if self.paths.is_own:
            rate = rate + trace(sigma, gamma, x) / 2
        if not equation.driftless:
            rate = rate + (p * equation.drift(t, x, y, z)).sum(-1, keepdim=True)
        if hamiltonian := equation.features.get("Hamiltonian"):
            is_full = reads_hessian(equation) == "full"
            h = (gamma + gamma.mT) / 2 if is_full else gamma.diagonal(0, -2, -1)
            rate = rate + hamiltonian.at(t, x, y, p, h)
        return y + change - rate * self.paths.dt

    def warnings(self, loss: Tensor) -> list[Any]:
        """Those of each seed. Γ is taken to be as wrong, in proportion, as Y is at T."""
        always = [SHOOTING_FAILS] if self.damped else []
        if not self.paths.is_own or loss.is_meta:
            return always
        path, spread = self.batch(), self.scaling.y_spread.flatten()
        by_gamma = (self(path, 2.0) - self(path)).mean((0, 2, 3)).abs()
        doubts = by_seed(self.task, by_gamma * loss.sqrt() / spread > DOUBT * spread).any(1)
        return each([always + [UNIDENTIFIED] * has_doubt for has_doubt in doubts.tolist()])

    def _pool(self) -> Tensor:
        return self.paths.x_path(self.paths.noise(POOL * self.task.budget.batch))


@dataclass(frozen=True)
class Deep2BSDE(StackedSolver):
    """Shoots Y and ∇u forward, with networks for the Hessian and the drift of ∇u, to match g."""

    name = "deep_2bsde"
    handles = (Hamiltonian,)
    stacks_seeds = True
    citation = (
        "C. Beck, W. E, A. Jentzen, Machine learning approximation algorithms for high-dimensional "
        "fully nonlinear partial differential equations and second-order backward stochastic "
        "differential equations, Journal of Nonlinear Science 29 (2019)"
    )

    def skip(self, equation: Equation) -> str | None:
        return "it solves a single equation, with m = 1" if equation.m > 1 else None

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """In many dimensions each path is costly, and it takes no more than its authors do."""
        batch = min(budget.batch, AUTHORS_BATCH) if equation.d > FEW else budget.batch
        return super().settings_for(equation, replace(budget, batch=batch), effort)

    def uses(self, budget: Budget) -> list[str]:
        return [name for name in super().uses(budget) if name not in ("scale_inputs", "compile")]

    def alternative(self, equation: Equation, budget: Budget) -> dict[str, Any]:
        return {"steps": 2 * budget.steps}

    def solve(self, task: Task) -> Solution:
        model = Deep2BSDEModel(task)
        training = Training(model)
        for _ in training:
            training.update(mean_square(model(model.batch())))
        with torch.no_grad():
            model.taken = POOL  # Seeds that stopped early have had their last pool drawn earlier.
            loss = mean_square(
                torch.cat([model(model.batch()) for _ in range(DIAGNOSTIC_BATCHES)], 2)
            )
            x0, y0 = model.paths.x0, model.y0()
            sigma = task.equation.diffusion(model.paths.times(x0), x0, y0)
            return Solution(
                y0=training.trained_y0(),
                z0=sigma.z(model.first_p().unsqueeze(-2))[0, :, 0],
                updates=training.updates_made(),
                diagnostics={"terminal_loss": loss},
                warnings=model.warnings(loss),
            )

    def chunk(self, equation: Equation, budget: Budget) -> int:
        most = max(1, CHUNK_ACTIVATIONS // (self.samples(budget) * equation.d**2))
        return min(most, super().chunk(equation, budget))

    def footprint(self, equation: Equation, budget: Budget) -> int:
        d, weights = equation.d, budget.steps * budget.width * equation.d**2
        own = self.samples(budget) * (8 * d**2 + 4 * POOL * d) + 5 * weights
        return 2 * super().footprint(equation, budget) + own

    def work(self, equation: Equation, budget: Budget) -> float:
        hessians = (budget.width + 100) * equation.d**2 * self.samples(budget) * budget.updates
        return 2 * super().work(equation, budget) + self.products * hessians
