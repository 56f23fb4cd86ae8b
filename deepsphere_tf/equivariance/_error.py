"""How far graphs and models are from commuting with rotations (section 3 of the paper)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse
from scipy.spatial.transform import Rotation

from deepsphere_tf._support import whole_number
from deepsphere_tf.equivariance import _harmonics, _spin_harmonics
from deepsphere_tf.equivariance._rotation import rotate_maps
from deepsphere_tf.graphs import Graph, connection, gaussian, laplacian_of, squared_lengths
from deepsphere_tf.samplings import Healpix, Sampling


def equivariance_error(
    graph: Graph, degree: int, samples: int = 16, seed: int = 0, spin: int = 0
) -> float:
    """The paper's mean equivariance error, E |R L f - L R f|^2 / |L f|^2.

    The mean runs over `samples` random fields f of one spherical harmonic `degree`, and random
    rotations R. The paper's figures show the square root.

    On a whole HEALPix sky or an equiangular grid, R goes through the spherical harmonic
    transform, as in the paper. Other samplings have no transform, but f and R f can be evaluated
    anywhere. There we use that R^-1 L R averages to a number, lambda, on each degree, which
    makes the mean error equal to 2 E |L f - lambda f|^2 / |L f|^2.

    With a `spin` of 1 or 2, f has that spin and L is the connection Laplacian of `SpinConv`. Only
    a whole HEALPix sky has a transform for those.
    """
    if whole_number("spin", spin, 0, 2):
        return _spin_error(graph, degree, whole_number("samples", samples, 1), seed, spin)
    return laplacian_error(graph.sampling, graph.laplacian, degree, samples, seed)


def optimal_kernel_width(
    sampling: Sampling, k: int, degrees: Sequence[int] | None = None, seed: int = 0
) -> float:
    """Search for the Gaussian `kernel_width` with the least equivariance error.

    Low degrees want a narrower kernel than high ones. The search minimises the geometric mean of
    the error over `degrees`: by default 24 that are evenly spread up to 3 nside, or as much for
    the same number of pixels.
    """
    if degrees is None:
        degrees = np.unique(
            np.linspace(1, max(1, 3 * sampling.effective_nside - 1), 24).round().astype(int)
        ).tolist()
    rng = np.random.default_rng(seed)
    samples = max(4, min(64, 2**16 // sampling.size))
    fields = [_fields(sampling, whole_number("degrees", n, 1), samples, rng) for n in degrees]
    lengths = squared_lengths(sampling, whole_number("k", k, 1))
    if not lengths.data.any():
        raise ValueError(f"Expected at least two distinct positions. Received {sampling}.")

    def objective(log_width: float) -> float:
        matrix = laplacian_of(gaussian(lengths, math.exp(log_width)), False)
        return float(np.mean([math.log(_residual_error(matrix, f) + 1e-8) for f in fields]))

    # A coarse scan first, as the error can have more than one valley.
    scan = math.log(lengths.data.mean()) + np.linspace(-4.5, 1.5, 9)
    best = scan[np.argmin([objective(x) for x in scan])]
    found = optimize.minimize_scalar(
        objective, bounds=(best - 0.75, best + 0.75), options={"xatol": 2e-3}
    )
    return math.exp(found.x)


def model_equivariance_error(
    model: Callable[[np.ndarray], Any],
    sampling: Sampling,
    maps: ArrayLike,
    rotations: int = 8,
    seed: int = 0,
    *,
    spins: int | Sequence[int] = 0,
    output_spins: int | Sequence[int] = 0,
) -> float:
    """How much a model's output changes when its input is rotated, relative and squared.

    For outputs `(batch, n)` this is E |M(R x) - M(x)|^2 / |M(x)|^2. Outputs that are maps, on
    `sampling` or a coarser level, are compared with R M(x) instead.

    Args:
        model: A Keras model, or any function of a batch of maps.
        sampling: The sampling of `maps`, which should cover the sphere.
        maps: `(batch, pixels, channels)`. Rotation interpolates them, so rough maps add an error
            that is not the model's: measure it with `model=lambda x: x` and smooth the maps.
        rotations: How many random rotations to draw.
        seed: Of the rotations.
        spins: The spin of each channel of `maps`.
        output_spins: That of each channel of an output that is a map.
    """
    maps = np.asarray(maps)
    reference = np.asarray(model(maps), np.float64)
    output_sampling = sampling
    while reference.ndim == 3 and output_sampling.size > reference.shape[1]:
        output_sampling = output_sampling.coarsen()
    errors = []
    for rotation in Rotation.random(whole_number("rotations", rotations, 1), rng=seed):
        expected = reference
        if reference.ndim == 3:
            expected = rotate_maps(output_sampling, reference, rotation, output_spins)
        output = np.asarray(model(rotate_maps(sampling, maps, rotation, spins)), np.float64)
        errors.append(np.sum((output - expected) ** 2) / np.sum(expected**2))
    return float(np.mean(errors))


def laplacian_error(
    sampling: Sampling, laplacian: sparse.csr_matrix, degree: int, samples: int, seed: int
) -> float:
    """`equivariance_error` of any matrix on the sampling."""
    limit = _harmonics.band_limit(sampling)
    degree = whole_number("degree", degree, 1, limit)
    samples = whole_number("samples", samples, 1)
    rng = np.random.default_rng(seed)
    if limit is None:
        return _residual_error(laplacian, _fields(sampling, degree, samples, rng))
    errors = []
    for rotation in Rotation.random(samples, rng=rng):
        field = _fields(sampling, degree, 1, rng)[:, 0]
        filtered = laplacian @ field
        rotated_first = laplacian @ _harmonics.rotate(sampling, field, rotation)
        difference = _harmonics.rotate(sampling, filtered, rotation) - rotated_first
        errors.append(np.sum(difference**2) / np.sum(filtered**2))
    return float(np.mean(errors))


def _spin_error(graph: Graph, degree: int, samples: int, seed: int, spin: int) -> float:
    sampling, rng = graph.sampling, np.random.default_rng(seed)
    limit, laplacian = _harmonics.band_limit(sampling), connection(sampling, graph.laplacian, spin)
    degree = whole_number("degree", degree, spin, limit)
    fields = [_spin_harmonics.random_field(sampling, degree, spin, rng) for _ in range(samples)]
    if limit is None or not isinstance(sampling, Healpix):
        return _residual_error(laplacian, np.transpose(fields))
    errors = []
    for field, rotation in zip(fields, Rotation.random(samples, rng=rng), strict=True):
        filtered = laplacian @ field
        last, first = (
            _spin_harmonics.rotate(sampling, f, spin, rotation) for f in (filtered, field)
        )
        errors.append(np.sum(abs(last - laplacian @ first) ** 2) / np.sum(abs(filtered) ** 2))
    return float(np.mean(errors))


def _fields(sampling: Sampling, degree: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random fields of one degree as columns."""
    draws = [_harmonics.random_field(degree, rng) for _ in range(count)]
    return np.stack([_harmonics.synthesise(sampling, alm) for alm in draws], axis=1)


def _residual_error(laplacian: sparse.csr_matrix, fields: np.ndarray) -> float:
    filtered = laplacian @ fields
    eigenvalue = np.vdot(fields, filtered) / np.vdot(fields, fields)
    return float(2 * np.sum(abs(filtered - eigenvalue * fields) ** 2) / np.sum(abs(filtered) ** 2))
