"""A problem as a solver sees it: the coefficients and their structure, and not the answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.contracts.diffusion import Diagonal, Diffusion, Full
from harness.contracts.features import COEFFICIENTS, SIGNATURES
from harness.contracts.hamiltonian import linearised
from harness.contracts.implicit import sigma_at, z_of
from harness.contracts.survey import Survey, survey
from harness.contracts.walls import distance_of, with_normal

Function = Callable[..., Any]


@dataclass(frozen=True)
class Equation:
    """The coefficients, with the arguments and shapes that `Problem` gives.

    Under `ImplicitNoise`, `diffusion` takes z too, and reads 0 without it. Under a `MeanField`
    each takes `mean=`, and without it reads the statistics of the start.
    """

    d: int
    m: int
    T: float
    coupled: bool
    drift: Callable[..., Tensor]
    diffusion: Callable[..., Diffusion]
    driver: Callable[..., Tensor]
    terminal: Callable[..., Tensor]
    reads: Mapping[str, str]
    """The arguments that "drift", "diffusion" and "driver" touch, as letters out of "txyz".
    Under a `MeanField` also those of "statistics", and the mean counts as t. Likewise those of
    the "rate" and "land" of `Jumps`, and of the "term" of a `Hamiltonian`."""
    driftless: bool
    """Whether b = 0."""
    noises: int
    """The Brownian motions that move X. Sigma and Z have d columns, of which the rest are zero."""
    features: Mapping[str, Any] = field(default_factory=dict)
    """By the names of their kinds, such as "Obstacle". A solver meets those that it `handles`."""

    def numpy(self) -> "ArrayEquation":
        """The same coefficients on NumPy arrays."""
        return ArrayEquation(self)

    def given(self, mean: Callable[[Tensor], Tensor]) -> "Equation":
        """One player's equation, with no `MeanField`. `mean` maps t, (..., 1), to (..., k)."""

        def wrap(name: str, function: Function) -> Function:
            if name not in self.features["MeanField"].readers:
                return function
            if name == "terminal":
                return lambda x: function(x, mean=mean(torch.full_like(x[..., :1], self.T)))
            return lambda t, *others: function(t, *others, mean=mean(t))

        if "MeanField" not in self.features:
            return self
        others = {kind: each for kind, each in self.features.items() if kind != "MeanField"}
        reads = {name: letters for name, letters in self.reads.items() if name != "statistics"}
        return wrapped(replace(self, features=others, reads=reads), wrap)

    def linearised(self) -> "Equation":
        """With a first guess of the control in b and sigma, in the place of a `Hamiltonian`.

        It shows where X may go, and has another solution. Autograd does not follow the guess.
        """
        return linearised(self)

    def survey(self, points: Any) -> Survey:
        """What matters to u(0, `points`), (P, d). It is computed once for the same points."""
        given = points.detach().cpu() if isinstance(points, Tensor) else points
        starts = np.asarray(given, dtype=np.float64).reshape(-1, self.d)
        known = vars(self).setdefault("_surveys", {})
        if (key := starts.tobytes()) not in known:
            known[key] = survey(self, starts)
        return known[key]


def functions_of(equation: Equation) -> dict[str, Function]:
    """The coefficients and the functions of the features, by their names in `SIGNATURES`."""
    owners = dict.fromkeys(COEFFICIENTS, equation)
    owners |= {name: each for each in equation.features.values() for name in each.functions}
    functions = {name: getattr(owner, name) for name, owner in owners.items()}
    if {"Boundary", "Reflection"} <= equation.features.keys():
        functions["domain"] = distance_of(equation.features)
    return functions


def letters_of(equation: Equation, name: str) -> str:
    """The arguments of one of its functions."""
    return letters_under(equation.features, name)


def letters_under(features: Mapping[str, Any], name: str) -> str:
    """Those under these features."""
    if name == "term" and not features["Hamiltonian"].hessian:
        return SIGNATURES[name].letters.rstrip("h")
    return SIGNATURES[name].letters + "z" * (name == "diffusion" and "ImplicitNoise" in features)


def further_shapes(features: Mapping[str, Any], d: int) -> dict[str, tuple[int, ...]]:
    """The last axes of the arguments that only these features have, by their letters."""
    shapes: dict[str, tuple[int, ...]] = {}
    if jumps := features.get("Jumps"):
        shapes["e"] = (jumps.marks,)
    if hamiltonian := features.get("Hamiltonian"):
        shapes["p"] = (d,)
        if hamiltonian.hessian:
            shapes["h"] = (d, d) if hamiltonian.hessian == "full" else (d,)
    return shapes


def wrapped(equation: Equation, wrap: Callable[[str, Function], Function]) -> Equation:
    """The equation with `wrap(name, function)` in the place of each of its functions."""

    def within(owner: Any, names: tuple[str, ...], **more: Any) -> Any:
        return replace(owner, **{name: wrap(name, getattr(owner, name)) for name in names}, **more)

    features = {kind: within(each, each.functions) for kind, each in equation.features.items()}
    return within(equation, COEFFICIENTS, features=features)


def reading(equation: Equation, letter: str, change: Function) -> Equation:
    """The equation whose functions read `change(argument)` for the argument of this letter."""

    def wrap(name: str, function: Function) -> Function:
        if (i := letters_of(equation, name).find(letter)) < 0:
            return function
        return lambda *given, **mean: function(
            *given[:i], *map(change, given[i : i + 1]), *given[i + 1 :], **mean
        )

    return wrapped(equation, wrap)


