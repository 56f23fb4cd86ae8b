"""Writing maps to FITS tables that any HEALPix library reads."""

from __future__ import annotations

from collections.abc import Sequence

import healpy
import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, is_missing, one_of, replacing
from deepsphere_tf.io._skies._columns import listed
from deepsphere_tf.io._skies._polarisation import is_odd_in_u
from deepsphere_tf.io._skies._sky import FRAMES, Sky
from deepsphere_tf.samplings import Healpix

_FORMATS = {"float32": "E", "float64": "D", "int64": "K"}


def write_healpix(
    path: StrPath,
    values: ArrayLike,
    sampling: Healpix,
    columns: Sequence[str] | None = None,
    *,
    units: str | Sequence[str] | None = None,
    frame: str | None = None,
) -> None:
    """Write `(pixels,)` or `(pixels, channels)` to a FITS file, gzipped if it ends in `.gz`.

    Missing values become UNSEEN. Part of the sky is written with explicit pixel numbers.

    A sampling from `read_healpix` brings its frame. It also brings the name and unit of each
    channel that still has the values that were read, so that other data never gets their unit.

    Args:
        path: The file.
        values: Floats or whole numbers, which may be a masked array.
        sampling: Their pixels.
        columns: The name of each channel.
        units: The unit of each channel, or one for all. "" writes none.
        frame: "G", "C" or "E": galactic, equatorial or ecliptic. It turns nothing. "" writes none.
    """
    maps = _maps(values, sampling)
    sky = sampling if isinstance(sampling, Sky) else Sky(sampling, None)
    known = [sky.channel_with(channel, n) for n, channel in enumerate(maps)]
    names = listed(columns) or [channel.name if channel else "" for channel in known]
    if not listed(columns):
        names = [
            name if name not in ("", "PIXEL") and names.count(name) == 1 else f"CHANNEL_{n}"
            for n, name in enumerate(names)
        ]
    if units is None:
        units = [channel.unit if channel else "" for channel in known]
    units = [units] * len(maps) if isinstance(units, str) else list(units)
    for kind, given in ("column names", names), ("units", units):
        if len(given) != len(maps):
            raise ValueError(f"Expected {len(maps)} {kind}. Received {given}.")
    if frame:
        frame = one_of("the frame", frame.upper(), FRAMES)
    if maps.dtype.kind == "f":
        maps[np.isnan(maps)] = healpy.UNSEEN
    fields = [
        fits.Column(name, _FORMATS[maps.dtype.name], unit or None, array=channel)
        for name, unit, channel in zip(names, units, maps, strict=True)
    ]
    with replacing(path) as temporary:
        _table(fields, sky, sky.frame if frame is None else frame).writeto(temporary)


def _maps(values: ArrayLike, sampling: Healpix) -> np.ndarray:
    """A copy, `(channels, pixels)`, in a type that FITS has, with NaN for gaps."""
    values = np.ma.asarray(values)
    if values.ndim not in (1, 2) or len(values) != sampling.size or values.dtype.kind == "c":
        raise ValueError(
            f"Expected real values of shape ({sampling.size}, channels) for {sampling}. "
            f"Received {values.dtype} of shape {values.shape}."
        )
    gaps, maps = (a.reshape(sampling.size, -1).T for a in (is_missing(values), np.asarray(values)))
    if maps.dtype.kind in "iub" and not gaps.any():
        return maps.astype(np.int64)
    maps = maps.astype(np.float32 if np.can_cast(maps.dtype, np.float32) else np.float64)
    maps[gaps] = np.nan
    return maps


def _table(fields: list[fits.Column], sky: Healpix, frame: str | None) -> fits.BinTableHDU:
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED" if sky.nest else "RING", "NSIDE": sky.nside}
    if frame:
        cards["COORDSYS"] = frame
    if any(is_odd_in_u(field.name) for field in fields):
        cards["POLCCONV"] = "COSMO"
    if sky.is_whole_sky:
        cards |= {
            "FIRSTPIX": 0,
            "LASTPIX": sky.size - 1,
            "INDXSCHM": "IMPLICIT",
            "OBJECT": "FULLSKY",
        }
    else:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
        fields = [fits.Column("PIXEL", "K", array=sky.pixels), *fields]
    table = fits.BinTableHDU.from_columns(fields)
    table.header.update(cards)
    return table
