"""Reading files wherever they lie: loose, in folders, compressed or in archives.

Archives are streamed and never unpacked, so a member's name is only a label.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Container, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Any

from deepsphere_tf._support import Skipped, StrPath
from deepsphere_tf.io._folders import (
    ARCHIVE_ENDING,
    HIDDEN,
    NO_FILES,
    files_below,
    is_hidden,
    member_path,
)
from deepsphere_tf.io._folders import entry_named as entry_named
from deepsphere_tf.io._folders import skip_others as skip_others
from deepsphere_tf.io._folders import stem as stem
from deepsphere_tf.io._unpacking import (
    DECOMPRESSORS,
    NamedError,
    Unpacked,
    check_size,
    naming_damage,
)

MAX_FILE_BYTES = 2**35  # One unpacked file. NOAA's largest by-year file has 1.4 GB.
MAX_ARCHIVE_BYTES = 2**41  # All members of one archive. SHREC'17 has some 10 GB a split.


@dataclasses.dataclass(frozen=True)
class Member:
    """One file. In an archive, it can be read only until the walk moves on."""

    file: Path
    """The file itself, or the archive that holds it."""
    name_in_archive: str | None
    path: PurePosixPath
    """Relative to where the walk began, without the archive and any compression ending."""
    _open: Callable[[], IO[bytes]]
    compression: str
    """The ending that `path` has lost, if any."""
    folders: tuple[str, ...] = ()
    """From where the walk began down to the file. An archive counts as a folder."""
    position: int = 0
    """In a zip file's index, where two members may have one name."""
    _zip: zipfile.ZipFile | None = None

    @property
    def label(self) -> str:
        return _label(self.file, self.name_in_archive)

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def split(self, names: Mapping[str, str], listed: str | None = None) -> str | None:
        """The split that its folders name, at any depth. Of several, the one held out most.

        The split that it is `listed` for wins, but cannot take it out of a test folder.
        """
        named = {names.get(folder.strip().lower()) for folder in self.folders}
        if "test" in named and listed not in (None, "test"):
            raise ValueError(
                f"{self.label} lies among the test files, but is listed for {listed}. "
                "Move the file, or correct the list."
            )
        return listed or held_out_most(named)

    def digest(self) -> bytes:
        """Equal for copies, however they are packed."""
        with self.open() as stream:
            return hashlib.file_digest(stream, "sha256").digest()

    def beside(self, name: str) -> "Member":
        """A file that this one links to. It must lie in the same folder, or below."""
        relative = PurePosixPath(posixpath.normpath(name.replace("\\", "/")))
        if not relative.is_absolute() and ".." not in relative.parts:
            if self.name_in_archive is None:
                file = self.file.parent / relative
                found = os.path.isfile(file)  # noqa: PTH113  # Path raises if the name is too long.
                if found and file.resolve().is_relative_to(self.file.parent.resolve()):
                    return _loose(file)
            elif self._zip is None:
                raise ValueError(f"it links to {name!r}, out of reach in a tar file. Unpack that.")
            else:
                with contextlib.suppress(KeyError):
                    return zip_member(
                        self._zip, str(member_path(self.name_in_archive).parent / relative)
                    )
        raise ValueError(
            f"it links to {name[:200]!r}. Expected that file in its own folder or below."
        )

    @contextlib.contextmanager
    def open(self, limit: int | None = None) -> Iterator[io.BufferedReader]:
        """The unpacked bytes, at most `limit` of them.

        When the block ends without error, a packed file is checked to its end, read or not.
        """
        with naming_damage(self.label):
            raw = self._open()
        with raw:
            unpacked = Unpacked(raw, self.compression, self.label, limit or MAX_FILE_BYTES)
            yield io.BufferedReader(unpacked, 2**16)
            if self.compression or self.name_in_archive is not None:
                unpacked.check_to_end()

    def read(self, limit: int | None = None) -> bytes:
        with self.open(limit) as stream:
            return stream.read()


def held_out_most(splits: Container[str | None]) -> str | None:
    """Of the splits that a file's folders name, the one that counts."""
    return next((split for split in ("test", "validation", "train") if split in splits), None)


