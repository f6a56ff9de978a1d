"""Tells an answer that is none, and finds where a run first gave no number."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.contracts.equation import Equation, Function, letters_of, wrapped
from harness.contracts.stepper import horizon
from harness.record import EXPLOSION, VAGUE, Answer

_EXPLODED = 1e6
"""A loss this many times the square of any value in sight is no slow convergence."""
_PATHS = 64
_ADVICE = "try more steps or a lower lr"


class Found(BaseException):
    """Unwinds a solver, with the place where a coefficient gave no number."""


def exploded(
    figures: Mapping[str, np.ndarray], y0: np.ndarray, equation: Equation, points: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """At which of `points` a diagnostic named as a loss has exploded, and that in words."""
    losses = [values for name, values in figures.items() if name.endswith("loss")]
    loss = np.fmax.reduce([np.zeros(len(y0)), *losses])
    if loss.max() <= _EXPLODED:
        return np.zeros(len(y0), bool), None
    with np.errstate(all="ignore"):
        sizes = np.concatenate(_nearby(equation, points), -1)
        scale = np.nan_to_num(sizes**2, posinf=0).max((1, 2), initial=1.0)
        # The driver may truly grow Y far above g; but Y0 explodes with the loss, so only so far.
        lost = loss > _EXPLODED * np.clip((y0**2).sum(1), scale, _EXPLODED * scale)
    lost &= np.isfinite(y0).all(1)
    if not lost.any():
        return lost, None
    worst = np.where(lost, loss, 0).argmax()
    return lost, f"{EXPLOSION} to {loss[worst]:.1e}, with Y0 at {y0[worst, 0]:.6g}; {_ADVICE}"


def disowned(answer: Answer, equation: Equation, points: np.ndarray) -> Answer:
    """A run's answer, without Y0 where its own error estimate exceeds the size of the solution.

    That size is what Y0 is at least, by the estimate. Where Y0 is near 0, it is the size of g.
    """
    if answer.error is None or not np.isfinite(answer.y0).all():
        return answer
    error = np.nan_to_num(answer.error, nan=0.0, posinf=np.inf)
    size = (np.hypot.reduce(np.abs(answer.y0), 1) - error).max(initial=0.0)
    if (error > size).any():
        with np.errstate(all="ignore"):
            g, f = _nearby(equation, points[:: -(-len(points) // _PATHS)])
            size = max(size, np.nan_to_num(np.abs(g), posinf=0).mean() or np.nanmedian(np.abs(f)))
    if not (lost := error > size).any():
        return answer
    worst = error.argmax()
    cause = (
        f"{VAGUE}, {error[worst]:.1e}, exceeds the size of the solution, about {size:.1e}; it gave "
        f"{answer.y0[worst, 0]:.6g}"
    )
    return replace(answer, y0=np.where(lost[:, None], np.nan, answer.y0), cause=cause)


def _nearby(equation: Equation, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g or what stopping pays, and T f, (P, paths, m), as far from `points` as the noise goes."""
    arrays, x0 = equation.numpy(), np.repeat(points[:, None], _PATHS, axis=1)
    T = horizon(equation, points)
    dw = np.random.default_rng(0).normal(size=x0.shape) * T**0.5
    x = x0 + arrays.linearised().noise(0.0, x0, arrays.terminal(x0), dw)
    g = arrays.terminal(x)
    f = T * arrays.driver(T / 2, x, g, 0.0)
    for name, function in (("Boundary", "value"), ("Obstacle", "payoff")):
        if feature := arrays.features.get(name):
            g = np.fmax(np.abs(g), np.abs(getattr(feature, function)(T / 2, x)))
    return g, f


def watched(equation: Equation) -> Equation:
    """The coefficients raise `Found` at the first value that is not finite."""

    def watch(name: str, function: Function) -> Function:
        letters = letters_of(equation, name)

        def call(*arguments: Tensor, **mean: Tensor) -> Any:
            value = function(*arguments, **mean)
            with suppress(RuntimeError, IndexError):  # Tensors under torch.func cannot be read.
                numbers = torch.as_tensor(getattr(value, "value", value))
                if not (numbers.isfinite().all() and all(v.isfinite().all() for v in arguments)):
                    raise Found(_place(name, dict(zip(letters, arguments, strict=False)), numbers))
            return value

        return call

    return wrapped(equation, watch)


def _place(name: str, arguments: dict[str, Tensor], value: Tensor) -> str:
    lead = arguments["x"].shape[:-1]

    def rows(tensor: Tensor) -> Tensor:
        if tensor.shape[: len(lead)] != lead:
            tensor = tensor.expand(*lead, tensor.shape[-1])
        return tensor.detach().reshape(lead.numel(), -1)

    given = {letter: rows(tensor) for letter, tensor in arguments.items()}
    sound = torch.stack([tensor.isfinite().all(1) for tensor in given.values()]).all(0)
    own = sound & ~rows(value).isfinite().all(1) if value.ndim else sound & ~value.isfinite()
    faults = (own if own.any() else ~sound).nonzero()[:, 0]
    row = faults[given["t"][faults, 0].argmin() if "t" in given else 0]
    at = ", ".join(f"{k} = {_short(v[row])}" for k, v in given.items() if k != "z")
    if not own.any():
        return f"the solver's own values were not finite when it called {name} at {at}; {_ADVICE}"
    if max(float(tensor[row].abs().max()) for tensor in given.values()) > 1e8:
        return f"{name} first gave no number at {at}, where the values had blown up; {_ADVICE}"
    if name == "term":
        return f"term first gave no number at {at}; a fit tries any p and h, so bound the control"
    return (
        f"{name} first gave no number at {at}; a time step can leave its domain, so clamp its "
        "arguments to that"
    )


def _short(values: Tensor) -> str:
    words = [f"{value:.4g}" for value in values.tolist()]
    if len(words) > 6:
        words = [*words[:3], "...", f"from {values.min():.4g} to {values.max():.4g}"]
    return words[0] if len(words) == 1 else f"({', '.join(words)})"
