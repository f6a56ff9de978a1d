"""The model's error to first order, as integrals along paths. Formula (9)."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton.fit import Fit
from solvers.gauss_newton.model import reads_z
from solvers.gauss_newton.paths import Coefficients, Node, Walk, own_motion, steered_motion
from solvers.gauss_newton.scheme import COARSENING, FineWalk
from solvers.gauss_newton.terminal import Points, block
from solvers.toolkit.calculus import exponentials, finite

TRIAL_PATHS = 256  # Enough to choose the time step, and to size the remainder.
LEAST_TRIAL, ROWS_A_PATH = 48, 8  # After a short fit there is one for so many rows of its batch.
TRIAL_NUMBERS, LEAST_PATHS = 2**24, 8  # Fewer where the m² d numbers of each exceed these.
SOLVED = 1e-5  # A term linear in x with this residual needs the fewest paths too.
EARLY = 4  # The noise of one in so many cells, the first ones, measures the error of Z0.
ROUGH_FIT = 0.1  # Above this residual it shows that M and R are held constant within a cell.
MOST_CHANGE, MOST_GROWTH = 0.1, 0.25  # Of the coefficients in a step, and of ln M in a cell,
MOST_REFINEMENT = 8  # or the cells are divided, by up to this.


class Cell(NamedTuple):
    """N paths in one cell of time."""

    at: Points
    weight: Tensor  # ∫ M dt over the cell, (N, m, m).
    growth: Tensor  # The mean rise of ln M over the cell, and its turn. A fall counts as none.


class Integrals(NamedTuple):
    """Of N paths."""

    terms: Tensor  # Each cell's part, and that at T, times the likelihood ratio, (N, ·, m).
    plain: Tensor  # Their sum without that ratio, (N, m).
    entropy: Tensor  # ∫ |θ|² dt / 2: minus the log of the chance that noise alone leads so, (N,).
    peak: Tensor  # The largest entry of M along the path, (N,).
    unknown: Tensor  # |M| at T if g is at its limit there, and otherwise 0, (N, m).
    cells: list[Cell]  # Empty unless they were asked for.
    end: Node
    by_noise: Tensor  # The terms times the weight W / t of formula (21), (N, m, d).
    z_squared: Tensor  # ∫ |M Z|² dt, if the cells were asked for, (N,).


class Integrator:
    """Paths whose steps suit a fit, as a `trial` of them showed."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.model, self.survey = fit, fit.model, fit.collocation.survey
        self.probes = self.survey.probes(fit.residual.rms)
        equation, generator = fit.model.equation, self.survey.generator
        own, cells, approach = own_motion(equation), fit.collocation.cells, self.survey.approach
        # Euler's paths of a Brownian motion with a constant drift are exact.
        exact = own is not None and not equation.reads["drift"] + equation.reads["diffusion"]
        exact = exact and not approach.jumps
        self.walk: Walk
        if approach.is_fine or (own and not exact):
            mover = own or steered_motion(fit.model)
            self.walk = approach.fine_walk(cells, generator, mover, 1 if exact else None)
        else:
            coarse = exact and not fit.residual.rms > ROUGH_FIT
            count = math.ceil(cells / 2) if coarse else 2 * cells
            self.walk = Walk(equation.T, count, generator, jumps=approach.jumps)
        affordable = max(LEAST_PATHS, TRIAL_NUMBERS // (equation.m**2 * equation.d * cells))
        if "z" in equation.reads["diffusion"]:
            affordable = max(LEAST_PATHS, affordable // (equation.m + 1))
        if fit.model.affine and fit.residual.rms < SOLVED:
            affordable = LEAST_PATHS
        self.most_paths = min(2 * block(equation.d), 2 * affordable)  # In one round.
        share = max(LEAST_TRIAL, fit.rows // ROWS_A_PATH)
        x0 = self.some_starts(min(TRIAL_PATHS, share, self.most_paths // 2))
        self.trial, change, growth = self._try(x0)
        finer = math.ceil(min(MOST_REFINEMENT, max(change / MOST_CHANGE, growth / MOST_GROWTH)))
        if finer > 1:
            self.walk = self.walk.refined(finer)
            self.trial, change, growth = self._try(x0)
        is_euler = not (exact or isinstance(self.walk, FineWalk))
        euler = is_euler * (0.5 / self.walk.cells + change)
        self.step_error = euler + (0.5 / self.walk.cells + growth) ** 2  # The ε of formula (15).
        self.is_exact, self.rejected = exact, self.trial.end.rejected

    def some_starts(self, count: int) -> Tensor:
        """Start points, drawn at random."""
        starts, generator = self.fit.starts, self.survey.generator
        return starts[
            torch.randint(len(starts), (count,), generator=generator, device=starts.device)
        ]

    def _try(self, x0: Tensor) -> tuple[Integrals, float, float]:
        """The integrals, the typical change of the coefficients in a step, and M's most growth."""
        trial = self.integrate(x0, keep=True, coarse=True)
        change = torch.stack(trial.end.changes).square().mean().sqrt() if trial.end.changes else 0
        return trial, float(change), float(max(cell.growth for cell in trial.cells))

    def coarsening_gap(self, count: int) -> tuple[Tensor, Tensor]:
        """How far longer steps on the same noise move the mean integral, and its standard error."""
        generator, gaps = self.survey.generator, []
        for x0 in self.some_starts(count).split(4 * block(self.model.equation.d)):
            state, totals = generator.get_state(), []
            for coarse in (True, False):
                generator.set_state(state)
                totals.append(self.integrate(x0, coarse=coarse).plain)
            gaps.append(finite(totals[0] - totals[1]))
        return torch.cat(gaps).mean(0).abs(), torch.cat(gaps).std(0) / math.sqrt(count)

    def motion(self, t: Tensor, x: Tensor) -> Coefficients:
        """The linearised process, with the PDE where it stands."""
        linear = self.model.linearised(self.survey.points(t, x, self.probes), traced=True)
        # Zero times R makes the walk take back a step to where R is not finite.
        drift = linear.drift + 0 * linear.residual.sum(-1, keepdim=True)
        return Coefficients(drift, linear.sigma, linear)

    def integrate(
        self,
        x0: Tensor,
        t0: Tensor | None = None,
        tilt: float = 0.0,
        keep: bool = False,
        coarse: bool = False,
    ) -> Integrals:
        """Along a path from each of `x0`. With `keep` the cells are returned too."""
        m, walk = self.model.equation.m, replace(self.walk, tilt=tilt)
        if coarse and isinstance(walk, FineWalk):
            walk = replace(walk, stride=min(COARSENING, walk.steps))
        identity = torch.eye(m, dtype=x0.dtype, device=x0.device)
        weight, across = identity.expand(len(x0), m, m), None
        entropy, peak = torch.zeros_like(x0[:, 0]), torch.ones_like(x0[:, 0])
        terms, ratios, cells, scores, w = [], [], [], list[Tensor](), torch.zeros_like(x0)
        z_squared = torch.zeros_like(entropy)
        for node in walk.nodes(self.motion, x0, t0):
            linear = node.here.linear
            assert linear is not None
            ratios.append(node.likelihood)
            if t0 is None and node.span and len(scores) * EARLY < walk.cells:
                scores.append((w := w + node.dw) / node.t.clamp(min=node.span / walk.cells))
            if across is not None:
                weight = weight + weight @ (across * node.dw[:, None, None]).sum(-1)
            if not node.span:
                g, scales = self.model.equation.terminal(node.x), self.model.scales
                terms.append((weight * scales.miss(g, linear.y)[:, None]).sum(-1))
                unknown = (weight.abs() * (g.abs() >= scales.limit)[:, None]).sum(-1)
                continue
            step, spans = exponentials(linear.by_y, node.span)
            held = weight @ spans
            terms.append((held * finite(linear.residual)[:, None]).sum(-1))
            entropy += linear.theta.square().sum(-1) * (node.span / 2)
            if keep:
                rises = linear.by_y.diagonal(dim1=1, dim2=2).clamp(min=0).mean()
                turns = (-linear.by_y * linear.by_y.mT).clamp(min=0).sqrt().amax((1, 2)).mean()
                cells.append(Cell(linear.at, held, node.span * (rises + turns)))
                z_squared += finite(held @ linear.z).square().sum((1, 2)) / node.span
            weight = weight @ step
            peak = peak.maximum(weight.abs().amax((1, 2)))
            if m > 1 and reads_z(self.model.equation):
                # What the one drift leaves of ∂R/∂z enters M as in Girsanov's theorem.
                across = linear.by_z - identity[..., None] * linear.theta[:, None, None]
        plain = torch.stack(terms, 1)
        ratio, by_noise = torch.stack(ratios, 1), x0.new_zeros(())
        if scores:
            # The weights have mean zero, so each term may lose its own mean.
            centred, k = finite((plain - plain.mean(0)) * ratio), len(scores) - 1
            centred = torch.cat([centred[:, :k], centred[:, k:].sum(1, keepdim=True)], 1)
            by_noise = centred.mT @ torch.stack(scores, 1)
        found = plain * ratio, plain.sum(1), entropy, peak, unknown
        return Integrals(*found, cells, node, by_noise, z_squared)
