"""Where the noise of a coordinate vanishes, as that of a price or of a variance does at zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.terminal import variances
from solvers.toolkit.control import reads_hessian

MOST_AXES = 200  # Each axis is searched by itself, at a cost of d² in all.
ROUNDS, APPROACH = 8, 0.75  # Each round goes this share of the way to the zero that it foresees.
FARTHEST = 50  # In standard deviations of the noise. No path gets to a zero beyond that.
PROPORTIONAL = 1.9  # A variance that vanishes with this power or more keeps paths off the floor.


class Floors(NamedTuple):
    """The variance of coordinate i vanishes as |x_i - level_i|^power_i. Each is (d,)."""

    level: Tensor
    side: Tensor  # 1 if paths stay above the level, -1 if below, and 0 if there is none.
    power: Tensor

    def without(self, axes: Tensor) -> "Floors":
        """With none on the `axes` that are true."""
        return self._replace(side=self.side * ~axes)

    @property
    def reachable(self) -> bool:
        """Whether paths may touch one."""
        return bool(((self.side != 0) & (self.power < PROPORTIONAL)).any())


def floors_of(equation: Equation, start: Tensor) -> Floors:
    """Those that lie along the axes through `start`, (d,), and that the drift does not cross.

    Newton's method on V / V', where V is the variance, finds the zero of a power in one step.
    """
    d, none = equation.d, torch.zeros_like(start)
    is_guessed, equation = reads_hessian(equation), equation.linearised()
    if "x" not in equation.reads["diffusion"] or d > MOST_AXES:
        return Floors(none, none, none)
    t, y = start.new_full((d, 1), equation.T / 2), equation.terminal(start[None]).expand(d, -1)

    def on_axes(values: Tensor) -> Tensor:
        return start.expand(d, d).diagonal_scatter(values)

    def variance(values: Tensor) -> Tensor:
        x = on_axes(values)
        return variances(equation.diffusion(t, x, y), x)[:, 0].diagonal()

    deviation = (equation.T * variance(start)).sqrt()
    x, nudge, is_found = start, 1e-4 * deviation, deviation > 0
    for _ in range(ROUNDS):
        below, here, above = (variance(x + side * nudge) for side in (-1, 0, 1))
        slope = (above - below) / 2
        power = 1 / (1 - here * (above - 2 * here + below) / slope**2)
        distance = power * nudge * here / slope
        level = x - distance
        is_found &= (power > 0) & ((start - level).abs() < FARTHEST * deviation)
        x = torch.where(is_found, x - APPROACH * distance, start)
        nudge = torch.where(is_found, 1e-3 * (x - level).abs(), 0.0)
    reach = start - level
    level = torch.where(is_found & (level.abs() > 1e-6 * reach.abs()), level, 0.0)
    side = torch.where(is_found, reach.sign(), 0.0)
    edge = torch.where(is_found, level + 1e-8 * reach, start)
    push = side * equation.drift(t, on_axes(edge), y, y.new_zeros(*y.shape, d)).diagonal()
    vanishes = variance(edge) < 1e-3 * variance(start)
    is_found &= vanishes & (push * equation.T > -1e-4 * reach.abs())
    if is_guessed:  # The true control may cross a zero of the guessed one, unless g ends there.
        beyond = equation.terminal(on_axes(level - 1e-3 * reach))[:, 0]
        is_found &= (level == 0) | ~beyond.isfinite()
    return Floors(level, side * is_found, torch.where(is_found, power, 0.0))
