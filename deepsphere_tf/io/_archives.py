"""Reading files wherever they lie: loose, in folders, compressed or in archives.

Archives are streamed and never unpacked, so a member's name is only a label.
"""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from deepsphere_tf._support import StrPath

MAX_FILE_BYTES = 2**35  # One unpacked file. NOAA's largest by-year file has 1.4 GB.
MAX_ARCHIVE_BYTES = 2**41  # All members of one archive. SHREC'17 has some 10 GB a split.

_DECOMPRESSORS: dict[str, Callable[..., Any]] = {
    ".gz": gzip.open,
    ".tgz": gzip.open,
    ".xz": lzma.open,
    ".bz2": bz2.open,
}
_DAMAGE = (
    EOFError, gzip.BadGzipFile, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Member:
    """One file. In an archive, it can be read only until the walk moves on."""

    file: Path
    """The file itself, or the archive that holds it."""
    name_in_archive: str | None
    path: PurePosixPath
    """Relative to where the walk began, without the archive and any compression ending."""
    _open: Callable[[], IO[bytes]]
    _compression: str

    @property
    def label(self) -> str:
        return _label(self.file, self.name_in_archive)

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @contextlib.contextmanager
    def open(self, limit: int | None = None) -> Iterator[io.BufferedReader]:
        """The unpacked bytes. Reading more than `limit` of them is an error."""
        with _naming_damage(self.label), self._open() as raw:
            stream = _DECOMPRESSORS[self._compression](raw) if self._compression else raw
            yield io.BufferedReader(_Limited(stream, self.label, limit or MAX_FILE_BYTES), 2**16)

    def read(self, limit: int | None = None) -> bytes:
        with self.open(limit) as stream:
            return stream.read()


def walk(source: StrPath, wanted: Callable[[str], bool] | None = None) -> Iterator[Member]:
    """Every file at or below `source`, in a fixed order. Hidden files are passed over.

    `wanted` chooses, by lower-case name, which of a folder's files and archives to enter.
    """
    source = Path(source)
    if not source.exists():
        raise FileNotFoundError(f"{source}: no such file or folder.")
    root = source if source.is_dir() else source.parent
    for file in _files_below(source, set()) if source.is_dir() else [source]:
        name, inside = file.name.lower(), PurePosixPath(file.relative_to(root).as_posix())
        if wanted is not None and file != source and not wanted(name):
            continue
        if name.endswith(".zip"):
            yield from _zip_members(file, inside.parent)
        elif name.endswith((".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")):
            yield from _tar_members(file, inside.parent)
        else:
            yield _member(file, None, inside, functools.partial(file.open, "rb"))


def single(path: StrPath) -> Member:
    """A file that the user named, which may be compressed."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"{file}: {'is a folder' if file.is_dir() else 'no such file'}.")
    return _member(file, None, PurePosixPath(file.name), lambda: file.open("rb"))


def zip_member(archive: zipfile.ZipFile, name: str) -> Member:
    """One member of an open zip file."""
    file, entry = Path(str(archive.filename)), archive.getinfo(name)
    _check_size(_label(file, name), entry.file_size, MAX_FILE_BYTES)
    if entry.flag_bits & 1:
        raise OSError(f"{_label(file, name)} is encrypted. Unpack it with its password first.")
    return _member(file, name, PurePosixPath(name), lambda: archive.open(entry))


def _files_below(folder: Path, visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if _hidden(entry.name):
            continue
        if not entry.is_dir():
            yield entry
        elif entry.resolve() not in visited:
            yield from _files_below(entry, visited)


def _hidden(name: str) -> bool:
    parts = PurePosixPath(name).parts
    return any(part == "__MACOSX" or (part[0] == "." and part != "..") for part in parts)


def _label(file: Path, name: str | None) -> str:
    return str(file) if name is None else f"{file}:{name}"


def _member(
    file: Path, name: str | None, path: PurePosixPath, opener: Callable[..., Any]
) -> Member:
    if path.suffix.lower() in _DECOMPRESSORS:
        return Member(file, name, path.with_suffix(""), opener, path.suffix.lower())
    return Member(file, name, path, opener, "")


def _zip_members(file: Path, folder: PurePosixPath) -> Iterator[Member]:
    with _naming_damage(str(file)), zipfile.ZipFile(file) as archive:
        _check_size(
            str(file), sum(entry.file_size for entry in archive.infolist()), MAX_ARCHIVE_BYTES
        )
        for name in sorted(archive.namelist()):
            if not name.endswith("/") and not _hidden(name):
                member = zip_member(archive, name)
                yield dataclasses.replace(member, path=folder / member.path)


def _tar_members(file: Path, folder: PurePosixPath) -> Iterator[Member]:
    decompressed = _DECOMPRESSORS.get(file.suffix.lower(), open)
    with (
        _naming_damage(str(file)),
        decompressed(file, "rb") as stream,
        tarfile.open(fileobj=stream, mode="r|", bufsize=2**16) as archive,
    ):
        while (entry := archive.next()) is not None:
            archive.members.clear()  # type: ignore[attr-defined]  # It would grow without bound.
            _check_size(_label(file, entry.name), entry.size, MAX_FILE_BYTES)
            _check_size(str(file), entry.offset_data + entry.size, MAX_ARCHIVE_BYTES)
            if entry.isfile() and not _hidden(entry.name):
                opener = functools.partial(archive.extractfile, entry)
                yield _member(file, entry.name, folder / entry.name, opener)
        # tarfile stops quietly at a cut or a bad header. A whole archive ends in zeros.
        tail = archive.fileobj.read(2**24)
        if not tail or any(tail):
            raise EOFError("its end marker is missing")


def _check_size(label: str, size: int, limit: int) -> None:
    if size > limit:
        raise OSError(
            f"{label} unpacks to more than the limit of {limit / 2**30:g} GiB. "
            "If it is really that large, split it."
        )


@contextlib.contextmanager
def _naming_damage(label: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise OSError(
            f"{label} is truncated or damaged ({error}). Expected a whole archive or compressed "
            "file: download or copy it again."
        ) from error


class _Limited(io.RawIOBase):
    def __init__(self, stream: IO[bytes], label: str, limit: int) -> None:
        self._stream, self._label, self._limit, self._count = stream, label, limit, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(len(buffer))
        self._count += len(chunk)
        _check_size(self._label, self._count, self._limit)
        buffer[: len(chunk)] = chunk
        return len(chunk)
