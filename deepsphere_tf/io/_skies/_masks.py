"""Laying a mask of any frame, resolution and ordering on a map."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import healpy
import numpy as np

from deepsphere_tf._support import is_missing
from deepsphere_tf.io._skies._cells import FINEST, Cells, is_nested_nside
from deepsphere_tf.io._skies._sky import FRAMES, frame_letter
from deepsphere_tf.io._skies._stored import Stored
from deepsphere_tf.samplings import Healpix

_VOTES = 3  # Along each side of a pixel, where a finer mask's pixels do not nest in it.
_CHUNK = 2**22


def kept_by_array(mask: object, sky: Healpix) -> np.ndarray:
    values: np.ma.MaskedArray = np.ma.asarray(mask)
    if values.shape not in ((sky.size,), (sky.size, 1)):
        raise ValueError(f"Expected a mask of {sky.size} values. Received {values.shape}.")
    return ((values.data > 0.5) & ~is_missing(values)).ravel()


def kept_by_file(mask: Stored, sky: Healpix, frame: str | None) -> np.ndarray:
    """The pixels of which more than half lies where the mask is above 0.5."""
    kept, own, turn = _agreed(mask), mask.where, _rotation(frame, mask.frame)
    if isinstance(own, Healpix) and own.nside == sky.nside and turn is None:
        return np.append(kept, False)[sky.index_in(own)]
    finer = own.nside > sky.nside
    nests = turn is None and is_nested_nside(own.nside) and is_nested_nside(sky.nside)
    if isinstance(own, Cells):
        own = own[kept]
    elif nests and finer:
        own = Cells.of(own, kept)
    kept, shares = np.append(kept, False), []
    for pixels in np.split(sky.pixels, range(_CHUNK, sky.size, _CHUNK)):
        if nests and isinstance(own, Cells):
            nested = pixels if sky.nest else healpy.ring2nest(sky.nside, pixels)
            shares.append(own.share_of(sky.nside, nested) > 0.5)
            continue
        votes = []
        for xyz in _points_in(sky, pixels, _VOTES if finer else 1):
            xyz = xyz if turn is None else turn @ xyz
            if isinstance(own, Cells):
                votes.append(own.share_of(FINEST, healpy.vec2pix(FINEST, *xyz, nest=True)) > 0)
            else:
                votes.append(kept[own.nearest(xyz.T)])
        shares.append(np.mean(votes, axis=0) > 0.5)
    return np.concatenate(shares)


def _agreed(mask: Stored) -> np.ndarray:
    """The mask's one column. Several that keep the same pixels are as good as one."""
    kept = mask.values > 0.5
    if (kept != kept[:, :1]).any():
        names = [name or str(n) for n, name in enumerate(mask.names)]
        raise ValueError(
            f"expected one mask. Its columns {', '.join(names)} differ: choose one, as in "
            f"mask_column={names[0]!r} (--mask-column to the command)."
        )
    return kept[:, 0]


def _rotation(source: str | None, target: str | None) -> np.ndarray | None:
    """From the map's frame to the mask's, or None if they are taken to be the same."""
    if not source or not target or frame_letter(source) == frame_letter(target):
        return None
    if source.upper() not in FRAMES or target.upper() not in FRAMES:
        raise ValueError(
            f"its COORDSYS is {target}, and the map's {source}. Only galactic, equatorial and "
            "ecliptic coordinates can be converted."
        )
    return healpy.Rotator(coord=[frame_letter(source), frame_letter(target)]).mat


def _points_in(sky: Healpix, pixels: np.ndarray, side: int) -> Iterator[np.ndarray]:
    """`side * side` evenly spread directions in each pixel, one `(3, pixels)` at a time."""
    x, y, face = healpy.pix2xyf(sky.nside, pixels, sky.nest)
    for right, up in itertools.product(range(side), repeat=2):
        parts = healpy.xyf2pix(sky.nside * side, x * side + right, y * side + up, face)
        yield np.array(healpy.pix2vec(sky.nside * side, parts))
