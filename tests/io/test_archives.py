import io
import tarfile
import zipfile

import numpy as np
import pytest

from deepsphere_tf.io import _archives
from deepsphere_tf.io._arrays import read_npy

CONTENTS = {
    "a/one.txt": np.random.default_rng(0).bytes(3000),
    "../../out.txt": b"two",
    "a/._one.txt": b"hidden",
}


def archive(path):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as file:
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


KINDS = ["x.zip", "x.tar", "x.tar.gz", "x.tar.xz"]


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
def test_a_truncated_archive_is_named(name, length, tmp_path):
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
