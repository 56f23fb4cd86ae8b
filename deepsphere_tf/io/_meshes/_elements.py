"""Reading the body of a PLY or binary OFF file: tables of numbers and of lists of numbers."""

import dataclasses
import itertools
import struct
from typing import NamedTuple

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import Statements, extend_words, line_error
from deepsphere_tf.io._meshes._polygons import check_count


class Property(NamedTuple):
    """One column of an element. Types are format letters that `struct` and NumPy share."""

    name: str
    type: str
    size_type: str = ""
    """The type of a list's length, or "" if the property is a single number."""


@dataclasses.dataclass
class Element:
    """One table that the header declares, such as the vertices or the faces."""

    name: str
    rows: int
    properties: list[Property]

    def __post_init__(self) -> None:
        check_count(f"rows of {self.name}", self.rows)

    def truncation_error(self) -> ValueError:
        return ValueError(
            f"the file is truncated or damaged: it has fewer than the {self.rows} rows of "
            f"{self.name} that its header declares."
        )


class Column(NamedTuple):
    """The values of one property in all rows, concatenated."""

    sizes: np.ndarray
    """The list's length in each row. It is empty if the property is a single number."""
    values: np.ndarray


Tables = dict[str, dict[str, Column]]


def read_text(statements: Statements, elements: list[Element]) -> Tables:
    """Read a text body into columns, by the names of their element and property."""
    tables = {element.name: _read_text_rows(statements, element) for element in elements}
    for number, words in statements:
        if words[0].lstrip("-")[:1].isdecimal():
            raise line_error(number, words, "expected no more rows than the header says")
    return tables


def read_binary(data: bytes, offset: int, byte_order: str, elements: list[Element]) -> Tables:
    """Read a binary body, from byte `offset` to the end. `byte_order` is `<` or `>`."""
    tables = {}
    for element in elements:
        try:
            rows = _read_fixed_rows(data, offset, byte_order, element)
            tables[element.name], offset = rows or _read_variable_rows(
                data, offset, byte_order, element, element.rows
            )
        except struct.error:
            raise element.truncation_error() from None
    if data[offset:].strip(b"\0\r\n \x1a"):
        raise ValueError(
            f"the file is damaged: it has {len(data)} bytes, but its header declares {offset}."
        )
    return tables


def _read_text_rows(statements: Statements, element: Element) -> dict[str, Column]:
    columns: list[tuple[list, list]] = [([], []) for _ in element.properties]
    rows = 0
    for number, words in itertools.islice(statements, element.rows if columns else 0):
        rows += 1
        position, first_line_length = 0, len(words)
        try:
            for field, (sizes, values) in zip(element.properties, columns, strict=True):
                size = 1
                if field.size_type:
                    extend_words(words, position + 1, statements)
                    size = int(words[position])
                    position += 1
                    check_count("numbers in a list", size)
                    sizes.append(size)
                end = position + size
                extend_words(words, end, statements)
                values += [float(word.replace(",", ".")) for word in words[position:end]]
                position = end
            # A row that continues on further lines must end where a line does.
            if first_line_length < position < len(words):
                raise ValueError(f"expected a row of {position} numbers")
        except ValueError as error:
            raise line_error(number, words, error) from None
    if columns and rows < element.rows:
        raise element.truncation_error()
    return _to_columns(element, columns)


def _read_fixed_rows(
    data: bytes, offset: int, byte_order: str, element: Element
) -> tuple[dict[str, Column], int] | None:
    """Read all rows at once, and return their columns and the offset after them.

    Return None unless every list has the same length in each row.
    """
    if not element.rows or not element.properties:
        return _read_variable_rows(data, offset, byte_order, element, 0)
    first_row, end = _read_variable_rows(data, offset, byte_order, element, 1)
    row_bytes = end - offset
    end = offset + element.rows * row_bytes
    if end > len(data):
        return None
    rows = np.frombuffer(data, np.uint8, end - offset, offset).reshape(-1, row_bytes)
    table = {}
    for field in element.properties:
        size, sizes = len(first_row[field.name].values), np.empty(0)
        if field.size_type:
            sizes, rows = _split_leading(rows, byte_order + field.size_type, 1)
            if (sizes != size).any():
                return None
        values, rows = _split_leading(rows, byte_order + field.type, size)
        table[field.name] = Column(sizes, values)
    return table, end


def _split_leading(rows: np.ndarray, dtype: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Split rows of bytes into their first `count` numbers, flattened, and the remaining bytes."""
    width = count * np.dtype(dtype).itemsize
    return rows[:, :width].ravel().view(dtype), rows[:, width:]


def _read_variable_rows(
    data: bytes, offset: int, byte_order: str, element: Element, rows: int
) -> tuple[dict[str, Column], int]:
    """Read `rows` rows one by one, and return their columns and the offset after them."""
    min_row_bytes = struct.calcsize(
        byte_order + "".join(p.size_type or p.type for p in element.properties)
    )
    if offset + rows * min_row_bytes > len(data):
        raise element.truncation_error()
    columns: list[tuple[list, list]] = [([], []) for _ in element.properties]
    for _ in range(rows):
        for field, (sizes, values) in zip(element.properties, columns, strict=True):
            size = 1
            if field.size_type:
                (size,) = struct.unpack_from(byte_order + field.size_type, data, offset)
                check_count("numbers in a list", size)
                sizes.append(size)
                offset += struct.calcsize(byte_order + field.size_type)
            layout = f"{byte_order}{size}{field.type}"
            values += struct.unpack_from(layout, data, offset)
            offset += struct.calcsize(layout)
    return _to_columns(element, columns), offset


def _to_columns(element: Element, columns: list[tuple[list, list]]) -> dict[str, Column]:
    return {
        field.name: Column(np.array(sizes), np.array(values, "f" if field.type == "f" else "d"))
        for field, (sizes, values) in zip(element.properties, columns, strict=True)
    }
