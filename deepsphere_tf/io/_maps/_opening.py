"""Finding the files that hold maps, and opening each with the opener of its format."""

from __future__ import annotations

import collections
import contextlib
import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import Skipped
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._folders import files_below
from deepsphere_tf.io._maps._base import Maps
from deepsphere_tf.io._maps._bins import bins_of
from deepsphere_tf.io._maps._channels import Layout
from deepsphere_tf.io._maps._grid import GridMaps
from deepsphere_tf.io._maps._panorama import Crop
from deepsphere_tf.io._maps._registry import Format, find_format, registered
from deepsphere_tf.io._maps._sky import SkyMaps
from deepsphere_tf.io._skies import UnknownOrderingError

Opener = Callable[..., AbstractContextManager[Maps]]

# An ordering is evident if its neighbours differ by at most this share of the other's.
_MAX_ROUGHNESS_RATIO = 0.95
_UNREAD = {
    "HDF4": (".hdf", ".hdf4", ".h4", ".he4"),
    "BUFR": (".bufr", ".bfr"),
    "the Unified Model's PP format": (".pp",),
    "NIfTI or CIFTI": (".nii",),
    "E57": (".e57",),
    "MATLAB's format": (".mat",),
    "PyTorch's format": (".pt", ".pth"),
    "Parquet": (".parquet",),
    "a pickle": (".pkl", ".pickle"),
}
_ADVICE = (
    "Load it in Python, and pass the arrays or the xarray.Dataset to ds.tasks.train as `source`, "
    "or add an opener with ds.io.formats.register."
)


def form_of(path: Path) -> str | None:
    """Return the kind that a file's format is registered with, or None if it has no format.

    The file is not opened, so an "array" may turn out to be a sky, a panorama or a cloud.
    """
    file_format = _format_of(path)
    return file_format.kind if file_format else None


def stem(path: Path) -> str:
    """Return a file's name without its ending, and without that of any compression."""
    return archives.single(path).path.stem if path.is_file() else path.stem


def files_in(source: Path, skipped: Skipped) -> list[Path]:
    """List the files at or below a path, in a fixed order. A store, such as Zarr's, is one file."""
    if source.is_dir() and not _is_store(source):
        return list(files_below(source, (), skipped, _is_store))
    return [source]


@contextlib.contextmanager
def open_maps(
    paths: Sequence[Path],
    ordering: str = "",
    mask: str = "",
    labels: bool = False,
    formats: Sequence[Format] | None = None,
    wanted: Collection[str] = (),
    unwanted: Collection[str] = (),
    select: str = "",
    stacked: bool = False,
    expected: Collection[str] = (),
    crop: Crop | None = None,
) -> Iterator[Maps]:
    """Open one file, or several that hold different variables of the same steps.

    Args:
        paths: One of the groups that `together` returns, or the bins of a sky.
        ordering: "ring" or "nested", for a HEALPix file that does not state its own.
        mask: A file with which to mask a HEALPix map.
        labels: Whether a picture holds class numbers, and not colours.
        formats: The formats to choose from. By default, those registered in this process.
        wanted: The channels whose grid to read, in a file with several grids.
        unwanted: The channels that do not count in the choice of that grid.
        select: What to keep along the dimensions of gridded fields.
        stacked: Whether the rows of an array `(n, pixels)` are skies, and not channels.
        expected: The channels that will be read. An ensemble's members become channels such as
            z_0 and z_1 only if these name them.
        crop: The part of the sphere that a panorama shows, unless it states its own.
    """
    options = {
        "ordering": ordering,
        "mask": mask,
        "labels": labels,
        "stacked": stacked,
        "crop": crop,
    }
    with contextlib.ExitStack() as stack:
        first = _open(paths[0], formats, options, stack)
        if isinstance(first, SkyMaps) and paths[1:]:
            bins = (_open(path, formats, options, stack) for path in paths[1:])
            yield first.joined([*bins], bins_of(paths))
        elif isinstance(first, Maps):
            yield first
        else:
            others = {path: stack.enter_context(open_grid(path, formats)) for path in paths[1:]}
            files = [_as_one([others.get(p, first) for p in own]) for own in tile_sets(paths)]
            read = functools.partial(GridMaps, files, grids.is_zarr(paths[0]), wanted, unwanted)
            maps = read(select)
            if maps.members and not {*expected} <= maps.channels.keys():
                with contextlib.suppress(ValueError):
                    by_member = read(select, members_are_channels=True)
                    maps = by_member if {*expected} <= by_member.channels.keys() else maps
            yield maps


