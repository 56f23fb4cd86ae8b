"""Atomic writes, so that a reader never sees half a file, and strict JSON."""

import contextlib
import errno
import itertools
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf._support._progress import UNPRINTABLE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

StrPath = str | os.PathLike[str]

_DISK_FULL_ERRORS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_NON_FINITE_KEY = "$float"


@contextlib.contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the block succeeds.

    The temporary name has the same suffixes, since some writers choose the format by them.
    """
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.{path.name[-50:]}")
    try:
        with naming_failure(path):
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def naming_failure(path: StrPath) -> Iterator[None]:
    """Turn a full disk, as any library reports it, into an `OSError` that names `path`."""
    try:
        yield
    except Exception as error:
        for number in _DISK_FULL_ERRORS:
            if os.strerror(number) in str(error):
                raise OSError(
                    number, f"{os.strerror(number)}. Make room, and try again to write", str(path)
                ) from error
        raise


def write_text(path: StrPath, text: str) -> None:
    """Write a UTF-8 text file atomically."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def json_text(value: Any, indent: int | None = None, *, ascii_only: bool = False) -> str:
    """Return strict JSON, in which NaN and infinities are null.

    Names stay readable in any script, unless `ascii_only` is set, as it should be for a stream of
    unknown encoding. Control characters, and the lone surrogates that stand for the bytes of a
    file name that is not UTF-8, are always escaped.
    """
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    text = json.dumps(finite, indent=indent, ensure_ascii=ascii_only)
    # A raw newline can only be indentation: within a string it is escaped already.
    return UNPRINTABLE.sub(lambda c: c[0] if c[0] == "\n" else f"\\u{ord(c[0]):04x}", text)


def write_json(
    path: StrPath, value: Any, indent: int | None = 2, *, lossless: bool = False
) -> None:
    """Write strict JSON, with null for NaN and infinities.

    With `lossless` they are objects such as {"$float": "Infinity"}, which `read_json` restores.
    """
    if lossless:
        value = json.loads(json.dumps(value), parse_constant=lambda word: {_NON_FINITE_KEY: word})
    write_text(path, json_text(value, indent) + "\n")


def save_figure(figure: "Figure", path: StrPath) -> None:
    """Save a figure atomically, in the format that the suffix names, or else as PNG."""
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110, format=Path(path).suffix[1:] or "png")


def read_json(path: StrPath) -> Any:
    """Read a JSON file. The bare NaN and Infinity of earlier releases are accepted."""

    def restore_float(fields: dict[str, Any]) -> Any:
        is_number = len(fields) == 1 and fields.get(_NON_FINITE_KEY) in (
            "NaN",
            "Infinity",
            "-Infinity",
        )
        return float(fields[_NON_FINITE_KEY]) if is_number else fields

    try:
        return json.loads(Path(path).read_bytes(), object_hook=restore_float)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: it is not valid JSON ({error}).") from error


def free_name(stem: Path, suffix: str = "") -> Path:
    """Return the first path of the form `STEM-1`, `STEM-2`, and so on, that is not taken."""
    names = (stem.with_name(f"{stem.name}-{n}{suffix}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
