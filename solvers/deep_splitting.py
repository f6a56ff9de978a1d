"""The deep splitting method of Beck, Becker, Cheridito, Jentzen and Neufeld."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from harness import Budget, Equation, Jumps, MeanField, Obstacle, Reflection, Solution, Task
from solvers.single.jumping import between_jumps, flow_with_jumps, given_a_jump
from solvers.single.network import Network
from solvers.single.training import RESUMED, Descent, PinnedNetwork, steps_at
from solvers.single.within import flow_within, is_one_step_exact, step_within
from solvers.toolkit import games
from solvers.toolkit.calculus import mean_square, with_jacobian
from solvers.toolkit.dates import Grid, steps_for_dates
from solvers.toolkit.players import Player, starts
from solvers.toolkit.sampling import blank, drift_steps
from solvers.toolkit.seeds import normal
from solvers.toolkit.stacked import NEEDS_DECOUPLED

Pools = Iterator[tuple[Tensor, Tensor, Tensor]]

POOL = 8
"""Batches that are drawn and labelled at once."""
COARSE = 4
"""Euler steps to X_n, if that is stable. Its law only says where V_n is fitted."""
COARSE_WITH_JUMPS = 16
"""The most under jumps. With `COARSE`, Y0 of a basket of 50 shares was 2% too low."""
FIRST_SHARE = 0.2
"""The share of the updates that V_{N-1} has beyond the others, which start from a neighbour."""


@dataclass(frozen=True)
class DeepSplitting(PinnedNetwork):
    """Goes back from V_N = g, and fits each V_n to an explicit step from V_{n+1}."""

    name = "deep_splitting"
    handles = (Obstacle, Reflection, MeanField, Jumps)
    stacks_seeds = True
    citation = (
        "C. Beck, S. Becker, P. Cheridito, A. Jentzen, A. Neufeld, Deep splitting method for "
        "parabolic PDEs, arXiv:1907.03452; with jumps, R. Frey, V. Köck, Deep neural network "
        "algorithms for parabolic PIDEs and applications in insurance and finance, arXiv:2109.11403"
    )

    rate: float = 0.03
    """Adam's highest learning rate, for weights of size 1."""

    def skip(self, equation: Equation) -> str | None:
        return NEEDS_DECOUPLED if equation.coupled else games.skip(equation)

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """`updates` counts those of all time steps: a tenth of the budget's for each."""
        settings = super().settings_for(equation, budget, effort)
        steps = steps_at(budget, effort)
        updates = round(max(budget.steps / 10, 2) * settings["updates"])
        dated = steps_for_dates(equation, steps)
        return settings | {"steps": dated, "updates": max(steps, updates) * dated // steps}

    def solve(self, task: Task) -> Solution:
        if "MeanField" in task.equation.features:
            return games.play(self.solve, task)
        grid, updates = Grid.of(task.equation, task.budget.steps), task.budget.updates
        network, steps = self.network(task), len(grid.times) - 1
        descent = Descent(task, list(network.parameters()), lambda: None)
        each = int((1 - FIRST_SHARE) * updates) // max(1, steps - 1)
        later, fitted = None, {}
        earlier = task.init if isinstance(task.init, dict) else {}
        # The population of a game needs V_0 as a function too.
        for n in range(steps - 1, -1 if isinstance(task, Player) else 0, -1):
            count, time = updates - each * (steps - 2) if later is None else each, grid.times[n]
            rate = RESUMED * self.rate if network.resume(earlier.get(time)) else self.rate
            self.fit(descent, network, self.pools(task, grid, n, later), time, count, rate)
            fitted[time] = later = copy.deepcopy(network).requires_grad_(False)
        later = fitted.get(grid.times[1])
        y0, z0 = self.first_step(task, grid, later, math.ceil(updates / steps / POOL))
        going_on = Solution(
            y0=descent.answer(y0),
            z0=z0,
            updates=descent.updates_made(),
            diagnostics={"regression_loss": descent.loss[0]},
            u=partial(value_at, fitted) if fitted else None,
            times=sorted(fitted) or None,
            state=fitted,
        )
        return grid.reflected(task.x0, going_on)

    def fit(
        self,
        descent: Descent,
        network: Network,
        pools: Pools,
        time: float,
        updates: int,
        rate: float,
    ) -> None:
        """Minimise |V_n(X_n) - target|², by Adam and then exactly over an added constant.

        What Adam leaves of the mean miss would add up over the time steps.
        """
        misses = (
            network(t, x) - target for pool in pools for t, x, target in zip(*pool, strict=True)
        )
        descent.run((mean_square(miss / network.unit) for miss in misses), updates, rate)
        t, x, target = next(pools)
        with torch.no_grad():
            network.shift(time, (target - network(t, x)).mean(0).mean(1, keepdim=True))

    def pools(self, task: Task, grid: Grid, n: int, later: Network | None) -> Pools:
        """t_n, X_n and the target on fresh paths. The target is the mean over dW and -dW."""
        equation, time = task.equation, grid.times[n]
        t = task.x0.new_full((POOL, len(task.x0), task.budget.batch, 1), time)
        stable = math.ceil(drift_steps(equation, task.budget) * time / equation.T)
        coarse = min(n, COARSE_WITH_JUMPS) if "Jumps" in equation.features else COARSE
        steps = 1 if is_one_step_exact(equation) else max(coarse, stable, 1)
        while True:
            x = torch.stack([starts(task, task.budget.batch) for _ in range(POOL)])
            if n:
                path = task, 0 * t, x, t, normal(task, steps, *x.shape)
                x = (
                    flow_with_jumps(*path)[0]
                    if "Jumps" in equation.features
                    else flow_within(*path)
                )
            yield t, x, self.targets(task, grid, n, later, x, normal(task, *x.shape)).mean(0)

    @torch.no_grad()
    def targets(
        self, task: Task, grid: Grid, n: int, later: Network | None, x: Tensor, noise: Tensor
    ) -> Tensor:
        """V + f(t, X, V, D_x V sigma) dt one step on from (t_n, x), under dW and under -dW.

        Under jumps it is the mean of a step with none and a step with some, by their chances. That
        has the expectation of a plain step, and far less noise where jumps are rare.
        """
        equation, (now, then) = task.equation, grid.times[n : n + 2]
        t, dt = torch.full_like(x[..., :1], now), then - now
        dw = math.sqrt(dt) * torch.stack([noise, -noise])
        end = (t + dt).expand(2, *t.shape)
        target = partial(self.target, equation, grid, n, later, end)
        if "Jumps" not in equation.features:
            return target(step_within(task, t, x, *blank(equation, x), dw, dt).x)
        x = between_jumps(task, t, x, dw, dt)
        landed, chance = given_a_jump(task, end, x, dt)
        return target(x).lerp(target(landed), chance)

    def target(
        self, equation: Equation, grid: Grid, n: int, later: Network | None, t: Tensor, x: Tensor
    ) -> Tensor:
        """V + f dt at t_(n+1). V is `later`, or else g. On a date it is at least the payoff."""
        dt = grid.times[n + 1] - grid.times[n]
        if later is None:
            v, gradient = with_jacobian(equation.terminal, x)
            z = equation.diffusion(t, x, v).z(gradient)
        else:
            v, z = later.for_driver(t, x)
        if "z" in equation.reads["driver"]:
            z = grid.lifted_z(n + 1, x, v, z)
        v = grid.lifted(n + 1, x, v)
        return v + equation.driver(t, x, v, z) * dt

    def first_step(
        self, task: Task, grid: Grid, later: Network | None, pools: int
    ) -> tuple[Tensor, Tensor]:
        """V_0, which is one number and so the mean of its targets, and Z0 = E[target dW] / dt."""
        x0 = task.x0[:, None].expand(POOL, -1, task.budget.batch, -1)
        values, slopes = [], []
        for _ in range(pools):
            noise = normal(task, *x0.shape)
            up, down = self.targets(task, grid, 0, later, x0, noise)
            values.append((up + down).mean((0, 2)) / 2)
            slopes.append(((up - down).mT @ noise).mean(0) / (2 * task.budget.batch))
        return torch.stack(values).mean(0), torch.stack(slopes).mean(0) / math.sqrt(grid.times[1])

    def samples(self, equation: Equation, budget: Budget) -> int:
        return 2 * budget.batch


def value_at(fitted: dict[float, Network], t: Tensor, x: Tensor) -> Tensor:
    """V_n(x), for the time step n that `t` holds."""
    now = float(t.flatten()[0])
    return fitted[min(fitted, key=lambda time: abs(time - now))].at(t, x)
