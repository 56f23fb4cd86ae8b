"""East and north at each pixel, and how directions move between them.

A pair of channels is one complex number, east + i north. A field of spin s turns s times as far
as its frame: wind has spin 1, and shear and polarisation have spin 2.
"""

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import whole_number

_ANTIPODAL = 1e-9


def frames(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """The unit vectors east + i north, `(..., 3)`. At a pole they are those of its longitude."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    return east + 1j * north


def transport(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The factor that carries a vector from one frame to another along their great circle.

    It is 0 between antipodes, where no circle is better than another.
    """
    # Of the overlap of two frames, the length is 1 + cos(distance) and the phase is the turn.
    overlap = np.einsum("...i,...i->...", start.conj(), end)
    return overlap / np.where(abs(overlap) > _ANTIPODAL, abs(overlap), np.inf)


def checked_spins(spins: object, channels: int | None = None, name: str = "spins") -> tuple:
    """The spin of each channel: 0, or 1 or 2 for both of a pair. One number stands for all."""
    if np.ndim(spins) == 0:  # type: ignore[arg-type]
        spins = [spins or 0] * (channels or 2)
    found = tuple(whole_number(name, spin, 0, 2) for spin in spins)  # type: ignore[attr-defined]
    if channels not in (None, len(found)):
        raise ValueError(f"Expected `{name}` for each of {channels} channels. Received {found}.")
    paired = np.flatnonzero(found)
    first, second = paired[::2], paired[1::2]
    if len(first) != len(second) or any(
        b != a + 1 or found[a] != found[b] for a, b in zip(first, second, strict=True)
    ):
        raise ValueError(
            f"Expected `{name}` to give a spin to adjacent pairs of channels, as (0, 1, 1) does "
            f"for pressure and wind. Received {found}."
        )
    return found


def turned(values: np.ndarray, factors: np.ndarray, spins: tuple[int, ...]) -> np.ndarray:
    """`(..., channels)` with each pair multiplied by `factors` to the power of its spin."""
    result = np.array(values)
    for first in np.flatnonzero(spins)[::2]:
        pair = (values[..., first] + 1j * values[..., first + 1]) * factors ** spins[first]
        result[..., first], result[..., first + 1] = pair.real, pair.imag
    return result
