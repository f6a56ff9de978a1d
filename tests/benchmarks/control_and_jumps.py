"""Small equations with jumps or a Hamiltonian, written as users write them, with known answers.

python -m tests.benchmarks.control_and_jumps gauss_newton,pinn 1,2 [case ...] [--effort E]

A case is one of `CASES`, or a built-in problem. A run is marked WRONG if its error is above three
times its estimate and it gives no warning.
"""

import argparse
import math
import time
import traceback
from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, linalg
from scipy.stats import norm, poisson

from harness import (
    Boundary,
    Box,
    Diagonal,
    Hamiltonian,
    Jumps,
    Obstacle,
    Problem,
    Scalar,
    constant,
)
from harness.contracts.features import refusal
from harness.plugins import registry
from references import early_exercise, merton
from tests.solvers.support import solve, task_for

CASES = {}
"""By name, a function that gives the problem and the first component of its true Y0."""
ndtr = torch.special.ndtr


def case(function):
    CASES[function.__name__] = function
    return function


def posed(x0, T, features, g=None, *, b=None, sigma=None, f=None, m=1):
    """A problem from g(x), b(x), the diagonal sigma(x) and f(x, y). Those left out are 0."""
    body = {
        "name": "case",
        "d": len(x0),
        "m": m,
        "T": T,
        "start": lambda self: x0,
        "features": lambda self: features,
        "diffusion": lambda self, t, x, y: Diagonal(sigma(x)) if sigma else Scalar(0.0),
    }
    if g:
        body["terminal"] = lambda self, x: g(x)
    if b:
        body["drift"] = lambda self, t, x, y, z: b(x)
    if f:
        body["driver"] = lambda self, t, x, y, z: f(x, y)
    return dataclass(frozen=True)(type("Case", (Problem,), body))()


def black(forward, strike, deviation):
    score = math.log(forward / strike) / deviation
    return forward * norm.cdf(score + deviation / 2) - strike * norm.cdf(score - deviation / 2)


