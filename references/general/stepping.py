"""The equation on one grid, stepped back from T by a linearly implicit method of order 3.

The method is ROS34PW2 (Rang and Angermann, 2005). It keeps its order whatever matrix stands in for
the Jacobian, so that matrix can be a product of banded ones, one for each axis.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy

from references.estimate import Unresolved
from references.general.constraints import INSTANT, Edges, Exercise
from references.general.equation import Posed, coefficients, reads, sigma
from references.general.grid import HALF, Grid, Solve, along
from references.general.integral import Integral

GAMMA = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [GAMMA, 0, 0, 0],
        [-0.87173304301691801, GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, GAMMA],
    ]
)
_THIRD = np.array([0.24212380706095346, -1.2232505839045147, 1.545260255335102, GAMMA])
_SECOND = np.array([0.37810903145369372, -0.096042292212423178, 0.5, GAMMA / 2])
# In these variables a stage needs no product with the Jacobian.
_INVERSE = np.linalg.inv(_GAMMAS)
_STATE, _RESULT, _ERROR = _ALPHA @ _INVERSE, _THIRD @ _INVERSE, (_THIRD - _SECOND) @ _INVERSE

Hessian = dict[tuple[int, int], np.ndarray]
"""Its terms by their axes. The mixed one is doubled, and is left out where nothing reads it."""
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class BlowUp(Unresolved):
    """The time step has shrunk to nothing."""


class System:
    """du/dtau on a grid, where tau = T - t. `size` is that of each component of u, (m,)."""

    def __init__(
        self,
        equation: Posed,
        grid: Grid,
        size: np.ndarray,
        sharp: bool,
        jumps: np.ndarray,
        integral: Integral | None = None,
    ) -> None:
        """`sharp` is whether f has a jump or a peak in x. `jumps` are as for `Exercise`."""
        self.equation, self.grid, self.integral = equation, grid, integral
        self.hamiltonian = equation.features.get("Hamiltonian")
        self.size = size.reshape(-1, *[1] * equation.d)
        self.weights = grid.weights() * ~grid.is_wall
        self.rounds = 0
        """Of policy iteration, so far."""
        self.edges = Edges(equation, grid)
        self.exercise = Exercise(equation, grid, jumps) if "Obstacle" in equation.features else None
        self.terminal, self.misplacement = grid.smoothed(equation.terminal)
        g = equation.terminal(grid.x).reshape(-1, equation.m)
        self._range = g.min(0), g.max(0)
        self._missed = self._missed_source(g.mean(0)) if sharp else 0.0
        # Differences for the Jacobian must be small beside the depth of a steep penalty, unless a
        # coefficient is computed in single precision.
        values = coefficients(equation, equation.T / 3, grid.x)
        single = any(
            reads(equation, "y", name) and (values[name].astype(np.float32) == values[name]).all()
            for name in ("drift", "diffusion", "driver")
        )
        self.nudge = 1e-4 if single else 1e-10
        self._needs_z = reads(equation, "z")
        self._sigma = self._drift = None
        if not reads(equation, "ty", "diffusion"):
            self._sigma = self.diffusion(0.0, 0.0)
        self.is_crossed = equation.d == 2 and (
            self._sigma is None
            or self._sigma[1][0, 1].any()
            or getattr(self.hamiltonian, "hessian", None) == "full"
        )
        if not reads(equation, "tyz", "drift"):
            self._drift = np.moveaxis(equation.drift(0.0, grid.x), -1, 0).copy()

    def time(self, tau: float) -> float:
        """t."""
        return max(self.equation.T - tau, 0.0)

    def imposed(self, tau: float, u: np.ndarray) -> np.ndarray:
        """u, with its values on the `fixed` nodes."""
        if self.exercise and self.exercise.stops.any():
            u = np.where(self.exercise.stops, self.exercise.payoff(self.time(tau)), u)
        return self.edges.imposed(self.time(tau), u)

    @property
    def fixed(self) -> np.ndarray:
        """The nodes that a step does not move: on a wall, or held at the payoff."""
        return self.grid.is_wall | self.exercise.stops if self.exercise else self.grid.is_wall

    def shown(self, u: np.ndarray) -> np.ndarray:
        """u, and under an obstacle at all times a further component that is 1 where to stop."""
        if not (self.exercise and self.exercise.always):
            return u
        return np.concatenate([u, self.exercise.stops[None]])

    def _missed_source(self, y: np.ndarray) -> np.ndarray | float:
        """What the nodes miss of a source that depends on x alone. It is averaged, as g is."""
        equation, x = self.equation, self.grid.x
        if reads(equation, "t", "driver"):
            return 0.0
        f, size = equation.driver(0.0, x, y, 0.0), self.size.ravel()
        for side in (-size, size):
            rest = equation.driver(0.0, x, y + side, side[:, None]) - f
            if not np.ptp(rest.reshape(-1, equation.m), axis=0).max() <= 1e-9 * np.abs(f).max():
                return 0.0
        averaged = self.grid.smoothed(lambda x: equation.driver(0.0, x, y, 0.0))[0]
        return averaged - np.moveaxis(f, -1, 0)

    def diffusion(self, t: float, y: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """sigma, and sigma sigma' / 2, each (d, d, ...)."""
        if self._sigma is not None:
            return self._sigma
        root = sigma(self.equation, t, self.grid.x, y)
        return root, np.einsum("ik...,jk...->ij...", root, root) / 2

    def derivatives(self, u: np.ndarray) -> tuple[np.ndarray, Hessian]:
        """The gradient, (d, m, ...), and the terms of the Hessian. None acts across an edge."""
        lines = self.grid.lines
        p = np.array([along(line.first, u, i) for i, line in enumerate(lines)])
        hessian = {(i, i): along(line.second, u, i) for i, line in enumerate(lines)}
        if self.is_crossed:
            mixed = hessian[0, 1] = 2 * along(lines[0].first, p[1], 0)
            mixed[:, [0, -1]] = mixed[:, :, [0, -1]] = 0
        return p, hessian

    def pointwise(
        self, tau: float, u: np.ndarray, p: np.ndarray, hessian: Hessian, slopes: bool = False
    ) -> Terms:
        """du/dtau for these derivatives, but for any jumps, with b and sigma sigma' / 2.

        With `slopes`, the last two include the derivatives of a Hamiltonian.
        """
        t, y = self.time(tau), np.moveaxis(u, 0, -1)
        terms = self._terms(t, y, p, hessian, slopes)
        if np.isnan(terms[0]).any():
            # Differences of high order overshoot beside a jump, which a root of y cannot bear.
            low, high = self._range
            held = y.clip(low, high)
            slight = np.abs(held - y) < (high - low) / 8
            bad = np.expand_dims(np.isnan(terms[0]).any(0), -1)
            return self._terms(t, np.where(bad & slight, held, y), p, hessian, slopes)
        return terms

    def _terms(
        self, t: float, y: np.ndarray, p: np.ndarray, hessian: Hessian, slopes: bool
    ) -> Terms:
        root, a = self.diffusion(t, y)
        z: float | np.ndarray = 0.0
        if self._needs_z:
            z = np.moveaxis(np.einsum("ik...,ij...->kj...", p, root), (0, 1), (-2, -1))
        b = self._drift
        if b is None:
            b = np.moveaxis(self.equation.drift(t, self.grid.x, y, z), -1, 0)
        rate = np.moveaxis(self.equation.driver(t, self.grid.x, y, z), -1, 0)
        rate = rate + self._missed + np.einsum("i...,ik...->k...", b, p)
        for pair, second in hessian.items():
            rate += a[pair] * second
        if not self.hamiltonian:
            return rate, b, a
        d, form = self.equation.d, self.hamiltonian.hessian
        h = np.stack([hessian[i, i][0] for i in range(d)], -1)
        if form == "full":
            mixed = hessian[0, 1][0, ..., None, None] / 2 if d == 2 else 0.0
            h = np.where(np.eye(d, dtype=bool), h[..., None], mixed)
        at = t, self.grid.x, y, np.moveaxis(p[:, 0], 0, -1), h
        if not slopes:
            return rate + self.hamiltonian.at(*at)[..., 0], b, a
        value, by_p, by_h = self.equation.slopes(*at)
        if form:
            by_h = by_h if form == "full" else by_h[..., None] * np.eye(d)
            a = a + np.moveaxis(by_h, (-2, -1), (0, 1))
        return rate + value[..., 0], b + np.moveaxis(by_p, -1, 0), a

    def linear(
        self, tau: float, u: np.ndarray, p: np.ndarray, hessian: Hessian, nudge: float
    ) -> Terms:
        """du/dtau, each component's derivatives in its own p, (d, m, ...), and those in h.

        What reads z is differenced over a relative `nudge`.
        """
        rate, b, a = self.pointwise(tau, u, p, hessian, slopes=True)
        velocity = np.repeat(b[:, None], self.equation.m, 1)
        for i, k in np.ndindex(p.shape[:2]) if self._needs_z else ():
            step = nudge * (np.abs(p[i, k]) + self.size[k] / np.ptp(self.grid.lines[i].x))
            nudged = p.copy()
            nudged[i, k] += step
            change = self.pointwise(tau, u, nudged, hessian)[0] - rate
            velocity[i, k] = np.nan_to_num(change[k] / step)
        return rate, velocity, a

    def reaction(
        self, tau: float, u: np.ndarray, p: np.ndarray, hessian: Hessian, rate: np.ndarray
    ) -> np.ndarray:
        """d rate_j / d u_k, (m, m, ...)."""
        found = np.zeros((len(u), *u.shape))
        for k in range(len(u) * reads(self.equation, "y")):
            nudge = self.nudge * (np.abs(u[k]) + self.size[k])
            nudged = u.copy()
            nudged[k] += nudge
            change = self.pointwise(tau, nudged, p, hessian)[0] - rate
            found[:, k] = np.nan_to_num(change / nudge)
        return found


