"""X of a decoupled equation as a Markov chain, whose steps meet the dates of an obstacle.

The chain's state s holds the logarithm of each coordinate whose noise is proportional to it, and
the others as they are. Its steps are Euler's, and so exact for lognormal prices. The jumps of
a step come after its diffusion, at the rate of its start, which is exact for Merton's model.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from harness import Diagonal, Diffusion, Equation, Full
from solvers.toolkit.poisson import LARGEST_MARK, after_some
from solvers.toolkit.sampling import blank
from solvers.toolkit.sigma import variances

SAME = 1e-9  # Coefficients that differ by less than this share of their size count as equal.
SAME_TIME = 1e-6  # Of T. A time in float32 is as near as this.
PILOT_PATHS, PILOT_STEPS, PILOT_WIDTH = 128, 16, 2.5  # The last is the most that noise is widened.
FARTHEST = 1e4  # In standard deviations: a zero of the noise beyond this is one of rounding.
AXES_AT_ONCE = 16  # A full sigma at one point for each axis would take d³ numbers.
LEAST_JUMPS = 0.5  # Paths that seek jumps meet about so many in the time T, however rare they are.
MOST_JUMPS, SURGE = 50, 10  # A step expects at most so many, or so many times what is usual.

Motion = tuple[Tensor, Diffusion]
"""The drift and sigma of s."""


@dataclass(frozen=True)
class Chain:
    """x = level + side exp(s) where `side` is not 0, and x = s elsewhere. All is float64."""

    equation: Equation
    level: Tensor
    side: Tensor
    logged: int
    """How many coordinates have a `side`."""
    box: tuple[Tensor, Tensor] | None = None
    """The coefficients read x clipped to these ends."""
    constant: Motion | None = None
    """The drift and sigma of s, if they never change. A step of any length is then exact."""
    is_discounted: bool = False
    """Whether f = c(t, x) - r(t, x) y."""
    has_constant_driver: bool = False
    """Whether, besides, c and r are numbers."""
    usual_rate: float = 0.0
    """Of the jumps."""
    has_constant_jumps: bool = True
    """Whether their rate, and what they add to s, are the same at all times and places."""
    reach: Tensor | None = None
    """Under a control, about how far it takes each coordinate of s in the time T."""

    @property
    def is_exact(self) -> bool:
        """Whether one step from date to date leaves no error."""
        return self.constant is not None and self.has_constant_driver and self.has_constant_jumps

    def inner(self, x: Tensor) -> Tensor:
        """s, from x. A price at its level is taken to be just above it."""
        gap = (self.side * (x - self.level)).clamp(min=1e-300)
        return torch.where(self.side != 0, gap.log(), x)

    def outer(self, s: Tensor) -> Tensor:
        """x, from s."""
        if self.logged == s.shape[-1]:
            return self.level.addcmul(self.side, s.exp())
        if self.logged:
            s = torch.where(self.side != 0, self.level + self.slope(s), s)
        return s.clamp(*self.box) if self.box else s

    def slope(self, s: Tensor) -> Tensor:
        """dx / ds."""
        return self.side * (s * self.side.abs()).exp() + (self.side == 0)

    def motion(self, t: Tensor, s: Tensor) -> Motion:
        """The drift and sigma of s, at t, (n, 1), and s, (n, d)."""
        if self.constant:
            return self.constant
        equation, x = self.equation, self.outer(s)
        y, z = blank(equation, x)
        return self.of_state(s, equation.drift(t, x, y, z), equation.diffusion(t, x, y))

    def of_state(self, s: Tensor, drift: Tensor, sigma: Diffusion) -> Motion:
        """The drift and sigma of s, from those of x, by Itô's formula."""
        if not self.logged:
            return drift, sigma
        slope = self.slope(s)
        if isinstance(sigma, Full):
            sigma = Full(sigma.value / slope[..., None])
        else:
            sigma = Diagonal(sigma.value / slope)
        return drift / slope - self.side.abs() * variances(sigma, s) / 2, sigma

    def expected_jumps(self, t: Tensor, x: Tensor, dt: Tensor | float) -> Tensor:
        """In a step, (n, 1). It is limited, since a rate may explode, as after a default."""
        mean = (self.equation.features["Jumps"].rate(t, x) * dt).nan_to_num(0.0).clamp(min=0)
        return mean.clamp(max=MOST_JUMPS + SURGE * self.usual_rate * dt)

    def moved(
        self,
        t: Tensor,
        s: Tensor,
        dt: Tensor | float,
        motion: Motion,
        normal: Tensor,
        generator: torch.Generator,
        seeks: bool = False,
        width: Tensor | float = 1.0,
    ) -> tuple[Tensor, Tensor | float]:
        """s after a step about the time t, with `width` times the noise, and a likelihood ratio.

        That is 1, unless the path `seeks` jumps, and so meets rare ones more often than it should.
        """
        after = s + motion[0] * dt + motion[1].apply(normal * (width * dt**0.5))
        if not (jumps := self.equation.features.get("Jumps")):
            return after, 1.0
        mean, marks = self.expected_jumps(t, self.outer(s), dt), s[:, :1].expand(-1, jumps.marks)
        chance = -(-mean).expm1()
        tilted = chance.clamp(min=seeks * LEAST_JUMPS * dt / self.equation.T) * (chance > 0)
        happens = torch.empty_like(mean).uniform_(generator=generator) < tilted
        normal = torch.cat([normal_like(mean, generator), width * normal_like(marks, generator)], 1)
        if len(rows := happens[:, 0].nonzero()[:, 0]):
            given = t[rows], self.outer(after[rows]), mean[rows], normal[rows]
            x = after_some(jumps, *given, lambda rows: normal_like(marks[: len(rows)], generator))
            after = after.index_put((rows,), self.inner(x))
        return after, torch.where(happens, chance / tilted, (1 - chance) / (1 - tilted))

    def step(
        self,
        begin: float,
        end: float,
        s: Tensor,
        normal: Tensor,
        generator: torch.Generator,
        seeks: bool = False,
    ) -> Tensor:
        """s at `end`, from s at `begin` and standard normal numbers, both (n, d)."""
        t = torch.full_like(s[:, :1], (begin + end) / 2)
        return self.moved(t, s, end - begin, self.motion(t, s), normal, generator, seeks)[0]

    def walk(
        self,
        times: Sequence[float],
        s: Tensor,
        normals: Iterable[Tensor],
        generator: torch.Generator,
    ) -> list[Tensor]:
        """s at each of `times`, on paths that seek jumps."""
        states = [s]
        for (begin, end), normal in zip(pairwise(times), normals, strict=False):
            states.append(self.step(begin, end, states[-1], normal, generator, seeks=True))
        return states


