"""Under a Hamiltonian, where the best control leads: rough solutions, each on the last's paths."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.stopping.bellman import Value
from solvers.gauss_newton.stopping.training import Policy, training_paths
from solvers.toolkit.calculus import finite
from solvers.toolkit.chain import Chain, Motion
from solvers.toolkit.sigma import variances

ROUNDS, PATHS = 2, 128
USUAL = 0.75  # The quantile of the noise and the drift along paths that sets the reach.
SHARE_OF_DRIFT = 0.25  # Of the way that it goes in the time T.
LEAST_KEPT = 0.5  # Of the reach, from one round to the next.
STILL = 0.25  # The first reach of a coordinate that the guess leaves alone, as a share of its size.


def policy_of(values: Sequence[Value]) -> Policy:
    """The motion under the controls of these values, which may be of another grid."""

    def motion(t: Tensor, s: Tensor) -> Motion:
        now, chain = float(t.max()), values[0].inputs.chain
        n = min(len(values) - 1, sum(each.time <= now for each in values))
        dt = values[n].time - (values[n - 1].time if n else 0.0)
        return values[n].control(t, s, dt).motion(chain, t, s)

    return motion


def scouted(
    equation: Equation,
    guess: Chain,
    times: Sequence[float],
    starts: Tensor,
    solve: Callable[[Chain, Policy], Sequence[Value]],
    generator: torch.Generator,
) -> tuple[Chain, Policy]:
    """The chain of `equation` and a fair policy, from the chain of its first guess."""
    reach_of = partial(_reach, replace(guess, equation=equation), times, starts, generator)
    policy: Policy = guess.motion
    reach, size = reach_of(policy), starts.abs().amax(0)
    size = size.where((size > 0) & (guess.side == 0), 1.0)
    reach = reach.where(reach > 1e-9 * size, STILL * size)
    chain = replace(guess, equation=equation, constant=None, is_discounted=False, reach=reach)
    for _ in range(ROUNDS):
        policy = policy_of(solve(chain, policy))
        reach = reach_of(policy).maximum(LEAST_KEPT * reach)
        chain = replace(chain, reach=reach)
    return chain, policy


def _reach(
    chain: Chain, times: Sequence[float], starts: Tensor, generator: torch.Generator, policy: Policy
) -> Tensor:
    """How far each coordinate moves in the time T, but for its jumps."""
    T, found = chain.equation.T, []

    def watched(t: Tensor, s: Tensor) -> Motion:
        drift, sigma = policy(t, s)
        found.append((variances(sigma, s) * T).sqrt().maximum(SHARE_OF_DRIFT * T * drift.abs()))
        return drift, sigma

    training_paths(chain, times, starts, PATHS, generator, watched)
    sizes = finite(torch.cat(found))
    return sizes.kthvalue(round(USUAL * len(sizes)), 0).values
