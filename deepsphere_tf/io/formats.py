"""The registry of file formats that `train`, `evaluate` and `predict` read.

A format is one function that opens a path, under the decorator `register`. An installed package
names the module that holds it in the entry point group `deepsphere_tf.formats`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of, whole_number
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io import _meshes as meshes
from deepsphere_tf.io._arrays import npy_shape, read_npy
from deepsphere_tf.io._maps._base import Maps
from deepsphere_tf.io._maps._mesh import MeshMaps
from deepsphere_tf.io._maps._opening import mask_error, open_maps
from deepsphere_tf.io._maps._panorama import PICTURE_ENDINGS, Crop, PanoramaMaps
from deepsphere_tf.io._maps._registry import register, unregister
from deepsphere_tf.io._maps._sky import SkyMaps
from deepsphere_tf.io._maps._stacks import holds_skies, is_stack_of_skies, open_sky_arrays
from deepsphere_tf.io._maps._surfaces import holds_surface_values, open_surface
from deepsphere_tf.io._maps._table import TableMaps
from deepsphere_tf.io._meshes._clouds import checked_cloud
from deepsphere_tf.io._meshes._reading import checked_mesh
from deepsphere_tf.io._skies import is_whole_sky
from deepsphere_tf.samplings import Healpix, Sampling

__all__ = ["Maps", "mesh_maps", "read", "register", "sky_maps", "unregister"]


def read(path: StrPath, sampling: Sampling, step: int = 0) -> dict[str, np.ndarray]:
    """Read one step of a file of any registered format onto a sampling, as training would.

    Returns:
        A map `(pixels,)` for each channel by its name, in the file's unit, with NaN where missing.

    Examples:
        Each pixel of a coarser sampling gets the mean of the four that it covers:

        >>> ds.io.write_healpix("sky.fits", np.arange(48.0), ds.Healpix(2), ["kappa"])
        >>> ds.io.formats.read("sky.fits", ds.Healpix(1))["kappa"][:3]
        array([1.5, 5.5, 9.5])
    """
    with open_maps([Path(path)]) as file:
        step = whole_number("step", step, 0, file.steps - 1)
        values = file.read(sampling, list(file.channels.values()), step)
        return dict(zip(file.channels, values.T, strict=True))


def sky_maps(
    channels: Mapping[str, ArrayLike],
    sampling: Healpix,
    units: Mapping[str, str] | None = None,
    frame: str = "",
) -> Maps:
    """Wrap HEALPix maps for an opener of the kind "sky". Predictions for them are written as FITS.

    Args:
        channels: A map `(pixels,)` for each name, with NaN or UNSEEN where missing.
        sampling: Their pixels, in either ordering, on all or part of the sky.
        units: The unit of each channel that has one.
        frame: "G", "C" or "E" for galactic, equatorial or ecliptic, if it is known.

    Examples:
        >>> @ds.io.formats.register(".f4", kind="sky")
        ... def open_floats(path):
        ...     return ds.io.formats.sky_maps({"T": np.fromfile(path, "f4")}, ds.Healpix(2))
        >>> np.arange(48, dtype="f4").tofile("map.f4")
        >>> ds.io.formats.read("map.f4", ds.Healpix(1))["T"][:3].tolist()
        [1.5, 5.5, 9.5]
        >>> ds.io.formats.unregister(open_floats)
    """
    if not isinstance(sampling, Healpix):
        raise ValueError(
            f"sky_maps needs a ds.Healpix, not {sampling}. For other points, return an "
            "xarray.Dataset with lat and lon as coordinates."
        )
    shapes = {name: np.shape(values) for name, values in channels.items()}
    if set(shapes.values()) != {(sampling.size,)}:
        raise ValueError(f"{sampling} needs maps of shape ({sampling.size},), not {shapes}.")
    units = {one_of("a name in `units`", name, channels): u for name, u in (units or {}).items()}
    return SkyMaps(
        np.stack([grids.decoded(np.ma.asarray(values)) for values in channels.values()], axis=1),
        sampling,
        names=list(channels),
        units=[units.get(name, "") for name in channels],
        frame=frame and one_of("`frame`", frame.upper(), ["G", "C", "E"]),
    )


def mesh_maps(vertices: ArrayLike, triangles: ArrayLike | None = None) -> Maps:
    """Wrap a mesh or a point cloud for an opener of the kind "mesh".

    Args:
        vertices: Positions `(n, 3)`, in any unit.
        triangles: Indices `(m, 3)` into the vertices, or None for a point cloud.

    Examples:
        >>> corners = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
        >>> faces = [[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]]
        >>> list(ds.io.formats.mesh_maps(corners, faces).channels)[:4]
        ['distance', 'cosine', 'sine', 'hull_distance']
    """
    if triangles is None:
        return MeshMaps((checked_cloud(vertices), np.empty((0, 3), np.int64)))
    return MeshMaps(checked_mesh(vertices, triangles))


# Our own formats. The first has the lowest precedence, so a backend gets only what is left.


def _has_xarray_backend(path: Path) -> bool:
    if not path.is_file():
        return False
    # For a compressed file, a backend can only go by the name that it has once unpacked.
    return grids.find_engine(path.with_name(archives.single(path).path.name)) is not None


@register(detect=_has_xarray_backend, raw=True)
@contextlib.contextmanager
def _open_with_xarray_backend(path: Path) -> Iterator[grids.GridFile]:
    with grids.unpacked_path(path) as unpacked:
        if (engine := grids.find_engine(unpacked)) is None:
            raise ValueError(
                f"{path}: none of the installed xarray backends can open its contents."
            )
        with grids.open_with_engine(unpacked, engine, str(path)) as file:
            yield file


@register(".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".zarr", detect=grids.is_zarr, raw=True)
@contextlib.contextmanager
def _open_netcdf(path: Path) -> Iterator[grids.GridFile]:
    with grids.open_file(path, str(path)) as file:
        yield grids.with_positions_from_beside(file, path)


@register(*grids.GRIB_ENDINGS, detect=grids.is_grib, raw=True)
def _open_grib(path: Path) -> contextlib.AbstractContextManager[grids.GridFile]:
    return grids.open_grib(path)


@register(detect=grids.is_anemoi, raw=True)
def _open_anemoi(path: Path) -> grids.GridFile:
    return grids.open_anemoi(path)


@register(detect=holds_surface_values, raw=True)
def _open_surface_values(path: Path) -> Any:
    return open_surface(path)


@register(detect=holds_skies, kind="array", raw=True)
def _open_sky_arrays(path: Path, ordering: str = "", mask: str = "", stacked: bool = False) -> Any:
    return open_sky_arrays(path, ordering, mask, stacked)


@register(".fits", ".fit", ".fts", ".fz", ".hsp", ".hs", kind="sky", raw=True)
def _open_sky(path: Path, ordering: str = "", mask: str = "") -> Maps:
    return SkyMaps.from_file(path, ordering, mask)


@register(".npy", kind="array", raw=True)
def _open_array(
    path: Path,
    ordering: str = "",
    mask: str = "",
    labels: bool = False,
    stacked: bool = False,
    crop: Crop | None = None,
) -> Any:
    """Open an array as a sky, a stack of skies, a point cloud or a panorama, going by its shape."""
    with archives.single(path).open() as stream:
        shape = npy_shape(stream, str(path))
    # 48 by 96 is a panorama, though 48 pixels are also a sky.
    is_wide = len(shape) > 1 and 1 < shape[1] / max(1, shape[0]) <= 3
    if is_stack_of_skies(shape):
        is_picture = is_wide and (shape[1] == 2 * shape[0] or not ordering)
        if stacked or not is_picture:
            return open_sky_arrays(path, ordering, mask, stacked)
    elif stacked and len(shape) == 2 and is_whole_sky(shape[1]):
        return open_sky_arrays(path, ordering, mask, stacked)
    if len(shape) < 2 or (len(shape) == 2 and any(map(is_whole_sky, shape)) and not is_wide):
        return _open_sky(path, ordering, mask)
    if mask:
        raise mask_error(path, mask)
    if shape[1:] in [(3,), (6,)]:
        return _open_mesh(path)
    with archives.single(path).open() as stream:
        return PanoramaMaps(path, read_npy(stream, str(path)), labels, crop)


@register(
    *(*meshes.MESH_SUFFIXES, *meshes.TEXT_SUFFIXES, *meshes.SCAN_SUFFIXES),
    kind="mesh",
    detect=meshes.is_surface,
    raw=True,
)
def _open_mesh(path: Path) -> Maps:
    return MeshMaps(meshes.read_shape(path))


@register(".csv", ".tsv", ".txt", kind="points", raw=True)
def _open_table(path: Path) -> Maps:
    return _cached_table(path, path.stat().st_ctime_ns, path.stat().st_size)


@functools.lru_cache(maxsize=2)
def _cached_table(path: Path, *version: int) -> TableMaps:
    """Parse a table once, though a long series is read in many parts."""
    return TableMaps(path)


@register(*PICTURE_ENDINGS, kind="panorama", raw=True)
def _open_picture(path: Path, labels: bool = False, crop: Crop | None = None) -> Maps:
    return PanoramaMaps(path, None, labels, crop)
