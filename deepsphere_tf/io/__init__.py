"""Reading users' files onto samplings, and writing maps back."""

from deepsphere_tf.io import _archives as archives  # noqa: F401
from deepsphere_tf.io import _grids as grids  # noqa: F401
from deepsphere_tf.io import _maps as maps  # noqa: F401
from deepsphere_tf.io import _meshes as meshes  # noqa: F401
from deepsphere_tf.io import _skies as skies  # noqa: F401
from deepsphere_tf.io import _tables as tables  # noqa: F401
from deepsphere_tf.io import formats
from deepsphere_tf.io._archives import Member as Member
from deepsphere_tf.io._arrays import read_npy as read_npy
from deepsphere_tf.io._grids import from_grid, to_grid
from deepsphere_tf.io._maps._surfaces import read_surface
from deepsphere_tf.io._meshes import project_cloud, project_mesh, read_cloud, read_mesh
from deepsphere_tf.io._skies import read_healpix, write_healpix
from deepsphere_tf.io._tables import read_points
from deepsphere_tf.io._tables import text as text

__all__ = [
    "formats",
    "from_grid",
    "project_cloud",
    "project_mesh",
    "read_cloud",
    "read_healpix",
    "read_mesh",
    "read_points",
    "read_surface",
    "to_grid",
    "write_healpix",
]
