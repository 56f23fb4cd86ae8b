"""What counts as a missing value, for all that reads, writes, regrids, rotates or plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

UNSEEN_BELOW = -1e30  # healpy marks unobserved pixels with -1.6375e30.
_NETCDF_FILL = 9.969209968386869e36  # Of a float that was never written.


def is_missing(values: Any) -> np.ndarray:
    """Where an array is masked, NaN, infinite, UNSEEN or netCDF's default fill."""
    import numpy as np

    masked, data = np.ma.getmaskarray(values), np.ma.getdata(values)
    if data.dtype.kind != "f":
        return masked
    wide = data.astype(np.float32) if data.itemsize < 4 else data
    filled = (wide > 0.999999 * _NETCDF_FILL) & (wide < 1.000001 * _NETCDF_FILL)
    return masked | ~np.isfinite(wide) | (wide <= UNSEEN_BELOW) | filled


def marked_missing(values: Any) -> np.ndarray:
    """A plain array in which every missing value is NaN, or -1 among whole numbers.

    Whole numbers are labels. Their type is widened only if it has no -1 and one is masked.
    """
    import numpy as np

    values = values if np.ma.isMaskedArray(values) else np.ma.asarray(values)
    missing, data = is_missing(values), np.ma.getdata(values, subok=False)
    if not missing.any():
        return data
    if data.dtype.kind == "f":
        return np.where(missing, data.dtype.type(np.nan), data)
    signed = np.int64 if data.dtype == np.uint64 else np.promote_types(data.dtype, np.int8)
    return np.where(missing, -1, data.astype(signed))
