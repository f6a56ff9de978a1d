"""Equations with a Hamiltonian, whose solutions are known by other means than a grid."""

import itertools
import math

import torch
from scipy.special import ndtr

from harness import Boundary, Box, Diagonal, Hamiltonian, Jumps, Obstacle, Reflection, Scalar
from problems.stopping import ReflectedPut
from tests.references.featured import INF, PI, first, nothing, one, put, worth
from tests.references.known import Known, black_scholes


def controlled(value, term, hessian, *features, **members):
    """With no noise but that of the term, unless `members` say otherwise."""
    members = {"diffusion": lambda t, x, y: Scalar(0.0)} | members
    return worth(value, Hamiltonian(term, hessian), *features, **members)


def uncertain(low, high, power=1):
    """The most that a volatility between these can add, for a share or for x itself."""
    return lambda t, x, y, p, h: x ** (2 * power) * torch.where(h > 0, high**2 * h, low**2 * h) / 2


def outperformer(t, x, y, p, h):
    """The best volatilities within [0.1, 0.2] lie on an edge of that square."""
    gamma = x[..., None] * h * x[..., None, :]
    own, cross, found = gamma.diagonal(0, -2, -1), -0.5 * gamma[..., 0, 1], []
    for i, fixed in itertools.product((0, 1), (0.1, 0.2)):
        a, b = own[..., i], own[..., 1 - i]
        best = (-cross * fixed / b).nan_to_num().clamp(0.1, 0.2).detach()
        for free in (0.1, 0.2, best):
            found.append(a * fixed**2 / 2 + cross * fixed * free + b * free**2 / 2)
    return torch.stack(found, -1).amax(-1, keepdim=True)


def portfolio(t, x, y, p, h):
    return 0.03 * x * p - 0.16 * p**2 / (2 * h)


def two_arcs(x):
    """Concave and then convex, such that both arcs fade at the rate 1/2 under their volatility."""
    return torch.where(x < PI / 2, (2 * x).sin() / 2, -(x - PI / 2).sin())


def linear(correlation):
    """A call on x0 + x1, whose noise is all in the term."""
    variance = 0.3**2 + 0.7**2 + 2 * correlation * 0.21

    def term(t, x, y, p, h):
        second = 0.09 * h[..., 0, :1] + 0.49 * h[..., 1, 1:] + 0.42 * correlation * h[..., 0, 1:]
        return second / 2 + 0.2 * (p[..., :1] - p[..., 1:]) - 0.1 * y

    def terminal(x):
        return x.sum(-1, keepdim=True).relu()

    value = math.exp(-0.1) * (variance / (2 * PI)) ** 0.5
    return controlled(value, term, "full", at=(0.0, 0.0), terminal=terminal)


def speed(sign):
    return lambda t, x, y, p, h: sign * p.norm(dim=-1, keepdim=True)


def cost(sign):
    return lambda t, x, y, p, h: sign * p.square().sum(-1, keepdim=True) / 2


AMERICAN = controlled(
    0.0,
    uncertain(0.1, 0.2),
    "diagonal",
    Obstacle(lambda t, x: put(x)),
    at=(36.0,),
    drift=lambda t, x, y, z: 0.06 * x,
    driver=lambda t, x, y, z: -0.06 * y,
    terminal=put,
).problem

