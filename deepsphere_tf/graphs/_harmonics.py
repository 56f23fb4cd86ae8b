"""The real spherical harmonics of the lowest degrees, and their derivatives, at any points.

Each has a mean square of one, so a map's first coefficient is its mean. A stored model rebuilds
these tables when it loads, so their order and their scale must never change.
"""

import math

import numpy as np
from scipy import special

from deepsphere_tf.samplings import Sampling


def harmonic_degrees(max_degree: int) -> np.ndarray:
    """Return the degree of each of the `(max_degree + 1) ** 2` harmonics."""
    degrees = np.arange(max_degree + 1)
    return np.repeat(degrees, 2 * degrees + 1)


def harmonics(sampling: Sampling, max_degree: int, spin: int = 0) -> np.ndarray:
    """Return the `(pixels, harmonics)` values, or the complex derivatives of spin 1 or 2.

    A derivative too has a mean square of one, unless the degree is below the spin and it vanishes.
    The derivatives are not defined at the poles.
    """
    degrees = harmonic_degrees(max_degree)
    orders = np.arange(len(degrees)) - degrees * (degrees + 1)
    theta, phi = np.radians([90 - sampling.lat, sampling.lon % 360])[..., None]
    # A negative order stands for the imaginary part, which is the real part of -i times the value.
    scale = np.sqrt(4 * math.pi * np.where(orders, 2, 1)) * np.where(orders < 0, -1j, 1)
    if not spin:
        return np.real(scale * special.sph_harm_y(degrees, abs(orders), theta, phi))
    _, first, second = special.sph_harm_y(degrees, abs(orders), theta, phi, diff_n=2)
    sine, cotangent, eigenvalues = np.sin(theta), 1 / np.tan(theta), degrees * (degrees + 1)
    if spin == 1:
        real, imaginary, mean_square = first[..., 1] / sine, -first[..., 0], eigenvalues
    else:
        real = second[..., 1, 1] / sine**2 + cotangent * first[..., 0] - second[..., 0, 0]
        imaginary = 2 * (cotangent * first[..., 1] - second[..., 0, 1]) / sine
        mean_square = eigenvalues * (eigenvalues - 2)
    derivatives = np.real(scale * real) + 1j * np.real(scale * imaginary)
    return derivatives / np.sqrt(np.maximum(mean_square, 1))
