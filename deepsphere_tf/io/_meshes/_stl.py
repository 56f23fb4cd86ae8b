"""Parsing STL files, binary or text."""

import re

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import (
    coordinates,
    line_error,
    read_statements,
    text_prefix,
)
from deepsphere_tf.io._meshes._polygons import Polygons, check_count, polygons

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])


def parse_stl(data: bytes) -> Polygons:
    # Binary files may begin with "solid" too, so their length decides.
    face_count = int.from_bytes(data[80:84], "little")
    length = 84 + _FACET.itemsize * face_count
    if len(data) != length and re.search(r"facet\s+normal|endsolid", text_prefix(data)):
        return _parse_text(data)
    check_count("faces", face_count)
    if len(data) != length:
        raise ValueError(
            f"expected {face_count} faces in {length} bytes, as the header says. Found {len(data)} "
            "bytes: the file is truncated or damaged."
        )
    corners = np.frombuffer(data, _FACET, offset=84)["corners"]
    return polygons(corners, np.full(face_count, 3), np.arange(3 * face_count))


def _parse_text(data: bytes) -> Polygons:
    """Parse a text STL file with any number of solids. A loop may have over three vertices."""
    vertices: list[list[float]] = []
    sizes, size, complete = [], 0, False
    for number, words in read_statements(data):
        keyword = words[0].lower()
        try:
            if keyword == "vertex":
                vertices.append(coordinates(words[1:]))
                size += 1
            elif size in (1, 2):
                raise ValueError("expected a loop of at least three vertices")
            elif size:
                sizes.append(size)
                size = 0
                check_count("faces", len(sizes))
        except ValueError as error:
            raise line_error(number, words, error) from None
        if keyword.startswith("endsolid"):
            complete = True
        elif keyword in ("solid", "facet", "vertex"):
            complete = False
    if not complete:
        raise ValueError("the file is truncated: it does not end with endsolid.")
    return polygons(vertices, sizes, np.arange(len(vertices)))
