"""The one definition of a missing value, for reading, writing, regridding, rotating and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

UNSEEN_BELOW = -1e30  # healpy marks unobserved pixels with -1.6375e30.
_NETCDF_FILL = 9.969209968386869e36  # netCDF's value for a float that was never written.


def is_missing(values: Any) -> np.ndarray:
    """Return a mask of the values that are masked, NaN, infinite, UNSEEN or netCDF's fill."""
    import numpy as np

    masked, data = np.ma.getmaskarray(values), np.ma.getdata(values)
    if data.dtype.kind != "f":
        return masked
    # float16 cannot hold the thresholds below.
    floats = data.astype(np.float32) if data.itemsize < 4 else data
    is_fill = (floats > 0.999999 * _NETCDF_FILL) & (floats < 1.000001 * _NETCDF_FILL)
    return masked | ~np.isfinite(floats) | (floats <= UNSEEN_BELOW) | is_fill


def marked_missing(values: Any) -> np.ndarray:
    """Return a plain array in which every missing value is NaN, or -1 in an integer array.

    Integers are labels. An unsigned type becomes a signed one only if a value is masked.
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
