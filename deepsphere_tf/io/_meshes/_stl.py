"""STL, binary or as text."""

import re

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import at_line, coordinates, start_of, statements_of
from deepsphere_tf.io._meshes._polygons import Polygons, check_count, polygons

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])


def parse_stl(data: bytes) -> Polygons:
    # Binary files may begin with "solid" too, so their length decides.
    claimed = int.from_bytes(data[80:84], "little")
    length = 84 + _FACET.itemsize * claimed
    if len(data) != length and re.search(r"facet\s+normal|endsolid", start_of(data)):
        return _text(data)
    check_count("faces", claimed)
    if len(data) != length:
        raise ValueError(
            f"expected {claimed} faces in {length} bytes, as the header says. Found {len(data)} "
            "bytes: the file is truncated or damaged."
        )
    corners = np.frombuffer(data, _FACET, offset=84)["corners"]
    return polygons(corners, np.full(claimed, 3), np.arange(3 * claimed))


def _text(data: bytes) -> Polygons:
    """Any number of solids. Some programs write loops of more than three vertices."""
    vertices: list[list[float]] = []
    sizes, size, whole = [], 0, False
    for number, words in statements_of(data):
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
            raise at_line(number, words, error) from None
        whole = keyword.startswith("endsolid") or (
            whole and keyword not in ("solid", "facet", "vertex")
        )
    if not whole:
        raise ValueError("expected endsolid at the end. The file is truncated.")
    return polygons(vertices, sizes, np.arange(len(vertices)))
