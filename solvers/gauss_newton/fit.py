"""The fit of one network: draw points where the model leads, and step on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from harness import Diffusion
from solvers.gauss_newton import marquardt
from solvers.gauss_newton.marquardt import Batch
from solvers.gauss_newton.model import INPUT_WEIGHTS, Model
from solvers.gauss_newton.paths import Walk, own_motion, sample
from solvers.gauss_newton.survey import NotFiniteError, Survey
from solvers.gauss_newton.terminal import Points

STEPS_A_BATCH = 3


@dataclass
class Fit:
    """A model in training."""

    survey: Survey
    starts: Tensor
    cells: int
    model: Model
    damping: float = 1e-2
    residual: float = math.inf
    """The root mean square of T R on the last fresh points, in units of the network's output."""
    typical: float = math.inf
    """Their mean size, which is less noisy."""
    uneven: bool = False
    """Whether a few of them held most of the loss."""

    def y0(self) -> Tensor:
        """u at the start points, (P, m)."""
        return self.model.value(torch.zeros_like(self.starts[:, :1]), self.starts)

    def steps(
        self, most: int, rows: int, horizon: float = 1.0, inputs: bool = False, patience: int = 3
    ) -> Iterator[None]:
        """Make up to `most` steps on batches of about `rows` residuals, and pause after each.

        The points lie in the last `horizon` of the time. The weights that make the network's
        inputs are trained if `inputs`. It ends early when `patience` batches have brought little.
        """
        names = [name for name in self.model.weights if inputs or name not in INPUT_WEIGHTS]
        count = max(16, rows // self.model.equation.m)
        batch, judge = self._draw(count, horizon), self._draw(count, horizon)
        # New points, units or inputs call for shorter steps than the last ones were.
        self.damping = max(self.damping, min(1, 0.1 * self.residual**2))
        history = [self.typical]
        for step in range(1, most + 1):
            old = self.model
            self.model, damping = marquardt.step(old, names, batch, judge, self.damping)
            self.damping = min(max(damping, 1e-15), 1e3)
            if self.model is old or step % STEPS_A_BATCH == 0 or (step == most and horizon == 1):
                batch, judge = judge, self._draw(count, horizon)
                history.append(self.typical)
            yield
            if min(history[-patience:]) > 0.9 * min(history[1:-patience], default=math.inf):
                return

    def _draw(self, count: int, horizon: float) -> Batch:
        """About `count` fresh points, on which the residual is noted."""
        model, survey, equation = self.model, self.survey, self.model.equation
        T, own = equation.T, own_motion(equation)

        def motion(t: Tensor, x: Tensor) -> tuple[Tensor, Diffusion]:
            t = T - horizon * (T - t)
            if own is not None:
                return own(t, x)
            linear = model.linearised(model.points(t, x), traced=False)
            return linear.steered(), linear.sigma

        probes = survey.probes(self.residual)
        surplus = 3 if self.uneven and probes <= 16 else 1
        loose = 0.5 if self.residual > 0.03 else 0.2
        walk = Walk(T, self.cells, survey.generator)
        t, x, ends = sample(walk, motion, survey.origins, count, loose, surplus)
        inside = survey.points(T - horizon * (T - t), x, probes)
        weights = torch.full_like(t, horizon * T / math.sqrt(len(x)))
        final = inside[:0]
        if not model.scales.smooth:
            final = Points(torch.full_like(ends[:, :1], T), ends, equation.terminal(ends))
            weights = torch.cat([weights, torch.full_like(final.t, 1 / math.sqrt(len(ends)))])
        weights = weights / (model.scales.output * math.sqrt(equation.m))
        return self._thinned(Batch(inside, final, weights), surplus)

    def _thinned(self, batch: Batch, surplus: int) -> Batch:
        """The finite points of `batch`; with a `surplus`, fewer of those where R is small."""
        residuals = batch.residuals(self.model).view_as(batch.weights)
        sizes = residuals.norm(dim=1)
        finite = sizes.isfinite()
        if finite[: len(batch.inside)].sum() < len(batch.inside) / 2:
            raise NotFiniteError("The equation is not finite on most paths from the start point.")
        batch, residuals, sizes = batch.rows(finite), residuals[finite], sizes[finite]

        # A few points far out in the tails must not take over the fit.
        excess = (sizes / (10 * sizes.quantile(0.98) + sizes.mean()).clamp(min=1e-150)).clamp(min=1)
        excess[len(batch.inside) :] = 1
        self.residual = float((sizes / excess).norm())
        self.typical = float((sizes / excess).sum()) / math.sqrt(len(sizes))

        squares = sizes[: len(batch.inside)].square()
        shares = squares / squares.mean().clamp(min=1e-300)
        self.uneven = bool(shares.square().mean() > 10)
        chance = torch.ones_like(sizes)
        if surplus > 1:
            chance[: len(shares)] = ((1 + shares) / (1.4 * surplus)).clamp(max=1)
        kept = torch.empty_like(chance).uniform_(generator=self.survey.generator) < chance
        factor = (excess * chance).rsqrt()[:, None]
        batch = Batch(batch.inside, batch.ends, factor * batch.weights).rows(kept)
        batch.current = (factor * residuals)[kept].flatten()
        return batch
