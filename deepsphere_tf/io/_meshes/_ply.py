"""Stanford's PLY: as text, or binary in either byte order."""

import re

import numpy as np

from deepsphere_tf.io._meshes._elements import Element, Property, Tables, read_binary, read_text
from deepsphere_tf.io._meshes._mesh_text import Statements, at_line, statements_of
from deepsphere_tf.io._meshes._polygons import Polygons, polygons, strip

_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_WHOLE_TYPES = {
    "char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I",
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q",
}  # fmt: skip
_TYPES = _WHOLE_TYPES | {
    "float": "f",
    "double": "d",
    "float16": "e",
    "float32": "f",
    "float64": "d",
}


def parse_ply(data: bytes) -> Polygons:
    """Vertices, faces and triangle strips. Other elements and properties are passed over."""
    tables = _tables(data)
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


def _tables(data: bytes) -> Tables:
    # Where lines end in a bare carriage return, a line feed after the header is data.
    ending = rb"\r" if re.match(rb"ply\r(?!\r?\n)", data) else rb"\r*\n"
    if end := re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*" + ending, data[: 2**20]):
        order, elements = _header(statements_of(data[: end.end()]))
        if order:
            return read_binary(data, end.end(), order, elements)
    statements = statements_of(data)
    order, elements = _header(statements)
    if order:
        raise ValueError("expected binary data after the header: the file is truncated or damaged.")
    return read_text(statements, elements)


def _header(statements: Statements) -> tuple[str, list[Element]]:
    """The byte order, which is empty for text, and what the body holds."""
    order, elements = None, dict[str, Element]()
    fields: list[Property] = []
    for number, words in statements:
        match [word.lower() for word in words]:
            case ["format", name, *_] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, rows] if rows.isdecimal() and name not in elements:
                elements[name] = Element(name, int(rows), fields := [])
            case ["property", *_, name] if name in (field.name for field in fields):
                raise at_line(number, words, "expected each property once")
            case ["property", kind, name] if kind in _TYPES and elements:
                fields.append(Property(name, _TYPES[kind]))
            case ["property", "list", size, kind, name] if size in _WHOLE_TYPES and kind in _TYPES:
                fields.append(Property(name, _TYPES[kind], _TYPES[size]))
            case ["end_header"] if order is not None:
                return order, list(elements.values())
            case [first, *_] if first.startswith(("comment", "obj_info")):
                pass
            # A title may stand above. Among the elements, a line that is lost shifts the columns.
            case [first, *_] if elements or first in ("format", "element", "property"):
                raise at_line(number, words, "expected a PLY header. It is damaged")
    raise ValueError("expected a PLY header, down to end_header. Found none.")


def _vertex_lists(tables: Tables, element: str) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and contents of the lists of vertex numbers, under either usual name."""
    lists = {name: own for name, own in tables.get(element, {}).items() if own.sizes.size}
    names = [name for name in lists if name in ("vertex_indices", "vertex_index")] or list(lists)
    if not names:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    sizes, values = lists[names[0]]
    if len(names) > 1 or (values % 1).any():
        raise ValueError(f"expected one list of whole vertex numbers in {element}. Found {names}.")
    return sizes.astype(np.int64), values.astype(np.int64)
