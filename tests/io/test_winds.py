"""Winds and polarisation keep their directions through files and grids."""

import healpy
import numpy as np
import pytest
import xarray
from helpers import noise

import deepsphere_tf as ds

LAT, LON = np.linspace(90, -90, 37), np.arange(72) * 5.0


def over_the_pole(lat, lon):
    """A rigid rotation about the x axis, as (east, north)."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.array([-np.sin(lat) * np.cos(lon), np.sin(lon)])


def gridded(lat):
    fields = over_the_pole(lat[:, None], LON)[:, None] * [[[1]], [[2]]]
    coords = {"time": [5, 6], "lat": lat, "lon": LON}
    return [xarray.DataArray(part, coords, attrs={"units": "m s-1"}) for part in fields]


@pytest.mark.parametrize("lat", [LAT, LAT[:-1] - 2.5], ids=["poles", "centres"])
@pytest.mark.parametrize("sampling", [ds.Healpix(32), ds.Healpix(4), ds.Icosahedral(4)], ids=repr)
def test_a_wind_crosses_the_poles(sampling, lat):
    east, north = gridded(lat)
    north = (north * 3.6).assign_attrs(units="km/h")
    wind = ds.io.from_grid((east, north), sampling, units="m/s", spin=1)
    tolerance = 0.03 if sampling.size < 200 else 0.004
    assert abs(wind[:, 0] - over_the_pole(sampling.lat, sampling.lon)).max() < tolerance
    back = ds.io.to_grid(wind, sampling, like=east, spin=1)
    assert back.dims == ("component", "time", "lat", "lon")
    assert abs(back[:, 1] / 2 - over_the_pole(lat[:, None], LON)).max() < 3 * tolerance
    with pytest.raises(ValueError, match="in one unit"):
        ds.io.from_grid((east, north), sampling, spin=1)


def test_half_a_wind_is_missing():
    east, north = gridded(LAT)
    east[:, 10:20] = np.nan
    wind = ds.io.from_grid((east, north), ds.Healpix(16), spin=1)
    assert np.isnan(wind).any() and np.array_equal(np.isnan(wind[0]), np.isnan(wind[1]))


def test_components_that_are_no_pair_are_refused():
    (east, north), sphere = gridded(LAT), ds.Healpix(8)
    later = north.assign_coords(time=[6, 7])
    with pytest.raises(ValueError, match="values of time.*xarray.align"):
        ds.io.from_grid((east, later), sphere, spin=1)
    wind = ds.io.from_grid(xarray.align(east, later), sphere, spin=1)[:, 0] / [[2], [1]]
    assert abs(wind - over_the_pole(sphere.lat, sphere.lon)).max() < 0.1
    swapped = [east.assign_attrs(standard_name=f"{way}ward_wind") for way in ("north", "east")]
    with pytest.raises(ValueError, match=r"as \(east, north\).*northward_wind"):
        ds.io.from_grid(swapped, sphere, spin=1)
    columns = [part.stack(ncol=["lat", "lon"]) for part in (east, north)]
    columns[0].attrs["standard_name"] = "x_wind"
    with pytest.raises(ValueError, match="points east or along"):
        ds.io.from_grid(columns, sphere, spin=1)


def test_components_along_a_rotated_grid_are_turned_or_refused():
    # With its pole on the x axis, a rigid rotation about that axis runs along the rows.
    pole = {"grid_north_pole_latitude": 0.0, "grid_north_pole_longitude": 0.0}
    coords = {
        "rlat": ("rlat", LAT, {"standard_name": "grid_latitude"}),
        "rlon": ("rlon", LON, {"standard_name": "grid_longitude"}),
        "pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
    }
    speed = np.outer(np.cos(np.radians(LAT)), np.ones(72))
    along, sphere = xarray.DataArray(speed, coords, ["rlat", "rlon"], "u"), ds.Healpix(16)
    with pytest.raises(ValueError, match="grid_eastward_wind"):
        ds.io.from_grid((along, along * 0), sphere, spin=1)
    along.attrs["standard_name"] = "grid_eastward_wind"
    wind = ds.io.from_grid((along, along * 0), sphere, spin=1)
    assert abs(wind - over_the_pole(sphere.lat, sphere.lon)).max() < 0.005


@pytest.mark.parametrize(("convention", "sign"), [("IAU", -1), ("COSMO", 1)])
def test_polarisation_comes_in_healpys_convention(convention, sign, tmp_path):
    maps, path = noise(5, 48), tmp_path / "sky.fits"
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "QU_COV", "UU_COV"]
    healpy.write_map(path, maps, column_names=names, extra_header=[("POLCCONV", convention)])
    values, sky = ds.io.read_healpix(path)
    assert np.array_equal(values, maps.T * [1, 1, sign, sign, 1])
    assert np.array_equal(ds.io.read_healpix(path, [2])[0], values[:, 2:3])
    ds.io.write_healpix(path, values, sky)
    assert ("POLCCONV", "COSMO") in healpy.read_map(path, h=True)[1]
    assert np.array_equal(ds.io.read_healpix(path)[0], values)


def test_an_iau_file_whose_u_cannot_be_told_gets_a_warning(tmp_path):
    header = {"column_names": ["A", "B"], "extra_header": [("POLCCONV", "IAU")]}
    healpy.write_map(tmp_path / "sky.fits", noise(2, 48), **header)
    with pytest.warns(UserWarning, match="change its sign"):
        ds.io.read_healpix(tmp_path / "sky.fits")


def test_only_u_and_its_covariances_change_their_sign(tmp_path):
    odd = [
        "U_SIGNAL",
        "U_OBS",
        "StokesU",
        "UMAP",
        "UQ_COV",
        "U_MASKED",
        "N_QU",
        "u",
        "U_POLARISATION",
    ]
    even = ["U_UNC", "N_U", "U_RMS", "UU_COV", "SIGMA_U", "U_MASK", "FLUX", "UNIQ_ID", "Q"]
    maps, header = noise(18, 48), [("POLCCONV", "IAU")]
    healpy.write_map(tmp_path / "sky.fits", maps, column_names=odd + even, extra_header=header)
    assert np.array_equal(
        ds.io.read_healpix(tmp_path / "sky.fits")[0], maps.T * np.repeat([-1, 1], 9)
    )


def test_a_wind_returns_from_a_table_of_positions():
    sphere, (lat, lon) = ds.Healpix(8), np.meshgrid(LAT[1:-1], LON, indexing="ij")
    wind = over_the_pole(sphere.lat, sphere.lon)
    back = ds.io.from_grid(ds.io.to_grid(wind, sphere, lat, lon, spin=1), sphere, spin=1)
    assert np.nanmax(abs(back - wind)) < 0.03
