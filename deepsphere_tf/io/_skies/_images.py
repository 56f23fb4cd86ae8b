"""The numbers in FITS images, plain or compressed in tiles."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator

import numpy as np
from astropy.io import fits

from deepsphere_tf.io._skies._columns import Column, meaning_in
from deepsphere_tf.io._skies._fits import BLOCK, Hdu

_BEST_COMPRESSION = 1100  # Deflate stops at 1032 to 1, and Rice well before.


def image_shape(image: Hdu) -> tuple[int, ...]:
    return image.shape("Z" if image.get("ZIMAGE") else "")


def image_parts(image: Hdu, length: int) -> Iterator[Column]:
    """The flattened image, `length` values at a time, unpacked only as they are asked for."""
    meaning = meaning_in(image, "BUNIT", "BSCALE", "BZERO")
    for part in (_unpacked if image.get("ZIMAGE") else _plain)(image, length):
        yield Column(part.reshape(-1, 1), null=image.real("BLANK"), **meaning)


def _plain(image: Hdu, length: int) -> np.ndarray:
    bits = int(image.get("BITPIX"))
    dtype = "u1" if bits == 8 else f">{'i' if bits > 0 else 'f'}{abs(bits) // 8}"
    return np.frombuffer(image.data, dtype, math.prod(image.shape())).reshape(-1, length)


def _unpacked(image: Hdu, length: int) -> Iterator[np.ndarray]:
    shape = image_shape(image)
    claimed = math.prod(shape) * abs(image.real("ZBITPIX") or 64) / 8
    if claimed > _BEST_COMPRESSION * image.size:
        raise ValueError(
            f"it is damaged: HDU {image} claims an image of shape {shape}, which its "
            f"{image.size} bytes cannot hold."
        )
    primary = fits.PrimaryHDU().header.tostring().encode()
    stream = io.BytesIO(primary + image.text + image.data + bytes(-len(image.data) % BLOCK))
    # Whole rows, unless the image is a single one.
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
