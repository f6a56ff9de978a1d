"""`bench leaderboard`: solvers on a suite of problems at equal time, and their ranking."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from tabulate import tabulate

from harness.cli import options, paper
from harness.cli.options import how_to_resume, typed
from harness.errors import RequestError, unknown
from harness.leaderboard.ladder import stored_ladders
from harness.leaderboard.ranking import Board
from harness.leaderboard.report import publish
from harness.leaderboard.suite import Suite, read_suite
from harness.store.files import check_links
from harness.tomlfile import as_seconds

if TYPE_CHECKING:
    from harness.plugins.registry import Registry


def main(args: argparse.Namespace) -> int:
    """Run what is missing, print the board of all that is stored, and write its report."""
    _check(args)
    args.solvers = options.names(args.solvers)
    registry = cache(lambda: options.load_registry(args))
    suite = read_suite(options.toml_file(args.suite) or registry().suite(args.suite))
    for other in args.others:
        _check_other(other, suite)
    folder = args.out / suite.name
    chosen = _as_stored(suite, args.others or [folder]).only(options.names(args.problems))
    time = None if args.time is None else as_seconds("--time", args.time)
    folders, status, shown = [folder, *args.others], 0, paper.presentation(args)
    if args.report_only:
        solvers = [] if "all" in args.solvers else args.solvers
        board = Board(chosen, folders, solvers, time, options.warn)
        _check_stored(board, solvers, lambda: Board(chosen, folders, [], time, lambda said: None))
    else:
        check_links(folder)
        status = _run(chosen, time or suite.time, folder, registry(), args)
        if args.dry_run:
            return 0
        board = Board(chosen, folders, [], time or suite.time, options.warn)
    if board.cells:
        paper.check_names(shown, board.solvers, [problem.label for problem in board.problems])
        texts = publish(board.dressed(shown), folder / "report", typed(args))
        print(texts[args.format], end="", flush=True)
        options.warn(f"Wrote {folder / 'report/index.html'}, with the tables and figures beside it")
    if status:
        options.warn(how_to_resume(args.words))
    return status


def _check(args: argparse.Namespace) -> None:
    if args.report_only and (args.dry_run or args.force):
        raise RequestError("--report-only runs nothing; leave out --dry-run and --force")
    if args.tune < 0:
        raise RequestError(f"--tune takes a number of candidates from 0 up, not {args.tune}")


def _as_stored(suite: Suite, folders: list[Path]) -> Suite:
    """The version that these boards are of, so that a suite can grow and they still open."""
    if all(problem.since == 1 for problem in suite.problems):
        return suite
    ladders = (each for folder in folders for each in stored_ladders(folder).values())
    versions = (each.version for each in ladders if each and each.suite == suite.name)
    stored = suite.at_version(max(versions, default=suite.version))
    if stored is not suite:
        options.warn(
            f"Taking version {stored.version} of {suite.name}, as the stored board does. For "
            f"version {suite.version}, give an --out that holds no board, and no --with."
        )
    return stored


def _check_other(folder: Path, suite: Suite) -> None:
    suites = sorted({ladder.suite for ladder in stored_ladders(folder).values() if ladder})
    if not suites:
        raise RequestError(f"there is no board under {folder}; --with takes the --out of one")
    if suite.name not in suites:
        raise RequestError(f"{folder} has no board of {suite.name}, but of {', '.join(suites)}")


def _check_stored(board: Board, solvers: list[str], whole: Callable[[], Board]) -> None:
    for name in solvers:
        if name not in board.solvers and (stored := whole().solvers):
            raise unknown("solver on this board", name, stored)
    if not board.cells:
        raise RequestError(f"no board of {board.suite.name} is stored; check --out and --with")


def _run(
    suite: Suite, time: float, folder: Path, registry: Registry, args: argparse.Namespace
) -> int:
    from harness.leaderboard.running import TUNING_SEEDS, Contest, Rules
    from harness.plan.grids import seeds_of

    named = [registry.solver(name).name for name in args.solvers if name != "all"]
    solvers = (
        list(registry.solvers) if "all" in args.solvers or not named else [*dict.fromkeys(named)]
    )
    seeds = seeds_of(suite.seeds if args.seeds is None else args.seeds)
    if max(seeds) >= TUNING_SEEDS[0]:
        raise RequestError(f"seeds from {TUNING_SEEDS[0]} up are kept for tuning; take lower ones")
    rules = Rules(time=time, seeds=seeds, tune=args.tune)
    where = replace(options.runner_options(args), out=folder)
    with closing(Contest(suite, solvers, rules, where, registry, options.warn)) as contest:
        options.warn(contest.forecast())
        if args.dry_run:
            headings = ["problem", "start points", "solver", "candidates"]
            print(tabulate(contest.plan(), headings, disable_numparse=True))
            return 0
        try:
            contest.run(typed(args))
        except KeyboardInterrupt:
            return 130
    return 0
