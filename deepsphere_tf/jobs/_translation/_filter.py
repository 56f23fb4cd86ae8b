"""The best linear filter at each degree. For shear, it is Kaiser-Squires with a Wiener filter."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence

import healpy
import keras
import numpy as np

from deepsphere_tf import layers
from deepsphere_tf.jobs._translation._surroundings import pyramid
from deepsphere_tf.samplings import Healpix, Sampling, checked_spins

Pairs = Iterable[tuple[np.ndarray, np.ndarray]]
"""Batches of the anomalies of inputs and targets on the same pixels, with 0 in gaps."""

_MAX_PIXELS, _MAX_TABLE_SIZE = 2**16, 2**23  # Of the filter within a model.
_MAX_PIXELS_FOR_HEALPY = 2**27  # In all the maps that the filter is fitted to.
_ECHOES = 3
_WINDOWS = (0.01, 0.05, 0.15, 0.4)  # How far the spectra are smoothed, as a share of the degree.
_PENALTIES = (1e-5, 1e-3, 0.03)


def fitted_filter(
    sampling: Sampling,
    spins: tuple[int, ...],
    output_spins: tuple[int, ...],
    splits: Sequence[Pairs],
    is_masked: bool,
) -> keras.Model:
    """Return the filter of `[anomalies, presence]`, up to the degree that a model can afford.

    Under a mask, the best linear estimate is no longer one filter for each degree. So the model
    also filters *echoes*: what its last estimate implies for the inputs, masked again. A weighted
    sum of those outputs is close to the exact Wiener filter.
    """
    levels = pyramid(sampling)
    levels = levels[: 1 + sum(level.size > _MAX_PIXELS for level in levels)]
    degree, both = layers.affordable_degree(levels[-1], _MAX_TABLE_SIZE), spins + output_spins
    count, echoes = len(output_spins), _ECHOES * is_masked

    def pooled(x: keras.KerasTensor, own_spins: int | tuple[int, ...]) -> keras.KerasTensor:
        for level in levels[:-1]:
            x = layers.AveragePool(level, own_spins)(x)
        return x

    joined = keras.Input((sampling.size, len(both)))
    analysis = layers.HarmonicAnalysis(levels[-1], degree, both)(pooled(joined, both))
    kernel = _best_kernel(keras.Model(joined, analysis).predict_on_batch, len(spins), splits)

    given = [keras.Input((sampling.size, len(spins))) for _ in range(2)]
    x, presence, outputs = pooled(given[0], spins), pooled(given[1], 0), []
    filtered_spins = output_spins + spins * is_masked
    layer = layers.HarmonicConv(levels[-1], len(filtered_spins), degree, spins, filtered_spins)
    for echo in range(1 + echoes):
        filtered = layer(x)
        outputs.append(filtered[:, :, :count])
        x = filtered[:, :, count:] * presence if echo < echoes else x
    layer.set_weights([kernel[..., : len(filtered_spins)]])
    x = keras.ops.concatenate(outputs, axis=2)
    if levels[1:]:
        x = layers.Resample(levels[-1], sampling, fill=0, spins=output_spins * len(outputs))(x)
    # Adding the presence's zeros keeps it an input also where there is no mask.
    model = keras.Model(given, x + 0 * given[1][:, :, :1], name="filter")
    model.trainable = False
    return model


def whole_filter(
    model: keras.Model, output_spins: tuple[int, ...], splits: Sequence[Pairs]
) -> Callable[[list[np.ndarray]], np.ndarray]:
    """Return a model's filter without its echoes. On a sky, healpy gives any degrees it lacks."""
    sky, count = layers.input_sampling(model), len(output_spins)
    layer = next(x for x in model.layers if isinstance(x, layers.HarmonicConv))
    if (
        not isinstance(sky, Healpix)
        or layer.max_degree == 3 * sky.nside - 1
        or (affordable := _MAX_PIXELS_FOR_HEALPY // (12 * sky.nside**2)) < 2
    ):
        return lambda given: model.predict_on_batch(given)[..., :count]
    spins = checked_spins(layer.spins, layer.kernel.shape[1])
    few: list[Pairs] = [itertools.islice(_one_by_one(pairs), affordable) for pairs in splits]
    kernel = _best_kernel(_Healpy(sky, spins + output_spins).analysed, len(spins), few)[..., :count]
    inputs, outputs = _Healpy(sky, spins), _Healpy(sky, output_spins)
    return lambda given: np.array(
        [outputs.mapped(inputs.analysed(x[None])[0] @ kernel) for x in given[0]]
    )


def _one_by_one(batches: Pairs) -> Pairs:
    return ((x[None], y[None]) for batch in batches for x, y in zip(*batch, strict=True))


def _best_kernel(
    analyse: Callable[[np.ndarray], np.ndarray], count: int, splits: Sequence[Pairs]
) -> np.ndarray:
    """Fit the filter, with the smoothing of the spectra that does best on validation.

    The result is `(degrees, inputs, targets + inputs)`: the targets, and then the echo.
    """
    training, validation = (
        np.asarray(sum(_spectra(analyse(np.concatenate(pair, axis=2))) for pair in pairs))
        for pairs in splits
    )
    degrees = np.arange(len(training))
    # Each degree counts by its modes, however steep the spectrum is.
    sizes = np.einsum("lii->l", training[:, :count, :count]) / (2 * degrees + 1)
    even = training / np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)[:, None, None]
    best, least = np.zeros_like(training[:, :count]), 0.0
    for window, penalty in itertools.product(_WINDOWS, _PENALTIES):
        distances = (degrees - degrees[:, None]) / (window * (degrees[:, None] + 2))
        smooth = np.tensordot(np.exp(-(distances**2) / 2), even, 1)
        kernel = _solved(smooth[:, :count, :count], smooth[:, :count, count:], penalty)
        slopes = validation[:, :count, :count] @ kernel - 2 * validation[:, :count, count:]
        if (error := np.sum(kernel * slopes)) < least:
            back = _solved(smooth[:, count:, count:], smooth[:, count:, :count], penalty)
            best, least = np.concatenate([kernel, kernel @ back], axis=2), error
    return best.astype(np.float32)


