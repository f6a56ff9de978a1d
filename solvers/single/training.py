"""The base of the single-network solvers: their settings, and Adam with a cosine decay."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from harness import Budget, Equation, Solution, Solver, Task
from solvers.single.fenced import Fenced, can_be_fenced
from solvers.single.network import Network
from solvers.single.perceptron import SHARED, Layers
from solvers.single.region import Region, is_open, needs_a_region
from solvers.single.terms import EDGE_WEIGHT, Batch, Term, off_target
from solvers.toolkit import games
from solvers.toolkit.adam import Adam
from solvers.toolkit.control import needs_slopes
from solvers.toolkit.loop import CHECK_EVERY, REPORTS, Loop
from solvers.toolkit.pilot import Pilot, terminal_guess
from solvers.toolkit.sampling import increment
from solvers.toolkit.seeds import normal
from solvers.toolkit.stacked import CHUNK_ACTIVATIONS, fewer_steps, short

WARM_UP = 0.05
"""The share of the updates over which the learning rate rises."""
RESUMED = 1 / 3
"""The share of the learning rate with which a network goes on from an earlier one."""
INPUT_SIZE_WITHIN = 0.7
"""Between walls, with no end, or with a kink that jumps or a control act on, u is far from linear
over the range of the paths."""


def steps_at(budget: Budget, effort: float) -> int:
    """Time steps that grow as the fourth root of the effort, and stay stable as it falls."""
    return fewer_steps(budget, round(budget.steps * effort ** (1 / 4)))


@dataclass(frozen=True)
class SingleNetwork(Solver):
    """A solver that trains one network for each start point."""

    stacked = True
    passes: ClassVar[float] = 9
    """Products with the network's weights in one update, for each of `samples`."""

    rate: float = 0.1
    """Adam's highest learning rate, for weights of size 1, up to effort 1."""
    widest: int = 64
    """The most of the budget's width that it takes at effort 1."""

    positive: ClassVar[tuple[str, ...]] = ("rate", "widest")

    def skip(self, equation: Equation) -> str | None:
        return games.skip(equation)

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """Less effort is fewer updates. More is shared between updates, batch and width.

        Adam's noise moves the weights by the rate times the root of the updates, and sines of large
        weights cannot be trained. So the rate falls as that root grows.
        """
        more = max(effort, 1)
        return {
            "rate": short(self.rate / more ** (1 / 4)) if effort > 1 else self.rate,
            "width": round(min(budget.width, self.widest) * more ** (1 / 6)),
            "batch": round(budget.batch * more ** (1 / 4)),
            "updates": max(1, round(budget.updates * effort / math.sqrt(more))),
        }

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        return [{}, *({"rate": short(self.rate * factor)} for factor in (1 / 3, 3))]

    def samples(self, equation: Equation, budget: Budget) -> int:
        """How many inputs the network of one start point reads at once."""
        return budget.batch

    def chunk(self, equation: Equation, budget: Budget) -> int:
        size = self.samples(equation, budget) * max(budget.width, equation.d)
        return min(128, max(1, CHUNK_ACTIVATIONS // size))

    def footprint(self, equation: Equation, budget: Budget) -> int:
        features = (budget.width + equation.d) * (1 + equation.m)
        return 12 * features * (self.samples(equation, budget) + 16 * budget.batch)

    def work(self, equation: Equation, budget: Budget) -> float:
        # The constant stands for the elementwise passes, which dominate in narrow networks.
        layer = budget.width * (budget.width + equation.d + 100)
        layer_passes = self.passes * (1 + equation.m) / 2  # Z takes a backward pass for each row.
        return layer_passes * layer * self.samples(equation, budget) * budget.updates


@dataclass(frozen=True)
class PinnedNetwork(SingleNetwork):
    """A solver whose network may equal g at T by construction."""

    terminal: Literal["auto", "pinned", "free"] = "auto"
    """Whether it does; `auto` pins it unless g has a kink or a jump, which u has not before T.
    Within walls `auto` builds in their value instead, where it can."""

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        return [*super().candidates_for(equation, budget), {"terminal": "free"}]

    def network(self, task: Task) -> Network:
        """An untrained network."""
        return self.posed(task)[0]

    def posed(self, task: Task, on_paths: bool = False) -> tuple[Network, Iterator[Batch]]:
        """An untrained network, and endless batches for it. `on_paths` is as in `Region`."""
        if needs_a_region(task.equation):
            region = Region(task)
            network = self._within(task, region)
            return network, region.batches(network, on_paths)
        pilot = Pilot(task)
        network = Network(task, pilot, self.hidden(), pinned=self._pins(pilot))
        points = network.batches(task, task.equation.T)
        return network, (Batch(t, x, self.terminal_terms(task, network, t, x)) for t, x in points)

    def _pins(self, pilot: Pilot | Region) -> bool:
        if self.terminal == "auto":  # The network of a method's authors is a plain one.
            return self.hidden() == SHARED and pilot.is_smooth()
        return self.terminal == "pinned"

    def _within(self, task: Task, region: Region) -> Network:
        hidden = self.hidden()._replace(input_size=INPUT_SIZE_WITHIN)
        # Only a pinned network has slopes before it is trained. On a kink it would be wrong.
        must_pin = self.terminal == "auto" and not region.is_stationary and needs_slopes(task)
        if (must_pin and not region.has_kinks()) or (is_open(task.equation) and self._pins(region)):
            return Network(task, region, self.hidden(), pinned=True)
        if self.terminal == "auto" and can_be_fenced(task, region):
            return Fenced(task, region, hidden)
        pinned = self.terminal == "pinned" and not region.is_stationary
        return Network(task, region, hidden, pinned=pinned)

    def hidden(self) -> Layers:
        """The network's hidden layers."""
        return SHARED

    def terminal_terms(self, task: Task, network: Network, t: Tensor, x: Tensor) -> list[Term]:
        """The miss of g, where one long step takes the points (t, x). A pinned network has none."""
        if network.pinned:
            return []
        equation, left = task.equation, task.equation.T - t
        dw = left.sqrt() * normal(task, *x.shape)
        end = x + increment(equation, t, x, *terminal_guess(equation, t, x), dw, left)
        return [Term(EDGE_WEIGHT, off_target, (t + left, end, equation.terminal(end)))]


def schedule(k: int, updates: int) -> float:
    """The share of its highest value that the learning rate has in update k."""
    share = (k + 0.5) / updates
    return min(share / WARM_UP, (1 + math.cos(math.pi * share)) / 2)


class Descent(Loop):
    """Adam over the budget's updates, with a running mean of the loss."""

    def __init__(
        self, task: Task, parameters: Sequence[Tensor], y0: Callable[[], Tensor | None]
    ) -> None:
        super().__init__(task, y0)
        self.trained, self.adam = parameters, Adam(parameters, eps=1e-15)

    def run(self, losses: Iterator[Tensor], updates: int, rate: float) -> None:
        """One update on each of the next `updates` losses, as the rate rises and then decays."""
        total = self.task.budget.updates
        span = self.done / total, (self.done + updates) / total
        for k in self.repeat(updates, max(CHECK_EVERY, total // REPORTS), span):
            lr = rate * schedule(k, updates)
            self.step(next(losses), (self.adam, self.trained, lr), weight=max(1 / (k + 1), 0.05))


def train(
    task: Task, network: Network, losses: Iterator[Tensor], rate: float, name: str
) -> Solution:
    """Minimise `losses`, whose last values become the diagnostic `name`."""
    descent = Descent(task, list(network.parameters()), partial(y0_of, task, network))
    descent.run(losses, task.budget.updates, RESUMED * rate if network.resume(task.init) else rate)
    return solution_of(task, network, descent, name)


def y0_of(task: Task, network: Network) -> Tensor:
    """The network's Y0, (P, m)."""
    x0 = task.x0[:, None]
    return network(torch.zeros_like(x0[..., :1]), x0)[:, 0]


@torch.no_grad()
def solution_of(task: Task, network: Network, loop: Loop, name: str) -> Solution:
    """The answer of a network that `loop` has trained."""
    x0 = task.x0[:, None]
    y0, z0 = network.requires_grad_(False).with_z(torch.zeros_like(x0[..., :1]), x0)
    return Solution(
        y0=loop.answer(y0[:, 0]),
        z0=z0[:, 0],
        updates=loop.updates_made(),
        diagnostics={name: loop.loss[0]},
        u=network.at,
        state=network,
    )
