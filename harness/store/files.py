"""Files that are either whole or absent, and arrays without pickle."""

import errno
import io
import json
import os
import re
import secrets
import sys
import time
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from harness.errors import RequestError

DAMAGE = (
    *(OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, MemoryError),
    *(zipfile.BadZipFile, zlib.error),
)
"""What reading a damaged file can raise."""
LARGEST_ARCHIVE = 10**9
"""Bytes, unpacked. A small archive can unpack to more than any memory holds."""
LARGEST_DOCUMENT = 10**8
MOST_MEMBERS = 500_000
_WAITS = (0.05, 0.2, 0.5, 1.0, 2.0)
"""Seconds between tries to replace a file, which Windows refuses while a program reads it."""

File = Path | zipfile.Path


class StoreError(RequestError):
    """A folder cannot be written."""

    def __init__(self, path: Path, cause: OSError) -> None:
        fix = "choose a folder that can be written"
        if cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fix = "make room"
        elif isinstance(cause, PermissionError) and sys.platform == "win32":
            fix = f"close any program that has it open, or {fix}"
        super().__init__(
            f"cannot write {path}: {cause.strerror or cause}; what is stored is whole, so {fix}, "
            "and run the command again"
        )


def write(path: Path, content: bytes) -> None:
    """Write `path` so that no reader, and no crash, ever sees part of it."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for wait in _WAITS if sys.platform == "win32" else ():
            with suppress(PermissionError):
                draft.replace(path)
                return
            time.sleep(wait)
        draft.replace(path)
    except OSError as error:
        raise StoreError(path, error) from error
    finally:
        remove(draft)


def check_links(folder: Path, part: str = "") -> None:
    """Refuse to write in `part` of a folder that someone may have sent, if a link leads out."""
    home, top = os.path.realpath(folder), folder / part
    below = (Path(parent, name) for parent, names, _ in os.walk(top) for name in names)
    for path in chain([top], below):
        if not Path(os.path.realpath(path)).is_relative_to(home):
            raise RequestError(f"{path} is a link that leads out of {folder}; remove the link")


def remove(path: Path) -> None:
    """Delete a file that is no longer needed. One that stays does no harm."""
    with suppress(OSError):
        path.unlink()


def safe_name(name: str) -> str:
    """`name` as one harmless component of a path."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)[:80]


def pack(arrays: Mapping[str, np.ndarray], facts: Mapping[str, Any] | None = None) -> bytes:
    """The content of an .npz file, with `facts` as JSON in an array of that name."""
    members: dict[str, Any] = dict(arrays)
    if facts is not None:
        members["facts"] = np.frombuffer(json.dumps(facts).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **members)
    return buffer.getvalue()


def content_of(path: File) -> bytes:
    """The bytes of a file. Of a member of an archive, no more are unpacked than it declares."""
    if isinstance(path, Path):
        return path.read_bytes()
    with path.open("rb") as file:
        return file.read(path.root.getinfo(path.at).file_size)


def check_archive(archive: zipfile.ZipFile) -> None:
    """Raises ValueError if `archive` is too large, or if its size cannot be known beforehand."""
    members = archive.infolist()
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("only the usual compression, deflate, is read; unpack it")
    size = sum(member.file_size for member in members)
    documents = [member.file_size for member in members if member.filename.endswith(".json")]
    is_many = len(members) > MOST_MEMBERS
    if is_many or size > LARGEST_ARCHIVE or max(documents, default=0) > LARGEST_DOCUMENT:
        raise ValueError(
            f"it is too large, with {size / 1e6:,.0f} MB in {len(members):,} files; unpack it"
        )


def open_archive(path: Path) -> zipfile.ZipFile:
    """The archive at `path`, or the one inside it if it holds nothing else.

    Deflate packs each member apart, so many similar records take half the room if zipped twice.
    """
    with ExitStack() as opened:
        archive = opened.enter_context(zipfile.ZipFile(path))
        check_archive(archive)
        names = archive.namelist()
        if len(names) == 1 and names[0].lower().endswith(".zip"):
            archive = zipfile.ZipFile(io.BytesIO(content_of(zipfile.Path(archive, names[0]))))
            check_archive(archive)
            archive.filename = str(path)
        else:
            opened.pop_all()
        return archive


def unpack(path: File) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and the facts in the file that `pack` made."""
    with np.load(io.BytesIO(content_of(path)), allow_pickle=False) as archive:
        if isinstance(path, zipfile.Path):
            check_archive(archive.zip)
        arrays = dict(archive)
    facts = json.loads(arrays.pop("facts").tobytes()) if "facts" in arrays else {}
    return arrays, facts
