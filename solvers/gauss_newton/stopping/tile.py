"""The work for start points that share a fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.floors import floors_of
from solvers.gauss_newton.stopping.answer import PARTS, Answer, answer_of, orders_of
from solvers.gauss_newton.stopping.bellman import Value
from solvers.gauss_newton.stopping.duality import evaluate
from solvers.gauss_newton.stopping.induction import values_at
from solvers.gauss_newton.stopping.inputs import NARROWEST, inputs_for
from solvers.gauss_newton.stopping.network import random_network
from solvers.gauss_newton.stopping.plan import coarsest_grid, refined, shares_for
from solvers.gauss_newton.stopping.scouting import policy_of, scouted
from solvers.gauss_newton.stopping.surface import Piece
from solvers.gauss_newton.stopping.training import Policy, training_paths
from solvers.toolkit.chain import Chain, chain_for

LOOKS, LOOKING_PATHS = 16, 1024  # About so many times and paths serve to choose the inputs.
FEW_INPUTS = 2  # Up to so many, a fit is so good that the grids get twice the steps.
FINE_CELLS = 10  # But only from so many `cells` on: at a low effort the fits are the larger error.
MOST_STABLE_STEPS = 500  # A stiffer drift shows as a large error.
ROUGHNESS = 16  # A first solution under a Hamiltonian gets the work of one in so many.
MANY_STEPS = 4  # A coarsest grid of so many times `cells` is halved once, and others twice.


class Solved(NamedTuple):
    """One tile."""

    answer: Answer
    piece: Piece | None
    shift: Tensor  # From the functions to Y0.
    warnings: list[str]
    updates: int


def solve_tile(
    equation: Equation,
    x0: Tensor,
    around: Tensor,
    settings: dict[str, Any],
    generator: torch.Generator,
    progress: Callable[[float], None],
) -> Solved:
    """At `x0`, (P, d), from a fit on paths that start at `around`."""
    guess, policy = equation, None
    if "Hamiltonian" in equation.features:
        guess = equation.linearised()
        # It only shows where to begin, so no survey need seek its pulses in time.
        guess = replace(guess, reads={k: v.replace("t", "") for k, v in guess.reads.items()})
    chain = chain_for(guess, around, generator, _box(guess, x0[0]))
    origins, cells = chain.inner(around), settings["cells"]
    least = max(cells, min(MOST_STABLE_STEPS, settings["stable_steps"]))
    times = coarsest_grid(equation, around, least, chain.is_exact and guess is equation)
    looks = [*times[: -1 : max(1, (len(times) - 1) // max(LOOKS, least))], equation.T]
    states = training_paths(chain, looks, origins, LOOKING_PATHS, generator).states
    is_sound = (states[-1] + equation.terminal(chain.outer(states[-1]))).isfinite().all(1)
    if 2 * is_sound.sum() < LOOKING_PATHS:
        return _lost(x0)

    def roughly(chain: Chain, policy: Policy) -> list[Value]:
        paths = training_paths(chain, times, origins, LOOKING_PATHS, generator, policy)
        inputs = inputs_for(chain, times, paths.states, times[-1] / len(times), generator, policy)
        network = random_network(inputs.count, settings["units"], x0, generator)
        shares = shares_for(settings, chain, [refined(times, ROUGHNESS)], len(x0), network)
        return values_at(times, paths, inputs, network, shares, generator, lambda _: None)

    if guess is not equation:
        chain, policy = scouted(equation, chain, times, origins, roughly, generator)
        states = training_paths(chain, looks, origins, LOOKING_PATHS, generator, policy).states
        is_sound = states[-1].isfinite().all(1)

    factors = [1]
    if equation.features["Obstacle"].dates is None or not chain.is_exact:
        factors = [1, 2, 4] if len(times) <= MANY_STEPS * cells else [1, 2]
    inputs = inputs_for(
        chain, looks, states, times[-1] / len(times) / factors[-1], generator, policy
    )
    if len(factors) > 2 and inputs.count <= FEW_INPUTS and FINE_CELLS <= cells > len(times) / 2:
        # A control that is held for a step loses far more than Euler's scheme does.
        factors = [4, 8, 16] if policy else [2, 4, 8]
    network = random_network(inputs.count, settings["units"], x0, generator)
    steps, planned = sum(factors) * (len(times) - 1), [refined(times, each) for each in factors]
    shares = shares_for(settings, chain, planned, len(x0), network)

    grids, found, updates = [], [], []

    def report(made: int) -> None:
        updates.append(made)
        progress(len(updates) / steps)

    for grid in planned:
        paths = training_paths(chain, grid, origins, shares.points, generator, policy)
        grids.append(values := values_at(grid, paths, inputs, network, shares, generator, report))
        found.append(evaluate(values, chain.inner(x0), shares, settings["tolerance"], generator))
        network = values[max(0, len(values) - 2)].network or network
        policy = policy and policy_of(values)
    answer, warnings = answer_of(chain, x0, found)
    spread = _spread(chain, states[-1][is_sound])
    piece = Piece(grids[-2:], shares.successors, spread, orders_of(chain, found)[0])
    zero = torch.zeros_like(x0[:, :1])
    return Solved(
        answer, piece, answer.y0[:, None] - piece.u(zero, x0, zero), warnings, sum(updates)
    )


def _spread(chain: Chain, s: Tensor) -> Tensor:
    """The standard deviation of each coordinate, but for the few paths that have jumped far."""
    if "Jumps" not in chain.equation.features:
        return s.std(0)
    return (s - s.median(0).values).abs().median(0).values.maximum(NARROWEST * s.std(0))


def _lost(x0: Tensor) -> Solved:
    nan = x0[:, 0] * torch.nan
    answer = Answer(nan, x0 * torch.nan, nan, nan, nan, nan[:, None].expand(-1, len(PARTS)))
    return Solved(answer, None, nan[:, None], [], 0)


def _box(equation: Equation, start: Tensor) -> tuple[Tensor, Tensor] | None:
    """The floors that an Euler step may cross, as that of a variance is at 0."""
    level, side, _ = floors_of(equation, start)
    if not side.any():
        return None
    inside = level + 1e-12 * (start - level)  # On the floor itself a root has no derivative.
    return inside.where(side > 0, -math.inf), inside.where(side < 0, math.inf)
