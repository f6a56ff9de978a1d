"""The words of a report: its numbers, what tells its rows apart, and what they share."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_UP, Context
from typing import Any

from harness.record import Record
from harness.reports.groups import (
    BOUNDS,
    TITLES,
    Group,
    canonical,
    equations_differ,
    reference_id,
    split,
)
from harness.reports.table import NO_BETTER

_MOST_COORDINATES = 6


def number(figure: str, value: float | None) -> str:
    """`value` as tables write `figure`, such as "rel_error" or "seconds_sd"; empty for None."""
    if value is None:
        return ""
    if figure.startswith("seconds"):
        return f"{value:.2f}" if value >= 0.1 or value == 0 else f"{value:.3f}"
    if figure.removesuffix("_median") in ("value", *BOUNDS):
        return f"{value:#.6g}".rstrip(".")
    return f"{value:.2e}"


def marked(group: Group, figure: str, value: float | None) -> str:
    """As `resolved`, with a mark if it is an error that g(x0) itself would match."""
    return f"{NO_BETTER} " * group.no_better(figure, value) + resolved(group, figure, value)


def resolved(group: Group, figure: str, value: float | None) -> str:
    """A figure of `group`. An error below the reference's own is a bound, with no spread."""
    metric = figure.removesuffix("_sd").removesuffix("_median")
    if figure.endswith("_sd"):
        return "" if below(group, metric, group.stats.get(metric)) else number(figure, value)
    return below(group, metric, value) or number(figure, value)


def below(group: Group, metric: str, value: float | None) -> str:
    """Such as "< 3e-06", if the reference of `group` cannot resolve the error `value`."""
    return bound(value, group.resolution(metric))


def bound(error: float | None, resolution: float) -> str:
    """The same for a given `resolution`, which is rounded up."""
    if error is None or not 0 <= error < resolution < math.inf:
        return ""
    return f"< {float(Context(1, ROUND_UP).create_decimal(f'{resolution:.3e}')):.0e}"


def show(value: Any) -> str:
    """A parameter or setting as a user would write it, with every digit that it has."""
    if isinstance(value, float):
        short = f"{value:g}" if not 0 < abs(value) < 1e-3 else f"{value:.0e}"
        return short if float(short) == value else repr(value)
    if isinstance(value, list | tuple):
        return f"({', '.join(map(show, value))})"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def title(record: Record, metric: str) -> str:
    """The title of a metric. Of a vector, Y0 is one component."""
    return TITLES[metric] + record.component * (metric == "value")


def assignments(values: Mapping[str, Any]) -> str:
    """Such as "T=1.5, epsilon=0.01"."""
    return ", ".join(f"{key}={show(value)}" for key, value in values.items())


def counted(count: int, noun: str) -> str:
    """Such as "1 seed" or "3 seeds"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def sentence(text: str) -> str:
    """`text` with one full stop, unless it ends as a question or an exclamation."""
    text = text.rstrip(". ")
    return text if text.endswith(("?", "!")) else f"{text}."


def listed(texts: Sequence[str], most: int, separator: str = ", ") -> str:
    """Such as "a, b and 3 more"."""
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + rest


def distinct(texts: Iterable[str]) -> list[str]:
    """The texts that are not empty, each once, in order."""
    return [text for text in dict.fromkeys(texts) if text]


def start_points(record: Record) -> str:
    """The start points in words; empty for a problem's own single one."""
    starts, count = record.starts, record.starts["count"]
    if grid := starts.get("grid"):
        side = grid["points"]
        sides = next((d for d in (2, 3) if side > 1 and side**d == count), 1)
        return (
            counted(count, "point") if sides == 1 else " x ".join([str(side)] * sides) + " points"
        )
    if starts.get("standard"):
        return "" if count == 1 else counted(count, "point")
    at = starts.get("at")
    if at and sum(map(len, at)) <= _MOST_COORDINATES:
        return f"at {', '.join(map(show, at))}"
    return f"{counted(count, 'chosen point')} (digest {starts['digest'][:6]})"


def version(group: Group, *, settings: bool = True) -> str:
    """A short name for the code behind a group, and for the `settings` and equation it gave."""
    first = group.first
    code = [first.provenance.get("solver_code"), first.provenance.get("problem_code")]
    if settings and "equation" in first.provenance:
        code.append(first.provenance["equation"])
    return _short(canonical([code, first.settings if settings else None]))


