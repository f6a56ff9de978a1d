"""Where to put the nodes of a grid: pilot paths show where the process goes and what stops it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from references.estimate import Unresolved
from references.general import fences
from references.general.equation import (
    Equation,
    Posed,
    can_shock,
    coefficients,
    is_coupled,
    reads,
    require_numbers,
    sigma,
)
from references.general.jumps import jumped
from references.general.survey import FAR_FRONT, Change, Survey, abrupt

PATHS, STEPS = 2048, 96
MARGIN = 1.5
"""The pilot paths reach 3.5 standard deviations. The first grid goes this much further."""
LEAP = 10.0
"""A step that takes a path this many times as far out is an explosion of Euler's method."""
PEAK_PULL, JUMP_PULL = 0.5, 0.25
"""Nodes in each e-fold of the distance from a peak or a jump, over those from the bulk."""
JUMP_ZOOM = 100
"""The spacing at a jump shrinks by about this factor, and with it an error of first order."""
WALL_ZOOM = 8
"""And at the wall of a feature, where the differences are of a lower order."""
_HAIR = 1e-12
"""Of the paths' range. Nodes stay so far from a wall, on which a coefficient may be infinite."""
_FORCED = 96
"""Pilot paths. They are too few to move the bulk, where the nodes gather."""


class Wall(NamedTuple):
    """An end of an axis that no grid passes."""

    at: float
    pole: float
    """Nodes are even in the logarithm of their distance from here, if it is finite."""
    kind: str = ""
    """"Boundary" or "Reflection". There is none where the process stays inside by itself."""


class Focus(NamedTuple):
    """Nodes are about even within `width` of `at`, and thin out beyond it."""

    at: float
    width: float
    pull: float

    def around(self, ends: np.ndarray) -> np.ndarray:
        """Enough places between `ends` to interpolate its share of the nodes."""
        low, high = np.arcsinh((ends - self.at) / self.width)
        return self.at + self.width * np.sinh(np.linspace(low, high, 128))