def tile_sets(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Group the paths that differ only in the number of a tile, if there are six of them."""
    by_name: dict[tuple[Path, bool], dict[int, Path]] = collections.defaultdict(dict)
    for path in paths:
        name, number = grids.tile_of(path) or (path, 0)
        by_name[name, name is path][number] = path
    sets: list[tuple[Path, ...]] = []
    for tiles in by_name.values():
        numbers = next((six for six in (range(6), range(1, 7)) if {*six} <= {*tiles}), range(0))
        numbers = numbers if len(tiles) <= 7 else range(0)  # A seventh is a nest.
        sets += [tuple(tiles[n] for n in numbers)] if numbers else []
        sets += [(path,) for n, path in tiles.items() if n not in numbers]
    return sets


def _as_one(tiles: list[grids.GridFile]) -> grids.GridFile:
    return grids.as_one_globe(tiles) if tiles[1:] else tiles[0]


def portable_opener(**arguments: Any) -> Opener:
    """Return `open_maps` with these arguments, for use in worker processes.

    It carries the formats with it, since a worker does not run the script that registered them.
    """
    return functools.partial(open_maps, formats=registered(), **arguments)


def opener_for(layout: Layout, **arguments: Any) -> Opener:
    """Return a `portable_opener` that reads files as those were read that a model learned from."""
    usual = {"ordering": layout.ordering, "select": layout.select, "stacked": layout.is_stack}
    return portable_opener(**usual | {"expected": layout.names} | arguments)


def unread_format(path: Path) -> str | None:
    """Return the name of a well-known format that has no opener, going by the file's ending."""
    suffix = archives.single(path).suffix if path.is_file() else ""
    return next((title for title, endings in _UNREAD.items() if suffix in endings), None)


def unread_error(path: Path, formats: Sequence[Format] | None = None) -> ValueError:
    """Return the error for a file that has no opener."""
    if title := unread_format(path):
        return ValueError(f"{path}: it is {title}, which is not read. {_ADVICE}")
    endings = " ".join(dict.fromkeys(e for known in formats or registered() for e in known.endings))
    return ValueError(
        f"{path}: expected a file whose name ends in one of {endings}. For another format, "
        "install its xarray backend, or add an opener with ds.io.formats.register."
    )


@contextlib.contextmanager
def open_grid(path: Path, formats: Sequence[Format] | None = None) -> Iterator[grids.GridFile]:
    """Open a file of any format that gives gridded fields, to read its variables one by one."""
    with contextlib.ExitStack() as stack:
        file = _open(path, formats, {}, stack)
        if isinstance(file, Maps):
            raise ValueError(f"{path}: expected fields on a grid, but it is a {file.kind} file.")
        yield file


def evident_ordering(arrays: Sequence[Path], stacked: bool = False) -> str:
    """Infer "ring" or "nested" for arrays that do not say, from which is clearly smoother.

    Return "" if neither is.
    """
    total = np.zeros(2)
    for path in arrays:
        try:
            with open_maps([path], stacked=stacked):
                continue
        except UnknownOrderingError:
            with open_maps([path], "ring", stacked=stacked) as maps:
                assert isinstance(maps, SkyMaps)
                total += maps.roughness()
    is_evident = total.min() < _MAX_ROUGHNESS_RATIO * total.max()
    return ["ring", "nested"][total.argmin()] if is_evident else ""


def _is_store(path: Path) -> bool:
    return path.is_dir() and find_format(path) is not None


def _format_of(path: Path, formats: Sequence[Format] | None = None) -> Format | None:
    """Return a path's format. Raise if it is neither a file nor a store."""
    file_format = find_format(path, formats) if path.exists() else None
    if file_format is None:
        archives.single(path)  # Raises for a folder or an absent file.
    return file_format


def _open(
    path: Path,
    formats: Sequence[Format] | None,
    options: dict[str, Any],
    stack: contextlib.ExitStack,
) -> Maps | grids.GridFile:
    """Call the opener of a file's format, with those options that it has parameters for."""
    formats = registered() if formats is None else formats
    if (file_format := _format_of(path, formats)) is None:
        raise unread_error(path, formats)
    parameters = list(inspect.signature(file_format.opener).parameters)[1:]
    if options.get("mask") and "mask" not in parameters:
        raise mask_error(path, options["mask"])
    options = {name: value for name, value in options.items() if name in parameters}
    if file_format.raw:
        opened = _entered(file_format.opener(path, **options), stack)
    else:
        unpacked = stack.enter_context(grids.unpacked_path(path))
        with grids.parsing(str(path)):
            opened = _entered(file_format.opener(unpacked, **options), stack)
    return _checked(opened, file_format, str(path))


def mask_error(path: Path, mask: str) -> ValueError:
    return ValueError(f"{path}: expected a HEALPix map in FITS or .npy, to apply the mask {mask}.")


def _entered(opened: Any, stack: contextlib.ExitStack) -> Any:
    return stack.enter_context(opened) if isinstance(opened, AbstractContextManager) else opened


def _checked(opened: Any, file_format: Format, label: str) -> Maps | grids.GridFile:
    """Return what an opener gave under the file's label. Raise unless it is of the right kind."""
    opener = getattr(file_format.opener, "__name__", "its opener")
    if hasattr(opened, "data_vars"):
        opened = grids.GridFile.from_dataset(opened, label)
    if not isinstance(opened, Maps | grids.GridFile):
        raise ValueError(
            f"{label}: {opener} returned a {type(opened).__name__}. An opener must return an "
            "xarray.Dataset, or the result of ds.io.formats.sky_maps or mesh_maps."
        )
    kind = opened.kind if isinstance(opened, Maps) else "grid"
    if file_format.kind not in (kind, "array"):
        raise ValueError(
            f"{label}: {opener} returned a {kind}, but is registered with "
            f"kind={file_format.kind!r}. Register it with kind={kind!r}."
        )
    opened.label = label
    return opened
