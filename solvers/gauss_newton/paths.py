"""Paths of the linearised process, formula (2), along which the residual moves Y0."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Diffusion, Equation, Jumps
from solvers.gauss_newton.model import Linearised, Model
from solvers.gauss_newton.terminal import variances
from solvers.toolkit.calculus import finite
from solvers.toolkit.sampling import blank

GRADING = 0.12  # Makes the cells at 0 and T, where R varies most, a quarter of the mean length.
SHORT_MOVE = 0.1  # Times the mean squared move: added to each, as a short one shows little.
WIDENING = 0.8  # The range of the factors on the noise of scattered paths; at most 2 / √d.
NARROWED = 0.25  # The share of those factors that are below 1, so that the centre stays covered.
NODES_A_PATH = 4  # More would be cheaper, and less independent.


class Coefficients(NamedTuple):
    """What moves N paths where they stand, and the PDE there if it was needed for that."""

    drift: Tensor
    sigma: Diffusion
    linear: Linearised | None = None


Motion = Callable[[Tensor, Tensor], Coefficients]
"""A process, by its coefficients at t and x."""


class Node(NamedTuple):
    """N paths at one time each."""

    t: Tensor
    x: Tensor
    here: Coefficients
    dw: Tensor  # The increments that led here.
    reversion: Tensor  # How fast the drift pulled back along the last step, (N, 1).
    likelihood: Tensor  # The ratio that undoes the walk's tilt, (N, 1).
    span: float = 0.0  # The length of the cell in which t was drawn; 0 at T.
    changes: tuple[Tensor, ...] = ()  # By what share the drift and the noise changed in each step.
    rejected: float = 0.0  # The share of the steps so far that were taken back.


def graded(T: float, cells: int) -> list[float]:
    """The edges of so many cells."""
    shares = [k / cells for k in range(cells)]
    return [T * (v - GRADING * math.sin(2 * math.pi * v)) for v in shares] + [T]


@dataclass(frozen=True)
class Walk:
    """Euler paths, with one node drawn uniformly in each of `cells` cells, and one at T.

    So a sum over the nodes is an unbiased integral over time.
    """

    T: float
    cells: int
    generator: torch.Generator
    tilt: float = 0.0  # W gets a random drift, which adds this multiple of T to its variance at T.
    jumps: Jumps | None = None

    def refined(self, factor: int) -> "Walk":
        """With so many times the cells."""
        return replace(self, cells=factor * self.cells)

    def nodes(self, motion: Motion, x: Tensor, t: Tensor | None = None) -> Iterator[Node]:
        """The nodes of paths from x, at time 0 or at times `t` within one cell, up to T."""
        edges = graded(self.T, self.cells)
        if t is None:
            t = torch.zeros_like(x[:, :1])
        else:
            edges = edges[bisect_left(edges, float(t.max())) :]
        mu, w = self.drifts(x), torch.zeros_like(x)
        node = Node(t, x, motion(t, x), w, torch.zeros_like(t), torch.ones_like(t))
        for begin, end in zip(edges, [*edges[1:], self.T], strict=True):
            later = torch.empty_like(t).uniform_(begin, end, generator=self.generator)
            node = self.step(node, motion, later, mu)
            w = w + node.dw
            yield node._replace(likelihood=self.likelihood(w, later - t), span=end - begin)

    def drifts(self, x: Tensor) -> Tensor:
        """Those of W, for the paths from x."""
        return torch.empty_like(x).normal_(generator=self.generator) * (self.tilt / self.T) ** 0.5

    def increment(self, mu: Tensor, dt: Tensor) -> Tensor:
        """Of a W with the drift `mu`."""
        # Torch draws float32 several times faster, and the law is as good.
        dw = torch.randn(mu.shape, generator=self.generator, device=mu.device, dtype=torch.float32)
        return (dw * dt.sqrt()).addcmul_(mu, dt)

    def likelihood(self, w: Tensor, time: Tensor) -> Tensor:
        """Over all the drifts, the ratio of a path depends on its last W alone."""
        wider = 1 + self.tilt * time / self.T
        cost = self.tilt / self.T * (w * w).sum(-1, keepdim=True) / wider
        return ((w.shape[1] * wider.log() - cost) / 2).exp()

    def jumped(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """x after the jumps of a time `dt`. It takes one number, however many they are."""
        if not self.jumps:
            return x
        seed = int(torch.randint(2**62, (), generator=self.generator, device=x.device))
        return self.jumps.after(t, x, dt, torch.Generator(x.device).manual_seed(seed))

    def step(self, node: Node, motion: Motion, t: Tensor, mu: Tensor) -> Node:
        """One step to the times `t`, where W has the drift `mu`.

        A stiff drift is cut so that it does not overshoot, and a step to where a coefficient is not
        finite is taken back.
        """
        x, dt = node.x, (t - node.t).clamp(min=0)
        dw, rejected = self.increment(mu, dt), 0.0
        noise, drift = node.here.sigma.apply(dw), finite(node.here.drift)
        move = finite(noise.addcmul(drift, dt / (node.reversion * dt).clamp(min=1)))
        here = motion(t, x := self.jumped(t - dt / 2, x + move, dt))
        new_noise = here.sigma.apply(dw)
        lost = ~(here.drift + new_noise).sum(-1, keepdim=True).isfinite()
        if lost.any():
            here = motion(t, x := torch.where(lost, node.x, x))
            rejected = float(lost.to(x).mean())

        # Lengths are measured with each coordinate in units of its own typical move.
        squares = move * move
        unit = 1 / squares.mean(0).clamp(min=1e-100)
        pull, length = ((drift - here.drift) * move) @ unit, squares @ unit
        reversion = finite(pull / (length + SHORT_MOVE * length.mean()))[:, None]
        ratio = ((new_noise * new_noise) @ unit).nanmean() / ((noise * noise) @ unit).nanmean()
        changes = (*node.changes, (reversion * dt).abs().mean() + finite(ratio.log().abs()) / 2)
        rejected = node.rejected + (rejected - node.rejected) / len(changes)
        return Node(t, x, here, dw, reversion, node.likelihood, 0.0, changes, rejected)


def own_motion(equation: Equation) -> Motion | None:
    """b and sigma, if the linearised process is X itself whatever u is."""

    def motion(t: Tensor, x: Tensor) -> Coefficients:
        y, z = blank(equation, x)
        return Coefficients(equation.drift(t, x, y, z), equation.diffusion(t, x, y))

    is_steered = "z" in equation.reads["driver"] or "Hamiltonian" in equation.features
    return None if equation.coupled or is_steered else motion


def steered_motion(model: Model) -> Motion:
    """The process linearised around `model`, without the PDE itself."""

    def motion(t: Tensor, x: Tensor) -> Coefficients:
        linear = model.linearised(model.steering_points(t, x), traced=False)
        return Coefficients(linear.drift, linear.sigma)

    return motion


@dataclass(frozen=True)
class _Widened(Diffusion):
    sigma: Diffusion
    factor: Tensor

    def apply(self, dw: Tensor) -> Tensor:
        return self.factor * self.sigma.apply(dw)


def deviations(sigma: Diffusion, x: Tensor) -> Tensor:
    """The size of each coordinate's noise, (N, d)."""
    if isinstance(sigma, _Widened):
        return sigma.factor * deviations(sigma.sigma, x)
    return variances(sigma, x)[:, 0].sqrt()


