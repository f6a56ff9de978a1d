"""The rules of the score, on boards that can be worked out by hand."""

import io
import json
import math
import os

import numpy as np
import pytest
from PIL import Image

from harness.leaderboard.figures import draw, figures
from harness.leaderboard.report import publish
from harness.leaderboard.tables import board_data, board_tables
from harness.reports.figures import Picture, drawing
from harness.reports.table import markdown
from tests.leaderboard.made import Made
from tests.reports.made import with_g
from tests.reports.reading import HOSTILE, Page, compiled, from_markdown, needs_latex, overlaps

EXACT = 1e-6


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: None)
    return Made(tmp_path)


def data(board):
    return json.loads(json.dumps(board_data(board)))


def seconds_to(board, solver="a"):
    (cell,) = (c for c in data(board)["cells"] if (c["problem"], c["solver"]) == ("p", solver))
    return [cell["seconds_to"][target] for target in ("0.01", "0.001", "0.0001")]


def shown(board):
    tables = board_tables(board)
    return from_markdown(markdown([*tables["Ranking"], *tables["Problems"], *tables["Ladders"]]))


@pytest.mark.parametrize(
    ("rungs", "expected"),
    [
        ([(1, 5e-3), (4, 5e-4), (16, 2e-4)], [1, 4, None]),
        ([(1, 5e-5), (4, 5e-3), (16, 5e-4)], [1, 16, None]),  # A lucky rung does not count.
        ([(1, [1e-5, 1.3e-3]), (4, [1e-5, 1.5e-3])], [1, None, None]),  # Not the mean.
        ([(1, EXACT), (4, [EXACT, None]), (16, EXACT)], [16, 16, 16]),
        ([(1, EXACT), (4, [EXACT, None])], [None, None, None]),
        ([(16, 5e-3), (64, EXACT)], [16, None, None]),  # Over the time.
    ],
)
def test_the_time_to_a_target(made, rungs, expected):
    made.ladder("p", "a", rungs)
    assert seconds_to(made.board()) == expected


def test_a_target_counts_if_the_reference_is_three_times_finer_and_g_misses_it(made):
    made.ladder("p", "a", [(1, EXACT)], reference=with_g(0.5) | {"error": 2 * 3.4e-4})
    made.ladder("q", "a", [(1, EXACT)], reference=with_g(5e-3) | {"error": 2 * 3.3e-5})
    board = made.board()
    assert [problem["targets"] for problem in data(board)["problems"]] == [[1e-2], [1e-3, 1e-4]]
    assert seconds_to(board) == [1, None, None]
    assert "q does not count at 1e-02: g(x0) itself meets it." in shown(board).texts["li"]


def test_the_score_is_the_area_under_the_profile(made):
    made.ladder("p", "fast", [(0.1, EXACT)])
    made.ladder("q", "fast", skipped="too coupled")
    made.ladder("p", "slow", [(1, 5e-3), (20, EXACT)])
    made.ladder("q", "slow", [(5, 5e-4)])
    board = made.board()
    fast, slow = data(board)["ranking"]
    assert (fast["solver"], fast["score"], fast["score_taken"]) == ("fast", 3 / 6, 1)
    assert slow["score"] == slow["score_taken"] == pytest.approx((0.5 + 0 + 0 + 1 + 1 + 0) / 6)
    assert slow["groups"] == pytest.approx({"first": 0.5 / 3, "second": 2 / 3})
    ratios = np.geomspace(1, 100, 100_001)
    profile = (board.ratios[1] <= ratios[:, None]).mean(axis=1)
    assert profile.mean() == pytest.approx(slow["score"], abs=1e-4)
    assert ["q", "skipped", "5.0e-04"] in shown(board).rows


def test_resampling_tells_a_sure_lead_from_one_that_rests_on_a_problem_or_a_seed(tmp_path):
    def leader(name, ladders):
        (tmp_path / name).mkdir()
        made = Made(tmp_path / name)
        for problem, rungs in zip("pq", ladders, strict=True):
            made.ladder(problem, "a", rungs)
            made.ladder(problem, "b", [(4, EXACT)])
        line = made.board().standings[0]
        assert line.solver == "a"
        return (
            line.first,
            line.rank_range,
            bool(board_tables(made.board())["Ranking"][0].rows[0].best),
        )

    assert leader("sure", [[(1, EXACT)]] * 2) == (1, (1, 1), True)
    problem = leader("problem", [[(1, EXACT)], [(8, EXACT)]])
    assert problem == (pytest.approx(3 / 4, abs=0.05), (1, 2), False)
    # One draw in four has the bad seed twice, and then the time to the last target is 50 s.
    seed = leader("seed", [[(3, [EXACT, 1.3e-4]), (50, EXACT)]] * 2)
    assert seed == (pytest.approx(3 / 4 * 1 / 2 + 9 / 16 * 1 / 2, abs=0.05), (1, 2), False)


