"""ONNX and LiteRT give Keras's answers."""

import json
from pathlib import Path

import keras
import numpy as np
import paths
import pytest
import realistic
import tensorflow as tf
from helpers import noise
from portable import FORMATS, answers, assert_close

import deepsphere_tf as ds

each_format = pytest.mark.parametrize("format", FORMATS)


def small_model(**options):
    return ds.networks.classifier(ds.Healpix(2), 1, 3, [4], 1, **options)


def assert_agrees_but_for_a_gap(model, maps, format, folder):
    """Put a gap into the first map, whose answer alone must become NaN."""
    expected, path = model(maps), ds.export(model, folder, format=format)
    maps[0, 3] = np.nan
    (found,) = answers(path, maps=maps).values()
    assert np.isnan(found[0]).all()
    assert_close(found[1:], expected[1:])


@pytest.mark.slow
@each_format
def test_an_equivariant_network_agrees(format, tmp_path):
    model = ds.networks.regressor(ds.Healpix(4), 1, 3, [4, 4, 4], 1, equivariant=True)
    maps = np.random.default_rng(0).normal(size=(3, 192, 1)).astype("f4")
    assert_agrees_but_for_a_gap(model, maps, format, tmp_path)


@pytest.mark.slow
@each_format
@pytest.mark.parametrize("name", ["7", "d0", "d2", "o0", "o9"])
def test_a_random_network_agrees_and_a_gap_spoils_only_its_own_map(name, format, tmp_path):
    case = paths.draw(name)
    maps = np.concatenate([case.maps, case.maps[:2]])
    assert_agrees_but_for_a_gap(case.model, maps, format, tmp_path)


@pytest.mark.slow
@each_format
@pytest.mark.parametrize("name", ds.models.names())
def test_a_pretrained_model_agrees(name, format, command):
    path = Path(command("export", name, "--format", format)[0].strip())
    assert path == Path(format, name, FORMATS[format])
    inputs, stored = realistic.named_inputs(name), ds.models.metadata(name)
    found, metadata = answers(path, **inputs), json.loads(Path(f"{path}.json").read_text())
    output = next(key for key in found if key != "embedding")
    assert_close(found[output], ds.models.load(name)(realistic.inputs(name)))
    assert found.keys() == stored["outputs"].keys() and metadata.keys() == stored.keys()
    assert metadata["inputs"] == stored["inputs"]


@each_format
def test_the_export_of_keras_needs_no_argument(format, tmp_path):
    sphere, maps, path = ds.Healpix(2), noise(3, 48, 1), tmp_path / FORMATS[format]
    maps[1, :9] = np.nan
    x = keras.Input((48, 1), name="maps")
    body = small_model(block_activation="gelu")
    model = keras.Model(x, body(ds.layers.Standardize(sphere, 0, 1)(x)))
    expected = model(maps)
    model.export(str(path), format=format, verbose=False)
    assert_close(*answers(path, maps=maps).values(), expected)
    assert np.array_equal(model(maps), expected)


def test_further_signatures_and_the_metadata_lie_beside_the_file(tmp_path):
    model, other, maps = small_model(), small_model(), noise(5, 48, 1)
    path = ds.export(model, tmp_path / "sky.onnx", {"unit": "K"}, {"other": other}, format="onnx")
    described = json.loads((tmp_path / "sky.onnx.json").read_text())
    assert described["unit"] == "K" and described["inputs"]["maps"]["shape"] == [None, 48, 1]
    for own, file in (model, path), (other, tmp_path / described["signatures"]["other"]["file"]):
        assert_close(answers(file, maps=maps)["outputs"], own(maps))
    ds.export(model, path, format="onnx")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["sky.onnx", "sky.onnx.json"]


@each_format
def test_empty_rows_a_free_pixel_axis_and_an_output_named_like_its_input(format, tmp_path):
    x, maps = keras.Input((None, 1), name="t"), noise(3, 96, 1)
    wider = ds.layers.Resample(ds.Healpix(4, pixels=np.arange(96)), ds.Healpix(8), fill=0)
    model = keras.Model({"t": x}, {"t": wider(x)})
    (found,) = answers(ds.export(model, tmp_path, format=format), t=maps).values()
    assert_close(found, model({"t": maps})["t"])


def test_mixed_precision_is_exported_in_float32_and_the_model_keeps_its_policy(tmp_path):
    with paths.dtype_policy("mixed_bfloat16"):
        mixed = small_model()
    model, maps = small_model(), noise(2, 48, 1)
    model.set_weights(mixed.get_weights())
    found = answers(ds.export(mixed, tmp_path, format="litert"), maps=maps)
    assert_close(found["outputs"], model(maps))
    assert mixed.layers[1].compute_dtype == "bfloat16"


@each_format
def test_an_op_that_the_format_lacks_raises_and_leaves_nothing(format, tmp_path):
    model = keras.Sequential([keras.Input((12, 1)), keras.layers.Lambda(tf.math.digamma)])
    with pytest.raises(ValueError, match=r"cannot be exported to .*Digamma"):
        ds.export(model, tmp_path / "out", format=format)
    assert not list(tmp_path.iterdir())


def test_a_file_that_answers_wrongly_is_not_written(tmp_path):
    noisy = keras.layers.Lambda(lambda x: x + tf.random.normal(tf.shape(x)))
    with pytest.raises(ValueError, match="`outputs` would differ"):
        ds.export(keras.Sequential([keras.Input((12, 1)), noisy]), tmp_path, format="onnx")
    assert not list(tmp_path.iterdir())
