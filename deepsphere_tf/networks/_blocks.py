"""The building blocks of the networks, for scalar maps together with any spin fields."""

from __future__ import annotations

import dataclasses
from typing import Any

import keras
import numpy as np

from deepsphere_tf import layers
from deepsphere_tf._support import one_of
from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Sampling

Maps = dict[int, Any]
"""Symbolic `(batch, pixels, channels)` tensors by spin. Spin 0 holds the scalars."""

POOLS = ("max", "mean", "smooth", "learned")
FITTED = "fitted"
"""The pooling of an equivariant network: Gaussian means whose weights are fitted to the grid."""

_PAIRS_PER_FILTER = 1 / 4  # The channel pairs that a block keeps for each spin.
_PROBES_PER_FILTER = 1 / 8  # The probes of a `Directions` layer.
_RESIDUAL_INITIAL_GAMMA = 0.1  # Small, so that a deep network starts as a shallow one.
_SMOOTHING_FWHM_PIXELS = 1.7  # The beam between the blocks of a level.
_POOLING_FWHM_PIXELS = 3.2  # The beam that pools at the end of a level.
_FITTED_FWHM_PIXELS = 2.7  # The beam between the levels of an equivariant network.


def split_by_spin(x: Any, sampling: Sampling, spins: tuple[int, ...]) -> Maps:
    """Split the input's channels into one tensor for each spin."""
    if len(set(spins)) == 1:
        return {spins[0]: x}
    x = layers.Screen(sampling)(x)
    return {
        spin: _take_channels(x, np.flatnonzero(np.equal(spins, spin)))
        for spin in sorted(set(spins))
    }


def pool_maps(maps: Maps, sampling: Sampling, kind: str) -> Maps:
    """Pool to `sampling.coarsen()`. Spin fields are always averaged, which is smoother."""
    if kind in ("smooth", FITTED):
        return smooth_maps(maps, sampling, pool=True, fitted=kind == FITTED)

    def layer(spin: int, width: int) -> keras.Layer:
        if spin or kind == "mean":
            return layers.AveragePool(sampling, spin)
        return layers.MaxPool(sampling) if kind == "max" else layers.LearnedPool(sampling, width)

    return {spin: layer(spin, x.shape[2])(x) for spin, x in maps.items()}


def unpool_maps(maps: Maps, sampling: Sampling, kind: str) -> Maps:
    """Unpool from `sampling.coarsen()` to `sampling`. Only scalars can have learned unpooling."""

    def layer(spin: int, width: int) -> keras.Layer:
        if spin or kind != "learned":
            return layers.Unpool(sampling, spin)
        return layers.LearnedUnpool(sampling, width)

    maps = {spin: layer(spin, x.shape[2])(x) for spin, x in maps.items()}
    return smooth_maps(maps, sampling, fitted=True) if kind == FITTED else maps


def smooth_maps(maps: Maps, sampling: Sampling, pool: bool = False, fitted: bool = False) -> Maps:
    """Smooth away the pixel-scale detail of a nonlinearity, which depends on the grid.

    To `pool`, or if `fitted`, the detail of the next coarser pixels goes too.
    """
    if fitted:
        fwhm_pixels = _FITTED_FWHM_PIXELS
    else:
        fwhm_pixels = _POOLING_FWHM_PIXELS if pool else _SMOOTHING_FWHM_PIXELS
    fwhm = fwhm_pixels * np.degrees(sampling.pixel_side)
    fitted = fitted and sampling.has_even_pixels
    return {
        spin: layers.Smoothing(sampling, fwhm, pool, spin, fitted)(x) for spin, x in maps.items()
    }


def concatenate_maps(*groups: Maps) -> Maps:
    """Concatenate the channels of several `Maps`, separately for each spin."""
    spins = sorted({spin for maps in groups for spin in maps})
    return {spin: _concatenate([maps[spin] for maps in groups if spin in maps]) for spin in spins}


