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


WEIGHTS = {
    "none": None,
    "by example": np.arange(1.0, 5)[:, None],
    "by pixel": noise(4, 48) ** 2,
    "by pixel, with a channel": noise(4, 48, 1) ** 2,
    "areas": ds.Equiangular(6, 8).areas,
    "areas, with a batch": ds.Equiangular(6, 8).areas[None],
}
LOGITS = 3 * noise(4, 48, 3)
LABELS = np.arange(4 * 48).reshape(4, 48) % 3


@pytest.mark.parametrize("reduction", ["sum_over_batch_size", "mean_with_sample_weight"])
@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
def test_without_gaps_losses_equal_those_of_keras(weights, reduction):
    ours, theirs, binary = ds.losses, keras.losses, 1.0 * (LABELS[..., None] > 0)
    logits, smooth = {"from_logits": True}, {"label_smoothing": 0.1}
    # Keras divides by the sum of the weights as given, and not of all that they are spread over.
    broadcast_weights = None
    if weights is not None:
        broadcast_weights = np.broadcast_to(
            weights[..., 0] if weights.ndim == 3 else weights, (4, 48)
        )
    for loss_class, reference, options, y_true, y_pred in [
        (ours.MaskedMeanSquaredError, theirs.MeanSquaredError, {}, noise(4, 48, 3, seed=1), LOGITS),
        (ours.MaskedCrossentropy, theirs.SparseCategoricalCrossentropy, logits, LABELS, LOGITS),
        (
            ours.MaskedCrossentropy,
            theirs.SparseCategoricalCrossentropy,
            {},
            LABELS,
            special.softmax(LOGITS, 2),
        ),
        (
            ours.MaskedCrossentropy,
            theirs.BinaryCrossentropy,
            logits | smooth,
            binary,
            LOGITS[..., :1],
        ),
        (
            ours.MaskedCrossentropy,
            theirs.BinaryCrossentropy,
            {},
            0.7 * binary,
            special.expit(LOGITS[..., :1]),
        ),
    ]:
        expected = reference(reduction=reduction, **options)(y_true, y_pred, broadcast_weights)
        loss = loss_class.from_config(loss_class(reduction=reduction, **options).get_config())
        assert float(loss(y_true, y_pred, weights)) == pytest.approx(float(expected), 1e-5)


def test_a_flat_list_of_weights_is_by_example_and_each_example_has_one_loss():
    loss = ds.losses.MaskedMeanSquaredError(reduction=None)
    targets, outputs = np.array([[[1.0], [np.nan]], [[2], [4]]]), np.zeros((2, 2, 1))
    assert loss(targets, outputs, [3, 1]).numpy().tolist() == [3, 10]
    assert loss(targets, outputs, [[2, np.nan], [1, 0]]).numpy().tolist() == [2, 2]
    with pytest.raises(ValueError, match=r"by example or by pixel.*Received \(3,\)"):
        loss(targets, outputs, [1, 2, 3])


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
def test_a_saturated_output_keeps_its_loss_and_gradient(activation):
    logits = tf.Variable([[60.0, 0]] if activation == "softmax" else [[-60.0]])
    with tf.GradientTape() as tape:
        loss = ds.losses.MaskedCrossentropy()([1], keras.layers.Activation(activation)(logits))
    assert float(loss) == pytest.approx(60) and tape.gradient(loss, logits)[0, -1] == -1


def test_class_weights_as_keras_writes_them(tmp_path):
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, "sigmoid")])
    model.compile("sgd", ds.losses.MaskedCrossentropy({1: 5}))
    model.save(tmp_path / "model.keras")
    x, y = noise(6, 1), np.arange(6) % 2
    expected = keras.losses.BinaryCrossentropy()(y[:, None], model(x), 1 + 4 * y)
    reloaded = keras.models.load_model(tmp_path / "model.keras")
    assert reloaded.evaluate(x, y, verbose=0) == pytest.approx(float(expected), 1e-5)
    model.compile("sgd", ds.losses.MaskedCrossentropy())
    history = model.fit(x, y, class_weight={1: 5}, verbose=0).history
    assert history["loss"][0] == pytest.approx(float(expected), 1e-5)


