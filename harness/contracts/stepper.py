"""The harness's own paths of X, by Euler's scheme in float64. No solver trains on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from harness.contracts.implicit import sigma_at, with_z
from harness.contracts.walls import nearest, onto_wall, with_normal

if TYPE_CHECKING:
    from harness.contracts.equation import Equation

Guess = Callable[[Tensor, Tensor], Tensor]

_LEFT = 0.1
"""The share of the paths, or of a discounted value, that is left at a stationary horizon."""
_TIMES = 2.0 ** np.arange(-30, 30, 0.5)
"""Where such a horizon is sought. On this ladder another machine's rounding does not move it."""


class Stepper:
    """Paths from `x`, (..., d), at the time `now`, which jump, stop at a wall and are reflected.

    `u` and `z` give Y and Z from (t, x), and are asked only when needed. Without them those are 0.
    For a game, give it one player's equation, such as that of `with_own_mean`. A Hamiltonian
    moves no path until the equation is `linearised`.
    """

    def __init__(
        self,
        equation: Equation,
        x: Tensor,
        u: Guess | None = None,
        z: Guess | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        self._equation, self._u, self._z = equation, u, z
        self._generator = generator or torch.Generator().manual_seed(1)
        self.now, self.x = 0.0, x
        self.stopped_at = torch.full_like(x[..., :1], math.inf)
        """When each path met the `Boundary`, (..., 1). It has stood there since."""

    @property
    def t(self) -> Tensor:
        """(..., 1). It stays 0 in a stationary equation."""
        return torch.full_like(self.x[..., :1], self.now * (math.inf > self._equation.T))

    @property
    def alive(self) -> Tensor:
        """Whether each path still moves, (..., 1)."""
        return self.stopped_at.isinf()

    @cached_property
    def y(self) -> Tensor:
        """(..., m)."""
        return self.or_wall(self._u(self.t, self.x) if self._u else self._zeros())

    @cached_property
    def z(self) -> Tensor:
        """(..., m, d)."""
        if not self._z:
            return self._zeros(self._equation.d)
        return self._z(self.t, self.x).where(self.alive[..., None], 0.0)

    def or_wall(self, y: Tensor) -> Tensor:
        """y, with the wall's value on the paths that have stopped."""
        if not (boundary := self._equation.features.get("Boundary")):
            return y
        return y.where(self.alive, boundary.value(self.stopped_at.minimum(self.t), self.x))

    def arguments(self, reads: str) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """t, x, y and z for a function that reads these letters."""
        z = self.z if "z" in reads else self._zeros(self._equation.d)
        return self.t, self.x, self.y if "y" in reads else self._zeros(), z

    def step(self, until: float, normal: Tensor) -> None:
        """Go on to the time `until`, with standard normal numbers, (..., d)."""
        equation, dt = self._equation, until - self.now
        at = self.arguments(equation.reads["drift"] + equation.reads["diffusion"])
        sigma = sigma_at(equation, *at)
        x = self.x + equation.drift(*at) * dt + sigma.apply(normal * math.sqrt(dt))
        if mirror := equation.features.get("Reflection"):
            # The mirror image has a weak error of order dt, and the nearest point one of √dt.
            distance = mirror.shape or mirror.domain
            x = nearest(distance, 2 * nearest(distance, x) - x)
        if boundary := equation.features.get("Boundary"):
            x = self._stop(boundary.domain, x, sigma, dt)
        if jumps := equation.features.get("Jumps"):
            domain = boundary and boundary.domain
            x = jumps.after(self.t, x, dt * self.alive, self._generator, domain)
            if boundary:
                is_out = self.alive & (boundary.domain(x) < 0)
                self.stopped_at = self.stopped_at.masked_fill(is_out, self.now + dt / 2)
        self.now, self.x = until, x
        for outdated in ("y", "z"):
            vars(self).pop(outdated, None)

    def _stop(self, distance: Any, x: Tensor, sigma: Any, dt: float) -> Tensor:
        """Also where the Brownian bridge to x meets the wall, or the bias would be of order √dt."""
        (before, after), normals = with_normal(distance, torch.stack([self.x, x]))
        normal = normals[0].where(before < after, normals[1])
        variance = dt * sigma.z(normal.unsqueeze(-2)).square().sum(-1)
        draw = torch.rand(after.shape, generator=self._generator, dtype=x.dtype).to(x.device)
        meets = (after <= 0) | (2 * before * after <= -draw.log() * variance)
        moved = onto_wall(distance, x, 2).where(meets, x).where(self.alive, self.x)
        self.stopped_at = self.stopped_at.masked_fill(meets & self.alive, self.now + dt / 2)
        return moved

    def _zeros(self, *last: int) -> Tensor:
        return self.x.new_zeros(()).expand(*self.x.shape[:-1], self._equation.m, *last)


def with_own_mean(
    equation: Equation, u: Guess, players: int = 256, steps: int = 50, seed: int = 0
) -> Equation:
    """One player's equation in a game, given the mean of a population in which Y is u."""
    if not (field := equation.features.get("MeanField")):
        return equation
    generator, means = torch.Generator().manual_seed(seed), list[Any]([None])

    def normal() -> Tensor:
        half = torch.randn(players // 2, equation.d, generator=generator, dtype=torch.float64)
        return torch.cat([half, -half])

    so_far = equation.given(lambda t: means[-1])
    crowd = Stepper(so_far, field.initial(normal()), u, lambda t, x: with_z(u, so_far, t, x)[1])
    for n in range(steps + 1):
        if n:
            crowd.step(equation.T * n / steps, normal())
        means.append(field.statistics(*crowd.arguments(equation.reads["statistics"])).mean(0))
    curve = torch.stack(means[1:]).detach()

    def mean(t: Tensor) -> Tensor:
        place = t.double() * steps / equation.T
        i = place.long().clamp(0, steps - 1)
        return curve[i[..., 0]].lerp(curve[i[..., 0] + 1], place - i)

    return equation.given(mean)


def discount(equation: Equation, start: Tensor) -> float:
    """The rate at which f falls with y, as near to `start`, (d,), as it does; 0 if it does not."""
    generator = torch.Generator().manual_seed(0)
    for reach in (0.1, 1.0, 10.0, 100.0):
        x, y = (reach * torch.randn(32, n, generator=generator) for n in (equation.d, equation.m))
        x, y = start + start.abs().clamp(min=1) * torch.cat([x, -x]), y.double().repeat(2, 1)
        t, z = torch.zeros_like(x[:, :1]), y.new_zeros(()).expand(*y.shape, equation.d)
        fall = equation.driver(t, x, y, z) - equation.driver(t, x, 2 * y, z)
        if term := equation.features.get("Hamiltonian"):
            p = torch.ones_like(x)
            h = -p.diag_embed() if term.hessian == "full" else -p
            fall = fall + (term.at(t, x, y, p, h) - term.at(t, x, 2 * y, p, h)).nan_to_num(0, 0, 0)
        rates = ((fall * y).sum(-1) / y.square().sum(-1)).detach().nan_to_num(0, 0, 0)
        # A reaction that grows near 0 and falls further out, as y - y³ does, is no discount.
        if rates.mean().abs() > 1e-9 * rates.abs().mean():
            return max(float(rates.mean()), 0.0)
    return 0.0


@torch.no_grad()
def horizon(equation: Equation, points: Any) -> float:
    """T; or if that is infinite, the time that matters to u at `points`, (P, d)."""
    if math.inf > equation.T:
        return equation.T
    x = torch.as_tensor(points, dtype=torch.float64)
    x, generator = x[torch.linspace(0, len(x) - 1, 64).long()], torch.Generator().manual_seed(0)
    rate = discount(equation, x[0])
    paths, last = Stepper(equation.linearised(), x), -math.log(_LEFT) / rate if rate else math.inf
    for time in _TIMES[last > _TIMES].tolist() if "Boundary" in equation.features else ():
        paths.step(time, torch.randn(x.shape, generator=generator, dtype=x.dtype))
        if paths.alive.double().mean() <= _LEFT:
            return time
        # Each jump costs, so where the last paths seem to have escaped, they are left.
        jumps, met = equation.features.get("Jumps"), paths.stopped_at.nan_to_num(posinf=0).max()
        if jumps and time > 16 * met > 0 and time * jumps.rate(paths.t, paths.x).max() > 100:
            break
    # With no discount, too, some paths may never meet the wall.
    return last if rate else float(paths.stopped_at.nan_to_num(posinf=0).max()) or 1.0
