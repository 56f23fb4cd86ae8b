import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import noise
from scipy import special
from sklearn import metrics

import deepsphere_tf as ds


def test_squared_error_ignores_gaps_also_in_its_gradient():
    targets = np.array([[[1.0], [np.nan], [3]], [[np.nan]] * 3], "float32")
    outputs = tf.Variable(np.zeros((2, 3, 1), "float32"))
    with tf.GradientTape() as tape:
        loss = ds.losses.MaskedMeanSquaredError()(targets, outputs)
    assert float(loss) == 2.5
    assert tape.gradient(loss, outputs).numpy().ravel().tolist() == [-0.5, 0, -1.5, 0, 0, 0]
    assert float(ds.metrics.MaskedMeanSquaredError()(targets, outputs)) == 5
    assert float(ds.metrics.MaskedMeanAbsoluteError()(targets, outputs)) == 2


def test_crossentropy_agrees_with_scikit_learn_and_keras():
    probabilities, labels = special.softmax(noise(1, 50, 3), axis=2), np.arange(50)[None] % 4 - 1
    seen, weights = labels >= 0, np.array([1, 5, 2])
    expected = metrics.log_loss(
        labels[seen], probabilities[seen], sample_weight=weights[labels[seen]], normalize=False
    )
    assert float(ds.losses.MaskedCrossentropy(weights)(labels, probabilities)) == pytest.approx(
        expected / seen.sum(), 1e-5
    )
    smoothed = keras.losses.CategoricalCrossentropy(label_smoothing=0.2)(
        np.eye(3)[labels[seen]], probabilities[seen]
    )
    assert float(
        ds.losses.MaskedCrossentropy(label_smoothing=0.2)(labels, probabilities)
    ) == pytest.approx(float(smoothed), 1e-5)
    assert np.isnan(ds.losses.MaskedCrossentropy()(labels + 1, probabilities))


def test_triplet_loss_equals_the_loop_of_its_definition():
    labels, descriptors = np.array([0, 0, 0, 1, 1, 2, 2, 3]), noise(8, 3)
    points = descriptors / np.linalg.norm(descriptors, axis=1, keepdims=True)
    distance, terms = np.sum((points[:, None] - points) ** 2, axis=2), []
    for anchor, positive in zip(
        *np.nonzero((labels[:, None] == labels) & ~np.eye(8, dtype=bool)), strict=True
    ):
        negatives = distance[anchor, labels != labels[anchor]]
        beyond = negatives[negatives > distance[anchor, positive]]
        terms.append(
            max(
                0,
                distance[anchor, positive]
                - (beyond.min() if beyond.size else negatives.max())
                + 0.5,
            )
        )
    assert float(ds.losses.SemiHardTriplet(0.5)(labels, descriptors)) == pytest.approx(
        np.mean(terms), 1e-5
    )
    assert float(ds.losses.SemiHardTriplet()(np.arange(8), descriptors)) == 0


@pytest.mark.parametrize("sharpness", [0.3, 1, 3])
def test_metrics_agree_with_scikit_learn_for_a_rare_class(sharpness):
    labels = np.random.default_rng(0).choice(3, (20, 10_000), p=[0.977, 0.001, 0.022])
    probabilities = special.softmax(
        sharpness * (noise(20, 10_000, 3) + 3 * np.eye(3)[labels]), axis=2
    ).astype("float32")
    labels[:, :100] = -1
    ours = [
        ds.metrics.AveragePrecision(3, [1]),
        ds.metrics.AveragePrecision(3, [1, 2]),
        ds.metrics.ClassAccuracy(3, [1]),
        ds.metrics.ClassAccuracy(3),
    ]
    for metric in ours:
        for batch in np.split(np.arange(20), 4):
            metric.update_state(labels[batch], probabilities[batch])
    truth, scores = labels[labels >= 0], probabilities[labels >= 0]
    precision = [metrics.average_precision_score(truth == n, scores[:, n]) for n in (1, 2)]
    recall = metrics.recall_score(truth, scores.argmax(axis=1), average=None)
    expected = [precision[0], np.mean(precision), recall[1], recall.mean()]
    assert [float(metric.result()) for metric in ours] == pytest.approx(expected, abs=1e-3)


def test_losses_and_metrics_survive_fit_and_saving(tmp_path):
    model = ds.networks.unet(ds.Healpix(2), 1, 3, (2,), activation="softmax")
    model.compile(
        "sgd",
        ds.losses.MaskedCrossentropy([1, 2, 3]),
        metrics=[ds.metrics.ClassAccuracy(3), ds.metrics.AveragePrecision(3, [1])],
    )
    data = noise(4, 48, 1), np.arange(4 * 48).reshape(4, 48) % 3
    model.fit(*data, verbose=0)
    model.save(tmp_path / "model.keras")
    reloaded = keras.models.load_model(tmp_path / "model.keras")
    assert reloaded.evaluate(*data, verbose=0) == pytest.approx(model.evaluate(*data, verbose=0))
