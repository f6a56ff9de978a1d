"""Monte Carlo for f = c + A y + B z, where c, A and B depend on t and x.

Then u(0, x) is the mean over paths of g and of c along the way, each discounted by A and B.
"""

from functools import partial

import numpy as np
import scipy

from references.estimate import Estimate, Inapplicable, Unresolved
from references.general import duality, jumps, paths
from references.general.equation import Equation, Posed, grown, reads
from references.general.features import posed
from references.general.fences import fences_of
from references.general.gaussian import gaussian
from references.general.sampling import Term, settle
from references.general.survey import Survey, abrupt, moments, sources
from references.general.work import ALLOWANCE, Effort

NOT_LINEAR = "the driver is not linear in y and z"
TOO_MANY_STEPS = "the time steps that it needs do not fit the work allowed"
FIRST_PATHS = 256


class MonteCarlo:
    """For any d, where the forward process is decoupled and f is linear in y and z."""

    name = "Monte Carlo"
    handles = ("Obstacle", "Boundary", "Reflection", "Stationary", "Jumps")

    def skip(self, equation: Equation) -> str | None:
        """Why the method does not apply, or None. Linearity is tested later, along the paths."""
        has_obstacle = "Obstacle" in equation.features
        return paths.skip(equation) or (duality.skip(equation) if has_obstacle else None)

    def solve(self, equation: Posed, points: np.ndarray, effort: Effort | None = None) -> Estimate:
        """u(0, `points`), or `Unresolved`."""
        with np.errstate(all="ignore"):
            equation = posed(equation, points)
            if not is_linear(equation, equation.survey(points)):
                raise Inapplicable(NOT_LINEAR)
            timed, survey = paths.prepared(equation, points)
            if "Obstacle" in equation.features:
                found = duality.bounded(timed, survey, points, effort or Effort(ALLOWANCE))
                return Estimate(duality.NAME, *found)
            values, error = settle(
                lambda i, allowance, seed: [Levels(timed, survey, points[i], allowance, seed)],
                len(points),
                survey,
                effort,
            )
        return Estimate(self.name, values, error + paths.tail(timed))


def is_linear(equation: Equation, survey: Survey) -> bool:
    """Tests f between random pairs of (y, z), all over the region and within each pulse."""
    rng, n = np.random.default_rng(0), int(np.clip(2**20 / equation.d, 16, 512))
    x = np.vstack([survey.x[-1], survey.places])
    x = np.vstack([x[rng.integers(len(x), size=n)], *(peak.x for peak in sources(survey))])
    t = moments(survey, equation.T, rng.random((len(x), 1)))
    size = _size(equation, survey.x[-1])
    top = np.maximum(size, grown(equation, survey, t, x))
    share = rng.uniform(-0.5, 1.5, (len(x), 1)).clip(0, 1)
    y = size ** (1 - share) * top**share * amplitudes(rng, (2, len(x), equation.m))
    z = y[..., None] * rng.standard_normal((*y.shape, equation.d)) / np.sqrt(equation.T)
    ends = np.array([equation.driver(t, x, y[k], z[k]) for k in range(2)])
    middle = equation.driver(t, x, y.mean(0), z.mean(0))
    defined = np.isfinite(equation.driver(t, x, 0.0, 0.0))
    scale = np.abs(ends).sum(0) + np.abs(y).sum(0) / equation.T
    return bool(defined.any() and (np.abs(middle - ends.mean(0)) <= 1e-5 * scale)[defined].all())


def _size(equation: Equation, x: np.ndarray) -> np.ndarray:
    """A guess at that of u, (m,), from the ends of some paths."""
    source = equation.T * equation.driver(equation.T, x, 0.0, 0.0)
    size = np.nan_to_num(np.abs(equation.terminal(x)) + np.abs(source), posinf=0).mean(0)
    return np.where(size > 0, size, size.max() or 1.0)