class Linearised:
    """The system near one state, which fixes the direction of upwinding for a step."""

    def __init__(self, system: System, tau: float, u: np.ndarray) -> None:
        self.system, self.tau, self.u = system, tau, u
        equation = system.equation
        p, hessian = system.derivatives(u)
        rate, self.velocity, self.a = system.linear(tau, u, p, hessian, 1e-4)
        b, self._stiffness = self.velocity[:, 0].copy(), self.a
        # Where the process would leave the grid it is stopped, since nothing is known beyond.
        self.moves = np.ones(p.shape, dtype=bool)
        for i in range(equation.d):
            moves, velocity = (each[i].swapaxes(0, 1 + i) for each in (self.moves, self.velocity))
            moves[0], moves[-1] = velocity[0] >= 0, velocity[-1] <= 0
        self.velocity *= self.moves
        self._speed = np.abs(self.velocity)
        if system.hamiltonian:
            # The control may switch within a step, and a kink has no speed of its own.
            self._speed, self._stiffness = (
                scipy.ndimage.maximum_filter(each, 2 * HALF + 1, axes=range(2, each.ndim))
                for each in (self._speed, self.a)
            )
        p *= self.moves
        if reads(equation, "z") or system.hamiltonian:
            rate = system.pointwise(tau, u, p, hessian)[0]
        elif not self.moves.all():
            rate = rate - np.einsum("i...,ik...->k...", b, system.derivatives(u)[0] - p)
        self.reaction = system.reaction(tau, u, p, hessian, rate)
        self.ageing: float | np.ndarray = 0.0
        self.first_rate = self._completed(tau, rate, u)
        if system.edges.varies or reads(equation, "t") or reads(equation, "t", "rate"):
            self._age()

    def _age(self) -> None:
        equation, instant = self.system.equation, 1e-5 * self.system.time(self.tau)
        if "Stationary" not in equation.features:
            self.ageing = (self._rate(self.tau + instant, self.u) - self.first_rate) / instant

    def _completed(self, tau: float, rate: np.ndarray, u: np.ndarray) -> np.ndarray:
        """With upwinding and jumps. The latter are in no matrix, so a high rate shortens steps."""
        if self.system.integral:
            rate = rate + self.system.integral(self.system.time(tau), u)
        for i, line in enumerate(self.system.grid.lines):
            if self._speed[i].any():
                rate = rate + self._speed[i] * along(line.damping, u, i)
        grid = self.system.grid
        return np.where(grid.is_wall, 0.0, rate) if grid.walls else rate

    def _rate(self, tau: float, u: np.ndarray) -> np.ndarray:
        u = self.system.imposed(tau, u)
        p, hessian = self.system.derivatives(u)
        return self._completed(tau, self.system.pointwise(tau, u, p * self.moves, hessian)[0], u)

    def transport(self, i: int, dt: float, diagonal: np.ndarray) -> Solve:
        """An implicit Euler step of the drift and diffusion along axis i."""
        grid, fixed = self.system.grid, self.system.fixed
        return grid.implicit(i, dt * self.velocity[i], dt * self._stiffness[i, i], diagonal, fixed)

    def _factors(self, dt: float) -> list[Solve]:
        """The inverses of matrices whose product is close to 1 - dt Jacobian."""
        m, d = self.system.equation.m, self.system.equation.d
        if m == 1:
            diagonals = [1 - dt * self.reaction[0].clip(max=0.0), np.ones(1)]
            return [self.transport(i, dt, diagonals[i]) for i in range(d)]
        blocks = np.eye(m) - dt * np.moveaxis(self.reaction, (0, 1), (-2, -1))
        inverse = np.moveaxis(np.linalg.inv(blocks), (-2, -1), (0, 1)).copy()
        return [
            lambda right: np.einsum("jk...,k...->j...", inverse, right),
            *(self.transport(i, dt, np.ones(1)) for i in range(d)),
        ]

    def choose_stops(self, exercise: Exercise, dt: float) -> None:
        """Where to stop halfway through a step, by policy iteration on an implicit Euler step.

        Only the first round adds nodes, so it ends.
        """
        system, half = self.system, dt / 2
        if dt < 10 * INSTANT * system.equation.T:  # It crosses a jump in time.
            exercise.stops = np.zeros_like(exercise.stops)
            return
        tau, free = self.tau + half, ~system.grid.is_wall
        payoff, rounding = exercise.payoff(system.time(tau)), 1e-10 * system.size
        for turn in count():
            system.rounds += 1
            held = system.imposed(tau, self.u)
            change = half * self._rate(tau, held)
            for solve in self._factors(half):
                change = solve(change)
            u, stops = held + change, exercise.stops
            push = u - self.u - half * self._rate(tau, u)
            joins = (payoff - u > rounding) & free & (turn == 0)
            exercise.stops = np.where(stops, push > rounding, joins)[0]
            if (exercise.stops == stops).all():
                break
        self.first_rate = self._rate(self.tau, self.u)
        self._age()

    def step(self, dt: float) -> tuple[np.ndarray, float]:
        """u after `dt`, and the root mean square of its relative error."""
        factors = self._factors(GAMMA * dt)
        stages = np.zeros((4, *self.u.shape))
        for s in range(4):
            rate = self.first_rate
            if s:
                state = self.u + np.tensordot(_STATE[s, :s], stages[:s], 1)
                rate = self._rate(self.tau + _ALPHA[s].sum() * dt, state)
            stage = dt * (rate + _GAMMAS[s].sum() * dt * self.ageing)
            stage = GAMMA * (stage - np.tensordot(_INVERSE[s, :s], stages[:s], 1))
            for solve in factors:
                stage = solve(stage)
            stages[s] = stage
        u = self.u + np.tensordot(_RESULT, stages, 1)
        error = np.tensordot(_ERROR, stages, 1) / (np.abs(self.u) + self.system.size)
        return u, float(np.sqrt((self.system.weights * error**2).sum() / len(u)))


