"""Equations with jumps, whose solutions are known by other means than the general methods."""

import math

import numpy as np
import torch
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import poisson

from harness import Boundary, Box, Diagonal, Jumps, Obstacle, Reflection, Scalar
from tests.references.featured import INF, first, nothing, one, worth
from tests.references.known import black_scholes

COUNTS = np.arange(200)


def shares(rate, log_size, mean_factor, vol=0.15, marks=1, at=(100.0,), features=(), **members):
    """Shares that earn 5%, and jump together. A call at 100, unless `members` say otherwise."""
    members = {
        "drift": lambda t, x, y, z: (0.05 - rate * (mean_factor - 1)) * x,
        "diffusion": lambda t, x, y: Diagonal(x.new_tensor(vol) * x),
        "driver": lambda t, x, y, z: -0.05 * y,
        "terminal": lambda x: (x - 100).relu(),
    } | members
    jumps = Jumps(rate, lambda t, x, e: x * log_size(e).exp(), marks)
    return lambda value: worth(value, jumps, *features, at=at, **members)


def series(rate, mu, v, vol=0.15, T=1.0, s=100.0, growth=None):
    """Merton's sum. `growth` is the drift, if it is not the compensated one."""
    growth = 0.05 - rate * math.expm1(mu + v**2 / 2) if growth is None else growth
    spots = s * np.exp((growth - 0.05) * T + COUNTS * (mu + v**2 / 2))
    prices = black_scholes(spots, variance=vol**2 * T + COUNTS * v**2 + 1e-30, T=T)
    return poisson.pmf(COUNTS, rate * T) @ prices


def merton(rate, mu, v, vol=0.15, T=1.0, marks=1, value=None, **members):
    def size(e):
        return mu + v * e.sum(-1, keepdim=True) / marks**0.5

    posed = shares(rate, size, math.exp(mu + v**2 / 2), vol, marks, T=T, **members)
    return posed(value or series(rate, mu, v, vol, T))


def fourier(rate, transform, vol=0.15):
    """Lewis's integral for the call. `transform(k)` is the mean of exp(k J)."""

    def integrand(w):
        k = 0.5 + 1j * w
        drift = 0.05 - vol**2 / 2 - rate * (transform(1) - 1)
        return np.exp(k * drift + (vol * k) ** 2 / 2 + rate * (transform(k) - 1)).real / abs(k) ** 2

    return 100 - 100 * math.exp(-0.05) / math.pi * quad(integrand, 0, 200, limit=400)[0]


def kou(marks, rate=3.0, up=0.35, rise=5.0, fall=4.0):
    def transform(k):
        return up * rise / (rise - k) + (1 - up) * fall / (fall + k)

    def size(e):
        u, tail = torch.special.ndtr(e[..., :1]), torch.special.log_ndtr(-e[..., -1:])
        if marks == 2:
            return torch.where(u < up, -tail / rise, tail / fall)
        return torch.where(u > 1 - up, (math.log(up) - tail) / rise, (u / (1 - up)).log() / fall)

    return shares(rate, size, transform(1), marks=marks)(fourier(rate, transform))


def two_point(rate=4.0):
    def transform(k):
        return 0.3 * np.exp(0.1 * k) + 0.7 * np.exp(-0.15 * k)

    def size(e):
        return 0.25 * (torch.special.ndtr(e) < 0.3).to(e) - 0.15

    return shares(rate, size, transform(1))(fourier(rate, transform))


