"""What results/ holds follows from the records in it, and is fit to publish."""

import io
import json
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from harness.leaderboard.ranking import Board
from harness.leaderboard.suite import read_suite
from harness.leaderboard.tables import board_tables
from harness.plugins import registry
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
REBUILD = "run `bench reproduce all --report-only --out results/paper`"

pytestmark = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="there are no published results")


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
        for name, text in Report(read_study(path), records, preset, notes).texts().items():
            file = report_folder(folder, preset) / name
            if file.suffix == ".csv":  # The last digit of a sum depends on the processor.
                ours, theirs = pd.read_csv(io.StringIO(text)), pd.read_csv(file)
                pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=0)
            else:
                assert file.read_text(encoding="utf-8") == text, REBUILD
                assert "was not recorded" not in text


def test_the_readme_repeats_the_headline_table():
    summary = pd.read_csv(PUBLISHED / "allen_cahn_100d" / "report" / "summary.csv")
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

    page = (ROOT / "docs" / "reproduction.md").read_text(encoding="utf-8")
    examples = re.findall(r"^## Example.*?bench reproduce (\w+)(.*?)(?=^## )", page, re.M | re.S)
    assert len(examples) == 6
    for study, text in examples:
        body = " ".join(re.findall(r"^\| (?!error|solver)[^|]*(.*)", text, re.MULTILINE))
        tables = (PUBLISHED / study / "report" / "tables.md").read_text(encoding="utf-8")
        assert figures(body), study
        assert figures(body) <= figures(tables), study


def test_the_board_is_whole_and_is_rebuilt_from_the_records():
    ours = registry.load()
    board = Board(read_suite(ours.suite("standard")), [BOARD], [], None, pytest.fail)
    assert len(board.cells) == len(board.suite.problems) * len(board.solvers) > 0
    assert all(cell.ladder.finished for cell in board.cells.values())
    tables = [table for section in board_tables(board).values() for table in section]
    assert (BOARD / "report" / "tables.md").read_text(encoding="utf-8") == markdown(tables)


def test_the_page_on_the_leaderboard_repeats_its_ranking_and_its_leaders():
    def rows(path):
        lines = re.findall(r"^\|(.*)\|$", path.read_text(encoding="utf-8"), re.MULTILINE)
        return [re.sub(r"[\s`*\\]", "", line).split("|") for line in lines]

    page, report = rows(ROOT / "docs" / "leaderboard.md"), BOARD / "report"
    board = json.loads((report / "leaderboard.json").read_text(encoding="utf-8"))
    for line in board["ranking"]:
        scores = [f"{score:.2f}" for score in (line["score"], *line["groups"].values())]
        ranks = "to".join(dict.fromkeys(map(str, line["rank_range"])))
        assert [str(line["rank"]), line["solver"], *scores, ranks] in page
    for problem in board["problems"]:
        assert next(r for r in rows(report / "tables.md") if r[0] == problem["problem"]) in page


def test_the_runs_of_each_study_are_one_archive_that_names_its_commit():
    archives = list(PUBLISHED.parent.glob("**/runs.zip"))
    assert sum(len(load([each], arrays=True, warn=pytest.fail)) for each in archives) >= 305
    for folder in (archive.parent for archive in archives):
        assert re.search(r"commit [0-9a-f]{7}", " ".join(folder_notes(folder)))
        assert not list(folder.rglob("seed*.json"))


@pytest.mark.parametrize(
    ("folder", "most"), [(PUBLISHED, 20e6), (BOARD, 25e6)], ids=["paper", "board"]
)
def test_the_results_are_small(folder, most):
    assert sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) < most


def test_the_results_name_no_folder_of_a_machine():
    absolute = re.compile(r"""(?<![^\s"'=(;])/\w[\w.-]*/[\w.-]+""")
    for path in [*PUBLISHED.rglob("*"), *BOARD.rglob("*")]:
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                texts = [
                    archive.read(name) for name in archive.namelist() if name.endswith(".json")
                ]
            assert not absolute.findall(b"".join(texts).decode()), path
        elif path.suffix in (".json", ".md", ".tex", ".csv", ".html"):
            assert not absolute.findall(path.read_text(encoding="utf-8")), path
