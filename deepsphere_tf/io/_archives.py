"""Reading files wherever they lie: loose, in folders, compressed or in archives.

Archives are streamed and never unpacked, so a member's name is never used as a path on disk.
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
    NOT_REGULAR_FILES,
    files_below,
    is_hidden,
    member_path,
)
from deepsphere_tf.io._folders import entry_named as entry_named
from deepsphere_tf.io._folders import skip_others as skip_others
from deepsphere_tf.io._folders import stem as stem
from deepsphere_tf.io._unpacking import (
    DECOMPRESSORS,
    UnpackedStream,
    UnpackingError,
    check_size,
    reporting_damage,
)

MAX_FILE_BYTES = 2**35  # One unpacked file. NOAA's largest by-year file has 1.4 GB.
MAX_ARCHIVE_BYTES = 2**41  # All members of one archive. SHREC'17 has some 10 GB a split.


@dataclasses.dataclass(frozen=True)
class Member:
    """One file, on disk or inside an archive.

    A member of an archive can be read only until `walk` yields the next member.
    """

    file: Path
    """The file itself, or the archive that holds it."""
    name_in_archive: str | None
    path: PurePosixPath
    """The path from the walk's root, without the archive's name or a suffix such as `.gz`."""
    _open: Callable[[], IO[bytes]]
    compression: str
    """The compression suffix that was removed from `path`, such as ".gz", or "" for none."""
    folders: tuple[str, ...] = ()
    """The folders between the walk's root and the file. An archive counts as a folder."""
    position: int = 0
    """The member's number in its zip file, which tells apart two members with the same name."""
    _zip: zipfile.ZipFile | None = None

    @property
    def label(self) -> str:
        """The file's name in messages: `path`, or `archive:member`."""
        return _label(self.file, self.name_in_archive)

    @property
    def suffix(self) -> str:
        """The lower-case suffix without compression, such as ".csv" for `a.CSV.gz`."""
        return self.path.suffix.lower()

    def split(self, names: Mapping[str, str], listed: str | None = None) -> str | None:
        """Return the split that the file belongs to, or None if nothing assigns one.

        `names` maps lower-case folder names to splits. Folders count at any depth, and test wins
        over validation, which wins over train. `listed` is the split that a label file gives. It
        overrides the folders, but raises if it would take a file out of a test folder.
        """
        folder_splits = {names.get(folder.strip().lower()) for folder in self.folders}
        if "test" in folder_splits and listed not in (None, "test"):
            raise ValueError(
                f"{self.label} lies among the test files, but is listed for {listed}. "
                "Move the file, or correct the list."
            )
        return listed or held_out_most(folder_splits)

    def digest(self) -> bytes:
        """Return the SHA-256 of the unpacked bytes, so copies match however they are packed."""
        with self.open() as stream:
            return hashlib.file_digest(stream, "sha256").digest()

    def beside(self, name: str) -> "Member":
        """Return the file `name` that this one links to, which must be in its folder or below."""
        relative = PurePosixPath(posixpath.normpath(name.replace("\\", "/")))
        if not relative.is_absolute() and ".." not in relative.parts:
            if self.name_in_archive is None:
                file = self.file.parent / relative
                # Path.is_file would raise if the name is too long.
                exists = os.path.isfile(file)  # noqa: PTH113
                if exists and file.resolve().is_relative_to(self.file.parent.resolve()):
                    return _loose_member(file)
            elif self._zip is None:
                raise ValueError(
                    f"it links to {name!r}, but links cannot be followed inside a tar file. Unpack "
                    "the archive first."
                )
            else:
                with contextlib.suppress(KeyError):
                    return zip_member(
                        self._zip, str(member_path(self.name_in_archive).parent / relative)
                    )
        raise ValueError(
            f"it links to {name[:200]!r}, which is not in its own folder or below. Put the linked "
            "file there, and link to it by a relative path."
        )

    @contextlib.contextmanager
    def open(self, limit: int | None = None) -> Iterator[io.BufferedReader]:
        """Open a stream of the unpacked bytes, which raises if there are more than `limit`.

        When the `with` block ends without an error, the unread rest of a packed file is checked for
        damage too.
        """
        with reporting_damage(self.label):
            raw = self._open()
        with raw:
            unpacked = UnpackedStream(raw, self.compression, self.label, limit or MAX_FILE_BYTES)
            yield io.BufferedReader(unpacked, 2**16)
            if self.compression or self.name_in_archive is not None:
                unpacked.check_to_end()

    def read(self, limit: int | None = None) -> bytes:
        """Return all the unpacked bytes. Raise if there are more than `limit`."""
        with self.open(limit) as stream:
            return stream.read()


