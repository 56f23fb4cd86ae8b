"""Local east-north frames, and the parallel transport of vectors between them.

A pair of channels is one complex number, east + i north. A field of spin s turns s times as far
as its frame: wind has spin 1, and shear and polarisation have spin 2.
"""

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import whole_number

_ANTIPODAL = 1e-9


def frames(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Return the local frames at positions in degrees, as complex vectors east + i north.

    The result is `(..., 3)`. At a pole, east and north are those of the given longitude.
    """
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    return east + 1j * north


def transport(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the complex factor that parallel-transports a vector from one frame to another.

    The frames are `(..., 3)`, and the result is `(...)`. The path is their great circle. The
    factor has modulus 1, or is 0 between antipodes, where the great circle is not unique.
    """
    # The inner product of two frames has modulus 1 + cos(distance). Its phase is the rotation.
    overlap = np.einsum("...i,...i->...", start.conj(), end)
    return overlap / np.where(abs(overlap) > _ANTIPODAL, abs(overlap), np.inf)


def checked_spins(spins: object, channels: int | None = None, name: str = "spins") -> tuple:
    """Validate `spins`, and return a tuple with the spin of each channel.

    A scalar channel has spin 0. Both channels of an adjacent pair have spin 1, or both have 2.
    A single number applies to every channel. `name` is the argument that errors mention.
    """
    if np.ndim(spins) == 0:  # type: ignore[arg-type]
        spins = [spins or 0] * (channels or 2)
    spins = tuple(whole_number(name, spin, 0, 2) for spin in spins)  # type: ignore[attr-defined]
    if channels not in (None, len(spins)):
        raise ValueError(f"`{name}` needs one spin for each of {channels} channels, not {spins}.")
    paired = np.flatnonzero(spins)
    first, second = paired[::2], paired[1::2]
    if len(first) != len(second) or any(
        b != a + 1 or spins[a] != spins[b] for a, b in zip(first, second, strict=True)
    ):
        raise ValueError(
            f"`{name}` is {spins}, but non-zero spins must come in equal, adjacent pairs. For "
            "example, (0, 1, 1) describes pressure and the two components of a wind."
        )
    return spins


def turned(values: np.ndarray, factors: np.ndarray, spins: tuple[int, ...]) -> np.ndarray:
    """Rotate the channel pairs of `values`, `(..., channels)`, and return a copy.

    Each pair, as a complex number, is multiplied by `factors` to the power of its spin.
    """
    result = np.array(values)
    for first in np.flatnonzero(spins)[::2]:
        pair = (values[..., first] + 1j * values[..., first + 1]) * factors ** spins[first]
        result[..., first], result[..., first + 1] = pair.real, pair.imag
    return result
