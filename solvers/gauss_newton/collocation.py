"""The law of the points at which the residual is fitted, and their weights. Formulas (6), (7)."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton.marquardt import Batch
from solvers.gauss_newton.model import Model
from solvers.gauss_newton.paths import Coefficients, own_motion, scattered, steered_motion
from solvers.gauss_newton.survey import NotFiniteError, Survey
from solvers.gauss_newton.terminal import Points, block

GOOD_FIT = 0.03  # The residual below which a model has found the right solution, as a rule.
SLOWED_IF_POOR, SLOWED_IF_GOOD = 0.5, 0.2  # The share of the paths that distrust its drift.
OUTLIER, BULK = 10, 0.98  # Beyond this multiple of this quantile, a residual counts linearly.
AHEAD = 2, 4  # The most batches from one set of paths: while these still change, and then.
AT_ONCE, AT_ONCE_D = 100_000, 16  # The numbers in those, where a point counts as d plus so many.
CALM, SLOW = 0.4, 0.25  # The quantile of the speeds that has full weight, and one that is none.
POWER = 0.75  # Weights fall with this power of the squared speed.
KURTOSIS = 10  # Above this a few points hold most of the loss, and more like them are sought:
OVERSAMPLING = 3  # so many times the points are drawn, and those of small R are thinned,
THINNING = 1.4  # to somewhat more than the usual number,
CHEAP_PROBES = 16  # unless a point costs more probes than this.


class Residual(NamedTuple):
    """The size of T R on fresh points, in units of the network's output."""

    rms: float = math.inf
    mean: float = math.inf  # Of |T R|, which is less noisy.
    heavy_tailed: bool = False


@dataclass(frozen=True)
class Collocation:
    """Points on scattered paths of the linearised process. Another law overrides `sample`."""

    survey: Survey
    cells: int
    guide: Model | None = None  # It steers the paths, in the place of a model that costs more.
    _ahead: dict[tuple, list] = field(default_factory=dict, init=False)

    def sample(
        self, model: Model, count: int, horizon: float, slowed: float, oversampling: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """t and x of `count` points in the last `horizon` of the time, and x of some at T."""
        T, own = model.equation.T, own_motion(model.equation)
        mover = own or steered_motion(self.guide or model)

        def motion(t: Tensor, x: Tensor) -> Coefficients:
            return mover(T - horizon * (T - t), x)

        approach = self.survey.approach
        walk = approach.walk(self.cells, self.survey.generator)
        slowed = 0.0 if own and approach.is_fine else slowed
        t, x, ends = scattered(walk, motion, approach.origins, count, slowed, oversampling)
        if guessed := self.survey.guessed:
            # A wrong control may keep its paths still, or away from where it is wrong.
            for parts, pools in (((t, x), guessed[:2]), ((ends,), guessed[2:])):
                draws = x.new_empty(2, len(parts[0])).uniform_(generator=self.survey.generator)
                is_guessed, rows = draws[0] < slowed, (draws[1] * len(pools[0])).long()
                for part, pool in zip(parts, pools, strict=True):
                    part[is_guessed] = pool[rows[is_guessed]]
        return T - horizon * (T - t), *approach.with_peaks(x, ends, self.survey.generator)

    def draw(
        self, model: Model, count: int, horizon: float, last: Residual
    ) -> tuple[Batch, Residual]:
        """About `count` fresh points, and the residual on them. `last` is that on those before."""
        equation, T, probes = model.equation, model.equation.T, self.survey.probes(last.rms)
        oversampling = OVERSAMPLING if last.heavy_tailed and probes <= CHEAP_PROBES else 1
        slowed = SLOWED_IF_POOR if last.rms > GOOD_FIT else SLOWED_IF_GOOD
        # Local terms have the room to hold u along X itself too, and their points cost much.
        if "local" in model.weights:
            slowed, oversampling = SLOWED_IF_POOR, 1
        is_settled = bool(own_motion(equation)) or last.rms < GOOD_FIT
        t, x, ends = self._next(model, AHEAD[is_settled], count, horizon, slowed, oversampling)
        inside, weight = self.survey.points(t, x, probes), self.survey.approach.weights
        final, weights = inside[:0], weight(t, x) * horizon * T / math.sqrt(len(x))
        if "local" in model.weights and not own_motion(equation):
            weights = weights * self._calm(self.guide or model, inside)
        if not model.scales.smooth:
            final = Points(torch.full_like(ends[:, :1], T), ends, equation.terminal(ends))
            weights = torch.cat([weights, weight(None, ends) / math.sqrt(len(ends))])
        weights = weights / (model.scales.output * math.sqrt(equation.m))
        return self._thinned(model, Batch(inside, final, weights), oversampling)

    def _next(self, model: Model, most: int, count: int, *how: Any) -> tuple[Tensor, ...]:
        """A `sample`. Few paths cost mostly overhead, so up to `most` are drawn at once."""
        if not self._ahead.get(key := (count, *how)):
            batches = max(1, min(most, AT_ONCE // (count * (model.equation.d + AT_ONCE_D))))
            t, x, ends = self.sample(model, batches * count, *how)
            order = torch.randperm(len(x), generator=self.survey.generator, device=x.device)
            parts = (
                each.tensor_split(batches)
                for each in (t[order], x[order], ends[order[order < len(ends)]])
            )
            self._ahead.clear()
            self._ahead[key] = list(zip(*parts, strict=True))
        return self._ahead[key].pop()

    def _calm(self, model: Model, at: Points) -> Tensor:
        """Weights, (N, 1), that fall with the drift's speed: R is large there, and acts briefly."""
        blocks = (at[k : k + block(at.x.shape[1])] for k in range(0, len(at), block(at.x.shape[1])))
        drift = torch.cat([model.linearised(each, traced=False).drift for each in blocks])
        speeds = (drift * model.equation.T / model.scales.x_spread).square().mean(1, True) + SLOW
        return (speeds.nanquantile(CALM) / speeds).clamp(max=1).nan_to_num(1.0) ** POWER

    def _thinned(self, model: Model, batch: Batch, oversampling: int) -> tuple[Batch, Residual]:
        """The finite points of `batch`; after `oversampling`, fewer of those where R is small."""
        residuals = batch.residuals(model).view_as(batch.weights)
        sizes = residuals.norm(dim=1)
        finite = sizes.isfinite()
        if finite[: len(batch.inside)].sum() < len(batch.inside) / 2:
            raise NotFiniteError("The equation is not finite on most paths from the start point.")
        batch, residuals, sizes = batch.rows(finite), residuals[finite], sizes[finite]

        # Huber's weights: a few points far out in the tails must not take over the fit.
        limit = (OUTLIER * sizes.quantile(BULK) + sizes.mean()).clamp(min=1e-150)
        excess = (sizes / limit).clamp(min=1)
        excess[len(batch.inside) :] = 1
        squares = sizes[: len(batch.inside)].square()
        shares, chance = squares / squares.mean().clamp(min=1e-300), torch.ones_like(sizes)
        if oversampling > 1:
            chance[: len(shares)] = ((1 + shares) / (THINNING * oversampling)).clamp(max=1)
        kept = torch.empty_like(chance).uniform_(generator=self.survey.generator) < chance
        factor, sizes = (excess * chance).rsqrt()[:, None], sizes / excess
        batch = Batch(batch.inside, batch.ends, factor * batch.weights).rows(kept)
        batch.current = (factor * residuals)[kept].flatten()
        mean = float(sizes.sum()) / math.sqrt(len(sizes))
        return batch, Residual(float(sizes.norm()), mean, bool(shares.square().mean() > KURTOSIS))
