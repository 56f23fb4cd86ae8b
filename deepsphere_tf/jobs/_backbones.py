"""From raw maps to features: through our encoder or U-Net, or through a user's own backbone."""

from __future__ import annotations

import abc
import dataclasses
import importlib
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import ops

from deepsphere_tf import layers, networks
from deepsphere_tf.graphs import Graph
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.samplings import Sampling

Backbone = Callable[[Any, Sampling], tuple[Any, Sampling | None]]
"""From standardised maps `(batch, pixels, channels)` and their sampling, to features and theirs."""

_POSITION_AXES = {"none": [], "latitude": [2], "both": [0, 1, 2]}


@dataclasses.dataclass(frozen=True)
class Features(abc.ABC):
    """What a backbone makes of a model's inputs. A target's `head` asks for one of two forms.

    Attributes:
        inputs: The model's raw input, `(batch, pixels, channels)`.
        sampling: The pixels of that input.

    Examples:
        >>> sphere, maps = ds.Healpix(2), keras.Input((48, 1))
        >>> coarse = ds.layers.AveragePool(sphere)(maps)
        >>> features = ds.jobs.Features.of(maps, sphere, coarse, sphere.coarsen())
        >>> features.pooled().shape, features.per_pixel(3).shape
        ((None, 1), (None, 48, 3))
    """

    inputs: Any
    sampling: Sampling

    @staticmethod
    def of(inputs: Any, sampling: Sampling, values: Any, at: Sampling | None) -> Features:
        """Wrap features that are maps on the sampling `at`, or one vector for each example."""
        return _GivenFeatures(inputs, sampling, values, at)

    @abc.abstractmethod
    def pooled(self) -> Any:
        """Return one vector for each example, `(batch, features)`."""

    @abc.abstractmethod
    def per_pixel(self, outputs: int, spins: tuple[int, ...] = (), residual: bool = False) -> Any:
        """Return maps `(batch, pixels, outputs)`, without an activation, on the input's pixels.

        Args:
            outputs: The number of channels.
            spins: The spin of each, if they are not all scalars.
            residual: Whether they are a correction, which a new last layer should start at zero.
        """


@dataclasses.dataclass(frozen=True)
class _GraphFeatures(Features):
    """Our own networks: an encoder for whole maps, and a U-Net for pixels."""

    standardised: Any
    spins: tuple[int, ...]
    options: JobOptions

    def pooled(self) -> Any:
        """Take every level's mean, so that each scale reaches the output directly."""
        x = self.standardised
        encoder = networks.classifier(self.sampling, x.shape[2], 1, **self._architecture())
        blocks = layers.GraphBlock, layers.HarmonicBlocks
        levels = [layer.output for layer in encoder.layers if isinstance(layer, blocks)]
        features = keras.tree.flatten(keras.Model(encoder.input, levels, name="blocks")(x))
        return _mean_where_observed(self.inputs, self.sampling, features, self.options.equivariant)

    def per_pixel(self, outputs: int, spins: tuple[int, ...] = (), residual: bool = False) -> Any:
        x, architecture = self.standardised, self._architecture()
        architecture |= {"output_spins": spins} if spins else {}
        unet = networks.unet(self.sampling, x.shape[2], outputs, **architecture)
        for layer in _last_convolutions(unet.output) if residual else ():
            layer.set_weights([0 * weight for weight in layer.get_weights()])
        return unet(x)

    def _architecture(self) -> dict[str, Any]:
        names = "filters", "order", "directions", "residual", "norm", "equivariant"
        return {name: getattr(self.options, name) for name in names} | {"spins": self.spins}


@dataclasses.dataclass(frozen=True)
class _GivenFeatures(Features):
    """The features of a pretrained model, or of a user's backbone."""

    values: Any
    at: Sampling | None

    def pooled(self) -> Any:
        if self.at is None:
            return self.values
        if self._levels_above() is None:
            return layers.GlobalAveragePool(self.at, name="embedding")(self.values)
        return _mean_where_observed(self.inputs, self.sampling, [self.values])

    def per_pixel(self, outputs: int, spins: tuple[int, ...] = (), residual: bool = False) -> Any:
        if self.at is None:
            raise ValueError(
                "This job predicts for each pixel, but the network of `from` or `backbone` gives "
                "one vector for a whole map. Such a network can serve only classify or regress."
            )
        values, levels = self.values, self._levels_above()
        if levels is None:
            values = layers.Resample(self.at, self.sampling)(values)
        for finer in reversed(levels or []):
            values = layers.Unpool(finer)(values)
        start: dict[str, Any] = {"kernel_initializer": "zeros"} if residual else {}
        return layers.GraphConv(Graph(self.sampling), outputs, 1, **start)(values)

    def _levels_above(self) -> list[Sampling] | None:
        """Return the samplings that pooling passes on its way to that of the features, if any."""
        levels, sampling = [], self.sampling
        while self.at is not None and sampling.size > self.at.size:
            levels.append(sampling)
            try:
                sampling = sampling.coarsen()
            except ValueError:
                return None
        return levels if sampling == self.at else None


def model_input(spec: DataSpec) -> Any:
    """Return the Keras input for raw maps, `(batch, pixels, history * channels)`."""
    width = spec.inputs.history * len(spec.inputs.channels)
    return keras.Input((spec.sampling.size, width), name="maps")


def smoothed(inputs: Any, spec: DataSpec) -> Any:
    """Apply any beams of `data.smoothing` to raw maps."""
    if not (beams := spec.preparation.smoothing):
        return inputs
    return layers.Smoothing(spec.sampling, beams, spins=spec.inputs.spins, dtype="float32")(inputs)


