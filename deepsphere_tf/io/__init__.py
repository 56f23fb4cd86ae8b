"""Reading users' files onto samplings, and writing maps back."""

from deepsphere_tf.io._healpix import read_healpix, write_healpix
from deepsphere_tf.io._meshes import read_mesh
from deepsphere_tf.io._points import read_points
from deepsphere_tf.io._projection import project_mesh
from deepsphere_tf.io._regrid import from_grid, to_grid

__all__ = [
    "from_grid",
    "project_mesh",
    "read_healpix",
    "read_mesh",
    "read_points",
    "to_grid",
    "write_healpix",
]
