"""Early exercise with jumps or a control, and its value by an explicit scheme on a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import torch

from harness import Diagonal, Hamiltonian, Jumps, Obstacle, Problem, Scalar, constant

MARKS = np.linspace(-6, 6, 24_000)
CHANCES = np.exp(-(MARKS**2) / 2) / np.exp(-(MARKS**2) / 2).sum()


def on_a_line(s, T, dates, payoff, rise, fastest):
    """u(0, s) where u_t + rise(u, u_s, u_ss) = 0, by Heun's steps, for noise up to `fastest`."""
    ds, u, periods = s[1] - s[0], payoff(s), dates or 1
    steps = math.ceil(T / periods * max(1.2 * fastest**2 / ds**2, 1000 / T))

    def stepped(u):
        wide = np.pad(u, 1, "reflect", reflect_type="odd")
        slope, bend = (wide[2:] - wide[:-2]) / (2 * ds), np.diff(wide, 2) / ds**2
        u = u + T / periods / steps * rise(u, slope, bend)
        return u if dates else np.maximum(u, paid)

    paid = u
    for _ in range(periods):
        u = np.maximum(u, paid)
        for _ in range(steps):
            u = (u + stepped(stepped(u))) / 2
    return u


def put(x):
    return (100 - x).clamp(min=0)


def call(x):
    return (x - 100).clamp(min=0)


def spread(x):
    return (x - 90).clamp(0, 20)


def butterfly(x):
    return (10 - (x - 110).abs()).clamp(min=0)


def kou(e):
    """Up with a chance of 0.3, and exponential on each side."""
    u = torch.special.ndtr(e)
    return torch.where(u < 0.7, (u / 0.7).log() / 6, -((1 - u) / 0.3).log() / 12)


@dataclass(frozen=True)
class Share(Problem):
    """An option on the geometric mean of d shares at 100, which all jump by one factor.

    With `other_vol`, each vol is that of the two which makes the option worth the most,
    or with a `side` of -1 the least.
    """

    name = "share"
    d: int = 1
    T: float = 0.5
    pays: Callable = put
    dates: Any = None
    vol: float = 0.2
    dividend: float = 0.0
    rate: Any = 0.0
    """Of the jumps: a number, or a function of the mean."""
    size: Callable = lambda e: -0.9 + 0.45 * e
    """The logarithm of their factor."""
    other_vol: float | None = None
    side: int = 1

    def mean(self, x):
        return x if self.d == 1 else x.log().mean(-1, True).exp()

    def rate_at(self, x):
        return self.rate(self.mean(x)) if callable(self.rate) else self.rate + 0 * x[..., :1]

    def start(self):
        return [100.0] * self.d

    def drift(self, t, x, y, z):
        return (0.05 - self.dividend - self.rate_at(x) * self.growth) * x

    def diffusion(self, t, x, y):
        return Diagonal(self.vol * x)

    def driver(self, t, x, y, z):
        return -0.05 * y

    def terminal(self, x):
        return self.pays(self.mean(x))

    def __post_init__(self):
        object.__setattr__(self, "growth", float(CHANCES @ np.expm1(self.sizes())))

    def sizes(self):
        return self.size(torch.from_numpy(MARKS)).numpy()

    def term(self, t, x, y, p, h):
        gain = (self.other_vol**2 - self.vol**2) / 2 * x * x * h
        return self.side * (self.side * gain).clamp(min=0).sum(-1, True)

    def features(self):
        found = [Obstacle(lambda t, x: self.terminal(x), self.dates)]
        if self.rate:
            rate = (lambda t, x: self.rate_at(x)) if callable(self.rate) else self.rate
            found.append(Jumps(rate, lambda t, x, e: x * self.size(e).exp()))
        return found + [Hamiltonian(self.term, "diagonal")] * (self.other_vol is not None)

    def value(self, cells=12):
        """Extrapolated from grids of the logarithm with `cells` and twice that from 100 to 110."""
        return (4 * self._on_grid(2 * cells) - self._on_grid(cells)) / 3

    def _on_grid(self, cells):
        ds, variance = math.log(1.1) / cells, self.vol**2 / self.d
        half = round((3 if self.rate else 1) / ds)
        s = ds * np.arange(-half, half + 1)
        rate = replace(self, d=1).rate_at(torch.from_numpy(100 * np.exp(s))[:, None])[:, 0].numpy()
        drift = 0.05 - self.dividend - rate * self.growth - self.vol**2 / 2
        places = (self.sizes() / ds).clip(-half, half - 1) + half
        below, share = places.astype(int), places % 1
        kernel = np.bincount(below, CHANCES * (1 - share), len(s))
        kernel += np.bincount(below + 1, CHANCES * share, len(s))

        def rise(u, slope, bend):
            found = drift * slope + variance / 2 * bend - 0.05 * u
            if self.rate:
                landed = scipy.signal.fftconvolve(np.pad(u, half, "edge"), kernel[::-1], "valid")
                found += rate * (landed - u)
            if self.other_vol is not None:
                found += self.term(
                    0, 1, 0, 0, torch.tensor(bend / self.d - slope)[:, None]
                ).numpy()[:, 0]
            return found

        def payoff(s):
            return self.pays(torch.from_numpy(100 * np.exp(s))).numpy()

        fastest = max(variance**0.5, self.other_vol or 0)
        return on_a_line(s, self.T, self.dates, payoff, rise, fastest)[half]