def walk(
    source: StrPath, wanted: Callable[[str], bool] | None = None, skipped: Skipped | None = None
) -> Iterator[Member]:
    """Every file at or below `source`, in a fixed order. Walk to the end: a tar is checked there.

    `wanted` chooses, by lower-case name, which of a folder's files and archives to enter. The
    others go to `skipped`, with hidden files and broken links. Without it, the walk names them.
    """
    source = Path(source)
    if not source.exists():
        raise FileNotFoundError(f"{source}: no such file or folder.")
    root = source if source.is_dir() else source.parent
    with contextlib.nullcontext(skipped) if skipped else Skipped() as unused:
        for file in files_below(source, (), unused) if source.is_dir() else [source]:
            name, above = file.name.lower(), file.parent.relative_to(root).parts
            if wanted is not None and file != source and not wanted(name):
                unused.add(file, "of another kind")
                continue
            members, holders = iter([_loose(file)]), above
            if ARCHIVE_ENDING.search(name):
                members = (_zip_members if name.endswith(".zip") else _tar_members)(file, unused)
                holders = above if file == source else (*above, stem(file))
            for member in members:
                folders = (*holders, *member.path.parent.parts)
                path = PurePosixPath(*above, member.path)
                yield dataclasses.replace(member, path=path, folders=folders)


def single(path: StrPath) -> Member:
    """A file that the user named, which may be compressed."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"{file}: {'is a folder' if file.is_dir() else 'no such file'}.")
    return _loose(file)


def zip_member(archive: zipfile.ZipFile, name: str | int) -> Member:
    """One member of an open zip file, by its name or its position."""
    entry = archive.getinfo(name) if isinstance(name, str) else archive.infolist()[name]
    member = _member(Path(str(archive.filename)), entry.filename, lambda: archive.open(entry))
    check_size(member.label, entry.file_size, MAX_FILE_BYTES)
    if entry.flag_bits & 1:
        raise NamedError(f"{member.label} is encrypted. Unpack it with its password first.")
    return member


def _label(file: Path, name: str | None) -> str:
    return str(file) if name is None else f"{file}:{name}"


def _loose(file: Path) -> Member:
    return _member(file, None, functools.partial(file.open, "rb"))


def _member(file: Path, name: str | None, opener: Callable[..., Any]) -> Member:
    path = PurePosixPath(file.name) if name is None else member_path(name)
    if path.suffix.lower() in DECOMPRESSORS:
        return Member(file, name, path.with_suffix(""), opener, path.suffix.lower())
    return Member(file, name, path, opener, "")


def _zip_members(file: Path, skipped: Skipped) -> Iterator[Member]:
    with naming_damage(str(file)), zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        check_size(str(file), sum(entry.file_size for entry in entries), MAX_ARCHIVE_BYTES)
        # The index has no checksum, and a wrong length in it swallows the entries that follow.
        if any(b"PK\1\2" in entry.comment or "\0" in entry.orig_filename for entry in entries):
            raise zipfile.BadZipFile("its index is garbled")
        for position, entry in sorted(enumerate(entries), key=lambda pair: pair[1].filename):
            if entry.filename.endswith(("/", "\\")) and not entry.file_size:
                continue
            if is_hidden(entry.filename):
                skipped.add(_label(file, entry.filename), HIDDEN)
            else:
                yield dataclasses.replace(
                    zip_member(archive, position), position=position, _zip=archive
                )


def _tar_members(file: Path, skipped: Skipped) -> Iterator[Member]:
    with (
        _loose(file).open(MAX_ARCHIVE_BYTES) as stream,
        naming_damage(str(file)),
        tarfile.open(fileobj=stream, mode="r|", bufsize=2**16) as archive,
    ):
        while (entry := archive.next()) is not None:
            archive.members.clear()  # type: ignore[attr-defined]  # It would grow without bound.
            label = _label(file, entry.name)
            check_size(label, entry.size, MAX_FILE_BYTES)
            check_size(str(file), entry.offset_data + entry.size, MAX_ARCHIVE_BYTES)
            if entry.isfile() and not is_hidden(entry.name):
                yield _member(file, entry.name, functools.partial(archive.extractfile, entry))
            elif not entry.isdir():
                skipped.add(label, HIDDEN if entry.isfile() else NO_FILES)
        # tarfile stops quietly at a cut or a bad header. A whole archive ends in zeros.
        tail = iter(functools.partial(archive.fileobj.read, 2**20), b"")
        if {any(chunk) for chunk in tail} != {False}:
            raise EOFError("its end marker is missing")
