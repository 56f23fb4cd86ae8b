"""Pooling and unpooling along a sampling's hierarchy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.layers._families import Families, largest_child, longest_child
from deepsphere_tf.samplings import Sampling, checked_spins


class _Resampling(SphericalLayer):
    _keeps_labels = True

    def __init__(self, sampling: Sampling, spins: int | Sequence[int] = 0, **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        checked = checked_spins(spins)
        self.spins = list(checked) if np.ndim(spins) else checked[0]
        self._families = Families(sampling)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        checked_spins(self.spins, input_shape[2])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = self._checked(inputs)
        outputs = _pairs.by_spin(maps, checked_spins(self.spins, maps.shape[2]), self._resampled)
        return _gaps.screened_like(maps, outputs)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self._families.count, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spins": self.spins}

    def _resampled(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        raise NotImplementedError

    def _pool(
        self,
        maps: tf.Tensor,
        spin: int,
        of_four: Callable[[tf.Tensor], tf.Tensor],
        of_any: Callable[[tf.Tensor], tf.Tensor],
    ) -> tf.Tensor:
        parents, channels = self._families.count, maps.shape[2]
        x = _gaps.unseen_as_nan(maps)
        if spin:
            x = _pairs.turned(x, spin * self._families.turns)
        if self._families.consecutive:
            return tf.reshape(of_four(tf.reshape(x, (-1, 4, channels))), (-1, parents, channels))
        y = of_any(tf.reshape(swap_batch_and_pixels(x), (self.sampling.size, -1)))
        return swap_batch_and_pixels(tf.reshape(y, (parents, -1, channels)))


@register
class MaxPool(_Resampling):
    """The largest value among each parent's children: from `sampling` to `sampling.coarsen()`.

    Args:
        sampling: The finer of the two samplings.
        spins: The spin of each channel, or of all. Pairs with a spin are turned into their
            parent's frame, and the longest counts.
    """

    def _resampled(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        if spin:
            return self._pool(maps, spin, longest_child, self._families.longest)
        return self._pool(maps, spin, largest_child, self._families.maximum)


@register
class AveragePool(_Resampling):
    """The mean of each parent's children. The arguments are those of `MaxPool`."""

    def _resampled(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        return self._pool(maps, spin, lambda x: tf.reduce_mean(x, axis=1), self._families.mean)


@register
class Unpool(_Resampling):
    """Copy each parent's value to its children: from `sampling.coarsen()` to `sampling`.

    It undoes the shape of both `MaxPool` and `AveragePool`, and takes their arguments.
    """

    @property
    def input_sampling(self) -> Sampling:
        return self.sampling.coarsen()

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def _resampled(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        x = _gaps.unseen_as_nan(maps) if spin else maps
        by_pixel = tf.reshape(swap_batch_and_pixels(x), (self._families.count, -1))
        copies = tf.gather(by_pixel, self._families.parents)
        copies = swap_batch_and_pixels(tf.reshape(copies, (self.sampling.size, -1, maps.shape[2])))
        return _pairs.turned(copies, -spin * self._families.turns) if spin else copies


@register
class GlobalAveragePool(SphericalLayer):
    """The mean over the sphere, each pixel weighted by its area.

    Maps `(batch, pixels, channels)` to `(batch, channels)`.
    """

    def __init__(self, sampling: Sampling, **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        areas = sampling.areas
        self._shares = None
        if np.ptp(areas) > 0:
            with tf.init_scope():
                self._shares = tf.constant((areas / areas.sum())[:, None])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.unseen_as_nan(self._checked(inputs))
        # A pixel's share of a large map is too small for half precision.
        maps = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
        if self._shares is None:
            mean = tf.reduce_mean(maps, axis=1)
        else:
            mean = tf.reduce_sum(maps * tf.cast(self._shares, maps.dtype), axis=1)
        return tf.cast(mean, inputs.dtype if inputs.dtype.is_floating else self.compute_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], input_shape[2]
