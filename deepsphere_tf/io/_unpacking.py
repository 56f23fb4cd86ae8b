"""Streams of unpacked bytes, whose errors name the file that is damaged or too large."""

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

_CHUNK_BYTES = 2**16
_DAMAGE_ERRORS = (
    EOFError, OSError, OverflowError, ValueError, struct.error,
    lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class UnpackingError(OSError):
    """An error that already names its file, so an enclosing archive passes it on unchanged."""


def check_size(label: str, size: int, limit: int) -> None:
    if size > limit:
        raise UnpackingError(
            f"{label} unpacks to more than the limit of {limit / 2**30:g} GiB. "
            "If it is really that large, split it."
        )


@contextlib.contextmanager
def reporting_damage(label: str) -> Iterator[None]:
    """Turn a decompressor's or an archive reader's errors into one that names the file.

    Wrap only those calls, or an unrelated error would be reported as damage.
    """
    try:
        yield
    except (UnpackingError, FileNotFoundError, PermissionError):
        raise
    except NotImplementedError as error:
        raise UnpackingError(
            f"{label} is damaged, or packed in a way that cannot be read here ({error}). "
            "Unpack it with the program that made it."
        ) from error
    except _DAMAGE_ERRORS as error:
        raise UnpackingError(
            f"{label} is truncated or damaged ({error}). Download or copy it again."
        ) from error


class UnpackedStream(io.RawIOBase):
    """A stream that decompresses `raw`, by the suffix `compression`, up to `limit` bytes."""

    def __init__(self, raw: IO[bytes], compression: str, label: str, limit: int) -> None:
        self._chunks = DECOMPRESSORS.get(compression, _read_chunks)(raw)
        self._label, self._limit, self._bytes_read = label, limit, 0
        self._unread = memoryview(b"")
        self._error: OSError | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or memoryview(self._next_chunk())
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size

    def check_to_end(self) -> None:
        """Read the rest, to verify the final checksum and length. This works after `close` too."""
        while self._next_chunk():
            pass

    def _next_chunk(self) -> bytes:
        # Raise again: a reader that swallowed the error must not see a normal end of file.
        if self._error:
            raise self._error
        try:
            with reporting_damage(self._label):
                chunk = next(filter(None, self._chunks), b"")
            self._bytes_read += len(chunk)
            check_size(self._label, self._bytes_read, self._limit)
        except OSError as error:
            self._error = error
            raise
        return chunk


def _read_chunks(raw: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(functools.partial(raw.read, _CHUNK_BYTES), b"")


def _gzip(raw: IO[bytes]) -> Iterator[bytes]:
    with gzip.GzipFile(fileobj=raw, mode="rb") as stream:
        yield from _read_chunks(stream)
        if stream.mtime is None:
            raise EOFError("it is empty")


def _concatenated_streams(new_decompressor: Callable[[], Any], raw: IO[bytes]) -> Iterator[bytes]:
    """Decompress bz2 or xz streams that follow each other in one file.

    `bz2.open` and `lzma.open` would mistake a damaged later stream for the end of the file.
    """
    decompressor = new_decompressor()
    for data in _read_chunks(raw):
        while data or not (decompressor.eof or decompressor.needs_input):
            if decompressor.eof:
                if not (data := data.lstrip(b"\0")):  # Padding.
                    break
                decompressor = new_decompressor()
            yield decompressor.decompress(data, _CHUNK_BYTES)
            data = decompressor.unused_data
    if not decompressor.eof:
        raise EOFError("its end marker is missing")


_xz = functools.partial(_concatenated_streams, lambda: lzma.LZMADecompressor(memlimit=2**31))
_bz2 = functools.partial(_concatenated_streams, bz2.BZ2Decompressor)

DECOMPRESSORS: dict[str, Callable[[IO[bytes]], Iterator[bytes]]] = {
    ".gz": _gzip,
    ".tgz": _gzip,
    ".xz": _xz,
    ".txz": _xz,
    ".bz2": _bz2,
    ".tbz2": _bz2,
}
