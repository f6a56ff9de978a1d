"""Where a control may lead, so that a grid holds all that matters to u.

A first guess is not enough: where g is flat it stands still, though a reward may be within reach.
"""

from itertools import product
from typing import Any, cast

import numpy as np

from references.general import fences
from references.general.domain import Pilot, run_pilot
from references.general.equation import Posed

_PATHS, _STEPS = 160, 24
_STEEP = 1e9
"""At such a p, and its square for h, a control that has bounds is on them."""
_PLACES, _DECADES = 2**14, 4.0
"""Rewards are sought at so many places, up to so many decades nearer and further than paths go."""


def explore(equation: Posed, points: np.ndarray) -> Pilot:
    """Paths under the first guess, under each extreme control, and straight to any far reward."""
    pilot = run_pilot(cast(Posed, _Extreme(equation)), points, _PATHS, _STEPS)
    survey, shares = equation.survey(points), pilot.t / pilot.t[-1]
    guessed = survey.x[np.searchsorted(survey.t / survey.t[-1], shares).clip(max=len(survey.t) - 1)]
    x = np.concatenate([guessed, pilot.x], 1)
    for start in np.unique(points[[*points.argmin(0), *points.argmax(0)]], axis=0):
        span = np.ptp(x, axis=(0, 1))
        scale = np.where(span > 0, span, np.where(start != 0, np.abs(start), 1.0))
        ways = _to_rewards(equation, start, scale, pilot.t[-1])
        # So many copies count as a part of the bulk, where the nodes gather.
        x = np.concatenate([x, start + shares[:, None, None] * np.repeat(ways, _PATHS, 0)], 1)
    return pilot._replace(x=x)


def widest(equation: Posed) -> Posed:
    """The guessed drift, with the most noise that the guess or an extreme control gives."""
    return cast(Posed, _Widest(equation))


class _Controlled:
    """A plain equation for laying out a grid. Each coordinate has a noise of its own."""

    def __init__(self, equation: Posed) -> None:
        self._equation, self._guess = equation, equation.linearised()
        self.d, self.m, self.T, self.features = equation.d, 1, equation.T, equation.features
        self.coupled, self.reads = self._guess.coupled, self._guess.reads
        self.driver, self.terminal, self.survey = (
            equation.driver,
            equation.terminal,
            equation.survey,
        )
        ps = [p for p in product((-1.0, 0.0, 1.0), repeat=self.d) if any(p)]
        hs = [np.diag(h) for h in product((-1.0, 1.0), repeat=self.d)]
        pairs = list(product(ps, [0 * hs[0], *hs]))
        self._p, self._h = (np.array(each) for each in zip(*pairs, strict=True))

    def variance(self, t: Any, x: Any, y: Any) -> np.ndarray:
        raise NotImplementedError

    def noise(self, t: Any, x: Any, y: Any, dw: Any) -> np.ndarray:
        return np.sqrt(self.variance(t, x, y).clip(min=0)) * dw

    def z(self, t: Any, x: Any, y: Any, jacobian: Any) -> np.ndarray:
        return self.noise(t, x, y, 1.0)[..., None, :] * jacobian

    def _added(self, t: Any, x: np.ndarray, y: Any, which: np.ndarray) -> np.ndarray:
        """What the extremes `which` add to b and to the variance: 0, where there is no bound."""
        p, h = (np.broadcast_to(v[which], x.shape[:-1] + v.shape[1:]) for v in (self._p, self._h))
        steep = np.reshape([_STEEP, 10 * _STEEP], (2, *[1] * x.ndim))
        _, by_p, by_h = _slopes(
            self._equation, t, np.array([x, x]), y, steep * p, steep[..., None] ** 2 * h
        )
        near, far = np.array([by_p, 2 * by_h]).swapaxes(0, 1)
        return np.where(np.isclose(near, far, rtol=0.01, atol=0), far, 0.0)


class _Extreme(_Controlled):
    """Each path, by its row, keeps to one extreme control."""

    def _own(self, t: Any, x: np.ndarray, y: Any) -> np.ndarray:
        return self._added(t, x, y, np.arange(len(x)) % len(self._p))

    def drift(self, t: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> np.ndarray:
        return self._equation.drift(t, x, y, z) + self._own(t, x, y)[0]

    def variance(self, t: Any, x: Any, y: Any) -> np.ndarray:
        return self._equation.variance(t, x, y) + self._own(t, x, y)[1]


class _Widest(_Controlled):
    def drift(self, t: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> np.ndarray:
        return self._guess.drift(t, x, y, z)

    def variance(self, t: Any, x: Any, y: Any) -> np.ndarray:
        guess = self._guess.variance(t, x, y)
        if not self.features["Hamiltonian"].hessian:
            return guess
        which = np.arange(1, 1 + 2**self.d).reshape(-1, *[1] * (x.ndim - 1))
        added = self._added(t, np.broadcast_to(x, (len(which), *x.shape)), y, which)[1]
        return np.maximum(guess, self._equation.variance(t, x, y) + added.max(0))


def _slopes(
    equation: Posed, t: Any, x: np.ndarray, y: Any, p: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a whole matrix h: the term, and its derivatives in p and in the diagonal of h."""
    is_full = equation.features["Hamiltonian"].hessian == "full"
    value, by_p, by_h = equation.slopes(t, x, y, p, h if is_full else h.diagonal(0, -2, -1))
    return value, by_p, by_h.diagonal(0, -2, -1) if is_full else 0 * by_p if by_h is None else by_h


def _to_rewards(equation: Posed, start: np.ndarray, scale: np.ndarray, T: float) -> np.ndarray:
    """The longest ways, (n, d), towards places whose worth would draw a path halfway there.

    For |p|² / 2 those are the places that beat the start in the Hopf-Lax formula.
    """
    rng, flat = np.random.default_rng(0), np.zeros((equation.d, equation.d))
    decades = rng.uniform(-_DECADES, _DECADES, _PLACES)
    ways = scale * 10 ** decades[:, None] * rng.standard_normal((_PLACES, equation.d))
    x = np.vstack([start, start + ways])
    g = equation.terminal(x)
    own = np.nan_to_num(_slopes(equation, T / 2, x, g[0], flat[0], flat)[0])
    worth = g + T / 2 * (equation.driver(T / 2, x, g[0], 0.0) + own)
    if obstacle := equation.features.get("Obstacle"):
        worth = np.maximum(worth, obstacle.payoff(T / 2, x))
    if wall := equation.features.get("Boundary"):
        worth = np.where(wall.gaps(x).min(1, keepdims=True) < 0, wall.value(T / 2, x), worth)
    ways = fences.inside(equation, x[1:]) - start
    towards = ways / scale**2 / ((ways / scale) ** 2).sum(1, keepdims=True)
    p = np.nan_to_num((worth[1:] - worth[0]) * towards, posinf=0, neginf=0)
    moves = T * _slopes(equation, T / 2, np.broadcast_to(start, p.shape), g[0], p, flat)[1]
    arrives = (moves * towards).sum(1) >= 0.5
    # Where the worth grows without bound, no domain would hold them all.
    if not arrives.any() or (np.abs(ways[arrives]) > scale * 10 ** (_DECADES - 1)).any():
        return ways[:0]
    ways = ways.clip(-np.abs(moves), np.abs(moves))[arrives]
    return ways[[*ways.argmin(0), *ways.argmax(0)]]
