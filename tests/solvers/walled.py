"""Equations within walls, or with no T, that have jumps or a Hamiltonian, and their values.

Each case is a function that gives the problem and u(0, start), which no solver has computed.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import expm, solve_banded, solve_continuous_are
from scipy.special import ndtr

from harness import (
    Ball,
    Boundary,
    Box,
    Diagonal,
    Hamiltonian,
    Jumps,
    Problem,
    Reflection,
    Scalar,
    constant,
)

INF = math.inf


def problem(start, T, features, sigma=1.0, m=1, **functions):
    """`functions` are the problem's methods, without self."""
    methods = {name: staticmethod(function) for name, function in functions.items()}
    if "exact" in functions and T < INF:
        methods["terminal"] = lambda self, x: self.exact(T + 0 * x[..., :1], x)
    members = {
        "name": "walled",
        "__annotations__": {"d": int, "T": float, "m": int},
        "d": len(start),
        "T": T,
        "m": m,
        "start": lambda self: start,
        "features": lambda self: features,
        "diffusion": lambda self, t, x, y: sigma(x) if callable(sigma) else Scalar(sigma),
    }
    return dataclass(frozen=True)(type("Walled", (Problem,), members | methods))()


def zero(t, x):
    return 0 * t


def one(t, x, y=None, z=None):
    return 1 + 0 * t


def norm(x):
    return x.norm(dim=-1, keepdim=True)


def exponential(e):
    return -torch.special.log_ndtr(e)


def known(case):
    x = torch.tensor([case.start()], dtype=torch.float64)
    return case, float(case.exact(0 * x[:, :1], x))


def extrapolated(value, count):
    """From two grids, for an error of second order."""
    return (4 * value(2 * count) - value(count)) / 3


def chain(x, drift, variance, rate, cdf):
    """The generator on even nodes, without its first and last rows. A jump, whose size has this
    `cdf`, goes to the nearest node; so the two ends also get all those that land beyond them."""
    h, n = x[1] - x[0], len(x)
    edges = np.concatenate([[-INF], (x[1:] + x[:-1]) / 2, [INF]])
    matrix = rate * (np.diff(cdf(edges - x[:, None])) - np.eye(n))
    up, down = np.eye(n, k=1), np.eye(n, k=-1)
    return (
        matrix + variance / 2 * (up + down - 2 * np.eye(n)) / h**2 + drift * (up - down) / (2 * h)
    )


def kou(e, up=0.3, rise=25.0, fall=10.0):
    return torch.where(torch.special.ndtr(e[..., :1]) < up, 1 / rise, -1 / fall) * exponential(
        e[..., 1:]
    )


def barrier(kind="merton", rate=1.0, size=1.0):
    """A call at 100, which dies at 80 and at 130. The grid is in the logarithm."""
    mean, deviation, rise, fall = -0.1 * size, 0.15 * size, 25 / size, 10 / size
    if kind == "merton":
        growth = math.expm1(mean + deviation**2 / 2)
        jumps = Jumps(rate, lambda t, x, e: x * (mean + deviation * e).exp())
    else:
        growth = 0.3 / (rise - 1) - 0.7 / (fall + 1)
        jumps = Jumps(rate, lambda t, x, e: x * kou(e, 0.3, rise, fall).exp(), marks=2)

    def cdf(j):
        if kind == "merton":
            return ndtr((j - mean) / deviation)
        return np.where(j < 0, 0.7 * np.exp(-fall * abs(j)), 1 - 0.3 * np.exp(-rise * abs(j)))

    def value(count):
        x = np.linspace(math.log(100 / 1.25), math.log(100 * 1.25**1.5), 5 * count + 1)
        matrix = chain(x, 0.05 - rate * growth - 0.02, 0.04, rate, cdf)[1:-1, 1:-1]
        return (expm(matrix) @ np.maximum(np.exp(x[1:-1]) - 100, 0))[2 * count - 1] / math.e**0.05

    case = problem(
        [100.0],
        1.0,
        [Boundary(Box(80, 100 * 1.25**1.5), zero), jumps],
        lambda x: Scalar(0.2 * x),
        drift=lambda t, x, y, z: (0.05 - rate * growth) * x,
        driver=lambda t, x, y, z: -0.05 * y,
        terminal=lambda x: (x - 100).clamp(min=0),
    )
    return case, extrapolated(value, 40)


