"""A physics-informed neural network, with Hutchinson's estimator of the trace."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from harness import (
    Boundary,
    Budget,
    Equation,
    Full,
    Hamiltonian,
    ImplicitNoise,
    Jumps,
    MeanField,
    Reflection,
    Solution,
    Stationary,
    Task,
)
from solvers.single.integral import counts, integral, landings
from solvers.single.network import Network
from solvers.single.perceptron import SHARED, Layers
from solvers.single.region import POOL
from solvers.single.terms import Batch, Term, loss_of
from solvers.single.training import PinnedNetwork, train
from solvers.toolkit import games
from solvers.toolkit.calculus import AXES, along
from solvers.toolkit.control import needs_slopes, reads_hessian
from solvers.toolkit.sampling import fractions
from solvers.toolkit.sigma import sigma_and_z, trace
from solvers.toolkit.stacked import CHUNK_ACTIVATIONS, short

AUTHORS_RATE = 0.2
"""The share of `rate` that suits the authors' network."""
MOST_TANGENTS, FEWEST_POINTS = 2**19, 32
"""With more derivatives in a layer, a batch no longer fits the cache. It shrinks, to this many."""
POLE_RATE = 0.1
"""The share of `rate` under a term such as p² / h. A longer step takes h across the pole, from
where no gradient leads back."""