def chain_for(
    equation: Equation,
    starts: Tensor,
    generator: torch.Generator,
    box: tuple[Tensor, Tensor] | None = None,
) -> Chain:
    """The chain from `starts`, (P, d), with what wide trial paths show of its coefficients."""
    level, side = _proportional(equation, starts)
    chain = Chain(equation, level, side, int(side.abs().sum()), box)
    if "Jumps" in equation.features:
        chain = _with_room_to_land(chain, starts, generator)
    rows = torch.arange(PILOT_PATHS, device=starts.device)
    s, width = chain.inner(starts)[rows % len(starts)], PILOT_WIDTH * (rows + 1) / PILOT_PATHS
    times = [equation.T * k / PILOT_STEPS for k in range(PILOT_STEPS + 1)]
    normals = (width[:, None] * normal_like(s, generator) for _ in times)
    states = chain.walk(times, s, normals, generator)
    clocks = [
        torch.empty_like(s[:, :1]).uniform_(0, equation.T, generator=generator) for _ in times
    ]

    def entries(t: Tensor, s: Tensor) -> Tensor:
        drift, sigma = chain.motion(t, s)
        moved = sigma.apply(direction.expand_as(s))
        return torch.stack([drift * math.sqrt(equation.T), moved, variances(sigma, s).sqrt()], 1)

    direction = normal_like(s[:1], generator)
    first = entries(clocks[0][:1], s[:1])
    room = SAME * first.abs().amax(1, keepdim=True)
    reads_t = {name for name, letters in equation.reads.items() if "t" in letters}
    pulses = {each.coefficient for each in equation.survey(starts).in_time} if reads_t else set()
    if not pulses - {"driver"} and all(
        ((entries(*at) - first).abs() <= room).all() for at in zip(clocks, states, strict=True)
    ):
        drift, sigma = chain.motion(clocks[0][:1], s[:1])
        value = torch.as_tensor(sigma.value, dtype=s.dtype, device=s.device)
        if isinstance(sigma, Full):
            sigma = Full(value.reshape(equation.d, equation.d))
        else:
            sigma = Diagonal(value.expand(1, equation.d)[0])
        chain = replace(chain, constant=(drift[0], sigma))
    x = chain.outer(torch.cat(states))
    kept = x.isfinite().all(1)
    is_discounted, is_constant = kind_of_driver(
        equation, torch.cat(clocks)[kept], x[kept], generator
    )
    is_constant &= "driver" not in pulses
    if "Jumps" in equation.features:
        at = torch.cat(clocks)[kept], torch.cat(states)[kept]
        is_even = not reads_t & {"rate", "land"} and _has_constant_jumps(chain, *at, generator)
        chain = replace(chain, has_constant_jumps=is_even)
    return replace(chain, is_discounted=is_discounted, has_constant_driver=is_constant)


