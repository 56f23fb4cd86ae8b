"""Arrays as short strings, so that a config can hold a million pixel numbers."""

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike

_MAX_BYTES = 2**32


def pack(values: ArrayLike, dtype: str) -> str:
    """Compress a flat array losslessly into base64 text.

    `dtype` must state its byte order, as "<f8" does.
    """
    return base64.b64encode(zlib.compress(np.asarray(values, dtype).tobytes())).decode("ascii")


def unpack(text: str, dtype: str) -> np.ndarray:
    """Decode the text from `pack` into a flat array."""
    stream = zlib.decompressobj()
    raw = stream.decompress(base64.b64decode(text), _MAX_BYTES)
    if not stream.eof:
        raise ValueError("An array in the model's config is cut short or larger than 4 GB.")
    return np.frombuffer(raw, dtype)
