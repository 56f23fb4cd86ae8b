"""Parsing Wavefront OBJ files."""

from deepsphere_tf.io._meshes._mesh_text import coordinates, line_error, read_statements
from deepsphere_tf.io._meshes._polygons import Polygons, check_count, polygons


def parse_obj(data: bytes) -> Polygons:
    """Parse an OBJ file's geometry, ignoring materials, normals, textures and groups."""
    vertices: list[list[float]] = []
    sizes, corners = [], []
    for number, words in read_statements(data):
        keyword = words[0].lower()
        try:
            if keyword == "v":
                vertices.append(coordinates(words[1:]))
                check_count("vertices", len(vertices))
            elif keyword in ("f", "fo"):
                indices = [int(word.partition("/")[0]) for word in words[1:]]
                if 0 in indices:
                    raise ValueError("expected vertex numbers that count from 1")
                # Negative numbers count back from the last vertex so far.
                corners += [n - 1 if n > 0 else len(vertices) + n for n in indices]
                sizes.append(len(indices))
                check_count("faces", len(sizes))
            elif keyword == "surf":
                raise ValueError("expected faces, not a free-form surface. Export it as polygons")
        except ValueError as error:
            raise line_error(number, words, error) from None
    return polygons(vertices, sizes, corners)
