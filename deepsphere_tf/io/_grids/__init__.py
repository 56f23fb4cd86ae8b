"""Fields on the grids of weather and climate models."""

from deepsphere_tf.io._grids._anemoi import is_anemoi, open_anemoi
from deepsphere_tf.io._grids._auxiliary import describes_grid
from deepsphere_tf.io._grids._axes import find_grid, is_time, role
from deepsphere_tf.io._grids._conventions import healpix_attributes
from deepsphere_tf.io._grids._engines import find_engine
from deepsphere_tf.io._grids._files import (
    GridFile,
    open_file,
    open_with_engine,
    seekable,
    unpacked_path,
)
from deepsphere_tf.io._grids._gathering import Source, as_one_globe, covers_globe, gathered
from deepsphere_tf.io._grids._grib import GRIB_ENDINGS, is_grib, open_grib
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._hdf5 import check_storage, checked_for_hdf5
from deepsphere_tf.io._grids._levels import (
    MAX_HECTOPASCALS,
    Level,
    is_vertical,
    level_of,
    levels_of,
)
from deepsphere_tf.io._grids._meshes_beside import may_be_mesh, tile_of, with_positions_from_beside
from deepsphere_tf.io._grids._names import flag_attributes, flag_classes, variable_name
from deepsphere_tf.io._grids._pairs import frames_of, true_frames
from deepsphere_tf.io._grids._plain import as_field, grid_at
from deepsphere_tf.io._grids._regrid import from_grid, split_pair, to_grid
from deepsphere_tf.io._grids._series import Series, Steps
from deepsphere_tf.io._grids._stored import naming, parsing
from deepsphere_tf.io._grids._units import conversion, is_difference, is_stated, stated_units
from deepsphere_tf.io._grids._values import VERSIONS, decoded
from deepsphere_tf.io._grids._weights import (
    Regridder,
    geometry_of,
    one_each,
    onto_grid,
    onto_sampling,
    pooling,
    spreading,
)
from deepsphere_tf.io._grids._writer import Output, writing
from deepsphere_tf.io._grids._zarr import is_zarr, through_netcdf

__all__ = [
    "GRIB_ENDINGS",
    "MAX_HECTOPASCALS",
    "VERSIONS",
    "Grid",
    "GridFile",
    "Level",
    "Output",
    "Regridder",
    "Series",
    "Source",
    "Steps",
    "as_field",
    "as_one_globe",
    "check_storage",
    "checked_for_hdf5",
    "conversion",
    "covers_globe",
    "decoded",
    "describes_grid",
    "find_engine",
    "find_grid",
    "flag_attributes",
    "flag_classes",
    "frames_of",
    "from_grid",
    "gathered",
    "geometry_of",
    "grid_at",
    "healpix_attributes",
    "is_anemoi",
    "is_difference",
    "is_grib",
    "is_stated",
    "is_time",
    "is_vertical",
    "is_zarr",
    "level_of",
    "levels_of",
    "may_be_mesh",
    "naming",
    "one_each",
    "onto_grid",
    "onto_sampling",
    "open_anemoi",
    "open_file",
    "open_grib",
    "open_with_engine",
    "parsing",
    "pooling",
    "role",
    "seekable",
    "split_pair",
    "spreading",
    "stated_units",
    "through_netcdf",
    "tile_of",
    "to_grid",
    "true_frames",
    "unpacked_path",
    "variable_name",
    "with_positions_from_beside",
    "writing",
]
