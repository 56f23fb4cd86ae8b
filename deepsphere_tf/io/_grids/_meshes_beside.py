"""Positions that a model keeps in a file of their own, as SCRIP, MPAS, ICON and FV3 do."""

from __future__ import annotations

import functools
import math
import re
from pathlib import Path

from deepsphere_tf.io._grids._files import GridFile, open_file
from deepsphere_tf.io._grids._stored import StoredVariable

_MESH_NAME = re.compile(r"(?i).*(grid|mesh|scrip|static|init|coord|geo|domain).*\.nc4?")
_TILE = re.compile(r"(?i)(?<![a-z])(?:tile|face|panel)[-_.]?(\d)(?!\d)")
_MAX_CANDIDATES = 16

Positions = tuple[StoredVariable, StoredVariable]


def may_be_mesh(path: Path) -> bool:
    """Tell whether a file's name suggests that it holds the positions for others."""
    return bool(_MESH_NAME.fullmatch(path.name))


def tile_of(path: Path) -> tuple[Path, int] | None:
    """Return the path without its tile's number, and that number, if its name has one."""
    found = [*_TILE.finditer(path.as_posix())]
    if not found:
        return None
    start, end = found[-1].span(1)
    return Path(path.as_posix()[:start] + path.as_posix()[end:]), int(found[-1][1])


def with_positions_from_beside(file: GridFile, path: Path) -> GridFile:
    """Give a file without positions those of a mesh in its folder, or else in the one above."""
    if file.has_grid():
        return file
    for folder in path.absolute().parents[:2]:
        fitting = {}
        for mesh in _meshes_in(folder, folder.stat().st_mtime_ns, _number_of_tile(path)):
            for pair in _positions_in(mesh, mesh.stat().st_mtime_ns):
                if dims := _dimensions_for(pair[0], file):
                    fitting[pair[0].whole().astype("f4").tobytes()] = mesh, pair, dims
        if len(meshes := sorted({str(mesh) for mesh, *_ in fitting.values()})) > 1:
            raise ValueError(
                f"{file.label}: it has no positions, and both {meshes[0]} and {meshes[1]} have "
                "some that fit it. Move the wrong one away."
            )
        lent = {
            name + "_" * n: StoredVariable.of(dims, stored.whole(), stored.attrs)
            for n, (_, pair, dims) in enumerate(fitting.values())
            for name, stored in zip(("lat", "lon"), pair, strict=True)
        }
        if lent:
            return file.with_variables(lent)
    return file


def _number_of_tile(path: Path) -> int | None:
    return (tile_of(path) or (None, None))[1]


@functools.lru_cache(maxsize=16)
def _meshes_in(folder: Path, version: int, tile: int | None) -> list[Path]:
    meshes = (p for p in sorted(folder.iterdir()) if may_be_mesh(p) and _number_of_tile(p) == tile)
    return [path for path in meshes if path.is_file()][:_MAX_CANDIDATES]


@functools.lru_cache(maxsize=_MAX_CANDIDATES)
def _positions_in(path: Path, version: int) -> list[Positions]:
    """Read the pairs of latitudes and longitudes that a file gives for single points."""
    try:
        with open_file(path, str(path)) as file:
            pairs = file.positions()
            sizes = file.field("grid_dims").values[::-1] if file.find("grid_dims") else ()
    except (OSError, ValueError):  # If it is also an example, it is reported then.
        return []
    # SCRIP flattens a curvilinear grid, and states its shape with the fastest axis first.
    if pairs and len(sizes) == 2 and math.prod(sizes) == math.prod(pairs[0][0].shape):
        lat, lon = (
            StoredVariable.of(("", ""), p.whole().reshape(sizes), p.attrs) for p in pairs[0]
        )
        pairs.append((lat, lon))
    return pairs


def _dimensions_for(positions: StoredVariable, file: GridFile) -> tuple[str, ...]:
    """Return the file's dimensions that have the names of the positions', or else their shape."""
    rank, tails = len(positions.shape), set()
    for sizes in file.shapes():
        if "" not in positions.dims and positions.sizes.items() <= sizes.items():
            return positions.dims
        if tuple(sizes.values())[-rank:] == positions.shape:
            tails.add(tuple(sizes)[-rank:])
    is_named_otherwise = not any(sizes.keys() & positions.dims for sizes in file.shapes())
    return tails.pop() if len(tails) == 1 and is_named_otherwise else ()