def ruin(start=2.0, unit=1.0):
    """Cramér and Lundberg's, with no noise: the wall is never met, and u jumps there."""
    claims = Jumps(1.0, lambda t, x, e: x - unit * exponential(e))
    case = problem(
        [start * unit],
        INF,
        [Boundary(Box(0, INF), one), claims],
        0.0,
        drift=lambda t, x, y, z: 1.5 * unit + 0 * x,
    )
    return case, math.exp(-start / 3) / 1.5


def overshoot():
    """The discounted distance by which Kou's process leaves (-1, 1): a sum of four exponentials."""
    b, variance, rate, r, up, rise, fall = 0.1, 0.09, 3.0, 0.2, 0.4, 4.0, 3.0
    s = np.polynomial.Polynomial([0, 1])
    local = (variance * s**2 / 2 + b * s - rate - r) * (rise - s) * (fall + s)
    k = (local + rate * (up * rise * (fall + s) + (1 - up) * fall * (rise - s))).roots().real
    rows = [np.exp(k), np.exp(-k), np.exp(k) / (rise - k), np.exp(-k) / (fall + k)]
    weights = np.linalg.solve(rows, [0, 0, rise**-2, fall**-2])
    features = [
        Boundary(Box(-1, 1), lambda t, x: x.abs() - 1),
        Jumps(rate, lambda t, x, e: x + kou(e, up, rise, fall), marks=2),
    ]
    case = problem(
        [0.3],
        INF,
        features,
        variance**0.5,
        drift=lambda t, x, y, z: b + 0 * x,
        driver=lambda t, x, y, z: -r * y,
    )
    return case, float(weights @ np.exp(0.3 * k))


def storage():
    """A discounted cost, where the level is reflected at 0 and 2, and jumps end on the wall."""

    def value(count):
        x = np.linspace(0, 2, 4 * count + 1)
        matrix = chain(x, -0.5, 0.16, 2.0, lambda j: ndtr((j - 0.2) / 0.4))
        for end, side in ((0, 1), (-1, -1)):  # The node beyond the wall is a mirror image.
            matrix[end, end + side] += 0.08 / x[1] ** 2 + side * 0.25 / x[1]
        return np.linalg.solve(0.5 * np.eye(len(x)) - matrix, x * x)[count]

    features = [Reflection(Box(0, 2)), Jumps(2.0, lambda t, x, e: x + 0.2 + 0.4 * e)]
    case = problem(
        [0.5],
        INF,
        features,
        0.4,
        drift=lambda t, x, y, z: -0.5 + 0 * x,
        driver=lambda t, x, y, z: x * x - 0.5 * y,
    )
    return case, extrapolated(value, 40)


def wave(d=10, spread=0.0):
    """Two waves on a ball, with a mark for each coordinate and a rate that reads x. With a
    `spread` the variance is uncertain too."""
    w = np.sqrt(2 / d) * np.sin(np.outer([1, 2], np.arange(d)) + np.array([[1], [4]]))

    def parts(x):
        return (x @ constant(x, w).T + 1).sin()

    def exact(t, x):
        return parts(x).sum(-1, keepdim=True)

    def rate(t, x):
        return 3 + x[..., :1]

    def term(t, x, y, p, h):
        return spread * h.abs().sum(-1, keepdim=True)

    def driver(t, x, y, z):
        squares = constant(x, w) ** 2
        factors = rate(t, x) * (-0.02 * squares.sum(1)).expm1() - squares.sum(1) / 8
        return -(parts(x) * factors).sum(-1, keepdim=True) - term(t, x, y, z, parts(x) @ squares)

    features = [Boundary(Ball(1.0), exact), Jumps(rate, lambda t, x, e: x + 0.2 * e, marks=d)]
    features += [Hamiltonian(term, "diagonal")] * bool(spread)
    return known(problem([0.1] * d, INF, features, 0.5, driver=driver, exact=exact))


def uncertain_barrier(low=0.1, high=0.2):
    """The most that a call at 100 is worth if it dies at 120, by Howard's method on a grid."""

    def value(count, steps):
        x = np.linspace(0, 120, 6 * count + 1)[1:-1]
        u, before, weight = np.maximum(x - 100, 0), 0, (x / x[0]) ** 2 / 2
        for dt in np.diff(np.linspace(0, 1, steps + 1) ** 3):
            before, new = u, None
            while new is None or abs(new - u).max() > 1e-10:
                u = u if new is None else new
                a = dt * weight * np.where(np.diff(np.pad(u, 1), 2) > 0, high, low) ** 2
                new = solve_banded((1, 1), [-np.roll(a, 1), 1 + 2 * a, -np.roll(a, -1)], before)
            u = new
        return u[5 * count - 1]

    def term(t, x, y, p, h):
        return x * x * torch.where(h > 0, high**2 * h, low**2 * h) / 2

    features = [Boundary(Box(0, 120), zero), Hamiltonian(term, "diagonal")]
    case = problem([100.0], 1.0, features, 0.0, terminal=lambda x: (x - 100).clamp(min=0))
    return case, 2 * value(200, 800) - value(200, 400)


