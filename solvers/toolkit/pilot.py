"""A cheap first look at a problem, for the start of Y0 and for the scale of the networks."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from harness import Equation, Task
from solvers.toolkit.calculus import finite, with_jacobian
from solvers.toolkit.layout import join
from solvers.toolkit.paths import Paths
from solvers.toolkit.players import own_paths
from solvers.toolkit.sampling import blank, walk
from solvers.toolkit.seeds import at_any_point, normal
from solvers.toolkit.sigma import sigma_and_z
from solvers.toolkit.smoothness import is_smooth

PILOT_PATHS = 256
RUNAWAY = 1000
"""A pilot path has blown up if its Y is this many times both g and that of the median path."""


def terminal_guess(equation: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Y = g(X) and Z = 0, which the coefficients read on pilot paths.

    A sigma that reads z gets the Z of g, since 0 would give the paths a wrong spread.
    """
    if "z" in equation.reads["diffusion"]:
        g, gradient = with_jacobian(equation.terminal, x.detach())
        return g, sigma_and_z(equation, t, x, g, finite(gradient))[1]
    return equation.terminal(x), blank(equation, x)[1]


def pilot_x(paths: Paths, dw: Tensor) -> Tensor:
    """X on the time grid, under `terminal_guess`."""
    if not paths.equation.coupled:
        return paths.x_path(dw)
    path = [paths.start(dw)]
    for t, dw_n in paths.each_step(dw):
        path.append(paths.x_step(t, path[-1], *terminal_guess(paths.equation, t, path[-1]), dw_n))
    return join(path)


