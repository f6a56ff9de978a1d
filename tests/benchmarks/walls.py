"""Solvers on the suite `domains`, one run after another on one core.

python -m tests.benchmarks.walls gauss_newton,pinn 301,302,303 [problem[:d] ...] [--effort E]
python -m tests.benchmarks.walls gauss_newton,deepxde 301 committor --effort 0.02
python -m tests.benchmarks.walls gauss_newton 301 ruin pucci:10

The second needs `pip install deepxde`, which is no dependency of ours. The third names cases of
tests/solvers/walled.py, which have jumps or a Hamiltonian.
"""

import argparse
import importlib
import os
import resource
import time

import numpy as np
import torch

from harness.contracts.features import refusal
from harness.plugins import registry
from tests.solvers import walled
from tests.solvers.support import solve, task_for

POINTS = 20_000


def trial_points(problem):
    """Of uniform direction and uniform radius, as the authors of the two-body problem draw them."""
    inner, outer = getattr(problem, "inner", 0), getattr(problem, "outer", 1)
    generator, count = torch.Generator().manual_seed(0), min(POINTS, 4_000_000 // problem.d)
    x = torch.randn(count, problem.d, generator=generator, dtype=torch.float64)
    radius = inner + (outer - inner) * torch.rand(count, 1, generator=generator)
    return radius * x / x.norm(dim=1, keepdim=True)


def with_deepxde(problem, seed, iterations):
    """u, by the settings of DeepXDE's example of Laplace's equation on a disk.

    Those are three tanh layers of 20, 2,540 points inside and 80 on the wall, and 15,000 steps of
    Adam at a rate of 1e-3. Uniform points would all but miss the inner
    sphere in ten dimensions, so the shell's points are given to it, at uniform radii.
    """
    import deepxde as dde

    dde.config.set_random_seed(seed)
    rng, d = np.random.default_rng(seed), problem.d

    def points(radii):
        x = rng.normal(size=(len(radii), d))
        return (radii[:, None] * x / np.linalg.norm(x, axis=1, keepdims=True)).astype("float32")

    def laplacian(x, y):
        return sum(dde.grad.hessian(y, x, i=i, j=i) for i in range(d))

    sides = np.arange(80) % 2
    wall = points(np.where(sides, problem.outer, problem.inner))
    values = dde.icbc.PointSetBC(wall, sides[:, None].astype("float32"))
    inside = points(rng.uniform(problem.inner, problem.outer, 2540))
    ball = dde.geometry.Hypersphere([0] * d, problem.outer)
    data = dde.data.PDE(ball, laplacian, values, anchors=inside)
    model = dde.Model(data, dde.nn.FNN([d, 20, 20, 20, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3, verbose=0)
    model.train(iterations=iterations, display_every=iterations, verbose=0)
    return lambda t, x: torch.tensor(model.predict(x[0].float().numpy()))[None]


def row(name, problem, truth, seed, effort, iterations):
    """The figures of one run."""
    task = task_for(problem, problem.budget("paper"), seed=seed)
    began, estimate, warnings = time.process_time(), None, ()
    if name == "deepxde":
        u = with_deepxde(problem, seed, iterations)
        y0 = u(None, task.x0[None])
    else:
        solver = registry.load().solvers[name]()
        if refusal(solver, task.equation):
            return "skipped"
        found = solve(solver, task, effort)
        u, y0, estimate, warnings = found.u, found.y0, found.error, found.warnings
    seconds = time.process_time() - began
    text = f"error {abs(float(y0) / truth - 1):.1e}"
    if estimate is not None:
        text += f"  estimate {abs(float(estimate) / truth):.1e}"
    if u and problem.name in ("committor", "two_body_ball"):
        t = torch.zeros_like((x := trial_points(problem))[:, :1])
        exact = problem.exact(t, x)
        with torch.no_grad():
            text += f"  u {float((u(t[None], x[None])[0] - exact).norm() / exact.norm()):.1e}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{text}  {seconds:.1f} s  peak so far {peak:.2f} GB  {' '.join(warnings)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers")
    parser.add_argument("seeds")
    everything = ["barrier_call", "exit_time", "committor", "two_body_ball", "fisher_neumann"]
    parser.add_argument("problems", nargs="*", default=everything)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--iterations", type=int, default=15_000, help="of DeepXDE")
    given = parser.parse_args()
    torch.set_num_threads(1)
    if "deepxde" in given.solvers:  # Its import is not part of its time.
        os.environ["DDE_BACKEND"] = "pytorch"
        importlib.import_module("deepxde")
    for spec in given.problems:
        name, _, d = spec.partition(":")
        sizes = {"d": int(d)} if d else {}
        if name in (problems := registry.load().problems):
            problem = problems[name](**sizes)
            truth = problem.ground_truth(np.array([problem.start()])).values[0, 0]
        else:
            problem, truth = getattr(walled, name)(**sizes)
        for solver in given.solvers.split(","):
            for seed in map(int, given.seeds.split(",")):
                figures = row(solver, problem, truth, seed, given.effort, given.iterations)
                print(f"{spec}  {solver}  seed {seed}  {figures}", flush=True)


if __name__ == "__main__":
    main()
