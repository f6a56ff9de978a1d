"""From an equation and a tolerance to a `Result` that says what was reached."""

import math
from typing import Any

import numpy as np
import torch

from harness import machine
from harness.answer import region as regions
from harness.answer.field import Field, Node
from harness.answer.ranges import Ranges
from harness.answer.result import Result, listed
from harness.answer.rounds import GRID, METHODS, Round, Search
from harness.answer.sweep import GAIN, Sweep, allotment
from harness.check.preflight import warnings_for
from harness.contracts.domains import Ball
from harness.contracts.posing import require_sound
from harness.contracts.probe import equation_of, exact_of
from harness.contracts.problem import Problem
from harness.contracts.solver import Solver
from harness.errors import RequestError, to_stderr
from harness.plan.grids import efforts_of
from harness.plan.starts import starts_of
from harness.plugins.registry import DISTRIBUTION, Registry
from harness.plugins.shipping import Returned
from harness.plugins.values import configure, convert
from harness.scoring.answers import errors
from harness.tomlfile import as_seconds

RTOL, TIME = 1e-4, "2m"
_CHECKED, _ORIGINS = 24, 1024
"""The points of a region at which the error is estimated, and those from which paths start."""


def solve(
    problem: Problem,
    solver: Solver | None,
    registry: Registry,
    *,
    rtol: Any = None,
    atol: Any = None,
    time: Any = None,
    region: Any = None,
    over: Any = None,
    init: Any = None,
    at: Any = (),
    points: int | None = None,
    preset: str = "paper",
    seed: int = 0,
    effort: float | None = None,
    quiet: bool = False,
) -> Result:
    """As `harness.solve` describes. With a `solver`, only that one may give the answer."""
    rtol = convert("rtol", RTOL if rtol is None else rtol, float)
    atol, seed = convert("atol", atol or 0, float), convert("seed", seed, int)
    if not (0 <= rtol < 1 and 0 <= atol < math.inf and rtol + atol > 0 and seed >= 0):
        raise RequestError(
            "give an rtol between 0 and 1, such as 1e-4, and no negative atol or seed"
        )
    seconds = as_seconds("time", TIME if time is None else time)
    ours = [name for name in METHODS if registry.origin("solver", name) == DISTRIBUTION]
    settings = {GRID: {"one_direction": True}}
    methods = [configure(registry.solver(n), settings.get(n, {}), "setting") for n in ours]
    ranges = None if over is None else Ranges.of(problem, over)
    problem = configure(problem, ranges.own if ranges else {}, "parameter")
    with machine.standard_torch(), torch.inference_mode(False):
        region = None if region is None else regions.posed(region, problem.d)
        starts = _starts(problem, region, preset, points, at)
        if region and solver and not solver.stacked:
            raise RequestError(f"{solver.name} takes one start point at a time, and so no region")
        search = Search(
            solvers=[solver] if solver else methods,
            checkers=methods[::-1],
            points=np.vstack([starts, regions.spread_over(region, _CHECKED)]) if region else starts,
            origins=regions.spread_over(region, _ORIGINS) if region else None,
            needs_u=bool(region or ranges),
            rtol=rtol,
            atol=atol,
            seconds=seconds,
            seed=seed,
            effort=None if effort is None else efforts_of(effort)[0],
            tell=(lambda made: None) if quiet else _tell,
        )
        return _answer(search, problem, starts, region, ranges, _warm(init, problem, search.effort))


def _answer(
    search: Search,
    problem: Problem,
    starts: np.ndarray,
    region: regions.Region | None,
    ranges: Ranges | None,
    warm: Round | None,
) -> Result:
    slips = warnings_for(problem, starts)
    plan = (GAIN, allotment(search, ranges)) if ranges else (1, search.left)
    best = search.best(problem, warm, *plan)
    nodes, error, size, doubts = [best], best.error, best.size, list(best.warnings)
    checked = search.check(best) if best.answer else None
    notes = {"region": _in_words(region)} if region else {}
    if ranges and best.answer:
        search.tell = lambda made: None
        sweep = Sweep(search, ranges, best)
        ranges, nodes, error, size = sweep.ranges, sweep.rounds, sweep.error, sweep.size
        best, doubts = nodes[0], sweep.warnings
        words = [f"{k} from {low:g} to {high:g}" for k, (low, high) in ranges.ends.items()]
        own = ", ".join(f"{name} = {value:g}" for name, value in ranges.own.items())
        notes["ranges"] = f"{', '.join(words)}, from {len(nodes)} solves; Y0 is for {own}"
    second, gap, agrees = checked or (None, 0.0, None)
    notes["check"] = "none: no second method applies and gives a clear answer in the time"
    if second and agrees:
        notes["check"] = (
            f"{second.solver.name} agrees: it differs by {gap:.1g}, with an error of its own of "
            f"{second.error:.1g}"
        )
    elif second:
        error, notes["check"] = max(error, gap), f"{second.solver.name} DISAGREES, by {gap:.2g}"
        doubts.append(f"{second.solver.name} differs by {gap:.2g}, which neither error explains.")
    met = bool(best.answer) and not doubts and error <= search.tolerance(size)
    reached = error / size if size else 0.0 if error == 0 else math.inf
    asked = f"rtol = {search.rtol:g}" + f" and atol = {search.atol:g}" * bool(search.atol)
    scope = " and ".join(["the region"] * bool(region) + ["the ranges"] * bool(ranges))
    estimate = f"the relative error{f' over {scope}' * bool(scope)} is about {reached:.0e}"
    verdict = f"{asked} is {'met' if met else 'NOT met'}"
    notes["tolerance"] = verdict + f": {estimate}" * math.isfinite(error)
    if not met and not doubts:
        advice = "ask for less, or give more time"
        doubts.append(
            f"{verdict}; {'Y0 may be 0, so give atol' if size < error < math.inf else advice}."
        )
    solved = [Node(each.problem, [Returned(each.functions)] * bool(each.answer)) for each in nodes]
    field = Field(solved, ranges, region, is_strict=True, error=error)
    return Result(
        problem=problem.name,
        solver=best.solver.name,
        effort=best.effort,
        seconds=search.seconds - search.left,
        error_estimate=error if best.answer else None,
        warnings=[*slips, *doubts],
        rtol=search.rtol,
        reached=reached,
        met=met,
        checked_by=second.solver.name if second else None,
        agrees=agrees,
        _notes=dict(sorted(notes.items(), key=lambda note: note[0] == "check")),
        _field=Returned(field),
        **_figures(best, starts),
    )


