"""Paths within the walls: the times in which they change and end, and the points of the fit."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Box, Diagonal, Diffusion, Equation
from solvers.gauss_newton.survey import NotFiniteError
from solvers.gauss_newton.walls.control import Control, Tangent
from solvers.gauss_newton.walls.landings import Rule, jumped, mean_rate
from solvers.toolkit.calculus import along, finite, jacobian, with_jacobian
from solvers.toolkit.control import is_plain
from solvers.toolkit.sigma import variances
from solvers.toolkit.walls import Wall, wall_of, walls_of

State = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tangent | None]]
"""y, ∇u and the tangent of the Hamiltonian at (t, x)."""

PILOT_PATHS, PILOT_STEPS = 256, 600  # Scales need one digit.
FIRST_STEP, GROWTH = 1e-3, 0.2  # Of the start's shortest time; and of the time that has passed.
NEAREST = 1e-5  # A start on the wall counts as this far from it, beside the size of x.
STEADY = 1.5  # A hazard in the last half of the time. Beside one plane it is 0.35, for ever.
ENDLESS = 1e12  # Paths that last so many first steps do not end.
NOISE_RATE = 20  # Euler's step needs (∂σ/∂x)² dt this much smaller than |∂b/∂x| dt.
ROOT_STEPS = 12  # Of Newton's method, for the y at which f vanishes.
CELLS_A_SPAN, GRADED_CELLS, CELLS_A_PACE = 1.5, 3, 0.25  # Each times the setting `cells`.
MOST_CELLS = 128  # Likewise. Beyond this the steps are longer than they should be.
SPANS, FITTED_SPANS = 60, 3  # With no T, the correction's paths and the fit's last so long.
ESCAPE, LULL = 16, 0.01  # Paths escape if their hazard after the first two spans is below this.
BOUNCED, SENT_HOME = 0.25, 0.3  # Of the fit's paths that meet a Boundary. The rest copy another.
NODES_A_POINT, LEAST_WALKERS = 2.5, 96  # More nodes are drawn than kept, so that few share a path.
WIDER = 0.8  # The fit's paths have up to this much more noise, and less in many dimensions.
DRAWN = 0.15  # The share of the points that are moved towards a wall, where u may be steep.
WALL_STEPS = 4  # The wall's points come from nodes that could meet it in about so many steps.
JUMPS_A_PACE = 4  # Between the jumps of one step X stands still, which a wall would notice.
LEAST_JUMPS = 0.5  # In a span, on the fit's paths: u is needed where rare jumps land, too.
STRIDE = 2  # Under a Hamiltonian their steps are at most so many times the spread of their homes.
NUDGE = 1e-7  # Of the size of x. Paths with no noise show their pace only if they start apart.


class Motion(NamedTuple):
    """The linearised process at N points."""

    drift: Tensor
    sigma: Diffusion
    steering: Tensor  # σθ and ∂H/∂p, which are not in `drift`.
    by_y: Tensor  # ∂f/∂y, (N, m, m).
    tangent: Tangent | None = None


class Clock(NamedTuple):
    """The times that matter."""

    T: float
    span: float  # In which the wall or a discount ends the paths that have settled; at most T.
    pace: float  # In which the coefficients change along a path, or it crosses the domain.
    ends: bool = True  # Whether the pilot saw the paths end, or escape.
    escapes: bool = False  # Whether those that have not met the wall after `ESCAPE` spans never do.

    def cells(self, fineness: float, spans: float = SPANS) -> Iterator[tuple[float, float]]:
        """The start and the length of each. They shrink towards T, where R is singular."""
        T, span, now, spans = self.T, self.span, 0.0, ESCAPE if self.escapes else spans
        shortest, graded = min(T, 8 * span) / (MOST_CELLS * fineness), GRADED_CELLS * fineness
        while now < (T * (1 - 1e-12) if math.isfinite(T) else spans * span):
            length = min(self.pace / CELLS_A_PACE, (span + now / 2) / CELLS_A_SPAN) / fineness
            length = max(length, shortest, now / (MOST_CELLS * fineness))
            if math.isfinite(left := T - now):
                length = min(length, left, 2 * math.sqrt(left * min(T, span + left)) / graded)
            yield now, length
            now += length


class Cloud(NamedTuple):
    """Points (t, x), in random order."""

    t: Tensor
    x: Tensor


def normal(like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal numbers."""
    return torch.empty_like(like).normal_(generator=generator)


def uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    """Numbers in [0, 1)."""
    return torch.empty_like(like).uniform_(generator=generator)


