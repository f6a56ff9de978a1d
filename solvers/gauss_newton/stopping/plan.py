"""The grids of time on which an obstacle is solved, and the work that each step gets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from torch import Tensor

from harness import Equation
from solvers.gauss_newton.stopping.network import Network
from solvers.toolkit.chain import SAME_TIME, Chain, times_for

SUCCESSORS = 45  # For each of the solver's `samples`, where they are cheapest.
COST_OF_D, COST_OF_INPUT = 28, 12  # So many of each double the cost of a successor.
COST_OF_JUMPS, COST_OF_ONE = 3.5, 0.2  # Jumps multiply it, and more so with each in a step.
COST_OF_CONTROL = 2.0  # So does a Hamiltonian, by its differences and its first rough solutions.
FIT_SHARE = 0.3  # Of the successors. The others go to the bounds.
PRODUCTS = 2e5  # For each of the solver's `samples`: multiplications in the Gram matrices.
POINTS_PER_WEIGHT = 12
LEAST_PATHS = 64  # For bounds. Each point of a large grid may get fewer, and then has none.
MOST_COPIES, FIRST_SUCCESSORS = 64, 256  # For Z0: of a start point, and the least of each copy.


class Shares(NamedTuple):
    """The sizes on one time step."""

    points: int
    fit_successors: int
    iterations: int
    first_iterations: int
    paths: int
    least_paths: int
    successors: int
    first_successors: int
    copies: int


def shares_for(
    settings: dict[str, Any],
    chain: Chain,
    grids: Sequence[Sequence[float]],
    count: int,
    network: Network,
) -> Shares:
    """For all these grids together, and `count` start points."""
    equation, steps = chain.equation, sum(len(grid) - 1 for grid in grids)
    inputs, weights = network.widths[0], len(network.weights)
    cost = 1 + equation.d / COST_OF_D + inputs / COST_OF_INPUT
    if has_jumps := "Jumps" in equation.features:
        cost *= COST_OF_JUMPS + COST_OF_ONE * chain.usual_rate * equation.T * len(grids) / steps
    if chain.reach is not None:
        cost *= COST_OF_CONTROL
    each = SUCCESSORS * settings["samples"] / cost / steps
    products = PRODUCTS * settings["samples"] / steps / weights**2
    points = max(settings["points"] // 2, min(POINTS_PER_WEIGHT * weights, int(products / 4)))
    most = settings["iterations"]
    inner = _power_of_two(
        math.sqrt(each / count) / (4 if inputs > 1 or has_jumps else 16), 16, 1024
    )
    least = max(4, LEAST_PATHS * min(count, 8) // count)
    paths = max(least, int((1 - FIT_SHARE) * each / inner / count))
    return Shares(
        points=points,
        fit_successors=_power_of_two(FIT_SHARE * each / points, 16, 256),
        iterations=max(min(3, most), min(most // 10, int(products / points))),
        first_iterations=max(2, most // 3),
        paths=paths,
        least_paths=least,
        successors=inner,
        first_successors=max(inner, FIRST_SUCCESSORS),
        copies=min(MOST_COPIES, max(4, paths * inner // (8 * FIRST_SUCCESSORS))),
    )


def _power_of_two(about: float, least: int, most: int) -> int:
    return 2 ** round(math.log2(min(max(about, least), most)))


def coarsest_grid(equation: Equation, starts: Tensor, steps: int, is_exact: bool) -> list[float]:
    """The dates alone, if a step between them is exact. Otherwise at least `steps`."""
    obstacle = equation.features["Obstacle"]
    if is_exact and obstacle.dates is not None:
        return times_for(equation, 1)
    others = []
    if "t" in "".join(equation.reads.values()):
        others += equation.survey(starts).times.tolist()
    if obstacle.dates is None:
        others += _moments_of_payoff(equation, starts)
    return times_for(equation, steps, others)


def _moments_of_payoff(equation: Equation, starts: Tensor) -> list[float]:
    """The times about its pulses, and on each side of a jump on which it is ever the larger."""
    payoff, nudge = equation.features["Obstacle"].payoff, 2 * SAME_TIME * equation.T
    # The survey looks along t at the driver, so the payoff stands in for one.
    survey = replace(
        equation,
        driver=lambda t, x, y, z: payoff(t, x).clamp(min=-1e100),
        reads={**equation.reads, "driver": "tx"},
    ).survey(starts)
    x, moments = starts.new_tensor(survey.x[-1]), []
    for time in survey.times.tolist():
        before, after = (payoff(0 * x[:, :1] + time + side * nudge, x) for side in (-1, 1))
        moments += [time - nudge] * bool((before > after).any())
        moments += [time + nudge] * bool((after > before).any())
    return moments


def refined(times: list[float], factor: int) -> list[float]:
    """With each step cut into `factor`."""
    inner = [a + (b - a) * k / factor for a, b in pairwise(times) for k in range(factor)]
    return [*inner, times[-1]]
