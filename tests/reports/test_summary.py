"""What a summary says, and what it never mixes or hides."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from harness.reports import FORMATS, render, runs_frame
from harness.reports.presentation import Presentation
from tests.reports.made import REFERENCE, grid_record, record, seeds, with_g
from tests.reports.reading import from_markdown, rows_of

PAPER = {"source": "Someone", "seeds": 3, "value": 2.125, "rel_error": 0.0625, "reference": 2.01}


def rows(records, **options):
    return rows_of(render(records, "markdown", **options))


def notes(records):
    return " ".join(from_markdown(render(records, "markdown")).texts["li"])


def bold(records):
    return from_markdown(render(records, "markdown")).texts["strong"]


@pytest.mark.parametrize("runs", [False, True])
def test_a_negative_answer_is_written_like_its_opposite(runs):
    def figures(sign):
        values = [sign * value for value in (2.1, 2.2, 2.6)]
        records = [
            replace(run, lower=run.value - 1, upper=run.value + 1) for run in seeds("a", values)
        ]
        texts = (
            text
            for row in rows(records, runs=runs)
            for name, text in row.items()
            if "rror" not in name
        )
        return sorted(text.lstrip("-") for text in texts)

    assert ("2.20000" if runs else "2.30000") in figures(1)
    assert figures(-1) == figures(1)


def test_a_row_has_the_mean_and_deviation_of_value_error_and_time():
    records = seeds("a", [2.1, 2.2, 2.6])
    (row,) = rows(records, seeds=5)
    assert row["Seeds ok"] == "3/5"
    assert (row["Y0, mean"], row["Y0, sd"]) == ("2.30000", "2.65e-01")
    assert (row["Rel. error, mean"], row["Rel. error, sd"]) == ("1.50e-01", "1.32e-01")
    assert row["Rel. error, median"] == "1.00e-01"
    assert row["Rel. error, 95% interval"] == "[0, 1.3e+00]"  # 0.15 exp(4.303 sd / (0.15 √3))
    assert (row["Time (s), mean"], row["Time (s), sd"]) == ("2.00", "1.00")
    assert "Reference: 2 (quadrature, error 1.0e-07)." in notes(records)


def test_the_data_formats_keep_every_digit():
    values = [2.123456789012, 1.9, 2.4]
    (row,) = json.loads(render(seeds("a", values), "json"))
    assert row["value_mean"] == pytest.approx(np.mean(values), rel=1e-14)
    assert row["value_sd"] == pytest.approx(np.std(values, ddof=1), rel=1e-14)
    assert row["value_median"] == values[0]


def test_a_row_for_each_run_has_the_promised_fields():
    one, many = json.loads(render([record(), grid_record(problem="z")], "json", runs=True))
    promised = {"problem": "toy", "params": {"T": 1.0, "d": 3}, "solver": "a", "seed": 0}
    promised |= {"status": "ok", "seconds": 1.0, "updates": 100, "value": 2.02, "reference": 2.0}
    assert promised.items() <= one.items()
    assert one["rel_error"] == pytest.approx(0.01)
    assert many["rel_l2"] == many["rel_linf"] == 0.01
    assert many["l2"] > many["linf"] > 0
    assert list(runs_frame(seeds("a", [2.1, 2.2]))["settings.steps"]) == [10, 10]


def test_the_papers_figures_stand_under_ours_on_its_settings():
    records = [record(published=PAPER)]
    ours, theirs = rows(records)
    assert (ours["Y0, mean"], theirs["Y0, mean"]) == ("2.02000", "2.12500")
    assert theirs["Solver"] == "(paper)"
    assert "The paper used 3 seeds" in notes(records)
    assert "Published reference: 2.01 (Someone)" in notes(records)


@pytest.mark.parametrize(
    "change",
    [
        {"preset": "quick"},
        {"settings": {"steps": 5}},
        {"starts": {"count": 1, "digest": "x", "standard": False, "at": [[1.0]]}},
    ],
)
def test_and_on_no_others(change):
    assert len(rows([record(published=PAPER, **change)])) == 1


@pytest.mark.parametrize("format", ["table", "markdown", "latex", "csv", "json"])
@pytest.mark.parametrize("runs", [False, True])
def test_the_quick_preset_is_named_in_every_table(format, runs):
    assert "quick" in render([record(preset="quick")], format, runs=runs)


def troubled():
    bad = zip(("diverged", "failed", "failed", "timeout"), range(1, 5), strict=True)
    lucky = [record("lucky", seed, status=status, message="why") for status, seed in bad]
    return [record("lucky", 0, 2.001), *lucky, *seeds("steady", [2.14, 2.16])]


@pytest.mark.parametrize("format", ["table", "markdown", "latex"])
def test_failures_are_counted_in_every_table(format):
    text = render(troubled(), format)
    assert "1/5" in text
    assert "1 diverged, 2 failed, 1 timed out" in text
    assert "lucky failed on seeds 2, 3: why." in text


def test_failures_are_counted_in_the_data():
    lucky, _ = json.loads(render(troubled(), "json"))
    counts = [lucky[name] for name in ("seeds", "ok", "diverged", "failed", "timeout")]
    assert counts == [5, 1, 1, 2, 1]
    assert "toy,lucky,5,1,1,2,1," in render(troubled(), "csv")
    assert [row["Status"] for row in rows(troubled(), runs=True)].count("failed") == 2


def test_a_mean_over_survivors_does_not_win():
    assert bold([*troubled(), *seeds("worst", [9.0, 9.1])]) == ["7.50e-02"]


def test_a_solver_with_no_answer_keeps_its_row():
    (row,) = rows([record(status="failed", reference=None)])
    assert row == {"Solver": "a", "Seeds ok": "0/1", "Not ok": "1 failed"}


@pytest.mark.parametrize(
    ("change", "column"),
    [
        ({"settings": {"steps": 20}}, "steps"),
        ({"params": {"T": 2.0}}, "T"),
        ({"made": {"solver_code": "s2"}}, "code"),
        ({"made": {"problem_code": "p2"}}, "code"),
        ({"made": {"dtype": "float64"}}, "dtype"),
        ({"made": {"device": "cuda:0"}}, "device"),
        ({"form": "coupled"}, "form"),
        ({"effort": 4.0}, "effort"),
        ({"reference": REFERENCE | {"value": 2.001}}, "scored by"),
        ({"reference": None, "errors": {}}, "scored by"),
    ],
)
def test_no_row_mixes_runs_that_differ_in_more_than_the_seed(change, column):
    first, second = rows([record(seed=0), record(seed=1, **change)])
    assert first["Seeds ok"] == second["Seeds ok"] == "1/1"
    assert first[column] != second[column]


def test_code_versions_are_listed_by_age():
    new = record(value=2.5, made={"solver_code": "s0", "finished": "2026-02-01"})
    codes = {row["Y0, mean"]: row["code"] for row in rows([new, record()])}
    assert f"oldest first: {codes['2.02000']}, {codes['2.50000']}." in notes([new, record()])


def test_presets_and_grids_get_tables_of_their_own():
    records = [grid_record(), grid_record(side=4, standard=False), grid_record(preset="quick")]
    assert len(from_markdown(render(records, "markdown")).texts["table"]) == 3


def test_times_from_several_machines_are_flagged():
    assert "different machines" in notes([record(), record(seed=1, made={"machine": "another"})])
    assert "different machines" not in notes(seeds("a", [2.1, 2.2]))


@pytest.mark.parametrize("format", [name for name in FORMATS if name != "html"])
def test_the_order_of_the_records_does_not_matter(format):
    records = [*troubled(), record(params={"T": 10.0}), record(params={"T": 2.0}), grid_record()]
    shuffled = random.Random(0).sample(records, len(records))
    assert render(shuffled, format) == render(records, format)


def test_without_a_reference_the_spread_is_shown():
    bare = {"reference": None, "errors": {}}
    records = seeds("a", [1.0, 1.2, 1.4], **bare) + seeds("b", [2.1, 2.2, 2.3], **bare)
    a, b = rows(records)
    assert (a["Y0, sd"], b["Y0, sd"], b["Y0, median"]) == ("2.00e-01", "1.00e-01", "2.20000")
    assert "from 1.20000 to 2.20000, with a standard deviation of 7.07e-01" in notes(records)
    assert "There is no reference" in notes(records)


def test_on_a_grid_the_spread_is_pointwise():
    bare = {"reference": None, "errors": {}}
    records = [grid_record(name, 0, shift, **bare) for name, shift in (("a", 0.0), ("b", 0.1))]
    largest = 0.1 * records[0].arrays["y0"].max() / np.sqrt(2)
    assert f"solvers: a standard deviation of up to {largest:.2e} at a point" in notes(records)


def test_a_reference_that_gave_up_says_why():
    records = [record(reference={"unavailable": "the grid is too coarse"}, errors={})]
    assert "No reference: the grid is too coarse." in notes(records)


def test_a_zero_reference_ranks_by_the_absolute_error():
    zero = REFERENCE | {"value": 0.0}
    records = [record(n, reference=zero, errors={"abs_error": e}) for n, e in (("a", 2), ("b", 1))]
    assert [row["Abs. error, mean"] for row in rows(records)] == ["2.00e+00", "1.00e+00"]


def test_the_verdict_says_when_the_best_is_not_distinguishable():
    best = seeds("a", [2.010, 2.012, 2.011])
    assert "a has the lowest mean error, ahead of b" in notes(best + seeds("b", [2.1, 2.11, 2.12]))
    assert "is not distinguishable from b" in notes(best + seeds("b", [2.005, 2.02, 2.03]))
    assert "One seed cannot tell" in notes([*best, record("b", value=2.5)])


def test_the_cases_with_one_seed_are_named_when_others_have_a_verdict():
    def case(T, count):
        a, b = [2.01, 2.012][:count], [2.1, 2.11][:count]
        return seeds("a", a, params={"T": T}) + seeds("b", b, params={"T": T})

    lone = case(2.0, 1) + case(3.0, 1)
    mixed = notes(case(1.0, 2) + lone)
    assert "At T=1: a has the lowest mean error" in mixed
    assert "At T=2; T=3: One seed cannot tell" in mixed
    assert notes(lone).count("One seed cannot tell") == 1
    assert ": One seed" not in notes(lone)


def test_errors_below_the_references_own_are_flagged():
    rough = {"reference": REFERENCE | {"value": 2.0, "error": 0.05}}
    records = seeds("a", [2.01, 2.011, 2.012], **rough) + seeds(
        "b", [2.055, 2.056, 2.0555], **rough
    )
    a, b = (
        [row[f"Rel. error, {name}"] for name in ("mean", "sd", "median")] for row in rows(records)
    )
    assert (a, b[1]) == (["< 3e-02", "", "< 3e-02"], "2.50e-04")
    assert [row["Abs. error"] for row in rows(records, runs=True)][2:4] == ["< 5e-02", "5.50e-02"]
    assert "An error with < is below the reference's own" in (text := notes(records))
    assert "not distinguishable from b: the gap is below the reference's own error" in text
    assert "below the reference" not in notes(seeds("a", [2.01, 2.011]))


def test_a_sweep_over_steps_gives_the_observed_order():
    records = [
        record(name, value=2 + 3 / steps**order, settings={"steps": steps})
        for name, order in (("euler", 1), ("heun", 2))
        for steps in (5, 20, 40)
    ]
    assert "Observed order of euler: 1.00 ± 0.00 (Rel. error over steps = 5, 20, 40)" in notes(
        records
    )
    assert "Observed order of heun: 2.00" in notes(records)
    assert [row["Order, in steps"] for row in rows(records)] == [
        "",
        "1.00",
        "1.00",
        "",
        "2.00",
        "2.00",
    ]


def test_an_order_is_not_fitted_across_other_settings():
    records = [record(settings={"steps": n, "lr": [1 / n]}) for n in (5, 20)]
    assert "Observed order" not in notes(records)


@pytest.mark.filterwarnings("error")
def test_answers_near_overflow_give_strict_json():
    with np.errstate(over="ignore"):
        records = seeds("a", [1e308, 1.7e308, -1e308])
    text = render(records, "json")
    assert json.loads(text, parse_constant=pytest.fail)[0]["value_median"] == 1e308


def test_bold_needs_a_lead_that_the_seeds_and_the_reference_can_show():
    best = seeds("a", [2.010, 2.012, 2.011])
    assert bold(best + seeds("b", [2.1, 2.11, 2.12])) == ["5.50e-03"]
    assert bold(best + seeds("b", [2.005, 2.02, 2.03])) == []
    assert bold([record("a"), record("b", value=9.0)]) == []
    rough = {"reference": REFERENCE | {"value": 2.0, "error": 0.05}}
    assert bold(seeds("a", [2.01, 2.011], **rough) + seeds("b", [2.055, 2.056], **rough)) == []


def test_rows_scored_against_different_references_do_not_compete():
    other = {"reference": REFERENCE | {"value": 2.001}}
    records = seeds("a", [2.01, 2.011]) + seeds("b", [2.5, 2.501], **other)
    assert bold(records) == []
    assert "neither pooled nor compared" in notes(records)
    assert "lowest mean error" not in notes(records)


def test_on_a_grid_references_are_told_apart_by_their_numbers_or_else_by_their_keys():
    def count(first, second):
        runs = [grid_record(seed=i, reference=REFERENCE | r) for i, r in enumerate([first, second])]
        return len(rows(runs))

    near, far = ({"terminal_errors": {"l2": error}} for error in (0.5, 0.6))
    assert count({"key": "1"}, {"key": "2"}) == 2
    assert count({"key": "1"} | near, {"key": "2"} | near) == 1
    assert count({"key": "1"} | near, {"key": "1"} | far) == 2


def test_a_failure_without_a_reference_stays_in_its_row():
    (row,) = rows([record(), record(seed=1, status="failed", reference=None)])
    assert row["Seeds ok"] == "1/2"


@pytest.mark.parametrize("runs", [False, True])
def test_rows_that_do_no_better_than_g_are_marked(runs):
    values = {"better": 2.1, "just_g": 2.2 - 1e-7, "worse": 2.3}
    records = [record(name, value=value, reference=with_g(0.1)) for name, value in values.items()]
    column = "Rel. error" if runs else "Rel. error, mean"
    errors = [row[column] for row in rows(records, runs=runs)]
    assert errors == ["5.00e-02", "† 1.00e-01", "† 1.50e-01"]
    assert "Rel. error of g(x0) itself, taken as the answer: 1.00e-01." in notes(records)
    assert "† No better than g(x0)" in notes(records)
    assert "†" not in render(records[:1])


def test_the_error_of_g_is_named_by_the_parameter_that_decides_it_or_is_said_to_be_unknown():
    records = [
        record(params={"T": T, "d": d}, reference=with_g(T / 10)) for T in (1, 2) for d in (3, 4)
    ]
    assert "answer: 1.00e-01 at T=1; 2.00e-01 at T=2." in notes(records)
    assert "g(x0) itself is was not recorded" in notes([record()])


def test_the_newer_fields_stand_beside_an_older_run():
    errors = {"rel_error": 0.01, "abs_error": 0.02, "z0_error": 0.3, "u_error": 0.1, "z_error": 0.2}
    fields = {"effort": 4.0, "evaluations": 1200, "machine_speed": 2.0, "error_estimate": 0.03}
    records = [record("new", errors=errors, warnings=["Doubt."], **fields), record("old")]
    new, old = json.loads(render(records, "json", runs=True))
    assert (errors | fields | {"warnings": ["Doubt."]}).items() <= new.items()
    assert (old["effort"], old["evaluations"], old["u_error"], old["warnings"]) == (
        1,
        None,
        None,
        [],
    )
    assert runs_frame(records).u_error.tolist() == pytest.approx([0.1, np.nan], nan_ok=True)
    shown = [(row["effort"], row["u error, mean"], row["Z error, mean"]) for row in rows(records)]
    assert shown == [("4", "1.00e-01", "2.00e-01"), ("1", "", "")]


def test_the_settings_used_are_stated_unless_the_record_has_the_whole_budget():
    def levels(count, **fields):
        run = record("picard", machine_speed=1.0, updates=0, arrays={}, **fields)
        return replace(run, settings={"levels": count, "scale": 0.5})

    text = notes([levels(3), levels(4, effort=4.0), record("old")])
    assert "Used by picard: levels=3/4." in text
    assert "Used by old" not in text
    assert "Updates" not in rows([levels(3)], runs=True)[0]


def test_how_often_an_estimate_held():
    records = seeds("a", [2.01, 2.02, 2.09], error_estimate=0.03)
    assert "estimate of a held in 2 of 3 runs; the error was up to 3 times" in notes(records)
    (row,) = json.loads(render(records, "json"))
    assert (row["estimates"], row["estimates_held"]) == (3, 2)
    (bare,) = rows([record(reference=None, errors={}, error_estimate=0.03)])
    assert bare["Own estimate, mean"] == "3.00e-02"


@pytest.mark.parametrize(("speed", "warned"), [(1.2, False), (1.25, True), (0.7, True)])
def test_machines_whose_speeds_differ_by_a_quarter_get_a_warning(speed, warned):
    records = [record(machine_speed=1.0), record("b", machine_speed=speed), record("old")]
    assert ("the times are not comparable" in notes(records)) == warned


def test_rows_from_a_machine_that_jumps_between_two_speeds_get_no_warning():
    speeds = {"a": [1.0, 1.0, 1.7], "b": [1.0, 1.7, 1.7]}
    records = [record(s, seed, machine_speed=speeds[s][seed]) for s in speeds for seed in range(3)]
    assert "the times are not comparable" not in notes(records)


@pytest.mark.parametrize("format", ["table", "markdown", "latex", "csv", "json"])
@pytest.mark.parametrize("runs", [False, True])
def test_warnings_are_in_every_format(format, runs):
    text = render([record(warnings=["Take more steps.", "Is it drift?"])], format, runs=runs)
    assert ("Take more steps." in text, "drift?" in text, "drift?." in text) == (True, True, False)


def test_a_warning_is_said_once_with_the_runs_that_have_it():
    records = [*seeds("a", [2.1] * 2, warnings=["All"]), record("b", 0, warnings=["All", "$1 <b>"])]
    records += [record("b", seed, warnings=["All", f"Loss {seed}e+09"]) for seed in (1, 2, 3)]
    assert from_markdown(render(records, "markdown")).texts["li"][:3] == [
        "Warning: All.",
        "Warning (b, seed 0): $1 <b>.",
        "Warning (b, seeds 1, 2, 3): Loss 1e+09. 2 more differ in numbers.",
    ]


def test_seeds_that_were_asked_for_and_not_run_are_counted():
    records = [record(made={"seeds": 10})]
    assert rows(records)[0]["Seeds ok"] == "1/10"
    assert "9 seeds were asked for and not run: a." in notes(records)
    (row,) = json.loads(render(records, "json"))
    assert (row["seeds"], row["ok"], row["not_run"]) == (10, 1, 9)
    assert "not run" not in notes(seeds("a", [2.1, 2.2], made={"seeds": 1}))


def test_the_caption_names_the_value_that_was_used():
    run = replace(record(settings={"batch": 16384}), changed_settings={"batch": 1024})
    assert render([run]).startswith("toy, paper preset, batch=16384\n")


def test_a_lead_by_a_factor_of_a_hundred_is_seen_through_the_spread_of_the_larger_errors():
    errors = np.array([1e-3, 3e-3, 9e-3])
    assert "ahead of b" in notes(seeds("a", 2 + errors / 100) + seeds("b", 2 + errors))


def test_a_lower_mean_is_no_lead_if_nearly_every_seed_is_behind():
    steady, lucky = 2.01 + 1e-5 * np.arange(10), [*(2.0001 + 1e-6 * np.arange(9)), 2.2]
    assert "a has the lowest mean error, but is not" in notes(
        seeds("a", steady) + seeds("b", lucky)
    )


@pytest.mark.parametrize(("worst", "is_named"), [(2.4, True), (2.1, False)])
def test_a_seed_that_is_a_hundred_times_further_off_is_named(worst, is_named):
    text = render(seeds("a", [2.001, worst, 2.002]))
    assert ("a is 200 times as far off on seed 1 as on the median seed." in text) == is_named
    assert ("median seed" in text) == is_named


@pytest.mark.parametrize(("cpu", "machine"), [(0.99, "one"), (0.5, "one"), (0.99, "another")])
def test_cpu_seconds_tell_a_busy_machine_and_the_speed_only_another(cpu, machine):
    first = record(machine_speed=1.0, cpu_seconds=1.0, made={"machine": "one"})
    text = notes(
        [first, record("b", machine_speed=2.0, cpu_seconds=cpu, made={"machine": machine})]
    )
    assert ("busy, and b had a processor for only 50%" in text) == (cpu == 0.5)
    assert ("not comparable" in text) == (machine == "another")


def test_the_terminal_has_eight_lines_of_notes_and_never_leaves_out_a_warning_or_a_failure():
    def printed(records, notes=None):
        return render(records, shown=Presentation(notes=notes)).split("\n\n")[2].splitlines()

    many = [record(f"s{i}", value=2.1 + i, error_estimate=1.0) for i in range(20)]
    few, every = printed(many), printed(many, "all")
    assert few == [*every[:7], f"--notes all shows {len(every) - 7} more notes."]
    bad = [record(f"t{i}", status="failed", warnings=["abcdefghij"[i]]) for i in range(10)]
    assert sum("Warning" in line or "failed" in line for line in printed(many + bad)) == 20