@dataclass(frozen=True)
class Axis:
    """One coordinate. All but `walls` is in the straightened coordinate; pairs are (low, high)."""

    walls: tuple[Wall, Wall]
    starts: tuple[float, float] = (0.0, 0.0)
    reach: tuple[float, float] = (0.0, 0.0)
    """How far beyond the start points the first grid goes."""
    centre: float = 0.0
    core: float = 0.0
    """Nodes are about even within this distance of `centre`, and thin out beyond it."""
    foci: tuple[Focus, ...] = ()
    """Where a coefficient is sharp, and further nodes gather."""

    def straighten(self, x: np.ndarray) -> np.ndarray:
        """A coordinate in which the process spreads about evenly: ln x for a share price."""
        low, high = (wall.pole for wall in self.walls)
        if np.isinf(low) and np.isinf(high):
            return x
        below = np.log(x - low) if np.isfinite(low) else 0.0
        above = np.log(high - x) if np.isfinite(high) else 0.0
        return np.asarray(below - above)

    def bend(self, straight: np.ndarray) -> np.ndarray:
        """The inverse of `straighten`, kept within the walls."""
        low, high = (wall.pole for wall in self.walls)
        if np.isinf(high):
            x = straight if np.isinf(low) else low + np.exp(straight)
        elif np.isinf(low):
            x = high - np.exp(-straight)
        else:
            x = low + (high - low) * scipy.special.expit(straight)
        return x.clip(self.walls[0].at, self.walls[1].at)

    def ends(self, enlargement: float) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of a grid, straightened, and whether each is at a wall."""
        wanted = self.starts + enlargement * np.array([-1, 1]) * self.reach
        ends = wanted.clip(*self.straighten(np.array([wall.at for wall in self.walls])))
        return ends, ends != wanted

    def nodes(self, share: np.ndarray, enlargement: float) -> np.ndarray:
        """x at each `share` of the way, counted in nodes, from one end of a grid to the other."""
        ends = self.ends(enlargement)[0]
        low, high = self._count(ends)
        wanted = low + share * (high - low)
        if not self.foci:
            return self.bend(self.centre + self.core * np.sinh(wanted))
        table = np.concatenate([focus.around(ends) for focus in self._foci])
        table.sort()
        straight = np.interp(wanted, self._count(table), table)
        for _ in range(4):  # Newton's method.
            slope = sum(pull / np.hypot(straight - at, width) for at, width, pull in self._foci)
            straight += (wanted - self._count(straight)) / slope
        return self.bend(np.where(share == 0, ends[0], np.where(share == 1, ends[1], straight)))

    @property
    def _foci(self) -> tuple[Focus, ...]:
        return Focus(self.centre, self.core, 1.0), *self.foci

    def _count(self, straight: np.ndarray) -> np.ndarray:
        """A coordinate in which the nodes are even."""
        counts = [pull * np.arcsinh((straight - at) / width) for at, width, pull in self._foci]
        return np.sum(counts, 0)

    def widened(self, sides: np.ndarray) -> "Axis":
        """Twice the reach on the `sides` that are true."""
        if not sides.any():
            return self
        low, high = self.reach * (1.0 + sides)
        return replace(self, reach=(low, high), core=max(self.core, (low + high) / 10))


class Pilot(NamedTuple):
    """Paths of the process, with g(x) in the place of y and 0 in the place of z."""

    t: np.ndarray
    """(steps + 1,)."""
    x: np.ndarray
    """(steps + 1, paths, d)."""
    size: np.ndarray
    """A first guess at the size of each component of u, (m,)."""

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """t and x at `count` places along the paths."""
        steps = np.linspace(0, len(self.t) - 1, count).astype(int)
        return self.t[steps, None], self.x[steps, np.arange(count)]


def run_pilot(equation: Posed, points: np.ndarray, count: int = PATHS, steps: int = STEPS) -> Pilot:
    """Paths from `points`. One that leaps, or leaves the domain of a coefficient, is put back."""
    require_numbers(equation, 0.0, points, "at a start point")
    rng = np.random.default_rng(0)
    stops = equation.survey(points).times
    # A grid has a value on its far edge too, so it need not go as far as sampling does.
    T = equation.T / (1 + ("Stationary" in equation.features))
    t = np.union1d(np.linspace(0, T, steps + 1), stops[:: len(stops) // steps + 1])
    outermost = points[[*points.argmin(0), *points.argmax(0)]]
    x = np.vstack([outermost, rng.choice(points, count - len(outermost))])
    paths, sources = [x], np.zeros(equation.m)
    for now, dt in zip(t, np.diff(t), strict=False):
        y = equation.terminal(x)
        sources += dt * _mean_size(equation.driver(now + dt / 2, x, y, 0.0))
        # At random times, so that some paths feel a pulse that is shorter than a step.
        moved = x + _step(equation, now + dt * rng.random((count, 1)), x, y, float(dt), rng)
        moved = fences.inside(equation, moved)
        defined = np.isfinite(_coefficients(equation, now + dt, moved)).all(-1)
        usual = np.nanmedian(np.abs(moved - paths[0]), 0)
        wild = (np.abs(moved - x) > LEAP * (np.abs(x - paths[0]) + usual)) & (usual > 0)
        x = np.where((defined & (np.isfinite(moved) & ~wild).all(-1))[:, None], moved, x)
        if "Jumps" in equation.features:
            x = _jumped(equation, now + dt / 2, x, float(dt), float(dt / T), rng)
        paths.append(x)
    size = _mean_size(equation.terminal(x))
    size = np.where(size > 0, size, sources)
    return Pilot(t, np.array(paths), np.where(size > 0, size, size.max() or 1.0))


def _jumped(
    equation: Equation, t: float, x: np.ndarray, dt: float, share: float, rng: np.random.Generator
) -> np.ndarray:
    """The last few paths jump once more on average, so that the grid holds even rare jumps."""
    jumps, before, x = equation.features["Jumps"], x, jumped(equation, t, x, dt, rng)
    last = np.arange(len(x))[-min(_FORCED, len(x) // 4) :]
    rows = last[(rng.random(len(last)) < share) & (jumps.rate(t, x[last])[:, 0] > 0)]
    if len(rows):
        x[rows] = jumps.land(t, x[rows], rng.standard_normal((len(rows), jumps.marks)))
    if not np.isfinite(x).all():
        raise Unresolved("land gives no number on some paths")
    x = fences.inside(equation, x)
    if (moved := (x != before).any(1)).any():
        require_numbers(equation, t, x[moved], "where a jump lands")
    return x


def _mean_size(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(values), posinf=0.0).mean(0)


def _step(
    equation: Equation,
    t: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    dt: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A step that is exact for a linear pull along each axis, so that a stiff drift is stable."""
    drift = equation.drift(t, x, y)
    nudge = 1e-4 * (np.abs(x) + x.std(0)) + 1e-100
    pull = np.zeros_like(x)
    if reads(equation, "x", "drift"):
        for i, e in enumerate(np.eye(equation.d)):
            pull[:, i] = (equation.drift(t, x + nudge * e, y) - drift)[:, i] / nudge[:, i]
    pull = np.nan_to_num(pull * dt).clip(max=1.0)
    dw = np.sqrt(dt) * rng.standard_normal(x.shape)
    if reads(equation, "z", "driver"):
        # A term of f that is linear in z moves the solution as a drift does.
        small = 1e-4 * (np.abs(y).mean() or 1.0) / np.sqrt(equation.T)
        component = np.eye(equation.m)[np.arange(len(x)) % equation.m]
        for j, e in enumerate(np.eye(equation.d)):
            z = small * component[..., None] * e
            change = equation.driver(t, x, y, z) - equation.driver(t, x, y, -z)
            dw[:, j] += dt * np.nan_to_num((change * component).sum(-1)) / (2 * small)
    mean, variance = scipy.special.exprel([pull, 2 * pull])
    noise = equation.noise(t, x, y, dw) * np.sqrt(variance)
    # The rest of the drift is read halfway, or paths that circle would spiral outwards.
    half = drift * dt * mean / 2
    halfway = equation.drift(t, x + half, y) - pull / dt * half
    return np.where(np.isfinite(halfway), halfway, drift) * dt * mean + noise


