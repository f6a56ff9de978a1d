"""Tunes and climbs all the ladders of a board side by side, a round of runs at a time."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from harness import runner
from harness.contracts.features import refusal
from harness.contracts.probe import equation_of
from harness.errors import RequestError, one_line, spoken
from harness.leaderboard.ladder import (
    FIRST_EFFORT,
    Codes,
    Ladder,
    Step,
    climb,
    mean_seconds,
    note_codes,
)
from harness.leaderboard.ranking import LARGEST_RATIO, TARGETS, Cell
from harness.leaderboard.suite import Suite, SuiteProblem
from harness.plan.forecast import CORE_SPEED
from harness.plan.planner import Planner, applicable_form
from harness.plan.runs import Plan
from harness.plan.starts import starts_of
from harness.plugins.fingerprint import code_of, problem_code, with_state
from harness.plugins.places import ours_first
from harness.plugins.registry import Registry
from harness.plugins.values import configure, duration, written
from harness.record import Record
from harness.reports.groups import group_runs
from harness.request import Options, Request
from harness.store import load
from harness.tomlfile import within
from harness.workers.dispatch import workers_for

TUNING_SEEDS = (100, 101)
TUNING_SHARE = 1 / 8
_LADDER_COST = 1.0
"""About what one seed of a ladder takes in all, as a share of the limit."""
_NOISE = 1.25
"""Times to target that differ by less are taken as equal."""


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What every solver is given."""

    time: float
    seeds: Sequence[int]
    tune: int


@dataclass(eq=False)
class _Climb:
    """A ladder under way, or the trial of one of its candidates."""

    ladder: Ladder
    problem: SuiteProblem
    settings: dict[str, str]
    limit: float
    seeds: Sequence[int]
    planner: Planner
    rungs: list[list[Record]] = field(default_factory=list)
    stopped: str = ""
    step: Step | None = field(init=False)
    """What it needs next; None once it has ended."""

    def __post_init__(self) -> None:
        self.step, work = (FIRST_EFFORT, self.seeds[:1]), 0.0
        with suppress(RequestError):  # The first round says why it is refused.
            work = sum(case.work for case in self.plan().cases)
        self._steps = climb(self.limit, self.seeds, self.rungs, work / FIRST_EFFORT / CORE_SPEED)
        self.step = next(self._steps)

    def request(self) -> Request:
        assert self.step
        return self.problem.request(self.ladder.solver, self.settings, *self.step)

    def plan(self) -> Plan:
        with ours_first():
            return self.planner.plan([self.request()])[0]

    def advance(self, runs: list[Record]) -> None:
        try:
            self.step = self._steps.send(runs)
        except StopIteration as end:
            self.step, self.stopped = None, end.value

    def final_error(self) -> float:
        return (self._cell().errors or [math.inf])[-1]

    def is_no_worse(self, other: "_Climb") -> bool:
        """In the error of the last rung, and in the geometric mean of the times to target."""
        times = [[cell.seconds_to(t)[0] for t in TARGETS] for cell in (self._cell(), other._cell())]
        ours, theirs = np.clip(times, 1e-9, LARGEST_RATIO * self.limit).prod(axis=1)
        return self.final_error() <= other.final_error() and ours <= _NOISE ** len(TARGETS) * theirs

    def _cell(self) -> Cell:
        fitting = [runs for runs in self.rungs if mean_seconds(runs) <= self.limit]
        return Cell(self.ladder, [group for runs in fitting for group in group_runs(runs)])

    def seconds_left(self) -> float:
        spent = sum(map(mean_seconds, self.rungs))
        left = max(_LADDER_COST * self.limit - spent, self.limit / 4)
        return left * len(self.seeds) if self.step else 0.0


