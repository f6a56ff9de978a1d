"""What results/ holds follows from the records in it, and is fit to publish."""

import io
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from harness.cli import main
from harness.leaderboard.tables import board_data, board_tables
from harness.plugins import registry
from harness.reports import render
from harness.reports.table import markdown
from harness.request import PRESETS
from harness.store import load, save
from harness.store.files import open_archive
from harness.studies import read_study
from harness.studies.older import with_terminal_errors
from harness.studies.report import Report, folder_notes, report_folder

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT / "results" / "paper"
BOARD = ROOT / "results" / "leaderboard" / "standard"
BOARDS = sorted(path for path in BOARD.parent.glob("*") if path.is_dir())
NEXT = sorted((ROOT / "results" / "next").glob("*"))
STUDIES = sorted((ROOT / "problems" / "studies").glob("*.toml"))
REBUILD = "run `python results/rebuild.py`"

pytestmark = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="there are no published results")


@pytest.fixture(scope="module")
def scripts():
    """Those of results/, which import each other by name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "results")
        yield SimpleNamespace(pages=import_module("pages"), publish=import_module("publish"))


@pytest.fixture(scope="module")
def kept():
    """The files under results/ that git has, or would add."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a checkout")
    words = ["git", "ls-files", "--cached", "--others", "--exclude-standard", "results"]
    return subprocess.check_output(words, cwd=ROOT, text=True).splitlines()


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_the_tables_are_rebuilt_from_the_records(path):
    folder = PUBLISHED / path.stem
    if not folder.is_dir():
        pytest.skip("this study has no published results")
    records = with_terminal_errors(load([folder], arrays=True, warn=pytest.fail), registry.load)
    notes = folder_notes(folder)
    assert re.search(r"commit [0-9a-f]{7}", " ".join(notes)), "say in notes.txt what made the runs"
    presets = [name for name in PRESETS if report_folder(folder, name).is_dir()]
    assert presets, REBUILD
    assert set(presets) == {record.preset for record in records}, REBUILD
    for preset in presets:
        texts = Report(read_study(path), records, preset, notes).texts()
        stored = (report_folder(folder, preset) / "tables.md").read_text(encoding="utf-8")
        assert stored == texts["tables.md"], REBUILD
        assert "was not recorded" not in "".join(texts.values())


def test_the_readme_has_ten_seeds_of_each_solver_and_the_times_of_one_machine():
    def summary(folder):
        records = load([folder], warn=pytest.fail)
        records = [run for run in records if run.problem == "allen_cahn_100d"]
        return records, pd.read_csv(io.StringIO(render(records, "csv"))).set_index("solver")

    records, timed = summary(PUBLISHED / "allen_cahn_100d")
    rows = pd.concat([timed, summary(ROOT / "results" / "ten_seeds")[1]]).query("ok == 10")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\| `(\w+)` \| (\d+) \| (\S+) \| (\S+) \| (\d+) \|", readme, re.MULTILINE)
    assert {name: [float(cell) for cell in cells] for name, *cells in shown} == {
        solver: [
            10,
            round(rows.value_mean[solver], 6),
            float(f"{rows.rel_error_mean[solver]:.1e}"),
            round(seconds),
        ]
        for solver, seconds in timed.seconds_mean.items()
    }
    (machine,) = {run.provenance["machine"] for run in records}
    assert "Xeon" in machine
    assert f"our reference, {records[0].reference['value']:.6f}." in readme
    assert f"{records[0].published['reference']}, is too high" in readme


def test_the_page_on_reproduction_repeats_the_figures_of_each_examples_tables():
    def figures(text):
        return set(map(float, re.findall(r"\d\.\d\d+(?:e[-+]\d+)?", text)))

    page = (ROOT / "docs/evidence/reproduction.md").read_text(encoding="utf-8")
    examples = re.findall(r"^## Example.*?bench reproduce (\w+)(.*?)(?=^## )", page, re.M | re.S)
    assert len(examples) == 6
    for study, text in examples:
        body = " ".join(re.findall(r"^\| (?!error|solver)[^|]*(.*)", text, re.MULTILINE))
        tables = (PUBLISHED / study / "report" / "tables.md").read_text(encoding="utf-8")
        assert figures(body), study
        assert figures(body) <= figures(tables), study


