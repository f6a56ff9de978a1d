"""The tables of a board, and the same facts for programs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import compress
from typing import Any

import numpy as np

from harness.leaderboard.ladder import TIMED_OUT, root_mean_square
from harness.leaderboard.ranking import (
    LARGEST_RATIO,
    RESAMPLES,
    TARGETS,
    Z_TARGETS,
    Board,
    Cell,
    is_cut_short,
    origin,
)
from harness.leaderboard.suite import SuiteProblem
from harness.reports.groups import (
    SPEEDS_DIFFER,
    TITLES,
    Group,
    batches,
    failure_counts,
    main_error,
    split,
    winner,
)
from harness.reports.labels import (
    Labels,
    assignments,
    below,
    counted,
    distinct,
    listed,
    number,
    sentence,
)
from harness.reports.notes import busy_notes, commit_notes, warning_notes
from harness.reports.rows import strict
from harness.reports.table import NO_BETTER, Row, Table

PROFILES = (
    "Performance profiles: the share of the targets that a solver reaches within a multiple of the "
    "fastest solver's time"
)
_SOLVERS_ACROSS = 6
_RATIOS = (1, 2, 4, 10, 30, LARGEST_RATIO)
_SCALED = "~"
_MOST_NAMES = 8


def board_tables(board: Board) -> dict[str, list[Table]]:
    """The tables, by the section of the page that holds them."""
    across = list(batches(board.order, _SOLVERS_ACROSS))
    makers = (_errors, _function_errors, _times)
    return {
        "Ranking": [
            _ranking(board),
            *_ranking_by_z(board.by_z),
            *_profiles(board),
            _leaders(board),
        ],
        "Problems": [
            *(table for make in makers for some in across for table in make(board, some)),
            *(table for some in across for table in _times(board.by_z, some, " in Z")),
            _problems(board),
        ],
        "Ladders": [_rungs(board, problem) for problem in board.problems if board.rungs(problem)],
    }


def board_data(board: Board) -> dict[str, Any]:
    """What `--format json` prints."""
    suite = {"suite": board.suite.name, "version": board.suite.version, "time": board.time}
    unranked = [{"solver": solver, "score": None} for solver in board.solvers]
    problems = [
        {"problem": p.label, "group": p.group, "targets": [t for q, t in board.targets if q is p]}
        for p in board.problems
    ]
    return strict(
        suite
        | {"ranking": list(map(asdict, board.standings)) or unranked, "problems": problems}
        | {"cells": [_cell_data(board, cell) for cell in board.cells.values()]}
        | {"ranking_by_z": list(map(asdict, board.by_z.standings)), "notes": _board_notes(board)}
    )


def _cell_data(board: Board, cell: Cell) -> dict[str, Any]:
    ladder, best = cell.ladder, cell.best()
    counting = [t for t in TARGETS if (ladder.problem, t) not in board.left_out]
    by_z = board.by_z.cells[ladder.problem, ladder.solver]
    (entry,) = (entry for entry in board.entries if entry.ladder is ladder)
    return {
        "problem": ladder.problem,
        "solver": ladder.solver,
        "best_error": best and best[0],
        "seconds_to": {t: float(cell.seconds_to(t)[0]) if t in counting else None for t in TARGETS},
        **{name: best and _over_seeds(best[1], name) for name in ("u_error", "z_error")},
        "z_seconds_to": {t: float(by_z.seconds_to(t)[0]) for t in Z_TARGETS},
        "skipped": ladder.skipped or None,
        "stopped": ladder.stopped or None,
        "older_code": entry.is_older,
        "dtype": _dtype(cell) or None,
        "finished": ladder.finished,
        "settings": ladder.settings,
        "time_scale": cell.scale,
        "rungs": [
            {"effort": rung.first.effort, "seconds": seconds, "error": error}
            | {"evaluations": rung.stats.get("evaluations"), "ok": len(rung.ok)}
            | {"seeds": len(rung.records)}
            for rung, seconds, error in zip(cell.rungs, cell.seconds, cell.errors, strict=True)
        ],
    }


def title(board: Board) -> str:
    """The suite, and the time that each run had."""
    times = " or ".join(f"{time:g}" for time in sorted({board.time, *board.times.values()}))
    return f"{board.suite.title} (version {board.suite.version}), up to {times} s a run"


def _ranking(board: Board) -> Table:
    if not board.standings:
        notes = ["No target counts on any problem, so there is no score.", *_board_notes(board)]
        return Table(title(board), [("Solver",)], [Row([s]) for s in board.solvers], 1, notes)
    notes = [
        f"Score: the area under the performance profile of the times to {len(board.targets)} "
        "targets. It is 1 for a solver that is the fastest to each, and a problem that a solver "
        "skips counts as missed.",
        f"Resampled: the central 95% of {RESAMPLES:,} boards with problems and seeds drawn with "
        "replacement, and the share of them that the solver leads.",
    ]
    return _standings(board, title(board), notes, _board_notes(board))


def _ranking_by_z(board: Board) -> Iterator[Table]:
    if board.standings:
        targets, names = [f"{100 * t:g}%" for t in Z_TARGETS], [p.label for p in board.problems]
        caption = f"The ranking by the times to errors of {', '.join(targets)} in Z along paths"
        notes = [f"On the problems with an exact solution: {listed(names, _MOST_NAMES)}."]
        yield _standings(board, caption, [*notes, "A solver that gives no Z misses each target."])


def _standings(board: Board, caption: str, notes: list[str], doubts: Sequence[str] = ()) -> Table:
    groups = list(board.standings[0].groups)
    groups = groups if len(groups) > 1 else []
    header: list[tuple[str, ...]] = [("Rank",), ("Solver",), ("Score",)]
    header += [("Resampled", text) for text in ("score", "rank", "first")]
    header += [("Where it runs", "score"), ("Where it runs", "problems")]
    header += [("Score by group", name) for name in groups]
    rows = []
    for line in board.standings:
        (low, high), (top, bottom) = line.score_range, line.rank_range
        cells = [str(line.rank), line.solver, _score(line.score), f"[{low:.2f}, {high:.2f}]"]
        cells += [str(top) if top == bottom else f"{top} to {bottom}", f"{line.first:.0%}"]
        cells += [_score(line.score_taken), f"{line.problems_taken}/{len(board.problems)}"]
        cells += [_score(line.groups[name]) for name in groups]
        is_clear = line.first >= 0.95 and len(board.solvers) > 1 and _fewest_seeds(board) > 1
        rows.append(Row(cells, frozenset([2] if is_clear else [])))
    if unmet := len(board.targets) - len(_reached(board)):
        notes.append(f"Targets that no solver reaches: {unmet} of {len(board.targets)}.")
    return Table(caption, header, rows, 2, [*notes, *doubts]).tidied()


def _reached(board: Board) -> list[tuple[SuiteProblem, float]]:
    """The targets that some solver reaches."""
    return list(compress(board.targets, np.isfinite(board.ratios).any(axis=0)))


def _score(score: float | None) -> str:
    return "" if score is None else f"{score:.3f}"


def _fewest_seeds(board: Board) -> int:
    return min((cell.seeds for cell in board.cells.values() if cell.rungs), default=0)


def _board_notes(board: Board) -> list[str]:
    """Whatever makes this board less than the whole suite under equal rules."""
    ran = [cell for cell in board.cells.values() if not cell.ladder.skipped]
    notes = []
    if absent := [p.label for p in board.suite.problems if p not in board.problems]:
        notes.append(f"Not on this board: {listed(absent, _MOST_NAMES)}.")
    if board.outsiders:
        notes.append(f"Not ranked, since they take no problem here: {', '.join(board.outsiders)}.")
    every = [(p.label, solver) for solver in board.order for p in board.problems]
    others = board.other_equation
    places = {
        "Warning: run only on another version of the problem, and so counted as missed": others,
        "Warning: from older code, of the solver or the problem": [
            entry.place for entry in board.entries if entry.is_older
        ],
        "Not run, and so counted as missed": [
            place for place in every if place not in board.cells and place not in others
        ],
        "Kept in the place of a later ladder with less time or fewer seeds": [
            entry.place for entry in board.entries if entry.is_kept
        ],
    }
    notes += [f"{words}: {_places(board, some)}." for words, some in places.items() if some]
    facts: dict[str, Callable[[Cell], bool]] = {
        "Unfinished": lambda cell: not cell.ladder.finished,
        f"Given less than {board.time:g} s": lambda c: c.ladder.time * c.scale < board.time / 1.25,
        "Run at another speed, with times scaled by machine_speed": lambda cell: cell.scale != 1,
    }
    for words, holds in facts.items():
        if cells := [(c.ladder.problem, c.ladder.solver) for c in ran if holds(c)]:
            notes.append(f"{words}: {_places(board, cells)}.")
    precisions = split((cell for cell in ran if cell.rungs), _dtype)
    for same in precisions if len(precisions) > 1 else ():
        whose = _places(board, [(cell.ladder.problem, cell.ladder.solver) for cell in same])
        notes.append(f"In {_dtype(same[0])}: {whose}.")
    tunings = split(ran, lambda cell: cell.ladder.tune)
    for same in tunings:
        count = same[0].ladder.tune
        whose = _places(board, [(cell.ladder.problem, cell.ladder.solver) for cell in same])
        words = f"Tuned over up to {counted(count, 'candidate')}" if count else "Not tuned"
        notes.append(f"{words}: {whose}." if len(tunings) > 1 else f"{words}.")
    rungs = [rung for cell in ran for rung in cell.rungs]
    if len({rung.device for rung in rungs}) > 1:
        notes.append("Warning: some runs are from a CPU and some from a GPU; compare evaluations.")
    notes += busy_notes(rungs, lambda rung: rung.first.solver)
    if (drift := _drift([rung for rung in rungs if rung.cpu_share is None])) >= SPEEDS_DIFFER:
        notes.append(
            f"Warning: a machine's speed varied by a factor of {drift:.2g} during one command, as "
            "when it has other work. The times, and so the scores, are that uncertain."
        )
    if _fewest_seeds(board) == 1:
        notes.append("With one seed, resampling cannot show the chance in a solver's errors.")
    return notes + commit_notes(rungs)


def _dtype(cell: Cell) -> str:
    return cell.rungs[0].first.provenance.get("dtype") or "" if cell.rungs else ""


def _drift(rungs: Sequence[Group]) -> float:
    """The largest ratio of two speeds that one command measured on one machine."""
    speeds = [
        [rung.machine_speed for rung in same if rung.machine_speed]
        for same in split(rungs, lambda rung: origin(rung.first))
    ]
    return max((max(same) / min(same) for same in speeds if same), default=1.0)


def _places(board: Board, places: Sequence[tuple[str, str]]) -> str:
    """Such as "a; b on heat" or "all solvers on heat", from pairs of a problem and a solver."""
    skips = {place for place, cell in board.cells.items() if cell.ladder.skipped}
    labels = distinct(label for label, _ in places)
    whole = {(label, solver) for label in labels for solver in board.solvers}
    if len(board.solvers) > 1 and set(places) == whole - skips:
        return f"all solvers on {listed(labels, _MOST_NAMES)}"
    texts = []
    for same in split(places, lambda place: place[1]):
        solver, labels = same[0][1], [label for label, _ in same]
        taken = {p.label for p in board.problems if (p.label, solver) not in skips}
        is_all = taken and taken <= set(labels)
        texts.append(solver if is_all else f"{solver} on {listed(labels, 3)}")
    return "; ".join(texts)


def _profiles(board: Board) -> Iterator[Table]:
    header = [("Solver",), *(("Times the fastest", str(ratio)) for ratio in _RATIOS), ("At all",)]
    rows = []
    for line in board.standings:
        ratios = board.ratios[board.solvers.index(line.solver)]
        shares = [*(np.mean(ratios <= ratio) for ratio in _RATIOS), np.isfinite(ratios).mean()]
        rows.append(Row([line.solver, *(f"{share:.0%}" for share in shares)]))
    if rows:
        yield Table(PROFILES, header, rows, 1)


def _leaders(board: Board) -> Table:
    limits = sorted({*(s for s in (1.0, 10.0) if s < board.time), *board.times.values()})
    header = [("Problem",), *((f"{s:g} s", text) for s in limits for text in ("solver", "error"))]
    rows = []
    for problem in board.problems:
        cells, bold = [problem.label], []
        for limit in limits:
            if limit > board.times[problem]:
                cells += ["not run", ""]
                continue
            bests = {
                s: best for s, cell in board.row(problem).items() if (best := cell.best(limit))
            }
            leader = min(bests, key=lambda solver: bests[solver][0], default="")
            bold += [len(cells) + 1] * (bool(leader) and _clear_leader(bests) == leader)
            cells += [leader, _error(*bests[leader])] if leader else ["none", ""]
        rows.append(Row(cells, frozenset(bold)))
    return Table("The solver with the lowest error within each time", header, rows, 1).tidied()


def _clear_leader(bests: dict[str, tuple[float, Group]]) -> str:
    """The solver with the lowest error, if it is distinguishable from the next."""
    ranking = sorted(bests, key=lambda solver: bests[solver][0])
    rungs = [bests[solver][1] for solver in ranking[:2]]
    is_clear = len(rungs) == 2 and winner(rungs, main_error(rungs) or "") is rungs[0]
    return ranking[0] if is_clear else ""


def _error(error: float, rung: Group) -> str:
    metric = main_error([rung]) or ""
    mark = f"{NO_BETTER} " * rung.no_better(metric, error)
    return mark + (below(rung, metric, error) or f"{error:.1e}")


def _over_seeds(rung: Group, metric: str) -> float | None:
    return root_mean_square(samples) if (samples := rung.samples(metric)) else None


def _without_error(cell: Cell | None) -> str:
    if cell is None:
        return "not run"
    if cell.ladder.skipped:
        return "skipped"
    if cell.rungs:
        statuses = distinct(run.status for run in cell.rungs[-1].records if run.status != "ok")
        return statuses[0] if statuses else "no reference"
    if cell.ladder.stopped.startswith(TIMED_OUT):
        return "timed out"
    return "failed" if cell.ladder.stopped else "too slow" if cell.ladder.finished else "not run"


def _causes(board: Board, solvers: Sequence[str]) -> Iterator[str]:
    """Why cells have no error. Problems on which a solver ends alike share a note and one cause."""
    for solver in solvers:
        cells = [c for (_, name), c in board.cells.items() if name == solver and not c.best()]
        for same in split(cells, lambda cell: (_without_error(cell), cell.ladder.skipped)):
            first, labels = same[0], listed([cell.ladder.problem for cell in same], 3)
            said = [run.message for rung in reversed(first.rungs) for run in rung.records]
            if cause := next(filter(None, [first.ladder.skipped, *said, first.ladder.stopped]), ""):
                yield sentence(
                    f"{solver} on {labels}: {_without_error(first)} ({cause.rstrip('.')})"
                )
    for (label, solver), cell in board.cells.items():
        cause = cell.ladder.stopped
        is_cut = cause.startswith(TIMED_OUT) or any(map(is_cut_short, cell.rungs[-1:]))
        if solver in solvers and cell.best() and cause and is_cut:
            yield sentence(f"{solver} on {label} goes no higher: {cause}")


def _across(
    caption: str,
    labels: list[str],
    solvers: Sequence[str],
    rows: list[Row],
    notes: Sequence[str] = (),
) -> Table:
    return Table(caption, [(text,) for text in (*labels, *solvers)], rows, len(labels), notes)


def _errors(board: Board, solvers: Sequence[str]) -> Iterator[Table]:
    rows = []
    for same in split(board.problems, lambda problem: problem.group):
        for problem in same:
            row = board.row(problem)
            bests = {solver: best for solver, cell in row.items() if (best := cell.best())}
            cells = [
                _error(*bests[s]) if s in bests else _without_error(row.get(s)) for s in solvers
            ]
            bold = [i for i, solver in enumerate(solvers, 1) if solver == _clear_leader(bests)]
            rows.append(Row([problem.label, *cells], frozenset(bold), rule=problem is same[0]))
    caption = "The lowest relative error of any rung: the root mean square over the seeds"
    yield _across(caption, ["Problem"], solvers, rows, list(_causes(board, solvers))).tidied()


def _function_errors(board: Board, solvers: Sequence[str]) -> Iterator[Table]:
    rows = []
    for problem in board.problems:
        row = board.row(problem)
        bests = [row[solver].best() if solver in row else None for solver in solvers]
        for metric in ("u_error", "z_error"):
            errors = [best and _over_seeds(best[1], metric) for best in bests]
            if any(error is not None for error in errors):
                cells = ["" if error is None else f"{error:.1e}" for error in errors]
                rows.append(Row([problem.label, TITLES[metric], *cells]))
    if rows:
        caption = "The errors of u and Z along test paths, at the rung with the lowest error of Y0"
        notes = ["A cell is empty where a solver gives no such function, or has no rung."]
        yield _across(caption, ["Problem", "Metric"], solvers, rows, notes)


def _times(board: Board, solvers: Sequence[str], of: str = "") -> Iterator[Table]:
    def text(cell: Cell | None, target: float) -> str:
        if cell is None or cell.ladder.skipped:
            return _without_error(cell)
        seconds = float(cell.seconds_to(target)[0])
        return _seconds(cell, seconds) if seconds < math.inf else "missed"

    rows = []
    for problem, target in _reached(board):
        cells = [text(board.row(problem).get(solver), target) for solver in solvers]
        rows.append(Row([problem.label, f"{target:.0e}", *cells]))
    if rows:
        caption = f"Seconds to each target{of} that some solver reaches"
        yield _with_scaled(_across(caption, ["Problem", "Target"], solvers, rows))


def _seconds(cell: Cell, seconds: float) -> str:
    return _SCALED * (cell.scale != 1) + number("seconds", seconds)


def _with_scaled(table: Table) -> Table:
    cells = (cell for row in table.rows for cell in row.cells[table.labels :])
    is_marked = any(cell.startswith(_SCALED) for cell in cells)
    notes = [f"{_SCALED} Scaled by machine_speed, since it ran at another speed."] * is_marked
    return replace(table, notes=[*notes, *table.notes])


def _problems(board: Board) -> Table:
    rows, notes = [], []
    for problem in board.problems:
        rungs = board.rungs(problem)
        scored = next((rung for rung in rungs if main_error([rung])), None)
        method = scored.reference["method"] if scored else "none"
        error = scored.terminal_error(main_error([scored]) or "") if scored else None
        targets = ", ".join(f"{target:.0e}" for other, target in board.targets if other is problem)
        cells = [problem.label, problem.group, method, targets or "none"]
        rows.append(Row([*cells, "" if error is None else f"{error:.1e}"]))
        left_out = {t: why for (label, t), why in board.left_out.items() if label == problem.label}
        for same in split(left_out, left_out.get):
            targets = ", ".join(f"{target:.0e}" for target in same)
            notes.append(f"{problem.label} does not count at {targets}: {left_out[same[0]]}.")
        warned = [s for s, cell in board.row(problem).items() if _is_warned(cell)]
        if warned:
            notes.append(f"{problem.label} has warnings under its ladders: {', '.join(warned)}.")
    header = [(text,) for text in ("Problem", "Group", "Reference", "Targets", "Error of g(x0)")]
    return Table("The problems, and the targets that count", header, rows, 4, notes).tidied()


def _is_warned(cell: Cell) -> bool:
    return any(run.warnings for rung in cell.rungs for run in rung.records)


def _rungs(board: Board, problem: SuiteProblem) -> Table:
    """The numbers behind a work-precision figure."""
    row, groups = board.row(problem), board.rungs(problem)
    rows, notes = [], list(warning_notes(groups, Labels(groups)))
    for solver, cell in ((solver, row[solver]) for solver in board.order if solver in row):
        for rung, seconds, error in zip(cell.rungs, cell.seconds, cell.errors, strict=True):
            effort = rung.first.effort
            cells = [solver, f"{effort:g}" if effort >= 1 else f"1/{1 / effort:g}"]
            cells += [failure_counts(rung.records), _seconds(cell, seconds)]
            cells += [number("evaluations", rung.stats.get("evaluations"))]
            cells += [_error(error, rung) if error < math.inf else ""]
            cells += [number(name, _over_seeds(rung, name)) for name in ("u_error", "z_error")]
            rows.append(Row(cells, rule=rung is cell.rungs[0]))
        ladder = cell.ladder
        facts = {"is tuned to": assignments(ladder.settings), "goes no higher:": ladder.stopped}
        notes += [sentence(f"{solver} {words} {text}") for words, text in facts.items() if text]
    headings = ["Solver", "Effort", "Not ok", "Time (s)", "Evaluations", "Error"]
    header = [(text,) for text in (*headings, TITLES["u_error"], TITLES["z_error"])]
    return _with_scaled(Table(f"The ladders on {problem.label}", header, rows, 3, notes).tidied())
