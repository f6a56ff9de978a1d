"""What a plan holds: problems, a case for each solver on each, and a run for each seed."""

import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from harness.contracts.budget import Budget
from harness.contracts.equation import Equation, functions_of
from harness.contracts.features import features_of
from harness.contracts.problem import Problem
from harness.contracts.solver import Solver
from harness.contracts.stiffness import stable_steps
from harness.plan.starts import Starts
from harness.plugins.coefficients import Coefficients
from harness.plugins.shipping import Shipped
from harness.plugins.syntax import digest
from harness.plugins.values import documentation, written
from harness.record import Record
from harness.request import Outcome, Request
from harness.store import portable, records


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedProblem:
    """A problem in one form, with its parameters and start points."""

    instance: Problem
    equation: Equation
    params: dict[str, Any]
    changed_params: dict[str, Any]
    starts: Starts
    scored: list[int]
    values: Coefficients
    code: str
    general: bool
    """Whether a general method may give its reference."""

    @property
    def points(self) -> np.ndarray:
        """(P, d)."""
        return self.starts.points

    @cached_property
    def shipped(self) -> Shipped:
        """The problem, for a worker that trains."""
        return Shipped(self.instance, self.values)

    @cached_property
    def terminal(self) -> np.ndarray:
        """g at the start points, (P, m)."""
        return self.equation.numpy().terminal(self.points)

    @cached_property
    def stable_steps(self) -> int:
        """The fewest time steps that are stable."""
        return stable_steps(self.equation, self.points)

    @cached_property
    def about(self) -> dict[str, str]:
        """Its docstring, and the source of a user's own coefficients."""
        cls, sources = type(self.instance), []
        names = list(functions_of(self.equation)) + ["features"] * bool(features_of(self.instance))
        for name in dict.fromkeys(["drift", *names]):
            with suppress(OSError, TypeError, AttributeError):
                method = getattr(cls, name)
                if not method.__module__.startswith(("harness.", "problems.")):
                    sources.append(inspect.cleandoc(f"\n{inspect.getsource(method)}"))
        return {"problem": documentation(cls), "coefficients": "\n\n".join(sources)}

    @property
    def label(self) -> str:
        """For messages."""
        return _label(self.instance.name, self.changed_params)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """One solver with its settings on one problem: a row of the table."""

    request: Request
    problem: PlannedProblem
    solver: Solver
    budget: Budget
    effort: float
    settings: dict[str, Any]
    changed_settings: dict[str, Any]
    warnings: list[str]
    code: str
    chunks: int
    work: float
    """Floating-point operations of one run."""
    memory: int
    """Bytes of one chunk; 0 if unknown."""
    device: str
    stack: int
    """The most seeds to train in one batch."""
    published: dict[str, Any] | None
    setup: str
    """A hash of all that determines the result, apart from the seed and the code."""

    @cached_property
    def shipped(self) -> Shipped:
        """The solver, for a worker."""
        return Shipped(self.solver)

    def span(self, chunk: int) -> slice:
        """The start points of one chunk."""
        count = len(self.problem.points)
        return slice(chunk * count // self.chunks, (chunk + 1) * count // self.chunks)

    @property
    def label(self) -> str:
        """For messages."""
        changes = self.changed_settings | ({} if self.effort == 1 else {"effort": self.effort})
        return f"{_label(self.solver.name, changes)} on {self.problem.label}"

    @property
    def labels(self) -> dict[str, Any]:
        """The fields of a record that say how its run was asked for."""
        return {
            "preset": self.request.preset,
            "changed_params": self.problem.changed_params,
            "changed_settings": self.changed_settings,
            "starts": self.problem.starts.facts,
        }

    def relabelled(self, record: Record) -> Record:
        """A stored record of this case, as it is asked for now."""
        return replace(record, **self.labels, published=self.published or record.published)

    def what_changed(self, old: Record) -> str:
        """Why this case runs again, though `old` is a record of it."""
        codes = {self.solver.name: ("solver_code", self.code)}
        codes[self.problem.instance.name] = ("problem_code", self.problem.code)
        names = [name for name, (key, code) in codes.items() if old.provenance.get(key) != code]
        if names:
            cause = f"the code of {' and of '.join(names)} has changed, or a file that it reads"
        elif "equation" in old.provenance:
            cause = f"the coefficients of {self.problem.instance.name} have other values"
        else:
            cause = "an earlier release did not store which values the coefficients had"
        return f"{cause}, so {self.label} runs again; the old records are kept"


@dataclass(frozen=True, eq=False, slots=True)
class Run:
    """A case with a seed, one of `seeds` that were asked for."""

    case: Case
    seed: int
    seeds: int
    key: str

    @classmethod
    def of(cls, case: Case, seed: int, seeds: int) -> "Run":
        """The two halves of the key let a run be found again after its code has changed."""
        code = digest([case.code, case.problem.code, case.problem.values.digest], 8)
        return cls(case, seed, seeds, f"{digest([case.setup, seed])}-{code}")

    @property
    def label(self) -> str:
        """For messages."""
        return f"{self.case.label}, seed {self.seed}"

    @property
    def stem(self) -> Path:
        """Where its files go in a folder."""
        names = self.case.problem.instance.name, self.case.solver.name
        return records.stem(*names, self.seed, self.key)

    def blank(self, provenance: dict[str, Any], warnings: list[str]) -> Record:
        """Its record before there is a result."""
        case, problem = self.case, self.case.problem
        about = problem.about | {"solver": documentation(type(case.solver))}
        made = {"solver_code": case.code, "problem_code": problem.code, "seeds": self.seeds}
        made |= {"equation": problem.values.digest, "device": case.device}
        told = {"about": {name: portable.text(text) for name, text in about.items() if text}}
        return Record(
            key=self.key,
            problem=problem.instance.name,
            params=problem.params,
            form="coupled" if problem.equation.coupled else "decoupled",
            solver=case.solver.name,
            settings=case.settings,
            effort=case.effort,
            scored=problem.scored,
            seed=self.seed,
            status="failed",
            warnings=warnings,
            published=case.published,
            provenance=made | provenance | told,
            **case.labels,
        )


@dataclass
class Plan:
    """The runs of one request, in the order asked."""

    cases: dict[Case, list[Run]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def outcome(self, ended: Mapping[str, Record], functions: Mapping[str, list[Any]]) -> Outcome:
        """What became of it, from the records and the solvers' functions by key."""
        asked = [(case.label, [run.key for run in runs]) for case, runs in self.cases.items()]
        keys = [key for _, row in asked for key in row if key in ended]
        return Outcome(
            records=[ended[key] for key in keys],
            asked=asked,
            skipped=self.skipped,
            functions=[each for key in keys for each in functions.get(key, ())],
        )


def in_order(plans: Iterable[Plan]) -> list[Run]:
    """Each run once, so that every case has had about the same time at any moment.

    Cheap runs and first seeds come first, and a partial table is useful early.
    """
    spent = {
        run.key: (run.case.work * count, count, run)
        for plan in plans
        for runs in plan.cases.values()
        for count, run in enumerate(runs, 1)
    }
    return [run for *_, run in sorted(spent.values(), key=lambda item: item[:2])]


def _label(name: str, changes: dict[str, Any]) -> str:
    given = ", ".join(f"{key}={written(value)}" for key, value in changes.items())
    return f"{name} ({given})" if given else name
