"""Scores a solver's Z0, u and Z against an exact solution, along test paths of the true process."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import process_time

import numpy as np
import torch
from torch import Tensor

from harness.contracts.equation import Equation
from harness.contracts.implicit import with_z
from harness.contracts.probe import exact_of
from harness.contracts.problem import Problem
from harness.contracts.stepper import Stepper, horizon, with_own_mean
from harness.errors import ContractError, one_line
from harness.plugins.functions import Functions
from harness.record import Answer

Exact = Callable[[Tensor, Tensor], Tensor]

PATHS = 256
"""Test paths of a run, shared between its start points, which get at least two each."""
STEPS = 100
"""Euler steps of a test path over the whole horizon."""
TIMES = 20
"""The times at which a function that holds at any time is scored."""
_ROWS = 10
"""Z takes a backward pass for each of its rows. With k times as many, it is scored at every k-th
time, on a k-th of the paths."""


def function_errors(
    answers: list[Answer], functions: Functions, problem: Problem, equation: Equation, total: int
) -> list[Answer]:
    """The answers of stacked seeds with their `squares`, in runs of `total` start points.

    All seeds are tried on the same paths. Y0 outlives a faulty u.
    """
    seeds, z0s = len(answers), [answer.z0 for answer in answers if answer.z0 is not None]
    x0 = functions.x0[: len(answers[0].y0)].to("cpu", torch.float64)[:, None]
    if not any(np.isfinite(each.y0).any() for each in answers) or not (functions.has["z"] or z0s):
        return answers
    scored = list(problem.scored or range(problem.m))
    squares: dict[str, Tensor] = {}
    warnings, spent = {}, 0.0

    def add(name: str, value: Tensor, exact: Tensor) -> None:
        value, exact = value[:, :, scored].unflatten(0, (seeds, -1)), exact[:, :, scored]
        known = exact.isfinite()
        gaps = (value - exact)[:, known].square().sum(1)
        sums = torch.stack([gaps, exact[known].square().sum().expand_as(gaps)], 1)
        squares[f"{name}_error"] = squares.get(f"{name}_error", 0) + sums

    try:
        if (u := exact_of(problem)) is None:
            return answers
        if {"drift", "diffusion"} & {*getattr(equation.features.get("MeanField"), "readers", ())}:
            equation = with_own_mean(equation, u)
        if z0s:
            z0 = _exact_z(u, equation, torch.zeros_like(x0[..., :1]), x0)
            add("z0", torch.tensor(np.concatenate(z0s))[:, None], z0[..., : z0s[0].shape[-1]])
        thinning = math.ceil(equation.m / _ROWS)
        start = x0.expand(-1, max(2, PATHS // (total * thinning)), -1)
        T = horizon(equation, x0[:, 0])
        times = _times(functions, T)
        for n, (t, paths) in enumerate(_states(u, equation, start, times, T)):
            at, alive = [part.repeat(seeds, 1, 1) for part in (t, paths.x)], paths.alive
            true = {"u": paths.y.where(alive, math.nan)}
            if n % thinning == min(thinning, len(times)) // 2:
                true["z"] = paths.z.where(alive[..., None], math.nan)
            for name, exact in true.items():
                if functions.has[name] and name not in warnings:
                    try:
                        began = process_time()
                        add(name, getattr(functions, name)(*at), exact)
                        spent += process_time() - began
                    except Exception as error:
                        squares.pop(f"{name}_error", None)
                        warnings[name] = f"The solver's {name} is not scored: {one_line(error)}."
    except Exception as error:
        squares, warnings = {}, {"exact": _unscored(error)}
    if spent > 2 + sum(answer.seconds for answer in answers):
        warnings["clock"] = "Its u and Z took longer than solve, and that is not in its time."
    return [
        replace(
            answer,
            squares={name: sums[seed].tolist() for name, sums in squares.items()},
            warnings=[*answer.warnings, *warnings.values()],
        )
        for seed, answer in enumerate(answers)
    ]


def _unscored(error: Exception) -> str:
    return f"u and Z are not scored, since `exact` fails along the paths: {one_line(error)}."


def _times(functions: Functions, T: float) -> list[float]:
    times = np.arange(TIMES) * T / TIMES if functions.times is None else functions.times
    return [float(t) for t in times if functions.has["z"] and 0 <= t < T * (1 - 1e-6)]


def _states(
    u: Exact, equation: Equation, x: Tensor, times: list[float], T: float
) -> Iterator[tuple[Tensor, Stepper]]:
    """t and the true process at each of `times`. Every run gets the same noise.

    Under a Hamiltonian the paths follow the first guess of the control.
    """
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    paths = Stepper(equation.linearised(), x, u, partial(_exact_z, u, equation))
    for time in times:
        steps = math.ceil(STEPS * (time - paths.now) / T - 1e-3)
        for until in np.linspace(paths.now, time, steps + 1)[1:].tolist():
            paths.step(until, normal(x.shape))
        yield torch.full_like(paths.t, time * (math.inf > equation.T)), paths


def _exact_z(u: Exact, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    """Z. It is NaN, and so not scored, where autograd cannot follow `exact`."""
    try:
        return with_z(u, equation, t, x)[1]
    except (ContractError, RuntimeError):
        return x.new_full((*x.shape[:-1], equation.m, equation.d), math.nan)
