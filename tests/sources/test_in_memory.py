"""The jobs on new layouts, and on data that lies in no file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from layout_samples import save, series

import deepsphere_tf as ds
from deepsphere_tf._sources import in_memory

TINY = {"epochs": 1, "filters": [2], "order": 0}
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_same_data_gets_the_same_folder_and_other_data_another():
    dataset = series("z", "2000", 5, 0, odd={"a": None}, flag=True)
    folders = [
        in_memory.stored(d, Path("root")) for d in (dataset, dataset.copy(deep=True), -dataset)
    ]
    assert folders[0] == folders[1] != folders[2] and len([*Path("root").iterdir()]) == 2


def test_values_are_not_packed_again_as_their_file_had_them(prepare):
    packing = {"z": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32767}}
    save(series("z", "2000", 20, 0), "z.nc", encoding=packing)
    dataset = xarray.load_dataset("z.nc")
    dataset.z.values[:] += 1000
    labels = pd.Series(range(20), dataset.indexes["time"], name="height")[::-1]
    splits, _ = prepare("regress", (dataset.z, labels), gap=0)
    found = [one for split in splits.values() for one in split.values()]
    assert len(found) == 20
    assert all(abs(one["maps"].mean() - 1000 - one["target"].item()) < 0.1 for one in found)


@pytest.mark.parametrize("shape", [(12, 192), (12, 192, 2), (12, 8, 16, 3)])
def test_arrays_with_labels(shape, prepare):
    labels = np.array(["cold", "warm"] * 6)
    values = (RNG.normal(size=shape).T + 9 * (labels == "warm")).T
    scipy.io.savemat("maps.mat", {"maps": values})  # As the advice for unread formats has it.
    options = {"ordering": "ring"} if len(shape) < 4 else {}
    splits, metadata = prepare(
        "classify", (scipy.io.loadmat("maps.mat")["maps"], labels), **options
    )
    found = [one for split in splits.values() for one in split.values()]
    assert len(found) == 12 and metadata["classes"] == ["cold", "warm"]
    assert all(round(one["maps"].mean() / 9) == one["target"].item() for one in found)


@pytest.mark.slow
def test_segment_from_arrays_to_a_data_set():
    values = RNG.normal(size=(8, 48))
    settings = TINY | {"data.ordering": "nested"}
    run = ds.tasks.train("segment", source=(values, values > 0), settings=settings, data_dir="tfds")
    found = ds.tasks.predict(run, values[:3])
    assert dict(found.sizes) == {"example": 3, "pixel": 48}
    direct = ds.models.load(run).predict_on_batch(values[:3, :, None].astype("f4"))
    assert np.allclose(found.probability, direct[..., 1], atol=1e-5)
    assert np.allclose(
        ds.tasks.predict(run, values[2]).probability, found.probability[2], atol=1e-5
    )
    assert sorted(path.name for path in Path().iterdir()) == ["runs", "tfds"]


@pytest.mark.slow
def test_a_forecast_of_an_ensemble_on_healpix_with_a_file_of_constants():
    sky, times = ds.Healpix(2, nest=False), pd.date_range("2000", periods=40)
    turning = (
        np.radians(sky.lon) + 0.4 * np.arange(40)[:, None] + np.array([0, 2, 4])[:, None, None]
    )
    values = np.cos(turning) * np.cos(np.radians(sky.lat)) + 0.01 * RNG.normal(size=turning.shape)
    mapping = {"grid_mapping_name": "healpix", "healpix_nside": 2, "healpix_order": "ring"}
    coords = {"time": times, "member": [7, 8, 9], "crs": ((), 0, mapping)}
    truth = xarray.Dataset({"z": (("member", "time", "cell"), values)}, coords)
    save(truth, "in/z.nc")
    save(xarray.Dataset({"orog": ("cell", sky.lat)}, {"crs": truth.crs}), "in/constants.nc")

    run = ds.tasks.train("forecast", source="in", settings=TINY, data_dir="tfds")

    assert ds.tasks.Report.read(run)["model"]["z_rmse"] < 0.05
    found = ds.tasks.predict(run, truth)
    assert found.z.dims == ("member", "time", "cell") and found.crs.healpix_order == "ring"
    assert abs(found.z - truth.z)[:, 3:].max() < 0.15
    with_constants = ds.tasks.predict(run, "in", as_dataset=True)
    assert np.allclose(with_constants.z, found.z, atol=1e-5)
    ahead = ds.tasks.predict(run, truth.isel(time=slice(30)), steps=2, select="member=8/9")
    assert dict(ahead.z.sizes) == {"member": 2, "time": 2, "cell": 48}
    assert abs(ahead.z - truth.z).max() < 0.15
