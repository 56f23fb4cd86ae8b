import bz2
import contextlib
import gzip
import io
import lzma
import os
import tarfile
import zipfile

import numpy as np
import pytest
from fuzzing import assert_survives

from deepsphere_tf._support import Skipped
from deepsphere_tf.io import _archives
from deepsphere_tf.io._arrays import read_npy

CONTENTS = {
    "a/one.txt": np.random.default_rng(0).bytes(3000),
    "../../out.txt": b"two",
    "a/._one.txt": b"hidden",
}


def archive(path, method=zipfile.ZIP_STORED):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", method) as file:
            for name, data in CONTENTS.items():
                file.writestr(name, data)
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else f"w:{path.suffix[1:]}") as file:
        for name, data in CONTENTS.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            file.addfile(entry, io.BytesIO(data))
    return path


def read_all(path):
    return {member.path.name: member.read() for member in _archives.walk(path)}


KINDS = ["x.zip", "x.tar", "x.tar.gz", "x.tar.xz", "x.tar.bz2"]
PACKERS = {"gz": gzip.compress, "xz": lzma.compress, "bz2": bz2.compress}
LONG = np.random.default_rng(1).bytes(200_000)


@pytest.mark.parametrize("name", KINDS)
def test_archives_are_streamed_and_write_nothing(name, tmp_path):
    folder = tmp_path / "deep" / "inside"
    folder.mkdir(parents=True)
    archive(folder / name)
    assert read_all(folder) == {"one.txt": CONTENTS["a/one.txt"], "out.txt": b"two"}
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == [name]


@pytest.mark.parametrize(
    ("name", "length"), [*((name, 1500) for name in KINDS), ("x.tar", 3584), ("x.tar.gz", -6)]
)
def test_a_truncated_archive_raises_with_its_file_name(name, length, tmp_path):
    path = archive(tmp_path / name)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(OSError, match=f"{name}.* is truncated or damaged.*again"):
        read_all(path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_ARCHIVE_BYTES"])
@pytest.mark.parametrize("name", ["x.zip", "x.tar.gz"])
def test_a_size_over_the_limit_is_refused_from_the_header(name, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(_archives, limit, 1000)
    with pytest.raises(OSError, match="more than the limit"):
        list(_archives.walk(archive(tmp_path / name)))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x55]) + data[at:][1:]


def read_the_start(member):
    with member.open() as stream, io.TextIOWrapper(stream, "latin-1") as text:
        return text.read(1)


@pytest.mark.parametrize("ending", PACKERS)
@pytest.mark.parametrize("fault", ["checksum", "cut", "second header", "junk", "empty"])
def test_a_compressed_file_is_checked_beyond_what_is_read(ending, fault, tmp_path):
    path, first, second = tmp_path / f"x.{ending}", PACKERS[ending](LONG), PACKERS[ending](b"end")
    path.write_bytes(first + bytes(8) + second + bytes(4))
    assert _archives.single(path).read() == LONG + b"end"
    faults = {
        "checksum": flipped(first, -3),
        "cut": first + second[:-2],
        "second header": first + flipped(second, 1),
        "junk": first + b"<html>",
        "empty": b"",
    }
    path.write_bytes(faults[fault])
    with pytest.raises(OSError, match=f"x.{ending} is truncated or damaged"):
        read_the_start(_archives.single(path))


def test_damage_that_a_reader_swallows_is_raised_all_the_same(tmp_path):
    (tmp_path / "x.bz2").write_bytes(bz2.compress(LONG)[:-9])
    with (
        pytest.raises(OSError, match="damaged"),
        _archives.single(tmp_path / "x.bz2").open() as stream,
        contextlib.suppress(OSError),
    ):
        stream.read()


def test_a_readers_own_error_is_not_called_damage(tmp_path):
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"x"))
    with pytest.raises(OSError, match="^disk full$"), _archives.single(tmp_path / "x.gz").open():
        raise OSError("disk full")


