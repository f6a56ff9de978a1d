"""Multilevel Picard iteration (E, Hutzenthaler, Jentzen and Kruse) for decoupled equations.

The iteration starts from a guess that depends on t alone, and not from 0. The slope of f in y along
that guess is taken exactly, as a discount, so only the rest of f is iterated. The first iterate
solves a linear equation, and is left to Monte Carlo.
"""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from references.estimate import Estimate, Inapplicable, Unresolved
from references.general import jumps, paths
from references.general.equation import Equation, Posed, reads
from references.general.features import posed
from references.general.fences import fences_of, revalued
from references.general.monte_carlo import Levels, is_linear
from references.general.sampling import Series, Term, settle
from references.general.survey import FAR_FRONT, Survey, described, sources
from references.general.work import Effort

BRANCHES = 4
"""Each iterate takes this many times the samples of the one before."""
FIRST_SAMPLES = 32
LINEAR = "the driver is linear in y and z, so there is nothing to iterate"


class MultilevelPicard:
    """For any d, where the forward process is decoupled."""

    name = "multilevel Picard"
    handles = ("Boundary", "Reflection", "Stationary", "Jumps")

    def skip(self, equation: Equation) -> str | None:
        """Why the method does not apply, or None."""
        if fences_of(equation) and reads(equation, "z", "driver"):
            return "beside a wall, Picard's iterates have no estimate of z"
        if fences_of(equation) and "Jumps" in equation.features:
            return "Picard's iterates have too few time steps for jumps beside a wall"
        return paths.skip(equation) or (None if reads(equation, "yz") else LINEAR)

    def solve(self, equation: Posed, points: np.ndarray, effort: Effort | None = None) -> Estimate:
        """u(0, `points`), or `Unresolved`."""
        equation = posed(equation, points)
        timed, survey = paths.prepared(equation, points)
        with np.errstate(all="ignore"):
            if is_linear(equation, survey):
                raise Inapplicable(LINEAR)
        if peaks := sources(survey):
            raise Unresolved(f"{described(peaks[0])}, which the few samples of an iterate miss")

        def build(i: int, allowance: float, seed: int) -> list[Series]:
            scheme = paths.Euler(timed, survey, points[i])
            steps = paths.stable_steps(scheme, survey, points[i])
            met = paths.meetings(scheme, points[i], steps)
            guess = Guess(scheme, survey, points[i], met)
            # The third iterate has four times these steps.
            steps = max(steps, met.steps // 4, paths.resolving_steps(survey) // 4)
            corrections = Corrections(guess, points[i], steps, allowance, seed)
            decay = -guess.rates[0].min()
            return [
                Levels(FirstIterate(guess), survey, points[i], allowance, seed, decay),
                corrections,
            ]

        values, error = settle(build, len(points), survey, effort)
        return Estimate(self.name, values, error + paths.tail(timed))


class Guess:
    """y(t) with y' = -f(t, X, y, 0) and y(T) = g(X), both averaged over paths X.

    A `Boundary` draws y towards its value, at the rate at which it stops paths.
    Any function would give the same limit. A good one needs fewer iterations.
    """

    def __init__(
        self, scheme: paths.Euler, survey: Survey, start: np.ndarray, met: paths.Meetings
    ) -> None:
        equation = self.equation = scheme.equation
        self.scheme, steps = scheme, max(met.steps, 64)
        self.jumps, self.jumps_cost = (
            jumps.expected(equation, survey),
            paths.jumps_cost(equation, survey),
        )
        self.dt = equation.T / steps
        x = paths.pilot(
            equation, scheme, start, steps, int(np.clip(1e6 / (steps * equation.d), 8, 256))
        )
        g = equation.terminal(x[-1])
        self.y = np.tile(g.mean(0), (steps + 1, 1))
        self.rates = np.zeros((steps, equation.m))
        for j in reversed(range(steps)):
            y = self.y[j + 1]
            nudges = np.diag(1e-3 * np.abs(y) + g.std(0) / 8)
            tried = np.vstack([y, y + nudges, y - nudges])[:, None]
            places = np.broadcast_to(x[j], (len(tried), *x[j].shape))
            f = np.nan_to_num(equation.driver((j + 0.5) * self.dt, places, tried, 0.0)).mean(1)
            above, below = np.split(f[1:], 2)
            self.rates[j] = np.nan_to_num((above - below).diagonal() / (2 * nudges.diagonal()))
            pull, rate = f[0] + met.rate * (met.value - y), self.rates[j] - met.rate
            self.y[j] = y + self.dt * pull * scipy.special.exprel(self.dt * rate)
        if not np.isfinite(self.y).all():
            raise Unresolved("the solution seems to blow up, or the driver gives no number")
        self.slopes = np.diff(self.y, axis=0) / self.dt
        self.exponents = self.dt * (self.rates.cumsum(0) - self.rates)
        self._gaps, self._growths = self._follow(x, g)
        self._far_gap, self._far_growth = np.zeros(equation.m), survey.front**2 / 2
        if survey.front >= FAR_FRONT:
            far = np.broadcast_to(survey.places, (steps, *survey.places.shape))
            self._far_gap = self._follow(far, equation.terminal(survey.places))[0].max(0)
        self.invaded = bool((self._far_gap > 10 * self._gaps.max(0)).any())

    def _follow(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solves y' = -f along each path alone, from its own g.

        Gives how far each ends from the guess, and how much faster than the discount that gap grew.
        """
        growths = np.zeros(len(y))
        for j in reversed(range(len(self.rates))):
            f = partial(self.equation.driver, (j + 0.5) * self.dt, x[j], z=0.0)
            own, gap = f(y), y - self.y[j + 1]
            rest = own - f(self.y[j + 1]) - self.rates[j] * gap
            growths += self.dt * np.nan_to_num((gap * rest).sum(1) / (gap**2).sum(1))
            nudge = 1e-4 * (np.abs(y) + np.abs(gap))
            slope = np.nan_to_num((f(y + nudge) - own) / nudge).clip(max=0)
            y = y + self.dt * np.nan_to_num(own) * scipy.special.exprel(self.dt * slope)
        return np.nan_to_num(np.abs(y - self.y[0])), growths.clip(min=0)[:, None]

    def unseen(self, iterates: int) -> np.ndarray:
        """What so many iterates miss of those gaps, as each adds one term of exp(growth).

        Where f has two stable states the guess falls into one. The discount then hides the other
        from the first iterates, which agree and are wrong.
        """
        return (self._gaps * scipy.special.gammainc(iterates + 1, self._growths)).mean(0)

    def from_afar(self, iterates: int) -> np.ndarray:
        """The same for the gaps at places that no path meets, but from which a front may arrive."""
        return self._far_gap * scipy.special.gammainc(iterates + 1, self._far_growth)

    def at(self, t: np.ndarray) -> "Guessed":
        """At times (..., 1)."""
        j = (t[..., 0] / self.dt).astype(int).clip(0, len(self.rates) - 1)
        since = t - j[..., None] * self.dt
        slope, rate = self.slopes[j], self.rates[j]
        return Guessed(self.y[j] + since * slope, slope, rate, self.exponents[j] + since * rate)


class Guessed(NamedTuple):
    """The guess at some times, each (..., m)."""

    y: np.ndarray
    slope: np.ndarray
    rate: np.ndarray
    """df/dy."""
    exponent: np.ndarray
    """The integral of `rate` from time 0."""


class FirstIterate:
    """An equation whose driver reads neither y nor z, and whose u(0, x) is the first iterate."""

    coupled = False

    def __init__(self, guess: Guess) -> None:
        self._guess, equation = guess, guess.equation
        self.d, self.m, self.T = equation.d, equation.m, equation.T
        self.drift, self.noise, self.variance = equation.drift, equation.noise, equation.variance
        self.z, self.features = equation.z, revalued(equation, self._on_the_wall)
        driver = "t" + "x" * reads(equation, "x", "driver")
        self.reads: Mapping[str, str] = {**equation.reads, "driver": driver}

    def driver(self, t: Any, x: Any, y: Any, z: Any) -> np.ndarray:
        guessed = self._guess.at(np.broadcast_to(t, (*x.shape[:-1], 1)))
        f = self._guess.equation.driver(t, x, guessed.y, 0.0)
        return np.exp(guessed.exponent) * (f + guessed.slope)

    def terminal(self, x: Any) -> np.ndarray:
        return self._paid(np.array([self.T]), self._guess.equation.terminal(x))

    def _on_the_wall(self, value: Callable[..., np.ndarray], t: Any, x: Any) -> np.ndarray:
        return self._paid(t, value(t, x))

    def _paid(self, t: np.ndarray, u: np.ndarray) -> np.ndarray:
        end = self._guess.at(t)
        return self._guess.y[0] + np.exp(end.exponent) * (u - end.y)


class Iterate(NamedTuple):
    """An estimate of the solution at n places."""

    y: np.ndarray
    z: np.ndarray
    """(n, m, d), or 0 where the driver does not read it."""
    noisy_z: np.ndarray
    """The estimate before it was shrunk to the length that it would have without its noise."""


class Corrections:
    """What each further iterate adds. Each has more samples and time steps than the last."""

    def __init__(
        self, guess: Guess, start: np.ndarray, steps: int, allowance: float, seed: int
    ) -> None:
        self.guess, self.equation, self.start, self.seed = guess, guess.equation, start, seed
        self.needs_z = reads(self.equation, "z")
        self.first_steps = steps
        self.exact = not (
            reads(self.equation, "tx", "drift", "diffusion")
            or fences_of(self.equation)
            or "Jumps" in self.equation.features
        )
        self.scheme, self.step_cost = guess.scheme, guess.scheme.cost
        self.shortfall = "the iterates do not settle"
        if guess.invaded:
            self.shortfall = "the driver may bring a front from where no path goes"
        self.overhead = 1e8
        self.terms: list[Term] = []
        self._z_sums: dict[int, np.ndarray] = {}
        if FIRST_SAMPLES * self._cost(3) > allowance / 2:
            raise Unresolved("three iterations do not fit the work allowed")
        for _ in range(3):
            self.extend()

    def _steps(self, level: int) -> int:
        return 1 if self.exact else self.first_steps * 2 ** max(level - 1, 0)

    def _samples(self, level: int) -> int:
        """The paths behind one value of iterate `level`."""
        if level == 0:
            return 0
        deeper = (
            BRANCHES ** (level - k) * (1 + self._samples(k) + self._samples(k - 1))
            for k in range(1, level)
        )
        return 2 * BRANCHES**level + sum(deeper)

    def _cost(self, level: int) -> float:
        """The work of one sample of term `level`."""
        point = 150 + paths.driver_cost(self.equation) + (300 + 8 * self.equation.d) * self.needs_z
        point += self.guess.jumps_cost
        return sum(
            (1 + self._samples(k)) * (self._steps(k) * self.step_cost + point)
            for k in (level, level - 1)
        )

    def cost_to_extend(self) -> float:
        return FIRST_SAMPLES * self._cost(len(self.terms) + 1)

    def extend(self) -> None:
        level = len(self.terms) + 1
        cost = self._cost(level)
        batch = int(4e7 * self._steps(level) / cost)
        draw = partial(self._draw, level)
        self.terms.append(Term(draw, 1, cost, batch, FIRST_SAMPLES, [self.seed, level, 2]))

    def _draw(self, level: int, leading: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The change in the rest of f between two iterates, at a random time on a path."""
        equation, n, steps = self.equation, len(leading), self._steps(level)
        s = equation.T * scipy.special.ndtr(leading)
        dw = np.sqrt(s / steps) * rng.standard_normal((steps, n, equation.d))
        sides, alive = [], []
        arrivals = jumps.arrivals_of(equation, leading[:, :0], rng, self.guess.jumps)
        for k in (level, level - 1):
            count = self._steps(k)
            walk = paths.Walk(self.scheme, np.tile(self.start, (n, 1)), rng, arrivals)
            for j, increment in enumerate(dw.reshape(count, -1, n, equation.d).sum(1)):
                walk.step((j + rng.random((n, 1))) * s / count, s / count, increment)
            x = self._inside(walk, s)
            sides.append((x, self._iterate(k, count, s, x, rng)))
            alive.append(walk.alive)
        guessed = self.guess.at(s)
        scale = equation.T * np.exp(guessed.exponent)
        scale *= arrivals.likelihood[:, None] if arrivals else 1.0
        new, old = (
            self._rest(s, x, guessed, u) - equation.driver(s, x, guessed.y, 0.0) for x, u in sides
        )
        if self.needs_z and level > 1:
            (x, u), (_, before) = sides
            f = partial(equation.driver, s, x, u.y)
            of_z = scale * (f(u.z) - f(0.0))
            of_shrinking = scale * (f(u.noisy_z) - f(-u.noisy_z) - f(u.z) + f(-u.z)) / 2
            signal, whole = ((u.noisy_z * z).sum(-1) for z in (before.noisy_z, u.noisy_z))
            sums = np.array([np.ones_like(of_z), of_z, of_shrinking, signal, whole]).sum(1)
            self._z_sums[level] = self._z_sums.get(level, 0) + sums
        return scale * (alive[0] * new - alive[1] * old)

    def _rest(self, t: np.ndarray, x: np.ndarray, guessed: Guessed, u: Iterate) -> np.ndarray:
        """f, less the part of it that is taken as a discount."""
        return self.equation.driver(t, x, u.y, u.z) - guessed.rate * (u.y - guessed.y)

    def _inside(self, walk: paths.Walk, t: np.ndarray) -> np.ndarray:
        """Where to read the coefficients for each path: see `Walk`."""
        if self.exact:
            return walk.x
        equation, y = self.equation, self.guess.at(t).y
        walk.read(
            lambda x: [
                equation.drift(t, x),
                equation.noise(t, x, y, x),
                equation.driver(t, x, y, 0.0),
            ]
        )
        return walk.inside

    def _branch(
        self, k: int, steps: int, t: np.ndarray, x: np.ndarray, rng: np.random.Generator, sign: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A sample of term k from each (t, x), with the weight that makes it one of Z.

        Term -1 is that of g. The noise of the first step is multiplied by `sign`.
        """
        span = self.equation.T - t
        share, width = np.ones_like(t), np.ones_like(t)
        if k >= 0:
            # The weights for Z grow as (s - t)^(-1/2), so s is drawn with that density.
            root = 1 - rng.random(t.shape)
            share, width = (root**2, 2 * root * span) if self.needs_z else (root, span)
        s, dt, walk = t + share * span, share * span / steps, paths.Walk(self.scheme, x, rng)
        paid, here = np.zeros((len(x), self.equation.m)), self.guess.at(t).exponent
        for j in range(steps):
            dw = np.sqrt(dt) * rng.standard_normal(x.shape)
            met = walk.step(t + (j + rng.random(t.shape)) * dt, dt, dw if j or sign > 0 else -dw)
            if met and k < 0:
                rows = met.rows
                then = self.guess.at(t[rows] + (j + met.share) * dt[rows])
                excess = met.value(t + j * dt) - then.y
                paid[rows] += met.chance * np.exp(then.exponent - here[rows]) * excess
            if j == 0:
                weights = np.nan_to_num(dw / dt) if self.needs_z else dt
        there = self.guess.at(s)
        if k < 0:
            values = walk.terminal(self.equation) - there.y
        else:
            values, x, live = np.zeros_like(paid), self._inside(walk, s), walk.alive[:, 0] > 0
            if live.any():
                guessed = Guessed(*(part[live] for part in there))
                values[live] = self._source(k, steps, s[live], x[live], guessed, rng)
        return paid + walk.alive * width * np.exp(there.exponent - here) * values, weights

    def _iterate(
        self, level: int, steps: int, t: np.ndarray, x: np.ndarray, rng: np.random.Generator
    ) -> Iterate:
        """Iterate `level` at (t, x), from samples of its own."""
        n = len(x)
        if n > 1 and n * BRANCHES**level * self.step_cost > 2e7:
            halves = [
                self._iterate(level, steps, t[half], x[half], rng)
                for half in (slice(n // 2), slice(n // 2, n))
            ]
            pairs = zip(*halves, strict=True)
            return Iterate(*(np.vstack(pair) if pair[0].ndim else pair[0] for pair in pairs))
        y, z, noise = self.guess.at(t).y, np.zeros(()), 0.0
        for k in range(-1, level) if level else ():
            count = BRANCHES ** (level - max(k, 0)) // (1 + self.needs_z)
            branch = partial(self._branch, k, steps, np.repeat(t, count, 0), np.repeat(x, count, 0))
            if not self.needs_z:
                y = y + branch(rng, 1)[0].reshape(n, count, -1).mean(1)
                continue
            # Twins differ in their first step alone. All later noise, that of the iterates below
            # them too, cancels in their difference, and the weights do not magnify it.
            twins = branch(deepcopy(rng), -1)[0], *branch(rng, 1)
            minus, plus, weights = (each.reshape(n, count, -1) for each in twins)
            y = y + (plus + minus).mean(1) / 2
            odd = (plus - minus).swapaxes(1, 2) / (2 * count)
            part, squares = odd @ weights, odd**2 @ (weights**2).sum(-1, keepdims=True)
            z = z + part
            noise = noise + (count * squares - (part**2).sum(-1, keepdims=True)) / (count - 1)
        if not z.ndim:
            return Iterate(y, z, z)
        # Noise in d directions would feed a driver such as |z|², and grow with every iterate.
        signal = np.nan_to_num(1 - noise / (z**2).sum(-1, keepdims=True)).clip(min=0)
        return Iterate(y, z * np.sqrt(signal), z)

    def _source(
        self,
        k: int,
        steps: int,
        t: np.ndarray,
        x: np.ndarray,
        guessed: Guessed,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """What iterate k adds to the driver."""
        if k == 0:
            return self.equation.driver(t, x, guessed.y, 0.0) + guessed.slope
        new, old = (self._iterate(level, steps, t, x, rng) for level in (k, k - 1))
        return self._rest(t, x, guessed, new) - self._rest(t, x, guessed, old)

    def value(self) -> np.ndarray:
        return np.sum([term.mean for term in self.terms], axis=0)

    def weights(self) -> list[float]:
        return [1.0] * (len(self.terms) - 1) + [1.4]

    def surprise(self, k: int) -> np.ndarray:
        return np.zeros(self.equation.m)

    def bias(self) -> tuple[np.ndarray, np.ndarray]:
        """The tail of a geometric series, at the rate at which the samples themselves shrink."""
        before, last = self.terms[-2:]
        ratio = np.nan_to_num(last.magnitude / before.magnitude).clip(0.5, 0.8)
        tail = ratio / (1 - ratio)
        bias = np.maximum(tail * np.abs(last.mean), np.abs(before.mean) / 4)
        doubt = np.maximum(tail * last.standard_error, before.standard_error / 4)
        # Means may cancel by chance while the iterates are still far apart.
        bias = np.where(ratio < 0.8, bias, np.maximum(bias, last.magnitude))
        iterates = len(self.terms) + 1
        bias = np.max([bias, self.guess.unseen(iterates), self.guess.from_afar(iterates)], 0)
        if self.needs_z:
            # Where Z is mostly noise, a bounded f may be alike on all iterates, and wrong on all.
            count, of_z, of_shrinking, signal, whole = self._z_sums[len(self.terms)]
            unsure = np.abs(of_shrinking) + np.abs(of_z) * (signal < whole / 4).any()
            bias = np.maximum(bias, unsure / count)
        return bias, doubt

    def check(self) -> None:
        """Nothing more: the first iterate watches the same paths for strays."""
