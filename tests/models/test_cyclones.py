"""The cyclone task: what it varies in training, what it finds in files, and its centres."""

import numpy as np
import own_files
import pytest
import tensorflow as tf
import xarray

import deepsphere_tf as ds
from deepsphere_tf.io import maps
from deepsphere_tf.models.cyclones import fields
from deepsphere_tf.models.cyclones.centres import RADIUS, Centres
from deepsphere_tf.models.cyclones.variations import Variations
from deepsphere_tf.samplings import to_xyz

SPHERE = ds.Healpix(32)


def test_a_varied_cyclone_keeps_its_label_its_latitude_and_its_sense():
    closeness = SPHERE.xyz @ to_xyz(60, 20)
    low = np.exp((closeness - 1) / 0.005)
    given = tf.constant(np.c_[1e5 - 3000 * low, 1e-4 * low], "float32"), 1 * (low > 0.5)
    vary, places, dropped = Variations(SPHERE), [], 0
    for seed in range(24):
        inputs, labels = (x.numpy() for x in vary(*given, tf.constant([seed, 0])))
        deepest = inputs[:, 0].argmin()
        places.append((SPHERE.lat[deepest], SPHERE.lon[deepest]))
        assert np.mean((inputs[:, 0] < 98_500)[labels > 0]) > 0.8
        assert inputs[deepest, 0] == pytest.approx(97_000, abs=150)
        dropped += np.isnan(inputs[:, 1]).all()
        assert not inputs[deepest, 1] * places[-1][0] < 0
    lat, lon = np.transpose(places)
    assert abs(abs(lat) - 60).max() < 1.5 and lat.min() < 0 < lat.max() and np.ptp(lon) > 250
    assert 2 < dropped < 12


def test_centres_are_those_of_the_discs():
    true = to_xyz(np.array([70, 70, -35]), np.array([359, 30, 180]))
    found, _ = Centres(SPHERE)(0.9 * (SPHERE.xyz @ true.T > np.cos(RADIUS)).any(axis=1))
    assert len(found) == 3 and (6371 * np.arccos((true @ found.T).max(axis=1))).max() < 80


@pytest.mark.parametrize(
    ("level", "names", "expected"),
    [
        ([500, 850], ("slp", "vor"), "vor_850"),
        ([500], ("PSL", "vo"), ""),
        ([85000], ("msl", "zeta"), "zeta"),
    ],
)
def test_the_fields_are_found_by_their_usual_names(level, names, expected, tmp_path):
    pressure = (own_files.weather(1).msl / 100).drop_attrs(deep=False)
    vorticity = xarray.DataArray(np.ones(len(level)), {"plev": level}) * pressure
    xarray.Dataset(dict(zip(names, (pressure, vorticity), strict=True))).to_netcdf(
        tmp_path / "a.nc"
    )
    with maps.open_maps([tmp_path / "a.nc"]) as file:
        assert fields.variables(file) == [names[0], expected]
        fields.settle_pressure_unit(file, names[0])
        assert file.values([maps.Channel(names[0], "Pa")], 0).mean() == pytest.approx(101_000, 1e-4)
