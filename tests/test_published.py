"""What results/ holds follows from the records in it, and is fit to publish."""

import io
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from harness.leaderboard.ranking import Board
from harness.leaderboard.suite import read_suite
from harness.leaderboard.tables import board_data, board_tables
from harness.plugins import registry
from harness.reports import render
from harness.reports.table import markdown
from harness.request import PRESETS
from harness.store import load
from harness.studies import read_study
from harness.studies.older import with_terminal_errors
from harness.studies.report import Report, folder_notes, report_folder

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT / "results" / "paper"
BOARD = ROOT / "results" / "leaderboard" / "standard"
STUDIES = sorted((ROOT / "problems" / "studies").glob("*.toml"))
REBUILD = "run `python results/rebuild.py`"

pytestmark = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="there are no published results")


@pytest.fixture(scope="module")
def board():
    return Board(read_suite(registry.load().suite("standard")), [BOARD], [], None, pytest.fail)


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


def test_the_readme_repeats_the_headline_table():
    records = load([PUBLISHED / "allen_cahn_100d"], arrays=True, warn=pytest.fail)
    summary = pd.read_csv(io.StringIO(render(records, "csv")))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\| `(\w+)` \| (\d+) \| (\S+) \| (\S+) \| (\d+) \|", readme, re.MULTILINE)
    assert {name: [float(cell) for cell in cells] for name, *cells in shown} == {
        row.solver: [
            row.seeds,
            round(row.value_mean, 6),
            float(f"{row.rel_error_mean:.1e}"),
            round(row.seconds_mean),
        ]
        for row in summary[summary.problem == "allen_cahn_100d"].itertuples()
    }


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


def test_the_board_is_whole_and_is_rebuilt_from_the_records(board):
    assert len(board.cells) == len(board.suite.problems) * len(board.solvers) > 0
    assert all(cell.ladder.finished for cell in board.cells.values())
    tables = [table for section in board_tables(board).values() for table in section]
    assert (BOARD / "report" / "tables.md").read_text(encoding="utf-8") == markdown(tables)


def test_the_page_on_the_leaderboard_repeats_its_ranking_and_its_leaders(board):
    def rows(path):
        lines = re.findall(r"^\|(.*)\|$", path.read_text(encoding="utf-8"), re.MULTILINE)
        return [re.sub(r"[\s`*\\]", "", line).split("|") for line in lines]

    page, report = rows(ROOT / "docs/how-to/leaderboard.md"), BOARD / "report"
    data = board_data(board)
    for line in data["ranking"]:
        scores = [f"{score:.2f}" for score in (line["score"], *line["groups"].values())]
        ranks = "to".join(dict.fromkeys(map(str, line["rank_range"])))
        assert [str(line["rank"]), line["solver"], *scores, ranks] in page
    for problem in data["problems"]:
        assert next(r for r in rows(report / "tables.md") if r[0] == problem["problem"]) in page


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
        assert is_shown or Path(name).name in ("runs.zip", "notes.txt", "tables.md", "rebuild.py")


def assert_no_folder_of_a_machine(folder):
    absolute = re.compile(r"""(?<![^\s"'=(;])/\w[\w.-]*/[\w.-]+""")
    for path in folder.rglob("*"):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                texts = [
                    archive.read(name) for name in archive.namelist() if name.endswith(".json")
                ]
            assert not absolute.findall(b"".join(texts).decode()), path
        elif path.suffix in (".json", ".md", ".tex", ".csv", ".html"):
            assert not absolute.findall(path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize("folder", [PUBLISHED, BOARD], ids=["paper", "board"])
def test_the_results_name_no_folder_of_a_machine(folder):
    assert_no_folder_of_a_machine(folder)


@pytest.mark.slow
def test_one_command_rebuilds_every_report(kept, tmp_path):
    without = shutil.ignore_patterns("report*", "runs")
    copy = Path(shutil.copytree(ROOT / "results", tmp_path / "results", ignore=without))
    subprocess.run([sys.executable, copy / "rebuild.py"], cwd=tmp_path, check=True)
    for name in kept:
        assert (tmp_path / name).is_file()
        if name.endswith("tables.md"):
            assert (tmp_path / name).read_bytes() == (ROOT / name).read_bytes()
            assert (tmp_path / name).with_name("index.html").is_file()
    assert_no_folder_of_a_machine(copy)
