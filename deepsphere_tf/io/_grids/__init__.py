"""Fields on the grids of weather and climate models."""

from deepsphere_tf.io._grids._axes import is_time
from deepsphere_tf.io._grids._files import GridFile, open_file, seekable
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._pairs import frames_of, true_frames
from deepsphere_tf.io._grids._plain import as_field
from deepsphere_tf.io._grids._regrid import flattened, from_grid, split_pair, to_grid
from deepsphere_tf.io._grids._series import Series, Steps, in_steps
from deepsphere_tf.io._grids._stored import naming, parsing
from deepsphere_tf.io._grids._units import conversion, stated_units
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
    "VERSIONS",
    "Grid",
    "GridFile",
    "Output",
    "Regridder",
    "Series",
    "Steps",
    "as_field",
    "conversion",
    "decoded",
    "flattened",
    "frames_of",
    "from_grid",
    "geometry_of",
    "in_steps",
    "is_time",
    "is_zarr",
    "naming",
    "one_each",
    "onto_grid",
    "onto_sampling",
    "open_file",
    "parsing",
    "seekable",
    "split_pair",
    "stated_units",
    "through_netcdf",
    "to_grid",
    "true_frames",
    "writing",
]
