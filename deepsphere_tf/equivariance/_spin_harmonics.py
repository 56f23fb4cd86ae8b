"""Fields of one degree with a spin, as complex numbers, and their exact rotation."""

import healpy
import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

from deepsphere_tf.equivariance import _harmonics
from deepsphere_tf.samplings import Healpix, Sampling, frames, transport

_PROFILE_COUNT = 32
_REFINEMENT_STEPS = 6


def random_field(
    sampling: Sampling, degree: int, spin: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a complex field `(pixels,)` of one spherical harmonic degree and one spin.

    It sums one radial profile around random centres. By the addition theorem, the sum has only
    that degree.
    """
    pixel_frames, field = frames(sampling.lat, sampling.lon), np.zeros(sampling.size, complex)
    for axes in Rotation.random(_PROFILE_COUNT, rng=rng).as_matrix():
        cosine = sampling.xyz @ axes[2]
        profile = ((1 + cosine) / 2) ** spin * special.eval_jacobi(
            degree - spin, 0, 2 * spin, cosine
        )
        field += profile * transport(axes[0] + 1j * axes[1], pixel_frames) ** spin
    return field


def rotate(sampling: Healpix, field: np.ndarray, spin: int, rotation: Rotation) -> np.ndarray:
    """Rotate a complex field `(pixels,)` on a whole sky, through its spin-weighted harmonics.

    healpy's frames differ from ours by a quarter turn. That is a constant factor, which commutes
    with the rotation.
    """
    nside, limit, ring = sampling.nside, 3 * sampling.nside - 1, _harmonics.ring_numbers(sampling)
    maps = np.empty((2, sampling.size))
    maps[:, ring] = field.real, field.imag
    alms = np.array(healpy.map2alm_spin(maps, spin, limit))
    for _ in range(_REFINEMENT_STEPS):
        alms += healpy.map2alm_spin(
            maps - healpy.alm2map_spin(alms, nside, spin, limit), spin, limit
        )
    for alm in alms:
        healpy.rotate_alm(alm, matrix=rotation.as_matrix())
    real, imaginary = healpy.alm2map_spin(alms, nside, spin, limit)
    return (real + 1j * imaginary)[ring]