CONTROLLED = {
    # The two spreads are those of Guyon and Henry-Labordère (2011), with further digits.
    "uncertain_spread": controlled(
        11.2046,
        uncertain(0.1, 0.2),
        "diagonal",
        at=(100.0,),
        terminal=lambda x: (x - 90).clamp(0, 20),
    ),
    "outperformer_spread": controlled(
        11.4103,
        outperformer,
        "full",
        at=(100.0, 100.0),
        terminal=lambda x: (
            (x[..., 1:] - 0.9 * first(x)).relu() - (x[..., 1:] - 1.1 * first(x)).relu()
        ),
    ),
    "an American put": Known(AMERICAN, lambda x: ReflectedPut(dates=None).ground_truth(x).values),
    "a call on dates": controlled(
        black_scholes(100.0, rate=0.0),
        uncertain(0.1, 0.2),
        "diagonal",
        Obstacle(lambda t, x: (x - 100).relu(), 3),
        at=(100.0,),
        terminal=lambda x: (x - 100).relu(),
    ),
    "two barriers": controlled(
        math.exp(-0.5) * math.sin(2) / 2,
        uncertain(0.5, 1.0, power=0),
        "diagonal",
        Boundary(Box(0, 1.5 * PI), nothing),
        at=(1.0,),
        terminal=two_arcs,
    ),
    # One runs at full volatility until the payoff is 1, and then stands still.
    "a digital, with no least volatility": controlled(
        2 * ndtr(-0.5),
        uncertain(0.0, 1.0, power=0),
        "diagonal",
        terminal=lambda x: (x > 0.5).to(x),
    ),
    "power utility": controlled(
        2 * math.exp(0.095), portfolio, "diagonal", at=(1.0,), terminal=lambda x: 2 * x.sqrt()
    ),
    "a cautious investor": controlled(
        -math.exp(-2 * (0.03 + 0.16 / 6)) / 2e4,
        portfolio,
        "diagonal",
        at=(100.0,),
        terminal=lambda x: -(torch.where(x > 0, x, torch.nan) ** -2) / 2,
    ),
    "exponential utility": controlled(
        -math.exp(-0.5 - 0.5),
        lambda t, x, y, p, h: -(p**2) / (2 * h),
        "diagonal",
        at=(1.0,),
        terminal=lambda x: -(-x / 2).exp(),
    ),
    "a random Sharpe ratio": controlled(
        -math.exp(-0.5 - 0.25 * math.tanh(0.5)) / math.cosh(0.5) ** 0.5,
        lambda t, x, y, p, h: h[..., 1:] / 8 - (x[..., 1:] * first(p)) ** 2 / (2 * first(h)),
        "diagonal",
        at=(1.0, 0.5),
        terminal=lambda x: -(-first(x) / 2).exp(),
    ),
    "an inventory": controlled(
        1.09 + 4 * math.tanh(1),
        lambda t, x, y, p, h: -(p[..., 1:] ** 2) / 4,
        None,
        at=(1.0, 2.0),
        diffusion=lambda t, x, y: Diagonal(x.new_tensor([0.3, 0.0])),
        driver=lambda t, x, y, z: x[..., 1:] ** 2,
        terminal=lambda x: first(x) ** 2,
    ),
    # |x| - 1 solves the equation wherever it has a derivative, and gives 0.3 here.
    "an eikonal equation": controlled(
        1.0, speed(-1), None, at=(0.3,), terminal=lambda x: 1 + x.abs()
    ),
    "a fan": controlled(0.3**2 / 2, cost(-1), None, at=(0.3,), terminal=torch.abs),
    "a far reward": controlled(
        9 - 3.5**2 * 9 / 19, cost(1), None, terminal=lambda x: (9 - 9 * (x - 3.5) ** 2).relu()
    ),
    "the way out of a square": controlled(
        0.6,
        speed(-1),
        None,
        Boundary(Box(-1, 1), nothing),
        at=(0.4, 0.1),
        T=INF,
        driver=one,
    ),
    "a regulator with no end": controlled(
        (5**0.5 - 1) / 2 * 4,
        lambda t, x, y, p, h: -(p**2) / 4 - y,
        None,
        at=(2.0,),
        T=INF,
        driver=lambda t, x, y, z: x**2,
    ),
    "a mirror": controlled(
        math.exp(-0.5) * math.sin(2 * 1.2) / 2,
        uncertain(0.5, 1.0, power=0),
        "diagonal",
        Reflection(Box(PI / 4, PI)),
        at=(1.2,),
        terminal=two_arcs,
    ),
    "with jumps": controlled(
        math.exp(0.5 + 5 * math.expm1(-0.1 + 0.02)),
        uncertain(0.5, 1.0, power=0),
        "diagonal",
        Jumps(5.0, lambda t, x, e: x - 0.1 + 0.2 * e),
        terminal=torch.exp,
    ),
    "a linear term": linear(-0.6),
    "a linear term with one noise": linear(1.0),
}