@dataclasses.dataclass(frozen=True)
class BlockBuilder:
    """The options that all blocks of a network share, and the methods that add their layers."""

    order: int
    basis: str
    directions: str
    field_spins: tuple[int, ...]
    """The spins, other than 0, that are kept from block to block."""
    residual: bool
    norm: str
    activation: Any
    recompute: bool
    unit: str
    """The kind of the derivatives, as `Gradient` takes it."""

    def __post_init__(self) -> None:
        one_of("`directions`", self.directions, ["none", "relative", "compass"])

    def __call__(self, maps: Maps, graph: Graph, width: int, pool: str | None = None) -> Maps:
        """Add one block of `width` filters, followed by the pooling that `pool` names.

        Spin fields are filtered first, together with the scalars' gradients. The scalar convolution
        then reads the scalars, and the lengths and derivatives of the new fields.
        """
        pairs = max(1, round(_PAIRS_PER_FILTER * width))
        fields = {spin: self._filter_field(maps, graph, pairs, spin) for spin in self.field_spins}
        scalars = [maps[0]] if 0 in maps else []
        for spin, field in fields.items():
            scalars.append(layers.SpinLength(graph.sampling)(field))
            scalars.append(layers.Divergence(graph, spin, self.unit)(field))
            if self.directions == "compass":
                scalars.append(field)
        fuses_pooling = pool == "max" and not self.residual
        options = {
            "pool": fuses_pooling,
            "norm": self.norm,
            "activation": self.activation,
            "recompute": self.recompute,
        }
        if self.residual and 0 in maps and maps[0].shape[2] == width:
            options["gamma_initializer"] = keras.initializers.Constant(_RESIDUAL_INITIAL_GAMMA)
        x = layers.GraphBlock(graph, width, self.order, self.basis, **options)(
            _concatenate(scalars)
        )
        if fuses_pooling:
            return {0: x, **pool_maps(fields, graph.sampling, "max")}
        outputs = {0: x, **fields}
        if self.residual:
            for spin in outputs:
                if spin in maps:
                    outputs[spin] = _add_shortcut(outputs[spin], maps[spin], graph, spin)
        return pool_maps(outputs, graph.sampling, pool) if pool else outputs

    def add_directions(self, maps: Maps, graph: Graph) -> Maps:
        """Pass the scalars through a `Directions` layer, unless `directions` is `"none"`."""
        if self.directions == "none":
            return maps
        probes = max(1, round(_PROBES_PER_FILTER * maps[0].shape[2]))
        return maps | {
            0: layers.Directions(graph, probes, self.directions, unit=self.unit)(maps[0])
        }

    def on_harmonics(self, maps: Maps, graph: Graph, widths: list[int], pool: bool = False) -> Maps:
        """Add blocks that keep only the lowest degrees. A spin field enters as E and B modes."""
        scalars = [
            layers.Divergence(graph, spin, self.unit)(x) if spin else x for spin, x in maps.items()
        ]
        probes = 0 if self.directions == "none" else _PROBES_PER_FILTER
        options = self.order, probes, pool, self.residual, self.norm, self.activation
        return {0: layers.HarmonicBlocks(graph.sampling, widths, *options)(_concatenate(scalars))}

    def head(self, maps: Maps, graph: Graph, spins: tuple[int, ...]) -> Any:
        """Add the linear output convolutions, for one output channel per item of `spins`."""
        parts = []
        for spin in sorted(set(spins)):
            count = spins.count(spin)
            if spin:
                sources = self._field_inputs(maps, graph, maps[spin].shape[2] // 2, spin)
                parts.append(
                    layers.SpinConv(graph, count // 2, self.order, spin, self.basis)(sources)
                )
            else:
                parts.append(layers.GraphConv(graph, count, self.order, self.basis)(maps[0]))
        # The parts are sorted by spin: restore the requested order.
        return _take_channels(_concatenate(parts), np.argsort(np.argsort(spins, kind="stable")))

    def _filter_field(self, maps: Maps, graph: Graph, pairs: int, spin: int) -> Any:
        """Convolve and normalise the field of this spin, and gate it by the scalars."""
        sources = self._field_inputs(maps, graph, pairs, spin)
        field = layers.SpinConv(graph, pairs, self.order, spin, self.basis)(sources)
        field = layers.SpinNorm(graph.sampling, per_example=self.norm != "batch")(field)
        if 0 not in maps:
            return field
        # A product of a scalar and a field, as in advection.
        gates = keras.layers.Dense(pairs, "sigmoid")(maps[0])
        return field * _take_channels(gates, np.repeat(np.arange(pairs), 2))

    def _field_inputs(self, maps: Maps, graph: Graph, pairs: int, spin: int) -> Any:
        """Concatenate the field of this spin with the scalars' derivatives of the same spin."""
        sources = [maps[spin]] if spin in maps else []
        if 0 in maps:
            x = maps[0]
            x = keras.layers.Dense(pairs)(x) if x.shape[2] > pairs else x
            sources.append(layers.Gradient(graph, spin, self.unit)(x))
            if self.directions == "compass":
                sources.append(keras.layers.Dense(2)(maps[0]))
        return _concatenate(sources or [self._from_other_spin(maps, graph, spin)])

    def _from_other_spin(self, maps: Maps, graph: Graph, spin: int) -> Any:
        """Derive a field of this spin from the only input, a field of the other spin."""
        ((other, field),) = maps.items()
        return layers.Gradient(graph, spin, self.unit)(
            layers.Divergence(graph, other, self.unit)(field)
        )


def _add_shortcut(branch: Any, shortcut: Any, graph: Graph, spin: int) -> Any:
    """Add a residual block's input to its output, after a linear map if their widths differ."""
    width = branch.shape[2]
    if shortcut.shape[2] != width:
        if spin:
            shortcut = layers.SpinConv(graph, width // 2, order=0, spin=spin)(shortcut)
        else:
            shortcut = layers.GraphConv(graph, width, order=0)(shortcut)
    return keras.layers.Add()([shortcut, branch])


def _concatenate(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else keras.layers.Concatenate()(parts)


def _take_channels(x: Any, index: np.ndarray) -> Any:
    if np.array_equal(index, np.arange(x.shape[2])):
        return x
    return keras.ops.take(x, index, axis=2)
