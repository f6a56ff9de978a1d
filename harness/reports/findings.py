"""What the numbers of a table do and do not show."""

from collections.abc import Iterator, Sequence

import numpy as np

from harness.reports.groups import Group, canonical, cases, main_error, ranked, split
from harness.reports.labels import Labels, assignments, distinct
from harness.reports.metrics import TITLES, number
from harness.reports.statistics import observed_order, welch_p_value

SIGNIFICANCE = 0.05
_UNTESTED = "One seed cannot tell whether the best row is distinguishable from the next."


def findings(groups: Sequence[Group], labels: Labels) -> Iterator[str]:
    """Sentences on groups of one problem; some may be empty or repeated."""
    verdicts = []
    for case in cases(groups):
        metric = main_error(case)
        if metric is None:
            yield from _spread(case, labels)
        else:
            verdicts.append((case, _verdict(case, metric, labels)))
            yield _below_reference(case, labels)
            yield from _orders(case, metric, labels)
    untested = [labels.case_name(case[0]) for case, text in verdicts if text == _UNTESTED]
    tested = [_about(case, labels, text) for case, text in verdicts if text not in ("", _UNTESTED)]
    yield from tested
    if untested:
        yield f"At {'; '.join(untested)}: {_UNTESTED}" if tested else _UNTESTED


def _about(case: Sequence[Group], labels: Labels, text: str) -> str:
    where = labels.case_name(case[0])
    return f"At {where}: {text}" if where else text


def _verdict(case: Sequence[Group], metric: str, labels: Labels) -> str:
    ranking = ranked(case, metric)
    if len(ranking) < 2:
        return ""
    best, second = ranking[:2]
    p = welch_p_value(best.samples(metric), second.samples(metric))
    if p is None:
        return _UNTESTED
    test = f"Welch's t-test, p {'< 0.001' if p < 0.001 else f'= {p:.2g}'}"
    if p >= SIGNIFICANCE:
        verdict = f"but is not distinguishable from {labels.row_name(second)} ({test})"
    elif abs(_absolute(second) - _absolute(best)) < best.reference.get("error", 0.0):
        reason = "the gap is below the reference's own error"
        verdict = f"but is not distinguishable from {labels.row_name(second)}: {reason}"
    else:
        verdict = f"ahead of {labels.row_name(second)} ({test})"
    return f"{labels.row_name(best)} has the lowest mean error, {verdict}."


def _absolute(group: Group) -> float:
    """The mean error in the norm in which a reference states its own."""
    return group.stats.get("abs_error", group.stats.get("linf", np.inf))


def _below_reference(case: Sequence[Group], labels: Labels) -> str:
    below = [g for g in case if _absolute(g) < g.reference.get("error", 0.0)]
    if not below:
        return ""
    names = ", ".join(map(labels.row_name, below))
    text = f"The error of {names} is below the reference's own, so its size is not resolved."
    return _about(case, labels, text)


def _orders(case: Sequence[Group], metric: str, labels: Labels) -> Iterator[str]:
    def but_for_steps(group: Group) -> str:
        first = group.first
        code = [first.provenance.get(name) for name in ("solver_code", "problem_code")]
        return canonical([first.solver, rest(group), code])

    def rest(group: Group) -> dict[str, str]:
        variant = labels.variant(group)
        return {k: text for k, text in variant.items() if text and k not in ("steps", "code")}

    measured = [g for g in case if g.stats.get(metric, 0) > 0 and "steps" in g.first.settings]
    for sweep in split(measured, but_for_steps):
        steps = [group.first.settings["steps"] for group in sweep]
        if len(set(steps)) < 2:
            continue
        order = observed_order(steps, [group.stats[metric] for group in sweep])
        name = ", ".join(distinct([sweep[0].first.solver, assignments(rest(sweep[0]))]))
        over = f"{TITLES[metric]} over steps = {', '.join(map(str, sorted(steps)))}"
        yield _about(case, labels, f"Observed order of {name}: {order:.2f} ({over}).")


def _spread(case: Sequence[Group], labels: Labels) -> Iterator[str]:
    valued = [group for group in case if "value" in group.stats]
    if valued and valued[0].first.starts["count"] > 1:
        yield from _pointwise_spread(valued, labels)
    elif len(valued) > 1:
        means = [group.stats["value"] for group in valued]
        ends = f"from {number('value', min(means))} to {number('value', max(means))}"
        text = f"the means run {ends}, with a standard deviation of {np.std(means, ddof=1):.2e}"
        yield _about(case, labels, f"Spread over solvers: {text}.")


def _pointwise_spread(case: Sequence[Group], labels: Labels) -> Iterator[str]:
    """Means over a grid can agree where the solutions do not."""
    yield "Y0 is the mean over the start points."
    fields = {
        labels.row_name(group): np.array([r.arrays["y0"][:, r.scored] for r in group.ok])
        for group in case
        if all("y0" in record.arrays for record in group.ok)
    }
    spreads = {f"the seeds of {name}": runs for name, runs in fields.items()}
    spreads["solvers"] = np.array([runs.mean(axis=0) for runs in fields.values()])
    for over, values in spreads.items():
        if len(values) > 1:
            largest = values.std(axis=0, ddof=1).max()
            text = f"Spread over {over}: a standard deviation of up to {largest:.2e} at a point."
            yield _about(case, labels, text)