class Pilot:
    """Paths of X, and of Y from g(X_T) backwards with Z = 0, and their sizes, each (1, P, 1, k).

    They lie on the grid of `paths`, or else on the coarse grids where one network for all times
    trains. Those are too coarse for a stiff f to read Y, so there it reads g.
    """

    @torch.no_grad()
    def __init__(self, task: Task, paths: Paths | None = None) -> None:
        self.task, self._paths, equation = task, paths, task.equation
        if paths is None:
            t, self.x = walk(task, partial(terminal_guess, equation), PILOT_PATHS, equation.T)
            self.y = self._summed(t, lambda x, y: equation.terminal(x))[:-1]
        else:
            self.x = pilot_x(paths, paths.noise(PILOT_PATHS))
            self.y = self._tamed(paths.times(self.x)[1:])
        own = own_paths(task, PILOT_PATHS) or PILOT_PATHS
        self.y0 = self.y[:1, :, :own].mean(2, keepdim=True)
        self.x_mean, self.x_spread = standard(self.x)
        self.y_mean, self.y_spread = standard(self.y)

    def _summed(self, t: Tensor, read: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Y by steps that end at the times `t`, where f reads `read(x, y)`."""
        equation, dt = self.task.equation, self.task.equation.T / len(t)
        paths, z = self._paths, blank(equation, self.x[:1])[1]
        y = [paths.terminal(self.x) if paths else equation.terminal(self.x[-1:])]
        for t_n, x_n in zip(t.split(1)[::-1], self.x.split(1)[::-1], strict=False):
            f = finite(equation.driver(t_n, x_n, read(x_n, y[-1]), z))
            y.append(y[-1] + dt * (paths.while_inside(f, len(t) - len(y)) if paths else f))
        return join(y[::-1])

    def _tamed(self, t: Tensor) -> Tensor:
        """With Z = 0 each Y keeps all of its path's noise, and a driver such as y² may blow that up
        though u is tame. From a start point where it does, f reads the mean of Y over the paths.
        """
        y = self._summed(t, lambda x, y: y)
        if "y" not in self.task.equation.reads["driver"]:
            return y
        peaks, ends = (part.abs().amax((0, 3), keepdim=True) for part in (y, y[-1:]))
        usual = peaks.median(2, keepdim=True).values + ends.amax(2, keepdim=True)
        tame = ((peaks <= RUNAWAY * usual) & peaks.square().isfinite()).all(2, keepdim=True)
        # Both sums are always made: to ask whether any point is wild would wait for the device.
        return y.where(tame, self._summed(t, lambda x, y: y.mean(2, keepdim=True).expand_as(y)))

    def is_smooth(self) -> bool:
        """Whether g is, around every start point at which it is a number."""
        ends = self.x[-len(self.x) // 4 :].flip(0)
        return is_smooth_at(self.task, ends, self.y0.isfinite().all((0, 2, 3)))


def is_smooth_at(task: Task, ends: Tensor, counts: Tensor) -> bool:
    """Whether g is around the `ends`, (N, P, B, d), of each start point that `counts`, (P,)."""
    dw = normal(task, *ends.shape, spread=math.sqrt(task.equation.T))
    if ends.is_meta:
        return True
    ends, dw = (part.transpose(0, 1).flatten(1, 2).double() for part in (ends, dw))
    smooth = is_smooth(task.equation, task.x0[:, None].double(), ends, dw)
    return not at_any_point(task, ~smooth & counts, "g has a kink")


def standard(cloud: Tensor, otherwise: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The mean and the spread of (N, P, B, k) over time and paths; `otherwise` for no spread."""
    mean = cloud.double().mean((0, 2), keepdim=True)
    spread = (cloud - mean).square().mean((0, 2), keepdim=True).sqrt()
    return mean.to(cloud), spread.where(spread > 1e-12 + 1e-7 * mean.abs(), otherwise).to(cloud)


class Scaling(nn.Module):
    """Standardises what goes into the networks and what comes out, if the budget asks for it."""

    x_mean: Tensor
    x_spread: Tensor
    y_mean: Tensor
    y_spread: Tensor
    z_spread: Tensor

    def __init__(self, paths: Paths, pilot: Pilot | None) -> None:
        super().__init__()
        budget = paths.task.budget
        self.scales_x, self.scales_y = budget.scale_inputs, budget.scale_outputs
        self._z_unit, self._sizes_z = 1 / math.sqrt(paths.equation.T), budget.z_size != "authors"
        if pilot is not None:
            for name in ("x_mean", "x_spread", "y_mean", "y_spread"):
                self.register_buffer(name, getattr(pilot, name))
            # Var Y = E int |Z|^2 dt, which the d entries of a row of Z share.
            y = pilot.y.double()
            noise = standard(y - y.mean(2, keepdim=True), self.y_spread)[1]
            entry = noise.to(pilot.y) * self._z_unit / math.sqrt(paths.equation.d)
            self.register_buffer("z_spread", entry[..., None])

    def standardise_over(self, x: Tensor) -> None:
        """From now on, standardise the inputs over the cloud `x`, whatever the budget says."""
        self.scales_x = True
        for name, value in zip(("x_mean", "x_spread"), standard(x), strict=True):
            self.register_buffer(name, value)

    def inputs(self, x: Tensor) -> Tensor:
        """What a network reads in place of X."""
        return (x - self.x_mean) / self.x_spread if self.scales_x else x

    def direction(self, dx: Tensor) -> Tensor:
        """The change in a network's input when X changes by dx."""
        return dx / self.x_spread if self.scales_x else dx

    def dy(self, change: Tensor) -> Tensor:
        """The change in Y when a network's output changes."""
        return change * self.y_spread if self.scales_y else change

    def y(self, output: Tensor) -> Tensor:
        """Y from a network's output."""
        return output * self.y_spread + self.y_mean if self.scales_y else output

    def z(self, output: Tensor, divisor: int = 1) -> Tensor:
        """Z from a network's output, (..., m, d), which its authors divide by `divisor`."""
        if self._sizes_z:
            return output * self.z_spread
        z = output if divisor == 1 else output / divisor
        return z * (self._z_unit * self.y_spread[..., None]) if self.scales_y else z

    def jacobian(self, jacobian: Tensor) -> Tensor:
        """D_x Y from the derivative of a network's output by its input."""
        if not (self.scales_x or self.scales_y):
            return jacobian
        above = self.y_spread[..., None] if self.scales_y else 1.0
        below = self.x_spread[..., None, :] if self.scales_x else 1.0
        return jacobian * (above / below)
