"""Between Keras's layout of maps, and that of TensorFlow's sparse products.

Adjacent channels may be the `parts` of one number, such as its real and its imaginary part. A
sparse operator has a block of rows, or of columns, for each part.
"""

import tensorflow as tf


def to_rows(maps: tf.Tensor, parts: int = 1) -> tf.Tensor:
    """Rearrange `(batch, pixels, channels * parts)` to `(parts * pixels, batch * channels)`."""
    pixels, channels = maps.shape[1], maps.shape[2] // parts
    if parts == 1:
        return tf.reshape(tf.transpose(maps, (1, 0, 2)), (pixels, -1))
    numbers = tf.reshape(maps, (-1, pixels, channels, parts))
    return tf.reshape(tf.transpose(numbers, (3, 1, 0, 2)), (parts * pixels, -1))


def from_rows(rows: tf.Tensor, pixels: int, channels: int, parts: int = 1) -> tf.Tensor:
    """Invert `to_rows`, and return `(batch, pixels, channels * parts)`."""
    if parts == 1:
        return tf.transpose(tf.reshape(rows, (pixels, -1, channels)), (1, 0, 2))
    blocks = tf.reshape(rows, (parts, pixels, -1, channels))
    return tf.reshape(tf.transpose(blocks, (2, 1, 3, 0)), (-1, pixels, channels * parts))
