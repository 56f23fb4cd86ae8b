"""Fields on the grids of weather and climate models."""

from deepsphere_tf.io._grids._auxiliary import describes_grid
from deepsphere_tf.io._grids._axes import is_time
from deepsphere_tf.io._grids._engines import find_engine
from deepsphere_tf.io._grids._files import (
    GridFile,
    open_file,
    open_with_engine,
    seekable,
    unpacked_path,
)
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._levels import (
    MAX_HECTOPASCALS,
    Level,
    is_vertical,
    level_of,
    levels_of,
)
from deepsphere_tf.io._grids._names import flag_attributes, flag_classes, variable_name
from deepsphere_tf.io._grids._pairs import frames_of, true_frames
from deepsphere_tf.io._grids._plain import as_field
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
)
from deepsphere_tf.io._grids._writer import Output, writing
from deepsphere_tf.io._grids._zarr import is_zarr, through_netcdf

__all__ = [
    "MAX_HECTOPASCALS",
    "VERSIONS",
    "Grid",
    "GridFile",
    "Level",
    "Output",
    "Regridder",
    "Series",
    "Steps",
    "as_field",
    "conversion",
    "decoded",
    "describes_grid",
    "find_engine",
    "flag_attributes",
    "flag_classes",
    "frames_of",
    "from_grid",
    "geometry_of",
    "is_difference",
    "is_stated",
    "is_time",
    "is_vertical",
    "is_zarr",
    "level_of",
    "levels_of",
    "naming",
    "one_each",
    "onto_grid",
    "onto_sampling",
    "open_file",
    "open_with_engine",
    "parsing",
    "seekable",
    "split_pair",
    "stated_units",
    "through_netcdf",
    "to_grid",
    "true_frames",
    "unpacked_path",
    "variable_name",
    "writing",
]
