"""HEALPix maps in FITS files and NumPy arrays."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike

from deepsphere_tf._support import UNSEEN_BELOW, StrPath, one_of, replacing, whole_number
from deepsphere_tf.io import _archives
from deepsphere_tf.io._arrays import read_npy
from deepsphere_tf.samplings import MAX_PIXELS, Healpix


def read_healpix(
    path: StrPath,
    columns: Sequence[str | int] | None = None,
    *,
    mask: StrPath | ArrayLike | None = None,
    nest: bool | None = None,
    drop_missing: bool = False,
) -> tuple[np.ndarray, Healpix]:
    """Read a HEALPix map from a FITS file (gzipped or not, whole or partial) or a `.npy` file.

    Args:
        path: The file.
        columns: Names or numbers of the columns that become channels. By default, all.
        mask: A HEALPix file of the same nside in either ordering, or an array with one value
            for each of the map's pixels. Pixels where it is not above 0.5 become missing.
        nest: The ordering, for a file that does not state it. It is never guessed.
        drop_missing: Leave out the pixels where any channel is missing, so that the values and
            the sampling can go straight to a model.

    Returns:
        The values, `(pixels, channels)` in the file's order with NaN where nothing was observed,
        and their sampling.
    """
    member = _archives.single(path)
    try:
        if member.suffix == ".npy":
            values, sampling = _read_array(member, columns, nest)
        else:
            values, sampling = _read_fits(Path(path), columns, nest)
    except (ValueError, OSError) as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"{path}: {error}") from error
    values[~(values > UNSEEN_BELOW) | np.isinf(values)] = np.nan
    if mask is not None:
        values[~_kept_by(mask, sampling)] = np.nan
    if drop_missing:
        seen = ~np.isnan(values).any(axis=1)
        if not seen.any():
            raise ValueError(f"{path}: no pixel is observed in every column and left by the mask.")
        return values[seen], Healpix(sampling.nside, sampling.nest, sampling.pixels[seen])
    return values, sampling


def write_healpix(
    path: StrPath, values: ArrayLike, sampling: Healpix, columns: Sequence[str] | None = None
) -> None:
    """Write `(pixels,)` or `(pixels, channels)` to a FITS file, gzipped if it ends in `.gz`.

    NaN becomes UNSEEN. Part of the sky is written with explicit pixel numbers.
    """
    values = np.asarray(values)
    if values.ndim not in (1, 2) or len(values) != sampling.size:
        raise ValueError(
            f"Expected values of shape ({sampling.size}, channels) for {sampling}. "
            f"Received {values.shape}."
        )
    maps = values.reshape(sampling.size, -1).T
    if maps.dtype.kind == "f":
        maps = maps.astype(np.promote_types(maps.dtype, np.float32))
        maps[np.isnan(maps)] = healpy.UNSEEN
    else:
        maps = maps.astype(np.int64)
    names = list(columns or [f"CHANNEL_{n}" for n in range(len(maps))])
    if len(names) != len(maps):
        raise ValueError(f"Expected {len(maps)} column names. Received {names}.")
    with replacing(path) as temporary:
        if sampling.is_whole_sky:
            healpy.write_map(
                temporary, list(maps), sampling.nest, maps.dtype, fits_IDL=False, column_names=names
            )
            return
        # healpy would want the whole sky in memory to write part of it.
        table = fits.BinTableHDU(Table([sampling.pixels, *maps], names=["PIXEL", *names]))
        table.header.update(
            PIXTYPE="HEALPIX",
            ORDERING="NESTED" if sampling.nest else "RING",
            NSIDE=sampling.nside,
            INDXSCHM="EXPLICIT",
            OBJECT="PARTIAL",
        )
        table.writeto(temporary)


def _read_array(
    member: _archives.Member, columns: Sequence[str | int] | None, nest: bool | None
) -> tuple[np.ndarray, Healpix]:
    nest = _ordering(None, nest)
    with member.open() as stream:
        array = np.atleast_1d(read_npy(stream, member.label))
    if array.ndim > 2:
        raise ValueError(f"expected a map or a few of them. Received the shape {array.shape}.")
    # healpy keeps several maps as rows, and we as columns: the longer axis is the pixels.
    maps = np.atleast_2d(array) if array.shape[-1] >= array.shape[0] else array.T
    chosen = _chosen(columns, [str(n) for n in range(len(maps))])
    return _as_floats([maps[n] for n in chosen]), Healpix(_nside_of(maps.shape[1]), nest)


def _read_fits(
    path: Path, columns: Sequence[str | int] | None, nest: bool | None
) -> tuple[np.ndarray, Healpix]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.AstropyUserWarning)
        try:
            with fits.open(path, memmap=False) as file:
                table = next((hdu for hdu in file if isinstance(hdu, fits.BinTableHDU)), None)
                if table is None:
                    raise ValueError(
                        "expected a FITS table with a HEALPix map. The file has none, or is cut "
                        "short."
                    )
                return _read_table(table, columns, nest)
        except (EOFError, TypeError, OSError) as error:
            raise ValueError(
                f"expected a whole FITS or .npy file. It is truncated or something else ({error})"
            ) from error


def _read_table(
    table: fits.BinTableHDU, columns: Sequence[str | int] | None, nest: bool | None
) -> tuple[np.ndarray, Healpix]:
    header, names = table.header, [name.upper() for name in table.columns.names]
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering == "NUNIQ" or names[0] == "UNIQ":
        raise ValueError(
            "expected a map of one resolution. This is a multi-order map (NUNIQ ordering): "
            "flatten it first, for example with ligo-skymap-flatten."
        )
    nest = _ordering(ordering, nest)
    pixels = header["NAXIS2"] * table.columns[0].format.repeat
    if pixels > MAX_PIXELS or table.size > _archives.MAX_FILE_BYTES:
        raise ValueError(
            f"expected at most {MAX_PIXELS} pixels (nside=8192) and 32 GiB. The header claims "
            f"{pixels} pixels in {table.size} bytes."
        )
    scheme = {str(header.get(key, "")).strip().upper() for key in ("INDXSCHM", "OBJECT")}
    explicit = "EXPLICIT" in scheme or ("IMPLICIT" not in scheme and names[0] == "PIXEL")
    nside = header.get("NSIDE") if explicit else _nside_of(pixels)
    if nside is None or header.get("NSIDE", nside) != nside:
        raise ValueError(
            f"the header's NSIDE, {header.get('NSIDE')}, does not fit {pixels} pixels."
        )
    try:
        data = table.data
    except ValueError as error:
        raise EOFError(error) from error
    maps = []
    for n in _chosen(columns, names[explicit:]):
        column = data.field(n + explicit).ravel()
        if column.dtype.kind not in "fiub":
            raise ValueError(f"column {names[n + explicit]} holds no numbers. Choose `columns`.")
        blanks = [table.columns[n + explicit].null, header.get("BAD_DATA")]
        blank = np.isin(column, np.array([b for b in blanks if isinstance(b, int | float)], float))
        maps.append(np.where(blank, np.nan, column) if blank.any() else column)
    return _as_floats(maps), Healpix(nside, nest, data.field(0).ravel() if explicit else None)


def _ordering(stated: str | None, nest: bool | None) -> bool:
    if not stated or not stated.startswith(("NEST", "RING")):
        if nest is None:
            raise ValueError(
                "the file does not say whether its pixels are in RING or NESTED order. "
                "Pass nest=False or nest=True (--ordering ring or nested to the command)."
            )
        return nest
    if nest is not None and nest != stated.startswith("NEST"):
        raise ValueError(f"its header says {stated} order, but the other was given.")
    return stated.startswith("NEST")


def _nside_of(pixels: int) -> int:
    nside = math.isqrt(pixels // 12)
    if not nside or pixels != 12 * nside**2:
        raise ValueError(
            f"expected a whole sky of 12 * nside^2 pixels. Received {pixels}. Part of the sky "
            "needs a FITS file with explicit pixel numbers, as write_healpix makes."
        )
    return nside


def _chosen(columns: Sequence[str | int] | None, names: list[str]) -> list[int]:
    if columns is None:
        return list(range(len(names)))
    return [
        names.index(one_of("the column", column.upper(), names))
        if isinstance(column, str)
        else whole_number("columns", column, 0, len(names) - 1)
        for column in ([columns] if isinstance(columns, str | int) else columns)
    ]


def _as_floats(maps: list[np.ndarray]) -> np.ndarray:
    return np.stack(maps, axis=1, dtype=np.result_type(np.float32, *maps))


def _kept_by(mask: StrPath | ArrayLike, sampling: Healpix) -> np.ndarray:
    if not isinstance(mask, str | Path):
        values = np.asarray(mask)
        if values.shape not in ((sampling.size,), (sampling.size, 1)):
            raise ValueError(f"Expected a mask of {sampling.size} values. Received {values.shape}.")
        return values.ravel() > 0.5
    values, own = read_healpix(mask, [0])
    if own.nside != sampling.nside:
        raise ValueError(
            f"{mask}: expected a mask at the map's nside={sampling.nside}. Received "
            f"nside={own.nside}. Resample it with healpy.ud_grade."
        )
    return np.append(values[:, 0] > 0.5, False)[sampling.index_in(own)]