def reference_names(groups: Sequence[Group]) -> dict[Group, str]:
    """Names for the references of `groups`, where one question has several."""

    def name(reference: Mapping[str, Any]) -> str:
        identity = reference_id(reference)
        return f"{reference['method']} {_short(identity)}" if identity else "no reference"

    return {
        group: name(group.reference)
        for same in split(groups, lambda group: group.question)
        if len({group.case for group in same}) > 1
        for group in same
    }


class Labels:
    """Names for groups of one problem, which say just enough to tell any two apart."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = groups
        self._params = _varying([group.params for group in groups])
        self._points = len({start_points(group.first) for group in groups}) > 1
        changed = sorted({key for group in groups for key in group.first.changed_settings})
        self._settings = [key for key in changed if len(self._changes(key)) > 1]
        self._shared_settings = {
            key: "/".join(distinct(show(_used(group.first, key)) for group in groups))
            for key in changed
            if key not in self._settings
        }
        solvers = split(groups, lambda group: group.first.solver)
        self._form = any(len({g.first.form for g in same}) > 1 for same in solvers)
        self._machine = _varying([_machine(group) for group in groups])
        self.efforts = len({group.first.effort for group in groups}) > 1
        """Whether there are several."""
        self.references = reference_names(groups)
        self.versions: dict[Group, str] = {}
        """Names for the code of the groups that nothing else tells apart."""
        if len({group.first.provenance.get("problem_code") for group in groups}) > 1:
            self.versions = {group: version(group, settings=False) for group in groups}
        if equations_differ(groups):
            self.versions = {group: version(group) for group in groups}
        for settings in (False, True):
            alike = [g for same in split(groups, self.name) if len(same) > 1 for g in same]
            self.versions |= {group: version(group, settings=settings) for group in alike}

    def case(self, group: Group) -> dict[str, str]:
        """The parameters, reference and start points of `group`, where the groups differ."""
        names = {key: show(group.params.get(key, "")) for key in self._params}
        names |= {"scored by": self.references.get(group, "")} if self.references else {}
        return names | ({"start": start_points(group.first) or "own start"} if self._points else {})

    def variant(self, group: Group) -> dict[str, str]:
        """The same for its settings, effort, form, precision, device and code."""
        first = group.first
        names = {key: show(first.settings.get(key, "")) for key in self._settings}
        names |= {"effort": show(first.effort)} if self.efforts else {}
        names |= {"form": first.form} if self._form else {}
        names |= {key: _machine(group)[key] for key in self._machine}
        return names | {"code": self.versions.get(group, "")}

    def case_name(self, group: Group) -> str:
        """Such as "T=1.5"; empty if there is one case."""
        names = self.case(group)
        start = names.pop("start") if self._points else ""
        reference = names.pop("scored by", "")
        texts = [assignments(names), start, reference and f"scored by {reference}"]
        return ", ".join(distinct(texts))

    def row_name(self, group: Group, *without: str) -> str:
        """Such as "truncated (steps=20)". It does not say what is named in `without`."""
        names = self.variant(group)
        variant = assignments({k: text for k, text in names.items() if text and k not in without})
        return f"{group.first.solver} ({variant})" if variant else group.first.solver

    def name(self, group: Group) -> str:
        """Such as "truncated (steps=20) at T=1.5"."""
        return " at ".join(distinct([self.row_name(group), self.case_name(group)]))

    def title(self) -> str:
        """The problem, the preset, and whatever else all the groups share and a user chose."""
        first = self._groups[0].first
        params = {k: v for k, v in sorted(first.changed_params.items()) if k not in self._params}
        parts = [
            first.problem,
            assignments(params),
            "" if self._points else start_points(first),
            f"{first.preset} preset",
            assignments(self._shared_settings),
            "" if self.efforts or first.effort == 1 else f"effort={show(first.effort)}",
        ]
        return ", ".join(distinct(parts))

    def _changes(self, key: str) -> list[Any]:
        """The distinct values to which the groups set `key`; None stands for leaving it alone."""
        values = (group.first.changed_settings.get(key) for group in self._groups)
        return list({canonical(value): value for value in values}.values())


def _used(run: Record, key: str) -> Any:
    """A solver may turn the value that was asked for into another."""
    return run.settings.get(key, run.changed_settings.get(key))


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def _machine(group: Group) -> dict[str, str]:
    return {"dtype": str(group.first.provenance.get("dtype", "")), "device": group.device}


def _varying(mappings: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = sorted({key for mapping in mappings for key in mapping})
    return [key for key in keys if len({show(m.get(key, "")) for m in mappings}) > 1]