def _with_room_to_land(chain: Chain, starts: Tensor, generator: torch.Generator) -> Chain:
    """With the usual rate, no logarithm of a price that may jump to its level or beyond, and no
    end of the box that a jump crosses."""
    jumps, start = chain.equation.features["Jumps"], starts.mean(0)
    t = start.new_empty(PILOT_PATHS, 1).uniform_(0, chain.equation.T, generator=generator)
    x = starts[torch.arange(PILOT_PATHS, device=t.device) % len(starts)]
    rate = float(jumps.rate(t, x).nan_to_num(0, 0, 0).clamp(min=0).median())
    near = chain.level.lerp(start, 1e-6).where(chain.side != 0, start)
    for end in chain.box or ():
        near = end.lerp(start, 1e-6).where(end.isfinite(), near)
    x = torch.cat([x, near.expand_as(x)]).repeat(PILOT_STEPS, 1)
    landed = jumps.land(t.repeat(2 * PILOT_STEPS, 1), x, _wide_marks(x, jumps.marks, generator))
    side = chain.side * ~(chain.side * (landed - chain.level) <= 0).any(0)
    box = chain.box
    if box:
        box = (
            box[0].masked_fill((landed < box[0]).any(0), -math.inf),
            box[1].masked_fill((landed > box[1]).any(0), math.inf),
        )
    level, logged = chain.level * side.abs(), int(side.abs().sum())
    return Chain(chain.equation, level, side, logged, box, usual_rate=rate)


def _has_constant_jumps(chain: Chain, t: Tensor, s: Tensor, generator: torch.Generator) -> bool:
    """Whether they are the same from all these states as from the first."""
    jumps = chain.equation.features["Jumps"]
    e, found = _wide_marks(s, jumps.marks, generator), []
    for at in (s, s[:1].expand_as(s)):
        x = chain.outer(at)
        found.append(torch.cat([chain.inner(jumps.land(t, x, e)) - at, jumps.rate(t, x)], 1))
    rounding = 1e-13 * torch.cat([s.abs() + chain.side.abs(), 0 * t], 1)
    return bool(
        len(s) and ((found[0] - found[1]).abs() <= SAME * found[1].abs().amax(0) + rounding).all()
    )


def _wide_marks(x: Tensor, marks: int, generator: torch.Generator) -> Tensor:
    e = PILOT_WIDTH * normal_like(x[:, :1].expand(-1, marks), generator)
    return e.clamp(-LARGEST_MARK, LARGEST_MARK)


