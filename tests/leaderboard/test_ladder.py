"""Which rungs a ladder has, for solvers whose time is a formula of the effort."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.leaderboard.ladder import HIGHEST_EFFORT, climb
from tests.reports.made import record


def climbed(
    seconds, limit=60, status=lambda effort: "ok", value=lambda effort: 2 + 1 / effort, forecast=0
):
    """The efforts of the rungs, why it ended, and every run that was asked for."""
    rungs, asked = [], []
    steps, runs = climb(limit, range(3), rungs, forecast), None
    try:
        while True:
            effort, seeds = steps.send(runs)
            fields = {"effort": effort, "seconds": seconds(effort), "status": status(effort)}
            runs = [record("a", seed, value(effort), **fields) for seed in seeds]
            asked += runs
    except StopIteration as end:
        assert all([run.seed for run in rung] == [0, 1, 2] for rung in rungs)
        return [rung[0].effort for rung in rungs], end.value, asked


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.floats(-3, 4), st.floats(0, 0.2))
def test_it_runs_from_about_a_second_to_the_last_power_of_4_that_fits(power, fixed):
    def seconds(effort):
        return fixed + 10**power * effort

    efforts, reason, asked = climbed(seconds)
    assert 0.25 <= seconds(efforts[0]) <= 1
    assert efforts == [efforts[0] * 4**i for i in range(len(efforts))]
    assert seconds(4 * efforts[-1]) > 60
    assert all(seconds(effort) <= 60 for effort in efforts[:-1])
    assert max(run.seconds for run in asked) <= 75
    assert reason == ""


@pytest.mark.parametrize("forecast", [12_000, 30_000, 3e9])
def test_a_long_forecast_spares_the_long_first_runs_and_changes_no_rung(forecast):
    blind, _, wasted = climbed(lambda effort: 30_000 * effort, limit=8)
    efforts, _, asked = climbed(lambda effort: 30_000 * effort, limit=8, forecast=forecast)
    assert efforts == blind
    assert max(run.seconds for run in asked) < 8 < 100 < max(run.seconds for run in wasted)


def test_a_fixed_cost_neither_sends_it_to_the_lowest_effort_nor_ends_it_early():
    efforts, _, _ = climbed(lambda effort: 25 + 8 * effort)
    assert (efforts[0], efforts[-1]) == (4**-4, 4)


def test_a_rung_that_proves_far_too_long_is_run_on_one_seed_only():
    efforts, _, asked = climbed(lambda effort: 18 * effort if effort <= 1 else 500)
    assert efforts[-1] == 1
    assert [run.seed for run in asked if run.effort == 4] == [0]


def test_a_solver_that_is_too_slow_at_any_effort_has_no_rung():
    assert climbed(lambda effort: 100)[0] == []


def test_an_instant_solver_ends_at_the_highest_effort():
    assert climbed(lambda effort: 1e-4)[0] == [HIGHEST_EFFORT]


@pytest.mark.parametrize("seconds", [1e-4, 0.5])
def test_a_solver_that_ignores_the_effort_ends_soon_after_the_standard_one(seconds):
    efforts, reason, _ = climbed(lambda effort: seconds, value=lambda effort: 2.1)
    assert 1 < efforts[-1] <= 16
    assert reason == "more effort changes nothing"


@pytest.mark.parametrize(("status", "last"), [("diverged", 16), ("failed", 1), ("timeout", 0.25)])
def test_what_ends_it(status, last):
    efforts, _, _ = climbed(lambda e: 2 * e, status=lambda e: "ok" if e < 0.25 else status)
    assert efforts[-1:] == ([] if status == "timeout" else [last])


def test_runs_that_diverge_early_do_not_climb_to_efforts_that_could_never_fit():
    efforts, reason, _ = climbed(lambda e: 4 * e**0.6, status=lambda e: "diverged", forecast=50)
    assert efforts[-1] == 4
    assert reason == "it diverged at effort 4, and a whole run above would not fit"


@pytest.mark.parametrize(("forecast", "whole_up_to"), [(0, 0), (0.5, 0), (500, 0.5)])
def test_a_solver_that_is_stable_only_at_a_high_effort_gets_there(forecast, whole_up_to):
    def status(effort):
        return "diverged" if whole_up_to < effort < 64 else "ok"

    efforts, reason, _ = climbed(lambda e: 0.1 + 0.8 * e, status=status, forecast=forecast)
    assert (efforts[-1], reason) == (64, "")
