"""The paths on which the values are fitted."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.toolkit.chain import Chain, Motion, normal_like

HEAD_START = 0.5  # Half of the paths have run for up to this share of T, so u holds beside x0 too.
WIDE_SHARE, WIDEST = 0.25, 2.0  # These have up to so many times the noise, and hold the tails.
LEAST_WEIGHT = 0.02  # Of a residual after a jump, however rare, so that u holds there too.
EXPLORATION = 0.5  # Of its reach: noise on each coordinate, to show a control where else to go.

Policy = Callable[[Tensor, Tensor], Motion]
"""Of t and s."""


class Training(NamedTuple):
    """Each has an entry for each time."""

    states: list[Tensor]
    weights: list[Tensor]
    """Of the residuals, (count, 1). They make up for the rare jumps that the paths seek."""


def training_paths(
    chain: Chain,
    times: Sequence[float],
    starts: Tensor,
    count: int,
    generator: torch.Generator,
    policy: Policy | None = None,
) -> Training:
    """`count` paths about those from the states `starts`."""
    s = starts[torch.randint(len(starts), (count,), generator=generator, device=starts.device)]
    lead, width = torch.empty_like(s[:, :1]).repeat(2, 1, 1).uniform_(generator=generator)
    lead = HEAD_START * times[-1] * (2 * lead - 1).clamp(min=0)
    width = 1 + (WIDEST - 1) * (1 - width / WIDE_SHARE).clamp(min=0)
    # Paths, unlike a Gaussian cloud, keep to where the coefficients are defined.
    head = [
        (a, (lead - a).clamp(0, b - a)) for a, b in pairwise(times) if a < HEAD_START * times[-1]
    ]

    def explored(s: Tensor, dt: Tensor | float) -> Tensor:
        if chain.reach is None:
            return s
        return s + EXPLORATION * chain.reach * (dt / times[-1]) ** 0.5 * normal_like(s, generator)

    s, policy = explored(s, times[-1]), policy or chain.motion
    states, ratios = [s], [torch.ones_like(lead)]
    for begin, dt in head + [(a, torch.full_like(lead, b - a)) for a, b in pairwise(times)]:
        t, normal = begin + dt / 2, normal_like(s, generator)
        s, ratio = chain.moved(t, s, dt, policy(t, s), normal, generator, True, width)
        states.append(s := explored(s, dt))
        ratios.append(ratios[-1] * ratio)
    weights = [ratio.sqrt().clamp(min=LEAST_WEIGHT) for ratio in ratios]
    return Training(states[len(head) :], weights[len(head) :])
