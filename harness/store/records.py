"""Saving one record, and loading all those under some folders, in archives too."""

import hashlib
import json
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

from harness.errors import RequestError, to_stderr
from harness.record import FORMAT, Record
from harness.store import shapes
from harness.store.files import (
    DAMAGE,
    File,
    content_of,
    open_archive,
    pack,
    remove,
    safe_name,
    unpack,
    write,
)

Warn = Callable[[str], None]

NAME = re.compile(r"seed\d+-(?P<key>[\w-]+)(\.failed)?\.json")
_FIELDS = {field.name: field.type for field in fields(Record) if field.name != "arrays"}
_SINCE_1 = {"effort": 1.0, "error_estimate": None, "evaluations": None, "machine_speed": None}
_SINCE_2 = {"stack": 1} | dict.fromkeys(("cpu_seconds", "z0_error_estimate", "lower", "upper"))


class NewerFormatError(RequestError):
    """A record that a later version wrote."""


def stem(problem: str, solver: str, seed: int, key: str) -> Path:
    """Where in a folder the files of a run go, without their endings."""
    return Path(safe_name(problem), safe_name(solver), f"seed{seed}-{safe_name(key)}")


def is_settled(record: Record) -> bool:
    """Whether the run came to an answer, finite or not, so that it is never made again."""
    return record.status in ("ok", "diverged")


def save(record: Record, folder: Path | str) -> Path:
    """Store `record` under `folder`, in place of an earlier one of the same run."""
    base = folder / stem(record.problem, record.solver, record.seed, record.key)
    # A failure has a name of its own, so that copying folders never puts it over an answer.
    failed = base.with_suffix(".failed.json")
    path = base.with_suffix(".json") if is_settled(record) else failed
    return rewrite(record, path, also_replaces=failed)


def rewrite(record: Record, path: Path, also_replaces: Path | None = None) -> Path:
    """Store `record` as `path`."""
    document = {"format": FORMAT} | {name: getattr(record, name) for name in _FIELDS}
    obsolete = {*_files(path), *(_files(also_replaces) if also_replaces else ())} - {path}
    document["arrays"] = None
    if record.arrays:
        # The arrays are named by their content, so the old record stays whole until the new is.
        content = pack(record.arrays)
        arrays = path.with_suffix(f".{hashlib.sha256(content).hexdigest()[:8]}.npz")
        write(arrays, content)
        obsolete.discard(arrays)
        document["arrays"] = {"file": arrays.name, "bytes": len(content)}
    write(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())
    for file in sorted(obsolete, key=lambda file: file.suffix):
        remove(file)
    return path


def load(
    folders: Iterable[Path | str], *, arrays: bool = False, warn: Warn = to_stderr
) -> list[Record]:
    """Every run anywhere under `folders`, once. What cannot be read is named and skipped."""
    best: dict[str, Record] = {}
    for folder in map(Path, folders):
        if not folder.exists():
            raise RequestError(f"there is no folder {folder}; name one that `bench run` wrote to")
        for path in documents(folder, warn):
            try:
                record = read(path, arrays=arrays, warn=warn)
            except NewerFormatError as error:
                warn(f"skipped: {error}")
                continue
            if record and (record.key not in best or rank(record) > rank(best[record.key])):
                best[record.key] = record
    return sorted(best.values(), key=lambda r: (r.problem, r.solver, r.seed, r.key))


def documents(folder: Path, warn: Warn) -> Iterator[File]:
    """The JSON files under `folder`, and those in the archives under it."""
    for file in walk(folder, warn):
        if file.suffix == ".json" and file.is_file():
            yield file
        elif file.suffix.lower() == ".zip" and file.is_file():
            try:
                with open_archive(file) as archive:
                    for member in archive.infolist():  # PowerShell writes backslashes.
                        member.filename = member.filename.replace("\\", "/")
                    archive.NameToInfo = {member.filename: member for member in archive.infolist()}
                    names = sorted(name for name in archive.namelist() if name.endswith(".json"))
                    # macOS adds a file of its own, named ._NAME, for each that it packs.
                    members = [zipfile.Path(archive, name) for name in names]
                    yield from (member for member in members if not member.name.startswith("._"))
            except DAMAGE as error:
                warn(f"skipped the archive {file} ({error})")


def rank(record: Record) -> tuple[bool, bool, str]:
    """Of two records of one run the higher counts: an answer, then a scored one, then the later."""
    return is_settled(record), bool(record.errors), str(record.provenance.get("finished", ""))


def walk(folder: Path, warn: Warn) -> Iterator[Path]:
    """The files under `folder`. Links are followed, each folder once."""
    if folder.is_file():
        yield folder
        return
    seen = set()
    for parent, children, names in os.walk(
        folder, followlinks=True, onerror=lambda e: warn(f"skipped {e.filename}: {e.strerror}")
    ):
        if (real := os.path.realpath(parent)) in seen:
            children.clear()
            continue
        seen.add(real)
        children.sort()
        yield from (Path(parent, name) for name in sorted(names))


def read(path: File, *, arrays: bool, warn: Warn) -> Record | None:
    """The record in `path`; None if it is damaged, or is some other JSON file."""
    is_record = bool(NAME.fullmatch(path.name))
    try:
        document = json.loads(content_of(path))
        is_record |= isinstance(document, dict) and {"format", "key", "solver"} <= document.keys()
        return _decode(document, path, arrays) if is_record else None
    except NewerFormatError:
        raise
    except DAMAGE as error:
        if is_record and not isinstance(error, FileNotFoundError | NotADirectoryError):
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            warn(f"skipped the damaged record {path} ({cause}); `bench run` makes it again")
        return None


def _decode(document: dict[str, Any], path: File, with_arrays: bool) -> Record:
    if document["format"] > FORMAT:
        raise NewerFormatError(
            f"{path} has record format {document['format']}, and this version reads up to "
            f"{FORMAT}; upgrade fbsde-bench"
        )
    if document["format"] == 1:
        document = _SINCE_1 | {"warnings": []} | document
    document = _SINCE_2 | document
    shapes.check(document, shapes.Table(_FIELDS | shapes.RECORD))
    values = {name: document[name] for name in _FIELDS}
    if document["arrays"] is not None:
        file = cast(File, path.parent) / Path(document["arrays"]["file"]).name
        if not file.is_file() or _size(file) != document["arrays"]["bytes"]:
            raise ValueError(f"{file.name} is missing or has the wrong size")
        if with_arrays:
            values["arrays"] = unpack(file)[0]
    shapes.check_parts(values)
    return Record(**values)


def _size(file: File) -> int:
    return file.stat().st_size if isinstance(file, Path) else file.root.getinfo(file.at).file_size


def _files(path: Path) -> list[Path]:
    """The record at `path` and its own arrays, as far as they can be told."""
    try:
        arrays = path.with_name(json.loads(path.read_bytes())["arrays"]["file"])
    except DAMAGE:
        return [path]
    return [path, arrays] if arrays.name.startswith(f"{path.stem}.") else [path]
