"""The jumps within a time step, given that there is one, as a function of a few normal numbers.

A mean over them needs no luck to meet a rare jump, and can be taken over Sobol' points.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from harness import Jumps

LARGEST_MARK = 7.0  # Not far beyond, the normal distribution function rounds to 1.
LEFT_OUT = 1e-10  # The far tail of Poisson's law, which rounding might never let a sum reach.


def counts(mean: Tensor, uniform: Tensor) -> Tensor:
    """The quantiles of Poisson's law with this mean, given that the count is not 0."""
    mean, count = mean.clamp(min=1e-300), torch.ones_like(uniform)
    log_mean, log_chance = mean.log(), -mean - (-(-mean).expm1()).log()
    for k in itertools.count(1):
        log_chance = log_chance + log_mean - math.log(k)
        uniform = uniform - log_chance.exp()
        if not (more := uniform > LEFT_OUT).any():
            break
        count += more
    return count


def after_some(
    jumps: Jumps,
    t: Tensor,
    x: Tensor,
    mean: Tensor,
    normal: Tensor,
    draw: Callable[[Tensor], Tensor],
) -> Tensor:
    """x, (n, d), after at least one jump, where `mean`, (n, 1), are expected.

    The first of `normal`, (n, 1 + marks), gives their count, and the others the sum of their marks.
    A Brownian bridge shares that sum out, with further normal numbers from `draw(rows)`.
    """
    left = counts(mean.detach(), torch.special.ndtr(normal[:, :1]))
    total, rows, x = left.sqrt() * normal[:, 1:], torch.arange(len(x), device=x.device), x.clone()
    while len(rows):
        e = total / left + (1 - 1 / left).sqrt() * draw(rows)
        x[rows] = jumps.land(t[rows], x[rows], e.clamp(-LARGEST_MARK, LARGEST_MARK))
        more = (left[:, 0] > 1).nonzero()[:, 0]
        rows, total, left = rows[more], (total - e)[more], left[more] - 1
    return x
