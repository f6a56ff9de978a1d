"""Takes a board or a study from a folder of runs into results/, and updates the manual's tables.

    python results/publish.py results/runs/jumps

The folder is the one that `bench leaderboard` or `bench reproduce` wrote, named after its suite or
study. Each finished problem of a board replaces the published one. A newer version of a published
board goes to results/next, so that the whole one stays in use while it is filled in. The runs of a
study are added to the published ones. The values of Z0, and a board's training curves, are left
out: they would take most of the room, and no report of these runs reads them.
"""

import argparse
import io
import sys
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pages import CLASSES, RESULTS, board_in, installed, version_in, write_pages
from rebuild import report

from harness.leaderboard.ladder import stored_ladders
from harness.record import Record
from harness.store import load, save
from harness.store.files import open_archive
from harness.studies.report import folder_notes


def files_of(runs: Iterable[Record], left_out: tuple[str, ...]) -> dict[str, bytes]:
    """The records and their arrays, but for those whose names start with one of `left_out`."""
    with TemporaryDirectory() as folder:
        for run in runs:
            kept = {name: run.arrays[name] for name in run.arrays if not name.startswith(left_out)}
            save(replace(run, arrays=kept), folder)
        paths = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def made_by(runs: Iterable[Record]) -> str:
    """Such as "commit 1234567". Only committed code can make the runs again."""
    commits = {run.provenance.get("commit") or "" for run in runs}
    if "" in commits:
        sys.exit("some runs name no commit; make them in a checkout")
    if changed := sorted(commit for commit in commits if commit.endswith("-dirty")):
        print(f"Warning: some runs are from uncommitted code, {changed[0]}", file=sys.stderr)
    return " and ".join(f"commit {commit}" for commit in sorted(commits))


def store(target: Path, files: Mapping[str, bytes], notes: Iterable[str]) -> None:
    """Write notes.txt and runs.zip, which is zipped twice and follows from `files` alone."""
    target.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(inner := io.BytesIO(), "w") as archive:
        for name in sorted(files, key=lambda name: (Path(name).suffix, name)):  # Like beside like.
            archive.writestr(zipfile.ZipInfo(name), files[name])
    with zipfile.ZipFile(target / "runs.zip", "w") as archive:
        archive.writestr(zipfile.ZipInfo("records.zip"), inner.getvalue(), zipfile.ZIP_DEFLATED, 9)
    (target / "notes.txt").write_text("".join(f"{line}\n" for line in notes), encoding="utf-8")
    print(f"Wrote {target / 'runs.zip'}")


def publish_board(folder: Path, notes: list[str]) -> None:
    """An archive for each finished problem, with its ladders and their runs."""
    target, board = RESULTS / "leaderboard" / folder.name, board_in(folder)
    if not board:
        sys.exit(f"there is no board under {folder}")
    version = board.suite.version
    published = version_in(target) or version
    if version < published:
        sys.exit(f"{target} holds version {published} of the suite, and these runs are older")
    if version > published:
        target = RESULTS / "next" / folder.name
    stored, finished = stored_ladders(folder), 0
    runs = {run.key: run for run in load([folder], arrays=True)}
    for problem in board.suite.problems:
        row = board.row(problem)
        if len(row) < len(board.solvers) or not all(cell.ladder.finished for cell in row.values()):
            print(f"Left out {problem.label}, which is not finished", file=sys.stderr)
            continue
        ladders = {
            Path(name): ladder
            for name, ladder in stored.items()
            if ladder and ladder.finished
            if (ladder.problem, ladder.version) == (problem.label, version)
        }
        keys = {key for ladder in ladders.values() for rung in ladder.rungs for key in rung}
        used = [runs[key] for key in keys & runs.keys()]
        files = files_of(used, left_out=("z0", "curve_"))
        files |= {path.relative_to(folder).as_posix(): path.read_bytes() for path in ladders}
        store(target / problem.label, files, [f"The runs were made by {made_by(used)}.", *notes])
        finished += 1
    if not finished:
        sys.exit(f"no problem under {folder} is finished; give its command again")
    report(target.parent.name, folder.name)


def publish_study(folder: Path, notes: list[str]) -> None:
    """One archive, with the published runs and the new ones."""
    target, files, known = RESULTS / "paper" / folder.name, {}, set()
    if (target / "runs.zip").exists():
        with open_archive(target / "runs.zip") as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        known = {run.key for run in load([target])}
    runs = load([folder], arrays=True)
    new = [run for run in runs if run.key not in known and run.preset == "paper"]
    if not new:
        sys.exit(f"{folder} holds no unpublished run on the paper preset")
    solvers = ", ".join(sorted({run.solver for run in new}))
    which = f"Further runs of {solvers}" if known else "The runs"
    notes = [*folder_notes(target), f"{which} were made by {made_by(new)}.", *notes]
    store(target, files | files_of(new, left_out=("z0",)), dict.fromkeys(notes))
    report("paper", folder.name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda text: Path(text).resolve(), help="OUT/SUITE|STUDY")
    parser.add_argument("--note", action="append", default=[], help="a further line for notes.txt")
    args = parser.parse_args()
    if not args.folder.is_dir():
        parser.error(f"there is no folder {args.folder}")
    if args.folder.name in CLASSES:
        publish_board(args.folder, args.note)
    elif args.folder.name in installed().studies:
        publish_study(args.folder, args.note)
    else:
        parser.error(f"the folder must be named after a study, or one of {', '.join(CLASSES)}")
    write_pages()
