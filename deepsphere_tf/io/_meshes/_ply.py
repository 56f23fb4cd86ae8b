"""Parsing Stanford PLY files: text, or binary in either byte order."""

import re

import numpy as np

from deepsphere_tf.io._meshes._elements import Element, Property, Tables, read_binary, read_text
from deepsphere_tf.io._meshes._mesh_text import Statements, line_error, read_statements
from deepsphere_tf.io._meshes._polygons import Polygons, polygons, strip

_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_INTEGER_TYPES = {
    "char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I",
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q",
}  # fmt: skip
_TYPES = _INTEGER_TYPES | {
    "float": "f",
    "double": "d",
    "float16": "e",
    "float32": "f",
    "float64": "d",
}


def parse_ply(data: bytes) -> Polygons:
    """Parse a PLY file's vertices, faces and triangle strips, ignoring everything else."""
    tables = _read_tables(data)
    vertex = tables.get("vertex", {})
    if not all(axis in vertex and not vertex[axis].sizes.size for axis in "xyz"):
        raise ValueError(f"expected a vertex with x, y and z. Found {list(vertex)}.")
    sizes, corners = _vertex_lists(tables, "face")
    lengths, strips = _vertex_lists(tables, "tristrips")
    triangles = strip(np.insert(strips, np.cumsum(lengths), -1))
    return polygons(
        np.stack([vertex[axis].values for axis in "xyz"], axis=1),
        np.concatenate([sizes, np.full(len(triangles), 3)]),
        np.concatenate([corners, triangles.ravel()]),
    )


def _read_tables(data: bytes) -> Tables:
    # Where lines end in a bare carriage return, a line feed after the header is data.
    ending = rb"\r" if re.match(rb"ply\r(?!\r?\n)", data) else rb"\r*\n"
    if end := re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*" + ending, data[: 2**20]):
        order, elements = _read_header(read_statements(data[: end.end()]))
        if order:
            return read_binary(data, end.end(), order, elements)
    statements = read_statements(data)
    order, elements = _read_header(statements)
    if order:
        raise ValueError("expected binary data after the header: the file is truncated or damaged.")
    return read_text(statements, elements)


def _read_header(statements: Statements) -> tuple[str, list[Element]]:
    """Return the byte order, which is "" for text, and the elements that the header declares."""
    order, elements = None, dict[str, Element]()
    fields: list[Property] = []
    for number, words in statements:
        match [word.lower() for word in words]:
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, rows] if rows.isdecimal() and name not in elements:
                fields = []
                elements[name] = Element(name, int(rows), fields)
            case ["property", *_, name] if name in (field.name for field in fields):
                raise line_error(number, words, "expected each property once")
            case ["property", kind, name] if kind in _TYPES and elements:
                fields.append(Property(name, _TYPES[kind]))
            case ["property", "list", size, kind, name] if (
                size in _INTEGER_TYPES and kind in _TYPES
            ):
                fields.append(Property(name, _TYPES[kind], _TYPES[size]))
            case ["end_header"] if order is not None:
                return order, list(elements.values())
            case [first, *_] if first.startswith(("comment", "obj_info")):
                pass
            # Allow a title at the top. Skipping a line among the elements would shift the columns.
            case [first, *_] if elements or first in ("format", "element", "property"):
                raise line_error(number, words, "the PLY header is damaged")
    raise ValueError("it has no complete PLY header, with a format line and end_header.")


def _vertex_lists(tables: Tables, element: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths and the concatenated values of an element's lists of vertex numbers."""
    lists = {name: column for name, column in tables.get(element, {}).items() if column.sizes.size}
    names = [name for name in lists if name in ("vertex_indices", "vertex_index")] or list(lists)
    if not names:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    sizes, values = lists[names[0]]
    if len(names) > 1 or (values % 1).any():
        raise ValueError(f"expected one list of whole vertex numbers in {element}. Found {names}.")
    return sizes.astype(np.int64), values.astype(np.int64)
