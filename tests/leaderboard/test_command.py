"""`bench leaderboard`, on toy solvers in this process."""

import json
import os
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from harness import runner
from harness.cli import main
from harness.leaderboard.suite import read_suite
from harness.plugins import registry
from harness.store import load
from harness.workers.processes import Worker
from tests.harness.support import is_gone

ROOT = Path(__file__).parents[2]
SUITE = 'time = "20s"\nseeds = 2\nproblems = [{ name = "square", group = "Heat" }]\n'


@pytest.fixture
def made(monkeypatch):
    """The runs that have been made. Each takes the time that its solver states."""
    runs, completed = [], runner.completed

    def timed(*args):
        run = completed(*args)
        if "TimeoutError" in (run.message or ""):
            run = replace(run, status="timeout", seconds=500.0)
        runs.append(
            replace(run, seconds=run.diagnostics.get("cost", run.seconds), machine_speed=1.0)
        )
        return runs[-1]

    monkeypatch.setattr(runner, "completed", timed)
    return runs


@pytest.fixture
def bench(tmp_path, monkeypatch, capfd, made):
    """Runs the command beside mine.toml, and gives its status, output and notes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda file: None)
    monkeypatch.setattr("harness.leaderboard.figures.draw", lambda board: [])
    Path("mine.toml").write_text(SUITE)
    shutil.copy(Path(__file__).with_name("toys.py"), ".")
    words = ["leaderboard", "--plugin=toys.py", "--jobs=0", "--device=cpu"]
    return lambda line: (main([*words, *shlex.split(line)]), *capfd.readouterr())


def edit(old, new, file="toys.py"):
    Path(file).write_text(Path(file).read_text().replace(old, new))


def notes_of(bench, line="--report-only"):
    return " ".join(json.loads(bench(f"mine.toml {line} --format json")[1])["notes"])


def board(bench, line):
    status, text, notes = bench(f"mine.toml {line} --format json")
    assert status == 0, notes
    data = json.loads(text)
    return data["ranking"], {cell["solver"]: cell for cell in data["cells"]}


def efforts(cell):
    return [rung["effort"] for rung in cell["rungs"]]


def test_solvers_are_ranked_by_their_times_to_target(bench):
    ranking, cells = board(bench, "--solvers slow,steady --solvers picky")
    assert efforts(cells["steady"]) == [0.25, 1, 4, 16]
    assert cells["steady"]["seconds_to"] == {"0.01": 1, "0.001": 4, "0.0001": None}
    assert cells["steady"]["best_error"] == pytest.approx(4 / 1024 / 16)
    assert cells["slow"]["seconds_to"] == {"0.01": 2, "0.001": 8, "0.0001": None}
    assert cells["picky"]["skipped"] == "it takes nothing"
    assert {line["solver"]: line["score"] for line in ranking} == pytest.approx(
        {"steady": 2 / 3, "slow": 2 / 3 * 0.849485, "picky": 0}
    )
    names = {
        "ranking.tex",
        "tables.txt",
        "tables.md",
        "tables.tex",
        "document.tex",
        "leaderboard.json",
        "index.html",
    }
    assert {path.name for path in Path("results/runs/mine/report").iterdir()} == names


def test_tuning_tries_the_first_candidates_on_other_seeds_in_an_eighth_of_the_time(bench, made):
    _, cells = board(bench, "--solvers steady --tune 2 --seeds 3,4")
    assert cells["steady"]["settings"] == {"size": "0.5", "lr": "0.1:0.2"}
    trials = [run for run in made if run.seed >= 100]
    assert {(run.seed, run.settings["size"]) for run in trials} == {
        (seed, size) for seed in (100, 101) for size in (4, 0.5)
    }
    assert max(run.seconds for run in trials) == 1
    assert {r.seed for r in made if r.seed < 100} == {3, 4}
    assert cells["steady"]["best_error"] == pytest.approx(0.5 / 1024 / 16)


@pytest.mark.parametrize("tune", [0, 2, 3])
def test_the_forecast_is_near_the_training_that_follows(bench, made, tune):
    notes = bench(f"mine.toml --solvers steady --tune {tune}")[2]
    (forecast,) = re.findall(r"that is about (\d+) s of training", notes)
    assert int(forecast) == pytest.approx(sum(run.seconds for run in made), rel=0.3)


def test_tuning_never_makes_a_solver_worse_than_its_defaults(bench, made):
    tuned = board(bench, "--solvers fickle --tune 2")[1]
    assert any(run.status == "diverged" and run.seed < 100 for run in made)
    assert tuned == board(bench, "--solvers fickle --out plain")[1]


def test_a_crash_and_a_hang_at_the_top_score_alike_and_have_their_cause(bench):
    ranking, cells = board(bench, "--solvers steady,stuck,crashing")
    assert [line["score"] for line in ranking] == pytest.approx([2 / 3, 1 / 3, 1 / 3])
    assert cells["stuck"]["stopped"] == "it timed out at effort 4"
    text = bench("mine.toml --report-only")[1]
    assert "stuck on square goes no higher: it timed out at effort 4." in text
    assert "crashing on square goes no higher: it failed at effort 4: MemoryError: no" in text


def test_a_solver_that_always_hangs_costs_two_timeouts(bench, made):
    text = bench("mine.toml --solvers hung")[1]
    assert ([run.status for run in made], "too slow" in text) == (["timeout"] * 2, False)
    assert re.search(r"square +timed out", text)


@pytest.mark.parametrize("trial", ["--time 2s", "--seeds 1 --dtype float64"])
def test_a_trial_does_not_replace_a_fuller_ladder(bench, trial):
    whole = board(bench, "--solvers steady,slow")
    board(bench, f"--solvers slow {trial}")
    assert board(bench, "--report-only") == whole
    assert "Kept in the place of a later ladder with less time or fewer seeds: slow." in notes_of(
        bench
    )


def test_the_ranking_is_dressed_for_a_paper(bench):
    line = "--name slow=Ours --name square=Heat --highlight slow --label tab:rank --notes none"
    text = bench(f"mine.toml --solvers steady,slow --time 2s {line}")[1]
    assert (
        "Ours *" in text,
        "Heat" in text,
        "slow" in text,
        "square " in text.replace("mean square", ""),
    ) == (1, 1, 0, 0)
    table = Path("results/runs/mine/report/ranking.tex").read_text()
    assert (r"\label{tab:rank}" in table, r"\boldmath Ours}" in table, "Score:" in table) == (
        1,
        1,
        0,
    )
    assert list(board(bench, "--report-only")[1]) == ["slow", "steady"]


def test_precisions_are_shown_where_they_differ(bench):
    assert "float" not in notes_of(bench, "--solvers steady,slow --time 2s")
    notes = notes_of(bench, "--solvers slow --time 2s --dtype float64")
    assert "In float64: slow. In float32: steady." in notes


def test_a_result_of_older_code_is_marked_until_it_is_made_again(bench, monkeypatch):
    def stopping(*args, **kwargs):
        raise KeyboardInterrupt

    assert "older code" not in notes_of(bench, "--solvers steady --time 2s")
    edit("size: float = 4.0", "size: float = 8.0")
    with monkeypatch.context() as patch:
        patch.setattr(runner, "run", stopping)
        assert "from older code" in notes_of(bench, "--solvers steady --time 2s")
    for line in ("--solvers slow --time 2s", "--report-only"):
        cells = board(bench, line)[1]
        assert (cells["steady"]["older_code"], cells["slow"]["older_code"]) == (True, False)
    assert "older code" not in notes_of(bench, "--solvers steady --time 2s")


def test_two_versions_of_a_problem_are_never_ranked_together(bench):
    before = board(bench, "--solvers steady,slow --time 2s")
    edit("T: float = 1.0", "T: float = 1.001")
    ranking, cells = board(bench, "--solvers slow --time 2s")
    assert (list(cells), ranking[1]["solver"], ranking[1]["score"]) == (["slow"], "steady", 0)
    assert "another version of the problem, and so counted as missed: steady." in notes_of(bench)
    edit("T: float = 1.001", "T: float = 1.0")
    assert board(bench, "--solvers slow --time 2s") == before


def test_a_board_stops_when_a_file_behind_its_keys_changes(bench, made, monkeypatch):
    Path("size.txt").write_text("4")
    edit(
        "size: float = 4.0",
        "size: float = 4.0\n    with open('size.txt') as file:\n        known = file.read()",
    )
    run = runner.run

    def meddling(*args, **kwargs):
        outcomes = run(*args, **kwargs)
        Path("size.txt").write_text("8")
        return outcomes

    monkeypatch.setattr(runner, "run", meddling)
    status, _, notes = bench("mine.toml --solvers steady")
    assert (status, "has changed while the board ran" in notes, len(made)) == (2, True, 1)


def test_workers_live_through_the_rounds(bench, made, monkeypatch):
    pids, start = set(), Worker.start
    monkeypatch.setattr(Worker, "start", lambda self: pids.add(start(self).pid) or start(self))
    board(bench, "--solvers steady --jobs 1")
    assert (len({run.effort for run in made}) > 3, len(pids)) == (True, 1)
    assert is_gone(*pids)


def test_with_problems_the_ranking_is_over_those(bench):
    edit("}]", '}, "cube"]', "mine.toml")
    assert board(bench, "--solvers steady")[0][0]["score"] == pytest.approx(1 / 3)
    assert board(bench, "--solvers steady --problems square")[0][0]["score"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(("d", "at", "count"), [(2, [1, 2], 1), (2, [[1], [2]], 2), (1, [1, 2], 2)])
def test_a_point_needs_no_brackets(bench, d, at, count):
    problem = f'{{ name = "hjb_100d", params = {{ d = {d} }}, at = {at} }}'
    Path("mine.toml").write_text(f"problems = [{problem}]")
    assert re.search(
        rf"hjb_100d +{count} +steady", bench("mine.toml --solvers steady --dry-run")[1]
    )


def test_a_folder_with_the_board_of_another_suite_is_refused(bench):
    board(bench, "--solvers steady --time 1s --out theirs")
    assert "theirs has no board of quick, but of mine" in bench("quick --with theirs")[2]


def test_a_solver_that_states_much_work_starts_at_a_lower_effort(bench, made):
    board(bench, "--solvers heavy")
    assert (made[0].effort, made[0].seconds) == (1 / 1024, 1)


def test_it_resumes_with_the_same_rungs_and_makes_no_run_twice(bench, made, monkeypatch):
    whole = board(bench, "--solvers steady,stuck --out whole")
    assert efforts(whole[1]["stuck"]) == [0.25, 1]
    count, run = len(made), runner.run

    def stopping(*args, **kwargs):
        if len(made) > count + 10:
            raise KeyboardInterrupt
        return run(*args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(runner, "run", stopping)
        status, text, notes = bench("mine.toml --solvers steady,stuck")
    assert (status, "Unfinished: " in text) == (130, True)
    assert "of training left" in notes
    assert re.search("To resume: bench leaderboard .* mine.toml --solvers steady,stuck", notes)
    for _ in range(2):
        assert board(bench, "--solvers steady,stuck") == whole
    assert len(made) == 2 * count == 2 * len(load(["results"]))


def test_an_effort_that_does_not_fit_in_memory_ends_only_its_ladder(bench):
    _, cells = board(bench, "--solvers greedy,steady --time 5s")
    assert (efforts(cells["greedy"]), efforts(cells["steady"])) == ([0.25, 1], [0.25, 1, 4])
    assert "over the memory limit" in Path("results/runs/mine/report/tables.md").read_text()


def test_one_solver_joins_another_folders_board_and_a_report_can_be_cut(bench, made):
    board(bench, "--solvers steady --time 5s --out theirs")
    made.clear()
    ranking, _ = board(bench, "--solvers slow --time 5s --with theirs")
    assert [line["solver"] for line in ranking] == ["steady", "slow"]
    assert {run.solver for run in made} == {"slow"}
    _, cells = board(bench, "--report-only --with theirs --solvers steady --time 2s")
    assert (list(cells), efforts(cells["steady"])) == (["steady"], [0.25, 1])
    assert "did you mean 'slow'" in bench("mine.toml --report-only --solvers slwo")[2]


def test_a_board_keeps_its_version_when_the_suite_gains_a_problem(bench, made):
    before = board(bench, "--solvers steady --time 5s --out theirs")
    edit("}]", '}, { name = "square", label = "later", since = 2 }]\nversion = 2', "mine.toml")
    assert board(bench, "--report-only --out theirs") == before
    ranking, _ = board(bench, "--solvers slow --time 5s --with theirs")
    assert [line["solver"] for line in ranking] == ["steady", "slow"]
    assert "later" in bench("mine.toml --solvers slow --dry-run --out fresh")[1]
    edit("version = 2", "version = 3", "mine.toml")  # What changed then is not known.
    assert "another version of the suite" in bench("mine.toml --report-only --out theirs")[2]


def test_a_board_is_read_from_an_archive_and_a_later_ladder_beside_it_counts(bench):
    loose = board(bench, "--solvers steady --time 5s --out theirs")
    shutil.make_archive("packed/mine/all", "zip", "theirs/mine")
    assert board(bench, "--report-only --with packed") == loose
    board(bench, "--solvers steady --out packed")
    _, cells = board(bench, "--report-only --out packed")
    assert (efforts(loose[1]["steady"]), efforts(cells["steady"])[-1]) == ([0.25, 1, 4], 16)


def test_the_built_in_suites_and_the_manuals_can_be_planned(bench):
    suites = registry.load().suites
    assert len(read_suite(suites["standard"]).problems) == 20
    manual = (ROOT / "docs/how-to/leaderboard.md").read_text(encoding="utf-8")
    Path("mine.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    for suite, count in (("", 20), ("quick", 4), ("mine.toml", 3)):
        status, text, _ = bench(f"{suite} --solvers truncated --dry-run")
        assert (status, text.count(" truncated ")) == (0, count)
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("line", "change", "words"),
    [
        ("standrad", (), "did you mean 'standard'?"),
        ("mine.toml --solvers stedy", (), "did you mean 'steady'?"),
        ("mine.toml --problems heat", (), "did you mean 'Heat'?"),
        ("mine.toml --time soon", (), "--time must be a positive time"),
        ("mine.toml --seeds 0", (), "seeds must be positive"),
        ("mine.toml --seeds 99-100", (), "kept for tuning"),
        ("mine.toml --tune -1", (), "--tune takes a number"),
        ("mine.toml --with nowhere", (), "there is no board under nowhere"),
        ("mine.toml --report-only", (), "no board of mine is stored"),
        ("mine.toml", ("seeds", "seed"), "mine.toml: unknown key 'seed'; did you mean 'seeds'?"),
        ("mine.toml", ('"square"', '"sqare"'), "did you mean 'square'?"),
        ("mine.toml", ("}]", '}, "square"]'), "problem 2: square is there twice"),
        ("mine.toml", ("}]", ", params = { t = 2 } }]"), "square: unknown parameter 't'"),
        ("mine.toml", ("}]", ", params = { T = [1, 2] } }]"), "params.T must be one number"),
        ("mine.toml", ("}]", ", points = 3 }]"), "has no grid"),
        ("mine.toml", ("}]", ', at = "here" }]'), "at must be a list of points"),
    ],
)
def test_a_mistake_gets_one_line_before_any_training(bench, line, change, words):
    Path("mine.toml").write_text(SUITE.replace(*change) if change else SUITE)
    status, text, notes = bench(line)
    assert (status, text, notes.count("\n"), Path("results").exists()) == (2, "", 1, False)
    assert words in notes
