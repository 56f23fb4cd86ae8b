"""`evaluate --rotated`."""

import json

import numpy as np
import pytest

import deepsphere_tf as ds
from deepsphere_tf.samplings import frames
from deepsphere_tf.tasks._turning import Turning

SKY = ds.Healpix(4)


def test_inputs_and_targets_turn_alike_and_winds_with_them():
    import tensorflow as tf

    wind = frames(SKY.lat, SKY.lon)[:, 2]  # The gradient of z.
    inputs = np.column_stack([wind.real, wind.imag, SKY.xyz[:, 2]]).astype("f4")
    pair = tf.constant(inputs), tf.constant(1 * (SKY.lat > 0)), tf.constant(SKY.lat)
    turning = Turning("test", ds.tasks.Field(SKY, (1, 1)), ds.tasks.Field(SKY), None)

    maps, labels, weights = turning.applied(lambda *_: pair)({}, tf.constant([1, 2]), False)

    axis = np.linalg.lstsq(SKY.xyz, maps[:, 2])[0]
    wanted = frames(SKY.lat, SKY.lon) @ axis
    assert abs(axis[2]) < 0.9 and np.allclose(maps.numpy()[:, :2] @ [1, 1j], wanted, atol=0.05)
    assert np.mean(labels == (SKY.xyz @ axis > 0)) > 0.9 and np.array_equal(weights, SKY.lat)


@pytest.mark.slow
def test_a_model_that_knows_the_north_loses_when_turned(command):
    rng = np.random.default_rng(0)
    for n in range(80):
        values = (-1) ** n * SKY.xyz[:, 2] + 0.1 * rng.normal(size=SKY.size)
        ds.io.write_healpix(f"maps/{n % 2}/{n}.fits", values, SKY)
    settings = "filters=[4] order=0 epochs=8 positions=latitude data.test=0.4"
    words = ["--data-dir=tfds", *(f"--set={setting}" for setting in settings.split())]
    command("train", "classify", "--source=maps", *words)
    printed, _ = command("evaluate", "runs/classify", "--data-dir=tfds", "--rotated", "--json")
    scores = {name: figures["accuracy"] for name, figures in json.loads(printed).items()}
    assert scores["model"] == scores["nudged"] == 1 and scores["rotated"] < 0.8
    assert scores["difference"] == pytest.approx(scores["rotated"] - 1)


def test_a_model_of_stations_is_refused():
    from deepsphere_tf.tasks._turning import rotated_report

    with pytest.raises(ValueError, match="needs a model of the whole sphere"):
        rotated_report(
            None, ds.networks.regressor(ds.Points([0, 9], [0, 9]), 1, 1, []), None, "test"
        )