class Step(NamedTuple):
    """One try at a time step. `dt` is 0 if it was rejected."""

    start: Linearised
    dt: float
    tau: float
    u: np.ndarray
    lifted: np.ndarray | None = None
    """u just before a date of exercise, if the step ends at one."""


def march(
    system: System, u: np.ndarray, tolerance: float, stops: np.ndarray, first: float = 0.0
) -> Iterator[Step]:
    """Steps from u at tau = 0 through each of `stops`, with errors below `tolerance`."""
    T, exercise = system.equation.T, system.exercise
    tau, u, wish = 0.0, system.imposed(0.0, u), first or T * tolerance
    start = None
    for stop in stops:
        while tau < stop:
            start = start or Linearised(system, tau, u)
            pieces = max(np.ceil((stop - tau) / wish), 1)
            dt = (stop - tau) / pieces
            if exercise and exercise.always:
                start.choose_stops(exercise, dt)
            tried, error = start.step(dt)
            if error <= tolerance:
                tau, lifted = stop if pieces == 1 else tau + dt, None
                u = system.imposed(tau, tried)
                if exercise and tau in exercise.dates:
                    lifted = system.imposed(tau, exercise.lifted(exercise.dates[tau], u))
                elif exercise and exercise.always:
                    u = np.maximum(u, exercise.payoff(system.time(tau)))
                yield Step(start, dt, tau, u, lifted)
                start, u = None, u if lifted is None else lifted
            else:
                yield Step(start, 0.0, tau, u)
            change = 0.85 * (tolerance / (error + 1e-300)) ** (1 / 3) if np.isfinite(error) else 0
            wish = max(wish, dt * min(change, 4)) if change > 1 else dt * max(change, 0.1)
            if wish < 1e-11 * tau + 1e-16 * T:
                raise BlowUp(
                    f"the solution blows up, or a coefficient gives no number, at t = {T - tau:.3g}"
                )
