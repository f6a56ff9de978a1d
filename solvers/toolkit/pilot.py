"""A cheap first look at a problem, for the start of Y0 and for the scale of the networks."""

import math

import torch
from torch import Tensor, nn

from solvers.toolkit.layout import join
from solvers.toolkit.paths import Paths

PILOT_PATHS = 256
RUNAWAY = 1000
"""A pilot path has blown up if its Y is this many times both g and that of the median path."""


def pilot_x(paths: Paths, dw: Tensor) -> Tensor:
    """X with the guesses Y = g(X) and Z = 0 in its coefficients."""
    if not paths.equation.coupled:
        return paths.x_path(dw)
    path, z = [paths.start(dw)], paths.blank(dw[:1])[1]
    for t, dw_n in zip(paths.times(dw).split(1), dw.split(1), strict=True):
        path.append(paths.x_step(t, path[-1], paths.equation.terminal(path[-1]), z, dw_n))
    return join(path)


def pilot(paths: Paths) -> tuple[Tensor, Tensor]:
    """Pilot paths of X, and of Y from g(X_T) backwards with Z = 0.

    With Z = 0 each Y keeps all of its path's noise, and a driver such as y² may blow that up though
    u is tame. From a start point where it does, the driver reads the mean of Y over the paths.
    """
    x = pilot_x(paths, paths.noise(PILOT_PATHS))
    y = _backwards(paths, x, pooled=False)
    if "y" not in paths.equation.reads["driver"]:
        return x, y
    peaks, ends = (part.abs().amax((0, 3), keepdim=True) for part in (y, y[-1:]))
    usual = peaks.median(2, keepdim=True).values + ends.amax(2, keepdim=True)
    wild = ~((peaks <= RUNAWAY * usual) & peaks.square().isfinite()).all(2, keepdim=True)
    # Both sums are always made: to ask whether any point is wild would wait for the device.
    return x, torch.where(wild, _backwards(paths, x, pooled=True), y)


def _backwards(paths: Paths, x: Tensor, *, pooled: bool) -> Tensor:
    t, z = paths.times(x), paths.blank(x[:1])[1]
    y = [paths.equation.terminal(x[-1:])]
    for n in range(paths.steps, 0, -1):
        read = y[-1].mean(2, keepdim=True).expand_as(y[-1]) if pooled else y[-1]
        f = paths.equation.driver(t[n : n + 1], x[n : n + 1], read, z)
        y.append(y[-1] + paths.dt * f.nan_to_num(0.0, 0.0, 0.0))
    return join(y[::-1])


def standard(cloud: Tensor, otherwise: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The mean and the spread of (N, P, B, k) over time and paths; `otherwise` for no spread."""
    cloud = cloud.double()
    mean = cloud.mean((0, 2), keepdim=True)
    spread = (cloud - mean).square().mean((0, 2), keepdim=True).sqrt()
    return mean, torch.where(spread > 1e-12 + 1e-7 * mean.abs(), spread, otherwise)


class Scaling(nn.Module):
    """Standardises what goes into the networks and what comes out, if the budget asks for it."""

    x_mean: Tensor
    x_spread: Tensor
    y_mean: Tensor
    y_spread: Tensor
    z_spread: Tensor

    def __init__(self, paths: Paths, cloud: tuple[Tensor, Tensor] | None) -> None:
        super().__init__()
        budget = paths.task.budget
        self.scales_x, self.scales_y = budget.scale_inputs, budget.scale_outputs
        self._z_unit, self._sizes_z = 1 / math.sqrt(paths.equation.T), budget.z_size != "authors"
        if cloud is not None:
            x, y = cloud
            self._measure("x", x)
            self._measure("y", y)
            # Var Y = E int |Z|^2 dt, which the d entries of a row of Z share.
            noise = standard(y.double() - y.double().mean(2, keepdim=True), self.y_spread)[1]
            entry = noise.to(y.dtype) * self._z_unit / math.sqrt(paths.equation.d)
            self.register_buffer("z_spread", entry[..., None])

    def standardise_over(self, x: Tensor) -> None:
        """From now on, standardise the inputs over the cloud `x`, whatever the budget says."""
        self.scales_x = True
        self._measure("x", x)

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

    def _measure(self, name: str, cloud: Tensor) -> None:
        mean, spread = standard(cloud)
        self.register_buffer(f"{name}_mean", mean.to(cloud.dtype))
        self.register_buffer(f"{name}_spread", spread.to(cloud.dtype))
