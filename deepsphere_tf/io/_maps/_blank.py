"""A file's points without its values, to write predictions on other points than the input's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._base import Maps
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._grid import GridMaps
from deepsphere_tf.io._maps._panorama import Crop, PanoramaMaps
from deepsphere_tf.io._maps._sky import SkyMaps
from deepsphere_tf.samplings import Healpix, Sampling, pack, to_lat_lon, unpack


class _Coordinate(msgspec.Struct, frozen=True):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    packed: str
    attrs: dict[str, Any]

    @classmethod
    def of(cls, dims: Sequence[Any], values: np.ndarray, attrs: Mapping[str, Any]) -> _Coordinate:
        values = values.astype(str) if values.dtype.kind == "O" else values
        packed = pack(values.ravel(), values.dtype.str)
        return cls(tuple(dims), values.shape, values.dtype.str, packed, plain_attributes(attrs))

    def as_variable(self) -> tuple:
        return self.dims, unpack(self.packed, self.dtype).reshape(self.shape), self.attrs


class Blank(msgspec.Struct, frozen=True):
    """The points of a sky, a panorama or a grid. A table's become a netCDF file of stations."""

    sky: dict[str, Any] = {}
    """The config of a sky's pixels."""
    frame: str = ""
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    coords: dict[str, _Coordinate] = {}
    """Those of a grid. A panorama has none."""
    attrs: dict[str, dict[str, Any]] = {}
    """Those of each variable of a grid."""
    crop: Crop | None = None

    @classmethod
    def of(cls, file: Maps, attrs: dict[str, dict[str, Any]], sampling: Sampling) -> Blank:
        """Describe a file and variables with these `attrs`. `sampling` covers all such files."""
        if isinstance(file, SkyMaps):
            sky = Healpix(file.sky.nside, file.sky.nest, file.sky.pixels)
            if (
                not sky.is_whole_sky
                and isinstance(sampling, Healpix)
                and sampling.nside == sky.nside
            ):
                pixels = sampling.index_in(Healpix(sky.nside, sky.nest))
                sky = Healpix(sky.nside, sky.nest, np.sort(pixels))
            return cls(sky.get_config(), file.frame)
        if isinstance(file, PanoramaMaps):
            return cls(shape=file.grid.shape, crop=file.crop)
        if isinstance(file, GridMaps):
            coords = {
                n: _Coordinate.of(c.dims, c.values, c.attrs) for n, c in file.grid.coords.items()
            }
            attrs = {name: own | file.grid.attrs for name, own in attrs.items()}
            return cls(dims=file.grid.dims, shape=file.grid.shape, coords=coords, attrs=attrs)
        lat, lon = to_lat_lon(sampling.xyz)
        coords = {
            "lat": _Coordinate.of(["station"], lat, {"units": "degrees_north"}),
            "lon": _Coordinate.of(["station"], lon, {"units": "degrees_east"}),
        }
        return cls(dims=("station",), shape=lat.shape, coords=coords, attrs=attrs)

    def as_maps(self, channels: Sequence[Channel], steps_of: Maps) -> Maps:
        """Return a file with these points and channels, and with the steps of another."""
        names, units = [c.name for c in channels], [c.unit for c in channels]
        file: Maps
        if self.sky:
            sky = Sampling.from_config(self.sky)
            assert isinstance(sky, Healpix)
            values = np.broadcast_to(np.float32(0), (sky.size, len(names)))
            file = SkyMaps(values, sky, names, units, self.frame)
            file.members = steps_of.members
            file.endings = steps_of.endings if steps_of.kind == "sky" else file.endings
        elif not self.coords:
            file = PanoramaMaps(Path(), np.zeros(self.shape, np.float32), crop=self.crop)
            file.channels = dict(zip(names, channels, strict=True))
        else:
            file = GridMaps([self._grid_file(steps_of)], is_zarr=steps_of.endings[0] == ".zarr")
            if isinstance(steps_of, GridMaps):
                file.members, file.ensemble = steps_of.members, steps_of.ensemble
        file.label = steps_of.label
        return file

    def _grid_file(self, steps_of: Maps) -> grids.GridFile:
        coords: dict[str, Any] = {name: each.as_variable() for name, each in self.coords.items()}
        sizes = {}
        if isinstance(steps_of, GridMaps):
            axis = steps_of.step_axis
            coords, sizes = coords | axis.coords, {axis.dim: axis.count} if axis.dim else {}
        elif steps_of.times:
            coords["time"], sizes = np.array(steps_of.times, "M8[s]"), {"time": steps_of.steps}
        zeros = np.broadcast_to(np.float32(0), (*sizes.values(), *self.shape))
        fields = {name: ((*sizes, *self.dims), zeros, own) for name, own in self.attrs.items()}
        dataset = optional_module("xarray", "climate").Dataset(fields, coords)
        return grids.GridFile.from_dataset(dataset, steps_of.label)


def plain_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return those attributes that JSON can hold."""
    arrays = {key: np.asarray(value) for key, value in attrs.items()}
    return {
        key: value.tolist()
        for key, value in arrays.items()
        if value.dtype.kind in "Uiub" or (value.dtype.kind == "f" and np.isfinite(value).all())
    }
