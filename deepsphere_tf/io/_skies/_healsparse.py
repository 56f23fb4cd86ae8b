"""HealSparse files: an image that says which coarse pixels are covered, then a block for each."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from deepsphere_tf._support import is_missing
from deepsphere_tf.io._skies._cells import Cells, area_of, is_nested_nside
from deepsphere_tf.io._skies._columns import Choice, Column, chosen, stacked, table_columns
from deepsphere_tf.io._skies._fits import Hdu
from deepsphere_tf.io._skies._images import image_parts, image_shape
from deepsphere_tf.io._skies._stored import Stored


def read_healsparse(coverage: Hdu, sparse: Hdu, choice: Choice) -> Stored:
    """The valid pixels, as cells: a run of equal values takes the memory of one."""
    coarse, nside = coverage.count("NSIDE"), sparse.count("NSIDE")
    valid_nsides = is_nested_nside(coarse) and is_nested_nside(nside) and coarse <= nside
    if not valid_nsides or image_shape(coverage) != (12 * coarse**2,):
        raise ValueError(
            f"expected a HealSparse coverage map that fits its NSIDE. Received nside_coverage="
            f"{coarse}, nside_sparse={nside} and the shape {image_shape(coverage)}."
        )
    length = (nside // coarse) ** 2
    origins = _first_pixels(coverage, 12 * coarse**2, length)
    blocks = _blocks(sparse, len(origins) + 1, length)
    channels = chosen(next(blocks)[0], choice)  # The first block stands for all that is uncovered.
    runs = []
    for origin, (columns, valid) in zip(origins, blocks, strict=True):
        columns, pixels = chosen(columns, choice), np.flatnonzero(valid)
        values = stacked([dataclasses.replace(c, raw=c.raw[pixels]) for c in columns])
        new = np.diff(pixels, prepend=-2) > 1
        new[1:] |= (values[1:] != values[:-1]).any(axis=1)
        runs.append((origin + pixels[new], origin + pixels[np.roll(new, -1)] + 1, values[new]))
    if not any(len(run[0]) for run in runs):
        raise ValueError("expected a HealSparse map with at least one valid pixel. It has none.")
    runs = [runs[n] for n in np.argsort(origins)]
    starts, ends, values = map(np.concatenate, zip(*runs, strict=True))
    cells = Cells(starts * area_of(nside), ends * area_of(nside), nside, stored_by_pixel=True)
    return Stored(values, cells, [c.label for c in channels], [c.unit for c in channels])


def _first_pixels(coverage: Hdu, size: int, length: int) -> np.ndarray:
    """Of each block but the first. The coverage map leads from a pixel's number to its place."""
    origins = np.arange(size) * length
    places = next(image_parts(coverage, size)).numbers() + origins
    used = np.flatnonzero(places)
    used = used[np.argsort(places[used])]
    if not np.array_equal(places[used], np.arange(1, len(used) + 1) * length):
        raise ValueError(
            f"it is damaged: its HealSparse coverage map does not lead to blocks of {length} "
            "pixels, as NSIDE claims."
        )
    return origins[used]


def _blocks(sparse: Hdu, count: int, length: int) -> Iterator[tuple[list[Column], np.ndarray]]:
    """Each block's channels, and which of its pixels are valid."""
    width = sparse.count("WWIDTH") if sparse.get("WIDEMASK") else 0
    items = length // 8 if sparse.get("BITPACK") else length * (width or 1)
    found = sparse.count("NAXIS2") if sparse.is_table else math.prod(image_shape(sparse))
    if found != count * items or not found:
        raise ValueError(
            f"it is damaged: its HealSparse coverage map and NSIDE claim {count * items} values, "
            f"and HDU {sparse} has {found}."
        )
    sentinel = sparse.real("SENTINEL")
    if sparse.is_table:
        yield from _record_blocks(sparse, length, sentinel)
        return
    for part in image_parts(sparse, items):
        if width or sparse.get("BITPACK"):
            bits = np.unpackbits(part.raw.astype(np.uint8), bitorder="little").reshape(length, -1)
            part = Column(bits, "BIT" if width else "")
        valid = _is_valid(part, 0 if width else sentinel).reshape(length, -1)
        yield part.bands(), valid.max(axis=1)


def _record_blocks(
    table: Hdu, length: int, sentinel: float | None
) -> Iterator[tuple[list[Column], np.ndarray]]:
    """A pixel is valid where its primary field is. Other whole fields have the default sentinel."""
    fields = [band for column in table_columns(table) for band in column.bands()]
    valid = _is_valid(chosen(fields, table.word("PRIMARY"))[0], sentinel)
    for n, field in enumerate(fields):
        if field.raw.dtype.kind == "i" and not field.zero and field.null is None:
            fields[n] = dataclasses.replace(field, null=np.iinfo(field.raw.dtype).min)
    for start in range(0, len(valid), length):
        rows = slice(start, start + length)
        yield [dataclasses.replace(field, raw=field.raw[rows]) for field in fields], valid[rows]


def _is_valid(column: Column, sentinel: float | None) -> np.ndarray:
    numbers = column.numbers()
    with np.errstate(all="ignore"):
        return ~is_missing(numbers) & (True if sentinel is None else numbers != sentinel)
