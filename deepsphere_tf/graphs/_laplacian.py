"""Edge weights, the Laplacian, and a bound on its largest eigenvalue."""

import numpy as np
from scipy import linalg, sparse

from deepsphere_tf.graphs import _threads
from deepsphere_tf.graphs._edges import SAME_POSITION

_LANCZOS_STEPS = 50
_MARGIN = 1.02  # Lanczos approaches the largest eigenvalue from below.


def with_values(pattern: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    """Return a matrix with the sparsity pattern of `pattern` and the entries `values`."""
    return sparse.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def gaussian(squared_lengths: sparse.csr_matrix, width: float) -> sparse.csr_matrix:
    """Return the edge weights exp(-d^2 / 4t), where d is the chord and t is `width`."""
    exponent = squared_lengths.data / (-4 * width)
    return with_values(squared_lengths, np.exp(exponent, out=exponent))


def inverse_distance(squared_lengths: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the edge weights 1 / d. Coinciding points get the shortest non-zero chord as d."""
    lengths = np.sqrt(squared_lengths.data)
    shortest = lengths.min(where=lengths > SAME_POSITION, initial=2.0)
    return with_values(squared_lengths, 1 / np.maximum(lengths, shortest))


def laplacian_of(weights: sparse.csr_matrix, normalized: bool) -> sparse.csr_matrix:
    """Return the Laplacian D - W, or I - D^-1/2 W D^-1/2 if `normalized`.

    In both forms, an isolated vertex has a row of zeros.
    """
    return to_laplacian(weights + sparse.identity(weights.shape[0], format="csr"), normalized)


def to_laplacian(weights: sparse.csr_matrix, normalized: bool) -> sparse.csr_matrix:
    """Turn weights into their Laplacian in place, which on a large sky saves gigabytes.

    They must store an entry for the whole diagonal, whose values are ignored.
    """
    size, row_lengths = weights.shape[0], np.diff(weights.indptr)
    diagonal = np.flatnonzero(weights.indices == np.arange(size, dtype="int32").repeat(row_lengths))
    weights.data[diagonal] = 0
    degree = weights @ np.ones(size)
    if normalized:
        connected = degree > 1e-150
        scale = np.where(connected, degree, np.inf) ** -0.5
        weights.data *= scale.repeat(row_lengths) * scale[weights.indices]
        degree = connected.astype(float)
    weights.data *= -1
    weights.data[diagonal] = degree
    weights.eliminate_zeros()
    return weights


def eigenvalue_bound(matrix: sparse.csr_matrix, xyz: np.ndarray, normalized: bool) -> float:
    """Estimate the largest eigenvalue from just above, independently of the pixels' order."""
    upper_bound = 2.0 if normalized else 2 * matrix.diagonal().max()
    if upper_bound < 1e-150:
        return 1.0
    share = _largest_ritz_value(matrix, _start_vector(xyz), upper_bound)
    estimate = float(f"{_MARGIN * share * upper_bound:.3e}")
    return float(min(upper_bound, estimate)) or 1.0  # Without edges, the estimate is 0.


def _start_vector(xyz: np.ndarray) -> np.ndarray:
    """Return pseudo-random values that depend on position, to start the Lanczos iteration.

    A tiny term that depends on the index separates points that share a position.
    """

    def block_noise(rows: slice) -> np.ndarray:
        noise = np.sin(np.round(xyz[rows], 9) @ [1.2989e6, 7.8233e6, 3.7719e6])
        return noise + 1e-9 * np.cos(np.arange(rows.start, rows.stop) ** 1.5)

    return np.concatenate(_threads.thread_map(block_noise, _threads.row_blocks(len(xyz))))


def _largest_ritz_value(matrix: sparse.csr_matrix, vector: np.ndarray, scale: float) -> float:
    """Estimate the largest eigenvalue of `matrix / scale` by the Lanczos method.

    Only two vectors are held, unnormalised: each product overwrites the previous Lanczos vector.
    """
    row_blocks = _threads.row_blocks(len(vector))
    parts = [(rows, _row_view(matrix, rows)) for rows in row_blocks]
    product, norm, previous_weight = np.zeros_like(vector), float(np.linalg.norm(vector)), 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []

    def multiply(part: tuple[slice, sparse.csr_matrix]) -> float:
        rows, block = part
        product[rows] = block @ vector * (1 / scale / norm) - previous_weight * product[rows]
        return np.einsum("i,i", vector[rows], product[rows])

    def orthogonalise(rows: slice) -> float:
        product[rows] -= diagonal[-1] / norm * vector[rows]
        return np.einsum("i,i", product[rows], product[rows])

    for _ in range(_LANCZOS_STEPS):
        diagonal.append(sum(_threads.thread_map(multiply, parts)) / norm)
        next_norm = sum(_threads.thread_map(orthogonalise, row_blocks)) ** 0.5
        if next_norm < 1e-14:
            break
        off_diagonal.append(next_norm)
        product, vector = vector, product
        norm, previous_weight = next_norm, next_norm / norm
    return linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[: len(diagonal) - 1])[-1]


def _row_view(matrix: sparse.csr_matrix, rows: slice) -> sparse.csr_matrix:
    """Return some rows of a matrix without copying. SciPy's slicing and constructor both copy."""
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    span = slice(bounds[0], bounds[-1])
    view = sparse.csr_matrix((len(bounds) - 1, matrix.shape[1]))
    view.data, view.indices = matrix.data[span], matrix.indices[span]
    view.indptr = bounds - bounds[0]
    return view