def scattered(
    walk: Walk, motion: Motion, starts: Tensor, count: int, slowed: float, oversampling: int = 1
) -> tuple[Tensor, Tensor, Tensor]:
    """t and x at `count` nodes of the paths of formula (6) from `starts`, and their ends.

    Each path has its noise widened by a factor of its own. The share `slowed` feel only a part of
    the drift, mostly a small one: a wrong u can steer its own paths away from where it is wrong.
    """
    generator, device = walk.generator, starts.device
    each = min(NODES_A_PATH, walk.cells)
    paths, each = -(-count // each), each * oversampling
    x0 = starts[torch.randint(len(starts), (paths,), generator=generator, device=device)]
    # The nodes that a path gives are stratified in time.
    offsets = x0.new_empty(each, paths).uniform_(generator=generator)
    chosen = ((torch.arange(each, device=device)[:, None] + offsets) * walk.cells / each).long()
    draws = x0.new_empty(2, paths, 1).uniform_(generator=generator)
    beta = 1 + (draws[0] - NARROWED) * min(WIDENING, 2 / math.sqrt(x0.shape[1]))
    alpha = draws[1] ** 3
    alpha[round(slowed * paths) :] = 1

    def wider(t: Tensor, x: Tensor) -> Coefficients:
        here = motion(t, x)
        return Coefficients(alpha * here.drift, _Widened(here.sigma, beta))

    ts, xs = [], []
    for index, node in enumerate(walk.nodes(wider, x0)):
        rows = (chosen == index).nonzero()[:, 1]
        ts.append(node.t[rows])
        xs.append(node.x[rows])
    return torch.cat(ts), torch.cat(xs), node.x
