"""Storing users' names in netCDF and Zarr, which forbid some characters in them."""

from __future__ import annotations

import contextlib
import json
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from deepsphere_tf._support import unique_names

_MAX_NAME_BYTES = 240  # A variable of a Zarr store is a folder, whose name may have 255.


def variable_name(name: str) -> str:
    """Return a name that netCDF and every file system accept. Letters of any script stay."""
    name = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|]', "_", unicodedata.normalize("NFC", name))
    name = name.encode(errors="ignore")[:_MAX_NAME_BYTES].decode(errors="ignore").rstrip(" .")
    is_valid = re.match(r"(?!__|zarr\.json$)(\w|[^\x00-\x7f])", name)
    return name if is_valid else f"x{name}"


def flag_attributes(classes: Mapping[int, str]) -> dict[str, Any]:
    """Return CF's attributes for a variable of labels.

    `flag_meanings` has one word for each class. If that alters a name, `flag_names` has them all
    as a JSON list.
    """
    names = list(classes.values())
    words = _flag_words(names)
    attrs = {"flag_values": np.array(list(classes), np.int32), "flag_meanings": " ".join(words)}
    return attrs | ({} if words == names else {"flag_names": json.dumps(names, ensure_ascii=False)})


def flag_classes(attrs: Mapping[str, Any]) -> dict[int, str]:
    """Return the name of each value of a variable of labels, or nothing for other variables."""
    values = np.ravel(attrs.get("flag_values", []))
    names = str(attrs.get("flag_meanings", "")).split()
    if values.dtype.kind not in "iuf" or len(values) != len(names):
        return {}
    with contextlib.suppress(KeyError, TypeError, ValueError):
        # Another program may have changed the meanings, and left our names behind.
        if _flag_words(exact := json.loads(attrs["flag_names"])) == names:
            names = exact
    return dict(zip(map(int, values), names, strict=True))


def _flag_words(names: list[str]) -> list[str]:
    """Turn class names into distinct words without spaces or punctuation."""
    return unique_names(re.sub(r"\s|(?=[\x00-\x7f])\W", "_", name) or "_" for name in names)
