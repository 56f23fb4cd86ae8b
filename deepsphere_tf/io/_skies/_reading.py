"""From a user's HEALPix file, and its mask, to values and their sampling."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of, whole_number
from deepsphere_tf.io._skies._cells import Cells, flattened, is_nested_nside
from deepsphere_tf.io._skies._files import naming, read_stored
from deepsphere_tf.io._skies._masks import kept_by_array, kept_by_file
from deepsphere_tf.io._skies._polarisation import to_cosmo
from deepsphere_tf.io._skies._sky import FRAMES, Channel, Sky, frame_letter
from deepsphere_tf.io._skies._stored import Stored
from deepsphere_tf.samplings import Healpix

_PER_PIXEL = re.compile(r"/\s*pix|pix(el)?\s*(\^|\*\*)?\(?-1", re.IGNORECASE)


def read_healpix(
    path: StrPath,
    columns: Sequence[str | int] | None = None,
    *,
    mask: StrPath | ArrayLike | None = None,
    nest: bool | None = None,
    drop_missing: bool = False,
    hdu: int | str | None = None,
    nside: int | None = None,
    frame: str | None = None,
    mask_column: str | int | None = None,
    mask_hdu: int | str | None = None,
) -> tuple[np.ndarray, Healpix]:
    """Read a HEALPix map from a FITS file (whole, partial, multi-order or HealSparse) or `.npy`.

    Polarisation comes in healpy's convention: where POLCCONV is IAU, U changes its sign.

    Args:
        path: The file, which may be compressed.
        columns: Names or numbers of the columns that become channels. By default, all. Each band
            of a column with several is a channel: `NAME_0`, `NAME_1` and so on.
        mask: Any such file or a coverage map (MOC), in any frame, resolution and ordering; or an
            array with one value for each of the map's pixels. A pixel becomes missing unless the
            mask is above 0.5 on more than half of it.
        nest: The ordering, for a map or a mask that does not state it. It is never guessed.
        drop_missing: Leave out the pixels where any channel is missing, so that the values and
            the sampling can go straight to a model.
        hdu: The number or name of the map's HDU, where the file has several maps. By default, 1.
        nside: The resolution for a multi-order or HealSparse map. By default, its finest.
        frame: "G", "C" or "E" (galactic, equatorial or ecliptic), for a map without COORDSYS.
        mask_column: The name or number of the mask's column, where it has several that differ.
        mask_hdu: As `hdu`, for the mask.

    Returns:
        The values, `(pixels, channels)` in the file's order with NaN where nothing was observed,
        and their sampling. That also has the file's `frame`, and the channels' `names` and
        `units`, which play no part in its equality.
    """
    stored, mask_file = read_stored(path, columns, nest, hdu, "hdu"), None
    if isinstance(mask, str | os.PathLike):
        mask_file = read_stored(mask, mask_column, nest, mask_hdu, "mask_hdu")
    elif mask_column is not None or mask_hdu is not None:
        raise ValueError("Expected `mask` to be a file, with `mask_column` or `mask_hdu`.")
    with naming(path):
        if mask_file is None or mask_file.ordering:
            _check_ordering(stored.ordering, nest)
        frame = _frame(stored.frame, frame)
        values, sampling = _on_pixels(stored, nside)
        to_cosmo(values, stored.names, stored.convention, path)
    if stored.unread:
        warnings.warn(
            f"{path}: the map in HDU 1 is read, and not HDU {', '.join(stored.unread)}. Choose "
            "with hdu= (--hdu to the command).",
            stacklevel=2,
        )
    if mask_file is not None:
        if bool(frame) != bool(mask_file.frame):
            warnings.warn(
                f"{mask if frame else path} has no COORDSYS. It is taken to be in the frame of "
                f"{path if frame else mask}, {frame or mask_file.frame}.",
                stacklevel=2,
            )
        with naming(str(mask)):
            values[~kept_by_file(mask_file, sampling, frame)] = np.nan
    elif mask is not None:
        values[~kept_by_array(mask, sampling)] = np.nan
    if drop_missing:
        seen = ~np.isnan(values).any(axis=1)
        if not seen.any():
            raise ValueError(f"{path}: no pixel is observed in every column and left by the mask.")
        values, sampling = (
            values[seen],
            Healpix(sampling.nside, sampling.nest, sampling.pixels[seen]),
        )
    return values, Sky(sampling, frame, list(map(Channel.of, stored.names, stored.units, values.T)))


def _check_ordering(stated: str | None, nest: bool | None) -> None:
    if stated and nest is not None and nest != (stated == "NESTED"):
        raise ValueError(f"its header says {stated} order, but the other was given.")


def _frame(stated: str | None, given: str | None) -> str | None:
    if given is not None:
        given = one_of("the frame", str(given).upper(), FRAMES)
    if stated and given and frame_letter(stated) != frame_letter(given):
        raise ValueError(f"its COORDSYS is {stated}, but the frame {given} was given.")
    return stated or given


def _on_pixels(stored: Stored, nside: int | None) -> tuple[np.ndarray, Healpix]:
    nside = None if nside is None else whole_number("nside", nside, 1)
    if not isinstance(stored.where, Cells):
        if nside not in (None, stored.where.nside):
            raise ValueError(
                f"it has nside={stored.where.nside}, and nside={nside} was given. Only multi-order "
                "and HealSparse maps change their resolution as they are read."
            )
        return stored.values, stored.where
    if nside and not is_nested_nside(nside):
        raise ValueError(f"expected `nside` to be a power of 2. Received {nside}.")
    # LIGO's PROB is a probability per pixel, whether or not its unit says so.
    per_pixel = [
        bool(_PER_PIXEL.search(unit)) or (name.upper(), unit) == ("PROB", "")
        for name, unit in zip(stored.names, stored.units, strict=True)
    ]
    return flattened(stored.where, stored.values, per_pixel, nside)
