"""The baseline for skies: their band powers, compressed, and a small network's posterior."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf
from scipy import optimize

from deepsphere_tf import layers, losses
from deepsphere_tf._support import track
from deepsphere_tf.jobs._backbones import model_input, smoothed
from deepsphere_tf.jobs._inference._compression import Labelled, compression
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._symmetries import symmetries_of
from deepsphere_tf.samplings import Healpix

_MIN_SKIES, _MIN_SKIES_FOR_POSTERIOR = 20, 50
_MAX_POWERS = 2**25  # Caps the rows that are held in memory, times their band powers.
_MAX_ROWS = 12_000
_MIN_BEAM_POWER = 0.25
_MIN_SPREAD_OF_MASKS = 0.01
_MAX_LOSS_IN_MIRROR = 0.05
_HIDDEN = 24
_PRIOR_PRECISION = 3.0
_MAX_VIEWS = 8  # HEALPix has so many rotations that bring a part of a sky under a mask.
_MAX_ITERATIONS, _PATIENCE = 500, 100


def has_band_powers(data: JobData) -> bool:
    """Tell whether the maps are skies, and enough of them to fit all their band powers."""
    is_sky = data.spec.inputs.kind == "sky" and isinstance(data.spec.sampling, Healpix)
    return is_sky and data.size("train") >= _MIN_SKIES and data.size("validation") > 0


def has_band_power_posterior(data: JobData) -> bool:
    """Tell whether the skies are also enough for a nonlinear fit, with its covariance."""
    return has_band_powers(data) and data.size("train") >= _MIN_SKIES_FOR_POSTERIOR


@dataclasses.dataclass(frozen=True)
class Summaries:
    """The few combinations of the band powers that tell most about the targets."""

    model: keras.Model
    """From raw maps to the summaries, which are white in training."""
    training: Labelled
    validation: Labelled
    encoded_targets: np.ndarray
    """Those of `training`, as the loss takes them."""

    @staticmethod
    def fit(data: JobData, as_columns: Callable[[np.ndarray], np.ndarray]) -> Summaries:
        """Fit to the training split, under the same noise as the network gets."""
        spec, inputs = data.spec, model_input(data.spec)
        assert isinstance(spec.sampling, Healpix)
        scaling = layers.Standardize(
            spec.sampling, spec.statistics.mean, spec.statistics.std, True, dtype="float32"
        )
        values, gaps = keras.ops.split(scaling(smoothed(inputs, spec)), 2, axis=2)
        maps = keras.ops.where(gaps > 0, np.nan, values)
        powers = layers.BandPowers(spec.sampling, spec.inputs.spins, _max_degree(spec))(maps)
        levels = layers.MapLevels()(maps)
        measure = keras.Model(inputs, [powers, levels])
        rows = min(_MAX_ROWS, _MAX_POWERS // math.prod(powers.shape[1:]))
        splits = [_measured(measure, data, split, rows) for split in ("train", "validation")]

        variances, axes = np.linalg.eigh(splits[0][0].mean(axis=0, dtype=np.float64))
        variances = np.maximum(
            variances, 1e-5 * variances[:, -1:] + 1e-10 * variances.max() + 1e-20
        )
        features = layers.SpectralFeatures({"whitening": axes / np.sqrt(variances)[:, None]})
        training, validation = (
            Labelled(np.hstack([features(powers), levels], dtype=float), as_columns(y), skies)
            for powers, levels, y, skies in splits
        )
        matrix, centre = compression(training, validation), training.features.mean(axis=0)
        # The size of a mask says nothing of the targets, but much of their uncertainty.
        spread, of_mask = training.features[:, -1].std(), np.zeros(len(centre))
        of_mask[-1] = 1 / spread if spread > _MIN_SPREAD_OF_MASKS else 0
        matrix = np.column_stack([matrix, of_mask])
        joined = keras.ops.concatenate([features(powers), levels], axis=1)
        summaries = layers.Projection({"centre": centre, "matrix": matrix})(joined)
        training, validation = (
            dataclasses.replace(each, features=(each.features - centre) @ matrix)
            for each in (training, validation)
        )
        return Summaries(
            keras.Model(inputs, summaries, name="summaries"), training, validation, splits[0][2]
        )


@functools.lru_cache(maxsize=1)  # A run builds its network several times.
def band_power_posterior(data: JobData, components: int) -> keras.Model:
    """Return a frozen model from raw maps to their summaries and their calibrated posterior."""
    summaries = Summaries.fit(data, lambda targets: targets)
    training, validation = summaries.training, summaries.validation
    mean, std = np.nanmean(training.targets, axis=0), np.nanstd(training.targets, axis=0)
    inputs = keras.Input(training.features.shape[1:])
    linear = layers.Posterior(mean, std)
    start = linear(inputs)
    _fit_linear(linear, training)
    initializer = keras.initializers.GlorotNormal(seed=0)
    hidden = keras.layers.Dense(_HIDDEN, "tanh", kernel_initializer=initializer, dtype="float32")
    features = keras.ops.concatenate([inputs, hidden(inputs)], axis=1)
    last = layers.Posterior(mean, std, components)
    fit = keras.Model(inputs, last(features, start), name="fit")
    # The views of a sky share their labels, so only distinct labels count against the prior.
    labels = len(np.unique(np.nan_to_num(training.targets), axis=0))
    _minimise(
        fit, training, validation, _PRIOR_PRECISION / max(labels, training.skies / _MAX_VIEWS)
    )
    held_out = keras.Model(inputs, [features, start])(validation.features)
    last.calibrate(validation.targets, held_out[0], held_out[1], validation.skies)

    maps = model_input(data.spec)
    model = keras.Model(maps, [x := summaries.model(maps), fit(x)], name="band_powers")
    model.trainable = False
    return model


def ignores_mirrors(data: JobData, components: int) -> bool:
    """Tell whether the mask has a mirror image, in which the band powers do as well.

    They do not if the targets show in the correlations of B modes with the other channels.
    """
    sky, model = data.spec.sampling, band_power_posterior(data, components)
    assert isinstance(sky, Healpix)
    mirrors = [item for item in symmetries_of(sky, True).items() if item[0].east != item[0].north]
    if not mirrors:
        return False
    (mirror, order), losses_in_mirror = mirrors[0], []
    for inputs, truth in data.noisy_batches("validation", _MAX_ROWS // 10):
        upright, mirrored = (
            layers.Posterior.log_density(model.predict_on_batch(maps)[1], truth)
            for maps in (inputs, inputs[:, order] * mirror.signs(data.spec.inputs.spins))
        )
        losses_in_mirror.append(upright - mirrored)
    return bool(np.concatenate(losses_in_mirror).mean() < _MAX_LOSS_IN_MIRROR)


def _max_degree(spec: DataSpec) -> int:
    """Return where the widest beam has cut the power to a quarter. A fit would undo the beam."""
    assert isinstance(spec.sampling, Healpix)
    highest = 3 * spec.sampling.nside - 1
    sigma = np.radians(max(spec.preparation.smoothing, default=0)) / math.sqrt(8 * math.log(2))
    return int(np.clip(math.sqrt(-math.log(_MIN_BEAM_POWER)) / max(sigma, 1e-9), 2, highest))


def _measured(
    measure: keras.Model, data: JobData, split: str, rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the band powers, the levels and the targets of a split, and its number of skies."""
    batches = track(data.noisy_batches(split, rows), f"Measuring the {split} split's band powers")
    parts = [(*measure.predict_on_batch(inputs), targets) for inputs, targets in batches]
    powers, levels, targets = map(np.concatenate, zip(*parts, strict=True))
    return powers, levels, targets, min(len(targets), data.size(split))


