"""Polynomials of a symmetric operator L, applied to tensors whose first axis is pixels.

A filter is y = sum_k p_k(L) x W_k. There are two ways to compute it: list the terms p_k(L) x and
then mix the channels, or mix first and sum by Clenshaw's recurrence. The sparse products run on the
inputs in the first and on the outputs in the second, so the narrower side decides. L is symmetric,
so each way computes the gradient of the other.
"""

from __future__ import annotations

import dataclasses

import tensorflow as tf

from deepsphere_tf._sparse._operator import Multiply, Operator, Recurrence
from deepsphere_tf._sparse._tracing import with_gradient

# From 32 MB on, malloc takes fresh pages for every tensor, which costs more than filling them.
# So the widest tensors are cut into pieces, which also stay in the cache.
_PIECE_BYTES = 16 * 2**20
_MAX_PIECES = 8
_ASSUMED_BATCH_SIZE = 16  # Used when the batch size is unknown at trace time.


@dataclasses.dataclass(frozen=True)
class Polynomials:
    """The first `terms` Chebyshev polynomials of a symmetric operator, or its first `terms` powers.

    `product` names the implementation of the sparse product, as returned by `resolve`.
    """

    operator: Operator
    terms: int
    chebyshev: bool
    product: str

    def __post_init__(self) -> None:
        if not self.operator.symmetric:
            raise ValueError(
                "Polynomials need an Operator with symmetric=True: their gradient relies on it."
            )

    @property
    def _pixels(self) -> int:
        return self.operator.shape[0]

    def filter(self, x: tf.Tensor, kernel: tf.Tensor, in_pieces: bool) -> list[tf.Tensor]:
        """Filter `x`, `(pixels * batch, channels)`, with a kernel `(terms, channels, filters)`.

        Returns a list of tensors that concatenate to `(pixels * batch, filters)`. It has one item
        unless `in_pieces` is true and the result is large. The pieces are then equal, and each
        covers a multiple of four pixels. That pays only if the caller pools before concatenating.
        """
        if kernel.shape[2] < kernel.shape[1]:
            return [self._mix_first(x, kernel)]
        return self._terms_first(x, kernel, self._count_pieces(x, kernel) if in_pieces else 1)

    def _terms_first(self, x: tf.Tensor, kernel: tf.Tensor, pieces: int) -> list[tf.Tensor]:
        """Compute the terms p_k(L) x, and then mix their channels with the kernel."""

        def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple:
            bases = self._expand(x, pieces)

            def gradient(*upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                pairs = zip(self._with_input_gradient(bases, x), upstream, strict=True)
                kernel_gradient = tf.add_n(
                    [tf.matmul(basis, dy, transpose_a=True) for basis, dy in pairs]
                )
                input_gradient = self._mix_first(
                    tf.concat(upstream, 0), tf.linalg.matrix_transpose(kernel)
                )
                return input_gradient, tf.reshape(kernel_gradient, kernel.shape)

            matrix = tf.reshape(kernel, (-1, kernel.shape[2]))
            return [tf.matmul(basis, matrix) for basis in bases], gradient

        return tf.nest.flatten(with_gradient(forward, x, kernel))

    def _mix_first(self, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        """Mix the channels with the kernel, and then sum the terms by Clenshaw's recurrence."""

        def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple:
            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                (basis,) = self._with_input_gradient(self._expand(upstream, 1), upstream)
                input_gradient = tf.matmul(
                    basis, tf.concat(tf.unstack(kernel), 1), transpose_b=True
                )
                kernel_gradient = tf.matmul(x, basis, transpose_a=True)
                return input_gradient, tf.stack(tf.split(kernel_gradient, self.terms, 1))

            parts = [tf.matmul(x, matrix) for matrix in tf.unstack(kernel)]
            return self._run_recurrence(self._clenshaw, parts, 1)[0], gradient

        return with_gradient(forward, x, kernel)

    def _expand(self, x: tf.Tensor, pieces: int) -> list[tf.Tensor]:
        """Return the terms p_k(L) x as `(pixels * batch, terms * channels)`, cut into pieces."""
        terms = [x, *self._run_recurrence(self._higher_terms, [x], self.terms - 1)]
        if pieces == 1 and x.shape[1] > 1:
            return [tf.concat(terms, 1)]
        # Reshape to one row a piece first: `tf.split` then shares the memory instead of copying.
        by_term = [tf.split(tf.reshape(term, (pieces, -1)), pieces) for term in terms]
        by_piece = zip(*by_term, strict=True)
        if x.shape[1] == 1:
            # Interleaving single numbers is slow, and this transpose is folded into the product.
            return [tf.transpose(tf.concat(piece, axis=0)) for piece in by_piece]
        return [
            tf.concat([tf.reshape(term, (-1, x.shape[1])) for term in piece], 1)
            for piece in by_piece
        ]

    def _with_input_gradient(self, bases: list[tf.Tensor], x: tf.Tensor) -> list[tf.Tensor]:
        """Attach to `bases` their gradient with respect to `x`, for second derivatives."""

        def gradient(*upstream: tf.Tensor) -> tf.Tensor:
            identity_kernel = tf.stack(
                tf.split(tf.eye(bases[0].shape[1], dtype=x.dtype), self.terms, 1)
            )
            return self._mix_first(tf.concat(upstream, 0), identity_kernel)

        return tf.nest.flatten(
            with_gradient(lambda _: (list(map(tf.stop_gradient, bases)), gradient), x)
        )

    def _count_pieces(self, x: tf.Tensor, kernel: tf.Tensor) -> int:
        """Return how many pieces keep the widest tensor near `_PIECE_BYTES`: a power of two."""
        rows = x.shape[0] or self._pixels * _ASSUMED_BATCH_SIZE
        size = rows * max(self.terms * kernel.shape[1], kernel.shape[2]) * x.dtype.size
        pieces = 1
        while (
            size > pieces * _PIECE_BYTES
            and pieces < _MAX_PIECES
            and self._pixels % (8 * pieces) == 0
        ):
            pieces *= 2
        return 1 if self.product in ("gather", "portable") else pieces

    def _higher_terms(self, multiply: Multiply, inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        """Return p_k(L) x for k from 1 to `terms - 1`, where x is the only input."""
        terms = [inputs[0], multiply(inputs[0])]
        while len(terms) < self.terms:
            product = multiply(terms[-1])
            terms.append(2 * product - terms[-2] if self.chebyshev else product)
        return terms[1:]

    def _clenshaw(self, multiply: Multiply, parts: list[tf.Tensor]) -> list[tf.Tensor]:
        """Return sum_k p_k(L) parts[k], by Clenshaw's recurrence, or Horner's rule for powers."""
        total, previous = parts[-1], None
        for degree in reversed(range(self.terms - 1)):
            updated = multiply(total)
            updated = (2 * updated if self.chebyshev and degree else updated) + parts[degree]
            if self.chebyshev and previous is not None:
                updated -= previous
            total, previous = updated, total
        return [total]

    def _run_recurrence(
        self, recurrence: Recurrence, inputs: list[tf.Tensor], count: int
    ) -> list[tf.Tensor]:
        """Run a recurrence on `(pixels * batch, channels)` tensors, for `count` outputs."""
        channels = inputs[0].shape[1]
        flat = [tf.reshape(x, (self._pixels, -1)) for x in inputs]
        outputs = self.operator.run(recurrence, flat, count, self.product, channels)
        return [tf.reshape(x, (-1, channels)) for x in outputs]
