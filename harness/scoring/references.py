"""A problem's ground truth, its own or by a general method: computed once, checked, and cached."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

from harness.contracts.equation import ArrayEquation
from harness.contracts.features import answers_for, refusal
from harness.contracts.hooks import ReferenceMethod
from harness.contracts.probe import equation_of
from harness.contracts.problem import Problem, Reference
from harness.errors import RequestError, one_line, to_stderr
from harness.plugins.coefficients import Coefficients
from harness.plugins.fingerprint import code_of, problem_code
from harness.plugins.shipping import Shipped
from harness.plugins.sources import watching_data
from harness.plugins.syntax import digest
from harness.plugins.values import forms_of, values_of
from harness.record import Failure, points_digest
from harness.store.files import DAMAGE, StoreError, pack, unpack, write

_GOOD = 2e-3
"""Of the solution. After a reference with a larger error, the next methods are tried as well."""


@dataclass(frozen=True, eq=False)
class Truth:
    """A reference, or why there is no number. Neither, for a problem that has no reference."""

    reference: Reference | None = None
    unavailable: str | None = None
    seconds: float = 0.0
    key: str | None = None
    """A hash of all that determines it; None if it failed, and so is tried again."""
    details: tuple[str, ...] = ()
    """What each general method that was tried gave."""
    withheld: Reference | None = None
    """A number against which no run is scored. `unavailable` says why."""
    by: str | None = None
    """The name of the general method that gave `reference`."""

    @property
    def is_empty(self) -> bool:
        """Whether there is neither a number nor a reason."""
        return not (self.reference or self.unavailable)


class Referencing:
    """The job of finding the truth at `points`, (P, d): by `methods`, or else the problem's own."""

    work, device, memory = 0.0, "cpu", 0

    def __init__(
        self, problem: Problem, points: np.ndarray, methods: Sequence[ReferenceMethod] = ()
    ) -> None:
        params = {key: value for key, value in values_of(problem).items() if key != "form"}
        with watching_data():
            values = first = Coefficients(equation_of(problem), points)
            with suppress(RequestError):  # The forms of a problem share its reference.
                if (form := forms_of(problem)[0]).coupled != problem.coupled:
                    first = Coefficients(equation_of(form), points)
        code = [problem_code(problem, True), *(code_of(type(each), True) for each in methods)]
        self.name = digest([problem.name, params, points_digest(points), first.digest, *code], 24)
        self.label = f"the reference of {problem.name}"
        self._is_empty = not (methods or has_truth(problem))
        self._problem, self._points = Shipped(problem, values, references=True), points
        self._methods = [Shipped(method, references=True) for method in methods]

    def __call__(self, device: str = "cpu", emit: Any = None) -> Truth:
        problem, began = self._problem.open(), time.perf_counter()
        if self._methods:
            truth = self._by_methods(problem)
        else:
            owner = type(problem) if answers_for(problem, "ground_truth") else Problem
            try:
                truth = Truth(_checked(problem, self._points, partial(owner.ground_truth, problem)))
            except ArithmeticError as error:
                truth = Truth(unavailable=_reason(error))
        return replace(truth, seconds=time.perf_counter() - began, key=self.name)

    def cached(self) -> Truth | None:
        """What `remember` kept. A damaged file counts as none."""
        if self._is_empty:
            return Truth()
        try:
            arrays, facts = unpack(_path(self.name))
            found = Reference(facts["method"], arrays["values"], facts["error"]) if arrays else None
            reason, details = facts["unavailable"], tuple(facts.get("details", ()))
            given, withheld = (None, found) if reason else (found, None)
            return Truth(
                given, reason, facts["seconds"], self.name, details, withheld, facts.get("by")
            )
        except DAMAGE:
            return None

    def _by_methods(self, problem: Problem) -> Truth:
        """The first good number, or the best rough one, or the reason of the aptest method."""
        # The decoupled form is the easier.
        forms = [equation_of(form).numpy() for form in reversed(forms_of(problem))]
        attempts = []
        for method in self._methods:
            attempts.append(self._attempt(method.open(), problem, forms))
            if (last := attempts[-1].found) and last.error <= _GOOD * np.abs(last.values).max():
                break
        details = tuple(f"{each.method}: {each.outcome}" for each in attempts)
        found = {each.method: each.found for each in attempts if each.found}
        if not found:
            return Truth(unavailable=_refusal(attempts), details=details)
        by, best = min(found.items(), key=lambda each: each[1].error)
        if _merely_g(best, forms[0], self._points):
            reason = (
                "the general methods give just g(x0), which a solver that misses everything "
                "returns too; if that is the solution, state it in `exact`"
            )
            return Truth(unavailable=reason, details=details, withheld=best)
        return Truth(best, details=details, by=by)

    def _attempt(
        self, method: ReferenceMethod, problem: Problem, forms: list[ArrayEquation]
    ) -> "_Attempt":
        """On the first form that the method takes."""
        try:
            taken = [form for form in forms if not refusal(method, form)]
            if not taken:
                return _Attempt(method.name, str(refusal(method, forms[0])), applies=False)
            found = _checked(problem, self._points, _solving(method, taken[0]))
            return _Attempt(method.name, f"an error of {found and found.error:.1e}", found)
        except ArithmeticError as error:
            return _Attempt(method.name, _reason(error), applies=getattr(error, "applies", True))
        except Exception as error:  # One faulty method must not hold up the others.
            return _Attempt(method.name, f"it failed with {one_line(error)}", failed=True)


