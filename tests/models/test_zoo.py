import json
import re
import shutil

import keras
import numpy as np
import pytest
import realistic
from helpers import ROOT, python

import deepsphere_tf as ds
from deepsphere_tf import _recipes, _runs

NAMES = [
    "climate_synthetic",
    "cosmo_lognormal",
    "cosmo_parameters",
    "cyclones_era5",
    "ghcn_day_from_precipitation",
    "ghcn_day_from_temperature",
    "ghcn_tmax",
    "shapes_modelnet10",
    "shapes_modelnet40",
]
PINNED = ROOT / "tests" / "data" / "pinned_outputs.json"


def pin(output):
    """A few numbers that any change to the model would move."""
    return [*np.ravel(output)[[0, 1, -1]].tolist(), float(np.std(output))]


def wrong_requests(name):
    """Inputs of wrong shapes, and what the refusal must say."""
    shapes = {key: spec["shape"] for key, spec in ds.models.metadata(name)["inputs"].items()}
    key = max(shapes, key=lambda own: len(shapes[own]))
    _, pixels, channels = shapes.pop(key)
    requests = [
        dict.fromkeys(shapes, np.ones((shape[0], 1))) | {key: np.ones(shape)}
        for shape in [(1, channels, pixels), (1, 1, channels), (2, 2 * pixels, channels)]
    ]
    return requests, f"`{key}` of shape (batch, {pixels}, {channels})"


def served(requests, folder):
    """The C++ loader's answers to each model's list of requests."""
    arguments = []
    for name, own in requests.items():
        for n, request in enumerate(own):
            np.savez(asked := folder / f"{name}{n}-in.npz", **request)
            arguments += [ds.models.saved_model_path(name), asked, folder / f"{name}{n}.npz"]
    python(ROOT / "tests" / "cpp_loader.py", *arguments)
    return {
        name: [dict(np.load(folder / f"{name}{n}.npz")) for n in range(len(own))]
        for name, own in requests.items()
    }


@pytest.mark.slow
def test_the_cpp_loader_gives_the_pinned_outputs_and_refuses_wrong_shapes(tmp_path):
    assert ds.models.names() == NAMES
    requests = {name: [realistic.named_inputs(name), *wrong_requests(name)[0]] for name in NAMES}
    answers = served(requests, tmp_path)
    for name, (answer, *refusals) in answers.items():
        model = ds.models.load(name)
        output = model(realistic.inputs(name)).numpy()
        assert np.isfinite(output).all(), name
        assert np.allclose(answer[model.output_names[0]], output, atol=2e-4), name
        assert pin(output) == pytest.approx(json.loads(PINNED.read_text())[name], abs=2e-3), name
        assert all(wrong_requests(name)[1] in str(own["error"]) for own in refusals), name
    assert answers["shapes_modelnet10"][0]["embedding"].shape == (2, 256)


@pytest.mark.slow
def test_loading_imports_neither_tfds_nor_a_task():
    code = (
        "import sys, deepsphere_tf as ds;"
        "assert all(ds.models.load(name).compiled for name in ds.models.names());"
        "print(*sys.modules)"
    )
    heavy = r"tensorflow_datasets|deepsphere_tf\.(tasks|datasets|models\.)"
    assert not [module for module in python("-c", code).split() if re.match(heavy, module)]


@pytest.mark.parametrize(
    ("model", "preset"),
    [
        (model, preset)
        for model, own in _recipes.presets().items()
        for preset in own
        if not own[preset]["dataset"].startswith(("user_files", "convergence_maps/cosmologies"))
    ],
)
def test_a_run_that_stores_no_loss_gets_its_tasks(model, preset, tmp_path):
    task = ds.tasks.task_of(_recipes.resolve(model, preset))
    found, right = _runs.stored_loss(tmp_path, task.recipe), task.loss()
    assert type(found) is type(right)
    assert found.get_config() | {"name": ""} == right.get_config() | {"name": ""}


def test_a_loaded_model_is_ready_for_fit():
    model, maps = (
        ds.models.load("ghcn_day_from_temperature"),
        realistic.inputs("ghcn_day_from_temperature"),
    )
    losses = model.fit(maps, np.eye(2), epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("name", NAMES)
def test_weights_come_from_the_published_preset_and_fit_the_size_limit(name):
    folder = ds.models.saved_model_path(name).parent
    task = ds.tasks.task_of(_runs.recipe(folder))
    assert task.recipe == ds.tasks.task_of(_recipes.resolve(name, "published")).recipe
    files = {file for file in folder.rglob("*") if file.is_file()}
    assert sum(file.stat().st_size for file in files) < 20e6
    listed = {
        folder / line.split("  ")[1] for line in (folder / "SHA256SUMS").read_text().splitlines()
    }
    assert files - listed == {folder / "README.md", folder / "SHA256SUMS"}


@pytest.mark.parametrize("file", ["model.keras", "1/variables/variables.data-00000-of-00001"])
def test_a_damaged_file_is_named(file, tmp_path):
    copy = shutil.copytree(
        ds.models.saved_model_path("ghcn_day_from_temperature").parent, tmp_path / "copy"
    )
    (copy / file).write_bytes((copy / file).read_bytes()[:-1])
    for function in ds.models.load, ds.models.saved_model_path:
        with pytest.raises(OSError, match=f"{file} does not match its checksum"):
            function(copy)


def test_loading_never_runs_code_from_the_file(tmp_path):
    shutil.copy(ds.models.saved_model_path("ghcn_tmax").parent / "config.json", tmp_path)
    keras.Sequential([keras.Input((1,)), keras.layers.Lambda(lambda x: x)]).save(
        tmp_path / "model.keras"
    )
    with pytest.raises(ValueError, match="Lambda"):
        ds.models.load(tmp_path)