def _proportional(equation: Equation, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The level and side of each coordinate whose standard deviation is linear along its axis."""
    start, none = starts.mean(0), torch.zeros_like(starts[0])
    if "x" not in equation.reads["diffusion"]:
        return none, none

    def deviations(values: Tensor) -> Tensor:
        """Of each coordinate, with that one alone moved to its value."""
        found = []
        for i, x in enumerate(start.expand(equation.d, -1).split(AXES_AT_ONCE)):
            first = i * AXES_AT_ONCE
            x = x.diagonal_scatter(values[first : first + len(x)], first)
            t = torch.full_like(x[:, :1], equation.T / 2)
            sigma = equation.diffusion(t, x, blank(equation, x)[0])
            found.append(variances(sigma, x).diagonal(first).sqrt())
        return torch.cat(found)

    here = deviations(start)
    spread = here * math.sqrt(equation.T)
    nudge = 0.01 * spread
    gap = nudge * here / (deviations(start + nudge) - here)
    is_linear = gap.abs() < FARTHEST * spread
    gap = gap.where(is_linear, 0.0)
    for factor in (0.1, 3.0):
        is_linear &= (deviations(start + (factor - 1) * gap) / here - factor).abs() < 1e-6
    level = (start - gap).where((start - gap).abs() > 1e-6 * gap.abs(), 0.0)
    is_linear &= (gap * (starts - level) > 0).all(0)
    # A drift that pushes a price across its level, or away from it, has no logarithmic form.
    near = torch.where(is_linear, level + 1e-9 * gap, start)[None]
    push = equation.drift(near[:, :1] * 0 + equation.T / 2, near, *blank(equation, near))[0]
    is_linear &= push.abs() * equation.T < 1e-4 * gap.abs()
    return level * is_linear, gap.sign() * is_linear


def kind_of_driver(
    equation: Equation, t: Tensor, x: Tensor, generator: torch.Generator
) -> tuple[bool, bool]:
    """Whether f is c - r y at these points, and whether c and r are the same at all of them."""
    if equation.m > 1 or not len(x):
        return False, False
    values = [equation.terminal(x), equation.driver(t, x, *blank(equation, x)) * equation.T]
    if obstacle := equation.features.get("Obstacle"):
        values.append(obstacle.payoff(t, x).clamp(min=0))
    size = float(torch.cat(values).nan_to_num(0, 0, 0).abs().max()) or 1.0
    zero, no_z = blank(equation, x)
    c = equation.driver(t, x, zero, no_z)
    rise = equation.driver(t, x, zero + size, no_z) - c
    # Of either sign, and from far below the values to above them.
    share = normal_like(c, generator) * (3 * normal_like(c, generator).clamp(max=0)).exp()
    z = size * normal_like(no_z, generator) / math.sqrt(equation.T)
    room = SAME * (c.abs() + rise.abs())
    miss = equation.driver(t, x, share * size, z) - c - share * rise
    is_discounted = bool((miss.abs() <= room).all())
    return is_discounted, is_discounted and bool(
        ((c - c[0]).abs() + (rise - rise[0]).abs() <= room).all()
    )


def times_for(equation: Equation, steps: int, others: Iterable[float] = ()) -> list[float]:
    """From 0 to T through the dates and the `others`, by steps of at most T / `steps`."""
    T, obstacle = equation.T, equation.features.get("Obstacle")
    ends = {0.0, T, *((obstacle and obstacle.dates) or ())}
    ends |= {t for t in others if 0 < t < T and min(abs(t - end) for end in ends) > SAME_TIME * T}
    times = [0.0]
    for begin, end in pairwise(sorted(ends)):
        count = max(1, math.ceil(steps * (end - begin) / T - SAME_TIME))
        times += [begin + (end - begin) * k / count for k in range(1, count)] + [end]
    return times


def stops_at(equation: Equation, times: Sequence[float]) -> list[bool]:
    """Whether one may stop at each of these times, which `times_for` gave."""
    if not (obstacle := equation.features.get("Obstacle")):
        return [False] * len(times)
    dates = set(times if obstacle.dates is None else obstacle.dates)
    return [t in dates for t in times]


def normal_like(like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal numbers. They are drawn in float32, which is several times as fast."""
    drawn = torch.randn(like.shape, generator=generator, device=like.device, dtype=torch.float32)
    return drawn.to(like.dtype)
