"""Implicit Euler steps of a monotone scheme, each solved by Howard's policy iteration.

The derivatives of the Hamiltonian are the policy. Where its diffusion is too weak for its drift,
the least viscosity that keeps every weight positive is added, as by Lax and Friedrichs. Such a
scheme converges to the viscosity solution (Barles and Souganidis, 1991).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from references.estimate import Unresolved
from references.general.integral import with_gain
from references.general.stencils import Stencils, extension
from references.general.stepping import BlowUp, Hessian, System

ILL_POSED = (
    "the equation is ill-posed, since sigma sigma' / 2 + dH/dh has a negative direction; "
    "the term may have the wrong sign"
)
SINGULAR = "the term gives no number at the derivatives of g, as p² / h does where g is straight"
_MOST_TURNS = 30
_ANYWHERE = 0.01
"""A share of the grid. On less, rounding may have made g straight far out."""
_MARGIN = 1.25
"""The viscosity allows for a drift so much faster, so that it need not change at every turn."""
_TIE = 1e-13
"""Of u: just above its rounding. Where u is straight, such a bend picks the faster control."""
_BLUR = 2.0
"""Over the nodes on an axis: how far from 1 a correlation is kept, so that a stencil fits it."""


class Diverged(Unresolved):
    """Policy iteration has not settled, though it may on a shorter step."""


class Policy(NamedTuple):
    """du/dtau as a linear function of u, near one u. Fields are flat."""

    rate: np.ndarray
    velocity: np.ndarray
    a: np.ndarray
    reaction: np.ndarray


class Howard:
    """The steps on one grid. The artificial viscosity is `excess` times what is needed."""

    def __init__(self, system: System, excess: float, spend: Callable[[float], None]) -> None:
        self.system, self._excess, self._spend = system, excess, spend
        grid, equation = system.grid, system.equation
        self._stencils = Stencils(grid)
        self._extension = extension(grid, equation.terminal(grid.x)[..., 0])
        self._inner, self._d = self._stencils.is_inner, equation.d
        self._weights = system.weights.ravel()[self._inner]
        self.stops = np.zeros_like(self._inner)
        """Where the last step held u at the payoff."""

    def closed(self, tau: float, u: np.ndarray) -> np.ndarray:
        """u, with its values on the edges."""
        field = (self._extension @ u).reshape(1, *self.system.grid.shape)
        return self.system.edges.imposed(self.system.time(tau), field).ravel()

    def step(self, old: np.ndarray, tau: float, dt: float, tolerance: float) -> np.ndarray:
        """u at `tau`, from `old` at `dt` before. `tolerance` is for the mean relative residual."""
        system, inner = self.system, self._inner
        u, t, exercise = self.closed(tau, old), system.time(tau), system.exercise
        payoff = exercise.payoff(t).ravel() if exercise and exercise.always else None
        tie, self._viscosity = self._precautions(tau, u)
        for turn in range(_MOST_TURNS):
            self.policy = self._policy(tau, u, tie, turn)
            if not np.isfinite(self.policy.rate[inner]).all():
                raise Diverged()
            matrix = self._matrix(dt)
            residual = np.where(inner, u - old - dt * self.policy.rate, 0.0)
            if payoff is not None:
                self.stops = inner & (u - payoff < residual / np.abs(matrix[0][0]))
                residual = np.where(self.stops, u - payoff, residual)
            size = np.abs(u[inner]) + system.size.item()
            if turn and self._weights @ (np.abs(residual[inner]) / size) <= tolerance:
                return u
            u = self.closed(tau, u - self._solved(matrix, residual, dt))
        raise Diverged()

    def require_numbers(self, g: np.ndarray) -> None:
        """Refuses a term that has no value at T. One of 0 / 0 may have it beside the tie."""
        p, tie = self._stencils.along_axes(g)[0], self._precautions(0.0, g)[0]
        h = self._stencils.hessian(g, p)
        straight = np.where(np.abs(h) > np.abs(tie), h, 0.0)
        on, beside = (self._at(0.0, g, p, each, False).rate for each in (straight, h + tie))
        if self._weights @ (np.isinf(on) | ~np.isfinite(beside))[self._inner] > _ANYWHERE:
            raise BlowUp(SINGULAR)

    def viscous_share(self) -> float:
        """The share of the grid on which the last step needed artificial viscosity."""
        return float(self._weights @ (self._viscosity[:, self._inner] > 0).any(0))

    def _at(self, tau: float, u: np.ndarray, p: np.ndarray, h: np.ndarray, whole: bool) -> Policy:
        """The reaction is left at 0 unless `whole`."""
        system, d, shape = self.system, self._d, (1, *self.system.grid.shape)
        self._spend(4e5 + 150 * d * len(u))
        hessian: Hessian = {(i, i): h[i, i].reshape(shape) for i in range(d)}
        if system.is_crossed:
            hessian[0, 1] = 2 * h[0, 1].reshape(shape)
        at = tau, u.reshape(shape), p.reshape(d, *shape), hessian
        rate, velocity, a = system.linear(*at, max(system.nudge, 1e-7))
        reaction = system.reaction(*at, rate).ravel() if whole else 0 * u
        return Policy(rate.ravel(), velocity.reshape(d, -1), a.reshape(d, d, -1), reaction)

    def _precautions(self, tau: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What breaks ties in h, and the viscosity for the slopes of u on both sides of a node."""
        stencils = self._stencils
        p, bends = stencils.along_axes(u)
        h, slight = stencils.hessian(u, p), _TIE * np.abs(u) + 1e-100
        aside = (np.abs(bends) / 2 + slight) / stencils.spacing
        tie = np.eye(self._d)[..., None] * slight / stencils.spacing**2
        up, down = (self._at(tau, u, p + side * aside, h + side * tie, False) for side in (1, -1))
        lacking = [stencils.lacking(each.velocity, each.a, _MARGIN) for each in (up, down)]
        return np.where(up.a >= down.a, tie, -tie), np.fmax(*lacking)

    def _policy(self, tau: float, u: np.ndarray, tie: np.ndarray, turn: int) -> Policy:
        """The best for this u, with the viscosity and the jumps in its rate."""
        system, stencils = self.system, self._stencils
        p, bends = stencils.along_axes(u)
        h = stencils.hessian(u, p)
        read = h + tie
        rate, velocity, a, reaction = self._at(tau, u, p, read, True)
        if not turn:
            _require_ellipticity(a[..., self._inner])
            self._blur = np.zeros_like(a)
        # Later turns keep their stencils, or they might never settle.
        if system.is_crossed and turn < 2:
            correlation = np.nan_to_num(np.abs(a[0, 1]) / np.sqrt(a[0, 0] * a[1, 1]), posinf=0)
            over = (correlation.clip(max=1) - 1 + _BLUR / min(system.grid.shape)).clip(min=0)
            self._blur = self._excess * over * a * np.eye(2)[..., None]
            stencils.suit(a + self._blur)
            self._spend(1e6 + 400 * len(u))
            h = stencils.hessian(u, p)
        rate = rate + (a * (h - read) + self._blur * h).sum((0, 1))
        a = a + self._blur
        if (is_short := stencils.lacking(velocity, a) > self._viscosity).any():
            self._viscosity[is_short] = stencils.lacking(velocity, a, _MARGIN)[is_short]
        rate += self._excess * (self._viscosity * bends).sum(0)
        if integral := system.integral:
            rate += integral(system.time(tau), u.reshape(1, *system.grid.shape)).ravel()
            reaction = reaction - integral.rate.ravel()
        return Policy(rate, velocity, a, reaction)

    def _matrix(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The entries of 1 - dt Jacobian less the landings, diagonal first, and their columns."""
        stencils, viscosity = self._stencils, self._excess * self._viscosity
        weights, drift = stencils.weights(self.policy.velocity, self.policy.a)
        others = dt * np.vstack([weights, viscosity + drift, weights, viscosity - drift])
        offsets = np.vstack(
            [stencils.offsets, np.broadcast_to(stencils.strides[:, None], drift.shape)]
        )
        columns = stencils.centres + np.vstack([0 * offsets[:1], offsets, -offsets])
        return np.vstack([1 - dt * self.policy.reaction + others.sum(0), -others]), columns

    def _sparse(
        self, matrix: tuple[np.ndarray, np.ndarray]
    ) -> tuple["scipy.sparse.csr_array", np.ndarray]:
        """The free rows, scaled to a diagonal of 1, and each row's factor. The others are 0."""
        (values, columns), is_free = matrix, self._inner & ~self.stops
        scale = np.where(is_free, 1 / values[0], 0.0)
        rows = np.arange(0, values.size + 1, len(values))
        entries = np.where(is_free, values * scale, 0.0).T.ravel(), columns.T.ravel(), rows
        return scipy.sparse.csr_array(entries, self._extension.shape), scale

    def _solved(
        self, matrix: tuple[np.ndarray, np.ndarray], right: np.ndarray, dt: float
    ) -> np.ndarray:
        """Newton's step at the inner nodes."""
        (sparse, scale), integral, n = self._sparse(matrix), self.system.integral, len(right)
        sparse = sparse @ self._extension + scipy.sparse.diags_array(1.0 * (scale == 0))
        right, shape = np.where(scale == 0, right, scale * right), (1, *self.system.grid.shape)

        def gain(v: np.ndarray) -> np.ndarray:
            field = (self._extension @ v).reshape(shape)
            return dt * scale * integral.gain(field).ravel() if integral else 0 * v

        def product(v: np.ndarray) -> np.ndarray:
            self._spend(3e4 + 15 * n)
            return sparse @ v - gain(v) if integral else sparse @ v

        self._spend(8e5 + 300 * self._d * n)
        # In the plane a few products cost less than one factorisation. u may span many decades.
        if self._d == 2 and (size := np.abs(right).max()):
            operator = scipy.sparse.linalg.LinearOperator((n, n), product, dtype=float)
            step, failed = scipy.sparse.linalg.bicgstab(
                operator, right / size, rtol=1e-7, maxiter=100
            )
            if not failed:
                return step * size
        solve = self._factorised(sparse)
        return with_gain(solve, gain, right, 1e-7) if integral else solve(right)

    def _factorised(self, sparse: "scipy.sparse.csr_array") -> Callable[[np.ndarray], np.ndarray]:
        n = sparse.shape[0]
        self._spend(60 * n**1.5 if self._d == 2 else 300 * n)
        try:
            order = "MMD_AT_PLUS_A" if self._d == 2 else "NATURAL"
            return scipy.sparse.linalg.splu(sparse.tocsc(), order, 0.01).solve
        except RuntimeError:  # It is singular.
            raise Diverged() from None

    def escaped(self, chances: np.ndarray, edges: np.ndarray, dt: float) -> np.ndarray:
        """The discounted chances, (N, k), to reach each of k `edges` under the last policy."""
        values, columns = self._matrix(dt)
        # A jump is taken to stay in place, and growth as no discount.
        lost = self.system.integral.rate.ravel() if self.system.integral else 0.0
        values[0] += dt * (self.policy.reaction - (self.policy.reaction + lost).clip(max=0))
        sparse, scale = self._sparse((values, columns))
        solve = self._factorised(sparse + scipy.sparse.diags_array(1.0 * (scale == 0)))
        return solve(np.where(edges, 1.0, scale[:, None] * chances))


def _require_ellipticity(a: np.ndarray) -> None:
    variances = a.diagonal().T + 1e-9 * np.abs(a.diagonal()).max(0)[:, None]
    if (variances < 0).any() or (len(a) == 2 and (a[0, 1] ** 2 > 1.001 * variances.prod(0)).any()):
        raise BlowUp(ILL_POSED)