def test_own_runs_join_published_ones_with_their_times_scaled(made, tmp_path):
    for solver in ("a", "b"):
        made.ladder("p", solver, [(3, EXACT)], folder=tmp_path / "published")
    laptop = {"machine_speed": 200.0, "made": {"machine": "a laptop"}}
    made.ladder("p", "mine", [(2, 5e-3), (40, EXACT)], **laptop)
    board = made.board(tmp_path / "published")
    assert (seconds_to(board), seconds_to(board, "mine")) == ([3, 3, 3], [4, None, None])
    page = shown(board)
    assert ["p", "1e-02", "3.00", "3.00", "~4.00"] in page.rows
    assert "Run at another speed, with times scaled by machine_speed: mine." in page.texts["li"]
    assert data(board)["cells"][0]["rungs"][0]["evaluations"] == 1000


@pytest.mark.parametrize(
    ("speed", "command", "seconds", "is_warned"),
    [(90, "later", 3, False), (50, "later", 1.5, False), (90, "", 3, False), (50, "", 3, True)],
)
def test_one_machines_times_are_scaled_only_between_commands_at_speeds_that_differ(
    made, speed, command, seconds, is_warned
):
    made.ladder("p", "a", [(3, EXACT)], machine_speed=speed, made={"command": command})
    made.ladder("p", "b", [(3, EXACT)], made={"command": ""})
    board = made.board()
    assert (seconds_to(board), seconds_to(board, "b")) == ([seconds] * 3, [3] * 3)
    assert ("varied by a factor of 2 " in " ".join(data(board)["notes"])) == is_warned


def test_targets_that_nobody_reaches_are_counted_and_get_no_row(made):
    made.ladder("p", "a", [(3, 5e-3)])
    page = shown(made.board())
    assert "Targets that no solver reaches: 2 of 3." in page.texts["li"]
    assert [row for row in page.rows if row[1] in ("1e-02", "1e-03")] == [["p", "1e-02", "3.00"]]


def test_a_board_holds_all_to_the_least_time_that_any_had_and_names_its_gaps(made):
    made.ladder("p", "a", [(4, 5e-3), (16, EXACT)])
    made.ladder("q", "a", [(4, 5e-3)])
    made.ladder("p", "b", [(4, 5e-3)], time=10)
    assert seconds_to(made.board()) == [4, None, None]
    notes = data(made.board(time=60))["notes"]
    assert {"Given less than 60 s: b on p.", "Not run, and so counted as missed: b on q."} <= {
        *notes
    }


def test_a_problem_that_had_less_time_does_not_cut_the_others_short(made):
    for solver in "ab":
        made.ladder("p", solver, [(4, 5e-3), (12, 1e-3)], time=10)
    made.ladder("q", "a", [(4, 5e-3)])
    made.ladder("q", "b", [(4, 8e-3), (16, 5e-4)])
    board = made.board()
    assert [row.cells for row in board_tables(board)["Ranking"][-1].rows] == [
        ["p", "none", "a", "5.0e-03", "not run", ""],
        ["q", "none", "a", "5.0e-03", "b", "5.0e-04"],
    ]
    assert board_tables(board)["Ranking"][0].caption.endswith("up to 10 or 60 s a run")
    assert "Given less than 60 s: all solvers on p." in data(board)["notes"]


def test_the_table_of_errors_says_why_a_cell_has_none(made):
    for problem in "pq":
        made.ladder(problem, "a", [(1, [None])], message="the driver gave no number")
    made.ladder("q", "b", skipped="it is coupled")
    assert board_tables(made.board())["Problems"][0].notes == [
        "a on p, q: diverged (the driver gave no number).",
        "b on q: skipped (it is coupled).",
    ]


def test_a_note_names_the_problems_unless_it_holds_for_all_that_a_solver_takes(made):
    made.ladder("p", "a", skipped="too coupled", codes={"solver_code": "old"})
    made.ladder("q", "a", [(1, 5e-3)], provenance={"solver_code": "new"})
    assert (
        "Warning: from older code, of the solver or the problem: a on p."
        in (data(made.board())["notes"])
    )


def test_the_best_solver_within_each_time(made):
    made.ladder("p", "a", [(0.5, 5e-3), (8, 4e-3), (30, 3e-3)])
    made.ladder("p", "b", [(2, 0.6), (50, 1e-5)])
    assert ["p", "a", "5.0e-03", "a", "4.0e-03", "b", "1.0e-05"] in shown(made.board()).rows


