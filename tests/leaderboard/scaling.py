"""How well `machine_speed` scales times: python -m tests.leaderboard.scaling [PROBLEM...]

It makes one published run of each solver again, and compares the two. Give it a machine of another
kind than the published one, with nothing else running.
"""

import math
import sys
import tempfile
from pathlib import Path

import pandas as pd

from harness import runner
from harness.leaderboard.ranking import Board
from harness.leaderboard.suite import read_suite
from harness.plugins import registry
from harness.reports.groups import mean_speed
from harness.request import Options

PUBLISHED = Path(__file__).parents[2] / "results" / "leaderboard" / "standard"
PROBLEMS = ["hjb_100d", "bender_zhang", "hjb_quadratic", "heston_call"]
SECONDS = 2


def again(board, problem):
    """Pairs of a published run that took about `SECONDS`, and the same run on this machine."""
    published, requests = [], []
    for solver, cell in board.row(problem).items():
        if cell.scale == 1 and (runs := [run for rung in cell.rungs for run in rung.ok[:1]]):
            run = min(runs, key=lambda run: abs(math.log(run.seconds / SECONDS)))
            published.append(run)
            requests.append(problem.request(solver, cell.ladder.settings, run.effort, [run.seed]))
    with tempfile.TemporaryDirectory() as out:
        outcomes = runner.run(requests, Options(out=Path(out)), quiet=True)
    return [(run, outcome.records[0]) for run, outcome in zip(published, outcomes, strict=True)]


def main(labels):
    suite = read_suite(registry.load().suite("standard")).at_version(1)
    board = Board(suite, [PUBLISHED], [], None, print)
    rows = []
    for problem in (problem for problem in board.problems if problem.label in labels):
        pairs = again(board, problem)
        theirs = mean_speed(run for rung in board.rungs(problem) for run in rung.records)
        scale = mean_speed(here for _, here in pairs) / theirs
        machines = (run.provenance["machine"] for run in pairs[0])
        print(
            "{}: from {} to {}; times are scaled by {:.2f}".format(problem.label, *machines, scale)
        )
        rows += [
            {"problem": problem.label, "solver": there.solver, "seconds": there.seconds}
            | {"ratio": (ratio := here.seconds / there.seconds), "scaled": scale * ratio}
            | {"evaluations": here.evaluations / there.evaluations}
            for there, here in pairs
        ]
    frame = pd.DataFrame(rows)
    print(frame.round(2).to_string(index=False))
    print(frame.groupby("problem")[["ratio", "scaled"]].agg(["min", "median", "max"]).round(2))
    print(f"Equal evaluations: {(frame.evaluations == 1).sum()} of {len(frame)}")


if __name__ == "__main__":
    main(sys.argv[1:] or PROBLEMS)
