"""Records on disk: format 1, merging, damage, and what stays out of a record."""

import json
import os
import re
import shutil
import socket
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from harness import store
from harness.cli import main
from harness.record import Answer, Record
from harness.store import portable
from harness.store.files import StoreError
from harness.store.folder import Folder
from tests.harness.support import TOYS

FORMAT_1 = Path(__file__).with_name("format1")
"""Written by version 0.1.0. Every later version must read it as it is."""


@pytest.fixture
def folder(out):
    return Path(shutil.copytree(FORMAT_1 / "runs", out))


def load(*folders, warn=pytest.fail):
    return store.load(folders, arrays=True, warn=warn)


def test_the_docs_name_every_field_and_array(inline, folder, run):
    text = (Path(__file__).parents[2] / "docs/reference/records.md").read_text()
    names = {field.name for field in fields(Record)}
    run("truncated", settings={"updates": 2, "steps": 2})
    for record in load(folder):
        names |= {*record.arrays, *record.provenance, *record.errors, *record.starts}
    assert names <= set(re.findall(r"`(\w+)`", text))


def test_a_record_survives_saving_whatever_its_names(folder, tmp_path):
    record = replace(load(folder)[0], problem="../..", solver="a/b.c\0é", message="\ud800\n")
    path = store.save(record, tmp_path / "other")
    assert path.resolve().parents[2] == (tmp_path / "other").resolve()
    (again,) = load(tmp_path / "other")
    assert again == record
    np.testing.assert_equal(again.arrays, record.arrays)


def test_folders_merge_by_copying_or_by_naming_with_no_run_twice(folder, tmp_path):
    records, other = load(folder), tmp_path / "other"
    failure = next(record for record in records if record.status == "failed")
    answer = next(record for record in records if record.status == "ok")
    cured = replace(answer, key=failure.key, problem=failure.problem, solver=failure.solver)
    for record in (cured, answer, replace(answer, key="new", seed=9)):
        store.save(record, other)
    (other / "loop").symlink_to(tmp_path)
    named = load(folder, other, folder)
    assert len(named) == 7
    assert cured in named
    (other / "loop").unlink()
    shutil.copytree(folder, other, dirs_exist_ok=True)
    assert load(other) == named


def zipped(folder, archive):
    archive.parent.mkdir(exist_ok=True)
    return Path(shutil.make_archive(archive.with_suffix(""), "zip", folder))


def test_an_archive_is_read_as_its_folder_and_is_not_unpacked(folder, tmp_path, capsys):
    archive = zipped(folder, tmp_path / "shelf" / "runs.zip")
    with zipfile.ZipFile(archive, "a") as more:
        more.writestr("__MACOSX/._seed0-a-b.json", b"\0")
        more.writestr("notes.json", "{}")
    assert load(archive) == load(archive.parent, folder) == load(folder)
    np.testing.assert_equal(*([r.arrays for r in load(each)] for each in (archive, folder)))
    assert main(["report", str(archive.parent), "--runs", "--format", "json"]) == 0
    assert len(json.loads(capsys.readouterr().out)) == 6
    assert list(archive.parent.iterdir()) == [archive]


def test_an_archive_that_was_zipped_again_is_read_within_the_limits(folder, tmp_path, monkeypatch):
    inner = zipped(folder, tmp_path / "once" / "runs.zip")
    archive, notes = zipped(inner.parent, tmp_path / "twice" / "sent.zip"), []
    assert load(archive) == load(folder)
    np.testing.assert_equal(*([r.arrays for r in load(each)] for each in (archive, folder)))
    monkeypatch.setattr(store.files, "MOST_MEMBERS", 10)
    assert load(archive, warn=notes.append) == []
    assert [str(archive) in note and "too large" in note for note in notes] == [True]


@pytest.mark.parametrize("fault", ["cut short", "empty", "too large", "too many"])
def test_a_damaged_or_oversized_archive_is_named_and_skipped(fault, folder, tmp_path, monkeypatch):
    archive, notes = zipped(folder, tmp_path / "shelf" / "runs.zip"), []
    limit = {"too large": "LARGEST_ARCHIVE", "too many": "MOST_MEMBERS"}.get(fault)
    if limit:
        monkeypatch.setattr(store.files, limit, 10)
    else:
        archive.write_bytes(archive.read_bytes()[: 3000 * (fault == "cut short")])
    store.save(load(folder)[0], archive.parent)
    assert len(load(archive.parent, warn=notes.append)) == 1
    assert [str(archive) in note for note in notes] == [True]