@pytest.mark.parametrize("folder", BOARDS + NEXT, ids=lambda path: "-".join(path.parts[-2:]))
def test_a_board_is_whole_and_is_rebuilt_from_the_records(scripts, folder):
    board = scripts.pages.boards(folder.parent.name)[folder.name]
    problems = board.suite.problems if folder == BOARD else board.problems  # The pages count them.
    assert set(board.cells) >= {(p.label, s) for p in problems for s in board.solvers}
    assert board.cells
    assert all(entry.ladder.finished for entry in board.entries)
    tables = [table for section in board_tables(board).values() for table in section]
    assert (folder / "report" / "tables.md").read_text(encoding="utf-8") == markdown(tables)


@pytest.mark.slow
def test_the_tables_of_the_manual_are_up_to_date(scripts):
    pages = scripts.pages.pages()
    for page, text in pages.items():
        assert page.read_text(encoding="utf-8") == text, "run `python results/pages.py`"
    marked = [match[2] for text in pages.values() for match in scripts.pages.MARKED.finditer(text)]
    assert sorted(marked) == sorted(scripts.pages.TABLES), "each table stands once"


def test_the_page_on_the_boards_has_the_scores_and_errors_of_their_reports(scripts):
    page = (ROOT / "docs/evidence/leaderboards.md").read_text(encoding="utf-8")
    data = board_data(scripts.pages.boards()["standard"])
    by_z = {line["solver"]: line["score"] for line in data["ranking_by_z"]}
    for line in data["ranking"]:
        (row,) = re.findall(rf"^\| `{line['solver']}` \|(.*)", page, re.MULTILINE)
        first, *_, last = re.findall(r"\d\.\d\d", row)
        assert (first, last) == (f"{line['score']:.2f}", f"{by_z[line['solver']]:.2f}")
    cells = [cell for cell in data["cells"] if cell["best_error"]]
    for problem, same in pd.DataFrame(cells).groupby("problem"):
        best = same.loc[same.best_error.idxmin()]
        below, error = re.search(rf"`{problem}` \| `{best.solver}`, (< )?(\S+)", page).groups()
        assert (
            best.best_error < float(error)
            if below
            else f"{best.best_error:.1e}" == f"{float(error):.1e}"
        )
    absent = set(scripts.pages.CLASSES) - {folder.name for folder in BOARDS}
    assert set(re.findall(r"`(\w+)`", "".join(re.findall("No board is.*", page)))) == absent


def test_the_published_version_of_the_standard_suite_takes_a_further_solver(tmp_path, capfd):
    words = ["--solvers=pinn", "--dry-run", f"--out={tmp_path}", f"--with={BOARD.parent}"]
    assert main(["leaderboard", *words]) == 0
    plan = capfd.readouterr().out
    planned = set(re.findall(r"^(\w+) .* pinn ", plan, re.MULTILINE))
    assert planned == {folder.parent.name for folder in BOARD.glob("*/runs.zip")}