def coupled():
    """The drift gains a multiple of the distance from y to Merton's price, so that is u."""
    counts = torch.arange(25.0, dtype=torch.float64)

    def price(t, x):
        left = (1 - t).clamp(min=1e-12)
        spread = (0.09 * left + 0.04 * counts).sqrt()
        forward = x.clamp(min=1e-30) * ((0.05 - 3 * math.expm1(0.02)) * left + 0.02 * counts).exp()
        d1 = (forward / 100).log() / spread + spread / 2
        calls = forward * torch.special.ndtr(d1) - 100 * torch.special.ndtr(d1 - spread)
        weights = (counts * (3 * left).log() - 3.05 * left - (counts + 1).lgamma()).exp()
        return (weights * calls).sum(-1, keepdim=True)

    def drift(t, x, y, z):
        return (0.05 - 3 * math.expm1(0.02)) * x + 0.1 * (y - price(t, x)).abs()

    return merton(3.0, 0.0, 0.2, vol=0.3, drift=drift, coupled=True)


def basket(d, own_sizes=False):
    """A call on the geometric mean. The shares jump by one size, or each by its own."""
    vols, mu, v = np.linspace(0.1, 0.5, d), -0.1, 0.15
    factor, vol = math.exp(mu + v**2 / 2), np.linalg.norm(vols) / d
    growth = 0.05 - (factor - 1) - (vols**2).mean() / 2 + vol**2 / 2
    return shares(
        1.0,
        lambda e: mu + v * e,
        factor,
        vols.tolist(),
        d if own_sizes else 1,
        at=(100.0,) * d,
        terminal=lambda x: (x.clamp(min=0).log().mean(-1, keepdim=True).exp() - 100).relu(),
    )(series(1.0, mu, v / d**0.5 if own_sizes else v, vol, growth=growth))


def defaulting(*features, value):
    """Default at a rate of 0.2 is worth as much as that much more interest."""
    return shares(0.2, lambda e: 0 * e - INF, 0.0, features=features)(value)


def down_and_out(rate=0.25, barrier=90.0):
    mirrored = (barrier / 100) ** (2 * rate / 0.15**2 - 1)
    calls = black_scholes(np.array([100, barrier**2 / 100]), rate=rate, variance=0.15**2)
    return calls @ [1, -mirrored]


def overshoot(d):
    """u = exp(k (1 - t) + Σx / d) everywhere, so the wall's value matters where a jump lands."""
    k = 0.09 / (2 * d) + 2 * math.expm1(-0.3 + 0.4**2 / 2)

    def u(t, x):
        return (k * (1 - t) + x.mean(-1, keepdim=True)).exp()

    return worth(
        math.exp(k),
        Jumps(2.0, lambda t, x, e: x - 0.3 + 0.4 * e),
        Boundary(Box(-0.5, 0.7), u),
        at=(0.0,) * d,
        diffusion=lambda t, x, y: Scalar(0.3),
        terminal=lambda x: u(1.0, x),
    )


def ruin():
    """The discounted chance of ruin, with premiums of 1.5 and exponential claims of mean 1."""
    root = brentq(lambda r: r / (1 - r) - 1.5 * r - 0.2, 0.01, 0.99)
    return worth(
        (1 - root) * math.exp(-root),
        Jumps(1.0, lambda t, x, e: x + torch.special.log_ndtr(e)),
        Boundary(Box(0, INF), one),
        at=(1.0,),
        T=INF,
        drift=lambda t, x, y, z: 1.5 + 0 * x,
        diffusion=lambda t, x, y: Scalar(0.0),
        driver=lambda t, x, y, z: -0.2 * y,
    )


def wave(rate=2.0):
    """The mean of exp(i X), which f turns by 1."""
    mean = np.exp(-0.5 + 1j + rate * (np.exp(0.5j - 0.3**2 / 2) - 1))
    return worth(
        [mean.real, mean.imag],
        Jumps(rate, lambda t, x, e: x + 0.5 + 0.3 * e),
        m=2,
        driver=lambda t, x, y, z: y.flip(-1) * y.new_tensor([-1.0, 1.0]),
        terminal=lambda x: torch.cat([x.cos(), x.sin()], -1),
    )