def test_a_damaged_member_of_an_archive_costs_only_its_run(folder, tmp_path):
    archive, notes = zipped(folder, tmp_path / "shelf" / "runs.zip"), []
    with zipfile.ZipFile(archive) as opened:
        member = next(m for m in opened.infolist() if m.filename.endswith(".json"))
    content = bytearray(archive.read_bytes())
    content[member.header_offset + 200] ^= 0xFF
    archive.write_bytes(content)
    assert len(load(archive, warn=notes.append)) == 5
    assert [f"{archive}/{member.filename}" in note for note in notes] == [True]


def test_a_chunk_may_be_saved_while_another_command_removes_its_run(out, monkeypatch):
    def remove_folder(file):
        shutil.rmtree(out / "run.chunks")

    curve = dict.fromkeys(("curve_updates", "curve_seconds", "curve_y0"), np.empty(0))
    monkeypatch.setattr(os, "fsync", remove_folder)
    Folder(out, pytest.fail).save_chunk(Path("run"), 0, Answer(y0=np.ones((1, 1)), **curve))
    assert not list(out.iterdir())


def changed(**values):
    return lambda text: json.dumps(json.loads(text) | values)


DAMAGE = {
    "empty": lambda text: "",
    "cut short": lambda text: text[:200],
    "a list": lambda text: "[]",
    "too deep": lambda text: "[" * 100_000,
    "no seed": lambda text: text.replace('"seed"', '"sead"'),
    "a wrong status": changed(status="fine"),
    "a wrong type": changed(errors={"rel_error": "small"}),
    "not a number": changed(value=float("nan")),
    "no start points": changed(starts={}),
    "no arrays": changed(arrays={"file": "gone.npz", "bytes": 1}),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_record_is_named_and_skipped(damage, folder):
    path, notes = sorted(folder.rglob("seed1-*.json"))[0], []
    path.write_text(damage(path.read_text()))
    assert len(load(folder, warn=notes.append)) == 5
    assert [str(path) in note for note in notes] == [True]


def test_a_newer_format_is_named_and_other_files_are_left_alone(folder):
    path, notes = next(folder.rglob("*.json")), []
    path.write_text(changed(format=99)(path.read_text()))
    for name, text in {"notes.json": "{}", "table.json": "[1]", ".0a.tmp": "{"}.items():
        (folder / name).write_text(text)
    assert len(load(folder, warn=notes.append)) == 5
    (note,) = notes
    assert re.search(f"{path.name} has record format 99.*upgrade", note)


def test_a_write_that_fails_at_any_step_leaves_the_old_record_whole(folder, monkeypatch):
    before = load(folder)
    record = next(record for record in before if record.status == "ok")
    newer = replace(record, value=0.0, arrays={"y0": np.zeros((1, 1))})
    for good_writes in (0, 1):
        left = [None] * good_writes

        def sync(file, left=left):
            if not left:
                raise OSError(28, "No space left on device")
            left.pop()

        monkeypatch.setattr(os, "fsync", sync)
        with pytest.raises(StoreError, match="No space left"):
            store.save(newer, folder)
        assert load(folder) == before
        assert not list(folder.rglob("*.tmp"))


def test_a_read_only_folder_is_a_clear_error_and_can_be_read(folder, monkeypatch):
    before, user = load(folder), os.geteuid()
    monkeypatch.chdir(folder)
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555)
    os.seteuid(user or 65534)  # Permissions do not bind root.
    try:
        assert [
            store.records.read(p, arrays=True, warn=pytest.fail) for p in Path().rglob("*.json")
        ]
        with pytest.raises(StoreError, match="Permission denied"), Folder(Path(), print).writing():
            pass
    finally:
        os.seteuid(user)
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o755)
    assert load(folder) == before


def test_no_record_holds_a_folder_or_the_host_name(bench, out, tmp_path):
    bench("run --problem heat --solvers faulty --set how=file,segfault,witness --force --jobs 1")
    missing, crashed, _ = sorted(load(out), key=lambda record: record.settings["how"])
    assert missing.message.endswith("'.../weights.npy'")
    assert 'File "harness/plugins/solving.py"' in missing.traceback
    assert 'toys.py", line' in crashed.traceback
    assert missing.provenance["command"].endswith("witness --jobs 1 --plugin toys.py")
    for text in (path.read_text() for path in out.rglob("*.json")):
        assert not re.search(r"""["' ]/\w""", text)
        assert not [word for word in (str(tmp_path), str(TOYS.parent)) if word in text]
        assert f'"{socket.gethostname()}"' not in text


def test_a_stored_command_says_what_was_run_and_not_where():
    typed = "bench reproduce '/my files/a.toml' --out=/x --scheduler tcp://node:1 --plugin=/y/p.py"
    assert portable.command(typed) == "bench reproduce a.toml --plugin p.py"
    assert portable.text(r"no 'C:\Users\A B\w.npy'") == "no '.../w.npy'"
    assert portable.text("1 / 2 and a/b/c") == "1 / 2 and a/b/c"