def pucci(d=5):
    """The radial solution is convex near the wall and concave within."""

    def extremal(values):
        return torch.where(values > 0, values, values / 3).sum(-1, keepdim=True)

    def driver(t, x, y, z):
        s = 2 * norm(x) ** 2
        around = -4 * (-s).exp()
        return -extremal(around * (1 - 2 * s)) - (d - 1) * extremal(around)

    def exact(t, x):
        return (-2 * norm(x) ** 2).exp()

    term = Hamiltonian(lambda t, x, y, p, h: extremal(torch.linalg.eigvalsh(h)))
    return known(
        problem([0.2] * d, INF, [Boundary(Ball(1.0), exact), term], 0.0, driver=driver, exact=exact)
    )


def monge_ampere(d=2):
    """In even dimensions there is a concave solution too, at which the equation is ill-posed."""

    def exact(t, x):
        return (norm(x) ** 2 / 2).exp() + x[..., :1]

    def driver(t, x, y, z):
        return -(1 + norm(x) ** 2) * (d * norm(x) ** 2 / 2).exp()

    term = Hamiltonian(lambda t, x, y, p, h: torch.linalg.det(h)[..., None])
    return known(
        problem([0.2] * d, INF, [Boundary(Ball(1.0), exact), term], 0.0, driver=driver, exact=exact)
    )


def consumption(aversion=2.0, wealth=1.0, walls=()):
    """Merton's, for ever."""
    r, sharpe, discount, k = 0.03, 0.3, 0.1, 1 - aversion
    rate = (discount - k * (r + sharpe**2 / (2 * aversion))) / aversion

    def term(t, x, y, p, h):
        return r * x * p - sharpe**2 * p * p / (2 * h) + aversion / k * p ** (1 - 1 / aversion)

    case = problem(
        [wealth],
        INF,
        [Hamiltonian(term, "diagonal"), *walls],
        0.0,
        driver=lambda t, x, y, z: -discount * y,
    )
    return case, rate**-aversion * wealth**k / k


def investment():
    """Browne's least chance of ruin, for a surplus that may be invested."""
    term = Hamiltonian(lambda t, x, y, p, h: -0.25 * p * p / (2 * h), "diagonal")
    case = problem(
        [1.0], INF, [Boundary(Box(0, INF), one), term], drift=lambda t, x, y, z: 0.2 + 0 * x
    )
    return case, math.exp(-0.2 - math.sqrt(0.04 + 0.25))


def regulator(noise=0.3):
    """A force steers a position, which has no noise of its own."""
    a, b = np.array([[0, 1], [0, 0]]) - 0.25 * np.eye(2), np.array([[0], [1]])
    square, start = solve_continuous_are(a, b, np.diag([1, 0]), 1), np.array([1, 0.5])
    case = problem(
        list(start),
        INF,
        [Hamiltonian(lambda t, x, y, p, h: -(p[..., 1:] ** 2) / 4, None)],
        lambda x: Diagonal(constant(x, [0, noise])),
        drift=lambda t, x, y, z: x.flip(-1) * constant(x, [1, 0]),
        driver=lambda t, x, y, z: x[..., :1] ** 2 - 0.5 * y,
    )
    return case, start @ square @ start + noise**2 * square[1, 1] / 0.5


def quickest(d=2, slope=0.0, start=0.5):
    """The least time to leave a ball at speed 1, plus `slope` times the first coordinate then."""
    features = [
        Boundary(Ball(1.0), lambda t, x: 1 + slope * x[..., :1]),
        Hamiltonian(lambda t, x, y, p, h: -norm(p), None),
    ]
    case = problem([start] + [0.0] * (d - 1), INF, features, 0.0, driver=one)
    return case, 1 + min(1 - start + slope, 1 + start - slope)


def far_exit():
    """The nearest exit is the dearer one, and the way to it has no residual."""
    return quickest(1, 0.8)
