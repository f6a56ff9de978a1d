"""Gauss-Newton steps on what a model misses: inside, on the walls, and at T."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton import marquardt
from solvers.gauss_newton.collocation import BULK, KURTOSIS, OUTLIER, OVERSAMPLING
from solvers.gauss_newton.fit import DAMPING_RANGE, PROGRESS, RESTART, STEPS_A_BATCH
from solvers.gauss_newton.survey import NotFiniteError
from solvers.gauss_newton.walls.ground import is_steered
from solvers.gauss_newton.walls.jets import STILL
from solvers.gauss_newton.walls.model import Model
from solvers.gauss_newton.walls.paths import Cloud, Roamer, uniform
from solvers.gauss_newton.walls.scouts import across, is_met
from solvers.toolkit.calculus import along, finite
from solvers.toolkit.control import is_plain
from solvers.toolkit.walls import Wall, walls_of

AT_A_WALL, AT_A_BUILT_WALL, AT_THE_END = 0.25, 0.03, 0.25  # Their points, for each one inside.
EDGES = 2  # The weight of a miss there. It all reaches Y0, while much of R averages out.
SHORTEST = 0.01  # Of the span: a residual on the wall itself counts as acting so long.
THINNING = 0.65  # Of the usual number, for the small misses of a kind that is oversampled.
BOLD, TIMID = 1e-9, 100  # A damping with which a step solves a linear fit; its rise if that fails.
LANDINGS, FEW_LANDINGS = 64, 12  # From a point: for the model at hand, and for a step's change.

_step: Any = marquardt.step  # It asks no more of a model and a batch than those here give.


class Part(NamedTuple):
    """A block of points of one kind."""

    miss: Callable[[Model], Tensor]  # (N, m)
    weights: Tensor  # (N, m)


@dataclass
class Batch:
    """What `marquardt.step` needs of one."""

    parts: list[Part]
    current: Tensor  # The residuals of the model in training, which a step keeps up to date.

    @property
    def loss(self) -> float:
        """Of the model in training."""
        return float(self.current @ self.current)

    def residuals(self, model: Model) -> Tensor:
        """The weighted residuals as one vector, whose square is the loss."""
        return torch.cat([part.miss(model) * part.weights for part in self.parts]).flatten()

    def jacobian(self, model: Model, names: Sequence[str]) -> Tensor:
        """The derivatives of `residuals` in the weights with these names."""
        return marquardt.jacobian_of(model, names, self.parts)


def _inside(roamer: Roamer, model: Model, t: Tensor, x: Tensor) -> Part:
    """R. Near T, or beside a Boundary, it acts for a short time, and is singular at a corner."""
    at, basis = model.sites(t, x), model.basis
    time = basis.age(t)[0]
    if layers := basis.layers:
        left = layers.faces.value(x).square() / (layers.variances * basis.span)
        time = time.minimum(SHORTEST + left.amin(1, keepdim=True))
    weights = basis.span * time.sqrt()
    jumps = _jumps(roamer, model, t, x) if "Jumps" in model.equation.features else None

    def miss(trial: Model) -> Tensor:
        u = trial.jet(at)
        local = trial.operator(at, u, trial.tangent(at, u))[0]
        return local + jumps(trial, u.value) if jumps else local

    return Part(miss, weights)


def _jumps(roamer: Roamer, model: Model, t: Tensor, x: Tensor) -> Callable[[Model, Tensor], Tensor]:
    """Their term in R, from a model near this one and its u.

    u(land) may jump, at a wall or with the marks, so a rule needs many nodes. Those are read once,
    and a few others show how the term changes with the weights.
    """
    many, few = (roamer.rule.landings(t, x, k, roamer.generator) for k in (LANDINGS, FEW_LANDINGS))
    values, y = model.basis.values(t, few.x), model.state(t, x)[0]
    rest = model.jumps(many, model.basis.values(t, many.x), y) - model.jumps(few, values, y)
    return lambda trial, y: rest + trial.jumps(few, values, y)


def _at_the_end(model: Model, t: Tensor, x: Tensor) -> Part:
    at, g = model.basis.sites(t, x, STILL), model.equation.terminal(x)
    return Part(lambda trial: trial.basis.miss(g, trial.jet(at).value), EDGES + 0 * t)


def _on_a_boundary(wall: Wall, inside: Cloud, model: Model, t: Tensor, x: Tensor) -> Part:
    at, value = model.basis.sites(t, x, STILL), model.equation.features["Boundary"].value(t, x)
    weights = EDGES + 0 * t
    if not is_plain(model.equation):
        weights = weights * is_met(model, wall, inside, Cloud(t, x), value - model.jet(at).value)
    return Part(lambda trial: value - trial.jet(at).value, weights)


def _on_a_mirror(wall: Wall, model: Model, t: Tensor, x: Tensor) -> Part:
    """∂u/∂n, times about how far the wall has yet to push a path."""
    basis, normal = model.basis, wall.normal(x)
    at = basis.sites(t, x, STILL)
    time, (noise, outward) = basis.span * basis.age(t)[0], across(wall, t, x, *model.local(t, x))
    pushed = (noise * time).sqrt()
    if not is_plain(model.equation):
        pushed = pushed.maximum(outward * time)
    return Part(lambda trial: along(trial.jet(at).gradient, normal), EDGES * pushed)


@dataclass
class Fit:
    """A model in training."""

    roamer: Roamer
    model: Model
    damping: float = 1e-2
    rms: float = math.inf  # Of the weighted residuals on fresh points, in units of the scale.
    mean: float = math.inf  # Of their sizes, which is less noisy.
    uneven: frozenset[str] = frozenset()  # The kinds of points that are oversampled.

    def draw(self, rows: int, horizon: float) -> Batch:
        """Fresh points with about `rows` residuals, whose size is noted."""
        model, equation, clock = self.model, self.model.equation, self.roamer.clock
        walls, is_finite = walls_of(equation), math.isfinite(equation.T)
        is_built = [wall.kind == "Boundary" and not model.basis.is_free for wall in walls]
        shares = [AT_A_BUILT_WALL if built else AT_A_WALL for built in is_built]
        count = max(32, int(rows / equation.m / (1 + sum(shares) + AT_THE_END * is_finite)))
        nodes = self.roamer.nodes(model.local if is_steered(equation) else None, count, horizon)
        y = model.state(*nodes)[0] if equation.coupled else 0 * nodes.t.expand(-1, equation.m)
        sigma, found, inside = self.roamer.spreading(nodes, y), [], nodes
        for wall, share in zip(walls, shares, strict=True):
            some = math.ceil(share * count)
            points = self.roamer.on(wall, nodes, sigma, OVERSAMPLING * some)
            kind = partial(_on_a_mirror, wall)
            if wall.kind == "Boundary":
                kind = partial(_on_a_boundary, wall, nodes)
            found.append(self._parts(wall.kind, kind, points, some))
            inside = self.roamer.drawn_to(wall, inside, sigma)
        if is_finite:
            late = nodes.x[nodes.t[:, 0] >= nodes.t.median()]
            points = Cloud(torch.full_like(late[:, :1], equation.T), late)
            found.append(self._parts("end", _at_the_end, points, int(AT_THE_END * count)))
        elif clock.escapes:  # A path that never stops is worth nothing.
            some = int(AT_THE_END * count / 4)
            far = walls[0].distance(nodes.x)[:, 0].topk(some).indices
            found.append(self._parts("end", _at_the_end, Cloud(nodes.t[far], nodes.x[far]), some))
        found.append(self._parts("inside", partial(_inside, self.roamer), inside, count))
        parts, values, means = zip(*found, strict=True)
        batch = Batch([*chain(*parts)], torch.cat(values).flatten())
        self.rms, self.mean = math.sqrt(batch.loss), math.hypot(*means)
        return batch

    def _parts(
        self, name: str, kind: Callable[..., Part], points: Cloud, count: int
    ) -> tuple[list[Part], Tensor, float]:
        """Blocks of about `count` of the points, their weighted residuals, and the mean size."""
        model, basis = self.model, self.model.basis

        def evaluated(t: Tensor, x: Tensor) -> tuple[list[Part], Tensor]:
            blocks = zip(t.split(basis.block), x.split(basis.block), strict=True)
            parts = [kind(model, *block) for block in blocks]
            return parts, torch.cat([miss(model) * w for miss, w in parts]) / basis.scale

        t, x = (part[: count * (OVERSAMPLING if name in self.uneven else 1)] for part in points)
        parts, values = evaluated(t, x)
        sizes = values.square().mean(1).sqrt()
        if (is_finite := sizes.isfinite()).sum() < len(x) / 2:
            raise NotFiniteError("The equation is not finite at most points of the fit.")
        # Huber's weights: a few points in a corner or far out must not take over the fit.
        sizes = finite(sizes)
        excess = (sizes / (OUTLIER * sizes.quantile(BULK) + sizes.mean() + 1e-150)).clamp(min=1)
        shares = sizes.square() / sizes.square().mean().clamp(min=1e-300)
        # A point with its landings costs too much to be drawn and dropped.
        is_cheap = name != "inside" or "Jumps" not in model.equation.features
        if is_cheap and shares.square().mean() > KURTOSIS:
            self.uneven |= {name}
        chance = torch.ones_like(sizes)
        if len(x) > count:
            chance = (THINNING * count / len(x) * (1 + shares)).clamp(max=1)
        if not (kept := is_finite & (uniform(chance, self.roamer.generator) < chance)).all():
            parts, values = evaluated(t[kept], x[kept])
        factor = (excess * chance * len(x) * values.shape[1]).rsqrt()[kept, None]
        factors = (factor / basis.scale).split(basis.block)
        parts = [Part(miss, w * k) for (miss, w), k in zip(parts, factors, strict=True)]
        return parts, values * factor, float((sizes / excess).mean())

    def steps(
        self, most: int, rows: int, horizon: float = 1.0, patience: int = 3, is_bold: bool = False
    ) -> Iterator[int]:
        """Make up to `most` steps in the last `horizon` of the time, and count each.

        It ends early when `patience` batches have brought little, unless the damping still falls.
        A fit that `is_bold` starts with next to no damping, and ends when a step brings little.
        """
        batch, held_out = self.draw(rows, horizon), self.draw(rows, horizon)
        self.damping = BOLD if is_bold else max(self.damping, min(1, RESTART * self.rms**2))
        history, before = [self.mean], self.damping
        for count in range(1, most + 1):
            old, loss = self.model, batch.loss
            self.model, damping = _step(old, list(old.weights), batch, held_out, self.damping)
            damping *= TIMID if is_bold and self.model is old else 1
            self.damping = min(max(damping, DAMPING_RANGE[0]), DAMPING_RANGE[1])
            is_done = is_bold and PROGRESS * loss < batch.loss < loss
            if is_done or count == most:
                self.draw(rows, horizon)
            elif self.model is old or (count % STEPS_A_BATCH == 0 and not is_bold):
                batch, held_out = held_out, self.draw(rows, horizon)
                history.append(self.mean)
                best = min(history[1:-patience], default=math.inf)
                is_done = min(history[-patience:]) > PROGRESS * best and self.damping > before / 100
                before = self.damping
            yield count
            if is_done:
                return
