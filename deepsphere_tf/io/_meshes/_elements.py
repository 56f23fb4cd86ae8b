"""Tables whose rows hold numbers and lists of numbers: the body of a PLY or binary OFF file."""

import dataclasses
import itertools
import struct
from typing import NamedTuple

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import Statements, at_line, extend
from deepsphere_tf.io._meshes._polygons import check_count


class Property(NamedTuple):
    """Types are letters, which `struct` and NumPy read alike."""

    name: str
    type: str
    size_type: str = ""
    """For a list, the type of its length."""


@dataclasses.dataclass
class Element:
    name: str
    rows: int
    properties: list[Property]

    def __post_init__(self) -> None:
        check_count(f"rows of {self.name}", self.rows)

    def truncated(self) -> ValueError:
        return ValueError(
            f"expected {self.rows} rows of {self.name}, as the header says. Found fewer: "
            "the file is truncated or damaged."
        )


class Column(NamedTuple):
    sizes: np.ndarray
    """For a list, its length in each row."""
    values: np.ndarray


Tables = dict[str, dict[str, Column]]


def read_text(statements: Statements, elements: list[Element]) -> Tables:
    tables = {element.name: _text_rows(statements, element) for element in elements}
    for number, words in statements:
        if words[0].lstrip("-")[:1].isdecimal():
            raise at_line(number, words, "expected no more rows than the header says")
    return tables


def read_binary(data: bytes, at: int, order: str, elements: list[Element]) -> Tables:
    """From byte `at` to the end. `order` is `<` or `>`."""
    tables = {}
    for element in elements:
        try:
            rows = _even_rows(data, at, order, element)
            tables[element.name], at = rows or _uneven_rows(data, at, order, element, element.rows)
        except struct.error:
            raise element.truncated() from None
    if data[at:].strip(b"\0\r\n \x1a"):
        raise ValueError(
            f"expected {at} bytes, as the header says. Found {len(data)}: the file is damaged."
        )
    return tables


def _text_rows(statements: Statements, element: Element) -> dict[str, Column]:
    columns: list[tuple[list, list]] = [([], []) for _ in element.properties]
    rows = 0
    for number, words in itertools.islice(statements, element.rows if columns else 0):
        rows, at, first_line = rows + 1, 0, len(words)
        try:
            for field, (sizes, values) in zip(element.properties, columns, strict=True):
                size = 1
                if field.size_type:
                    extend(words, at := at + 1, statements)
                    check_count("numbers in a list", size := int(words[at - 1]))
                    sizes.append(size)
                extend(words, at + size, statements)
                values += [float(word.replace(",", ".")) for word in words[at : at + size]]
                at += size
            if first_line < at < len(words):
                raise ValueError(f"expected a row of {at} numbers")
        except ValueError as error:
            raise at_line(number, words, error) from None
    if columns and rows < element.rows:
        raise element.truncated()
    return _table(element, columns)


def _even_rows(
    data: bytes, at: int, order: str, element: Element
) -> tuple[dict[str, Column], int] | None:
    """All rows at once, if each list is as long throughout as in the first row."""
    if not element.rows or not element.properties:
        return _uneven_rows(data, at, order, element, 0)
    first, end = _uneven_rows(data, at, order, element, 1)
    row_bytes = end - at
    if (end := at + element.rows * row_bytes) > len(data):
        return None
    rows = np.frombuffer(data, np.uint8, end - at, at).reshape(-1, row_bytes)
    table = {}
    for field in element.properties:
        size, sizes = len(first[field.name].values), np.empty(0)
        if field.size_type:
            sizes, rows = _leading(rows, order + field.size_type, 1)
            if (sizes != size).any():
                return None
        values, rows = _leading(rows, order + field.type, size)
        table[field.name] = Column(sizes, values)
    return table, end


def _leading(rows: np.ndarray, kind: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` numbers of each row of bytes, and the remaining bytes."""
    width = count * np.dtype(kind).itemsize
    return rows[:, :width].ravel().view(kind), rows[:, width:]


def _uneven_rows(
    data: bytes, at: int, order: str, element: Element, rows: int
) -> tuple[dict[str, Column], int]:
    least = struct.calcsize(order + "".join(p.size_type or p.type for p in element.properties))
    if at + rows * least > len(data):
        raise element.truncated()
    columns: list[tuple[list, list]] = [([], []) for _ in element.properties]
    for _ in range(rows):
        for field, (sizes, values) in zip(element.properties, columns, strict=True):
            size = 1
            if field.size_type:
                (size,) = struct.unpack_from(order + field.size_type, data, at)
                check_count("numbers in a list", size)
                sizes.append(size)
                at += struct.calcsize(order + field.size_type)
            values += struct.unpack_from(layout := f"{order}{size}{field.type}", data, at)
            at += struct.calcsize(layout)
    return _table(element, columns), at


def _table(element: Element, columns: list[tuple[list, list]]) -> dict[str, Column]:
    return {
        field.name: Column(np.array(sizes), np.array(values, "f" if field.type == "f" else "d"))
        for field, (sizes, values) in zip(element.properties, columns, strict=True)
    }
