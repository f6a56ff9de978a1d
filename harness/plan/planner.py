"""Turns requests into runs, each with the key of its result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from harness import machine
from harness.contracts.budget import Budget, DefaultSteps
from harness.contracts.equation import Equation
from harness.contracts.features import refusal
from harness.contracts.probe import equation_of
from harness.contracts.problem import Problem
from harness.contracts.solver import Solver, stacks_seeds
from harness.errors import RequestError, one_line, unknown
from harness.plan import grids
from harness.plan.runs import Case, Plan, PlannedProblem, Run
from harness.plan.starts import check_points, starts_of
from harness.plugins.coefficients import Coefficients
from harness.plugins.fingerprint import code_of, problem_code, with_state
from harness.plugins.registry import Registry, checked_name
from harness.plugins.solving import Evaluations, chunk_size
from harness.plugins.sources import watching_data
from harness.plugins.syntax import digest
from harness.plugins.values import (
    at_effort,
    configure,
    convert,
    forms_of,
    settable,
    values_of,
    written,
)
from harness.request import DTYPES, PRESETS, REFERENCES, Request

Published = Callable[[str, dict[str, Any], dict[str, Any], str], dict[str, Any] | None]
"""`Record.published`, from the problem, its parameters, those of them changed, and the solver."""

MOST_DEFAULT_STEPS = 1000
"""An equation that needs more gets a warning: such a run is long enough to be asked for."""
GPU_SHARE = 0.5
"""The part of a GPU's memory that stacked seeds fill unasked, since footprints are rough."""
UNKNOWN_STACK = 16
"""How many are stacked unasked if the solver does not give its footprint."""
_UNSET = {"z_size": Budget.z_size, "local_converge": Budget.local_converge}
"""These values and None are in no key, so that the budget can gain a setting and keys stay."""


@dataclass(frozen=True)
class _Choice:
    solver: Solver
    by_name: bool
    axes: grids.Axes


