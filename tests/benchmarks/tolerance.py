"""What `harness.solve` reaches with no solver named.

    python -m tests.benchmarks.tolerance call
    python -m tests.benchmarks.tolerance surface
    python -m tests.benchmarks.tolerance census SECONDS [NAME ...]

Times are those of the processor, also the limits, so that a busy machine gives the same rounds.
"""

import math
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import torch

BEGAN = time.process_time()
SEED = 35


def solve(problem, **how):
    import harness
    from harness.answer import rounds

    rounds.clock = time.process_time
    with warnings.catch_warnings(action="ignore"):
        return harness.solve(problem, seed=SEED, quiet=True, **how)


def call_problem():
    """That of the example, without running the rest of it."""
    with open("examples/price_surface.py", encoding="utf-8") as file:
        exec(file.read().partition("\nover = ")[0].replace("import matplotlib", "#"), names := {})
    return names["Call"]


def black_scholes(spot, strike, vol):
    """The price, delta, gamma and vega, for T = 1 and a rate of 0.05."""
    d1, cdf = ((spot / strike).log() + 0.05) / vol + vol / 2, torch.special.ndtr
    density = (-d1 * d1 / 2).exp() / math.sqrt(2 * math.pi)
    price = spot * cdf(d1) - strike * math.exp(-0.05) * cdf(d1 - vol)
    return price, cdf(d1), density / spot / vol, spot * density


def call():
    for began in (BEGAN, None):
        began = began or time.process_time()
        result = solve(call_problem(), rtol=1e-5)
        error = result.y0[0] / black_scholes(*torch.tensor([100, 100, 0.2]).double())[0] - 1
        print(f"{time.process_time() - began:.2f} s, met: {result.met}, error {abs(error):.1e}")


def drawn(count):
    draws = np.random.default_rng(SEED).uniform([80, 80, 0.1], [120, 120, 0.4], (count, 3))
    corners = np.stack(np.meshgrid([80, 120], [80, 120], [0.1, 0.4]), -1).reshape(-1, 3)
    return torch.tensor(np.vstack([corners, draws])).split(1, 1)


def surface():
    import harness

    over = {"strike": (80, 120), "vol": (0.1, 0.4)}
    print(result := solve(call_problem(), region=harness.Box(80, 120), over=over))
    spot, strike, vol = drawn(5000)
    at = {"strike": strike, "vol": vol.requires_grad_()}
    price = result.u(0, spot, **at)
    ours = price, result.gradient(0, spot, **at), result.hessian(0, spot, **at)
    ours += torch.autograd.grad(price.sum(), vol)
    names = "price", "delta", "gamma", "vega"
    for name, found, right in zip(names, ours, black_scholes(spot, strike, vol), strict=True):
        print(f"{name}: {(found.view(-1, 1) - right).abs().max() / right.max():.1e} of the largest")
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        result.save(file.name)
        read(result)
        subprocess.run([sys.executable, "-m", __spec__.name, "read", file.name], check=True)


def read(result):
    import harness

    if isinstance(path := result, str):
        with open(path, "rb") as file:
            print(f"In another process, from {len(file.read()) / 1e6:.0f} MB:")
        result = harness.load_result(path, call_problem())
    spot, strike, vol = drawn(100_000)
    for name, t in (("at t = 0", 0), ("each at its own t", (spot - 80) / 200)):
        began = time.process_time()
        total = result.u(t, spot, strike=strike, vol=vol).sum().item()
        print(f"{name}: {len(spot) / (time.process_time() - began):,.0f} a second, sum {total!r}")


def census(seconds, *names):
    from harness.plugins import registry
    from tests.ordinary import RIGHT

    built_in = {name: (cls(), None) for name, cls in registry.load().problems.items()}
    cases, counts = RIGHT | built_in, Counter()
    for name in names or cases:
        problem, right = cases[name]
        if hasattr(problem, "reference"):  # By default Burgers' is that of the inviscid equation.
            problem = replace(problem, reference="viscous")
        result = solve(problem, rtol=1e-3, time=seconds, at=[start_of(problem)])
        # A reference can take long, and only a claim needs one.
        verdict, error = "said that it had not", math.nan
        if result.met:
            error = error_of(result, problem, right)
            verdict = "met" if error <= 1e-3 else "FALSE" if error > 0 else "met, with no reference"
        counts[verdict] += 1
        how = f"{result.solver}, checked by {result.checked_by}, {result.seconds:.1f} s"
        figures = f"stated {result.reached:.0e}, true {error:.0e}"
        print(f"{name}: {verdict}; {how}; {figures}; {' '.join(result.warnings)[:150]}", flush=True)
    print(dict(counts))


def start_of(problem):
    """Of a grid, one point that is on no axis of symmetry."""
    grid = problem.grid("paper")
    shares = np.linspace(0.55, 0.45, problem.d)
    return grid.lower + shares * (grid.upper - grid.lower) if grid else problem.start()


def error_of(result, problem, right):
    """Relative, less the reference's own."""
    from harness.scoring.references import Referencing

    own = 0.0
    if right is None:
        job = Referencing(problem, result.x0[None], ())
        if not (reference := (job.cached() or job("cpu", lambda *_: None)).reference):
            return math.nan
        right, own = reference.values[0], reference.error
    scored = list(problem.scored or range(problem.m))
    right = np.array(right)[scored]
    gap = np.linalg.norm(result.y0[scored] - right)
    return (gap if gap <= 1e-3 * np.linalg.norm(right) else max(gap - own, 0)) / np.linalg.norm(
        right
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