def limited(equation: Equation, low: float, high: float) -> Equation:
    """The coefficients read y clipped to [low, high], which changes no solution inside it."""
    return reading(equation, "y", lambda y: y.clamp(low, high))


class ArrayEquation:
    """An `Equation` on float64 arrays. t may be a number, and y and z are broadcast to x."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self.d, self.m, self.T = equation.d, equation.m, equation.T
        self.coupled, self.reads, self.noises = equation.coupled, equation.reads, equation.noises
        self.features = wrapped(equation, lambda *named: partial(self._call, *named)).features

    def given(self, mean: Callable[[np.ndarray], np.ndarray]) -> "ArrayEquation":
        """As `Equation.given`."""
        return self._equation.given(lambda t: _tensor(mean(t.numpy()))).numpy()

    def linearised(self) -> "ArrayEquation":
        """As `Equation.linearised`."""
        return self._equation.linearised().numpy()

    def slopes(self, t: Any, x: Any, y: Any, p: Any, h: Any = 0.0) -> tuple[Any, Any, Any]:
        """Under a `Hamiltonian`: H, and its derivatives in p and in h. The last may be None."""
        feature = self._equation.features["Hamiltonian"]
        given = self._tensors("term", t, x, y, p, *[h] * bool(feature.hessian))
        value, by_p, by_h = feature.slopes(*[*given, None][:5])
        return value.numpy(), by_p.numpy(), by_h if by_h is None else by_h.numpy()

    def drift(self, t: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> np.ndarray:
        """b, (..., d)."""
        return self._call("drift", self._equation.drift, t, x, y, z)

    def noise(self, t: Any, x: Any, y: Any, dw: Any, z: Any = 0.0) -> np.ndarray:
        """sigma dW, (..., d)."""
        return self._sigma(t, x, y, z).apply(_tensor(dw)).numpy()

    def variance(self, t: Any, x: Any, y: Any, z: Any = 0.0) -> np.ndarray:
        """The diagonal of sigma sigma', (..., d)."""
        sigma = self._sigma(t, x, y, z)
        squares = _tensor(sigma.value) if isinstance(sigma.value, int | float) else sigma.value
        squares = squares.square().sum(-1) if isinstance(sigma, Full) else squares.square()
        return np.broadcast_to(squares.numpy(), np.shape(x))

    def z(self, t: Any, x: Any, y: Any, jacobian: Any) -> np.ndarray:
        """Z = D_x u sigma, (..., m, d). It is NaN where that is an equation with no solution."""
        at = self._tensors("diffusion", t, x, y)
        return z_of(self._equation, at[0], at[1], at[2], _tensor(jacobian)).numpy()

    def driver(self, t: Any, x: Any, y: Any, z: Any) -> np.ndarray:
        """f, (..., m)."""
        return self._call("driver", self._equation.driver, t, x, y, z)

    def terminal(self, x: Any) -> np.ndarray:
        """g, (..., m)."""
        return self._equation.terminal(_tensor(x)).numpy()

    def survey(self, points: Any) -> Survey:
        """As `Equation.survey`."""
        return self._equation.survey(points)

    def with_normal(self, kind: str, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the wall of a "Boundary" or "Reflection", (..., 1), and its gradient."""
        distance, normal = with_normal(self._equation.features[kind].domain, _tensor(x))
        return distance.numpy(), normal.numpy()

    def along(self, base: Any, line: Any, normal: Any) -> "ArrayEquation":
        """The equation of s = `normal` · X, with the coefficients read at `base` + s `line`.

        They are given 0 for z.
        """
        whole = self._equation
        base, line, normal = map(_tensor, (base, line, normal))

        def at(t: Tensor, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            return t, base + s * line, y, s.new_zeros(()).expand(*y.shape, whole.d)

        def diffusion(t: Tensor, s: Tensor, y: Tensor) -> Diffusion:
            row = normal.expand(*s.shape, whole.d)
            return Diagonal(whole.diffusion(*at(t, s, y)[:3]).z(row).norm(dim=-1))

        return replace(
            whole,
            d=1,
            noises=1,
            drift=lambda t, s, y, z: whole.drift(*at(t, s, y)) @ normal[:, None],
            diffusion=diffusion,
            driver=lambda t, s, y, z: whole.driver(*at(t, s, y)),
            terminal=lambda s: whole.terminal(base + s * line),
        ).numpy()

    def _sigma(self, t: Any, x: Any, y: Any, z: Any) -> Diffusion:
        return sigma_at(self._equation, *self._tensors("drift", t, x, y, z))

    def _call(self, name: str, function: Function, *arguments: Any) -> np.ndarray:
        return function(*self._tensors(name, *arguments)).numpy()

    def _tensors(self, name: str, *arguments: Any) -> list[Tensor]:
        given = dict(zip(SIGNATURES[name].letters, arguments, strict=False))
        lead = np.shape(given["x"])[:-1]
        last: dict[str, tuple[int, ...]]
        last = {"t": (1,), "x": (-1,), "y": (self.m,), "z": (self.m, self.d)}
        last |= further_shapes(self._equation.features, self.d)
        return [_tensor(value).expand(*lead, *last[letter]) for letter, value in given.items()]


def _tensor(array: Any) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float64))
