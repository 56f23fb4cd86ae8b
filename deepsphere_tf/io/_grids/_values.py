"""What stored numbers mean: packing, fill values, valid ranges and ERA5's versions."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from deepsphere_tf._support import is_missing

if TYPE_CHECKING:
    import xarray

VERSIONS = "expver"
"""The dimension along which ERA5 keeps its final and its preliminary data."""

_UNDECLARED_FILL = 1e30  # Models also fill with 1e35 or 1e36, and do not always say so.
_MAX_FLAG_VALUES = 8  # More distinct values outside a valid range are data, and not flags.
_DEFAULT_FILLS = {
    "i1": -127, "i2": -32767, "i4": -(2**31) + 1, "i8": -(2**63) + 2,
    "u1": 255, "u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2,
}  # fmt: skip


def attrs_and_encoding(field: Any) -> dict[str, Any]:
    """Return a field's attributes, with those that xarray moves to the encoding when it decodes."""
    return {**getattr(field, "encoding", {}), **getattr(field, "attrs", {})}


def holds_labels(field: Any) -> bool:
    """Tell whether a field was stored as whole numbers that are not packed."""
    attrs = attrs_and_encoding(field)
    is_integer = np.dtype(getattr(field, "encoding", {}).get("dtype", field.dtype)).kind in "iub"
    return is_integer and "scale_factor" not in attrs and attrs.get("add_offset", 0) % 1 == 0


def decoded(field: Any, ranged: bool = True) -> np.ndarray:
    """Return the physical values of an array or a `DataArray` as floats, NaN where missing.

    xarray may have decoded the field already. With `ranged=False`, its valid range is ignored.
    """
    array = field.values if hasattr(field, "attrs") else field
    if array.dtype.kind not in "fiub":
        raise ValueError(f"Expected plain numbers. Received {array.dtype}.")
    missing, values = is_missing(array), np.ma.getdata(array, subok=False)
    with np.errstate(over="ignore", invalid="ignore"):
        if hasattr(field, "attrs"):
            values, declared = _unpack(field, values, ranged)
            missing = missing | declared
        values = values.astype(np.result_type(values, np.float32), copy=False)
        return np.where(missing | (abs(values) > _UNDECLARED_FILL), np.nan, values)


def decode_and_merge_versions(field: xarray.DataArray) -> np.ndarray:
    """Decode a field, and merge ERA5's final and preliminary data, which fill each other's gaps."""
    values = decoded(field)
    if VERSIONS not in field.dims:
        return values
    axis = field.get_axis_num(VERSIONS)
    low, high = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
    if (differs := high - low > 1e-6 * abs(high)).any():
        raise ValueError(
            f"Expected the versions of {field.name or 'the field'} along {VERSIONS} to fill each "
            f"other's gaps, but they disagree: {low[differs][0]:g} and {high[differs][0]:g} at one "
            f"point. Choose one, as with .isel({VERSIONS}=0)."
        )
    return high


def _unpack(field: Any, values: np.ndarray, ranged: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the physical values, and a mask of those that netCDF's conventions call missing."""
    attrs = attrs_and_encoding(field)
    stored = np.dtype(field.encoding.get("dtype", values.dtype))
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"

    def attribute(key: str, numbers: Any = ()) -> np.ndarray:
        numbers = np.ravel(numbers if attrs.get(key) is None else attrs[key])
        if numbers.dtype.kind not in "fiub":
            numbers = _parse_numbers(key, numbers)
        if unsigned and numbers.dtype.kind == "i":
            return numbers.astype(stored).astype(f"u{stored.itemsize}")
        return numbers

    if unsigned and values.dtype.kind == "i":
        values = values.astype(f"u{stored.itemsize}")
    scale, offset = (
        _single_number(attribute("scale_factor", 1)),
        _single_number(attribute("add_offset", 0)),
    )
    raw, packed = values, (scale, offset) != (1, 0)
    if packed and field.attrs.keys() & {"scale_factor", "add_offset"}:
        values = (raw * np.float64(scale) + offset).astype(np.result_type(raw, np.float32))
    elif packed:
        raw = (values - np.float64(offset)) / scale
        raw = raw.astype(stored) if stored.kind == "f" else np.rint(raw)

    default = _DEFAULT_FILLS.get(stored.str[1:], ())
    has_upper_limit = attrs.keys() & {"valid_range", "valid_max"}
    if stored == np.uint8 and (has_upper_limit or "dtype" not in field.encoding):
        default = ()  # Here 255 is a value, such as white in a picture.
    missing = is_missing(raw)
    for fill in (*attribute("_FillValue", default), *attribute("missing_value")):
        # The attribute's type is often wider than the variable's.
        missing |= raw == (fill.astype(stored) if stored.kind == "f" else fill)

    outside = np.zeros_like(missing)
    for key, side, is_beyond in (
        ("valid_min", slice(1), np.less),
        ("valid_max", slice(1, 2), np.greater),
    ):
        for bound in (*attribute(key), *attribute("valid_range")[side]) if ranged else ():
            if packed and stored.kind != "f" and bound.dtype.kind == "f":
                # Bounds of the unpacked type are physical. Packing moves a value by half a step.
                outside |= is_beyond(values, bound) & (abs(values - bound) > 0.51 * abs(scale))
            else:
                outside |= is_beyond(raw, bound.astype(stored) if stored.kind == "f" else bound)
    return values, missing | _apply_valid_range(field, values, outside & ~missing, missing)


def _apply_valid_range(
    field: Any, values: np.ndarray, outside: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """Return the mask `outside`, unless the valid range is outdated. Warn if it may be.

    xarray keeps a field's valid range through arithmetic, such as a change of units.
    """
    name, count = field.name or "the field", np.unique(values[outside]).size
    file = f"{field.encoding['source']}: " if "source" in field.encoding else ""
    everything = (outside | missing).all()
    may_be_outdated = "dtype" not in field.encoding and count > _MAX_FLAG_VALUES
    if everything and may_be_outdated:
        warnings.warn(
            f"{file}The valid range of {name} is ignored: it fits no value, as after a change of "
            "units.",
            stacklevel=2,
        )
        return np.zeros_like(outside)
    if may_be_outdated or (everything and count > 1):
        warnings.warn(
            f"{file}{'All' if everything else 'Some'} values of {name} are outside its valid "
            "range, and so are missing. If it was rescaled, remove valid_range, valid_min and "
            "valid_max.",
            stacklevel=2,
        )
    return outside


def _parse_numbers(key: str, text: np.ndarray) -> np.ndarray:
    """Parse numbers that were stored as text, perhaps with CDL's type letters: `0.f, 100.f`."""
    words = re.sub(r",|(?<=[\d.])[fds]\b", " ", " ".join(text.astype(str))).split()
    try:
        return np.array(words, np.float64)
    except ValueError:
        if key.startswith("valid_") and not re.search(r"\d", "".join(words)):
            return np.array([])  # Such as "N/A".
        raise ValueError(f"Expected numbers as {key}. Received {text.tolist()}.") from None


def _single_number(numbers: np.ndarray) -> float:
    if numbers.size != 1 or not np.isfinite(numbers[0]):
        raise ValueError(f"Expected one number as scale_factor or add_offset. Received {numbers}.")
    return float(numbers[0])
