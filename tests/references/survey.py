"""Prints tables of the general methods against known solutions.

    python -m tests.references.survey {built-in,cases,further,ordinary} [NAME ...]
    python -m tests.references.survey {featured,jumping,controlled} [NAME ...]
    python -m tests.references.survey drawn SEED ...

A table takes some minutes, so the test suite does not run this.
"""

import sys
import time

import numpy as np

from harness.plan.starts import starts_of
from harness.scoring.references import Referencing, ground_truth, has_truth
from problems.plugin import fbsde_problems
from references.plugin import fbsde_references
from tests.drawn import draw
from tests.ordinary import RIGHT
from tests.references.controlled import CONTROLLED
from tests.references.featured import FEATURED
from tests.references.further import FURTHER
from tests.references.jumping import JUMPING
from tests.references.known import CASES, Known


def built_in():
    """Each problem at its own start points, against the reference that is hidden from them."""
    for cls in fbsde_problems():
        # The default reference of burgers_1d solves another equation, the one with no viscosity.
        problem = cls(reference="viscous") if cls.name == "burgers_1d" else cls()
        if not has_truth(problem):
            continue
        points = starts_of(problem, "paper").points.tolist()
        own = lambda x, problem=problem: ground_truth(problem, x).reference.values  # noqa: E731
        yield cls.name, Known(problem, own, points)


def given(problem, value):
    return Known(problem, lambda _: value)


def row(name, known):
    """Errors are the largest over the points, as a share of the largest value."""
    began = time.process_time()
    truth = Referencing(known.problem, known.points, fbsde_references())()
    seconds = f"{time.process_time() - began:.1f}"
    if not (found := truth.reference or truth.withheld):
        return [name, known.problem.d, truth.unavailable, "", "", "", seconds]
    method, values, stated = found
    scored = list(known.problem.scored or range(known.problem.m))
    right = known.values[:, scored]
    size, true = np.abs(right).max(), np.abs(values[:, scored] - right).max()
    value = f"{values[0, 0]:.7g}" if len(values) == 1 else f"{len(values)} points"
    errors = (f"{error / size:.1e}" for error in (stated, true))
    return [name, known.problem.d, method, value, *errors, seconds]


def main(table, *names):
    tables = {"built-in": dict(built_in()), "cases": CASES, "further": FURTHER}
    tables |= {"featured": FEATURED, "jumping": JUMPING, "controlled": CONTROLLED}
    tables["ordinary"] = {name: given(*case) for name, case in RIGHT.items()}
    if table == "drawn":
        tables[table] = {seed: given(*draw(int(seed))[1:]) for seed in names}
    print("| equation | d | method | value | stated | true | seconds |\n" + "|---" * 7 + "|")
    for name in names or tables[table]:
        print("|", " | ".join(map(str, row(name, tables[table][name]))), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
