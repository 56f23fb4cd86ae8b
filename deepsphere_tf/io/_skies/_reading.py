"""Reading a user's HEALPix file, and its mask, into values and their sampling."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of, whole_number
from deepsphere_tf.io._skies._cells import Cells, flatten_cells, is_nested_nside
from deepsphere_tf.io._skies._files import naming_file, read_stored
from deepsphere_tf.io._skies._masks import kept_by_array, kept_by_file
from deepsphere_tf.io._skies._polarisation import to_cosmo
from deepsphere_tf.io._skies._sky import FRAMES, Channel, Sky, frame_letter
from deepsphere_tf.io._skies._stored import StoredMap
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

    Polarisation is returned in healpy's convention: if POLCCONV is IAU, U and gamma2 change sign.

    Args:
        path: The file, which may be compressed.
        columns: Names or numbers of the columns that become channels. By default, all. A column
            with several bands gives a channel for each: `NAME_0`, `NAME_1` and so on.
        mask: A map file or a coverage map (MOC), in any frame, resolution and ordering; or an
            array of shape `(pixels,)`. A pixel becomes NaN unless the mask is above 0.5 on more
            than half of it.
        nest: True for NESTED order and False for RING, if the map or the mask does not state its
            ordering. It is never guessed.
        drop_missing: Leave out the pixels where any channel is missing, so that the values and
            the sampling can go straight to a model.
        hdu: The number or name of the map's HDU, if the file has several maps. By default, 1.
        nside: The resolution for a multi-order or HealSparse map. By default, its finest.
        frame: "G", "C" or "E" (galactic, equatorial or ecliptic), for a map without COORDSYS.
        mask_column: The name or number of the mask's column, if it has several that differ.
        mask_hdu: The number or name of the mask's HDU, if its file has several maps.

    Returns:
        The values and their `Healpix` sampling. The values have the shape `(pixels, channels)`,
        the file's units and pixel order, and NaN where nothing was observed. The sampling also
        has the attributes `frame`, `names` and `units`, which do not affect its equality.

    Examples:
        Read a map of 12 pixels, and keep the four around the north pole:

        >>> sky = ds.Healpix(1)
        >>> ds.io.write_healpix("sky.fits", np.arange(12.0), sky, ["T"], units="K", frame="G")
        >>> values, north = ds.io.read_healpix("sky.fits", mask=sky.lat > 30, drop_missing=True)
        >>> values.tolist()
        [[0.0], [1.0], [2.0], [3.0]]
        >>> north.size, north.frame, north.names, north.units
        (4, 'G', ('T',), ('K',))
    """
    stored, mask_file = read_stored(path, columns, nest, hdu, "hdu"), None
    if isinstance(mask, str | os.PathLike):
        mask_file = read_stored(mask, mask_column, nest, mask_hdu, "mask_hdu")
    elif mask_column is not None or mask_hdu is not None:
        raise ValueError("`mask_column` and `mask_hdu` apply only if `mask` is a file.")
    with naming_file(path):
        if mask_file is None or mask_file.ordering:
            _check_ordering(stored.ordering, nest)
        frame = _resolve_frame(stored.frame, frame)
        values, sampling = _to_pixels(stored, nside)
        units = stored.all_units | dict(zip(stored.names, stored.units, strict=True))
        to_cosmo(values, stored.names, units, stored.convention, path)
    if stored.unread_hdus:
        warnings.warn(
            f"{path}: the map in HDU 1 was read, and not HDU {', '.join(stored.unread_hdus)}. "
            "Choose with hdu= (--hdu on the command line).",
            stacklevel=2,
        )
    if mask_file is not None:
        if bool(frame) != bool(mask_file.frame):
            warnings.warn(
                f"{mask if frame else path} has no COORDSYS. It is assumed to be in the frame of "
                f"{path if frame else mask}, {frame or mask_file.frame}.",
                stacklevel=2,
            )
        with naming_file(str(mask)):
            values[~kept_by_file(mask_file, sampling, frame)] = np.nan
    elif mask is not None:
        values[~kept_by_array(mask, sampling)] = np.nan
    if drop_missing:
        observed = ~np.isnan(values).any(axis=1)
        if not observed.any():
            raise ValueError(
                f"{path}: drop_missing leaves no pixel: each is masked, or missing in some column."
            )
        values = values[observed]
        sampling = Healpix(sampling.nside, sampling.nest, sampling.pixels[observed])
    channels = list(map(Channel.of, stored.names, stored.units, values.T))
    return values, Sky(sampling, frame, channels, stored.convention, stored.observed)


def kept_by_mask(mask: StrPath, sky: Healpix) -> np.ndarray:
    """Mark the pixels that a mask file keeps. One that states no ordering has that of `sky`."""
    stored = read_stored(mask, None, sky.nest, None, "mask_hdu")
    with naming_file(str(mask)):
        return kept_by_file(stored, sky, None)


def _check_ordering(stated: str | None, nest: bool | None) -> None:
    if stated and nest is not None and nest != (stated == "NESTED"):
        raise ValueError(
            f"its header says {stated} order, but nest={nest} was given. Leave out `nest` "
            "(--ordering on the command line)."
        )


def _resolve_frame(stated: str | None, requested: str | None) -> str | None:
    if requested is not None:
        requested = one_of("the frame", str(requested).upper(), FRAMES)
    if stated and requested and frame_letter(stated) != frame_letter(requested):
        raise ValueError(
            f"its COORDSYS is {stated}, but the frame {requested} was given. Leave out `frame`: it "
            "does not convert a map."
        )
    return stated or requested


def _to_pixels(stored: StoredMap, nside: int | None) -> tuple[np.ndarray, Healpix]:
    """Return the values `(pixels, channels)` and their sampling, flattening any cells."""
    nside = None if nside is None else whole_number("nside", nside, 1)
    if not isinstance(stored.where, Cells):
        if nside not in (None, stored.where.nside):
            raise ValueError(
                f"it has nside={stored.where.nside}, and nside={nside} was given. Only multi-order "
                "and HealSparse maps change their resolution as they are read."
            )
        return stored.values, stored.where
    if nside and not is_nested_nside(nside):
        raise ValueError(f"`nside` must be a power of 2, but is {nside}.")
    # LIGO's PROB is a probability per pixel, whether or not its unit says so.
    per_pixel = [
        bool(_PER_PIXEL.search(unit)) or (name.upper(), unit) == ("PROB", "")
        for name, unit in zip(stored.names, stored.units, strict=True)
    ]
    return flatten_cells(stored.where, stored.values, per_pixel, nside)
