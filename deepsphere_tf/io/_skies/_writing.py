"""Writing maps to FITS tables that any HEALPix library reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import healpy
import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, is_missing, one_of, replacing
from deepsphere_tf.io._skies._columns import as_list
from deepsphere_tf.io._skies._names import ascii_unit, column_names, encode_name
from deepsphere_tf.io._skies._polarisation import odd_columns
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
    classes: Mapping[int, str] | None = None,
) -> None:
    """Write `(pixels,)` or `(pixels, channels)` to a FITS file, gzipped if it ends in `.gz`.

    Missing values become UNSEEN. Part of the sky is written with explicit pixel numbers.

    With a sampling from `read_healpix`, the frame defaults to that of the file that was read. So do
    the name and unit of each channel whose values are unchanged. Other data never inherits a unit.

    Args:
        path: The file to write.
        values: Floats or integers, which may be a masked array.
        sampling: The pixels that the values belong to.
        columns: The name of each channel. A name that FITS cannot hold, or cannot tell from
            another, is altered. The card TNAMEn keeps the original, which `read_healpix` restores.
        units: The unit of each channel, or one for all. "" writes no unit.
        frame: "G", "C" or "E": galactic, equatorial or ecliptic. It labels the map, and does not
            rotate it. "" writes no frame.
        classes: For a map of labels, the class name of each value. They are written to the cards
            CLSVn and CLSNn.

    Examples:
        Write three pixels of a partial sky. Their numbers and the missing value survive:

        >>> patch = ds.Healpix(64, pixels=[7, 8, 9])
        >>> ds.io.write_healpix("patch.fits", [2.5, np.nan, 4.0], patch, ["T"], units="K")
        >>> values, sampling = ds.io.read_healpix("patch.fits")
        >>> sampling.pixels.tolist(), values[:, 0].tolist()
        ([7, 8, 9], [2.5, nan, 4.0])
    """
    maps = _as_fits_values(values, sampling)
    sky = sampling if isinstance(sampling, Sky) else Sky(sampling, None)
    source_channels = [sky.channel_with(channel, n) for n, channel in enumerate(maps)]
    names = as_list(columns) or [channel.name if channel else "" for channel in source_channels]
    if not as_list(columns):
        names = [
            name if name not in ("", "PIXEL") and names.count(name) == 1 else f"CHANNEL_{n}"
            for n, name in enumerate(names)
        ]
    if units is None:
        units = [channel.unit if channel else "" for channel in source_channels]
    units = [units] * len(maps) if isinstance(units, str) else list(units)
    for kind, entries in ("column names", names), ("units", units):
        if len(entries) != len(maps):
            raise ValueError(
                f"Expected {len(maps)} {kind}, one for each channel. Received {entries}."
            )
    if frame:
        frame = one_of("the frame", frame.upper(), FRAMES)
    if maps.dtype.kind == "f":
        maps[np.isnan(maps)] = healpy.UNSEEN
    # Readers take columns with these names for pixel numbers.
    stored_names = column_names(names, ["UNIQ"] if sky.is_whole_sky else ["UNIQ", "PIXEL"])
    fields = [
        fits.Column(name, _FORMATS[maps.dtype.name], ascii_unit(unit or "") or None, array=channel)
        for name, unit, channel in zip(stored_names, units, maps, strict=True)
    ]
    table = _make_table(fields, sky, sky.frame if frame is None else frame)
    units_by_name = {name: unit or "" for name, unit in zip(names, units, strict=True)}
    if odd_columns(units_by_name, sky.convention):
        table.header["POLCCONV"] = "COSMO"
    _add_name_cards(table, dict(zip(stored_names, names, strict=True)), classes or {})
    with replacing(path) as temporary:
        table.writeto(temporary)


def _add_name_cards(
    table: fits.BinTableHDU, original_names: Mapping[str, str], classes: Mapping[int, str]
) -> None:
    """Write the full names of the columns that were altered, and the names of the classes."""
    cards: dict[str, str | int] = {}
    for n, column in enumerate(table.columns.names, 1):
        if original_names.get(column, column) != column:
            cards[f"TNAME{n}"] = encode_name(original_names[column])
    for n, (value, name) in enumerate(classes.items(), 1):
        cards |= {f"CLSV{n}": int(value), f"CLSN{n}": encode_name(name)}
    table.header.update(cards)
    if cards:
        table.header.add_comment("TNAMEn: full name of column n. CLSVn, CLSNn: a class's value and")
        table.header.add_comment("name. Names are in UTF-8, escaped as in a URL.")


def _as_fits_values(values: ArrayLike, sampling: Healpix) -> np.ndarray:
    """Return a copy of shape `(channels, pixels)` in a FITS type, with NaN for missing data."""
    values = np.ma.asarray(values)
    if values.ndim not in (1, 2) or len(values) != sampling.size or values.dtype.kind == "c":
        raise ValueError(
            f"Expected real values of shape ({sampling.size}, channels) for {sampling}. "
            f"Received {values.dtype} of shape {values.shape}."
        )
    missing = is_missing(values).reshape(sampling.size, -1).T
    maps = np.asarray(values).reshape(sampling.size, -1).T
    if maps.dtype.kind in "iub" and not missing.any():
        return maps.astype(np.int64)
    maps = maps.astype(np.float32 if np.can_cast(maps.dtype, np.float32) else np.float64)
    maps[missing] = np.nan
    return maps


def _make_table(fields: list[fits.Column], sky: Healpix, frame: str | None) -> fits.BinTableHDU:
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED" if sky.nest else "RING", "NSIDE": sky.nside}
    if frame:
        cards["COORDSYS"] = frame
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
