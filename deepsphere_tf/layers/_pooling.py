"""Pooling and unpooling along a sampling's hierarchy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf import _native, _sparse, graphs
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.layers._hierarchy import Hierarchy, largest_child, longest_child
from deepsphere_tf.samplings import Sampling, checked_spins


class _Resampling(SphericalLayer):
    """The base class of layers that move maps one level up or down a sampling's hierarchy."""

    _keeps_integer_dtype = True

    def __init__(self, sampling: Sampling, spins: int | Sequence[int] = 0, **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        checked = checked_spins(spins)
        self.spins = list(checked) if np.ndim(spins) else checked[0]
        self._hierarchy = Hierarchy(sampling)
        self._to_parents = functools.cache(functools.partial(_sparse.to_parents, sampling))

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        checked_spins(self.spins, input_shape[2])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = self._check_inputs(inputs)
        outputs = _pairs.map_by_spin(maps, checked_spins(self.spins, maps.shape[2]), self._resample)
        return _gaps.copy_screened_mark(maps, outputs)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self._hierarchy.parent_count, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spins": self.spins}

    def _resample(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        raise NotImplementedError

    def _resample_natively(self, maps: tf.Tensor, spin: int, matrix: _sparse.Operator) -> tf.Tensor:
        """Multiply by `matrix` on the kernel. The layer's own stock ops stand in for that."""
        stock = functools.partial(self._resample, spin=spin)
        matrices = matrix.compressed, matrix.transposed.compressed
        return _native.resample(stock, maps, *matrices, parts=2 if spin else 1)

    def _pool(
        self,
        maps: tf.Tensor,
        spin: int,
        reduce_consecutive: Callable[[tf.Tensor], tf.Tensor],
        reduce_indexed: Callable[[tf.Tensor], tf.Tensor],
    ) -> tf.Tensor:
        """Reduce each parent's children, after rotating spin fields into the parent's frame.

        `reduce_consecutive` takes `(parents * batch, 4, channels)`, and serves whole NESTED tiles.
        `reduce_indexed` takes `(pixels, batch * channels)`, and serves any other sampling.
        """
        parents, channels = self._hierarchy.parent_count, maps.shape[2]
        x = _gaps.unseen_as_nan(maps)
        if spin:
            x = _pairs.rotate(x, spin * self._hierarchy.rotation_angles)
        if self._hierarchy.consecutive:
            return tf.reshape(
                reduce_consecutive(tf.reshape(x, (-1, 4, channels))), (-1, parents, channels)
            )
        y = reduce_indexed(tf.reshape(swap_batch_and_pixels(x), (self.sampling.size, -1)))
        return swap_batch_and_pixels(tf.reshape(y, (parents, -1, channels)))


@register
class MaxPool(_Resampling):
    """Take the maximum over each parent's children.

    Maps `(batch, sampling.size, channels)` to `(batch, sampling.coarsen().size, channels)`. A child
    that is NaN or UNSEEN makes its parent NaN.

    Args:
        sampling: The input's sampling.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all. Pairs with a spin are
            rotated into their parent's frame, and the longest is kept.

    Examples:
        In NESTED order, each four consecutive pixels share a parent.

        >>> maps = np.arange(48.0).reshape(1, 48, 1)
        >>> ds.layers.MaxPool(ds.Healpix(2))(maps)[0, :3, 0].numpy().tolist()
        [3.0, 7.0, 11.0]
    """

    def _resample(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        if spin:
            return self._pool(maps, spin, longest_child, self._hierarchy.longest)
        if _sparse.runs_natively(maps):
            return self._hierarchy.max_pool_natively(_gaps.unseen_as_nan(maps))
        return self._pool(maps, spin, largest_child, self._hierarchy.maximum)


@register
class AveragePool(_Resampling):
    """Take the mean over each parent's children.

    Maps `(batch, sampling.size, channels)` to `(batch, sampling.coarsen().size, channels)`. The
    mean is not weighted by area. A child that is NaN or UNSEEN makes its parent NaN.

    Args:
        sampling: The input's sampling.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all. Pairs with a spin are
            rotated into their parent's frame first.

    Examples:
        In NESTED order, each four consecutive pixels share a parent.

        >>> maps = np.arange(48.0).reshape(1, 48, 1)
        >>> ds.layers.AveragePool(ds.Healpix(2))(maps)[0, :3, 0].numpy().tolist()
        [1.5, 5.5, 9.5]
    """

    def _resample(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        if _sparse.runs_natively(maps):
            averaging = self._to_parents(spin, averages=True)
            return self._resample_natively(_gaps.unseen_as_nan(maps), spin, averaging)
        return self._pool(maps, spin, lambda x: tf.reduce_mean(x, axis=1), self._hierarchy.mean)


@register
class Unpool(_Resampling):
    """Copy each parent's value to its children.

    Maps `(batch, sampling.coarsen().size, channels)` to `(batch, sampling.size, channels)`, so it
    restores the shape from before a `MaxPool` or an `AveragePool` with the same arguments.

    Args:
        sampling: The output's sampling, which is the finer one.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all. Pairs with a spin are
            rotated into each child's frame.

    Examples:
        >>> coarse_maps = np.arange(12.0).reshape(1, 12, 1)
        >>> ds.layers.Unpool(ds.Healpix(2))(coarse_maps)[0, :8, 0].numpy().tolist()
        [0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0]
    """

    @property
    def input_sampling(self) -> Sampling:
        return self.sampling.coarsen()

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def _resample(self, maps: tf.Tensor, spin: int) -> tf.Tensor:
        x = _gaps.unseen_as_nan(maps) if spin else maps
        if _sparse.runs_natively(x):
            copying = self._to_parents(spin, averages=False).transposed
            return self._resample_natively(x, spin, copying)
        by_pixel = tf.reshape(swap_batch_and_pixels(x), (self._hierarchy.parent_count, -1))
        copies = tf.gather(by_pixel, self._hierarchy.parents)
        copies = swap_batch_and_pixels(tf.reshape(copies, (self.sampling.size, -1, maps.shape[2])))
        return _pairs.rotate(copies, -spin * self._hierarchy.rotation_angles) if spin else copies


@register
class GlobalAveragePool(SphericalLayer):
    """Average each channel over the sphere, weighting each pixel by its area.

        y = sum_i area[i] x[i] / sum_i area[i]

    Maps `(batch, pixels, channels)` to `(batch, channels)`.

    Args:
        sampling: The input's sampling.
        fitted: Whether to replace the areas by quadrature weights, with which the mean depends far
            less on how the map is turned. This needs a whole sphere with pixels of about one size.

    Examples:
        The caps beyond 60 degrees have a third of this grid's pixels, but 13% of its area.

        >>> grid = ds.Equiangular(6, 12)
        >>> is_polar = (abs(grid.lat) > 60).astype(float)
        >>> round(float(ds.layers.GlobalAveragePool(grid)(is_polar[None, :, None])[0, 0]), 2)
        0.13
    """

    def __init__(self, sampling: Sampling, fitted: bool = False, **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        if fitted and not (sampling.covers_sphere and sampling.has_even_pixels):
            raise ValueError(
                f"fitted=True needs a whole sphere of even pixels. Received {sampling}."
            )
        self.fitted = fitted
        areas = graphs.quadrature(sampling) if fitted else sampling.areas
        self._area_weights = None
        if np.ptp(areas) > 0:
            with tf.init_scope():
                self._area_weights = tf.constant((areas / areas.sum())[:, None])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.unseen_as_nan(self._check_inputs(inputs))
        # A pixel's share of a large map is too small for half precision.
        maps = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
        if self._area_weights is None:
            mean = tf.reduce_mean(maps, axis=1)
        else:
            mean = tf.reduce_sum(
                maps * tf.cast(_sparse.embedded(self._area_weights), maps.dtype), axis=1
            )
        return tf.cast(mean, inputs.dtype if inputs.dtype.is_floating else self.compute_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **({"fitted": True} if self.fitted else {})}
