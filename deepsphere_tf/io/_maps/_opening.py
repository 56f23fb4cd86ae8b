"""Finding the files with maps, and opening each by its kind."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from deepsphere_tf._support import Skipped
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._arrays import read_npy
from deepsphere_tf.io._folders import files_below
from deepsphere_tf.io._maps._base import Maps
from deepsphere_tf.io._maps._grid import GridMaps
from deepsphere_tf.io._maps._mesh import MeshMaps
from deepsphere_tf.io._maps._panorama import PICTURE_ENDINGS, PanoramaMaps
from deepsphere_tf.io._maps._sky import SkyMaps, roughness
from deepsphere_tf.io._maps._table import TableMaps
from deepsphere_tf.io._meshes import MESH_SUFFIXES, TEXT_SUFFIXES
from deepsphere_tf.io._skies import is_whole_sky

_EVIDENT = 0.95  # How much less neighbours must differ in one ordering than in the other.
_ENDINGS = {
    "grid": (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".zarr"),
    "sky": (".fits", ".fit", ".fts", ".fz", ".hsp", ".hs"),
    "array": (".npy",),
    "mesh": (*MESH_SUFFIXES, *TEXT_SUFFIXES),
    "points": (".csv", ".tsv", ".txt"),
    "panorama": PICTURE_ENDINGS,
}


def form_of(path: Path) -> str | None:
    """The kind of a file's maps, by its ending. An `array` is a sky, a panorama or a cloud."""
    ending = _ending(path)
    return next((form for form, endings in _ENDINGS.items() if ending in endings), None)


def stem(path: Path) -> str:
    """A file's name without its ending, and without that of any compression."""
    return path.stem if not path.is_file() else archives.single(path).path.stem


def files_in(source: Path, skipped: Skipped) -> list[Path]:
    """The files at or below a path, in a fixed order. A Zarr store is one file."""
    if source.is_dir() and not grids.is_zarr(source):
        return list(files_below(source, (), skipped, whole=grids.is_zarr))
    return [source]


@contextlib.contextmanager
def open_maps(
    paths: Sequence[Path], ordering: str = "", mask: str = "", labels: bool = False
) -> Iterator[Maps]:
    """Open one file, or several that hold different variables of the same steps.

    Args:
        paths: As `together` gives them.
        ordering: "ring" or "nested", for a HEALPix file that does not say.
        mask: A file with which to mask a HEALPix map.
        labels: Whether a picture holds class numbers, and not colours.
    """
    path = paths[0]
    form, ending, array = form_of(path), _ending(path), None
    if form == "array":
        with archives.single(path).open() as stream:
            array = read_npy(stream, str(path))
        is_sky = array.ndim < 3 and any(map(is_whole_sky, array.shape))
        # 48 by 96 is a panorama, though 48 pixels are also a sky.
        is_wide = array.ndim == 2 and 1 < array.shape[1] / max(1, len(array)) <= 3
        form = "panorama" if array.ndim > 1 and (is_wide or not is_sky) else "sky"
        form = "mesh" if form == "panorama" and array.shape[1:] in [(3,), (6,)] else form
    if mask and form != "sky":
        raise ValueError(f"{path}: expected a HEALPix map, to apply the mask {mask}.")
    if form == "grid":
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(grids.open_file(own, str(own))) for own in paths]
            yield GridMaps(files, ending)
    elif form == "sky":
        yield SkyMaps(path, ending, ordering, mask)
    elif form == "panorama":
        yield PanoramaMaps(path, array, labels)
    elif form == "points":
        yield _table(path, path.stat().st_ctime_ns, path.stat().st_size)
    elif form == "mesh":
        yield MeshMaps(path)
    else:
        known = " ".join(ending for endings in _ENDINGS.values() for ending in endings)
        raise ValueError(f"{path}: expected a file whose name ends in one of {known}.")


def together(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Each file alone, but for those of one folder with other variables on one grid and times."""
    alike = collections.defaultdict(list)
    for path in paths:
        key: tuple[object, ...] = (path,)
        names = set[str]()
        if len(paths) > 1 and path.exists() and form_of(path) == "grid":
            # A file that fails here fails again when it is read, and is named then.
            with contextlib.suppress(OSError, ValueError), open_maps([path]) as maps:
                assert isinstance(maps, GridMaps)
                key = (path.parent, maps.grid, *maps.times) if maps.times else key
                names = set(maps.channels)
        alike[key].append((path, names))
    groups: list[tuple[Path, ...]] = []
    for members in alike.values():
        files, variables = zip(*members, strict=True)
        disjoint = len(set().union(*variables)) == sum(map(len, variables))
        groups += [files] if disjoint else [(file,) for file in files]
    return groups


def evident_ordering(arrays: Sequence[Path]) -> str:
    """The ordering in which the HEALPix maps among these are clearly smoother, or nothing."""
    total = np.zeros(2)
    for path in arrays:
        with open_maps([path], "ring") as maps:
            total += roughness(path) if maps.kind == "sky" else 0
    return ["ring", "nested"][total.argmin()] if total.min() < _EVIDENT * total.max() else ""


def _ending(path: Path) -> str:
    if path.is_dir() and grids.is_zarr(path):
        return ".zarr"
    return archives.single(path).suffix


@functools.lru_cache(maxsize=2)
def _table(path: Path, *version: int) -> TableMaps:
    """A long series is read in many parts, and parsed once."""
    return TableMaps(path)
