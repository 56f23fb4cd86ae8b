"""Reading meshes and point clouds, and projecting them onto the sphere."""

from deepsphere_tf.io._meshes._clouds import (
    CLOUD_SUFFIXES,
    TEXT_SUFFIXES,
    parse_shape,
    points_of,
    read_cloud,
    read_shape,
)
from deepsphere_tf.io._meshes._libraries import SCAN_SUFFIXES, is_surface, parse_surface
from deepsphere_tf.io._meshes._projection import Projector, centred, project_mesh
from deepsphere_tf.io._meshes._reading import (
    MAX_MESH_BYTES,
    MESH_SUFFIXES,
    mesh_bytes,
    naming_file,
    parse_mesh,
    read_mesh,
)
from deepsphere_tf.io._meshes._shells import POINTS, project_cloud, shell_channels

__all__ = [
    "CLOUD_SUFFIXES",
    "MAX_MESH_BYTES",
    "MESH_SUFFIXES",
    "POINTS",
    "SCAN_SUFFIXES",
    "TEXT_SUFFIXES",
    "Projector",
    "centred",
    "is_surface",
    "mesh_bytes",
    "naming_file",
    "parse_mesh",
    "parse_shape",
    "parse_surface",
    "points_of",
    "project_cloud",
    "project_mesh",
    "read_cloud",
    "read_mesh",
    "read_shape",
    "shell_channels",
]
