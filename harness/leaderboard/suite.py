"""A suite as its file states it: a named, versioned list of problems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from harness.errors import RequestError, unknown
from harness.request import PRESETS, Request
from harness.tomlfile import (
    as_count,
    as_list,
    as_seconds,
    as_table,
    as_tables,
    as_text,
    folder_name,
    known,
    read_toml,
    within,
)

_SUITE_KEYS = ("title", "version", "preset", "time", "seeds", "problems")
_PROBLEM_KEYS = ("name", "label", "group", "params", "points", "at", "preset", "since")


@dataclass(frozen=True, kw_only=True, eq=False)
class SuiteProblem:
    """A problem with its parameters and start points."""

    label: str
    """Its name in this suite."""
    group: str
    name: str
    params: Mapping[str, Any]
    points: int | None
    at: Sequence[Any]
    preset: str
    since: int = 1
    """The version of the suite that added it."""

    @property
    def statement(self) -> dict[str, Any]:
        """All that decides its runs, as JSON holds it."""
        stated = {key: getattr(self, key) for key in ("name", "params", "points", "preset")}
        return stated | {"at": [as_list("at", point) for point in self.at]}

    def request(
        self, solver: str, settings: Mapping[str, str], effort: float, seeds: Sequence[int]
    ) -> Request:
        """The runs of one solver on it, at one effort."""
        return Request(
            problem=self.name,
            solvers=[solver],
            params=self.params,
            settings=settings,
            seeds=list(seeds),
            efforts=[effort],
            preset=self.preset,
            points=self.points,
            at=self.at,
        )


@dataclass(frozen=True, kw_only=True)
class Suite:
    """The content of a suite file."""

    path: Path
    title: str
    version: int
    time: float
    """The default of `--time`, in seconds."""
    seeds: int
    problems: tuple[SuiteProblem, ...]

    @property
    def name(self) -> str:
        """The name of its file, and of the folder for its results."""
        return self.path.stem

    def at_version(self, version: int) -> "Suite":
        """As it was then, if each later version added problems; otherwise as it is."""
        added = {each.since for each in self.problems if version < each.since <= self.version}
        if len(added) != self.version - version:
            return self
        kept = tuple(each for each in self.problems if each.since <= version)
        return replace(self, version=version, problems=kept) if added and kept else self

    def only(self, names: Sequence[str]) -> "Suite":
        """The suite cut to the problems with these labels, or in these groups."""
        offered = {text for each in self.problems for text in (each.label, each.group) if text}
        for name in names:
            if name not in offered:
                raise unknown(f"problem or group of {self.name}", name, offered)
        kept = tuple(each for each in self.problems if each.label in names or each.group in names)
        title = f"{self.title}: {', '.join(names)}"
        return self if kept in ((), self.problems) else replace(self, title=title, problems=kept)


def read_suite(path: Path) -> Suite:
    """The suite in the file `path`. A mistake names the file, the key and the nearest one."""
    with within(str(path)):
        top = known(read_toml(path), _SUITE_KEYS)
        listed = top.get("problems")
        if not listed:
            raise RequestError('it has no problems; add [[problems]] and under it name = "NAME"')
        if isinstance(listed, list):  # A problem with its defaults needs only its name.
            listed = [{"name": item} if isinstance(item, str) else item for item in listed]
        problems: list[SuiteProblem] = []
        for i, table in enumerate(as_tables("problems", listed), 1):
            with within(f"problem {i}"):
                problem = _problem(known(table, _PROBLEM_KEYS), top.get("preset", "paper"))
                if any(problem.label == other.label for other in problems):
                    raise RequestError(f'{problem.label} is there twice; give one a label = "..."')
                problems.append(problem)
        return Suite(
            path=path,
            title=as_text("title", top.get("title", folder_name(path))),
            version=as_count("version", top.get("version", 1)),
            time=as_seconds("time", top.get("time", 60)),
            seeds=as_count("seeds", top.get("seeds", 3)),
            problems=tuple(problems),
        )


def _problem(table: Mapping[str, Any], preset: Any) -> SuiteProblem:
    if "name" not in table:
        raise RequestError('the key name is missing; add name = "NAME"')
    name, preset = as_text("name", table["name"]), as_text("preset", table.get("preset", preset))
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    params = as_table("params", table.get("params", {}))
    for key, value in params.items():
        if not isinstance(value, int | float | str):
            fix = 'write a tuple as "1:2", and each of several values as a problem of its own'
            raise RequestError(f"params.{key} must be one number or text, not {value!r}; {fix}")
    at = as_list("at", table["at"]) if "at" in table else []
    if not all(type(x) in (int, float) for point in at for x in as_list("at", point)):
        raise RequestError(f"at must be a list of points such as [[0, 1], [2, 3]], not {at!r}")
    return SuiteProblem(
        label=as_text("label", table.get("label", name)),
        group=as_text("group", table["group"]) if "group" in table else "",
        name=name,
        params=params,
        points=as_count("points", table["points"]) if "points" in table else None,
        at=at,
        preset=preset,
        since=as_count("since", table.get("since", 1)),
    )