def _fit_linear(layer: layers.Posterior, training: Labelled) -> None:
    """Set and freeze the weights for a least-squares fit, with the covariance of its errors."""
    design = np.column_stack([training.features, np.ones(len(training.features))])
    targets = (training.targets - layer.mean) / layer.std
    known = ~np.isnan(targets.T)
    slopes = np.transpose(
        [
            np.linalg.lstsq(design[k], y[k], rcond=None)[0]
            for y, k in zip(targets.T, known, strict=True)
        ]
    )
    errors = np.nan_to_num(targets - design @ slopes) / np.sqrt(known.sum(axis=1))
    factor = np.linalg.cholesky(errors.T @ errors + 1e-8 * np.eye(len(known)))
    np.fill_diagonal(factor, np.log(factor.diagonal()))
    kernel, bias = layer.get_weights()
    kernel[:, 0, :, 1], bias[0, :, 1], bias[0, :, 2:] = slopes[:-1], slopes[-1], factor
    layer.set_weights([kernel, bias])
    layer.trainable = False


def _minimise(model: keras.Model, training: Labelled, validation: Labelled, decay: float) -> None:
    """Fit a small model by L-BFGS on all rows at once, and keep what does best on validation."""
    variables, loss = model.trainable_variables, losses.NegativeLogPosterior()
    sizes = [math.prod(variable.shape) for variable in variables]

    @tf.function(autograph=False)
    def evaluated(flat: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        for variable, values in zip(variables, tf.split(flat, sizes), strict=True):
            variable.assign(tf.cast(tf.reshape(values, variable.shape), variable.dtype))
        held_out = loss(validation.targets, model(validation.features))
        with tf.GradientTape() as tape:
            value = loss(training.targets, model(training.features))
        slopes = tf.concat([tf.reshape(x, [-1]) for x in tape.gradient(value, variables)], axis=0)
        return value, tf.cast(slopes, tf.float64), held_out

    tried: list[tuple[float, np.ndarray]] = []

    def penalised(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes, held_out = (x.numpy() for x in evaluated(tf.constant(flat)))
        if not np.isfinite([value, *slopes]).all():
            return 1e6, flat
        tried.append((held_out, flat.copy()))
        return value + decay * flat @ flat / 2, slopes + decay * flat

    def stop_without_gain(intermediate_result: object) -> None:
        if len(tried) - np.nanargmin([held_out for held_out, _ in tried]) > _PATIENCE:
            raise StopIteration

    first = np.concatenate([variable.numpy().ravel() for variable in variables], dtype=float)
    options = {"maxiter": _MAX_ITERATIONS}
    optimize.minimize(
        penalised, first, jac=True, method="L-BFGS-B", callback=stop_without_gain, options=options
    )
    evaluated(tf.constant(tried[np.nanargmin([held_out for held_out, _ in tried])][1]))