def test_a_damaged_ladder_a_lost_run_and_a_changed_suite_are_named(made, tmp_path):
    for solver in "abc":
        made.ladder("p", solver, [(1, 5e-3), (4, EXACT)])
    a, b, _ = sorted(tmp_path.glob("mine/ladders/p/*.json"))
    a.write_text('{"rungs": 3')
    b.write_text(b.read_text().replace('"version": 1', '"version": 2'))
    next(tmp_path.glob("mine/p/c/seed0*.json")).unlink()
    said = []
    board = made.board(warn=said.append)
    assert board.solvers == ["c"]
    for words in ("damaged ladder", "another version of the suite", "runs of c on p are missing"):
        assert words in " ".join(said)
    assert "Unfinished: c." in data(board)["notes"]


def test_twenty_solvers_fit_in_the_tables_and_figures(made):
    names = [f"a_solver_called_{i:02}" for i in range(20)]
    for i, name in enumerate(names):
        made.ladder("p", name, [(1 + i / 9, [(i + 1) * 1e-3]), (5 + i, [(i + 1) * 1e-5])])
    board = made.board()
    assert board.order == names
    assert max(len(table.header) for table in board_tables(board)["Problems"]) <= 8
    with drawing():
        assert [overlaps(figure) for _, _, (figure, _) in figures(board)] == [[], [], []]


@pytest.mark.slow
def test_a_figure_is_stored_in_fewer_bytes_and_looks_the_same(made):
    for i, name in enumerate(["a", "b", "c"]):
        made.ladder("p", name, [(1 + i, [(i + 1) * 1e-2]), (5 + i, [(i + 1) * 1e-5])])
    with drawing():
        full = Picture.of("p", list(figures(made.board()))[-1][2], pdf=False).png
    stored = draw(made.board())[-1].png
    before, after = (np.array(Image.open(io.BytesIO(png)).convert("RGB")) for png in (full, stored))
    assert len(stored) < 0.6 * len(full)
    assert (abs(before.astype(int) - after).max(-1) > 8).mean() < 0.002


@needs_latex
def test_the_report_keeps_any_name_as_text_and_compiles_with_its_figures(made, tmp_path):
    for i, name in enumerate(HOSTILE[:4]):
        made.ladder("p", name, [(1 + i, 5e-3), (9 + i, [0.6, None])], warnings=["50% <b>off"])
    texts = publish(made.board(), tmp_path / "report", "bench leaderboard")
    page = Page(texts["html"])
    assert set(HOSTILE[:4]) <= set(page.texts["td"])
    assert not page.texts.keys() & {"script", "b"}
    assert len(page.attributes["img"]) == 3
    assert math.isclose(json.loads(texts["json"])["cells"][0]["best_error"], 5e-3)
    text = compiled((tmp_path / "report/document.tex").read_text(), tmp_path / "report")
    assert all(words in text for words in ("=SUM(A1)", "50% <b>off", "Targets reached"))


@pytest.mark.parametrize(
    ("change", "is_same"),
    [
        ({"made": {"problem_code": "tidied"}}, True),
        ({"params": {"added": 1}}, True),
        ({"arrays": {"reference": np.array([[2.000001]])}}, True),
        ({"arrays": {"reference": np.array([[2.001]])}}, False),
        ({"made": {"equation": "another"}}, False),
        ({"params": {"T": 2.0}}, False),
    ],
)
def test_ladders_are_ranked_together_only_on_one_equation(made, change, is_same):
    made.ladder("p", "a", [(1, EXACT)], made={"equation": "one"})
    made.ladder("p", "b", [(1, EXACT)], **change)
    assert [cell["solver"] for cell in data(made.board())["cells"]] == ["a", "b"][not is_same :]


def test_a_second_ranking_is_by_z_where_that_is_known(made):
    made.ladder("p", "lucky", [(1, EXACT)], errors={"rel_error": EXACT, "z_error": 0.05})
    made.ladder("p", "sound", [(10, EXACT)], errors={"rel_error": EXACT, "z_error": 0.005})
    for problem in "pq":
        made.ladder(problem, "plain", [(0.1, EXACT)])
    board = made.board()
    assert board.order == ["plain", "lucky", "sound"]
    scores = {line["solver"]: line["score"] for line in data(board)["ranking_by_z"]}
    assert scores == pytest.approx({"sound": (0.5 + 1) / 3, "lucky": 1 / 3, "plain": 0})
    assert ["p", "1e-01", "missed", "1.00", "10.00"] in shown(board).rows
