"""Applying a mask of any frame, resolution and ordering to a map."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import healpy
import numpy as np

from deepsphere_tf._support import is_missing
from deepsphere_tf.io._skies._cells import FINEST_NSIDE, Cells, is_nested_nside
from deepsphere_tf.io._skies._sky import FRAMES, frame_letter
from deepsphere_tf.io._skies._stored import StoredMap
from deepsphere_tf.samplings import Healpix

# A finer mask whose pixels do not nest in the map's is sampled at 3 by 3 points per pixel.
_SAMPLES_PER_SIDE = 3
_CHUNK_PIXELS = 2**22


def kept_by_array(mask: object, sky: Healpix) -> np.ndarray:
    """Return a boolean `(pixels,)` array that is true where `mask` is above 0.5."""
    values: np.ma.MaskedArray = np.ma.asarray(mask)
    if values.shape not in ((sky.size,), (sky.size, 1)):
        raise ValueError(
            f"The mask has the shape {values.shape}, but needs {sky.size} values: one for each "
            "pixel of the map."
        )
    return ((values.data > 0.5) & ~is_missing(values)).ravel()


def kept_by_file(mask: StoredMap, sky: Healpix, frame: str | None) -> np.ndarray:
    """Return `(pixels,)` booleans, true where the mask is above 0.5 on over half of the pixel.

    `sky` and `frame` are the map's sampling and coordinate frame.
    """
    kept, mask_pixels = _kept_in_mask(mask), mask.where
    rotation = _rotation(frame, mask.frame)
    if isinstance(mask_pixels, Healpix) and mask_pixels.nside == sky.nside and rotation is None:
        return np.append(kept, False)[sky.index_in(mask_pixels)]
    finer = mask_pixels.nside > sky.nside
    nests = rotation is None and is_nested_nside(mask_pixels.nside) and is_nested_nside(sky.nside)
    if isinstance(mask_pixels, Cells):
        mask_pixels = mask_pixels[kept]
    elif nests and finer:
        mask_pixels = Cells.of(mask_pixels, kept)
    kept = np.append(kept, False)  # Index -1, for a pixel outside the mask's sampling.
    kept_chunks = []
    for pixels in np.split(sky.pixels, range(_CHUNK_PIXELS, sky.size, _CHUNK_PIXELS)):
        if nests and isinstance(mask_pixels, Cells):
            nested = pixels if sky.nest else healpy.ring2nest(sky.nside, pixels)
            kept_chunks.append(mask_pixels.coverage_of(sky.nside, nested) > 0.5)
            continue
        votes = []
        for xyz in _points_in(sky, pixels, _SAMPLES_PER_SIDE if finer else 1):
            xyz = xyz if rotation is None else rotation @ xyz
            if isinstance(mask_pixels, Cells):
                finest_pixels = healpy.vec2pix(FINEST_NSIDE, *xyz, nest=True)
                votes.append(mask_pixels.coverage_of(FINEST_NSIDE, finest_pixels) > 0)
            else:
                votes.append(kept[mask_pixels.nearest(xyz.T)])
        kept_chunks.append(np.mean(votes, axis=0) > 0.5)
    return np.concatenate(kept_chunks)


def _kept_in_mask(mask: StoredMap) -> np.ndarray:
    """Return where the mask is above 0.5. Raise if it has several columns that disagree."""
    kept = mask.values > 0.5
    if (kept != kept[:, :1]).any():
        names = [name or str(n) for n, name in enumerate(mask.names)]
        raise ValueError(
            f"its columns {', '.join(names)} are different masks. Choose one, as in "
            f"mask_column={names[0]!r} (--mask-column on the command line)."
        )
    return kept[:, 0]


def _rotation(source: str | None, target: str | None) -> np.ndarray | None:
    """Return the 3 by 3 rotation from the map's frame to the mask's.

    Return None if the frames are the same, or if either is unknown.
    """
    if not source or not target or frame_letter(source) == frame_letter(target):
        return None
    if source.upper() not in FRAMES or target.upper() not in FRAMES:
        raise ValueError(
            f"its COORDSYS is {target}, and the map's {source}. Only galactic, equatorial and "
            "ecliptic coordinates can be converted."
        )
    return healpy.Rotator(coord=[frame_letter(source), frame_letter(target)]).mat


def _points_in(sky: Healpix, pixels: np.ndarray, side: int) -> Iterator[np.ndarray]:
    """Yield `side * side` arrays `(3, pixels)` of unit vectors, spread evenly over each pixel."""
    x, y, face = healpy.pix2xyf(sky.nside, pixels, sky.nest)
    for right, up in itertools.product(range(side), repeat=2):
        subpixels = healpy.xyf2pix(sky.nside * side, x * side + right, y * side + up, face)
        yield np.array(healpy.pix2vec(sky.nside * side, subpixels))
