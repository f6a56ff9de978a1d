"""Writes the marked tables of the README and the manual, from the records under results/.

A page holds each between the lines `<!--table:NAME-->` and `<!--end-->`. The tables follow whatever
boards and grids are published, and the features that the built-in solvers claim.
"""

import math
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path

import harness
from harness.leaderboard.ladder import stored_ladders
from harness.leaderboard.ranking import Board, Cell
from harness.leaderboard.suite import read_suite
from harness.plugins import registry
from harness.reports.groups import Group, group_runs, main_error
from harness.reports.labels import below, number
from harness.store import load
from harness.studies import read_study
from harness.studies.report import Report

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "results"
BOARD_FOLDERS = ("leaderboard", "next")
"""Under results/: the boards in use, and newer versions of them that are not yet whole."""
MARKED = re.compile(r"(<!--table:(\w+)-->\n).*?(<!--end-->)", re.DOTALL)

CLASSES = {
    "standard": ("[Semilinear and coupled](docs/tutorials/own-problem.md)", None),
    "coupled": ("[Large systems and mean-field games](docs/how-to/games.md)", "MeanField"),
    "stopping": ("[Early exercise](docs/how-to/early-exercise.md)", "Obstacle"),
    "domains": ("[Walls and stationary equations](docs/how-to/walls.md)", "Boundary"),
    "jumps": ("[Jumps](docs/how-to/jumps.md)", "Jumps"),
    "fully_nonlinear": ("[Fully nonlinear control](docs/how-to/control.md)", "Hamiltonian"),
}
"""By its suite, each class of equation and the feature that marks it."""
FEATURES = ("Obstacle", "Boundary", "Reflection", "Stationary", "MeanField", "ImplicitNoise")
FEATURES += ("Jumps", "Hamiltonian")
_MOST_NAMES = 8
"""Above so many solvers, a cell of the README gives their number."""

