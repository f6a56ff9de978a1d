"""A PINN trained by energy natural gradient descent, in the space of samples and with momentum."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from harness import (
    Boundary,
    Budget,
    Equation,
    Hamiltonian,
    ImplicitNoise,
    Jumps,
    MeanField,
    Reflection,
    RequestError,
    Solution,
    Stationary,
    Task,
)
from solvers.pinn import PINN
from solvers.single.network import Network
from solvers.single.perceptron import Layers
from solvers.single.terms import Term
from solvers.single.training import schedule, solution_of, y0_of
from solvers.toolkit import games
from solvers.toolkit.loop import REPORTS, Loop
from solvers.toolkit.stacked import CHUNK_ACTIVATIONS, short

UPDATES_A_STEP = 5
"""The budget's updates, which are Adam's, that one step stands for."""
THINNING = 4
"""The points inside, for each one at T or on a wall."""
ROUNDING = 1e-14
"""The least damping, as a share of the kernel's trace, which keeps the kernel positive."""


@dataclass(frozen=True)
class NaturalGradient(PINN):
    """Takes damped Gauss-Newton steps on the loss of `pinn`, each on fresh points, by SPRING."""

    name = "natural_gradient"
    handles = (Boundary, Reflection, Stationary, MeanField, ImplicitNoise, Jumps, Hamiltonian)
    stacks_seeds = True
    citation = (
        "A. Guzmán-Cordero, F. Dangel, G. Goldshlager, M. Zeinhofer, Improving energy natural "
        "gradient descent through Woodbury, momentum, and randomization, arXiv:2505.12149"
    )
    authors = Layers(4, "tanh", 1.0)

    rate: float = 0.2
    """eta: the largest share of a Gauss-Newton step that it takes."""
    probes: int = 128
    """V: random directions behind the trace. Where d is no larger, the trace is exact."""
    momentum: float = 0.9
    """mu: the share of the last step that the next starts from. With 0 it is plain ENGD."""
    damping: float = 0.03
    """lambda, as a multiple of the loss."""

    positive = (*PINN.positive, "damping")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.momentum < 1:
            raise RequestError(f"momentum must be at least 0 and below 1, not {self.momentum}")

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """The kernel has m rows for each point, and its cost grows as their square."""
        more = max(effort, 1)
        return {
            "width": round(min(budget.width, self.widest) * more ** (1 / 10)),
            "batch": math.ceil(budget.batch * more ** (1 / 5) / math.sqrt(equation.m)),
            "updates": max(1, round(budget.updates / UPDATES_A_STEP * effort / math.sqrt(more))),
        }

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        bolder = {"damping": short(self.damping / 10)}
        second = {"points": "paths"} if "Boundary" in equation.features else bolder
        return [{}, second, {"terminal": "free"}, {"architecture": "authors"}]

    def solve(self, task: Task) -> Solution:
        if "MeanField" in task.equation.features:
            return games.play(self.solve, task)
        network, batches = self.posed(task, self.points == "paths")
        network.resume(task.init)
        spring = Spring(task, network, self.momentum, self.damping)
        spring.run((self.terms(task, batch) for batch in batches), self.rate)
        return solution_of(task, network, spring, "residual_loss")

    def chunk(self, equation: Equation, budget: Budget) -> int:
        return min(128, max(1, CHUNK_ACTIVATIONS // self.entries(equation, budget)))

    def entries(self, equation: Equation, budget: Budget) -> int:
        """About those of the Jacobian."""
        inputs = equation.d + 2 * equation.m + (self.hidden().depth - 1) * budget.width
        return round(budget.batch * (1 + 1 / THINNING) * equation.m * budget.width * inputs)

    def footprint(self, equation: Equation, budget: Budget) -> int:
        return super().footprint(equation, budget) + 10 * self.entries(equation, budget)

    def work(self, equation: Equation, budget: Budget) -> float:
        kernel = 4.0 * budget.batch * equation.m * self.entries(equation, budget)
        return super().work(equation, budget) + kernel * budget.updates


class Spring(Loop):
    """phi <- mu phi - J' (J J' + lambda)^-1 (r + mu J phi), and the weights move along phi."""

    def __init__(self, task: Task, network: Network, momentum: float, damping: float) -> None:
        super().__init__(task, partial(y0_of, task, network))
        self.network, self.momentum, self.damping = network, momentum, damping

    def run(self, batches: Iterator[list[Term]], rate: float) -> None:
        """A step on each of the budget's number of `batches`."""
        updates, parameters = self.task.budget.updates, list(self.network.parameters())
        sizes = [parameter[0].numel() for parameter in parameters]
        phi = self.task.x0.new_zeros((len(self.task.x0), sum(sizes), 1), dtype=torch.float64)
        for k in self.repeat(updates, max(1, updates // REPORTS)):
            inside, *edges = next(batches)
            residuals, jacobian = linearised(self.network, [inside, *map(_thinned, edges)])
            loss = residuals.square().sum((1, 2))
            phi = self.direction(self.momentum * phi, residuals, jacobian, self.damping * loss)
            length = rate * schedule(k, updates) / math.sqrt(1 - self.momentum ** (2 * k + 2))
            for parameter, change in zip(parameters, phi.split(sizes, 1), strict=True):
                parameter.detach().add_(change.view_as(parameter).to(parameter), alpha=length)
            self.updates += self.sound
            self.sound &= loss.isfinite()
            self.loss = self.loss.lerp(loss.to(self.loss), max(1 / (k + 1), 0.2))

    @staticmethod
    def direction(start: Tensor, residuals: Tensor, jacobian: Tensor, damping: Tensor) -> Tensor:
        """The phi that minimises |r + J phi|² + damping |phi - start|²."""
        kernel = jacobian @ jacobian.mT
        diagonal = kernel.diagonal(dim1=1, dim2=2)
        diagonal += damping[:, None] + ROUNDING * diagonal.sum(1, keepdim=True) + 1e-300
        factor = torch.linalg.cholesky_ex(kernel).L
        return start - (torch.cholesky_solve(residuals + jacobian @ start, factor).mT @ jacobian).mT


def linearised(network: Network, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
    """r, (P, n, 1), whose squares sum to the loss, and its Jacobian by the weights, in float64.

    Each sample is given a network of its own, so that one backward pass gives all their gradients.
    """
    residuals, rows = [], []
    for weight, miss, points in terms:
        starts, count = points[0].shape[-3:-1]
        twin, parameters = _repeated(network, count)
        misses = miss(twin, *(each.flatten(-3, -2).unsqueeze(-2) for each in points))
        for part in (misses * (math.sqrt(weight / count) / twin.unit)).unbind(-1):
            grads = torch.autograd.grad(part.sum(), parameters, None, True, materialize_grads=True)
            residuals.append(part.detach().view(starts, count, 1))
            rows.append(torch.cat([grad.reshape(starts, count, -1) for grad in grads], 2))
    return torch.cat(residuals, 1).double(), torch.cat(rows, 1).double()


def _repeated(network: Network, count: int) -> tuple[Network, list[Tensor]]:
    """The network of each start point `count` times over, and its parameters."""
    parameters = list(network.parameters())
    scales = [value for value in vars(network).values() if isinstance(value, Tensor)]
    copies: dict[int, Any] = {id(network.equation): network.equation}
    for each in (*parameters, *scales):
        copies[id(each)] = each.detach()[:, None].expand(-1, count, *each.shape[1:]).flatten(0, 1)
    return copy.deepcopy(network, copies), [copies[id(p)].requires_grad_() for p in parameters]


def _thinned(term: Term) -> Term:
    return term._replace(points=tuple(each[..., ::THINNING, :] for each in term.points))
