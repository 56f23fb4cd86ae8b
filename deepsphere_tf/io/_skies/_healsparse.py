"""Reading HealSparse files: a coverage map of coarse pixels, then a block for each covered one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from deepsphere_tf._support import is_missing
from deepsphere_tf.io._skies._cells import Cells, is_nested_nside, pixel_area
from deepsphere_tf.io._skies._columns import (
    Column,
    ColumnChoice,
    select_columns,
    stack_columns,
    table_columns,
)
from deepsphere_tf.io._skies._fits import Hdu
from deepsphere_tf.io._skies._images import image_parts, image_shape
from deepsphere_tf.io._skies._stored import StoredMap


def read_healsparse(coverage: Hdu, sparse: Hdu, choice: ColumnChoice) -> StoredMap:
    """Read the valid pixels as cells. Consecutive pixels with equal values become one cell."""
    coverage_nside, nside = coverage.count("NSIDE"), sparse.count("NSIDE")
    valid_nsides = (
        is_nested_nside(coverage_nside) and is_nested_nside(nside) and coverage_nside <= nside
    )
    if not valid_nsides or image_shape(coverage) != (12 * coverage_nside**2,):
        raise ValueError(
            f"its HealSparse coverage map does not fit its NSIDE cards: it has nside_coverage="
            f"{coverage_nside}, nside_sparse={nside} and the shape {image_shape(coverage)}."
        )
    block_pixels = (nside // coverage_nside) ** 2
    origins = _block_origins(coverage, 12 * coverage_nside**2, block_pixels)
    blocks = _blocks(sparse, len(origins) + 1, block_pixels)
    channels = select_columns(next(blocks)[0], choice)  # The first block is a placeholder.
    runs = []
    for origin, (columns, valid) in zip(origins, blocks, strict=True):
        columns, pixels = select_columns(columns, choice), np.flatnonzero(valid)
        values = stack_columns([dataclasses.replace(c, raw=c.raw[pixels]) for c in columns])
        starts_run = np.diff(pixels, prepend=-2) > 1
        starts_run[1:] |= (values[1:] != values[:-1]).any(axis=1)
        ends_run = np.roll(starts_run, -1)
        runs.append(
            (origin + pixels[starts_run], origin + pixels[ends_run] + 1, values[starts_run])
        )
    if not any(len(run[0]) for run in runs):
        raise ValueError("the HealSparse map has no valid pixel.")
    runs = [runs[n] for n in np.argsort(origins)]
    starts, ends, values = map(np.concatenate, zip(*runs, strict=True))
    cells = Cells(starts * pixel_area(nside), ends * pixel_area(nside), nside, stored_by_pixel=True)
    return StoredMap(values, cells, [c.label for c in channels], [c.unit for c in channels])


def _block_origins(coverage: Hdu, size: int, block_pixels: int) -> np.ndarray:
    """Return the number of the first pixel of each block, without the placeholder block.

    The coverage map holds the offset from a pixel's number to its index in the sparse map.
    """
    origins = np.arange(size) * block_pixels
    block_starts = next(image_parts(coverage, size)).numbers() + origins
    used = np.flatnonzero(block_starts)
    used = used[np.argsort(block_starts[used])]
    if not np.array_equal(block_starts[used], np.arange(1, len(used) + 1) * block_pixels):
        raise ValueError(
            "it is damaged: the offsets in its HealSparse coverage map do not match the blocks of "
            f"{block_pixels} pixels that NSIDE implies. Download or write the file again."
        )
    return origins[used]


def _blocks(
    sparse: Hdu, count: int, block_pixels: int
) -> Iterator[tuple[list[Column], np.ndarray]]:
    """Yield each block's channels, and a boolean mask of its valid pixels."""
    mask_bytes = sparse.count("WWIDTH") if sparse.get("WIDEMASK") else 0
    items = block_pixels // 8 if sparse.get("BITPACK") else block_pixels * (mask_bytes or 1)
    stored_items = sparse.count("NAXIS2") if sparse.is_table else math.prod(image_shape(sparse))
    if stored_items != count * items or not stored_items:
        raise ValueError(
            f"it is damaged: its HealSparse coverage map and NSIDE claim {count * items} values, "
            f"and HDU {sparse} has {stored_items}."
        )
    sentinel = sparse.real("SENTINEL")
    if sparse.is_table:
        yield from _record_blocks(sparse, block_pixels, sentinel)
        return
    for part in image_parts(sparse, items):
        if mask_bytes or sparse.get("BITPACK"):
            bits = np.unpackbits(part.raw.astype(np.uint8), bitorder="little").reshape(
                block_pixels, -1
            )
            part = Column(bits, "BIT" if mask_bytes else "")
        valid = _is_valid(part, 0 if mask_bytes else sentinel).reshape(block_pixels, -1)
        yield part.bands(), valid.max(axis=1)


def _record_blocks(
    table: Hdu, block_pixels: int, sentinel: float | None
) -> Iterator[tuple[list[Column], np.ndarray]]:
    """Yield the blocks of a map with several fields, as `_blocks` does.

    A pixel is valid where its primary field is. In signed integer fields, the type's minimum marks
    missing data.
    """
    fields = [band for column in table_columns(table) for band in column.bands()]
    valid = _is_valid(select_columns(fields, table.word("PRIMARY"))[0], sentinel)
    for n, field in enumerate(fields):
        if field.raw.dtype.kind == "i" and not field.zero and field.null is None:
            fields[n] = dataclasses.replace(field, null=np.iinfo(field.raw.dtype).min)
    for start in range(0, len(valid), block_pixels):
        rows = slice(start, start + block_pixels)
        yield [dataclasses.replace(field, raw=field.raw[rows]) for field in fields], valid[rows]


def _is_valid(column: Column, sentinel: float | None) -> np.ndarray:
    numbers = column.numbers()
    with np.errstate(all="ignore"):
        valid = ~is_missing(numbers)
        return valid if sentinel is None else valid & (numbers != sentinel)
