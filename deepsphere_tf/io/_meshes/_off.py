"""Parsing Geomview OFF files, text or binary, with colours, normals or a fourth coordinate."""

import itertools
import re
import struct

import numpy as np

from deepsphere_tf.io._meshes._elements import Element, Property, read_binary
from deepsphere_tf.io._meshes._mesh_text import (
    Statements,
    coordinates,
    extend_words,
    line_error,
    read_statements,
)
from deepsphere_tf.io._meshes._polygons import Polygons, check_count, polygons

_EXTRA_NUMBERS = {b"ST": 2, b"C": 4, b"N": 3}


def parse_off(data: bytes) -> Polygons:
    if header := re.match(rb"((?:ST|C|N)*)(4?)OFF[ \t]+BINARY[^\n]*\n", data):
        return _parse_binary(data, header)
    statements = read_statements(data)
    width, vertex_count, face_count = _read_header(statements)
    check_count("vertices", vertex_count)
    check_count("faces", face_count)
    vertices: list[list[float]] = []
    sizes, corners = list[int](), list[int]()
    for number, words in statements:
        try:
            if len(vertices) < vertex_count:
                vertices.append(coordinates(words, width))
            elif len(sizes) < face_count:
                size = int(words[0])
                check_count("corners", size)
                extend_words(words, size + 1, statements)
                corners += map(int, words[1 : size + 1])
                sizes.append(size)
            elif len(words) > 3 and all(map(str.isdecimal, words[:4])):
                raise ValueError(f"expected {face_count} faces, as the header says. Found more")
        except ValueError as error:
            raise line_error(number, words, error) from None
    if len(vertices) + len(sizes) < vertex_count + face_count:
        raise ValueError(
            f"expected {vertex_count} vertices and {face_count} faces, as the header says. "
            f"Found {len(vertices)} and {len(sizes)}: the file is truncated."
        )
    return polygons(_positions(np.array(vertices).reshape(-1, width)), sizes, corners)


def _read_header(statements: Statements) -> tuple[int, int, int]:
    """Return the numbers of coordinates per vertex, of vertices and of faces.

    The counts may follow the keyword without a space, as in ModelNet40's `OFF490 518 0`.
    """
    for row, (_, words) in enumerate(itertools.islice(statements, 20)):
        line = " ".join(words)
        if not row and re.fullmatch(r"\d+ \d+ \d+", line):  # The keyword is optional.
            return 3, int(words[0]), int(words[1])
        if header := re.fullmatch(r"(?i:ST|C|N)*?(4?)(n(?=OFF)|)(?i:OFF)([\d ]*)", line):
            break
    else:
        raise ValueError("expected the header OFF at the top of the file.")
    counts = header[3].split() or next(statements, (0, []))[1]
    if header[2]:
        if counts[:1] != ["3"]:
            raise ValueError(f"expected 3 dimensions after nOFF. Found {counts[:1]}.")
        counts = counts[1:] or next(statements, (0, []))[1]
    if len(counts) < 2 or not all(count.isdecimal() for count in counts):
        raise ValueError(
            f"expected the numbers of vertices and faces after OFF. Found {counts[:5]}."
        )
    return 4 if header[1] else 3, int(counts[0]), int(counts[1])


def _parse_binary(data: bytes, header: re.Match[bytes]) -> Polygons:
    if len(data) < header.end() + 12:
        raise ValueError("expected the numbers of vertices and faces: the file is truncated.")
    counts = struct.unpack_from(">2i", data, header.end())
    width = 4 if header[2] else 3
    extra = sum(count for letters, count in _EXTRA_NUMBERS.items() if letters in header[1])
    elements = [
        Element("vertex", counts[0], [Property(str(n), "f") for n in range(width + extra)]),
        Element("face", counts[1], [Property("corners", "i", "i"), Property("colour", "f", "i")]),
    ]
    tables = read_binary(data, header.end() + 12, ">", elements)
    vertices = np.stack([tables["vertex"][str(n)].values for n in range(width)], axis=1)
    return polygons(_positions(vertices), *tables["face"]["corners"])


def _positions(rows: np.ndarray) -> np.ndarray:
    """Return positions `(n, 3)`, dividing by the homogeneous coordinate if there is one."""
    return rows[:, :3] / rows[:, 3:] if rows.shape[1] == 4 else rows