@pytest.fixture
def publish(scripts, tmp_path, monkeypatch):
    """The script, which writes under tmp_path and makes no report."""
    monkeypatch.setattr(scripts.publish, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(scripts.publish, "report", lambda kind, name: None)
    return scripts.publish


def test_only_the_finished_problems_of_a_board_are_published(scripts, publish, tmp_path):
    runs, target = tmp_path / "standard", tmp_path / "results/leaderboard/standard"
    for problem in ("hjb_100d", "lq_control"):
        with open_archive(BOARD / problem / "runs.zip") as archive:
            archive.extractall(runs)
    for path in runs.glob("ladders/lq_control/pinn*"):
        path.write_text(path.read_text().replace('"finished": true', '"finished": false'))
    publish.publish_board(runs, ["A remark."])
    assert [path.name for path in target.iterdir()] == ["hjb_100d"]
    assert folder_notes(target / "hjb_100d") == [*folder_notes(BOARD / "hjb_100d"), "A remark."]
    ours, theirs = (scripts.pages.board_in(folder).cells for folder in (target, runs))
    assert {place: cell.errors for place, cell in ours.items()} == {
        place: cell.errors for place, cell in theirs.items() if place[0] == "hjb_100d"
    }


def test_a_newer_version_waits_beside_the_published_board_and_an_older_is_refused(
    scripts, publish, tmp_path
):
    old, new, results = tmp_path / "1/standard", tmp_path / "2/standard", tmp_path / "results"
    with open_archive(BOARD / "american_put" / "runs.zip") as archive:
        archive.extractall(old)
        archive.extractall(new)
    for path in new.glob("ladders/*/*"):
        path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    publish.publish_board(old, [])
    publish.publish_board(new, [])
    versions = {path.name: scripts.pages.version_in(path) for path in results.iterdir()}
    assert versions == {"leaderboard": 1, "next": 2}
    (results / "leaderboard").rename(results / "archive")
    (results / "next").rename(results / "leaderboard")
    with pytest.raises(SystemExit, match="holds version 2 of the suite, and these runs are older"):
        publish.publish_board(old, [])


def test_the_runs_of_a_study_are_added_to_the_published_ones(publish, tmp_path):
    runs, target = tmp_path / "mine", tmp_path / "results/paper/mine"
    first, second = load([BOARD / "hjb_100d"], arrays=True)[:2]
    for run in (first, second):
        shutil.rmtree(runs, ignore_errors=True)
        save(run, runs)
        publish.publish_study(runs, [])
    published = load([target], arrays=True, warn=pytest.fail)
    assert published == [first, second]
    assert published[0].arrays.keys() == first.arrays.keys() - {"z0"}
    assert [line.split()[0] for line in folder_notes(target)] == ["The", "Further"]
    with pytest.raises(SystemExit, match="no unpublished run"):
        publish.publish_study(runs, [])


def test_the_runs_of_each_study_are_one_archive_that_names_its_commit():
    archives = list(PUBLISHED.parent.glob("**/runs.zip"))
    assert sum(len(load([each], arrays=True, warn=pytest.fail)) for each in archives) >= 3947
    for folder in (archive.parent for archive in archives):
        assert re.search(r"commit [0-9a-f]{7}", " ".join(folder_notes(folder)))
        assert not list(folder.rglob("seed*.json"))


def test_the_results_are_few_and_small(kept):
    assert len(kept) <= 150
    assert sum((ROOT / name).stat().st_size for name in kept) < 20e6
    pages = "".join(p.read_text("utf-8") for p in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")))
    for name in kept:
        is_shown = name.endswith(".png") and f"{name})" in pages
        is_script = name in ("results/pages.py", "results/publish.py", "results/rebuild.py")
        assert is_shown or is_script or Path(name).name in ("runs.zip", "notes.txt", "tables.md")


def assert_no_folder_of_a_machine(folder):
    absolute = re.compile(r"""(?<![^\s"'=(;])/\w[\w.-]*/[\w.-]+""")
    for path in folder.rglob("*"):
        if path.suffix == ".zip":
            with open_archive(path) as archive:
                texts = [
                    archive.read(name) for name in archive.namelist() if name.endswith(".json")
                ]
            assert texts, path
            assert not absolute.findall(b"".join(texts).decode()), path
        elif path.suffix in (".json", ".md", ".tex", ".csv", ".html"):
            assert not absolute.findall(path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize("folder", [PUBLISHED, BOARD.parent, *NEXT], ids=lambda path: path.name)
def test_the_results_name_no_folder_of_a_machine(folder):
    assert_no_folder_of_a_machine(folder)


@pytest.mark.slow
def test_one_command_rebuilds_every_report(kept, tmp_path):
    without = shutil.ignore_patterns("report*", "runs")
    copy = Path(shutil.copytree(ROOT / "results", tmp_path / "results", ignore=without))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (tmp_path / "README.md").write_text(re.sub(r"\| `ji2`.*\n", "", readme), encoding="utf-8")
    subprocess.run([sys.executable, copy / "rebuild.py"], cwd=tmp_path, check=True)
    assert (tmp_path / "README.md").read_text(encoding="utf-8") == readme
    for name in kept:
        assert (tmp_path / name).is_file()
        if name.endswith("tables.md"):
            assert (tmp_path / name).read_bytes() == (ROOT / name).read_bytes()
            assert (tmp_path / name).with_name("index.html").is_file()
    assert_no_folder_of_a_machine(copy)
