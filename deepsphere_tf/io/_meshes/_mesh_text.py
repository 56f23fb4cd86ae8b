"""The OBJ and OFF formats. Each parser returns vertices and polygons."""

import itertools
import re
from collections.abc import Iterator

MAX_ELEMENTS = 20_000_000

Parsed = tuple[list[list[float]], list[list[int]]]


def check_count(what: str, count: int) -> None:
    if not 0 <= count <= MAX_ELEMENTS:
        raise ValueError(
            f"expected at most {MAX_ELEMENTS} {what}. The file claims {count}: "
            "it is damaged, or needs to be simplified."
        )


def parse_obj(lines: Iterator[str]) -> Parsed:
    """Geometry only: materials, normals, texture coordinates and groups are passed over."""
    vertices: list[list[float]] = []
    polygons: list[list[int]] = []
    for number, words in _statements(lines):
        keyword = words[0].lower()
        try:
            if keyword == "v":
                vertices.append(_position(words[1:]))
                check_count("vertices", len(vertices))
            elif keyword == "f":
                indices = [int(word.partition("/")[0]) for word in words[1:]]
                if 0 in indices:
                    raise ValueError("expected vertex numbers that count from 1")
                # Negative numbers count back from the last vertex so far.
                polygons.append([n - 1 if n > 0 else len(vertices) + n for n in indices])
                check_count("faces", len(polygons))
        except ValueError as error:
            raise _at(number, words, error) from None
    return vertices, polygons


def parse_off(lines: Iterator[str]) -> Parsed:
    """Also with colours, and with the counts stuck to the header as in ModelNet40."""
    statements = _statements(lines)
    for _, words in itertools.islice(statements, 20):
        if header := re.fullmatch(r"(?:ST)?C?N?OFF([\d ]*)", " ".join(words), re.I):
            break
    else:
        raise ValueError("expected the header OFF at the top of the file.")
    counts = header[1].split() or next(statements, (0, []))[1]
    if len(counts) < 2 or not all(count.isdigit() for count in counts):
        raise ValueError(f"expected the numbers of vertices and faces after OFF. Found {counts}.")
    vertex_count, face_count = int(counts[0]), int(counts[1])
    check_count("vertices", vertex_count)
    check_count("faces", face_count)
    vertices: list[list[float]] = []
    polygons: list[list[int]] = []
    for number, words in itertools.islice(statements, vertex_count + face_count):
        try:
            if len(vertices) < vertex_count:
                vertices.append(_position(words))
            elif len(words) > (corners := int(words[0])):
                polygons.append([int(word) for word in words[1 : corners + 1]])
            else:
                raise ValueError(f"expected {corners} vertex numbers")
        except ValueError as error:
            raise _at(number, words, error) from None
    if len(vertices) + len(polygons) < vertex_count + face_count:
        raise ValueError(
            f"expected {vertex_count} vertices and {face_count} faces, as the header says. "
            f"Found {len(vertices)} and {len(polygons)}: the file is truncated."
        )
    return vertices, polygons


def _statements(lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that has any, without comments. A backslash continues a line."""
    carried: list[str] = []
    for number, line in enumerate(lines, 1):
        line = line.partition("#")[0].replace(";", " ").rstrip()
        if line.endswith("\\") and (carried or line.lower().split()[0] in ("v", "f")):
            carried += line[:-1].split()
        elif words := carried + line.split():
            yield number, words
            carried = []


def _position(words: list[str]) -> list[float]:
    x, y, z = [*words, "", "", ""][:3]
    try:
        return [float(x), float(y), float(z)]
    except ValueError:
        try:
            # Exporters in some countries write decimal commas.
            return [float(word.replace(",", ".")) for word in (x, y, z)]
        except ValueError:
            raise ValueError("expected three coordinates") from None


def _at(number: int, words: list[str], error: ValueError) -> ValueError:
    return ValueError(f"line {number}, {' '.join(words)[:50]!r}: {error}")
