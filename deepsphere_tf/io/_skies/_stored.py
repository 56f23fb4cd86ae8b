"""A map as it is stored in its file: on pixels, or on cells of several sizes."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from deepsphere_tf.io._skies._cells import Cells
from deepsphere_tf.io._skies._columns import Column, ColumnChoice, select_columns, stack_columns
from deepsphere_tf.samplings import Healpix


@dataclasses.dataclass(frozen=True)
class StoredMap:
    """The values of a map file, with what its header says about them."""

    values: np.ndarray
    """The values, `(pixels or cells, channels)`, with NaN for missing data."""
    where: Healpix | Cells
    """The pixels or cells that the rows of `values` belong to."""
    names: list[str]
    units: list[str]
    frame: str | None = None
    ordering: str | None = None
    """The pixel ordering, RING or NESTED, if the file states it."""
    convention: str = ""
    """The polarisation convention, from the POLCCONV card."""
    unread_hdus: tuple[str, ...] = ()
    """The other HDUs that hold maps, if the user did not choose one."""
    all_units: dict[str, str] = dataclasses.field(default_factory=dict)
    """The unit of each of the table's columns, read or not, by its name."""
    observed: str | None = None
    """The ISO time of the observation, if the header states one."""

    @classmethod
    def of(cls, columns: list[Column], where: Healpix | Cells) -> StoredMap:
        return cls(
            stack_columns(columns), where, [c.label for c in columns], [c.unit for c in columns]
        )


def from_array(
    column: Column,
    shape: tuple[int, ...],
    choice: ColumnChoice,
    nest: bool,
    nside: int | None = None,
) -> StoredMap:
    """Read one or several whole-sky maps from an array or image of the given `shape`."""
    if len(shape) > 2 or not math.prod(shape):
        raise ValueError(
            f"the array has the shape {shape}, but maps need (pixels,), (pixels, maps) or (maps, "
            "pixels)."
        )
    raw = column.raw.reshape(shape[0] if shape else 1, -1)
    # healpy keeps several maps as rows, and we as columns: the longer axis is the pixels.
    pixels = 12 * nside**2 if nside and 12 * nside**2 in shape else max(raw.shape)
    sampling = Healpix(whole_sky_nside(pixels, nside), nest)
    if raw.shape == (pixels, pixels):
        raise ValueError(f"either axis of the shape {shape} may be the pixels. Save fewer maps.")
    maps = dataclasses.replace(column, raw=raw if len(raw) == pixels else raw.T)
    return StoredMap.of(select_columns(maps.bands(), choice), sampling)


def is_whole_sky(pixels: int) -> bool:
    """Return whether a number of pixels is 12 * nside^2 for some nside."""
    return pixels > 0 and pixels == 12 * math.isqrt(pixels // 12) ** 2


def whole_sky_nside(pixels: int, stated: int | None) -> int:
    """Return the nside of a whole sky of `pixels` pixels, checking it against a `stated` NSIDE."""
    if stated is not None and pixels != 12 * stated**2:
        raise ValueError(
            f"the header's NSIDE, {stated}, does not fit {pixels} pixels. Part of the sky needs a "
            "PIXEL column, as write_healpix makes."
        )
    if not is_whole_sky(pixels):
        raise ValueError(
            f"it has {pixels} pixels, but a whole sky has 12 * nside^2. Part of the sky "
            "needs a FITS file with explicit pixel numbers, as write_healpix makes."
        )
    return math.isqrt(pixels // 12)