@dataclass(frozen=True)
class Outperformer(Problem):
    """The first share times a payoff of their ratio, for the best of two vols of each."""

    name = "outperformer"
    d = 2
    T: float = 0.5
    pays: Callable = spread
    dates: Any = 4

    def start(self):
        return [0.5, 50.0]

    def drift(self, t, x, y, z):
        return x * constant(x, [-0.05, 0.0])

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def terminal(self, x):
        return x[..., :1] * self.pays(x[..., 1:] / x[..., :1])

    def term(self, t, x, y, p, h):
        noise = x[..., None, :] * constant(x, [[0.1, 0.1], [0.1, 0.2], [0.2, 0.1], [0.2, 0.2]])
        bends = h * constant(x, [[1.0, -0.5], [-0.5, 1.0]])
        return (noise @ bends * noise).sum(-1).amax(-1, True) / 2

    def features(self):
        return [Obstacle(lambda t, x: self.terminal(x), self.dates), Hamiltonian(self.term)]

    def value(self):
        ratio = Share(
            T=self.T, pays=self.pays, dates=self.dates, vol=0.03**0.5, other_vol=0.12**0.5
        )
        return 0.5 * ratio.value()


@dataclass(frozen=True)
class Investor(Problem):
    """Merton's, with no limit on the position, who pays for each day until leaving the market."""

    name = "investor"
    d = 1
    T: float = 1.0
    fee: float = 0.15

    def start(self):
        return [1.0]

    def diffusion(self, t, x, y):
        return Scalar(0.0)

    def driver(self, t, x, y, z):
        return 0 * y - self.fee

    def terminal(self, x):
        return 2 * x.sqrt() - 2

    def features(self):
        term = Hamiltonian(lambda t, x, y, p, h: -0.08 * p * p / h, "diagonal")
        return [Obstacle(lambda t, x: self.terminal(x)), term]

    def value(self):
        def rise(u, slope, bend):
            return 0.08 * slope**2 / (slope - bend).clip(slope / 4) - self.fee

        s = np.linspace(-6, 6, 601)
        return on_a_line(s, self.T, None, lambda s: 2 * np.exp(s / 2) - 2, rise, 1.6)[300]


@dataclass(frozen=True)
class Courier(Problem):
    """The first coordinate has no noise, and goes at a speed a for a² in each unit of time."""

    name = "courier"
    d = 2
    T: float = 1.0

    def start(self):
        return [0.0, 0.0]

    def diffusion(self, t, x, y):
        return Diagonal(constant(x, [0.0, 0.3]))

    def driver(self, t, x, y, z):
        return 0 * y - 0.45

    def terminal(self, x):
        return x[..., 1:] ** 2 - (x[..., :1] - 1) ** 2

    def features(self):
        term = Hamiltonian(lambda t, x, y, p, h: p[..., :1] ** 2 / 4, None)
        return [Obstacle(lambda t, x: self.terminal(x)), term]

    def value(self):
        """Stopping at τ is worth -1 / (1 + τ) - 0.36 τ, so τ = 2/3."""
        return -0.84