def some(x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rows of x, drawn with replacement."""
    return x[torch.randint(len(x), (count,), generator=generator, device=x.device)]


def guess(
    equation: Equation, control: Control | None, t: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Tangent | None]:
    """A `State` before there is a model."""
    y = _level(equation, control, t, x)
    if not control:
        return y, x.new_zeros(len(x), equation.m, equation.d), None
    tangent = control.held(t, x, control.trial.value(x))
    return y, tangent.p[:, None], tangent


def _level(equation: Equation, control: Control | None, t: Tensor, x: Tensor) -> Tensor:
    """g, the nearest wall's value, the trial, or the root of f."""
    if math.isfinite(equation.T):
        return equation.terminal(x)
    if wall := wall_of(equation, "Boundary"):
        return equation.features["Boundary"].value(t, wall.nearest(x))
    if control:
        return control.trial.value(x)
    z = x.new_zeros(len(x), equation.m, equation.d)
    y = z[..., 0] + 1
    for _ in range(ROOT_STEPS):
        f, by_y = with_jacobian(lambda y: equation.driver(t, x, y, z), y)
        y = y + (move := finite(f / by_y.diagonal(dim1=1, dim2=2).abs()))
        if (move.abs() <= 0.01 * y.abs()).all():
            break
    return y


@torch.enable_grad()
def motion(
    equation: Equation, t: Tensor, x: Tensor, y: Tensor, gradient: Tensor, tangent: Tangent | None
) -> Motion:
    """Around this y and ∇u."""
    sigma = equation.diffusion(t, x, y)
    y, z = y.clone().requires_grad_(), sigma.z(gradient).requires_grad_()
    drift = equation.drift(t, x, y, z)
    rest = equation.driver(t, x, y, z) + along(gradient, drift)
    theta = finite(jacobian(rest, z).diagonal(dim1=1, dim2=2).mean(-1))
    steering = sigma.apply(theta)
    if tangent:
        rest, steering = rest + tangent.value(equation, t, x, y), steering + tangent.slopes.by_p
        sigma = tangent.noise(equation, sigma)
    return Motion(drift.detach(), sigma, steering, finite(jacobian(rest, y)), tangent)


def _stride(
    equation: Equation,
    t: Tensor,
    x: Tensor,
    after: Tensor,
    sigma: Diffusion,
    dt: Tensor | float,
    homes: Tensor | None,
    generator: torch.Generator,
    haste: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Where the paths go on from, and whether they met a Boundary.

    Their number is kept, as in Fleming and Viot's process, so that a start near the wall and a
    long T still leave points everywhere. A step to where nothing is finite is taken back.
    Jumps are `haste` times as frequent as they should be.
    """
    hit, after = x[:, :1] > math.inf, torch.where(after.isfinite().all(1, True), after, x)
    for wall in reversed(walls_of(equation)):
        bounced = wall.reflected(x, after, sigma, dt, uniform(x, generator))
        if wall.kind == "Boundary":
            hit = (bounced != after).any(1, True)
        after = torch.where(bounced.isfinite().all(1, True), bounced, x)
    if "Jumps" in equation.features:
        landed, is_out = jumped(equation, t, after, haste * dt, generator)
        after, hit = landed.where(landed.isfinite().all(1, True) & ~is_out, after), hit | is_out
    fate, others = uniform(x[:, :1], generator), some(after, len(x), generator)
    if homes is not None:
        others = torch.where(fate < BOUNCED + SENT_HOME, some(homes, len(x), generator), others)
        return torch.where(hit & (fate > BOUNCED), others, after), hit
    return torch.where(hit, others, after), hit


def advanced(
    equation: Equation, t: Tensor, x: Tensor, drift: Tensor, rest: Tensor, dt: Tensor | float
) -> Tensor:
    """x + drift dt + rest, by Heun's rule for the drift: a rare exit is touchy about the spread."""
    after = x + drift * dt + rest
    if equation.coupled or not equation.reads["drift"]:
        return after
    z, t = x.new_zeros(len(x), equation.m, equation.d), (t + dt * math.isfinite(equation.T))
    return (
        after
        + finite(equation.drift(t.clamp(max=equation.T), after, z[..., 0], z) - drift) * dt / 2
    )


def pilot(
    equation: Equation, state: State, starts: Tensor, generator: torch.Generator
) -> tuple[Clock, Cloud]:
    """Follow paths from the starts until T, or until they end at a steady rate, or escape."""
    x, T, first, pace = some(starts, PILOT_PATHS, generator), equation.T, 0.0, math.inf
    times, hazards, nodes, span, escapes = [0.0], [0.0], [], math.inf, False
    if not is_plain(equation):
        x = x + NUDGE * (float(x.abs().max()) or 1.0) * normal(x, generator) * (
            x != 0 if x.any() else 1
        )
        for wall in walls_of(equation):
            x = wall.inside(x)
    for _ in range(PILOT_STEPS):
        now = times[-1]
        t = torch.full_like(x[:, :1], now if math.isfinite(T) else 0.0)
        drift, sigma, steering, by_y, tangent = motion(equation, t, x, *state(t, x))
        discount = max(0.0, -float(torch.linalg.eigvals(by_y.mean(0).cpu()).real.max()))
        if first:
            pace = _pace(x, drift + steering, sigma)
        else:
            haste = _haste(equation, x, drift + steering, sigma) + mean_rate(equation, t, x)
            first = FIRST_STEP / max(1 / T, discount + haste or 1 / min(T, 1))
        if walls_of(equation) and (rate := mean_rate(equation, t, x)):
            pace = min(pace, JUMPS_A_PACE / rate)
        dt = min(T - now, first + GROWTH * now, max(pace / 2, 8 * now / PILOT_STEPS))
        rest = steering * dt + sigma.apply(normal(x, generator)) * math.sqrt(dt)
        after = advanced(equation, t, x, drift, rest, dt)
        after = tangent.kept(x, after) if tangent else after
        x, hit = _stride(equation, t, x, after, sigma, dt, None, generator)
        times.append(now := now + dt)
        hazards.append(
            hazards[-1] + discount * dt - math.log1p(-min(0.9, float(hit.double().mean())))
        )
        nodes.append(torch.cat([t + dt * math.isfinite(T), x], 1))

        half, early = bisect_left(times, now / 2), bisect_left(times, 2 * now / ESCAPE)
        if (lost := hazards[-1] - hazards[half]) > STEADY:
            span = max((now - times[half]) / lost, now / FITTED_SPANS)
        elif math.isinf(T) and not discount and hazards[early] > max(0, hazards[-1] - LULL):
            gaps = [
                w.distance(nodes[k][:, 1:]) for w in walls_of(equation)[:1] for k in (early - 1, -1)
            ]
            if escapes := bool(gaps) and bool(gaps[1].median() > 2 * gaps[0].median()):
                span = now / ESCAPE
        if math.isfinite(span) or now >= T * (1 - 1e-12) or now > ENDLESS * first:
            break
    if not drift.isfinite().any():
        raise NotFiniteError("The equation is not finite on the paths from the start point.")

    spreads = [(x.var(0), variances(sigma, x))]
    spreads += [(w.faces(x).var(0), w.variances(x, sigma)) for w in walls_of(equation)]
    crossing = max(float(finite(noise.nanmean(0) / (2 * own)).max()) for own, noise in spreads)
    pace, ends = 1 / max(1 / pace, crossing, 1e-300), math.isfinite(min(span, T))
    steps = x.new_tensor(times).diff().multinomial(4 * PILOT_PATHS, True, generator=generator)
    cloud = torch.stack(nodes)[steps, torch.arange(len(steps), device=x.device) % PILOT_PATHS]
    clock = Clock(T, min(span, T) if ends else now, pace, ends, escapes)
    return clock, Cloud(cloud[:, :1], cloud[:, 1:])


def _pace(x: Tensor, drift: Tensor, sigma: Diffusion) -> float:
    """The time in which the drift or the noise changes along a path, from their spreads."""
    rates = drift.std(0) / x.std(0) + NOISE_RATE * variances(sigma, x).sqrt().var(0) / x.var(0)
    return 1 / max(1e-300, float(finite(rates * (x.std(0) > 1e-9 * x.abs().mean(0))).max()))


def _haste(equation: Equation, x: Tensor, drift: Tensor, sigma: Diffusion) -> float:
    """One over the time in which most of the paths could reach a wall."""
    total = 0.0
    for wall in walls_of(equation):
        gaps = wall.faces(x).clamp(min=NEAREST * (float(x.abs().max()) or 1.0))
        noise = wall.variances(x, sigma)
        if not isinstance(wall.shape, Box):  # All of the noise carries a path to a curved wall.
            noise = noise * x.shape[1]
        rates = noise / gaps**2 + drift.norm(dim=1, keepdim=True) / gaps
        total += float(finite(rates).amax(1).median())
    return total


def _scores(wall: Wall, x: Tensor, sigma: Diffusion, time: float) -> tuple[Tensor, Tensor]:
    """Minus the logarithm of about the chance to meet a face in this time, and the likeliest."""
    scores = wall.faces(x).square() / (2 * time * wall.variances(x, sigma))
    return scores.nan_to_num(math.inf, math.inf).min(1, keepdim=True)


class Roamer(NamedTuple):
    """The law of the fit's points: paths from `homes`, with more noise than the equation's."""

    equation: Equation
    clock: Clock
    homes: Tensor
    cells: int
    generator: torch.Generator
    rule: Rule  # For the jumps from those points, if there are any.

    def nodes(self, state: State | None, count: int, horizon: float) -> Cloud:
        """More than `count` points in the last `horizon` of the time. `state` steers, if any."""
        equation, clock, generator = self.equation, self.clock, self.generator
        cells = list(clock.cells(self.cells / 2, FITTED_SPANS))
        cells = cells[:: math.ceil(len(cells) / (8 * self.cells))]
        x = some(self.homes, max(LEAST_WALKERS, int(NODES_A_POINT * count / len(cells))), generator)
        wider, trust, phase = uniform(x[:, :1].expand(-1, 3), generator).split(1, 1)
        wider = 1 + (wider - 0.25) * min(WIDER, 2 / math.sqrt(equation.d))
        now, nodes, z = 0 * phase, [], x.new_zeros(len(x), equation.m, equation.d)
        ends = [start for start, _ in cells[1:]] + [min(clock.T, sum(cells[-1]))]
        tangent, haste, reach = None, 1.0, STRIDE * self.homes.std(0)
        if rate := mean_rate(equation, self._time(phase * clock.span, horizon), x):
            haste = max(1, LEAST_JUMPS / (rate * clock.span))
        for (start, _), end in zip(cells, ends, strict=True):
            t, until = self._time(now, horizon), start + phase * (end - start)
            if state:
                drift, sigma, steering, _, tangent = motion(equation, t, x, *state(t, x))
                # A wrong u can steer its paths away from where it is wrong.
                drift = drift + (2 * trust).clamp(max=1) * steering
            else:
                drift, sigma = (
                    equation.drift(t, x, z[..., 0], z),
                    equation.diffusion(t, x, z[..., 0]),
                )
            dt = (until - now).clamp(max=self.longest)
            after = x + drift * dt + sigma.apply(normal(x, generator)) * wider * dt.sqrt()
            if tangent:  # The control of a poor model may be too strong for these steps.
                after = tangent.kept(x, after.clamp(x - reach, x + reach))
            now = until
            x = _stride(equation, t, x, after, sigma, dt, self.homes, generator, haste)[0]
            nodes.append(torch.cat([self._time(now, horizon), x], 1))
        cloud = torch.cat(nodes)
        cloud = cloud[torch.randperm(len(cloud), generator=generator, device=x.device)]
        return Cloud(cloud[:, :1], cloud[:, 1:])

    def spreading(self, nodes: Cloud, y: Tensor) -> Diffusion:
        """A sigma that shows which walls the nodes are near. The equation's own may be zero."""
        if is_plain(self.equation):
            return self.equation.diffusion(*nodes, y)
        return Diagonal(nodes.x.std(0) / math.sqrt(self.clock.span))

    def on(self, wall: Wall, nodes: Cloud, sigma: Diffusion, count: int) -> Cloud:
        """`count` points of the wall, beside the nodes that are likely to meet it."""
        t, x = nodes
        scores, face = _scores(wall, x, sigma, WALL_STEPS * self.longest)
        gumbel = -(-uniform(scores, self.generator).log()).log()
        rows = (gumbel - scores)[:, 0].topk(min(count, len(x))).indices
        return Cloud(t[rows], wall.met(x, x, 0 * t, face, sigma)[rows])

    def drawn_to(self, wall: Wall, nodes: Cloud, sigma: Diffusion) -> Cloud:
        """The nodes, of which a few are moved part of the way to a face that they could meet."""
        t, x = nodes
        scores, face = _scores(wall, x, sigma, self.clock.span)
        choice, share = uniform(x[:, :1].expand(-1, 2), self.generator).split(1, 1)
        share = share if is_plain(self.equation) else share**3  # Its layers may be thinner.
        moved = wall.met(x, x, 0 * t, face, sigma).lerp(x, share)
        is_moved = (choice < DRAWN * (-scores).exp()) & (wall.distance(moved) > 0)
        return Cloud(t, torch.where(is_moved, moved, x))

    @property
    def longest(self) -> float:
        """Of the steps in x. Longer cells only take less far, which a settled law does not show."""
        return min(self.clock.pace / 2, self.clock.span / 8)

    def _time(self, now: Tensor, horizon: float) -> Tensor:
        T = self.clock.T
        return T - horizon * (T - now) if math.isfinite(T) else 0 * now
