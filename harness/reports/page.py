"""One HTML page that needs no other file: what was solved, the results, how they were made."""

from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined

from harness.record import Record
from harness.reports.figures import Picture
from harness.reports.groups import FAILURES, Group, mean_speed, split
from harness.reports.labels import Labels, assignments, distinct, show
from harness.reports.summary import has_used_settings
from harness.reports.table import Row, Table


class _About(NamedTuple):
    """What a problem or a solver says of itself."""

    name: str
    summary: str
    details: str
    code: str


def page(
    title: str,
    sections: Mapping[str, Sequence[Table]],
    pictures: Sequence[Picture],
    groups: Sequence[Group],
    command: str | None,
    folded: Sequence[str] = (),
) -> str:
    """The page, with the tables of each section under its heading.

    The tables of the `folded` sections, and long lists of settings, open on a click.
    """
    problems = split(groups, lambda group: (group.first.problem, group.first.preset))
    runs = [record for group in groups for record in group.records]
    by_age = sorted(runs, key=lambda run: str(run.provenance.get("finished")))
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("harness.reports").joinpath("page.html").read_text(encoding="utf-8")
    text = environment.from_string(template).render(
        title=title,
        sections=sections,
        folded=folded,
        problems=_about(by_age, "problem"),
        solvers=_about(by_age, "solver"),
        pictures=[(picture, b64encode(picture.png).decode()) for picture in pictures],
        runs=len(runs),
        failures=[failure for same in problems for failure in _failures(same)],
        settings=list(map(_settings, problems)),
        machines=_machines(groups),
        command=command,
        commands=distinct(run.provenance.get("command") or "" for run in by_age),
    )
    return text + "\n"


def _about(by_age: Sequence[Record], kind: str) -> list[_About]:
    """The docstring of each "problem" or "solver", from the latest run that has one."""
    found = {}
    for run in by_age:
        name, about = getattr(run, kind), run.provenance.get("about")
        if isinstance(about, dict):
            summary, _, details = str(about.get(kind) or "").strip().partition("\n\n")
            code = str(about.get("coefficients") or "") if kind == "problem" else ""
            found[name] = _About(name, summary, details, code)
    return [found[name] for name in sorted(found)]


def _failures(groups: Sequence[Group]) -> Iterator[tuple[str, str]]:
    """A line and a traceback for each run that is not ok."""
    labels = Labels(groups)
    for group in groups:
        for run in (record for record in group.records if record.status != "ok"):
            what = f"{run.problem}: {labels.name(group)}, seed {run.seed}, {FAILURES[run.status]}"
            yield (": ".join(distinct([what, run.message or ""])), run.traceback or "")


def _settings(groups: Sequence[Group]) -> tuple[str, list[str]]:
    """A title, and lines: what the groups share, what those of each solver share, and the rest."""
    labels = Labels(groups)
    lines = [f"Parameters: {assignments(_shared([group.first.params for group in groups]))}"]
    for same in split(groups, lambda group: group.first.solver):
        shared = _shared([group.first.settings for group in same])
        lines.append(f"{same[0].first.solver}: {assignments(shared)}")
        for group in same:
            own = {key: value for key, value in group.first.settings.items() if key not in shared}
            lines.append(f"{labels.name(group)}: {assignments(own)}")
    if any(group.ok and not has_used_settings(group.first) for group in groups):
        lines.append("Runs stored in format 1 list the whole budget, not just what the solver used")
    return labels.title(), [f"{line}." for line in lines if not line.endswith(": ")]


def _shared(mappings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    first = mappings[0].items()
    return {k: v for k, v in first if all((k, v) in mapping.items() for mapping in mappings)}


def _machines(groups: Sequence[Group]) -> Table:
    names = {"machine": "Machine", "device": "Device", "dtype": "Precision", "threads": "Threads"}
    names |= {"compiled": "Compiled", "python": "Python", "commit": "Commit"}

    def line(run: Record) -> tuple[str, ...]:
        made = {name: value for name, value in run.provenance.items() if value is not None}
        versions = made.get("versions", {}).items()
        packages = ", ".join(f"{name} {number}" for name, number in versions)
        return *(show(made.get(name, "")) for name in names), packages

    rows = []
    for same in split((run for group in groups for run in group.records), line):
        speed = mean_speed(same)
        rows.append(Row([*line(same[0]), str(len(same)), f"{speed:.3g}" if speed else ""]))
    header = [(text,) for text in (*names.values(), "Packages", "Runs", "Speed")]
    return Table("", header, rows, len(header) - 2).tidied() if rows else Table("", header, [], 0)
