"""Reading FITS images, plain or tile-compressed."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator

import numpy as np
from astropy.io import fits

from deepsphere_tf.io._skies._columns import Column, read_scaling
from deepsphere_tf.io._skies._fits import BLOCK_BYTES, Hdu

_MAX_COMPRESSION_RATIO = 1100  # Deflate reaches at most 1032 to 1, and Rice far less.


def image_shape(image: Hdu) -> tuple[int, ...]:
    return image.shape("Z" if image.get("ZIMAGE") else "")


def image_parts(image: Hdu, length: int) -> Iterator[Column]:
    """Yield the flattened image in parts of `length` values, decompressing each on demand."""
    scaling = read_scaling(image, "BUNIT", "BSCALE", "BZERO")
    read_parts = _decompressed_parts if image.get("ZIMAGE") else _plain_parts
    for part in read_parts(image, length):
        yield Column(part.reshape(-1, 1), null=image.real("BLANK"), **scaling)


def _plain_parts(image: Hdu, length: int) -> np.ndarray:
    bits = int(image.get("BITPIX"))
    dtype = "u1" if bits == 8 else f">{'i' if bits > 0 else 'f'}{abs(bits) // 8}"
    return np.frombuffer(image.data, dtype, math.prod(image.shape())).reshape(-1, length)


def _decompressed_parts(image: Hdu, length: int) -> Iterator[np.ndarray]:
    shape = image_shape(image)
    claimed = math.prod(shape) * abs(image.real("ZBITPIX") or 64) / 8
    if claimed > _MAX_COMPRESSION_RATIO * image.size:
        raise ValueError(
            f"it is damaged: HDU {image} claims an image of shape {shape}, which its "
            f"{image.size} bytes cannot hold."
        )
    primary = fits.PrimaryHDU().header.tostring().encode()
    stream = io.BytesIO(primary + image.text + image.data + bytes(-len(image.data) % BLOCK_BYTES))
    # A step counts rows, or values if the image is one-dimensional.
    step = max(1, length // math.prod(shape[1:]))
    try:
        with warnings.catch_warnings(action="ignore"):
            tiles = fits.open(stream, do_not_scale_image_data=True)[1].section
        for start in range(0, shape[0], step):
            yield tiles[start : start + step].reshape(length)
    except MemoryError:
        raise
    except Exception as error:  # Each of astropy's codecs has errors of its own.
        raise ValueError(f"the compressed image in HDU {image} is damaged ({error}).") from error