installed = cache(registry.load)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown."""
    head, *body = ("| " + " | ".join(row) + " |" for row in (header, *rows))
    return "\n".join([head, "|---" * len(header) + "|", *body])


def names(some: Iterable[str]) -> str:
    """Set as code, with commas."""
    return ", ".join(f"`{name}`" for name in some)


def short(text: str) -> str:
    """With 1e-4 in the place of 1e-04."""
    return re.sub(r"e-0(\d)", r"e-\1", text).replace("e+00", "")


def version_in(folder: Path) -> int | None:
    """That of the suite whose ladders are in `folder`."""
    return max((each.version for each in stored_ladders(folder).values() if each), default=None)


def board_in(folder: Path) -> Board | None:
    """The board of the suite that `folder` is named after, in the version that it was run in."""
    if not (version := version_in(folder)):
        return None
    suite = read_suite(installed().suite(folder.name)).at_version(version)
    return Board(suite, [folder], [], None, sys.exit)  # Nothing may be damaged or missing.


@cache
def _boards(kind: str) -> dict[str, Board]:
    found = {name: board_in(RESULTS / kind / name) for name in CLASSES}
    return {name: board for name, board in found.items() if board}


def boards(kind: str = "leaderboard") -> dict[str, Board]:
    """The published ones in one of `BOARD_FOLDERS`, by their suite."""
    return _boards(kind)


def every_board() -> list[tuple[str, str, Board]]:
    """Each with its folder under results/ and its suite."""
    return [(kind, *each) for kind in BOARD_FOLDERS for each in boards(kind).items()]


def claimants(feature: str | None) -> list[str]:
    """The built-in solvers that claim it, but for the ablations of `truncated`."""
    return [
        name
        for name, cls in installed().solvers.items()
        if cls.__module__.startswith("solvers.") and cls.__module__ != "solvers.ablations"
        if not feature or getattr(harness, feature) in vars(cls).get("handles", ())
    ]


def lowest(cell: Cell | None) -> tuple[float, str]:
    """The lowest error of any rung, and how to write it."""
    if not (cell and (best := cell.best())):
        return math.inf, "no answer"
    error, rung = best
    return error, short(below(rung, main_error([rung]) or "", error) or f"{error:.1e}")


def classes() -> str:
    """Who solves each class, and how well the two first on its board do."""

    def median(board: Board, solver: str) -> str:
        cells = (board.row(problem).get(solver) for problem in board.problems)
        errors = sorted(lowest(cell) for cell in cells if cell and not cell.ladder.skipped)
        whole = len(board.suite.problems)
        part = f" on {len(errors)} of {whole} problems" * (len(errors) < whole)
        return f"`{solver}`, {errors[len(errors) // 2][1]}{part}"

    rows = []
    for suite, (words, feature) in CLASSES.items():
        solvers, board = claimants(feature), boards().get(suite)
        many = f"[{len(solvers)} solvers](docs/reference/solvers.md)"
        best = [median(board, name) for name in board.order[:2]] if board else []
        who = many if len(solvers) > _MOST_NAMES else names(solvers) or "none"
        rows.append([words, who, *[*(best or ["no board is published"]), ""][:2]])
    return table(["Equations", "Taken by", "First", "Second"], rows)


def features() -> str:
    """Who claims each feature."""
    return "\n".join(f"- `{name}`: {names(claimants(name)) or 'none'}." for name in FEATURES)


def published() -> str:
    """The terms of each board, and which classes have none."""
    lines = []
    for kind, name, board in every_board():
        seeds = min(cell.seeds for cell in board.cells.values() if cell.rungs)
        tuned = max(cell.ladder.tune for cell in board.cells.values())
        report = f"../../results/{kind}/{name}/report"
        line = (
            f"- `{name}`, version {board.suite.version}: {len(board.problems)} of "
            f"{len(board.suite.problems)} problems, at `--time {board.time:g}s --tune {tuned} "
            f"--seeds {seeds}` ([tables]({report}/tables.md)"
        )
        if board.standings:
            first = board.standings[0]
            line += f", [figure]({report}/figures/{name}-ranking.png)). "
            line += f"`{first.solver}` leads {first.first:.0%} of the resampled boards."
        lines.append(line if board.standings else f"{line}).")
    if absent := [name for name in CLASSES if name not in boards()]:
        lines.append(f"- **No board is published for {names(absent)}.**")
    return "\n".join(lines)


def scores() -> str:
    """A column for each ranking. A cell is empty where the solver takes no problem."""
    rankings = {f"`{name}`": board for name, board in boards().items()}
    rankings["`standard`, by Z"] = boards()["standard"].by_z
    columns = [
        {line.solver: f"{line.score:.2f}" for line in board.standings if line.problems_taken}
        for board in rankings.values()
    ]
    solvers = dict.fromkeys(solver for column in columns for solver in column)
    rows = ([f"`{solver}`", *(each.get(solver, "") for each in columns)] for solver in solvers)
    return table(["solver", *rankings], rows)


def leaders() -> str:
    """The two lowest errors on each problem."""
    rows: dict[str, list[str]] = {}
    for *_, board in every_board():
        for problem in board.problems:
            found = sorted((*lowest(cell), solver) for solver, cell in board.row(problem).items())
            best = [f"`{solver}`, {text}" for error, text, solver in found if error < math.inf]
            rows.setdefault(problem.label, [f"`{problem.label}`", *[*best, "none", "none"][:2]])
    return table(["problem", "lowest error", "next"], rows.values())


def runs_of(study: str, *further: Path) -> list[Group]:
    """The published runs that belong to a study, with the paper's figures."""
    records = load([RESULTS / "paper" / study, *further])
    return group_runs(Report(read_study(installed().study(study)), records, "paper").records)


def fullest(groups: Iterable[Group], solver: str, **case: object) -> Group | None:
    """Of a solver's runs on one case, those on the finest grid, and then with the most seeds."""
    fitting = [
        group
        for group in groups
        if group.ok and group.first.solver == solver
        if case.items() <= ({"problem": group.first.problem} | group.params).items()
    ]
    return max(fitting, key=lambda g: (g.first.starts["count"], len(g.ok)), default=None)


def beside_paper(group: Group | None, metric: str) -> str:
    """Our figure, and the paper's in parentheses."""
    if not group:
        return "not run"
    ours, theirs = (number(metric, each.get(metric)) for each in (group.stats, group.published))
    return short(f"{ours} ({theirs})" if theirs else ours)


