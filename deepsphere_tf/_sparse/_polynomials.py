"""Polynomials of a symmetric operator L, applied to tensors whose first axis is pixels.

A filter is y = sum_k p_k(L) x W_k. There are two ways to compute it: list the terms p_k(L) x and
then mix the channels, or mix first and sum by Clenshaw's recurrence. The sparse products run on the
inputs in the first and on the outputs in the second. L is symmetric, so each way is the other's
gradient.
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
_USUAL_BATCH = 16  # Assumed while the batch size is unknown.


@dataclasses.dataclass(frozen=True)
class Polynomials:
    """The first `terms` Chebyshev polynomials of a symmetric operator, or else its powers."""

    operator: Operator
    terms: int
    chebyshev: bool
    product: str

    def __post_init__(self) -> None:
        if not self.operator.symmetric:
            raise ValueError("Expected a symmetric operator: the gradient relies on it.")

    @property
    def _pixels(self) -> int:
        return self.operator.shape[0]

    def filter(self, x: tf.Tensor, kernel: tf.Tensor, in_pieces: bool) -> list[tf.Tensor]:
        """Filter `(pixels * batch, channels)` with a kernel `(terms, channels, filters)`.

        With `in_pieces`, a large result comes in several equal runs of a multiple of four pixels.
        That pays only for a caller that shrinks them before it joins them.
        """
        if kernel.shape[2] < kernel.shape[1]:
            return [self._mix_first(x, kernel)]
        return self._terms_first(x, kernel, self._pieces(x, kernel) if in_pieces else 1)

    def _terms_first(self, x: tf.Tensor, kernel: tf.Tensor, pieces: int) -> list[tf.Tensor]:
        def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple:
            bases = self._bases(x, pieces)

            def gradient(*upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                pairs = zip(self._differentiable(bases, x), upstream, strict=True)
                by_kernel = tf.add_n([tf.matmul(z, dy, transpose_a=True) for z, dy in pairs])
                by_input = self._mix_first(
                    tf.concat(upstream, 0), tf.linalg.matrix_transpose(kernel)
                )
                return by_input, tf.reshape(by_kernel, kernel.shape)

            matrix = tf.reshape(kernel, (-1, kernel.shape[2]))
            return [tf.matmul(z, matrix) for z in bases], gradient

        return tf.nest.flatten(with_gradient(forward, x, kernel))

    def _mix_first(self, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple:
            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                (basis,) = self._differentiable(self._bases(upstream, 1), upstream)
                by_input = tf.matmul(basis, tf.concat(tf.unstack(kernel), 1), transpose_b=True)
                return by_input, tf.stack(
                    tf.split(tf.matmul(x, basis, transpose_a=True), self.terms, 1)
                )

            parts = [tf.matmul(x, matrix) for matrix in tf.unstack(kernel)]
            return self._apply(self._clenshaw, parts, 1)[0], gradient

        return with_gradient(forward, x, kernel)

    def _bases(self, x: tf.Tensor, pieces: int) -> list[tf.Tensor]:
        """The terms side by side, `(pixels * batch, terms * channels)`, cut into pieces."""
        terms = [x, *self._apply(self._higher_terms, [x], self.terms - 1)]
        if pieces == 1 and x.shape[1] > 1:
            return [tf.concat(terms, 1)]
        # Only a split into wide rows shares the memory, and does not copy it.
        by_piece = zip(
            *(tf.split(tf.reshape(term, (pieces, -1)), pieces) for term in terms), strict=True
        )
        if x.shape[1] == 1:
            # Interleaving single numbers is slow, and this transpose is folded into the product.
            return [tf.transpose(tf.concat(piece, axis=0)) for piece in by_piece]
        return [
            tf.concat([tf.reshape(term, (-1, x.shape[1])) for term in piece], 1)
            for piece in by_piece
        ]

    def _differentiable(self, bases: list[tf.Tensor], x: tf.Tensor) -> list[tf.Tensor]:
        """The same bases, known to depend on `x`. Only second derivatives need that."""

        def gradient(*upstream: tf.Tensor) -> tf.Tensor:
            pick_term = tf.stack(tf.split(tf.eye(bases[0].shape[1], dtype=x.dtype), self.terms, 1))
            return self._mix_first(tf.concat(upstream, 0), pick_term)

        return tf.nest.flatten(
            with_gradient(lambda _: (list(map(tf.stop_gradient, bases)), gradient), x)
        )

    def _pieces(self, x: tf.Tensor, kernel: tf.Tensor) -> int:
        rows = x.shape[0] or self._pixels * _USUAL_BATCH
        size = rows * max(self.terms * kernel.shape[1], kernel.shape[2]) * x.dtype.size
        pieces = 1
        while (
            size > pieces * _PIECE_BYTES
            and pieces < _MAX_PIECES
            and self._pixels % (8 * pieces) == 0
        ):
            pieces *= 2
        return 1 if self.product == "gather" else pieces

    def _higher_terms(self, multiply: Multiply, given: list[tf.Tensor]) -> list[tf.Tensor]:
        terms = [given[0], multiply(given[0])]
        while len(terms) < self.terms:
            image = multiply(terms[-1])
            terms.append(2 * image - terms[-2] if self.chebyshev else image)
        return terms[1:]

    def _clenshaw(self, multiply: Multiply, parts: list[tf.Tensor]) -> list[tf.Tensor]:
        total, before = parts[-1], None
        for degree in reversed(range(self.terms - 1)):
            image = multiply(total)
            image = (2 * image if self.chebyshev and degree else image) + parts[degree]
            if self.chebyshev and before is not None:
                image -= before
            total, before = image, total
        return [total]

    def _apply(
        self, recurrence: Recurrence, inputs: list[tf.Tensor], count: int
    ) -> list[tf.Tensor]:
        """Run a recurrence with all the batch's channels as columns."""
        channels = inputs[0].shape[1]
        flat = [tf.reshape(x, (self._pixels, -1)) for x in inputs]
        outputs = self.operator.run(recurrence, flat, count, self.product, channels)
        return [tf.reshape(x, (-1, channels)) for x in outputs]