class Planner:
    """Plans for one kind of device ("cpu" or "cuda") with `memory` bytes.

    With `host_memory`, a solver that prefers the CPU gets it. `stack` is as in `Options`.
    """

    def __init__(
        self,
        registry: Registry,
        device: str,
        dtype: str,
        memory: int,
        warn: Callable[[str], None],
        host_memory: int | None = None,
        stack: int | None = 1,
    ) -> None:
        if dtype not in DTYPES:
            raise unknown("dtype", dtype, DTYPES)
        self._registry, self._device, self._dtype, self._warn = registry, device, dtype, warn
        sizes = ({"cpu": host_memory} if host_memory else {}) | {device: memory}
        self._memory = {k: max(size - machine.WORKER_BYTES, size // 2) for k, size in sizes.items()}
        self._stack = convert("stack", stack, int | None)
        if self._stack is not None and self._stack < 1:
            raise RequestError(f"stack must be 1 or more, not {stack}")
        self._solver_code: Callable[..., str] = cache(code_of)

    def plan(self, requests: Sequence[Request], published: Published | None = None) -> list[Plan]:
        """A plan for each request."""
        self._published = published or (lambda *case: None)
        with watching_data():
            choices = [self._choices(request) for request in requests]
            grids.check_runs(sum(map(self._count, requests, choices)))
            return list(map(self._plan, requests, choices))

    def _choices(self, request: Request) -> list[_Choice]:
        if request.preset not in PRESETS:
            raise unknown("preset", request.preset, PRESETS)
        if request.reference not in REFERENCES:
            raise unknown("reference", str(request.reference), REFERENCES)
        named = [s for s in request.solvers if not (isinstance(s, str) and s == "all")]
        bases = [self._resolve(item, "solver") for item in named]
        solvers = [configure(base, {}, "setting") for base in bases]
        if len(named) < len(request.solvers):
            for cls in (cls for cls in self._registry.solvers.values() if cls not in bases):
                try:
                    solvers.append(configure(cls, {}, "setting"))
                except RequestError as error:
                    self._warn(f"plugin {self._registry.origin('solver', cls.name)}: {error}")
        if not solvers:
            raise RequestError("no solver is chosen; `bench list solvers` names them")
        problem = self._resolve(request.problem, "problem")
        grids.check_sides(problem, solvers, request.params, request.settings)
        shares = grids.settings_for(solvers, request.settings)
        return [_Choice(solver, i < len(named), shares[i]) for i, solver in enumerate(solvers)]

    def _resolve(self, item: Any, kind: str) -> Any:
        if isinstance(item, str):
            return self._registry.find(kind, item)
        checked_name(item if isinstance(item, type) else type(item), kind)
        return item

    def _count(self, request: Request, choices: list[_Choice]) -> int:
        params = grids.axes_of(request.params, self._resolve(request.problem, "problem"))
        efforts: grids.Axes = {"effort": grids.efforts_of(request.efforts)}
        if request.single:
            grids.check_single(params, efforts, *(choice.axes for choice in choices))
        cases = grids.size(params) * grids.size(efforts) * sum(grids.size(c.axes) for c in choices)
        return cases * len(grids.seeds_of(request.seeds))

    def _plan(self, request: Request, choices: list[_Choice]) -> Plan:
        plan, seen, seeds = Plan(), set(), grids.seeds_of(request.seeds)
        base, efforts = self._resolve(request.problem, "problem"), grids.efforts_of(request.efforts)
        for params in grids.combinations(grids.axes_of(request.params, base)):
            forms = self._forms(request, configure(base, params, "parameter"), params)
            for choice in choices:
                for settings, effort in product(grids.combinations(choice.axes), efforts):
                    case = self._first_case(request, choice.solver, settings, effort, forms)
                    if isinstance(case, str):
                        plan.skipped.setdefault(choice.solver.name, case)
                    elif (case.setup, case.code) not in seen:
                        seen.add((case.setup, case.code))
                        plan.cases[case] = [Run.of(case, seed, len(seeds)) for seed in seeds]
        # A solver that was named may miss a part of the grid, such as one form, but not all of it.
        used = {case.solver.name for case in plan.cases}
        for name in (c.solver.name for c in choices if c.by_name or not used):
            if name not in used:
                raise RequestError(f"{name} does not apply to {base.name}: {plan.skipped[name]}")
        return plan

    def _forms(self, request: Request, problem: Problem, given: Any) -> list[PlannedProblem]:
        """The forms that a solver may take, in the order in which it tries them."""
        defaults = _defaults(problem)
        fixed = "form" in given or getattr(problem, "form", None) != defaults.get("form")
        with _blaming(problem.name):
            forms = [problem] if fixed else forms_of(problem)
            return [_planned(request, form, defaults) for form in forms]

    def _first_case(
        self,
        request: Request,
        base: Solver,
        settings: dict[str, Any],
        effort: float,
        forms: list[PlannedProblem],
    ) -> Case | str:
        own = {key: value for key, value in settings.items() if key in settable(base)}
        shared = {key: value for key, value in settings.items() if key not in own}
        solver = configure(base, own, "setting")
        if isinstance(index := _first_taken(solver, [form.equation for form in forms]), str):
            return index
        with _blaming(f"{solver.name} on {forms[index].instance.name}"):
            return self._case(request, solver, shared, effort, forms[index])

    def _case(
        self,
        request: Request,
        asked: Solver,
        changes: dict[str, Any],
        effort: float,
        problem: PlannedProblem,
    ) -> Case:
        standard = budget_of(problem.instance, request.preset, problem.stable_steps)
        if (
            "steps" not in changes
            and standard.steps != problem.instance.budget(request.preset).steps
        ):
            self._warn(f"{problem.label} is stiff, so its budget has {standard.steps} time steps")
        equation = problem.equation
        given = configure(standard, changes, "setting")
        if (given.y0_positive or 0) >= equation.m:
            raise RequestError(
                f"y0_positive must be below m = {equation.m}, not {given.y0_positive}"
            )
        counter = Evaluations()
        solver, budget, settings = at_effort(asked, counter.of(equation), given, effort)
        early = (
            f"{solver.name} evaluates f and g at {counter.total():,} points in settings_for, which "
            "is in neither its time nor its evaluations; do that in solve"
        )
        changed = _changed(
            values_of(given) | values_of(asked), values_of(standard) | _defaults(asked)
        )
        for key in changes:
            wanted = values_of(given)[key]
            without = replace(given, **{key: getattr(standard, key)})
            is_idle = at_effort(asked, equation, without, effort)[2] == settings
            if is_idle:
                changed.pop(key, None)
            if settings.get(key, ...) != wanted and (is_idle or (effort == 1 and key in settings)):
                taken = f"; it takes {written(settings[key])}" if key in settings else ""
                self._warn(f"{solver.name} does not use {key}={written(wanted)}{taken}")
        device = "cpu" if solver.prefers_cpu is True and "cpu" in self._memory else self._device
        chunks, memory = self._chunks(solver, budget, problem, device)
        own = values_of(solver)
        shared = {k: v for k, v in settings.items() if k not in own and v != _UNSET.get(k)}
        what = [problem.instance.name, problem.params, problem.starts.facts["digest"]]
        setup = [what, solver.name, shared, own, chunks, device, self._dtype]
        names = problem.instance.name, problem.params, problem.changed_params, solver.name
        return Case(
            request=request,
            problem=problem,
            solver=solver,
            budget=budget,
            effort=effort,
            settings=settings,
            changed_settings=changed,
            warnings=[early] if counter.total() else [],
            code=with_state(self._solver_code(type(solver)), solver),
            chunks=chunks,
            work=float(solver.work(equation, budget)) * len(problem.points),
            memory=memory,
            device=device,
            stack=self._stack_of(solver, device, memory),
            published=self._published(*names),
            setup=digest(setup + [effort] * (effort != 1), 32),
        )

    def _chunks(
        self, solver: Solver, budget: Budget, problem: PlannedProblem, device: str
    ) -> tuple[int, int]:
        """How many chunks a run has, and the bytes of one. Refuses one that does not fit."""
        count, footprint = len(problem.points), int(solver.footprint(problem.equation, budget))
        size = chunk_size(solver, problem.equation, budget, device)
        chunks, fixed = -(-count // size), int(solver.fixed_bytes(problem.equation, budget))
        point_bytes, limit = footprint * np.dtype(self._dtype).itemsize, self._memory[device]
        needed = fixed + point_bytes * (-(-count // chunks) if solver.stacked else 1)
        if needed > limit:
            fitting = (limit - fixed) // max(point_bytes, 1)
            fix = f"use --set chunk={fitting}" if fitting > 0 else "lower batch, steps, width or d"
            raise RequestError(
                f"one chunk of {solver.name} on {problem.label} needs about {needed / 1e9:,.1f} "
                f"GB, over the memory limit of {limit / 1e9:,.1f} GB; {fix}"
            )
        return chunks, needed

    def _stack_of(self, solver: Solver, device: str, memory: int) -> int:
        """The most seeds in one batch, if a chunk of one needs `memory` bytes."""
        if not stacks_seeds(solver) or (device == "cpu" and not self._stack):
            return 1
        if not memory:
            return self._stack or UNKNOWN_STACK
        fitting = self._memory[device] // memory
        return min(self._stack, fitting) if self._stack else max(1, int(GPU_SHARE * fitting))


def budget_of(problem: Problem, preset: str, stable_steps: int) -> Budget:
    """The problem's budget. Time steps that it leaves to the default are made stable."""
    if not isinstance(budget := problem.budget(preset), Budget):
        raise RequestError(f"{problem.name}: budget() must return a harness.Budget")
    steps = budget.steps
    if isinstance(steps, DefaultSteps):
        steps = max(steps, min(stable_steps, MOST_DEFAULT_STEPS))
    return replace(budget, steps=steps, stable_steps=stable_steps)


def applicable_form(solver: Solver, problem: Problem) -> tuple[Problem, Equation] | str:
    """The first form of `problem` that `solver` takes, or why it takes none."""
    forms = forms_of(problem)
    equations = [equation_of(form) for form in forms]
    index = _first_taken(solver, equations)
    return index if isinstance(index, str) else (forms[index], equations[index])


def _first_taken(solver: Solver, equations: list[Equation]) -> int | str:
    reasons = []
    for index, equation in enumerate(equations):
        try:
            reason = refusal(solver, equation)
        except Exception as error:  # One faulty plugin must not hold up "all".
            reason = f"its skip method raised {one_line(error)}"
        if not reason:
            return index
        reasons.append(str(reason))
    return "; ".join(dict.fromkeys(reasons))


def _planned(request: Request, problem: Problem, defaults: dict[str, Any]) -> PlannedProblem:
    check_points(1, problem.d)
    equation = equation_of(problem)
    starts = starts_of(problem, request.preset, request.points, request.at)
    scored = list(range(problem.m) if problem.scored is None else problem.scored)
    if not scored or not set(scored) <= set(range(problem.m)):
        raise RequestError(f"{problem.name}: scored must list components below m = {problem.m}")
    params = values_of(problem)
    return PlannedProblem(
        instance=problem,
        equation=equation,
        params=params,
        changed_params={k: v for k, v in _changed(params, defaults).items() if k != "form"},
        starts=starts,
        scored=scored,
        values=Coefficients(equation, starts.points),  # First, since it may read data files.
        code=problem_code(problem),
        general=request.reference == "auto",
    )


def _defaults(instance: Any) -> dict[str, Any]:
    """The values of an instance made with no arguments; none if it cannot be made so."""
    try:
        return values_of(type(instance)())
    except (TypeError, ValueError):
        return {}


def _changed(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in values.items() if k not in defaults or defaults[k] != v}


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Gives a plugin's own exception as one line."""
    try:
        yield
    except RequestError:
        raise
    except Exception as error:
        raise RequestError(f"cannot plan {name}: {one_line(error)}") from error