def headline() -> str:
    """Example 4 on the double well. Only the times of one machine are compared."""
    case = {"problem": "allen_cahn_100d"}
    timed, groups = runs_of("allen_cahn_100d"), runs_of("allen_cahn_100d", RESULTS / "ten_seeds")
    home, rows = fullest(timed, "truncated", **case).first, []
    machine = home.provenance["machine"]
    for solver in read_study(installed().study("allen_cahn_100d")).tables[0].solvers:
        group, clocked = (fullest(each, solver, **case) for each in (groups, timed))
        is_at_home = all(run.provenance["machine"] == machine for run in clocked.ok)
        ours = [str(len(group.ok)), f"{group.stats['value']:.6f}"]
        ours += [short(f"{group.stats['rel_error']:.1e}")]
        ours += [f"{clocked.stats['seconds']:.0f}" * is_at_home]
        rows.append([f"`{solver}`", *ours, number("value", group.published.get("value"))])
    return table(["solver", "seeds", "Y0", "relative error", "seconds", "the paper's Y0"], rows)


def on_grids(
    study: str, metric: str, key: str, values: Sequence[object], rows: dict[str, dict]
) -> str:
    """A column for each of the `values` of the parameter `key`."""
    groups, lines = runs_of(study), []
    for label, case in rows.items():
        found = [fullest(groups, **case, **{key: value}) for value in values]
        counts = dict.fromkeys(f"{group.first.starts['count']:,}" for group in found if group)
        lines.append([label, " or ".join(counts), *(beside_paper(g, metric) for g in found)])
    return table(["solver", "points", *(short(f"{key}={value}") for value in values)], lines)


def at_a_point(study: str, problem: str, solvers: str) -> str:
    """Y0 and its error."""
    groups = runs_of(study)
    found = {solver: fullest(groups, solver, problem=problem) for solver in solvers.split()}
    rows = (
        [f"`{solver}`", str(len(g.ok)), beside_paper(g, "value"), beside_paper(g, "rel_error")]
        for solver, g in found.items()
    )
    return table(["solver", "seeds", "Y0", "relative error"], rows)


def each(solvers: str, **case: object) -> dict[str, dict]:
    """A row of `on_grids` for each solver."""
    return {f"`{solver}`": {"solver": solver} | case for solver in solvers.split()}


_DECOUPLED = "truncated deep_bsde ji2 ji3 dbdp1 dbdp2"
_BURGERS = {
    f"`truncated`, ε={short(f'{epsilon:.0e}')}": {"solver": "truncated", "epsilon": epsilon}
    for epsilon in (1e-8, 1e-5)
} | each("truncated truncated_no_stopgrad coupled_deep_bsde deep_bsde dbdp1 dbdp2", epsilon=1e-2)
_GENE_FLOW = each("truncated coupled_deep_bsde ji2 ji3")

TABLES: dict[str, Callable[[], str]] = {
    **{make.__name__: make for make in (classes, headline, features, published, scores, leaders)},
    "example1": partial(on_grids, "burgers_1d", "l2", "T", [0.5, 1, 1.5], _BURGERS),
    "example2": partial(
        at_a_point, "burgers_100d", "burgers_100d", f"{_DECOUPLED} coupled_deep_bsde"
    ),
    "example3": partial(
        on_grids, "allen_cahn_2d", "rel_l2", "initial", ["ring", "disks"], each(_DECOUPLED)
    ),
    "example4": partial(at_a_point, "allen_cahn_100d", "allen_cahn_log_100d", _DECOUPLED),
    "example5": partial(on_grids, "gene_flow_2d", "rel_l2", "T", [1, 3, 5, 7], _GENE_FLOW),
    "example6": partial(
        on_grids, "keller_segel_2d", "rel_l2", "T", [5e-5, 1e-4, 3e-4, 5e-4], each("truncated")
    ),
}


def pages() -> dict[Path, str]:
    """What each page of the manual should hold."""
    counts = f"{len(installed().solvers)} solvers on {len(installed().problems)} problems"
    found = {}
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))):
        text = page.read_text(encoding="utf-8")
        text = MARKED.sub(lambda match: f"{match[1]}\n{TABLES[match[2]]()}\n\n{match[3]}", text)
        found[page] = re.sub(r"\d+ solvers on \d+ problems", counts, text)
    return found


def write_pages() -> None:
    """Bring the pages up to date."""
    for page, text in pages().items():
        if text != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
            print(f"Wrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    write_pages()