@pytest.mark.parametrize("xla", [False, True])
def test_fit_takes_area_weights(xla):
    grid = ds.Equiangular(6, 8)
    weights, histories = np.tile(grid.areas, (4, 1)), []
    for loss, metric in [
        (ds.losses.MaskedMeanSquaredError(), ds.metrics.MaskedMeanAbsoluteError("error")),
        (keras.losses.MeanSquaredError(), keras.metrics.MeanAbsoluteError("error")),
    ]:
        keras.utils.set_random_seed(0)
        model = ds.networks.unet(grid, 3, 3, (2,), order=1)
        model.compile("sgd", loss, weighted_metrics=[metric], jit_compile=xla)
        history = model.fit(
            LOGITS, LOGITS**2, sample_weight=weights, batch_size=3, shuffle=False, verbose=0
        )
        histories.append([history.history[name][0] for name in ("loss", "error")])
    assert histories[0] == pytest.approx(histories[1], 1e-4)


@pytest.mark.parametrize("logits", [False, True])
@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("kind", ["by example", "by pixel, with a channel", "areas"])
def test_weighted_metrics_agree_with_scikit_learn(kind, outputs, logits):
    classes, raw = max(2, outputs), LOGITS[..., :outputs]
    labels = LABELS % classes
    probabilities = special.softmax(
        np.concatenate([0 * raw, raw], 2) if outputs == 1 else raw, axis=2
    )
    sample_weight = WEIGHTS[kind]
    weights = np.broadcast_to(
        sample_weight[..., 0] if sample_weight.ndim == 3 else sample_weight, (4, 48)
    ).ravel()
    expected = [
        metrics.balanced_accuracy_score(
            labels.ravel(), probabilities.argmax(2).ravel(), sample_weight=weights
        ),
        metrics.average_precision_score(
            labels.ravel() == 1, probabilities[..., 1].ravel(), sample_weight=weights
        ),
    ]
    ours = [
        ds.metrics.ClassAccuracy(classes, from_logits=logits),
        ds.metrics.AveragePrecision(classes, [1], from_logits=logits),
    ]
    predictions = raw if logits else probabilities[..., -outputs:]
    actual = [
        float(type(m).from_config(m.get_config())(labels, predictions, sample_weight)) for m in ours
    ]
    assert actual == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "score",
    [
        ds.losses.MaskedCrossentropy,
        lambda: ds.metrics.ClassAccuracy(2),
        lambda: ds.metrics.AveragePrecision(2, [1]),
    ],
)
@pytest.mark.parametrize(
    ("label", "prediction"), [(0, [np.nan, np.nan]), (2, [0.5, 0.5]), (2, [0.5]), (0, [-3.0])]
)
def test_what_cannot_be_scored_gives_nan(label, prediction, score):
    predictions = np.array([prediction, np.full(len(prediction), 0.5)], "float32")
    assert np.isnan(score()(np.array([label, 1]), predictions))
    assert np.isfinite(score()(np.array([-1, 1]), predictions))


def test_a_triplet_has_its_anchors_weight():
    labels, descriptors, loss = np.arange(8) % 2, noise(8, 3), ds.losses.SemiHardTriplet(0.5)
    by_anchor = [float(loss(labels, descriptors, weights)) for weights in np.eye(8)]
    assert (
        sum(by_anchor) == pytest.approx(float(loss(labels, descriptors)), 1e-5)
        and np.ptp(by_anchor) > 0.01
    )


def test_a_void_label_without_weight_and_a_flat_sigmoid_output():
    loss, probabilities = ds.losses.MaskedCrossentropy(), np.float32([[[0.2, 0.8], [0.5, 0.5]]])
    assert float(loss([[1, 255]], probabilities, [[1.0, 0.0]])) == pytest.approx(-np.log(0.8) / 2)
    assert float(loss(np.array([1, 0]), np.array([0.8, 0.4]))) == pytest.approx(
        -np.log(0.8 * 0.6) / 2
    )


def test_a_loss_works_at_the_top_of_a_traced_step():
    loss = tf.function(ds.losses.MaskedMeanSquaredError())
    assert loss(np.array([[1.0, np.nan]]), np.array([[3.0, 0.0]])) == 4
