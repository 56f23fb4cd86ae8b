"""From edge lengths to weights, the Laplacian, and the top of its spectrum."""

import numpy as np
from scipy import linalg, sparse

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
    # Noise that is a function of position. The index sets apart points that share a position.
    vector = np.sin(np.round(xyz, 9) @ [1.2989e6, 7.8233e6, 3.7719e6])
    vector += 1e-9 * np.cos(np.arange(len(xyz)) ** 1.5)
    vector /= np.linalg.norm(vector)
    previous, step = np.zeros_like(vector), 0.0
    diagonal, off_diagonal = [], []
    for _ in range(_LANCZOS_STEPS):
        image = matrix @ vector / certain - step * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        step = float(np.linalg.norm(image))
        if step < 1e-14:
            break
        off_diagonal.append(step)
        previous, vector = vector, image / step
    share = linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[: len(diagonal) - 1])[-1]
    return float(min(certain, float(f"{_MARGIN * share * certain:.3e}"))) or 1.0  # Without edges.
