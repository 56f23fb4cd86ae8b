"""From edge lengths to weights, the Laplacian, and the top of its spectrum."""

import numpy as np
from scipy import linalg, sparse

from deepsphere_tf.graphs import _threads
from deepsphere_tf.graphs._edges import SAME_POSITION

_LANCZOS_STEPS = 50
_MARGIN = 1.02  # Lanczos approaches the largest eigenvalue from below.


def with_values(pattern: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    """A matrix on the same edges."""
    return sparse.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def gaussian(squared_lengths: sparse.csr_matrix, width: float) -> sparse.csr_matrix:
    """Weights exp(-d^2 / 4t)."""
    exponent = squared_lengths.data / (-4 * width)
    return with_values(squared_lengths, np.exp(exponent, out=exponent))


def inverse_distance(squared_lengths: sparse.csr_matrix) -> sparse.csr_matrix:
    """Weights 1 / d. Points at one position count as the closest pair that is apart."""
    lengths = np.sqrt(squared_lengths.data)
    shortest = lengths.min(where=lengths > SAME_POSITION, initial=2.0)
    return with_values(squared_lengths, 1 / np.maximum(lengths, shortest))


def laplacian_of(weights: sparse.csr_matrix, normalized: bool) -> sparse.csr_matrix:
    """D - W, or I - D^-1/2 W D^-1/2. A vertex without weight has a row of zeros in both."""
    degree = weights @ np.ones(weights.shape[0])
    if normalized:
        connected = degree > 1e-150
        scale = np.where(connected, degree, np.inf) ** -0.5
        both_ends = np.repeat(scale, np.diff(weights.indptr)) * scale[weights.indices]
        weights, degree = with_values(weights, weights.data * both_ends), connected * 1.0
    return sparse.diags(degree, format="csr") - weights


def eigenvalue_bound(matrix: sparse.csr_matrix, xyz: np.ndarray, normalized: bool) -> float:
    """A number just above the largest eigenvalue, the same for any order of the pixels."""
    certain = 2.0 if normalized else 2 * matrix.diagonal().max()
    if certain < 1e-150:
        return 1.0
    share = _largest_ritz_value(matrix, _noise(xyz), certain)
    return float(min(certain, float(f"{_MARGIN * share * certain:.3e}"))) or 1.0  # Without edges.


def _noise(xyz: np.ndarray) -> np.ndarray:
    """A function of position. The index sets apart points that share a position."""

    def of(rows: slice) -> np.ndarray:
        noise = np.sin(np.round(xyz[rows], 9) @ [1.2989e6, 7.8233e6, 3.7719e6])
        return noise + 1e-9 * np.cos(np.arange(rows.start, rows.stop) ** 1.5)

    return np.concatenate(_threads.each(of, _threads.runs(len(xyz))))


def _largest_ritz_value(matrix: sparse.csr_matrix, vector: np.ndarray, unit: float) -> float:
    """Lanczos's method. Each image takes the place of the vector before last."""
    runs = _threads.runs(len(vector))
    parts = [(rows, _view(matrix, rows)) for rows in runs]
    image, length, back = np.zeros_like(vector), float(np.linalg.norm(vector)), 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []

    def multiply(part: tuple[slice, sparse.csr_matrix]) -> float:
        rows, block = part
        image[rows] = block @ vector * (1 / unit / length) - back * image[rows]
        return np.einsum("i,i", vector[rows], image[rows])

    def orthogonalise(rows: slice) -> float:
        image[rows] -= diagonal[-1] / length * vector[rows]
        return np.einsum("i,i", image[rows], image[rows])

    for _ in range(_LANCZOS_STEPS):
        diagonal.append(sum(_threads.each(multiply, parts)) / length)
        step = sum(_threads.each(orthogonalise, runs)) ** 0.5
        if step < 1e-14:
            break
        off_diagonal.append(step)
        image, vector, length, back = vector, image, step, step / length
    return linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[: len(diagonal) - 1])[-1]


def _view(matrix: sparse.csr_matrix, rows: slice) -> sparse.csr_matrix:
    """Slicing would copy the entries, and so would the constructor."""
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    span, view = slice(bounds[0], bounds[-1]), sparse.csr_matrix((len(bounds) - 1, matrix.shape[1]))
    view.data, view.indices, view.indptr = (
        matrix.data[span],
        matrix.indices[span],
        bounds - bounds[0],
    )
    return view