def _coefficients(equation: Equation, t: float | np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.concatenate(list(coefficients(equation, t, x).values()), -1)


def lay_out(equation: Posed, points: np.ndarray, pilot: Pilot) -> list[Axis]:
    """The axes of the grids for u(0, `points`)."""
    survey = equation.survey(points)
    margin, origins = MARGIN + survey.front / 3.5, _origins(equation, survey)
    axes = []
    for i in range(equation.d):
        low, high = (_end(equation, pilot, i, side) for side in (-1, 1))
        axis = Axis((low, high))
        first, last = axis.straighten(np.array([points[:, i].min(), points[:, i].max()]))
        visited = pilot.x[..., i].clip(
            low.at if low.kind else -np.inf, high.at if high.kind else np.inf
        )
        # A path that has stepped past a wall says nothing of how close the process comes.
        within = visited[(visited >= low.at) & (visited <= high.at)]
        sources = _invaders(equation, pilot, i).clip(low.at, high.at)
        # With no end in time, even a wall that no trial path meets may decide the solution.
        fenced = [wall.at for wall in axis.walls if wall.kind and "Stationary" in equation.features]
        seen = axis.straighten(np.concatenate([within, points[:, i], sources, fenced]))
        span = np.ptp(seen) or 1e-3 * (abs(first) or 1.0)
        below, above = max(first - seen.min(), 0.0), max(seen.max() - last, 0.0)
        least = max(below, above, span / 20) / 4
        late = axis.straighten(visited[pilot.t >= pilot.t[-1] / 2].clip(low.at, high.at))
        fronts = axis.straighten(origins[:, i].clip(low.at, high.at))
        bulk = [*np.quantile(late, [0.1, 0.9]), first, last, *fronts]
        left, right = min(bulk), max(bulk)
        # A few jumps may go much further than the bulk does.
        least_core = span / (200 if "Jumps" in equation.features and right > left else 20)
        axis = replace(
            axis,
            starts=(first, last),
            reach=(margin * max(below, least), margin * max(above, least)),
            centre=(left + right) / 2,
            core=max(0.7 * (right - left), least_core),
        )
        axes.append(replace(axis, foci=_foci(equation, survey, axis, i)))
    return axes


def _origins(equation: Equation, survey: Survey) -> np.ndarray:
    """The nearest place from which a front may set out, (1, d), or none."""
    if survey.front < FAR_FRONT:
        return survey.places[:0]
    usual = np.nanmedian(equation.terminal(survey.x[-1]), 0)
    foreign = np.abs(equation.terminal(survey.places) - usual) > (survey.high - survey.low) / 2
    places = survey.places[foreign.any(1)]
    distances = np.nan_to_num((places - survey.x[0].mean(0)) / survey.spread)
    return places[np.linalg.norm(distances, axis=1).argsort()[:1]]


def _foci(equation: Equation, survey: Survey, axis: Axis, i: int) -> tuple[Focus, ...]:
    """The walls and peaks on axis i, and the jumps across it. One of g is averaged instead."""
    foci = [
        Focus(at, axis.core / WALL_ZOOM, JUMP_PULL)
        for wall, at, is_met in zip(axis.walls, *axis.ends(1.0), strict=True)
        if wall.kind and is_met
    ]
    for change in sorted(abrupt(survey), key=lambda change: change.width):
        if change.axis != i or not axis.walls[0].at < change.x[i] < axis.walls[1].at:
            continue
        at, beside = axis.straighten(change.x[i] + np.array([0, change.width / 2]))
        if change.kind == "peak":
            focus = Focus(at, beside - at, PEAK_PULL)
        elif change.kind == "jump" and _is_across(equation, survey, change, i):
            focus = Focus(at, max(beside - at, JUMP_PULL * axis.core / JUMP_ZOOM), JUMP_PULL)
        else:
            continue
        if focus.width > 0 and all(abs(at - other.at) > focus.width for other in foci):
            foci.append(focus)
    return tuple(foci)


def _is_across(equation: Equation, survey: Survey, jump: Change, i: int) -> bool:
    """Whether b, sigma or f jumps at the same value of coordinate i a little to the side.

    Or g, under a control, which may make the most of a cell's mean.
    """
    if jump.coefficient == "terminal" and "Hamiltonian" not in equation.features:
        return False
    along = np.arange(equation.d) == i
    gap, aside = along * (jump.width + 1e-6 * survey.spread), ~along * survey.spread / 20
    x = jump.x + np.array([[-gap, gap], [aside - gap, aside + gap]])
    here, there = np.abs(np.diff(_coefficients(equation, jump.t, x), axis=1))[:, 0]
    return bool(np.allclose(here, there, rtol=0.5, atol=1e-3 * here.max()))


def _invaders(equation: Equation, pilot: Pilot, i: int) -> np.ndarray:
    """Places on axis i whose value of g travels fast enough to reach a start point, as a shock.

    No pilot path need go there, since the paths move at the speed of the values near them.
    """
    places = np.zeros(0)
    for side in (-1, 1) if can_shock(equation) else ():
        distances = np.ptp(pilot.x[..., i]) * np.geomspace(1, 1e6, 60)
        start = np.tile(pilot.x[0, (side * pilot.x[0, :, i]).argmax()], (len(distances), 1))
        far = start + side * np.outer(distances, np.eye(equation.d)[i])
        t, rng = np.array(equation.T / 2), np.random.default_rng(0)
        moves = _step(equation, t, start, equation.terminal(far), equation.T, rng)
        arrives = side * moves[:, i] > 0.75 * distances
        if not arrives[-1]:  # Or else g grows without bound, and no domain would hold them all.
            places = np.append(places, far[arrives, i])
    return places


def _end(equation: Equation, pilot: Pilot, i: int, side: int) -> Wall:
    """On one `side` of axis i: the face of a box, unless the process ends before it by itself."""
    boxes = {kind: equation.features[kind].ends for kind in fences.fences_of(equation)}
    faces = [(side * ends[max(side, 0), i], kind) for kind, ends in boxes.items()]
    limit, kind = min(faces, default=(np.inf, ""))
    distance = limit - side * pilot.x[..., i]
    at = side * (limit - _HAIR * np.ptp(pilot.x[..., i]))
    wall = _wall(equation, pilot, i, side, at)
    if np.isfinite(wall.at) or np.isinf(at):
        return wall
    t, anchors = pilot.sample(32)
    y, far = equation.terminal(anchors), distance.max()
    on_it, *within = (
        np.where(np.arange(equation.d) == i, at - side * gap, anchors) for gap in (0, far / 2, far)
    )
    first, middle, last = (np.abs(sigma(equation, t, x, y)[i]).max() for x in (on_it, *within))
    if first > 1e-5 * middle:
        is_straight = last > 1.5 * first and abs(first + last - 2 * middle) < 1e-2 * last
        return Wall(at, at + side * (far * first / (last - first) if is_straight else np.inf), kind)
    inward = -side * equation.drift(t, on_it, y)[:, i]
    gap = max(np.quantile(distance, 0.1) / 4, 1e-4 * far) if middle else np.inf
    still = 1e-6 * far / equation.T
    if "Hamiltonian" in equation.features:  # A monotone scheme finds out whether the wall is met.
        return Wall(at, at + side * gap, kind)
    if "Jumps" in equation.features and inward.min() >= -still:  # Only a jump gets there.
        return Wall(at, at + side * gap)
    if kind == "Boundary" and inward.max() > still:
        raise Unresolved(fences.UNREACHED.format(i, side * limit))
    return Wall(at, at + side * gap, kind * (kind == "Boundary"))


def _wall(equation: Equation, pilot: Pilot, i: int, side: int, limit: float) -> Wall:
    """Where, before `limit`, the noise dies out or a coefficient gives no number."""
    t, anchors = pilot.sample(32)
    y = equation.terminal(anchors)[::-1]
    visited = pilot.x[..., i]
    start, span = side * (side * visited[0]).max(), np.ptp(visited)
    nowhere = Wall(side * np.inf, side * np.inf)

    def across(position: float) -> np.ndarray:
        return np.where(np.arange(equation.d) == i, position, anchors)

    def noise(x: np.ndarray) -> float:
        return np.abs(sigma(equation, t, x, y)[i]).max()

    def defined(position: float) -> bool:
        return bool(np.isfinite(_coefficients(equation, t, across(position))).all(-1).any())

    usual_noise = noise(anchors)

    def is_open(position: float) -> bool:
        return defined(position) and not (usual_noise > 0 and noise(across(position)) == 0)

    ahead = [*(start + side * span * np.geomspace(1e-2, 30, 16)), *[0.0] * int(side * start <= 0)]
    inside = start
    for outside in sorted(
        side * np.minimum(side * np.array(ahead), side * limit), reverse=side < 0
    ):
        if not is_open(outside):
            break
        inside = outside
    else:
        return nowhere
    for _ in range(48):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_open(middle) else (inside, middle)

    z = pilot.size[:, None] * np.cos(np.arange(len(t)))[:, None, None] * is_coupled(equation)
    edge = outside if defined(outside) else inside
    inward = -side * equation.drift(t, across(edge), y, z)[:, i]
    usual_drift = np.abs(equation.drift(t, anchors, y)[:, i]).max() + span / equation.T
    if noise(across(edge)) > 1e-2 * usual_noise or inward.min() < -1e-6 * usual_drift:
        if defined(outside):
            return nowhere
        if (side * (inside - visited)).min() < span / 100:
            require_numbers(equation, 0.0, across(outside), "where the process goes")
        return Wall(inside - side * abs(inside - start) / 100, side * np.inf)

    if jumps := equation.features.get("Jumps"):
        x, rng = np.repeat([anchors, across(edge)], 64, 0), np.random.default_rng(0)
        landed = jumps.land(t, x, rng.standard_normal((*x.shape[:-1], jumps.marks)))
        crosses = side * (landed[..., i] - edge) > 1e-9 * span
        if (crosses & (jumps.rate(t, x)[..., 0] > 0)).any():
            return nowhere

    distance = np.abs(visited - inside)
    usual = np.median(distance)
    at_wall, near, far = (
        np.nanmax(np.abs(_coefficients(equation, t, across(inside - side * gap))), axis=0)
        for gap in (0.0, 1e-6 * usual, usual)
    )
    if (at_wall > 1.5 * near + far).any():  # A coefficient such as ln x: approach, never arrive.
        return Wall(inside - side * 1e-10 * usual, inside)
    swept = min(usual / 2, inward.mean() * equation.T / 10)
    gap = max(np.quantile(distance, 0.1) / 4, swept, 1e-4 * distance[0].max(), 1e-9 * span)
    return Wall(edge, edge + side * gap)
