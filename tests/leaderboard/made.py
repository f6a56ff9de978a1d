"""Boards made up for tests, as `bench leaderboard` would store them."""

import numpy as np

from harness.leaderboard.ladder import Ladder
from harness.leaderboard.ranking import Board
from harness.leaderboard.suite import read_suite
from harness.store import save
from tests.reports.made import record, with_g


class Made:
    """A suite of `problems`, and ladders on them that are stored under `folder`."""

    def __init__(self, folder, problems=("p", "q"), groups=("first", "second")):
        self.folder, path = folder, folder / "mine.toml"
        lines = (
            f'[[problems]]\nname = "{name}"\ngroup = "{groups[i * len(groups) // len(problems)]}"'
            for i, name in enumerate(problems)
        )
        path.write_text("\n".join(lines))
        self.suite = read_suite(path)

    def ladder(self, problem, solver, rungs=(), *, skipped="", time=60, folder=None, **fields):
        """`rungs` are pairs of seconds and the error of each seed; None is a failure."""
        folder, keys = folder or self.folder / "mine", []
        codes = fields.pop("codes", {})
        fields = {"reference": with_g(0.5), "machine_speed": 100.0} | fields
        fields.setdefault("arrays", {"reference": np.array([[2.0]])})
        for i, (seconds, errors) in enumerate(rungs):
            runs = [
                record(
                    solver,
                    seed,
                    2 + 2 * (error or 0),
                    status="diverged" if error is None else "ok",
                    problem=problem,
                    effort=4.0 ** (i - 1),
                    seconds=seconds,
                    evaluations=1000 * 4**i,
                    **fields,
                )
                for seed, error in enumerate(errors if isinstance(errors, list) else [errors] * 2)
            ]
            keys.append([run.key for run in runs])
            for run in runs:
                save(run, folder)
        (statement,) = (p.statement for p in self.suite.problems if p.label == problem)
        names = {"suite": "mine", "version": 1, "problem": problem, "statement": statement}
        facts = {"time": time, "tune": 0, "rungs": keys, "skipped": skipped, "finished": True}
        Ladder(**names, solver=solver, codes=codes, **facts).save(folder)

    def board(self, *others, time=None, warn=print):
        return Board(self.suite, [self.folder / "mine", *others], [], time, warn)
