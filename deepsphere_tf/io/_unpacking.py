"""Streams of unpacked bytes, which name their file when it is damaged or too large."""

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

_CHUNK = 2**16
_DAMAGE = (
    EOFError, OSError, OverflowError, ValueError, struct.error,
    lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class NamedError(OSError):
    """It names its file already, so the archive around that file leaves it as it is."""


def check_size(label: str, size: int, limit: int) -> None:
    if size > limit:
        raise NamedError(
            f"{label} unpacks to more than the limit of {limit / 2**30:g} GiB. "
            "If it is really that large, split it."
        )


@contextlib.contextmanager
def naming_damage(label: str) -> Iterator[None]:
    """Around calls to a decompressor or an archive's reader, and nothing else."""
    try:
        yield
    except (NamedError, FileNotFoundError, PermissionError):
        raise
    except NotImplementedError as error:
        raise NamedError(
            f"{label} is damaged, or packed in a way that cannot be read here ({error}). "
            "Unpack it with the program that made it."
        ) from error
    except _DAMAGE as error:
        raise NamedError(
            f"{label} is truncated or damaged ({error}). Expected a whole archive or compressed "
            "file: download or copy it again."
        ) from error


class Unpacked(io.RawIOBase):
    """The bytes of `raw`, decompressed as the ending `compression` says."""

    def __init__(self, raw: IO[bytes], compression: str, label: str, limit: int) -> None:
        self._chunks = DECOMPRESSORS.get(compression, _plain)(raw)
        self._label, self._limit, self._count = label, limit, 0
        self._rest = memoryview(b"")
        self._error: OSError | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(self._next())
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size

    def check_to_end(self) -> None:
        """Checksums and lengths stand at the end. This works after a reader has closed us, too."""
        while self._next():
            pass

    def _next(self) -> bytes:
        # A reader may swallow the error, and must not take what follows for the end.
        if self._error:
            raise self._error
        try:
            with naming_damage(self._label):
                chunk = next(filter(None, self._chunks), b"")
            self._count += len(chunk)
            check_size(self._label, self._count, self._limit)
        except OSError as error:
            self._error = error
            raise
        return chunk


def _plain(raw: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(functools.partial(raw.read, _CHUNK), b"")


def _gzip(raw: IO[bytes]) -> Iterator[bytes]:
    with gzip.GzipFile(fileobj=raw, mode="rb") as stream:
        yield from _plain(stream)
        if stream.mtime is None:
            raise EOFError("it is empty")


def _joined_streams(start: Callable[[], Any], raw: IO[bytes]) -> Iterator[bytes]:
    """`bz2.open` and `lzma.open` take a damaged later stream for the end of the file."""
    stream = start()
    for data in _plain(raw):
        while data or not (stream.eof or stream.needs_input):
            if stream.eof:
                if not (data := data.lstrip(b"\0")):  # Padding.
                    break
                stream = start()
            yield stream.decompress(data, _CHUNK)
            data = stream.unused_data
    if not stream.eof:
        raise EOFError("its end marker is missing")


_xz = functools.partial(_joined_streams, lambda: lzma.LZMADecompressor(memlimit=2**31))
_bz2 = functools.partial(_joined_streams, bz2.BZ2Decompressor)

DECOMPRESSORS: dict[str, Callable[[IO[bytes]], Iterator[bytes]]] = {
    ".gz": _gzip,
    ".tgz": _gzip,
    ".xz": _xz,
    ".txz": _xz,
    ".bz2": _bz2,
    ".tbz2": _bz2,
}
