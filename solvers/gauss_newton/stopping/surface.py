"""u, Z and the rule of exercise at any time and place, from the fitted values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.stopping.bellman import Value, block_of, expected, step
from solvers.toolkit.calculus import finite, with_jacobian
from solvers.toolkit.chain import SAME_TIME
from solvers.toolkit.sampling import blank

NUDGE = 0.15  # Of the spread of X over the time left: the step of a difference of gradients.
STATES_AT_ONCE = 2**14


@dataclass(frozen=True)
class Piece:
    """The solution on one tile. Its methods take t, (n, 1), and x, (n, d)."""

    grids: Sequence[Sequence[Value]]
    """The values on the finest grid, after those on one of twice its step if there is any."""
    successors: int
    spread: Tensor
    """Of each coordinate of the chain's state over [0, T]."""
    order: float = 1.0
    """The power of the step as which the error of a grid falls."""

    @property
    def equation(self) -> Equation:
        """As it was posed."""
        return self.grids[0][0].inputs.chain.equation

    def held(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value of holding on: on the finest grid, and extrapolated to a step of 0."""
        found = [self._held(values, t, x) for values in self.grids]
        return found[-1], found[-1] + (found[-1] - found[0]) / (2**self.order - 1)

    def u(self, t: Tensor, x: Tensor, shift: Tensor) -> Tensor:
        """The correction of Y0, `shift`, is taken in a share that falls to 0 at T."""
        fine, held = self.held(t, x)
        held, payoff = held + shift * (1 - t / self.equation.T), self._payoff(t, x)
        return payoff.where(payoff > fine.minimum(held), held)

    def exercise(self, t: Tensor, x: Tensor) -> Tensor:
        """By the rule whose worth is the lower bound, at the nearest time of the finest grid."""
        values, payoff = self.grids[-1], self._payoff(t, x)
        times = t.new_tensor([0.0] + [value.time for value in values])
        nearest, stops = (
            torch.bucketize(t[:, 0].contiguous(), (times[1:] + times[:-1]) / 2),
            t < -math.inf,
        )
        for n in nearest.unique().tolist():
            rows = (nearest == n) & (payoff[:, 0] > -math.inf)
            if not rows.any():
                continue
            if n == 0:
                stops[rows] = payoff[rows] > self._held(values, 0 * t[rows], x[rows])
            elif values[n - 1].network:
                stops[rows] = torch.gt(*values[n - 1].parts(values[0].inputs.chain.inner(x[rows])))
            else:  # At T an option that pays the least that it can is left to lapse.
                paid, g = values[-1].parts(values[0].inputs.chain.inner(x[rows]))
                stops[rows] = (paid >= g) & (paid > values[0].inputs.usual.least)
        return stops

    def nudge(self, t: Tensor, x: Tensor) -> Tensor:
        """A small step in t and in each coordinate, (n, 1 + d)."""
        chain, T = self.grids[0][0].inputs.chain, self.equation.T
        left = (T - t).clamp(min=SAME_TIME * T)
        spread = chain.slope(chain.inner(x)).abs() * self.spread * (left / T).sqrt()
        return NUDGE * torch.cat([left, spread], 1)

    def _payoff(self, t: Tensor, x: Tensor) -> Tensor:
        """-∞ between the dates."""
        obstacle = self.equation.features["Obstacle"]
        if obstacle.dates is None:
            return obstacle.payoff(t, x)
        gap = (t - t.new_tensor(obstacle.dates)).abs().amin(1, keepdim=True)
        return obstacle.payoff(t, x).where(gap <= SAME_TIME * self.equation.T, -math.inf)

    def _held(self, values: Sequence[Value], t: Tensor, x: Tensor) -> Tensor:
        """By one step to the next time of this grid."""
        times, s = t.new_tensor([value.time for value in values]), values[0].inputs.chain.inner(x)
        nexts = torch.bucketize(t[:, 0].detach() + SAME_TIME * self.equation.T, times)
        held = self.equation.terminal(x).clone()
        for n in nexts[nexts < len(values)].unique().tolist():
            at = values[n], t[nexts == n], s[nexts == n]
            held[nexts == n] = step(*at, expected(*at, self.successors, None)).value
        return held


@dataclass(frozen=True)
class Surface:
    """For P start points, each by the piece of its tile. t is (P, ..., 1) and x is (P, ..., d)."""

    tiles: Sequence[tuple[Tensor, Piece | None]]
    shifts: Tensor

    def u(self, t: Tensor, x: Tensor) -> Tensor:
        """(P, ..., 1)."""
        return self._each(_value, t, x, 1)

    def z(self, t: Tensor, x: Tensor) -> Tensor:
        """(P, ..., 1, d)."""
        return self._each(_z, t, x, x.shape[-1]).unsqueeze(-2)

    def exercise(self, t: Tensor, x: Tensor) -> Tensor:
        """(P, ..., 1)."""
        with torch.no_grad():
            return self._each(lambda piece, at, _: piece.exercise(*_parted(at)), t, x, 1) > 0

    @torch.inference_mode(False)
    def _each(self, function: Callable[..., Tensor], t: Tensor, x: Tensor, width: int) -> Tensor:
        lead, count = x.shape[:-1], len(self.shifts)
        at = torch.cat([t.expand(*lead, 1), x], -1).double().view(count, -1, 1 + x.shape[-1])
        found = at.new_full((*at.shape[:2], width), torch.nan)
        for rows, piece in self.tiles if at.numel() else ():
            if piece is not None:
                shifts = self.shifts[rows].repeat_interleave(at.shape[1], 0)
                parts = (each.split(STATES_AT_ONCE) for each in (at[rows].flatten(0, 1), shifts))
                blocks = [function(piece, *block) for block in zip(*parts, strict=True)]
                found[rows] = torch.cat(blocks).view(len(rows), -1, width).to(found)
        return found.view(*lead, width).to(x.dtype)


def _parted(at: Tensor) -> tuple[Tensor, Tensor]:
    return at[:, :1], at[:, 1:]


def _value(piece: Piece, at: Tensor, shift: Tensor) -> Tensor:
    return _Value.apply(at, piece, shift)


def _z(piece: Piece, at: Tensor, shift: Tensor) -> Tensor:
    t, x = _parted(at)
    sigma = piece.equation.diffusion(t, x, blank(piece.equation, x)[0])
    return sigma.z(_Gradient.apply(at, piece, shift)[:, None, 1:])[:, 0]


def _gradient(piece: Piece, at: Tensor, shift: Tensor) -> Tensor:
    def of_block(at: Tensor, shift: Tensor) -> Tensor:
        return with_jacobian(lambda at: piece.u(*_parted(at), shift), at.detach())[1][:, 0]

    size = block_of(at.shape[1], piece.successors)
    return torch.cat(list(map(of_block, at.split(size), shift.split(size))))


class _Value(torch.autograd.Function):
    """u of (t, x). It keeps no graph of its many successors."""

    @staticmethod
    def forward(ctx: Any, at: Tensor, piece: Piece, shift: Tensor) -> Tensor:
        ctx.save_for_backward(at)
        ctx.others = piece, shift
        return piece.u(*_parted(at), shift)

    @staticmethod
    def backward(ctx: Any, *v: Tensor) -> tuple[Tensor, None, None]:
        return v[0] * _Gradient.apply(*ctx.saved_tensors, *ctx.others), None, None


class _Gradient(torch.autograd.Function):
    """Its gradient, whose derivative is a difference: autograd would miss the kinks of V."""

    @staticmethod
    def forward(ctx: Any, at: Tensor, piece: Piece, shift: Tensor) -> Tensor:
        ctx.save_for_backward(at)
        ctx.others = piece, shift
        return _gradient(piece, at, shift)

    @staticmethod
    def backward(ctx: Any, *v: Tensor) -> tuple[Tensor, None, None]:
        (at,), (piece, shift) = ctx.saved_tensors, ctx.others
        size = finite(v[0] / piece.nudge(*_parted(at))).norm(dim=1, keepdim=True)
        above, below = (_gradient(piece, at + finite(k * v[0] / size), shift) for k in (1, -1))
        return (above - below) * size / 2, None, None