class Levels:
    """The mean on few time steps, and what each halving of the step adds (Giles, 2008)."""

    shortfall = "the mean does not settle as the time step shrinks"

    def __init__(
        self,
        equation: Equation,
        survey: Survey,
        start: np.ndarray,
        allowance: float,
        seed: int,
        decay: float = 0.0,
    ) -> None:
        """`decay` is the rate of a discount that has already been worked into the driver."""
        self.equation, self.start, self.seed = equation, start, seed
        self.scheme: paths.Scheme
        resolving = max(paths.resolving_steps(survey), 16)
        alive = 1.0
        self._jumps, self._jumps_cost = (
            jumps.expected(equation, survey),
            paths.jumps_cost(equation, survey),
        )
        if exact := gaussian(equation, survey, start):
            self.scheme, self.steps = exact, 1
        else:
            self.scheme = euler = paths.Euler(equation, survey, start)
            met = paths.meetings(euler, start, paths.stable_steps(euler, survey, start))
            self.steps, alive = met.steps, met.alive
            if fences_of(equation):
                # The survey counts in spreads of the paths, which the walls keep small.
                resolving = max(paths.resolving_steps(survey) * met.steps // 2, 16)
                # A path may be at the wall between any two jumps.
                resolving = max(resolving, int(4 * self._jumps))
        self._relaxations = exact.rate * equation.T if exact else 0.0
        is_rough = any((c.kind, c.coefficient) == ("jump", "diffusion") for c in abrupt(survey))
        self._least_ratio = 0.5**0.5 if is_rough else 0.5
        """Of one level's bias to the last one's. Across a jump of sigma its order is 1/2."""
        self.payoff = Payoff(equation, self.scheme, start, max(self.steps, 4))
        # Under a steep discount only the first step counts, and all coarse levels would agree.
        while 2 * self.steps < equation.T * (decay + self.payoff.decay):
            self.steps *= 2
            if self.steps > paths.MOST_STEPS // 8:
                raise Unresolved(f"the driver is too stiff for {paths.MOST_STEPS // 8} time steps")
        calls = 1 + equation.m * (reads(equation, "y") + reads(equation, "z"))
        calls += reads(equation, "yz")
        self.step_cost = self.scheme.cost + calls * paths.driver_cost(equation)
        self.step_cost = alive * self.step_cost + (1 - alive) * (100 + 25 * equation.d)
        self.overhead = 2e7
        self._of_walls = sum(fence.overhead for fence in fences_of(equation).values())
        self.shift, self.mirror = np.zeros((2, equation.d))
        self._strays: dict[int, float] = {}
        if 4 * max(8 * self.steps, resolving) * FIRST_PATHS * self.step_cost > 3 * allowance:
            raise Unresolved(TOO_MANY_STEPS)
        self._aim_samples(allowance)
        # Levels are worth having only from where their differences scatter less than the payoff.
        for _ in range(6):
            self.terms = [self._term(self.steps * 2**k, k > 0) for k in range(3)]
            first, *later = (term.scatter.max() for term in self.terms)
            work = sum(term.work for term in self.terms)
            small = first / 2 + 1e-3 * self.terms[0].magnitude.max()
            if max(later) <= small or work > allowance / 100:
                break
            self.overhead += work
            self.steps *= 2
        self._of_g, self._of_f = self.payoff.surprises(survey, self.steps)
        self.steps = self._finest
        while len(self.terms) < 4 or self.steps < resolving:
            if self.cost_to_extend() > allowance / 2:
                raise Unresolved(TOO_MANY_STEPS)
            self.extend()

    def _aim_samples(self, allowance: float) -> None:
        """Shifts W_T towards a rare event, and turns it so that its first number matters most."""
        d, steps = self.equation.d, max(self.steps, 2)
        cost = steps * self.step_cost + self._jumps_cost
        n = int(np.clip(allowance / 200 / cost, 64, 16384))
        rng = np.random.default_rng([self.seed, 0])
        for last in (False, False, True):
            leading = rng.standard_normal((2 * n, d + 1 + jumps.columns(self.equation)))
            normals = self._parted(leading)[0][:, :d]
            pieces = np.array_split(leading, -(-2 * n // self._batch(steps)))
            values = np.vstack([self._draw(steps, False, piece, rng) for piece in pieces])
            values = np.nan_to_num(values / np.abs(values).mean(0)).sum(1)
            self.overhead += 2 * n * cost
            shift = np.abs(values[:n]) @ normals[:n] / np.abs(values[:n]).sum()
            square = np.mean(values[n:] ** 2 * np.exp(shift @ shift / 2 - normals[n:] @ shift))
            rare = values.var() > 3 * values.mean() ** 2
            if last or not (rare and square < np.mean(values[n:] ** 2) / 2):
                break
            self.shift = self.shift + shift
        slope = (values - values.mean()) @ normals
        mirror = slope / np.linalg.norm(slope) - np.eye(1, d)[0]
        self.mirror = np.nan_to_num(mirror / np.linalg.norm(mirror))

    def _parted(self, leading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers for W and the times, and those for the jumps, which follow the first."""
        if not (count := jumps.columns(self.equation)):
            return leading, leading[:, :0]
        return np.delete(leading, slice(1, 1 + count), 1), leading[:, 1 : 1 + count]

    def _batch(self, steps: int) -> int:
        numbers, work = (1.2e7, 2e7) if self._of_walls else (6e6, 4e6)
        each = steps * self.equation.d + self._jumps_cost / 50
        return max(16, int(min(numbers / each, work / self.step_cost)))

    def _term(self, steps: int, difference: bool) -> Term:
        d, batch = self.equation.d, self._batch(steps)
        cost = steps * (1 + difference / 2) * (self.step_cost + 4e5 / batch)
        cost += (1 + difference / 2) * (self._jumps_cost + bool(self._jumps) * steps * 6e5 / batch)
        dimension = min(steps * d, max(d, 64), 1024) + 1 + jumps.columns(self.equation)
        self._finest = steps
        self.overhead += 4e5 * steps + 3e4 * dimension
        draw = partial(self._draw, steps, difference)
        fixed = steps * (1 + difference / 2) * self._of_walls
        first = FIRST_PATHS * (4 if self._of_walls else 1)
        return Term(draw, dimension, cost, batch, first, [self.seed, steps, difference], fixed)

    def _draw(
        self, steps: int, difference: bool, leading: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Payoffs on `steps` steps, less those on half as many if `difference`.

        The last of the `leading` numbers says when in each step the coefficients are read.
        """
        T, (leading, of_jumps) = self.equation.T, self._parted(leading)
        arrivals = jumps.arrivals_of(self.equation, of_jumps, rng, self._jumps)
        dw = paths.brownian(leading[:, :-1], rng, steps, self.equation.d, T)
        end = dw.sum(0) / np.sqrt(T)
        turned = end - 2 * np.outer(end @ self.mirror, self.mirror)
        dw += (turned + self.shift - end) * (np.sqrt(T) / steps)
        likelihood = np.exp(-turned @ self.shift - self.shift @ self.shift / 2)
        likelihood *= arrivals.likelihood if arrivals else 1.0
        coarse = scipy.special.ndtr(leading[:, -1:])
        share = 1 - np.abs(2 * coarse - 1) if difference else coarse
        values, self._strays[steps] = self.payoff(_times(share, steps) * T, dw, rng, None, arrivals)
        if difference:
            bends = dw[::2] - dw[1::2] if "Boundary" in self.equation.features else None
            values -= self.payoff(
                _times(coarse, steps // 2) * T, self.scheme.joined(dw), rng, bends, arrivals
            )[0]
        return values * likelihood[:, None]

    def value(self) -> np.ndarray:
        """Euler's bias is of first order, so the missing terms add up to the last one."""
        return sum((term.mean for term in self.terms), self.terms[-1].mean)

    def weights(self) -> list[float]:
        return [1.0] * (len(self.terms) - 2) + [1.1, 2.2]

    def surprise(self, k: int) -> np.ndarray:
        return np.maximum(self._of_g * (k == 0), self._of_f / 2**k)

    def bias(self) -> tuple[np.ndarray, np.ndarray]:
        """What is left of a geometric series, from the change between two extrapolated values."""
        before, last = self.terms[-2:]
        doubt = np.hypot(2 * last.standard_error, before.standard_error)
        ratio = (np.abs(last.mean) - last.standard_error) / (np.abs(before.mean) + doubt)
        ratio = np.nan_to_num(ratio).clip(self._least_ratio, 0.8)
        tail = ratio / (1 - ratio)
        bias = tail * np.abs(2 * last.mean - before.mean)
        if self.steps < self._relaxations:
            # What is read only once a step leaves a bias, whose order shows once X is resolved.
            bias = np.maximum(bias, np.abs(last.mean))
        return bias, tail * doubt

    def cost_to_extend(self) -> float:
        if self.steps >= paths.MOST_STEPS:
            return np.inf
        return 3 * self.steps * (FIRST_PATHS * self.step_cost + 4e5 + self._of_walls)

    def extend(self) -> None:
        self.steps *= 2
        self.terms.append(self._term(self.steps, True))

    def check(self) -> None:
        paths.require_few_strays(self._strays[self.steps])


class Payoff:
    """The discounted sum along paths. It tests at every step that f is linear."""

    def __init__(
        self, equation: Equation, scheme: paths.Scheme, start: np.ndarray, steps: int
    ) -> None:
        self.equation, self.scheme, self.start = equation, scheme, start
        d, m = equation.d, equation.m
        self.size = _size(equation, paths.pilot(equation, scheme, start, steps, 64)[-1])
        self.push = np.zeros(d)
        """B at the start. It joins the drift, so that only the rest of B adds variance."""
        if reads(equation, "z") and d <= 2000:
            x, t = np.tile(start, (d, 1)), equation.T / 2
            slopes = self._slopes_in_z(t, x, np.eye(d), equation.driver(t, x, 0.0, 0.0))
            self.push = np.nan_to_num(np.trace(slopes, axis1=1, axis2=2) / m)
        without, with_y = (equation.driver(0.0, start[None], y, 0.0) for y in (0.0, self.size))
        self.decay = float(np.nan_to_num((without - with_y) / self.size).max())
        """The rate of the discount at the start."""

    def surprises(self, survey: Survey, steps: int) -> np.ndarray:
        """What a sample would gain by meeting a sharp peak of g, and one of f: (2, m)."""
        equation, gains = self.equation, [np.zeros((3, self.equation.m))]
        t = (np.arange(steps) + 0.5)[:, None, None] * equation.T / steps
        for peak in sources(survey):
            aside = peak.width * (
                np.arange(equation.d) == peak.axis if peak.axis is not None else 1
            )
            x = np.tile([peak.x, peak.x + 3 * aside], (steps, 1, 1))
            sums = [equation.driver(t, x, y, 0.0) * equation.T / steps for y in (0.0, self.size)]
            heights = np.abs(np.diff([equation.terminal(x), *sums], axis=2))
            gains.append(np.nan_to_num(heights).max((1, 2)))
        highest = np.max(gains, 0)
        return np.array([highest[0], highest[1:].max(0)])

    def _slopes_in_z(
        self, t: float | np.ndarray, x: np.ndarray, dw: np.ndarray, c: np.ndarray
    ) -> np.ndarray:
        """B dW, (n, m, m)."""
        rows = np.diag(self.size)[..., None]
        changes = [self.equation.driver(t, x, 0.0, row * dw[:, None]) - c for row in rows]
        return np.stack(changes, -1) / self.size

    def _parts(
        self, t: np.ndarray, x: np.ndarray, dw: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """c, (n, m), with A and B dW, (n, m, m)."""
        equation = self.equation
        c = equation.driver(t, x, 0.0, 0.0)
        a = b = np.zeros((*c.shape, equation.m))
        if not reads(equation, "yz"):
            return [c, a, b]
        y, along = self.size * amplitudes(rng, (2, *c.shape))
        z: float | np.ndarray = 0.0
        if reads(equation, "y"):
            changes = [equation.driver(t, x, row, 0.0) - c for row in np.diag(self.size)]
            a = np.stack(changes, -1) / self.size
        if reads(equation, "z"):
            b, z = self._slopes_in_z(t, x, dw, c), along[..., None] * dw[:, None]
        expected = c + _apply(a, y) + _apply(b, along)
        scale = np.abs(c) * (1 + ((np.abs(y) + np.abs(along)) / self.size).sum(1, keepdims=True))
        scale += _apply(np.abs(a), np.abs(y)) + _apply(np.abs(b), np.abs(along))
        scale += (np.abs(y) + np.abs(along)) / equation.T
        agrees = np.abs(equation.driver(t, x, y, z) - expected) <= 1e-5 * scale
        if not (agrees | ~np.isfinite(scale)).all():
            raise Inapplicable(NOT_LINEAR)
        return [c, a, b]

    def __call__(
        self,
        times: np.ndarray,
        increments: np.ndarray,
        rng: np.random.Generator,
        bends: np.ndarray | None = None,
        arrivals: jumps.Arrivals | None = None,
    ) -> tuple[np.ndarray, float]:
        """The payoffs, (n, m), and the share of steps outside the domain of a coefficient.

        `bends` are for `Fence.stop`.
        """
        equation, (steps, n, _) = self.equation, increments.shape
        dt, one = equation.T / steps, np.eye(equation.m)
        walk = paths.Walk(self.scheme, np.tile(self.start, (n, 1)), rng, arrivals)
        total, discount = np.zeros((n, equation.m)), np.tile(one, (n, 1, 1))

        def coefficients(t: np.ndarray, dw: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            pushed = dw + self.push * dt if self.push.any() else dw
            return [self.scheme.move(t, x, dt, pushed), *self._parts(t, x, dw, rng)]

        live = np.arange(n)
        for j, (t, dw) in enumerate(zip(times, increments, strict=True)):
            t, dw = (t, dw) if len(live) == n else (t[live], dw[live])
            move, c, a, b = walk.read(partial(coefficients, t, dw))
            growth, mean_growth = _exponential(a * dt)
            running = dt * _apply(mean_growth, c)
            tilt = b + (1 - dw @ self.push)[:, None, None] * one if reads(equation, "z") else None
            gain = walk.alive * running
            if met := walk.go(t, dt, move, None if bends is None else bends[j, live]):
                rows, share = met.rows, met.share
                paid = _apply(_exponential(a[rows] * dt * share[..., None])[0], met.value(j * dt))
                paid = paid if tilt is None else _apply(tilt[rows], paid)
                gain[rows] += met.chance * (paid - (1 - share) * running[rows])
            total[live if len(live) < n else slice(None)] += _apply(discount, gain)
            discount = _product(discount, growth if tilt is None else _product(growth, tilt))
            if met and np.count_nonzero(walk.alive) < 0.9 * len(live):
                if not len(going := np.flatnonzero(walk.alive)):
                    break
                walk.keep(going)
                live, discount = live[going], discount[going]
        total[live] += _apply(discount, walk.alive * walk.terminal(equation))
        return total, walk.strays / (n * (steps + 1))


def _times(share: np.ndarray, steps: int) -> np.ndarray:
    """When each path reads the coefficients in each step, over T.

    A random `share` of the step gets a jump in t right on average. Mirroring it in every other
    step cancels the noise that it would add where a coefficient is smooth.
    """
    j = np.arange(steps)[:, None, None]
    return (j + np.where(j % 2, 1 - share, share)) / steps


def amplitudes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers of both signs, mostly near 1 in size, but from 1e-5 to 1e5."""
    spread = rng.uniform(-1, 1, shape)
    return np.where(rng.random(shape) < 0.5, -1, 1) * np.exp(12 * spread * spread * spread)


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("njk,nk->nj", matrix, vector)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[-1] == 1 else left @ right


def _exponential(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(a), and the mean of exp(s a) over s in [0, 1], by scaling and squaring."""
    if a.shape[-1] == 1:
        return np.exp(a), scipy.special.exprel(a)
    one = np.eye(a.shape[-1])
    halvings = int(np.log2(1 + 64 * np.nan_to_num(np.abs(a).sum(-1)).max()).clip(max=60))
    a = a / 2**halvings
    mean = one + a @ (one + a @ (one + a / 4) / 3) / 2
    growth = one + a @ mean
    for _ in range(halvings):
        growth, mean = growth @ growth, mean @ (one + growth) / 2
    return growth, mean