def logistic(d):
    """u = 1 / (1 + exp(-t - Σx / √d)), by a source that offsets jumps of ±1/2 in that sum."""

    def level(t, x):
        return t + x.sum(-1, keepdim=True) / d**0.5

    def driver(t, x, y, z):
        u, up, down = ((level(t, x) + step).sigmoid() for step in (0, 0.5, -0.5))
        return -y * (1 - y) * (1.5 - y) - 3 * ((up + down) / 2 - u)

    jumps = Jumps(3.0, lambda t, x, e: x + e.sign() / 2 / d**0.5)
    return worth(0.5, jumps, at=(0.0,) * d, driver=driver, terminal=lambda x: level(1, x).sigmoid())


def put(dates, value):
    def payoff(*arguments):
        return (100 - arguments[-1]).relu()

    return merton(
        0.1, -0.9, 0.45, T=0.25, value=value, features=[Obstacle(payoff, dates)], terminal=payoff
    )


JUMPING = {
    "merton_call": merton(0.1, -0.9, 0.45, T=0.25),
    # d'Halluin, Forsyth and Labahn (2004) give 3.2412.
    "merton_put": put(None, 3.2412),
    "a coupled drift": coupled(),
    "a high rate": merton(50.0, -0.01, 0.03),
    "ten marks": merton(2.0, -0.1, 0.2, marks=10),
    "no noise": merton(2.0, -0.1, 0.2, vol=0.0),
    "a fixed size": merton(2.0, -0.2, 0.0),
    "kou": kou(1),
    "kou with two marks": kou(2),
    "two sizes": two_point(),
    "default": defaulting(value=black_scholes(100.0, rate=0.25, variance=0.15**2)),
    "a barrier and default": defaulting(Boundary(Box(90, INF), nothing), value=down_and_out()),
    "a call on four dates": merton(
        1.0, -0.2, 0.2, features=[Obstacle(lambda t, x: (x - 100).relu(), 4)]
    ),
    "a rare far jump": worth(
        math.exp(-0.5) * math.exp(-1e-5) - 1e4 * math.expm1(-1e-5),
        Jumps(1e-5, lambda t, x, e: 100 + 0 * x + e),
        terminal=lambda x: torch.where(x > 50, 1e4, x.cos() * (x.abs() < 20)),
    ),
    # X is a birth process, whose mean grows by the integral of the rate for each member.
    "a rate that reads t and x": worth(
        2 * math.exp(0.5 * 0.6),
        Jumps(lambda t, x: x.relu() * (t < 0.6), lambda t, x, e: x + 0.5),
        at=(2.0,),
        diffusion=lambda t, x, y: Diagonal(0.2 * x),
        terminal=first,
    ),
    "a size that reads t": worth(
        math.exp(-0.5 + 2 * (quad(lambda t: math.exp(-(t**2) / 2), 0, 1)[0] - 1)),
        Jumps(2.0, lambda t, x, e: x + t * e),
        terminal=torch.cos,
    ),
    "a system": wave(),
    "beyond the wall": overshoot(1),
    "ruin": ruin(),
    "with no end": worth(
        1 / (1.5 - 3 * math.expm1(-0.5)),
        Jumps(3.0, lambda t, x, e: x + e),
        T=INF,
        driver=lambda t, x, y, z: x.cos() - y,
    ),
    # Each jump lands on the wall at 0, from where cos x decays at the rate 1/2 again.
    "onto a mirror": worth(
        math.exp(-1.5) * math.cos(1) + (1 - math.exp(-1.5)) / 1.5,
        Jumps(1.0, lambda t, x, e: x - 10),
        Reflection(Box(0, math.pi)),
        at=(1.0,),
        terminal=torch.cos,
    ),
    "a nonlinear driver": logistic(1),
    "two shares": basket(2),
    "two shares, two sizes": basket(2, own_sizes=True),
    "beyond the walls of a square": overshoot(2),
    "jump_basket": basket(50),
    "twenty sizes": basket(20, own_sizes=True),
    "beyond the walls of a cube": overshoot(5),
    "a nonlinear driver, d = 10": logistic(10),
}