def held_out_most(splits: Container[str | None]) -> str | None:
    """Return the first of test, validation and train that is in `splits`, or None."""
    return next((split for split in ("test", "validation", "train") if split in splits), None)


def walk(
    source: StrPath, wanted: Callable[[str], bool] | None = None, skipped: Skipped | None = None
) -> Iterator[Member]:
    """Yield every file at or below `source`, also those inside archives, in a fixed order.

    Iterate to the end, because damage to a tar file may show only there.

    `wanted` gets the lower-case name of each file or archive in a folder, and says whether to read
    it. The others are added to `skipped`, as are hidden files and broken links. Without `skipped`,
    they are printed when the walk ends.
    """
    source = Path(source)
    if not source.exists():
        raise FileNotFoundError(f"{source}: no such file or folder.")
    root = source if source.is_dir() else source.parent
    with contextlib.nullcontext(skipped) if skipped else Skipped() as skipped_files:
        for file in files_below(source, (), skipped_files) if source.is_dir() else [source]:
            name, parents = file.name.lower(), file.parent.relative_to(root).parts
            if wanted is not None and file != source and not wanted(name):
                skipped_files.add(file, "of another kind")
                continue
            members, outer_folders = iter([_loose_member(file)]), parents
            if ARCHIVE_ENDING.search(name):
                members = (_zip_members if name.endswith(".zip") else _tar_members)(
                    file, skipped_files
                )
                outer_folders = parents if file == source else (*parents, stem(file))
            for member in members:
                folders = (*outer_folders, *member.path.parent.parts)
                path = PurePosixPath(*parents, member.path)
                yield dataclasses.replace(member, path=path, folders=folders)


def single(path: StrPath) -> Member:
    """Return the `Member` for one file on disk, which may be compressed."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"{file}: {'is a folder' if file.is_dir() else 'no such file'}.")
    return _loose_member(file)


def zip_member(archive: zipfile.ZipFile, name: str | int) -> Member:
    """Return one member of an open zip file, given its name or its position."""
    entry = archive.getinfo(name) if isinstance(name, str) else archive.infolist()[name]
    member = _make_member(Path(str(archive.filename)), entry.filename, lambda: archive.open(entry))
    check_size(member.label, entry.file_size, MAX_FILE_BYTES)
    if entry.flag_bits & 1:
        raise UnpackingError(f"{member.label} is encrypted. Unpack it with its password first.")
    return member


def _label(file: Path, name: str | None) -> str:
    return str(file) if name is None else f"{file}:{name}"


def _loose_member(file: Path) -> Member:
    return _make_member(file, None, functools.partial(file.open, "rb"))


def _make_member(file: Path, name: str | None, opener: Callable[..., Any]) -> Member:
    path = PurePosixPath(file.name) if name is None else member_path(name)
    if path.suffix.lower() in DECOMPRESSORS:
        return Member(file, name, path.with_suffix(""), opener, path.suffix.lower())
    return Member(file, name, path, opener, "")


def _zip_members(file: Path, skipped: Skipped) -> Iterator[Member]:
    with reporting_damage(str(file)), zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        check_size(str(file), sum(entry.file_size for entry in entries), MAX_ARCHIVE_BYTES)
        # The index has no checksum. A wrong length in it makes the next entries part of this one.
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
        _loose_member(file).open(MAX_ARCHIVE_BYTES) as stream,
        reporting_damage(str(file)),
        tarfile.open(fileobj=stream, mode="r|", bufsize=2**16) as archive,
    ):
        while (entry := archive.next()) is not None:
            archive.members.clear()  # type: ignore[attr-defined]  # It would grow without bound.
            label = _label(file, entry.name)
            check_size(label, entry.size, MAX_FILE_BYTES)
            check_size(str(file), entry.offset_data + entry.size, MAX_ARCHIVE_BYTES)
            if entry.isfile() and not is_hidden(entry.name):
                yield _make_member(file, entry.name, functools.partial(archive.extractfile, entry))
            elif not entry.isdir():
                skipped.add(label, HIDDEN if entry.isfile() else NOT_REGULAR_FILES)
        # tarfile stops silently at a truncation or a bad header. A complete archive ends in zeros.
        tail = iter(functools.partial(archive.fileobj.read, 2**20), b"")
        has_data = [any(chunk) for chunk in tail]
        if not has_data or any(has_data):
            raise EOFError("its end marker is missing")