class _Attempt(NamedTuple):
    """What one general method gave."""

    method: str
    outcome: str
    found: Reference | None = None
    applies: bool = True
    failed: bool = False


def _refusal(attempts: list[_Attempt]) -> str:
    """The reason of the first method that applies, and any fault in a method's own code."""
    reasons = [each.outcome for each in attempts if each.applies and not each.failed][:1]
    reasons += [f"{each.method}: {each.outcome}" for each in attempts if each.failed]
    skips = list(dict.fromkeys(each.outcome for each in attempts))[:2]
    return "; ".join(reasons) or f"no general method applies: {'; '.join(skips)}"


def _merely_g(found: Reference, equation: ArrayEquation, points: np.ndarray) -> bool:
    """Whether it cannot be told from g, although the equation does not show that u is g."""
    if "Obstacle" in equation.features:  # Where it is best to stop at once, u often is g.
        return False
    gap = np.abs(found.values - equation.terminal(points))
    rounding = 1e-12 * np.abs(found.values)
    return bool((gap <= 2 * found.error + rounding).all() and equation.survey(points).moves)


def _solving(method: ReferenceMethod, equation: Any) -> Callable[[np.ndarray], Reference]:
    return lambda points: Reference(*method.solve(equation, points))


def ground_truth(
    problem: Problem, points: np.ndarray, methods: Sequence[ReferenceMethod] = ()
) -> Truth:
    """The truth at `points`, (P, d): from the cache, or else computed in this process."""
    for tried in ((), methods):
        job = Referencing(problem, points, tried)
        if not (truth := job.cached() or remember(job(), to_stderr)).is_empty:
            break
    return truth


def has_truth(problem: Problem) -> bool:
    """Whether the problem defines a reference or an exact solution."""
    return any(
        getattr(type(problem), name) is not getattr(Problem, name) and answers_for(problem, name)
        for name in ("ground_truth", "exact")
    )


def remember(truth: Truth | Failure, warn: Callable[[str], None]) -> Truth:
    """Keep a job's result for later commands. A cache that cannot be written stops nothing."""
    if isinstance(truth, Failure):
        return Truth(unavailable=f"it failed with {truth.message}")
    arrays = {}
    facts = {"unavailable": truth.unavailable, "seconds": truth.seconds, "details": truth.details}
    if found := truth.reference or truth.withheld:
        arrays["values"] = found.values
        facts |= {"method": found.method, "error": found.error, "by": truth.by}
    try:
        write(path := _path(str(truth.key)), pack(arrays, facts))
    except StoreError:
        warn(f"cannot write to the cache {path.parent}; set FBSDE_BENCH_CACHE to a folder")
    return truth


def _reason(error: ArithmeticError) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def _checked(
    problem: Problem, points: np.ndarray, compute: Callable[[np.ndarray], Any]
) -> Reference | None:
    """Raises `ArithmeticError` where there is no number."""
    if (found := compute(np.array(points, dtype=np.float64))) is None:
        return None
    if not isinstance(found, Reference):
        raise RequestError(f"{problem.name}: ground_truth must return a harness.Reference or None")
    values, wanted = np.asarray(found.values, dtype=np.float64), (len(points), problem.m)
    if values.shape != wanted:
        raise RequestError(
            f"{problem.name}: the reference has shape {values.shape}; it must be {wanted}"
        )
    if not (np.isfinite(values).all() and np.isfinite(found.error)):
        raise ArithmeticError(f"{found.method} gives numbers that are not finite")
    return Reference(str(found.method), values, float(found.error))


def _path(key: str) -> Path:
    folder = os.environ.get("FBSDE_BENCH_CACHE") or platformdirs.user_cache_dir("fbsde-bench")
    return Path(folder, "references", f"{key}.npz")
