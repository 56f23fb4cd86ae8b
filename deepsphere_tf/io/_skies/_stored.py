"""A map as its file has it, in any layout."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from deepsphere_tf.io._skies._cells import Cells
from deepsphere_tf.io._skies._columns import Choice, Column, chosen, stacked
from deepsphere_tf.samplings import Healpix


@dataclasses.dataclass(frozen=True)
class Stored:
    values: np.ndarray
    """`(pixels or cells, channels)`, with NaN for gaps."""
    where: Healpix | Cells
    names: list[str]
    units: list[str]
    frame: str | None = None
    ordering: str | None = None
    """RING or NESTED, if the file says."""
    convention: str = ""
    """Its POLCCONV."""
    unread: tuple[str, ...] = ()
    """The file's other maps, where none was chosen."""

    @classmethod
    def of(cls, columns: list[Column], where: Healpix | Cells) -> Stored:
        return cls(stacked(columns), where, [c.label for c in columns], [c.unit for c in columns])


def from_array(
    column: Column, shape: tuple[int, ...], choice: Choice, nest: bool, nside: int | None = None
) -> Stored:
    """A whole sky, or a few of them, from an array that has no names."""
    if len(shape) > 2 or not math.prod(shape):
        raise ValueError(f"expected a map or a few of them. Received the shape {shape}.")
    raw = column.raw.reshape(shape[0] if shape else 1, -1)
    # healpy keeps several maps as rows, and we as columns: the longer axis is the pixels.
    pixels = 12 * nside**2 if nside and 12 * nside**2 in shape else max(raw.shape)
    sampling = Healpix(nside_of(pixels, nside), nest)
    if raw.shape == (pixels, pixels):
        raise ValueError(f"either axis of the shape {shape} may be the pixels. Save fewer maps.")
    maps = dataclasses.replace(column, raw=raw if len(raw) == pixels else raw.T)
    return Stored.of(chosen(maps.bands(), choice), sampling)


def is_whole_sky(pixels: int) -> bool:
    return pixels > 0 and pixels == 12 * math.isqrt(pixels // 12) ** 2


def nside_of(pixels: int, stated: int | None) -> int:
    if stated is not None and pixels != 12 * stated**2:
        raise ValueError(
            f"the header's NSIDE, {stated}, does not fit {pixels} pixels. Part of the sky needs a "
            "PIXEL column, as write_healpix makes."
        )
    if not is_whole_sky(pixels):
        raise ValueError(
            f"expected a whole sky of 12 * nside^2 pixels. Received {pixels}. Part of the sky "
            "needs a FITS file with explicit pixel numbers, as write_healpix makes."
        )
    return math.isqrt(pixels // 12)