def _figures(made: Round, starts: np.ndarray) -> dict[str, Any]:
    """Those at `starts`, which come first among the round's points."""
    answer, count, problem = made.answer, len(starts), made.problem
    rows = 0 if count == 1 else slice(count)
    if answer is None:
        lost = np.full((count, problem.m), np.nan)
        return {"status": "diverged", "x0": starts[rows], "y0": lost[rows]}
    curve = {"curve_updates": answer.curve_updates, "curve_seconds": answer.curve_seconds}
    figures: dict[str, Any] = {
        "status": "ok",
        "x0": starts[rows],
        "y0": answer.y0[rows],
        "z0": None if answer.z0 is None else answer.z0[rows],
        "updates": answer.updates,
        "diagnostics": {name: float(v[:count].mean()) for name, v in answer.diagnostics.items()},
        "_curve": curve | ({"curve_y0": answer.curve_y0[:, 0]} if count == 1 else {}),
    }
    if answer.z0_error_estimate is not None:
        figures["z0_error_estimate"] = float(answer.z0_error_estimate[:count].max())
    if answer.lower is not None and answer.upper is not None:
        figures["bounds"] = answer.lower[rows].tolist(), answer.upper[rows].tolist()
    if exact := exact_of(problem):  # It is shown, and decides nothing.
        x, scored = torch.from_numpy(starts), list(problem.scored or range(problem.m))
        values = exact(torch.zeros_like(x[:, :1]), x).detach().numpy()
        found = errors(answer.y0[:count, scored], values[:, scored], 1 / count)
        figures |= {"reference": values[rows], "errors": found}
    return figures


def _starts(problem: Problem, region: Any, preset: str, points: int | None, at: Any) -> np.ndarray:
    """With a region there is one: that which is given, or the problem's own, or the centre."""
    equation = equation_of(problem)
    if not region:
        return starts_of(problem, preset, points, at).points
    given = starts_of(problem, preset, None, at if len(at) else [problem.start()]).points
    x = torch.from_numpy(np.vstack([given, regions.spread_over(region, _ORIGINS)]))
    fits = regions.holds(region, x) & regions.within(equation, x)
    if points or len(given) > 1 or (len(at) and not fits[0]):
        raise RequestError("with a region, give at most one start point, inside it; u has the rest")
    if not fits.any():
        raise RequestError("the region lies outside the problem's domain")
    require_sound(problem, x[fits].numpy())
    return x[fits][:1].numpy()


def _warm(init: Any, problem: Problem, effort: float | None) -> Round | None:
    if init is None:
        return None
    if not isinstance(init, Result) or init.status != "ok":
        raise RequestError("init must be a result of harness.solve that holds an answer")
    earlier = init._opened
    if (earlier.problem.d, earlier.problem.m) != (problem.d, problem.m):
        raise RequestError(f"init must answer a problem with d = {problem.d} and m = {problem.m}")
    solver = type("Earlier", (Solver,), {"name": init.solver})()
    return Round(
        solver, earlier.problem, effort or init.effort, functions=earlier.nodes[0].functions
    )


def _in_words(region: regions.Region) -> str:
    if isinstance(region, Ball):
        return f"within {region.radius:g} of {listed(region.centre)}"
    return f"from {listed(region.lower)} to {listed(region.upper)}"


def _tell(made: Round) -> None:
    found = f"{listed(made.answer.y0[0], 8)} ± {made.error:.1g}" if made.answer else "no answer"
    to_stderr(f"{made.solver.name} at effort {made.effort:.2g}: {found} in {made.seconds:.1f} s")
