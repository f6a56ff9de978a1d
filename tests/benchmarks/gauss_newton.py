"""The accuracy of `gauss_newton`: a line for each run, and a summary for each case.

python -m tests.benchmarks.gauss_newton 101,102 hjb_100d lq_control/second_start two_body/mlp@2

The first argument gives the seeds. A case is a problem, and after a slash an ingredient to leave
out, an effort, or another solver with its effort after an @. Times are CPU seconds, and errors are
relative L2 norms.
"""

import resource
import sys
import time
from collections import defaultdict
from dataclasses import fields, replace
from functools import cache
from unittest.mock import patch

import numpy as np
import torch.fx.experimental.symbolic_shapes  # Autograd would import it on the clock.

from harness.contracts.probe import equation_of
from harness.plugins.solving import solve_points
from problems.plugin import fbsde_problems
from solvers.gauss_newton import GaussNewton, marquardt
from solvers.plugin import fbsde_solvers
from tests.benchmarks.unseen import UNSEEN
from tests.ordinary import RIGHT
from tests.structured import STRUCTURED

PROBLEMS = {problem.name: problem() for problem in [*fbsde_problems(), *UNSEEN, *STRUCTURED]}
PROBLEMS["keller_segel_2d"] = replace(PROBLEMS["keller_segel_2d"], T=5e-4)
PROBLEMS["burgers_1d"] = replace(PROBLEMS["burgers_1d"], reference="viscous")
PROBLEMS["hjb_1000d"] = replace(PROBLEMS["hjb_100d"], d=1000)
PROBLEMS |= {name: problem for name, (problem, _) in RIGHT.items()}
SOLVERS = {solver.name: solver for solver in fbsde_solvers()}


@cache
def points_and_truth(name):
    problem = PROBLEMS[name]
    if name in RIGHT:
        return np.array([problem.start()], dtype=float), np.array([RIGHT[name][1]])
    # Keller-Segel is solved at its peak alone.
    grid = None if name == "keller_segel_2d" else problem.grid("paper")
    points = grid.nodes(problem.d) if grid else np.array([problem.start()], dtype=float)
    return points, problem.ground_truth(points).values


def set_up(problem, variant):
    """The solver and the budget, as a run would have them."""
    effort = float(variant) if variant[:1].isdigit() else 1.0
    kind, _, share = variant.partition("@")
    if kind in SOLVERS:
        solver, effort = SOLVERS[kind](), float(share or 1)
    else:
        solver = type("Variant", (GaussNewton,), {variant: False})()
    budget = problem.budget("paper")
    settings = solver.settings_for(equation_of(problem), budget, effort)
    own = {field.name for field in fields(solver)}
    solver = replace(solver, **{k: v for k, v in settings.items() if k in own})
    shared = {k: v for k, v in settings.items() if k not in own}
    return solver, replace(budget, **shared | {"compile": "off"})


def run(case, seed):
    """Print one run, and return its error."""
    name, _, variant = case.partition("/")
    problem, (points, truth) = PROBLEMS[name], points_and_truth(name)
    (solver, budget), equation, floor = set_up(problem, variant), equation_of(problem), []

    def timed(function):
        def call(*arguments):
            began, value = time.process_time(), function(*arguments)
            floor.append(time.process_time() - began)
            return value

        return patch.object(marquardt, function.__name__, call)

    chunks = np.array_split(points, -(-len(points) // solver.chunk(equation, budget)))
    dtype = "float64" if solver.name == "gauss_newton" else "float32"
    began = time.process_time()
    with timed(marquardt.gram), timed(marquardt.factorise):
        answers = [
            solve_points(solver, equation, budget, chunk, seed=seed, chunk=index, dtype=dtype)
            for index, chunk in enumerate(chunks)
        ]
    seconds = time.process_time() - began

    scored = list(problem.scored or range(problem.m))
    misses = (np.concatenate([answer.y0 for answer in answers]) - truth)[:, scored]
    size = np.linalg.norm(truth[:, scored])
    line = f"{case:36} seed {seed} {seconds:5.1f} s, error {np.linalg.norm(misses) / size:.1e}"
    if solver.name == "gauss_newton":
        estimates = np.concatenate([answer.error for answer in answers])
        shifts = np.concatenate([answer.diagnostics["correction"] for answer in answers])
        line += (
            f", estimate {np.linalg.norm(estimates) / size:.1e}"
            f", held {np.mean(np.abs(misses).max(1) <= 3 * estimates):.0%}"
            f", uncorrected {np.linalg.norm(misses[:, 0] - shifts) / size:.1e}"
            f", Gram {sum(floor) / seconds:.0%}"
            f", peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"
            f", warnings {len({text for answer in answers for text in answer.warnings})}"
        )
    print(line, flush=True)
    return np.linalg.norm(misses) / size


def main(seeds, *cases):
    torch.set_num_threads(1)
    errors = defaultdict(list)
    for seed in seeds.split(","):
        for case in cases:
            errors[case].append(run(case, int(seed)))
    for case, each in errors.items():
        print(f"{case:36} root mean square of {len(each)}: {np.mean(np.square(each)) ** 0.5:.1e}")


if __name__ == "__main__":
    main(*sys.argv[1:])
