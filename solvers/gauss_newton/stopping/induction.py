"""The values at all times of one grid, fitted backwards from T."""

from collections.abc import Callable, Sequence

import torch

from solvers.gauss_newton.stopping.bellman import Value, expected, step
from solvers.gauss_newton.stopping.inputs import Inputs
from solvers.gauss_newton.stopping.network import Network, fitted
from solvers.gauss_newton.stopping.plan import Shares
from solvers.gauss_newton.stopping.training import Training
from solvers.toolkit.chain import stops_at

EDGE = 0.02  # The share of the states, at each end of a coordinate, that no control is read from.


def values_at(
    times: Sequence[float],
    paths: Training,
    inputs: Inputs,
    network: Network,
    shares: Shares,
    generator: torch.Generator,
    report: Callable[[int], None],
) -> list[Value]:
    """V at each time after 0. Each fit starts from the next, and the first from `network`.

    `report` is told of each fit, with the steps that it took.
    """
    chain, stops = inputs.chain, stops_at(inputs.chain.equation, times)
    values = [Value(inputs, times[-1], stops[-1], None)]
    for n in range(len(times) - 2, 0, -1):
        later, s = values[-1], paths.states[n]
        t, x = torch.full_like(s[:, :1], times[n]), chain.outer(s)
        found = expected(later, t, s, shares.fit_successors, generator)
        payoff = chain.equation.features["Obstacle"].payoff(t, x)
        targets = step(later, t, s, found).value
        rows = inputs.of(t, s, x, payoff), inputs.growth(payoff), targets, paths.weights[n]
        kept = torch.cat(rows, 1).isfinite().all(1)
        if kept.any():
            # Without a floor, a fit that dips below 0 would have a worthless option exercised.
            floor = step(later, t, s, found._replace(mean=found.least)).value[kept].min()
            # The value changes fastest just before T.
            most = max(shares.iterations, shares.first_iterations)
            limits = max(shares.iterations, round(most / len(values))), 2 * most
            read, growth, targets, weights = (each[kept] for each in rows)
            network, steps = fitted(network, read, growth, targets, weights, float(floor), limits)
            report(steps)
        core = None if chain.reach is None else s.nanquantile(s.new_tensor([EDGE, 1 - EDGE]), 0)
        values.append(Value(inputs, times[n], stops[n], network, core))
    return values[::-1]
