"""Fields on the grids of weather and climate models."""

from deepsphere_tf.io._grids._files import GridFile, open_file, seekable
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._regrid import from_grid, to_grid
from deepsphere_tf.io._grids._series import Series, Steps
from deepsphere_tf.io._grids._stored import naming, parsing
from deepsphere_tf.io._grids._units import conversion, stated_units
from deepsphere_tf.io._grids._values import decoded
from deepsphere_tf.io._grids._weights import onto_grid
from deepsphere_tf.io._grids._writer import Output, writing

__all__ = [
    "Grid",
    "GridFile",
    "Output",
    "Series",
    "Steps",
    "conversion",
    "decoded",
    "from_grid",
    "naming",
    "onto_grid",
    "open_file",
    "parsing",
    "seekable",
    "stated_units",
    "to_grid",
    "writing",
]
