"""u(t, x) as one network, in units that pilot paths give."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from harness import Task
from solvers.single.perceptron import SHARED, Layers, Perceptron
from solvers.toolkit.calculus import (
    Function,
    along,
    hessian,
    jacobian,
    second_derivative,
    with_jacobian,
)
from solvers.toolkit.pilot import Pilot, standard
from solvers.toolkit.sampling import batches, blank
from solvers.toolkit.sigma import sigma_and_z

if TYPE_CHECKING:
    from solvers.single.region import Region


class Derivatives(NamedTuple):
    """Those of u at some points."""

    u: Tensor
    u_t: Tensor
    gradient: Tensor
    curvature: Function
    """From directions v, (V, P, B, d), to the mean of v' D²u v over them."""
    hessian: Callable[[bool], Tensor]
    """For m = 1: D²u if it is given True, and else its diagonal."""


def times(factor: Tensor, second: Tensor) -> Tensor:
    """`factor`, (P, B, 1), times a Hessian or its diagonal."""
    return second * (factor if second.ndim == factor.ndim else factor[..., None])


class Network(nn.Module):
    """u = N(t, x), or, if it is `pinned` to g at T, u = g + (1 - t / T) N(t, x, g).

    A pinned N has a term c(t) g, since a sine network cannot follow g beyond the points it saw.
    """

    built_in: str | None = None
    """The kind of wall whose condition it meets by construction."""

    def __init__(
        self, task: Task, pilot: "Pilot | Region", hidden: Layers = SHARED, *, pinned: bool
    ) -> None:
        super().__init__()
        self.equation, self.pinned = task.equation, pinned
        d, m, T = self.equation.d, self.equation.m, self.equation.T
        g = self.equation.terminal(pilot.x).detach()
        (g_mean,), (g_spread,) = standard(g)
        # Adding the mirror image makes the spread a root mean square.
        gap = pilot.y - g.tile(1, 1, pilot.y.shape[2] // g.shape[2], 1)
        (self.unit,) = standard(torch.cat([gap, -gap]) if pinned else pilot.y)[1]
        """The size of what N has to learn, (P, 1, m)."""
        self.base = g_mean if pinned else pilot.y_mean[0]
        steers = self.equation.coupled or "Hamiltonian" in self.equation.features
        self.reach = 2 * pilot.x_spread[0] if steers else None
        middle = torch.full_like(self.unit[..., :1], T / 2)
        self.life: Tensor | float = T if isinstance(pilot, Pilot) else pilot.life
        """About how long a path lasts."""
        # A stationary network reads no time: its gain is 0.
        means = [middle.nan_to_num(posinf=0.0), pilot.x_mean[0]]
        spreads = [middle, pilot.x_spread[0] * math.sqrt(d) / hidden.input_size]
        if pinned:
            means.append(g_mean)
            spreads.append(g_spread * math.sqrt(m) / hidden.input_size)
            self.multiple = nn.Parameter(task.x0.new_zeros((len(task.x0), 3, m)))
        self.mean, self.gain = torch.cat(means, -1), 1 / torch.cat(spreads, -1)
        self.perceptron = Perceptron(task, self.mean.shape[-1], m, hidden)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """u, (..., P, B, m)."""
        return self._value(self._inputs(t, x, self.equation.terminal(x) if self.pinned else None))

    def with_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and D_x u, (..., P, B, m, d)."""
        g, dg = with_jacobian(self.equation.terminal, x) if self.pinned else (None, None)
        u, slopes = self._with_slopes(self._inputs(t, x, g))
        return u, self._gradient(slopes, dg)

    def with_z(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and Z = D_x u sigma."""
        u, gradient = self.with_gradient(t, x)
        return u, sigma_and_z(self.equation, t, x, u, gradient)[1]

    def for_driver(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u, and Z only if f reads it."""
        if "z" in self.equation.reads["driver"]:
            return self.with_z(t, x)
        return self(t, x), blank(self.equation, x)[1]

    def derivatives(self, t: Tensor, x: Tensor) -> Derivatives:
        """All that the PDE reads."""
        terminal, d = self.equation.terminal, self.equation.d
        g, dg = with_jacobian(terminal, x) if self.pinned else (None, None)
        inputs = self._inputs(t, x, g)
        u, slopes = self._with_slopes(inputs)

        def curvature(v: Tensor) -> Tensor:
            directions = [torch.zeros_like(v[..., :1]), v] + ([] if dg is None else [along(dg, v)])
            scaled = (inputs - self.mean) * self.gain, torch.cat(directions, -1) * self.gain
            second = self.unit * self.perceptron.curvature(*scaled)
            if not self.pinned:
                return second
            of_g = second_derivative(terminal, x, v).mean(0)
            return (1 - t / self.equation.T) * second + along(slopes[..., 1 + d :], of_g)

        def whole(full: bool) -> Tensor:
            first = (self.perceptron.layers[0][0] * self.gain.mT)[:, None]
            tangents = first[:, :, 1 : 1 + d]
            tangents = tangents if dg is None else tangents.addcmul(dg.mT, first[:, :, -1:])
            second = self.perceptron.hessian((inputs - self.mean) * self.gain, tangents, full)
            if not self.pinned:
                return times(self.unit, second)
            of_g = times(slopes[..., -1], hessian(terminal, x, full))
            return times(self.unit * (1 - t / self.equation.T), second) + of_g

        return Derivatives(u, slopes[..., 0], self._gradient(slopes, dg), curvature, whole)

    @torch.no_grad()
    def shift(self, t: float, amount: Tensor) -> None:
        """Add `amount`, (P, 1, m), to u at time t."""
        factor = self.unit * (1 - t / self.equation.T if self.pinned else 1)
        self.perceptron.biases[-1].add_(amount / factor)

    @torch.no_grad()
    def resume(self, earlier: object) -> bool:
        """Take over the units and the weights of `earlier`, if that is a network like this one."""
        if not isinstance(earlier, Network) or earlier._form() != self._form():
            return False
        self.load_state_dict(earlier.state_dict())
        for name in ("unit", "base", "mean", "gain"):
            setattr(self, name, getattr(earlier, name).to(self.unit))
        return True

    def zero(self) -> "Network":
        """u = 0, made from a network that has not been trained."""
        zero = copy.copy(self)
        zero.pinned, zero.base = False, 0 * self.base
        return zero

    def batches(self, task: Task, horizon: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Points of forward paths up to `horizon`. A coupled X follows the network as it trains."""
        return batches(task, self.with_z, horizon, self.reach)

    def at(self, t: Tensor, x: Tensor) -> Tensor:
        """u, for t and x with the start points in front and any axes after them."""
        points = len(self.unit)
        u = self(t.reshape(points, -1, 1), x.reshape(points, -1, x.shape[-1]))
        return u.reshape(*x.shape[:-1], -1)

    def _form(self) -> tuple[object, ...]:
        return type(self), self.perceptron.activation, *(p.shape for p in self.parameters())

    def _inputs(self, t: Tensor, x: Tensor, g: Tensor | None) -> Tensor:
        return torch.cat([t, x] if g is None else [t, x, g], -1)

    def _value(self, inputs: Tensor) -> Tensor:
        learnt = self.unit * self.perceptron((inputs - self.mean) * self.gain)
        if not self.pinned:
            return self.base + learnt
        t, _, g = inputs.split([1, self.equation.d, self.equation.m], -1)
        s, (c0, c1, c2) = 1 - t / self.equation.T, self.multiple.split(1, 1)
        return g + s * (learnt + (c0 + s * (c1 + s * c2)) * (g - self.base))

    def _with_slopes(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """u and its derivative by the inputs, among which g counts as independent of x."""
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            u = self._value(inputs.requires_grad_())
            return u if graph else u.detach(), jacobian(u, inputs, graph=graph)

    def _gradient(self, slopes: Tensor, dg: Tensor | None) -> Tensor:
        if dg is None:
            return slopes[..., 1:]
        _, by_x, by_g = slopes.split([1, self.equation.d, self.equation.m], -1)
        return by_x + (by_g * dg if self.equation.m == 1 else by_g @ dg)