class Contest:
    """The runs behind a board, and their workers. Making one raises on any mistake."""

    def __init__(
        self,
        suite: Suite,
        solvers: Sequence[str],
        rules: Rules,
        options: Options,
        registry: Registry,
        tell: Callable[[str], None],
    ) -> None:
        self._rules, self._registry, self._tell = rules, registry, tell
        # It only guards against a run that never ends, and must leave room for compiling.
        timeout = options.timeout or (None if options.jobs == 0 else 4 * rules.time + 120)
        self._options = replace(options, timeout=timeout, timed=True)
        self._skips: list[Ladder] = []
        self._problems: dict[str, Any] = {}
        self._points: dict[str, int] = {}
        self._entries: list[tuple[Ladder, SuiteProblem, list[dict[str, str]]]] = []
        with ours_first():
            for problem in suite.problems:
                with within(f"{suite.path}: {problem.label}"):
                    self._problems[problem.label] = instance = configure(
                        registry.problem(problem.name), problem.params, "parameter"
                    )
                    starts = starts_of(instance, problem.preset, problem.points, problem.at)
                self._points[problem.label] = len(starts.points)
                for name in solvers:
                    self._enter(suite, problem, instance, name)
        self._pool = workers_for(self._options, cache(tell))
        self._workers = max(1, self._pool.capacity(self._pool.device))

    def close(self) -> None:
        """End the workers."""
        self._pool.close()

    def forecast(self) -> str:
        """What there is to do, if nothing is stored."""
        trials = sum(len(candidates) for *_, candidates in self._entries if len(candidates) > 1)
        tuning = trials * len(TUNING_SEEDS) * TUNING_SHARE * _LADDER_COST * self._rules.time
        seconds = (tuning + self._ladder_seconds()) / self._workers
        return (
            f"Ladders to climb: {len(self._entries)}; candidates to try: {trials}; skipped: "
            f"{len(self._skips)}. With nothing stored, that is about {spoken(seconds)} of training "
            f"on {self._workers} worker{'s' * (self._workers > 1)}."
        )

    def plan(self) -> list[list[str]]:
        """For each problem and solver: the label, start points, solver, and candidates."""
        rows = [[each.problem, each.solver, f"skipped: {each.skipped}"] for each in self._skips]
        for ladder, _, candidates in self._entries:
            texts = (", ".join(f"{k}={v}" for k, v in each.items()) for each in candidates)
            rows.append([ladder.problem, ladder.solver, "; ".join(t or "default" for t in texts)])
        return sorted([label, str(self._points[label]), *rest] for label, *rest in rows)

    def run(self, command: str) -> None:
        """Make the runs that are missing, and store each ladder as it ends or is interrupted."""
        rules = self._rules
        planner = runner.planner_for(self._registry, self._options, self._pool, lambda text: None)
        # Planning comes before the codes are taken, since it shows which data files they read.
        defaults = [
            _Climb(ladder, problem, candidates[0], rules.time, rules.seeds, planner)
            for ladder, problem, candidates in self._entries
        ]
        self._codes: Codes = {"solver_code": {}, "problem_code": {}}
        for kind, names in zip(self._codes, (self._registry.solvers, self._problems), strict=True):
            for name in names:
                with suppress(RequestError):  # A faulty solver that is not on the board.
                    self._codes[kind][name] = self._code(kind, name)
        note_codes(self._options.out, self._codes)
        for ladder in self._skips:
            self._save(ladder)
        trials = [
            _Climb(ladder, problem, settings, TUNING_SHARE * rules.time, TUNING_SEEDS, planner)
            for ladder, problem, candidates in self._entries
            for settings in (candidates if len(candidates) > 1 else ())
        ]
        while any(trial.step for trial in trials):
            self._round("Tuning", trials, self._ladder_seconds(), command)
        pairs = []
        for default in defaults:
            own = [trial for trial in trials if trial.ladder is default.ladder]
            chosen = min(own or [default], key=_Climb.final_error).settings
            is_tuned = chosen != default.settings
            pairs.append(
                (default, replace(default, settings=chosen, rungs=[]) if is_tuned else default)
            )
        climbs = list(dict.fromkeys(each for pair in pairs for each in pair))
        while active := [pair for pair in pairs if any(each.step for each in pair)]:
            try:
                self._round("Ladders", climbs, 0.0, command)
            finally:
                for default, tuned in active:
                    each = tuned if tuned is default or tuned.is_no_worse(default) else default
                    ladder = each.ladder
                    ladder.rungs = [[run.key for run in runs] for runs in each.rungs]
                    ladder.settings, ladder.stopped = each.settings, each.stopped
                    ladder.finished = not (default.step or tuned.step)
                    self._save(ladder)

    def _ladder_seconds(self) -> float:
        """A guess. Unless the first candidate wins, the winner climbs a second ladder beside it."""
        ladders = sum(2 - 1 / len(candidates) for *_, candidates in self._entries)
        return ladders * len(self._rules.seeds) * _LADDER_COST * self._rules.time

    def _save(self, ladder: Ladder) -> None:
        ladder.codes = {kind: self._codes[kind][name] for kind, name in ladder.names.items()}
        terms = list(self._rules.seeds), self._options.dtype, self._pool.device
        ladder.save(self._options.out, terms)

    def _code(self, kind: str, name: str) -> str:
        """As it is in the files now."""
        with ours_first():
            if kind == "problem_code":
                return problem_code(self._problems[name])
            solver = configure(self._registry.solver(name), {}, "setting")
            return with_state(code_of(type(solver)), solver)

    def _check_codes(self, active: Sequence[_Climb]) -> None:
        """A process goes on with the code that it has imported, whatever the files now say."""
        for kind, name in {pair for each in active for pair in each.ladder.names.items()}:
            if self._code(kind, name) != self._codes[kind][name]:
                raise RequestError(
                    f"the code of {name}, or a file that it reads, has changed while the board "
                    "ran; what is stored is whole, so run the command again"
                )

    def _enter(self, suite: Suite, problem: SuiteProblem, instance: Any, name: str) -> None:
        ladder = Ladder(
            suite=suite.name,
            version=suite.version,
            problem=problem.label,
            statement=problem.statement,
            solver=name,
            time=self._rules.time,
            tune=self._rules.tune,
        )
        solver = configure(self._registry.solver(name), {}, "setting")
        if "form" in problem.params:
            equation = equation_of(instance)
            taken = refusal(solver, equation) or (instance, equation)
        else:
            taken = applicable_form(solver, instance)
        if isinstance(taken, str):
            self._skips.append(replace(ladder, skipped=taken, finished=True))
            return
        candidates: list[dict[str, str]] = []
        if self._rules.tune:
            try:
                offered = solver.candidates_for(taken[1], taken[0].budget(problem.preset))
                candidates = [{key: written(v) for key, v in each.items()} for each in offered]
            except Exception as error:
                cause = f"candidates_for must return a list of dicts, but gave {one_line(error)}"
                raise RequestError(f"{name} on {problem.label}: {cause}") from error
        self._entries.append((ladder, problem, candidates[: self._rules.tune] or [{}]))

    def _round(self, stage: str, climbs: Sequence[_Climb], afterwards: float, command: str) -> None:
        """Make the runs that each of `climbs` needs next."""
        for each in climbs:
            while each.step and (runs := self._timed_out(each)):
                each.advance(runs)
        if not (active := [each for each in climbs if each.step]):
            return
        self._check_codes(active)
        left = (afterwards + sum(each.seconds_left() for each in active)) / self._workers
        done = f"{len(climbs) - len(active)} of {len(climbs)} done"
        self._tell(f"{stage}: {done}, and about {spoken(left)} of training left on the board")
        requests = [each.request() for each in active]
        try:
            outcomes = runner.run(
                requests,
                self._options,
                registry=self._registry,
                command=command,
                workers=self._pool,
            )
        except RequestError:
            # One effort or candidate that cannot be run, as for want of memory, ends one ladder.
            if not [each for each in active if self._is_refused(each)]:
                raise
            return
        for each, outcome in zip(active, outcomes, strict=True):
            each.advance(outcome.records)

    def _is_refused(self, each: _Climb) -> bool:
        try:
            each.plan()
        except RequestError as error:
            self._tell(f"{each.ladder.solver} stops on {each.ladder.problem}: {error}")
            each.step, each.stopped = None, str(error)
        return each.step is None

    def _timed_out(self, each: _Climb) -> list[Record]:
        """The stored runs of the next step if one timed out, which the runner would try again."""
        request = each.request()
        if (request.problem, each.ladder.solver, *request.efforts) not in self._timeouts:
            return []
        found = [self._stored.get(run.key) for runs in each.plan().cases.values() for run in runs]
        runs = [run for run in found if run]
        is_whole = len(runs) == len(found)
        return runs if is_whole and any(run.status == "timeout" for run in runs) else []

    @cached_property
    def _stored(self) -> dict[str, Record]:
        folder = self._options.out
        is_wanted = folder.is_dir() and not self._options.force
        runs = load([folder], warn=lambda said_later: None) if is_wanted else []
        return {run.key: run for run in runs}

    @cached_property
    def _timeouts(self) -> set[tuple[Any, ...]]:
        """The problem, solver and effort of the runs that have had all the time on offer."""
        enough = min(duration(self._options.timeout) or math.inf, 4 * self._rules.time)
        return {
            (run.problem, run.solver, run.effort)
            for run in self._stored.values()
            if run.status == "timeout" and run.seconds >= 0.9 * enough
        }
