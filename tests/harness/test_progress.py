"""What is said on standard error before and during the work."""

import io
import re
from types import SimpleNamespace

import pytest

from harness.errors import spoken
from harness.workers import progress
from harness.workers.progress import Progress


def test_the_main_job_warns_of_hours_and_the_quick_one_does_not(bench):
    line = "run --problem allen_cahn_100d --seeds 10 --jobs 1 --device cpu --dry-run"
    line += " --solvers truncated,deep_bsde,ji2,ji3,dbdp1,dbdp2"
    notes = bench(line)[2]
    assert re.search(r"On a CPU this takes roughly [\d.]+ h, mostly in dbdp\d", notes)
    assert "--preset quick" in notes
    assert "On a CPU" not in bench(f"{line} --preset quick --seeds 3")[2]


def test_away_from_a_terminal_each_run_gets_a_plain_line(inline, bench):
    notes = bench("run --problem heat --solvers stack --seeds 2")[2]
    first, last = (line for line in notes.splitlines() if line.startswith("["))
    assert re.fullmatch(r"\[1/2\] stack on heat, seed 0: Y0 = .* \(about .* left\)", first)
    assert last.startswith("[2/2] stack on heat, seed 1")
    assert not {"\r", "\x1b"} & set(notes)


def test_tiny_runs_are_alike_shares_of_the_work(inline, bench, monkeypatch):
    shares, finish = [], Progress.finish
    monkeypatch.setattr(
        Progress, "finish", lambda p, job: shares.append(job.work) or finish(p, job)
    )
    bench("run --problem heat --solvers stack --seeds 1 --effort 1/256,1/16 --reference none")
    small, large = sorted(filter(None, shares))
    assert small < large < 2 * small


class Job:
    label = "[bold]mine"

    def __init__(self, work):
        self.work = work


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    return clock


def half_way_through_a_quarter(clock):
    """Of the work that is left to this command, an eighth is done in 100 s."""
    jobs = small, _, elsewhere = Job(1), Job(3), Job(50)
    shown = Progress(quiet=False)
    shown.runs = 3
    with shown.showing(jobs):
        shown.finish(elsewhere)
        clock.now += 5  # A worker starts.
        shown.advance(small, 0.0)
        clock.now += 100
        shown.advance(small, 0.5)
        shown.tick()


def test_a_long_run_gets_a_line_with_the_time_left(clock, capsys):
    half_way_through_a_quarter(clock)
    assert capsys.readouterr().err == "0 of 3 runs, 12% of the work (about 12 min left)\n"


def test_a_terminal_gets_bars_with_the_time_left(clock, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("os.environ", {"TERM": "xterm", "COLUMNS": "120"})
    half_way_through_a_quarter(clock)
    assert re.search(r"0 of 3 runs.*━.*about 12 min left", terminal.getvalue())
    assert re.search(r"\[bold\]mine.*━.*50%.*about 100 s left", terminal.getvalue())


def test_times_are_rounded_as_people_say_them():
    times = [0.2, 119, 600, 9000, 90_000, 10**6]
    assert list(map(spoken, times)) == ["0 s", "119 s", "10 min", "2.5 h", "25 h", "12 days"]
