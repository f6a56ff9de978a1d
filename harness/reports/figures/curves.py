"""Figures of training: error and Y0 against updates, and error against time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from harness.record import Record
from harness.reports.figures.sheets import Sheet, Subject, batches, literal, panels
from harness.reports.groups import Group, cases, main_error, split
from harness.reports.metrics import TITLES

_MOST_PANELS = 12
_MOST_POINTS = 300
_BAND = "the median over the seeds that are ok, with a band from the lowest to the highest"
# Matplotlib's own arithmetic on limits overflows beyond this.
_LARGEST = 1e100

Curve = tuple[np.ndarray, np.ndarray]
Painter = Callable[[Axes, Subject, Sequence[Group]], None]


def errors(subject: Subject) -> Iterator[Sheet]:
    """The error against updates."""
    return _sheets(subject, _error_curves, f"Error against updates: {_BAND}.", _paint_errors)


def values(subject: Subject) -> Iterator[Sheet]:
    """Y0 against updates, for one start point."""
    caption = f"Y0 against updates: {_BAND}."
    return _sheets(subject, _value_curves, caption, _paint_values, _paint_close_up)


def work_precision(subject: Subject) -> Iterator[Sheet]:
    """The error against the time of training."""
    caption = "Error against training time. A large marker is the mean, and a small one a seed. "
    caption += "Faint lines are the median during training; others join the settings of a solver."
    return _sheets(subject, lambda group: main_error([group]), caption, _paint_work)


def band(curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """x, and there the lowest, median and highest of `curves`. One that has ended stays level."""
    x = np.unique(np.concatenate([x for x, _ in curves]))
    x = x[np.unique(np.linspace(0, len(x) - 1, _MOST_POINTS).round().astype(int))]
    low, middle, high = np.quantile([np.interp(x, *curve) for curve in curves], [0, 0.5, 1], axis=0)
    return x, low, middle, high


def _sheets(
    subject: Subject, has_data: Callable[[Group], object], caption: str, *painters: Painter
) -> Iterator[Sheet]:
    drawn = [case for case in cases(subject.groups) if any(map(has_data, case))]
    for some in batches(drawn, _MOST_PANELS // len(painters)):
        work = [(painter, case) for case in some for painter in painters]
        figure, axes = panels(subject, len(work))
        for panel, (painter, case) in zip(axes, work, strict=True):
            panel.set_title(literal(subject.labels.case_name(case[0]), 28))
            panel.grid(color="0.92")
            painter(panel, subject, case)
        groups = [group for case in some for group in case]
        named = [group for group in groups if has_data(group) or len(group.ok) < len(group.records)]
        has_line = _paint_values in painters and any("value" in g.reference for g in groups)
        subject.legend(figure, named, reference=has_line)
        yield Sheet(figure, f"{subject.title()}. {caption}")


def _curves(group: Group, x: str, y: str, positive: bool) -> list[Curve]:
    found = (_curve(record, x, y, positive) for record in group.ok if y in record.arrays)
    return [curve for curve in found if len(curve[0])]


def _curve(record: Record, x_name: str, y_name: str, positive: bool) -> Curve:
    x, y = record.arrays[x_name], record.arrays[y_name]
    y = y[:, record.scored[0]] if y.ndim > 1 else y
    shown = (np.abs(y) < _LARGEST) & ((y > 0) | (not positive))
    return x[shown], y[shown]


def _error_curves(group: Group) -> list[Curve]:
    return _curves(group, "curve_updates", "curve_error", positive=True)


def _value_curves(group: Group) -> list[Curve]:
    return _curves(group, "curve_updates", "curve_y0", positive=False)


def _median_course(group: Group) -> Curve:
    """The median time and error after each number of updates, which seeds share at any speed."""
    updates, _, error, _ = band(_error_curves(group))
    clocks = _curves(group, "curve_updates", "curve_seconds", positive=False)
    return np.median([np.interp(updates, *clock) for clock in clocks], axis=0), error


def _paint_bands(panel: Axes, subject: Subject, curves: dict[Group, list[Curve]]) -> None:
    ends = []
    for group, some in curves.items():
        if some:
            x, low, middle, high = band(some)
            look = subject.look(group)
            panel.plot(x, middle, **look, linewidth=1.2, markevery=[len(x) - 1], markersize=6)
            if len(some) > 1:
                panel.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
            ends.append(x[-1])
    # A solver that trains one time step after another makes many times the updates of the rest.
    if max(ends) > 4 * min(ends) > 0:
        panel.set_xscale("log", nonpositive="mask")
    panel.set_xlabel("Updates")


def _paint_errors(panel: Axes, subject: Subject, case: Sequence[Group]) -> None:
    panel.set_yscale("log")
    curves = {group: _error_curves(group) for group in case}
    _paint_bands(panel, subject, curves)
    # An error that changes sign dips by decades, and the band over many seeds holds every dip.
    lowest = [np.min(line.get_ydata()) for line in panel.lines]
    lowest += [y[-1] for some in curves.values() for _, y in some]
    panel.set_ylim(bottom=max(panel.get_ylim()[0], min(lowest) / 2))
    panel.set_ylabel(TITLES["rel_error" if case[0].first.starts["count"] == 1 else "rel_l2"])


def _paint_values(panel: Axes, subject: Subject, case: Sequence[Group]) -> None:
    _paint_bands(panel, subject, {group: _value_curves(group) for group in case})
    for value in sorted({g.reference["value"] for g in case if "value" in g.reference}):
        panel.axhline(value, color="black", linestyle=":", linewidth=1.2)
    panel.autoscale(axis="y")
    panel.set_ylabel("$Y_0$")


def _paint_close_up(panel: Axes, subject: Subject, case: Sequence[Group]) -> None:
    """The way from the start dwarfs the differences at the end, which this shows."""
    _paint_values(panel, subject, case)
    ends = [y[-1] for group in case for _, y in _value_curves(group)]
    centre = next((g.reference["value"] for g in case if "value" in g.reference), np.median(ends))
    reach = 4 * np.median(np.abs(np.subtract(ends, centre)))
    if reach > 1e-9 * abs(centre):
        panel.set_ylim(centre - reach, centre + reach)
    panel.set_title(", ".join(filter(None, [panel.get_title(), "close-up"])))


def _paint_work(panel: Axes, subject: Subject, case: Sequence[Group]) -> None:
    metric = main_error(case) or next(filter(None, (main_error([group]) for group in case)))
    scored = [group for group in case if 0 < group.stats.get(metric, 0) < _LARGEST]
    scored = [group for group in scored if group.stats["seconds"] > 0]
    panel.set(xlabel="Training time (s)", ylabel=TITLES[metric])
    if not scored:  # Zero has no place on a logarithmic axis.
        return
    panel.set(xscale="log", yscale="log")
    for same in split(scored, lambda group: group.first.solver):
        means = sorted((group.stats["seconds"], group.stats[metric]) for group in same)
        look = subject.look(same[0], linestyle="-")
        panel.plot(*zip(*means, strict=True), **look, markersize=8, zorder=3)
    for group in scored:
        dots, line = subject.look(group, linestyle=""), subject.look(group, marker="")
        runs = [(run.seconds, run.errors[metric]) for run in group.ok if metric in run.errors]
        panel.plot(*zip(*runs, strict=True), **dots, markersize=3, alpha=0.6)
        if _error_curves(group) and metric.startswith("rel"):
            x, middle = _median_course(group)
            late = x >= x[-1] / 30
            panel.plot(x[late], middle[late], **line, linewidth=0.8, alpha=0.5)
    left, right = panel.get_xlim()
    if right > 10 * left:
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3) if right < 1000 * left else (1,)))
        panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        panel.xaxis.set_minor_formatter(NullFormatter())
    else:  # The labels of so short a logarithmic axis would run into each other.
        panel.set_xscale("linear")
