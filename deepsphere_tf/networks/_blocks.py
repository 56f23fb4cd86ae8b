"""The steps of a network, on scalars together with any fields that have a spin."""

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
"""A symbolic tensor for each spin that is present."""

POOLS = ("max", "mean", "smooth", "learned")

# Of a block's width: the pairs that it keeps of each spin, and its probes of directions.
_PAIRS_SHARE = 1 / 4
_PROBES_SHARE = 1 / 8
_FIRST_GAIN = 0.1  # Of a residual branch, so that a deep network starts as a shallow one.
_BEAMS = 1.7, 3.2  # Full widths, in pixels: between the blocks of a level, and to pool.


def by_spin(x: Any, sampling: Sampling, spins: tuple[int, ...]) -> Maps:
    if len(set(spins)) == 1:
        return {spins[0]: x}
    x = layers.Screen(sampling)(x)
    return {s: _channels(x, np.flatnonzero(np.equal(spins, s))) for s in sorted(set(spins))}


def pooled(maps: Maps, sampling: Sampling, kind: str) -> Maps:
    """Fields take their mean, which is smoother than the longest."""
    if kind == "smooth":
        return smoothed(maps, sampling, pool=True)

    def layer(spin: int, width: int) -> keras.Layer:
        if spin or kind == "mean":
            return layers.AveragePool(sampling, spin)
        return layers.MaxPool(sampling) if kind == "max" else layers.LearnedPool(sampling, width)

    return {spin: layer(spin, x.shape[2])(x) for spin, x in maps.items()}


def unpooled(maps: Maps, sampling: Sampling, kind: str) -> Maps:
    def layer(spin: int, width: int) -> keras.Layer:
        if spin or kind != "learned":
            return layers.Unpool(sampling, spin)
        return layers.LearnedUnpool(sampling, width)

    return {spin: layer(spin, x.shape[2])(x) for spin, x in maps.items()}


def smoothed(maps: Maps, sampling: Sampling, pool: bool = False) -> Maps:
    """Without what a nonlinearity put at the scale of the pixels, which shows how the grid lies."""
    fwhm = _BEAMS[pool] * np.degrees(np.sqrt(np.median(sampling.areas)))
    return {spin: layers.Smoothing(sampling, fwhm, pool, spin)(x) for spin, x in maps.items()}


def joined(*several: Maps) -> Maps:
    spins = sorted({spin for maps in several for spin in maps})
    return {s: _joined([maps[s] for maps in several if s in maps]) for s in spins}


@dataclasses.dataclass(frozen=True)
class Blocks:
    """What all the blocks of a network have in common."""

    order: int
    basis: str
    directions: str
    carried: tuple[int, ...]
    """The spins, other than 0, that are kept from block to block."""
    residual: bool
    norm: str
    activation: Any
    recompute: bool

    def __post_init__(self) -> None:
        one_of("`directions`", self.directions, ["none", "relative", "compass"])

    def __call__(self, maps: Maps, graph: Graph, width: int, pool: str | None = None) -> Maps:
        """Fields are filtered first, with the scalars' gradients. The scalars then read both."""
        pairs = max(1, round(_PAIRS_SHARE * width))
        fields = {spin: self._field(maps, graph, pairs, spin) for spin in self.carried}
        scalars = [maps[0]] if 0 in maps else []
        for spin, field in fields.items():
            scalars.append(layers.SpinLength(graph.sampling)(field))
            scalars.append(layers.Divergence(graph, spin, "edge")(field))
            if self.directions == "compass":
                scalars.append(field)
        fused = pool == "max" and not self.residual
        options = {"pool": fused, "norm": self.norm, "activation": self.activation}
        options["recompute"] = self.recompute
        if self.residual and 0 in maps and maps[0].shape[2] == width:
            options["gamma_initializer"] = keras.initializers.Constant(_FIRST_GAIN)
        x = layers.GraphBlock(graph, width, self.order, self.basis, **options)(_joined(scalars))
        if fused:
            return {0: x, **pooled(fields, graph.sampling, "max")}
        found = {0: x, **fields}
        if self.residual:
            found |= {s: _added(y, maps[s], graph, s) for s, y in found.items() if s in maps}
        return pooled(found, graph.sampling, pool) if pool else found

    def with_directions(self, maps: Maps, graph: Graph) -> Maps:
        if self.directions == "none":
            return maps
        probes = max(1, round(_PROBES_SHARE * maps[0].shape[2]))
        return maps | {0: layers.Directions(graph, probes, self.directions)(maps[0])}

    def head(self, maps: Maps, graph: Graph, spins: tuple[int, ...]) -> Any:
        """A linear convolution to channels of these spins."""
        parts = []
        for spin in sorted(set(spins)):
            count = spins.count(spin)
            if spin:
                sources = self._sources(maps, graph, maps[spin].shape[2] // 2, spin)
                parts.append(
                    layers.SpinConv(graph, count // 2, self.order, spin, self.basis)(sources)
                )
            else:
                parts.append(layers.GraphConv(graph, count, self.order, self.basis)(maps[0]))
        return _channels(_joined(parts), np.argsort(np.argsort(spins, kind="stable")))

    def _field(self, maps: Maps, graph: Graph, pairs: int, spin: int) -> Any:
        sources = self._sources(maps, graph, pairs, spin)
        field = layers.SpinConv(graph, pairs, self.order, spin, self.basis)(sources)
        field = layers.SpinNorm(graph.sampling, per_example=self.norm != "batch")(field)
        if 0 not in maps:
            return field
        # A product of a scalar and a field, as in advection.
        gates = keras.layers.Dense(pairs, "sigmoid")(maps[0])
        return field * _channels(gates, np.repeat(np.arange(pairs), 2))

    def _sources(self, maps: Maps, graph: Graph, pairs: int, spin: int) -> Any:
        """The field of this spin, with derivatives of the scalars that have it too."""
        sources = [maps[spin]] if spin in maps else []
        if 0 in maps:
            x = maps[0]
            x = keras.layers.Dense(pairs)(x) if x.shape[2] > pairs else x
            sources.append(layers.Gradient(graph, spin, "edge")(x))
            if self.directions == "compass":
                sources.append(keras.layers.Dense(2)(maps[0]))
        return _joined(sources or [self._from_other_spin(maps, graph, spin)])

    def _from_other_spin(self, maps: Maps, graph: Graph, spin: int) -> Any:
        ((other, field),) = maps.items()
        return layers.Gradient(graph, spin, "edge")(layers.Divergence(graph, other, "edge")(field))


def _added(branch: Any, given: Any, graph: Graph, spin: int) -> Any:
    """With the shortcut of a residual block, which is linear where the width changes."""
    width = branch.shape[2]
    if given.shape[2] != width:
        linear = (
            layers.SpinConv(graph, width // 2, 0, spin)
            if spin
            else layers.GraphConv(graph, width, 0)
        )
        given = linear(given)
    return keras.layers.Add()([given, branch])


def _joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else keras.layers.Concatenate()(parts)


def _channels(x: Any, index: np.ndarray) -> Any:
    if np.array_equal(index, np.arange(x.shape[2])):
        return x
    return keras.ops.take(x, index, axis=2)