def _solved(grams: np.ndarray, sums: np.ndarray, penalty: float) -> np.ndarray:
    return np.linalg.solve(grams + np.eye(grams.shape[1]) * (penalty * grams + 1e-9), sums)


def _spectra(coefficients: np.ndarray) -> np.ndarray:
    """Sum the products of all fields over the maps and the orders: `(degrees, fields, fields)`."""
    weights = np.sqrt(np.minimum(np.arange(coefficients.shape[3]) + 1, 2))[:, None]
    rows = np.moveaxis(coefficients * weights, 2, 0).reshape(
        len(weights), -1, coefficients.shape[4]
    )
    return rows.mT @ rows


@dataclasses.dataclass(frozen=True)
class _Healpy:
    """What `HarmonicAnalysis` and `HarmonicSynthesis` do, for skies too fine for them."""

    sky: Healpix
    spins: tuple[int, ...]

    def analysed(self, batch: np.ndarray) -> np.ndarray:
        limit, fields = 3 * self.sky.nside, []
        rings = np.zeros((len(self.spins), 12 * self.sky.nside**2))
        rings[:, self._ring_numbers()] = batch[0].T
        for n, spin in self._fields():
            if spin:
                pair = [-rings[n + 1], rings[n]] if spin == 1 else rings[n : n + 2]
                fields += list(healpy.map2alm_spin(pair, spin))
            else:
                fields.append(healpy.map2alm(rings[n], iter=0))
        table = np.zeros((limit, limit, len(fields)), np.complex64)
        table[healpy.Alm.getlm(limit - 1)] = np.transpose(fields)
        return np.stack([table.real, table.imag])[None]

    def mapped(self, coefficients: np.ndarray) -> np.ndarray:
        nside, degree, rings = self.sky.nside, 3 * self.sky.nside - 1, []
        table = coefficients[0] + 1j * coefficients[1]
        fields = np.ascontiguousarray(table[healpy.Alm.getlm(degree)].T, np.complex128)
        for n, spin in self._fields():
            if spin:
                a, b = healpy.alm2map_spin(fields[n : n + 2], nside, spin, degree)
                rings += [b, -a] if spin == 1 else [a, b]
            else:
                rings.append(healpy.alm2map(fields[n], nside))
        return np.transpose(rings)[self._ring_numbers()].astype(np.float32)

    def _fields(self) -> list[tuple[int, int]]:
        """Return the first channel of each scalar or pair, and its spin."""
        seconds = np.flatnonzero(self.spins)[1::2]
        return [(n, spin) for n, spin in enumerate(self.spins) if n not in seconds]

    def _ring_numbers(self) -> np.ndarray:
        return self.sky.index_in(Healpix(self.sky.nside, nest=False))
