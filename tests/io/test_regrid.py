import numpy as np
import pytest
import xarray
from helpers import SAMPLINGS

import deepsphere_tf as ds

SPHERE = ds.Icosahedral(3)


def exact(lat, lon):
    return np.cos(np.radians(lat)) * np.sin(np.radians(lon) + 1) + np.sin(np.radians(lat))


def field(lat, lon, names=("lat", "lon")):
    return xarray.DataArray(
        exact(lat[:, None], lon), dict(zip(names, (lat, lon), strict=True)), names
    )


@pytest.mark.parametrize(
    "lat", [np.linspace(-90, 90, 91), np.linspace(89, -89, 90)], ids=["with poles", "descending"]
)
@pytest.mark.parametrize(
    "lon",
    [np.arange(0, 360, 2), np.arange(-179, 180, 2), np.arange(-180, 181, 2)],
    ids=["0", "-179", "both ends"],
)
@pytest.mark.parametrize("names", [("lat", "lon"), ("latitude", "Longitude")])
def test_every_convention_gives_the_same_values(lat, lon, names):
    stacked = field(lat, lon, names).expand_dims(time=2).transpose(names[1], "time", names[0])
    assert np.allclose(
        ds.io.from_grid(stacked, SPHERE), [exact(SPHERE.lat, SPHERE.lon)] * 2, atol=1e-3
    )


@pytest.mark.parametrize("fill", [-999.0, 9.96921e36, np.nan])
def test_fill_values_are_missing_and_never_mixed_in(fill):
    ones = xarray.ones_like(field(np.linspace(-90, 90, 46), np.arange(0, 360, 4)))
    ocean = ones.where(ones.lat < 20, fill).assign_attrs(_FillValue=-999.0)
    values = ds.io.from_grid(ocean, SPHERE)
    assert np.allclose(values[SPHERE.lat < 19.9], 1) and np.isnan(values[SPHERE.lat > 20.1]).all()


@pytest.mark.parametrize("west", [-30, 150])
def test_a_regional_grid_is_not_extended(west):
    values = ds.io.from_grid(
        field(np.arange(0, 41.0), (np.arange(61.0) + west + 180) % 360 - 180), SPHERE
    )
    inside = (abs(SPHERE.lat - 20) < 20.0001) & ((SPHERE.lon - west + 1e-4) % 360 < 60.0002)
    assert np.array_equal(np.isfinite(values), inside)
    assert np.allclose(values[inside], exact(SPHERE.lat, SPHERE.lon)[inside], atol=1e-3)


def test_labels_are_never_averaged():
    lat, lon = np.linspace(-89, 89, 90), np.arange(0, 360, 2)
    labels = (field(lat, lon) > 0).astype(int) * 2
    decoded = labels.astype(float)
    decoded.encoding["dtype"] = np.dtype("int64")
    sampled = ds.io.from_grid(labels, SPHERE)
    assert set(sampled) == set(ds.io.from_grid(decoded, SPHERE)) == {0, 2}
    back = ds.io.to_grid(sampled, SPHERE, lat, lon)
    assert set(back.values.flat) == {0, 2} and (back == labels).mean() > 0.95


@pytest.mark.parametrize("name", SAMPLINGS)
def test_back_to_a_grid_from_any_sampling(name):
    sampling, lat, lon = SAMPLINGS[name], np.linspace(90, -90, 19), np.arange(-180, 180, 10)
    grid = ds.io.to_grid([exact(sampling.lat, sampling.lon)], sampling, lat, lon)
    assert grid.dims[1:] == ("lat", "lon") and abs(grid[0] - field(lat, lon)).mean() < 0.13
    assert bool(grid.isnull().any()) == (name == "partial")


def test_a_field_without_latitudes_is_explained():
    with pytest.raises(ValueError, match="lat or latitude"):
        ds.io.from_grid(xarray.DataArray(np.ones((3, 3)), dims=["y", "x"]), SPHERE)
