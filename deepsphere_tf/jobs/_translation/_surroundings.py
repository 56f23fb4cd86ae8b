"""Fixed linear networks: one that brings the inputs to the target's pixels, and one of features."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from scipy import special

from deepsphere_tf import layers
from deepsphere_tf.graphs import Graph
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix, Sampling

_MIN_PIXELS = 48
_LEVELS = 4
_MAX_FEATURES = 256
_SHARPENING_ROUNDS = 3
_FINEST_ORDER, _COARSER_ORDER = 3, 2


def pyramid(sampling: Sampling) -> list[Sampling]:
    """Return a sampling and its coarser levels."""
    levels = [sampling]
    while levels[-1].size > _MIN_PIXELS and not (
        isinstance(levels[-1], Healpix) and levels[-1].nside % 2
    ):
        levels.append(levels[-1].coarsen())
    return levels


def regridding(inputs: maps.Layout, target: Sampling, is_filled: np.ndarray) -> keras.Model:
    """Return the model that moves `[anomalies, presence, climatology]` to the target's pixels.

    The gaps of the channels that `is_filled` marks are first filled from ever coarser means.
    """
    source, spins = inputs.sampling, inputs.spins
    given = [keras.Input((source.size, len(spins))) for _ in range(3)]
    anomalies, presence, normals = (layers.Standardize(source)(x) for x in given)
    if is_filled.any():
        change = _filled(anomalies, presence, pyramid(source), spins) - anomalies
        anomalies = anomalies + keras.layers.Rescaling((1.0 * is_filled).tolist())(change)
    if source != target:
        is_finer = np.median(target.areas) < np.median(source.areas)
        method = "interpolate" if is_finer else "conserve"
        there = layers.Resample(source, target, method, 0, spins)
        back, coarse = layers.Resample(target, source, "conserve", 0, spins), anomalies
        anomalies, normals = there(coarse), there(normals)
        # Interpolation blurs. Adding what its means lack sharpens it, without the blocks' edges.
        for _ in range(_SHARPENING_ROUNDS if is_finer else 0):
            anomalies = anomalies + there(coarse - back(anomalies))
        presence = layers.Resample(source, target, method, 0)(presence)
    return keras.Model(given, [anomalies, presence, normals], name="regridding")


def _filled(values: Any, presence: Any, levels: list[Sampling], spins: tuple[int, ...]) -> Any:
    """Fill the gaps of maps that are 0 there, by the push-pull method."""
    if len(levels) == 1:
        return values / (presence + 1e-3)
    fine, coarse = levels[:2]
    sums, shares = layers.AveragePool(fine, spins)(values), layers.AveragePool(fine)(presence)
    # One observed child of the four is enough to trust its parent.
    trusted = keras.ops.minimum(4 * shares, 1)
    means = _filled(sums * trusted / (shares + 1e-6), trusted, levels[1:], spins)
    return values + (1 - presence) * layers.Resample(coarse, fine, fill=0, spins=spins)(means)


def surroundings(
    sampling: Sampling, spins: tuple[int, ...], output_spins: Sequence[int]
) -> tuple[keras.Model, int]:
    """Return the model from maps to features at several scales, and the count of the finest.

    The features are powers of the Laplacian, and derivatives. Those of the scalars come first.
    """
    x = given = keras.Input((sampling.size, len(spins)))
    levels = pyramid(sampling)[: 1 + _LEVELS]
    parts = [_features(x, sampling, spins, (1, 2), _FINEST_ORDER)]
    for fine, coarse in itertools.pairwise(levels):
        x = layers.AveragePool(fine, spins)(x)
        features = _features(x, coarse, spins, sorted({*output_spins} - {0}), _COARSER_ORDER)
        if sum(part.shape[2] for part in [*parts, features]) > _MAX_FEATURES:
            break
        parts.append(layers.Resample(coarse, sampling, fill=0)(features))
    model = keras.Model(given, keras.ops.concatenate(parts, axis=2), name="surroundings")
    model.trainable = False
    return model, parts[0].shape[2]


def _features(
    x: Any, sampling: Sampling, spins: tuple[int, ...], raised: Sequence[int], order: int
) -> Any:
    """Return features of the scalars, of the pairs' E and B, and those with the `raised` spins."""
    graph = Graph(sampling)
    groups = {s: keras.ops.take(x, np.flatnonzero(np.equal(spins, s)), 2) for s in sorted({*spins})}
    lowered = [layers.Divergence(graph, s, "edge")(g) if s else g for s, g in groups.items()]
    scalars = keras.ops.concatenate(lowered, axis=2)
    parts = [_powers(scalars, graph, 0, order)]
    parts += [layers.Gradient(graph, spin, "edge")(scalars) for spin in raised]
    parts += [_powers(groups[spin], graph, spin, order) for spin in raised if spin in groups]
    return keras.ops.concatenate(parts, axis=2)


def _powers(x: Any, graph: Graph, spin: int, order: int) -> Any:
    """Return maps, and each power of the Laplacian times them."""
    count, orders = x.shape[2], np.arange(order + 1)
    # The layers' powers are those of the Laplacian less the identity.
    kernel = np.kron(special.comb(orders, orders[:, None])[:, None], np.eye(count))
    layer: keras.Layer
    if spin:
        layer = layers.SpinConv(graph, count * (order + 1) // 2, order, spin, "monomial")
    else:
        layer = layers.GraphConv(graph, count * (order + 1), order, "monomial", use_bias=False)
    powers = layer(x)
    layer.set_weights([kernel[:, ::2] if spin else kernel])
    return powers