@dataclass(frozen=True)
class PINN(PinnedNetwork):
    """Minimises the squared residual of the PDE at points of forward paths."""

    name = "pinn"
    handles = (Boundary, Reflection, Stationary, MeanField, ImplicitNoise, Jumps, Hamiltonian)
    stacks_seeds = True
    citation = (
        "Z. Hu, Z. Shi, G. E. Karniadakis, K. Kawaguchi, Hutchinson trace estimation for "
        "high-dimensional and high-order physics-informed neural networks, Computer Methods in "
        "Applied Mechanics and Engineering 424 (2024)"
    )

    probes: int = 16
    """V: random directions behind the trace. Where d is no larger, the trace is exact."""
    architecture: Literal["shared", "authors"] = "shared"
    """Two hidden layers of sines, or the authors' deeper network of tanh units."""
    points: Literal["domain", "paths"] = "domain"
    """Within walls: all over the domain and its wall, or only where paths go and stop."""
    weighting: Literal["even", "relative"] = "even"
    """`relative` divides the residual by the size of f, so that a layer with a huge f does not
    drown the rest."""

    authors: ClassVar[Layers] = Layers(3, "tanh", 0.5)

    positive = (*PinnedNetwork.positive, "probes")

    def skip(self, equation: Equation) -> str | None:
        is_exit = {"Hamiltonian", "Boundary", "Stationary"} <= equation.features.keys()
        if is_exit and not reads_hessian(equation):
            return (
                "a stationary control of a state with no noise has many solutions within a "
                "Boundary, and the residual does not tell the viscosity solution from the others"
            )
        return super().skip(equation)

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        """Where a Hessian makes each point costly, more updates on fewer points go further."""
        if (tangents := self.tangents(equation, budget)) > MOST_TANGENTS:
            fewer = max(FEWEST_POINTS, budget.batch * MOST_TANGENTS // tangents)
            budget = replace(budget, batch=min(budget.batch, fewer))
        return super().settings_for(equation, budget, effort)

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        """A lower rate gives way to what matters more at a wall, or where Z steers X."""
        candidates = super().candidates_for(equation, budget)
        if "Boundary" in equation.features:
            candidates[1] = {"points": "paths"}
        elif "z" in equation.reads["drift"]:
            rate = short(AUTHORS_RATE * self.rate)
            candidates[1] = {"architecture": "authors", "rate": rate, "weighting": "relative"}
        return candidates

    def hidden(self) -> Layers:
        return SHARED if self.architecture == "shared" else self.authors

    def solve(self, task: Task) -> Solution:
        if "MeanField" in task.equation.features:
            return games.play(self.solve, task)
        network, batches = self.posed(task, self.points == "paths")
        losses = (loss_of(network, self.terms(task, batch)) for batch in batches)
        rate = POLE_RATE * self.rate if needs_slopes(task) else self.rate
        return train(task, network, losses, rate, "residual_loss")

    def terms(self, task: Task, batch: Batch) -> list[Term]:
        """The residual over the time that a path lasts, and the misses at T and on the walls."""
        points = batch.t, batch.x, self.directions(task, batch.x), *landings(task, *batch[:2])
        return [
            Term(1.0, lambda net, *at: net.life * self.residual(net, *at), points),
            *batch.edges,
        ]

    def directions(self, task: Task, x: Tensor) -> Tensor:
        """Vectors v, (V, P, B, d), with E[v v'] the identity. All points of a seed share them."""
        d, seeds = task.equation.d, len(task.generators)
        if d <= self.probes:
            v = math.sqrt(d) * torch.eye(d, dtype=x.dtype, device=x.device)
            return v[:, None, None].expand(-1, *x.shape)
        v = (2 * fractions(task, self.probes, seeds, 1, d)).ceil() * 2 - 3
        return v.expand(-1, -1, len(x) // seeds, -1).flatten(1, 2)[:, :, None].expand(-1, *x.shape)

    def residual(
        self, network: Network, t: Tensor, x: Tensor, probes: Tensor, *landed: Tensor
    ) -> Tensor:
        """u_t + D_x u b + tr(sigma sigma' D²u) / 2 + f, with any Hamiltonian and any jumps."""
        equation, read = network.equation, reads_hessian(network.equation)
        u, u_t, gradient, curvature, hessian = network.derivatives(t, x)
        sigma, z = sigma_and_z(equation, t, x, u, gradient)
        h = hessian(read == "full") if read else None
        if h is None or (read == "diagonal" and isinstance(sigma, Full)):
            second = curvature(sigma.apply(probes))
        else:
            second = trace(sigma, h, x)
        transport = 0 if equation.driftless else along(gradient, equation.drift(t, x, u, z))
        f = equation.driver(t, x, u, z)
        if hamiltonian := equation.features.get("Hamiltonian"):
            f = f + hamiltonian.at(t, x, u, gradient[..., 0, :], h)
        residual = u_t + transport + second / 2 + f
        if landed:
            residual = residual + integral(network, t, x, u, *landed)
        if self.weighting == "even":
            return residual
        return residual / (1 + network.life * f.detach().abs() / network.unit)

    def samples(self, equation: Equation, budget: Budget) -> int:
        # The nodes of the jumps need no derivative by x, and most need no gradient either.
        return budget.batch * (1 + min(self.probes, equation.d) + sum(counts(equation)) // 3)

    def tangents(self, equation: Equation, budget: Budget) -> int:
        """The numbers in the derivatives of one layer by x, if a Hessian is read."""
        return budget.batch * equation.d * budget.width if reads_hessian(equation) else 0

    def chunk(self, equation: Equation, budget: Budget) -> int:
        most = max(1, CHUNK_ACTIVATIONS // max(1, self.tangents(equation, budget)))
        return min(most, super().chunk(equation, budget))

    def footprint(self, equation: Equation, budget: Budget) -> int:
        # The Hessian of g comes by some rows at a time. A full one is read on a pool of points.
        rows = {None: 0, "diagonal": 8 * AXES, "full": 2 * POOL * equation.d}
        hessians = budget.batch * equation.d * rows[reads_hessian(equation)]
        layers = 6 * self.hidden().depth * self.tangents(equation, budget)
        return super().footprint(equation, budget) + hessians + layers

    def work(self, equation: Equation, budget: Budget) -> float:
        columns = budget.width + 100 + equation.d * (reads_hessian(equation) == "full")
        hessian = self.passes * columns * self.tangents(equation, budget) * budget.updates
        return super().work(equation, budget) + hessian