def integrated(slope, start, T):
    return integrate.solve_ivp(slope, (0, T), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


def uncertain(pick, low, high):
    """All the noise of one share, at the volatility that `pick` prefers."""
    return Hamiltonian(lambda t, x, y, p, h: x**2 * pick(low**2 * h, high**2 * h) / 2, "diagonal")


# Control


@case
def almgren_chriss():
    """Selling an inventory x_2, which has no noise, at a price x_1 less an impact."""
    impact, risk, penalty = 0.1, 0.5, 2.0
    problem = posed(
        [2.0, 1.0],
        1.0,
        [Hamiltonian(lambda t, x, y, p, h: (x[..., :1] - p[..., 1:]) ** 2 / (4 * impact), None)],
        lambda x: x[..., 1:] * (x[..., :1] - penalty * x[..., 1:]),
        sigma=lambda x: constant(x, [0.3, 0.0]),
        f=lambda x, y: -risk * x[..., 1:] ** 2,
    )
    return problem, 2 - integrated(lambda _, a: risk - a**2 / impact, [penalty], 1.0)[0]


def _consumption(T):
    rate, sharpe, discount = 0.03, 0.4, 0.1

    def term(t, x, y, p, h):
        return -((sharpe * p) ** 2) / (2 * h) - 2 * p.clamp(min=1e-12).sqrt()

    problem = posed(
        [1.0],
        T,
        [Hamiltonian(term, "diagonal")],
        (lambda x: -1 / x) if math.isfinite(T) else None,
        b=lambda x: rate * x,
        f=lambda x, y: -discount * y,
    )
    spent = (discount + rate + sharpe**2 / 4) / 2
    return problem, -(((1 + (spent - 1) * math.exp(-spent * T)) / spent) ** 2)


@case
def consumption():
    """Merton's investment and consumption, with the utility -1 / c."""
    return _consumption(2.0)


@case
def consumption_for_ever():
    return _consumption(math.inf)


@case
def kelly():
    """The logarithm of a wealth of 50,000, of which at most 1.5 times may be held."""

    def term(t, x, y, p, h):
        held = torch.minimum((-0.08 * p / (0.04 * h)).clamp(min=0), 1.5 * x)
        return 0.08 * held * p + 0.02 * held**2 * h

    problem = posed([5e4], 10.0, [Hamiltonian(term, "diagonal")], lambda x: (x / 5e4).log())
    return problem, 10 * (0.08 * 1.5 - 0.02 * 1.5**2)


@case
def market_maker():
    """Avellaneda and Stoikov's quotes, with a continuous inventory whose noise they control."""

    def term(t, x, y, p, h):
        return (5 * (p + h / 2).exp() + 5 * (-p + h / 2).exp()) / math.e

    def slope(_, u):
        padded = np.pad(u, 1, "reflect", reflect_type="odd")
        p, h = (padded[2:] - padded[:-2]) / 0.2, np.diff(padded, 2) / 0.01
        return 10 / math.e * np.cosh(p) * np.exp(h / 2) - 0.05 * nodes**2

    nodes = np.linspace(-12, 12, 241)
    problem = posed(
        [2.0],
        1.0,
        [Hamiltonian(term, "diagonal")],
        lambda x: -0.05 * x**2,
        f=lambda x, y: -0.05 * x**2,
    )
    path = integrate.solve_ivp(slope, (0, 1), -0.05 * nodes**2, "LSODA", rtol=1e-10, atol=1e-12)
    return problem, path.y[140, -1]


@case
def kim_omberg():
    """Exponential utility, with a Sharpe ratio x_2 that is correlated with the share."""
    speed, level, noise, correlation = 1.0, 0.4, 0.5, -0.7
    joint = correlation * noise

    def term(t, x, y, p, h):
        return -((x[..., 1:] * p[..., :1] + joint * h[..., 0, 1:]) ** 2) / (2 * h[..., 0, :1])

    def slope(_, now):
        a, b, _ = now
        return [
            (1 - joint * a) ** 2 - 2 * speed * a - (noise * a) ** 2,
            speed * (level * a - b) - noise**2 * a * b - (1 - joint * a) * joint * b,
            speed * level * b + (noise**2 * (a - b**2) + (joint * b) ** 2) / 2,
        ]

    problem = posed(
        [0.0, 0.6],
        1.0,
        [Hamiltonian(term)],
        lambda x: -(-x[..., :1]).exp(),
        b=lambda x: constant(x, [0.0, speed]) * (level - x),
        sigma=lambda x: constant(x, [0.0, noise]),
    )
    return problem, -math.exp(-integrated(slope, [0, 0, 0], 1.0) @ [0.18, 0.6, 1])


def _g_normal(head_start):
    """Peng and Zhou's solution for a step, under a volatility from 0.5 to 1."""

    def u(tau, x):
        score = x / math.sqrt(tau)
        return torch.where(x < 0, 4 / 3 * ndtr(score), 1 - 2 / 3 * ndtr(-2 * score))

    problem = posed(
        [0.2],
        1.0,
        [Hamiltonian(lambda t, x, y, p, h: torch.where(h > 0, h, h / 4) / 2, "diagonal")],
        lambda x: u(head_start, x) if head_start else (x > 0).to(x),
    )
    return problem, u(1 + head_start, torch.tensor(0.2, dtype=torch.float64)).item()


@case
def g_normal():
    return _g_normal(0.2)


@case
def g_normal_step():
    return _g_normal(0.0)


@case
def passport():
    """A call on a trading account x, in units of the share, of which -1 to 1 may be held."""
    vol = 0.3

    def term(t, x, y, p, h):
        held = torch.linspace(-1, 1, 21, dtype=x.dtype, device=x.device)
        return (vol**2 / 2 * (held - x) ** 2 * h).amax(-1, keepdim=True)

    problem = posed([0.0], 1.0, [Hamiltonian(term, "diagonal")], lambda x: x.clamp(min=0))
    d = vol / 2  # The formula of Andersen, Andreasen and Brotherton-Ratcliffe.
    return problem, (black(1, 1, vol) + vol * (d * norm.cdf(d) + norm.pdf(d))) / 2


@case
def eikonal():
    """The least of cos within reach, from its maximum. There u has a kink at once."""
    speed = Hamiltonian(lambda t, x, y, p, h: -p.abs(), None)
    return posed([0.0], 1.0, [speed], torch.cos), math.cos(1)


@case
def escape():
    """The least mean time to leave an interval, at a speed of up to 1 and with little noise."""
    features = [
        Hamiltonian(lambda t, x, y, p, h: 1 - p.abs(), None),
        Boundary(Box(-1, 1), lambda t, x: 0 * t),
    ]
    problem = posed([0.0], math.inf, features, sigma=lambda x: constant(x, [0.4]))
    return problem, 1 + 0.08 * math.expm1(-1 / 0.08)


@case
def uncertain_barrier():
    """The least that a down-and-out call is worth. It is convex, so the lowest volatility holds."""
    features = [
        uncertain(torch.minimum, 0.15, 0.3),
        Boundary(Box(90, math.inf), lambda t, x: 0 * t),
    ]
    problem = posed([100.0], 1.0, features, lambda x: (x - 100).clamp(min=0))
    return problem, black(100, 100, 0.15) - black(81, 100, 0.15) / 0.9


@case
def uncertain_american():
    """The most that an American put is worth. It is convex, so the highest volatility holds."""

    def payoff(x):
        return (40 - x).clamp(min=0)

    features = [uncertain(torch.maximum, 0.1, 0.2), Obstacle(lambda t, x: payoff(x))]
    problem = posed([36.0], 1.0, features, payoff, b=lambda x: 0.06 * x, f=lambda x, y: -0.06 * y)
    put = early_exercise.Put(40, 0.06, 0, 0.2, 1.0)
    return problem, early_exercise.value(put, None, np.array([[36.0]])).values.item()


# Jumps


@case
def kou():
    """A call under jumps with two exponential tails, by Lewis's Fourier integral."""
    rate, vol, up, rise, fall, strike, T = 0.05, 0.16, 0.4, 10.0, 5.0, 98.0, 0.5

    def moment(s):
        return up * rise / (rise - s) + (1 - up) * fall / (fall + s) - 1

    def land(t, x, e):
        size = -torch.special.log_ndtr(e[..., :1])
        return x * torch.where(ndtr(e[..., 1:]) < up, size / rise, -size / fall).exp()

    def integrand(w):
        s = 0.5 + 1j * w
        exponent = s * (rate - moment(1)) + s * (s - 1) * vol**2 / 2 + moment(s) - rate
        return (np.exp(T * exponent) * (100 / strike) ** s).real / (w**2 + 0.25)

    problem = posed(
        [100.0],
        T,
        [Jumps(1.0, land, marks=2)],
        lambda x: (x - strike).clamp(min=0),
        b=lambda x: (rate - moment(1)) * x,
        sigma=lambda x: vol * x,
        f=lambda x, y: -rate * y,
    )
    return problem, 100 - strike / math.pi * integrate.quad(integrand, 0, 150, limit=200)[0]


@case
def default():
    """A put on a share that may jump to 0."""
    rate, hazard = 0.03, 0.08
    problem = posed(
        [50.0],
        2.0,
        [Jumps(hazard, lambda t, x, e: 0 * x)],
        lambda x: (45 - x).clamp(min=0),
        b=lambda x: (rate + hazard) * x,
        sigma=lambda x: 0.25 * x,
        f=lambda x, y: -rate * y,
    )
    call = black(50, 45 * math.exp(-2 * (rate + hazard)), 0.25 * math.sqrt(2))
    return problem, call - 50 + 45 * math.exp(-2 * rate)


def _merton(share, more=(), sigma=None):
    def land(t, x, e):
        return x * (share.jump_mean + share.jump_vol * e).exp()

    problem = posed(
        [100.0],
        1.0,
        [Jumps(share.intensity, land), *more],
        lambda x: (x - 105).clamp(min=0),
        b=lambda x: share.growth * x,
        sigma=sigma,
        f=lambda x, y: -share.rate * y,
    )
    return problem, merton.call(share, 105, 1.0, np.array([[100.0]])).values.item()


@case
def frequent():
    """Fifty small jumps a year carry most of the variance."""
    return _merton(merton.Share(0.02, 0, 0.05, 50.0, -0.01, 0.03), sigma=lambda x: 0.05 * x)


@case
def uncertain_jumps():
    """Both features. The call is convex, so the highest volatility holds."""
    share = merton.Share(0.02, 0, 0.25, 0.5, -0.2, 0.1)
    return _merton(share, [uncertain(torch.maximum, 0.1, 0.25)])


@case
def catastrophe():
    """A rare loss of 20 deviations carries nearly all of a stop-loss premium."""
    problem = posed(
        [0.0],
        1.0,
        [Jumps(0.002, lambda t, x, e: x + 20 + 3 * e)],
        lambda x: (x - 4).clamp(min=0),
        sigma=lambda x: constant(x, [1.0]),
    )
    n = np.arange(6)
    mean, deviation = 20 * n - 4, np.sqrt(1 + 9 * n)
    given = mean * norm.cdf(mean / deviation) + deviation * norm.pdf(mean / deviation)
    return problem, poisson.pmf(n, 0.002) @ given


@case
def hawkes():
    """An intensity that each jump raises, with no other noise. u is exp(a + b x)."""
    problem = posed(
        [1.0],
        2.0,
        [Jumps(lambda t, x: x.clamp(min=0), lambda t, x, e: x + 0.8)],
        lambda x: (-x).exp(),
        b=lambda x: 1.5 * (1 - x),
    )
    ends = integrated(lambda _, v: [1.5 * v[1], math.expm1(0.8 * v[1]) - 1.5 * v[1]], [0, -1], 2.0)
    return problem, math.exp(ends.sum())


def _ruin(noise):
    """E exp(-discount × the time of ruin), for claims of mean 1 that come at the rate 1."""
    premium, discount = 1.3, 0.1
    features = [
        Jumps(1.0, lambda t, x, e: x + torch.special.log_ndtr(e)),
        Boundary(Box(0, math.inf), lambda t, x: 1 + 0 * t),
    ]
    problem = posed(
        [2.0],
        math.inf,
        features,
        b=lambda x: premium + 0 * x,
        sigma=(lambda x: constant(x, [noise])) if noise else None,
        f=lambda x, y: -discount * y,
    )
    # u = Σ c exp(-R x), over the positive roots of Lundberg's equation.
    roots = np.roots(np.polyadd(np.polymul([noise**2 / 2, -premium, -discount], [-1, 1]), [1, 0]))
    roots = roots[roots > 0]
    conditions = np.array([1 / (1 - roots), np.ones_like(roots)])[: len(roots)]
    return problem, np.linalg.solve(conditions, np.ones_like(roots)) @ np.exp(-2 * roots)


@case
def ruin():
    return _ruin(0.7)


@case
def ruin_by_claims_alone():
    """With no noise, u does not tend to the wall's value."""
    return _ruin(0.0)


@case
def regimes():
    """Two regimes, so m = 2, with their own discounts, under two-point jumps."""
    switching = np.array([[-1.1, 1.0], [0.5, -1.3]])
    problem = posed(
        [0.3],
        1.0,
        [Jumps(2.0, lambda t, x, e: x + torch.where(e > 0.5, 1.0, -0.4))],
        lambda x: torch.cat([x.cos(), x.sin()], -1),
        sigma=lambda x: constant(x, [0.4]),
        f=lambda x, y: y @ constant(x, switching.T),
        m=2,
    )
    exponent = 2 * (norm.sf(0.5) * np.exp(1j) + norm.cdf(0.5) * np.exp(-0.4j) - 1) - 0.08
    return problem, (linalg.expm(switching) @ [1, -1j] * np.exp(exponent + 0.3j))[0].real


@case
def six_marks():
    """Six coordinates jump by their own sizes, at a rate that grows with the time."""
    sizes = np.linspace(0.2, 0.7, 6)
    problem = posed(
        [0.0] * 6,
        1.0,
        [Jumps(lambda t, x: 3 * t, lambda t, x, e: x + constant(x, sizes) * e, marks=6)],
        lambda x: (-x.square().sum(-1, keepdim=True) / 8).exp(),
        sigma=lambda x: constant(x, [0.3] * 6),
    )
    given = [np.prod(1 + (0.09 + n * sizes**2) / 4) ** -0.5 for n in range(30)]
    return problem, poisson.pmf(range(30), 1.5) @ given


def row(solver, problem, truth, seed, effort):
    """The figures of one run."""
    task = task_for(problem, problem.budget("paper"), seed=seed)
    if reason := refusal(solver, task.equation):
        return f"skipped: {reason}"
    began = time.process_time()
    try:
        found = solve(solver, task, effort)
    except Exception:
        return f"CRASHED\n{traceback.format_exc(-4)}"
    error = abs(float(found.y0.ravel()[0]) / truth - 1)
    text = f"error {error:.1e}"
    if found.error is not None:
        estimate = float(torch.as_tensor(found.error).max()) / abs(truth)
        is_wrong = not (error <= 3 * estimate + 1e-9 or found.warnings)
        text += f"  estimate {estimate:.1e}{'  WRONG' * is_wrong}"
    return f"{text}  {time.process_time() - began:.1f} s  {' '.join(found.warnings)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers")
    parser.add_argument("seeds")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--effort", type=float, default=1.0)
    given, offered = parser.parse_args(), registry.load()
    torch.set_num_threads(1)
    for name in given.cases:
        if name in CASES:
            problem, truth = CASES[name]()
        else:
            problem = offered.problems[name]()
            truth = problem.ground_truth(np.array([problem.start()])).values[0, 0]
        for solver in given.solvers.split(","):
            for seed in map(int, given.seeds.split(",")):
                figures = row(offered.solvers[solver](), problem, truth, seed, given.effort)
                print(f"{name} = {truth:.7g}  {solver}  seed {seed}  {figures}", flush=True)


if __name__ == "__main__":
    main()