def test_zip_members_are_checked_to_their_end_and_may_share_a_name(tmp_path):
    path = tmp_path / "x.zip"
    with zipfile.ZipFile(path, "w") as file, pytest.warns(UserWarning, match="Duplicate"):
        file.writestr("a", LONG)
        file.writestr("a", b"second")
    assert [member.read() for member in _archives.walk(path)] == [LONG, b"second"]
    whole = path.read_bytes()
    index = whole.index(b"PK\1\2", len(LONG))
    for data, message in [
        (flipped(whole, len(LONG)), "x.zip:a is truncated or damaged"),
        (flipped(whole, index + 32), "x.zip is truncated or damaged"),  # A comment's length.
        (whole[: index + 10] + b"\x09" + whole[index + 11 :], "x.zip:a .*program"),  # Deflate64.
    ]:
        path.write_bytes(data)
        with pytest.raises(OSError, match=message):
            [read_the_start(member) for member in _archives.walk(path)]


def test_a_tar_is_checked_beyond_any_padding(tmp_path):
    padded = archive(tmp_path / "x.tar").read_bytes() + bytes(2**24 + 2**20)
    (tmp_path / "x.tgz").write_bytes(flipped(gzip.compress(padded, 1), -6))
    with pytest.raises(OSError, match="x.tgz is truncated or damaged"):
        list(_archives.walk(tmp_path / "x.tgz"))


def test_a_walk_reports_every_file_that_it_skips(tmp_path, capfd):
    (tmp_path / "sub").mkdir()
    for name in "used.txt", "notes.md", ".secret", "sub/deep.txt":
        (tmp_path / name).touch()
    (tmp_path / "broken.txt").symlink_to("nowhere")
    (tmp_path / "sub" / "up").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "pipe.txt")
    with tarfile.open(tmp_path / "x.tar", "w") as file:
        file.add(tmp_path / "broken.txt", "link.txt")
    skipped = Skipped()
    members = _archives.walk(tmp_path, lambda name: not name.endswith(".md"), skipped)
    assert [str(member.path) for member in members] == ["sub/deep.txt", "used.txt"]
    reported = {
        os.path.relpath(label, tmp_path)
        for labels in skipped.by_reason.values()
        for label in labels
    }
    assert reported == {".secret", "broken.txt", "notes.md", "pipe.txt", "sub/up", "x.tar:link.txt"}
    assert not capfd.readouterr().err
    list(_archives.walk(tmp_path))
    assert "broken.txt" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("file", "member", "split"),
    [
        ("a/TEST/1996/x.zip", "b/x", "test"),
        ("Test.zip", "train/x", "test"),
        ("test/x.zip", "/x", "test"),
        ("train/x.zip", "val\\x", "validation"),
        ("train/x.zip", "test", "train"),
        ("latest/x.zip", "x", None),
    ],
)
def test_folders_and_archives_name_the_split(file, member, split, tmp_path):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(tmp_path / file, "w") as packed:
        packed.writestr(member, b"")
    (walked,) = _archives.walk(tmp_path)
    assert walked.split({"train": "train", "val": "validation", "test": "test"}) == split


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, zipfile.ZIP_DEFLATED) for name in KINDS), ("x.zip", zipfile.ZIP_BZIP2)],
)
def test_damaged_archives(name, method, tmp_path):
    def read(path):
        return [member.read() for member in _archives.walk(path, skipped=Skipped())]

    assert_survives(read, archive(tmp_path / name, method), exact=name != "x.tar")


def test_array_headers_are_not_trusted():
    def stream(shape, descr="<f8"):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": descr, "fortran_order": False, "shape": shape}
        )
        return io.BytesIO(header.getvalue())

    for arguments, message in [
        (((10**12,),), "claims"),
        (((10**9,),), "truncated"),
        (((1,), "|O"), "plain numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_npy(stream(*arguments), "x.npy")
