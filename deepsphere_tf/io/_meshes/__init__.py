"""Meshes in their files, and their projection onto the sphere."""

from deepsphere_tf.io._meshes._projection import Projector, centred, project_mesh
from deepsphere_tf.io._meshes._reading import (
    MAX_MESH_BYTES,
    MESH_SUFFIXES,
    mesh_bytes,
    parse_mesh,
    read_mesh,
)

__all__ = [
    "MAX_MESH_BYTES",
    "MESH_SUFFIXES",
    "Projector",
    "centred",
    "mesh_bytes",
    "parse_mesh",
    "project_mesh",
    "read_mesh",
]
