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
    """Measure a graph's mean equivariance error, E |R L f - L R f|^2 / |L f|^2, as in the paper.

    L is the graph's Laplacian. The mean runs over random fields f of one spherical harmonic degree,
    and over random rotations R. The error has no unit, and 0 is perfect. The paper's figures show
    its square root.

    On a whole HEALPix sky or an equiangular grid, R goes through the spherical harmonic
    transform, as in the paper. Other samplings have no transform, but f and R f can be evaluated
    anywhere. There we use that R^-1 L R averages to a number, lambda, on each degree, which
    makes the mean error equal to 2 E |L f - lambda f|^2 / |L f|^2.

    Args:
        graph: The graph to measure.
        degree: The spherical harmonic degree of the fields.
        samples: How many random fields to draw.
        seed: The seed of the fields and the rotations.
        spin: The spin of the fields. With 1 or 2, L is the connection Laplacian of `SpinConv`, and
            only a whole HEALPix sky has a transform.

    Examples:
        More neighbours make a graph more equivariant:

        >>> sphere = ds.Healpix(4)
        >>> [round(ds.equivariance_error(ds.Graph(sphere, k), 2, samples=4), 3) for k in (8, 20)]
        [0.018, 0.005]
    """
    if whole_number("spin", spin, 0, 2):
        return _spin_error(graph, degree, whole_number("samples", samples, 1), seed, spin)
    return laplacian_error(graph.sampling, graph.laplacian, degree, samples, seed)


def optimal_kernel_width(
    sampling: Sampling, k: int, degrees: Sequence[int] | None = None, seed: int = 0
) -> float:
    """Search for the Gaussian `kernel_width` with the least equivariance error.

    Low degrees favour a narrower kernel than high ones. The search minimises the geometric mean of
    the error over several degrees.

    Args:
        sampling: The graph's sampling.
        k: The graph's number of neighbours.
        degrees: The spherical harmonic degrees to optimise for. By default, up to 24 that are
            evenly spread below 3 nside, where nside is the sampling's `effective_nside`.
        seed: The seed of the random fields.

    Returns:
        The t of the weights exp(-d^2 / 4t), where d is a chord on the unit sphere.

    Examples:
        A low degree favours a narrower kernel than the default, which suits all degrees:

        >>> sphere = ds.Healpix(4)
        >>> round(ds.optimal_kernel_width(sphere, k=8, degrees=[2]), 3)
        0.015
        >>> round(ds.Graph(sphere, k=8).kernel_width, 3)
        0.018
    """
    if degrees is None:
        highest = max(1, 3 * sampling.effective_nside - 1)
        degrees = np.unique(np.linspace(1, highest, 24).round().astype(int)).tolist()
    rng = np.random.default_rng(seed)
    samples = max(4, min(64, 2**16 // sampling.size))
    fields = [
        _random_fields(sampling, whole_number("degrees", n, 1), samples, rng) for n in degrees
    ]
    lengths = squared_lengths(sampling, whole_number("k", k, 1))
    if not lengths.data.any():
        raise ValueError(
            f"A kernel width needs at least two distinct positions, but in {sampling} every pixel "
            "coincides with its neighbours."
        )

    def objective(log_width: float) -> float:
        matrix = laplacian_of(gaussian(lengths, math.exp(log_width)), False)
        return float(np.mean([math.log(_residual_error(matrix, f) + 1e-8) for f in fields]))

    # A coarse scan first, as the error can have several local minima.
    scan = math.log(lengths.data.mean()) + np.linspace(-4.5, 1.5, 9)
    best = scan[np.argmin([objective(x) for x in scan])]
    minimum = optimize.minimize_scalar(
        objective, bounds=(best - 0.75, best + 0.75), options={"xatol": 2e-3}
    )
    return math.exp(minimum.x)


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
    """Measure the relative squared change of a model's output when its input is rotated.

    For a model M with outputs `(batch, n)`, this is E |M(R x) - M(x)|^2 / |M(x)|^2 over random
    rotations R. Outputs that are maps, on `sampling` or a coarser level, are compared with R M(x)
    instead.

    Args:
        model: A Keras model, or any function of a batch of maps.
        sampling: The sampling of `maps`, which should cover the sphere.
        maps: `(batch, pixels, channels)`. Rotation interpolates them, so rough maps add an error
            that is not the model's: measure it with `model=lambda x: x` and smooth the maps.
        rotations: How many random rotations to draw.
        seed: The seed of the rotations.
        spins: The spin of each channel of `maps`.
        output_spins: The spin of each output channel, if the output is a map.

    Examples:
        A map's mean does not depend on its orientation, but the value of one pixel does:

        >>> sphere = ds.Healpix(4)
        >>> maps = 1 + sphere.xyz[None]
        >>> round(ds.model_equivariance_error(lambda x: x.mean(axis=1), sphere, maps), 3)
        0.0
        >>> ds.model_equivariance_error(lambda x: x[:, 0], sphere, maps) > 0.1
        True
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
    """Measure the `equivariance_error` of any `(pixels, pixels)` matrix on a sampling."""
    limit = _harmonics.band_limit(sampling)
    degree = whole_number("degree", degree, 1, limit)
    samples = whole_number("samples", samples, 1)
    rng = np.random.default_rng(seed)
    if limit is None:
        return _residual_error(laplacian, _random_fields(sampling, degree, samples, rng))
    errors = []
    for rotation in Rotation.random(samples, rng=rng):
        field = _random_fields(sampling, degree, 1, rng)[:, 0]
        filtered = laplacian @ field
        rotated_first = laplacian @ _harmonics.rotate(sampling, field, rotation)
        difference = _harmonics.rotate(sampling, filtered, rotation) - rotated_first
        errors.append(np.sum(difference**2) / np.sum(filtered**2))
    return float(np.mean(errors))


def _spin_error(graph: Graph, degree: int, samples: int, seed: int, spin: int) -> float:
    """Measure the `equivariance_error` of the connection Laplacian, for a spin of 1 or 2."""
    sampling, rng = graph.sampling, np.random.default_rng(seed)
    limit, laplacian = _harmonics.band_limit(sampling), connection(sampling, graph.laplacian, spin)
    degree = whole_number("degree", degree, spin, limit)
    fields = [_spin_harmonics.random_field(sampling, degree, spin, rng) for _ in range(samples)]
    if limit is None or not isinstance(sampling, Healpix):
        return _residual_error(laplacian, np.transpose(fields))
    errors = []
    for field, rotation in zip(fields, Rotation.random(samples, rng=rng), strict=True):
        filtered = laplacian @ field
        rotated_first = laplacian @ _spin_harmonics.rotate(sampling, field, spin, rotation)
        difference = _spin_harmonics.rotate(sampling, filtered, spin, rotation) - rotated_first
        errors.append(np.sum(abs(difference) ** 2) / np.sum(abs(filtered) ** 2))
    return float(np.mean(errors))


def _random_fields(
    sampling: Sampling, degree: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw random fields of one spherical harmonic degree, `(pixels, count)`."""
    draws = [_harmonics.random_field(degree, rng) for _ in range(count)]
    return np.stack([_harmonics.synthesise(sampling, alm) for alm in draws], axis=1)


def _residual_error(laplacian: sparse.csr_matrix, fields: np.ndarray) -> float:
    """Return 2 |L f - lambda f|^2 / |L f|^2 for the best lambda. This needs no rotation."""
    filtered = laplacian @ fields
    eigenvalue = np.vdot(fields, filtered) / np.vdot(fields, fields)
    return float(2 * np.sum(abs(filtered - eigenvalue * fields) ** 2) / np.sum(abs(filtered) ** 2))
