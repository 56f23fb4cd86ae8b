"""The table of file formats behind `deepsphere_tf.io.formats`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from deepsphere_tf._support import one_of
from deepsphere_tf.io import _archives as archives

ENTRY_POINT_GROUP = "deepsphere_tf.formats"
_KINDS = ("grid", "sky", "mesh", "points", "panorama", "array")

OpenerT = TypeVar("OpenerT", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Format:
    """A registered opener. The other fields are the arguments of `register`."""

    opener: Callable[..., Any]
    endings: tuple[str, ...]
    kind: str
    detect: Callable[[Path], bool] | None
    raw: bool

    def matches(self, path: Path) -> bool:
        if path.is_file() and archives.single(path).path.name.lower().endswith(self.endings):
            return True
        # A test that reads a file's first bytes need not expect folders, or files of bytes.
        with contextlib.suppress(OSError, UnicodeError):
            return self.detect is not None and bool(self.detect(path))
        return False


_formats: list[Format] = []  # In the order of registration. The last one that matches is used.


def register(
    *endings: str,
    kind: str = "grid",
    detect: Callable[[Path], bool] | None = None,
    raw: bool = False,
) -> Callable[[OpenerT], OpenerT]:
    """Return a decorator that registers a function as the opener of a file format.

    The opener takes a `Path`. It returns an `xarray.Dataset` of fields on any grid, or the `Maps`
    of `sky_maps` or `mesh_maps`, or a context manager that gives one of these. If several formats
    match a file, the one that was registered last is used.

    Args:
        endings: The endings of the format's files, such as ".grd". Letter case is ignored, and
            the files may also be compressed, as in "a.grd.gz".
        kind: What the opener returns: "grid" for a data set, "sky" or "mesh". A folder is listed
            by kind before any file is opened. Our own formats also use "points", "panorama" and
            "array", which may turn out to be any kind.
        detect: Tells whether a path is of this format, whatever its ending. A folder for which it
            is true counts as one file.
        raw: Whether the opener itself unpacks compressed files, and names the file in its errors.
            By default, both are done for it.

    Examples:
        A text file with one row for each latitude:

        >>> import xarray
        >>> @ds.io.formats.register(".rows")
        ... def open_rows(path):
        ...     rain = ("lat", "lon"), np.loadtxt(path), {"units": "mm"}
        ...     return xarray.Dataset({"rain": rain}, {"lat": [-45, 45], "lon": [0, 120, 240]})
        >>> np.savetxt("monday.rows", [[0, 0, 0], [8, 8, 8]])
        >>> ds.io.formats.read("monday.rows", ds.Points(lat=[-45, 0, 45], lon=[0, 0, 0]))
        {'rain': array([0., 4., 8.])}
        >>> ds.io.formats.unregister(open_rows)
    """
    for ending in endings:
        if not (isinstance(ending, str) and re.fullmatch(r"(\.[^./\\]+)+", ending)):
            raise ValueError(
                f"{ending!r} is not a file ending. Give it with its dot, as in "
                "@ds.io.formats.register('.grd')."
            )
    if not (endings or detect):
        raise ValueError("A format needs an ending, such as '.grd', or a `detect` function.")
    one_of("`kind`", kind, _KINDS)

    def add(opener: OpenerT) -> OpenerT:
        _formats.append(Format(opener, tuple(map(str.lower, endings)), kind, detect, raw))
        return opener

    return add


def unregister(opener: Callable[..., Any]) -> None:
    """Remove a format, given its opener. Its files go back to any format that it had replaced.

    Examples:
        >>> @ds.io.formats.register(".tetra", kind="mesh")
        ... def open_tetra(path): ...
        >>> ds.io.formats.unregister(open_tetra)
        >>> ds.io.formats.unregister(open_tetra)
        Traceback (most recent call last):
        ValueError: open_tetra is not a registered opener.
    """
    others = [entry for entry in _formats if entry.opener != opener]
    if len(others) == len(_formats):
        raise ValueError(f"{getattr(opener, '__name__', opener)} is not a registered opener.")
    _formats[:] = others


def registered() -> tuple[Format, ...]:
    """Return all formats, those of installed packages included. Later ones take precedence."""
    _load_entry_points()
    return tuple(_formats)


def find_format(path: Path, formats: Sequence[Format] | None = None) -> Format | None:
    """Return the format of a file or a store, among `formats` or else all that are registered."""
    candidates = reversed(registered() if formats is None else formats)
    return next((candidate for candidate in candidates if candidate.matches(path)), None)


@functools.cache
def _load_entry_points() -> None:
    """Import the modules that installed packages name. They register their formats as they load."""
    from_script = [entry for entry in _formats if not _is_ours(entry)]
    entry_points = metadata.entry_points(group=ENTRY_POINT_GROUP)
    for entry_point in sorted(entry_points, key=lambda point: point.name):
        try:
            loaded = entry_point.load()
            if callable(loaded) and all(entry.opener != loaded for entry in _formats):
                raise TypeError("decorate it with @ds.io.formats.register(ENDING)")
        except Exception as error:  # A broken package must not keep other files from being read.
            warnings.warn(
                f"The file format {entry_point.name} ({entry_point.value}) is left out, because "
                f"it could not be loaded: {error!r}",
                stacklevel=2,
            )
    # What a script registered wins over installed packages, though it came first.
    _formats.sort(key=from_script.__contains__)


def _is_ours(entry: Format) -> bool:
    return getattr(entry.opener, "__module__", "") == "deepsphere_tf.io.formats"