def features_of(
    inputs: Any, spec: DataSpec, options: JobOptions, backbone: Backbone | None
) -> Features:
    """Standardise the inputs, and pass them to a user's backbone or else to our network."""
    x = with_positions(_standardised(smoothed(inputs, spec), spec), spec, options.positions)
    spins = spec.inputs.spins * spec.inputs.history
    return features_from(inputs, x, spins, spec.sampling, options, backbone)


def features_from(
    inputs: Any,
    standardised: Any,
    spins: tuple[int, ...],
    pixels: Sampling,
    options: JobOptions,
    backbone: Backbone | None,
) -> Features:
    """Pass maps to a backbone or to our network. Channels beyond the `spins` are scalars."""
    if backbone is None:
        spins += (0,) * (standardised.shape[2] - len(spins))
        return _GraphFeatures(inputs, pixels, standardised, spins, options)
    result = backbone(standardised, pixels)
    if not (isinstance(result, tuple | list) and len(result) == 2 and _is_tensor(result[0])):
        raise ValueError(
            f"The backbone {options.backbone} must return (features, their sampling), where the "
            f"features are a Keras tensor. It returned {result!r}."
        )
    values, sampling = result
    if len(values.shape) == 2:
        return Features.of(inputs, pixels, values, None)
    if not isinstance(sampling, Sampling) or values.shape[1:-1] != (sampling.size,):
        raise ValueError(
            f"The backbone {options.backbone} returned features of shape {values.shape} with the "
            f"sampling {sampling!r}. They must be (batch, pixels, channels) on that sampling's "
            "pixels. After a pooling layer, return sampling.coarsen()."
        )
    return Features.of(inputs, pixels, values, sampling)


def imported_backbone(name: str) -> Backbone:
    """Import `module:function`. The module may also lie in the current folder."""
    module, colon, attribute = name.partition(":")
    if not (module and colon and attribute):
        raise ValueError(
            f"Give the backbone as module:function, as in nets:build. Received {name!r}."
        )
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        function = operator.attrgetter(attribute)(
            importlib.import_module(module.removesuffix(".py"))
        )
    except (ImportError, AttributeError) as error:
        raise ValueError(f"The backbone {name} cannot be imported: {error}.") from error
    if not callable(function):
        raise ValueError(f"The backbone {name} is no function, but {function!r}.")
    return function


def _last_convolutions(output: Any) -> list[keras.Layer]:
    """Return the layers with weights that a tensor comes from, through any that have none."""
    operation = output._keras_history.operation  # noqa: SLF001
    if getattr(operation, "trainable_weights", None):
        return [operation]
    return [layer for x in keras.tree.flatten(operation.input) for layer in _last_convolutions(x)]


def _is_tensor(value: object) -> bool:
    return isinstance(value, keras.KerasTensor)


def _standardised(inputs: Any, spec: DataSpec) -> Any:
    """Return the scaled channels, and then the marks of gaps."""
    sampling, statistics, history = spec.sampling, spec.statistics, spec.inputs.history
    mean, std = np.tile(statistics.mean, history), np.tile(statistics.std, history)
    x = layers.Standardize(sampling, mean, std, statistics.gaps or history > 1)(inputs)
    return _with_trends(x, spec) if history > 1 else x


def with_positions(x: Any, spec: DataSpec, positions: str) -> Any:
    """Append what the network is told of each pixel's place."""
    sampling = spec.target.sampling(spec)
    coordinates = sampling.xyz[:, _POSITION_AXES[positions]]
    centred = coordinates - coordinates.mean(axis=0)
    constants = centred / np.maximum(centred.std(axis=0), 1e-9)
    if positions == "both" and (further := spec.target.constant_inputs(spec)) is not None:
        constants = np.column_stack([constants, further])
    if constants.size:
        x = layers.PixelEmbedding(sampling, constants.shape[1], constants, trainable=False)(x)
    return x


def _with_trends(x: Any, spec: DataSpec) -> Any:
    """Return the latest map, then each map's change since the one before, then the gaps."""
    width, statistics = len(spec.inputs.channels), spec.statistics
    values, gaps = ops.split(x, 2, axis=2)
    trend = np.array(statistics.trend)
    gain = np.tile(statistics.std, spec.inputs.history - 1) / np.where(trend, trend, np.inf)
    both_known = (1 - gaps[:, :, :-width]) * (1 - gaps[:, :, width:])
    trends = (values[:, :, :-width] - values[:, :, width:]) * both_known
    marks = gaps if statistics.gaps else gaps[:, :, width::width]
    parts = [values[:, :, :width], keras.layers.Rescaling(gain.tolist())(trends), marks]
    return keras.layers.Concatenate()(parts)


def _mean_where_observed(
    inputs: Any, sampling: Sampling, levels: list[Any], fitted: bool = False
) -> Any:
    """Average each level's maps over the observed pixels, whatever the size of the mask."""
    gaps = layers.Standardize(sampling, mark_gaps=True)(inputs)[:, :, inputs.shape[2] :]
    observed, means = 1 - ops.mean(gaps, axis=2, keepdims=True), []
    for level in levels:
        while sampling.size > level.shape[1]:
            observed, sampling = layers.AveragePool(sampling)(observed), sampling.coarsen()
        is_fitted = fitted and sampling.covers_sphere and sampling.has_even_pixels
        total, area = (
            layers.GlobalAveragePool(sampling, is_fitted)(x) for x in (level * observed, observed)
        )
        means.append(total / (area + 1e-7))
    return keras.layers.Concatenate(name="embedding")(means)
