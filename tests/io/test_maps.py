"""Any file as steps of channels, and answers back in its form."""

import dataclasses

import healpy
import numpy as np
import own_files
import pandas as pd
import pytest
import samples
import xarray
from PIL import Image

import deepsphere_tf as ds
from deepsphere_tf.io import grids, maps

SPHERE = ds.Healpix(8)


def layout(*channels):
    return maps.Layout("grid", SPHERE.get_config(), channels)


def echo(file, channel, path, **options):
    """Write a channel back, after its way to the sphere."""
    steps = range(file.steps)
    values = (file.placed(file.read(SPHERE, [channel], n), SPHERE, n)[:, 0] for n in steps)
    outputs = {"echo": grids.Output(np.float32, {})}
    file.write(path, maps.Answers(outputs, steps, ({"echo": step} for step in values), **options))


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize(("name", "form"), [("a.nc", {}), ("a.zarr", 2), ("a.zarr", 3)])
def test_a_packed_series_comes_in_the_models_unit_and_goes_back(name, form, tmp_path):
    fields, path = own_files.weather(5, calendar="360_day"), tmp_path / name
    fields["psl"] = (fields.msl / 100).assign_attrs(fields.msl.attrs, units="hPa")
    fields = fields.drop_vars("msl").where(fields.lat > -50)
    fields.psl.encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 1e3, "_FillValue": -1}
    fields.to_zarr(path, zarr_format=form) if form else fields.to_netcdf(path)
    wanted = maps.Channel("msl", "Pa", "air_pressure_at_mean_sea_level")
    with maps.open_maps([path]) as file:
        with pytest.warns(UserWarning, match="psl is taken for msl"):
            (channel,) = file.matched(layout(wanted))
        values = file.read(SPHERE, [channel], 3)[:, 0]
        later = [maps.Lead.parse("6d").after(time, file.calendar) for time in file.times]
        echo(file, channel, tmp_path / f"out{path.suffix}", times=later)
    assert np.isnan(values[SPHERE.lat < -50]).all()
    assert abs(values - own_files.wave(SPHERE.lat, SPHERE.lon, 18))[SPHERE.lat > -40].max() < 30
    answer = xarray.load_dataset(tmp_path / f"out{path.suffix}").echo
    assert str(answer.time.values[0]) == "2026-02-01 00:00:00"  # January has 30 days here.
    assert abs(answer.values - 100 * fields.psl.values)[:, 1:12].max() < 50


def test_levels_are_channels_and_winds_are_found(tmp_path):
    fields = own_files.weather(2)
    lat, lon = np.radians(fields.lat), np.radians(fields.lon)
    levels = xarray.DataArray([1.0, 2.0], {"level": [850, 500]}) + 0 * fields.msl
    fields["v"], fields["u"] = levels * np.sin(lon), -levels * np.sin(lat) * np.cos(lon)
    fields.drop_vars("u").to_netcdf(tmp_path / "a.nc")
    fields[["u"]].to_netcdf(tmp_path / "b.nc")
    (paths,) = maps.together([tmp_path / "a.nc", tmp_path / "b.nc"])
    with maps.open_maps(paths) as file:
        channels = maps.with_spins(list(file.channels.values()), file.spins())
        values = file.read(SPHERE, channels, 1)
        with pytest.raises(ValueError, match="u_500 at level 850. Received 500"):
            file.matched(layout(dataclasses.replace(channels[1], name="u_500")))
    assert [(c.name, c.spin) for c in channels] == [
        *(("msl", 0), ("u_850", 1), ("v_850", 1), ("u_500", 1), ("v_500", 1))
    ]
    assert abs(values[:, 4] - 2 * np.sin(np.radians(SPHERE.lon))).max() < 0.03


def test_a_finer_sky_is_averaged_as_healpy_does_and_answered_on_its_own_pixels(tmp_path):
    sky = np.random.default_rng(0).normal(size=(3, 12 * 32**2))
    sky[:, :2000] = healpy.UNSEEN
    healpy.write_map(tmp_path / "a.fits", sky, column_units="mK_CMB", coord="G")
    with maps.open_maps([tmp_path / "a.fits"]) as file:
        channels = maps.with_spins(list(file.channels.values()), file.spins())
        assert [channel.spin for channel in channels] == [0, 2, 2]
        in_kelvin = dataclasses.replace(channels[0], unit="K_CMB")
        values = file.read(SPHERE, [in_kelvin], 0)[:, 0]
        echo(file, channels[0], tmp_path / "out.fits")
        with pytest.raises(ValueError, match="nside=64 or finer"):
            file.read(ds.Healpix(64), channels, 0)
        with pytest.raises(ValueError, match="frame C. Received G"):
            file.matched(dataclasses.replace(layout(*channels), frame="C"))
    coarse, seen = healpy.ud_grade(sky[0], 8, order_out="NESTED"), ~np.isnan(values)
    assert 600 < seen.sum() < 700 and np.allclose(1000 * values[seen], coarse[seen])
    back = healpy.ud_grade(coarse, 32, order_in="NESTED", order_out="RING")
    assert np.allclose(healpy.read_map(tmp_path / "out.fits")[3000:], back[3000:], atol=1e-6)


def test_the_ordering_of_arrays_is_taken_only_where_they_show_it(tmp_path):
    noise = np.random.default_rng(0).normal(size=3072)
    smooth = healpy.smoothing(noise, 0.15)
    arrays = {"ring": smooth, "nested": healpy.reorder(smooth, r2n=True), "": noise}
    for ordering, values in arrays.items():
        np.save(tmp_path / "a.npy", values)
        assert maps.evident_ordering([tmp_path / "a.npy"]) == ordering
    with pytest.raises(ValueError, match="data.ordering"), maps.open_maps([tmp_path / "a.npy"]):
        pass


def test_a_table_is_a_series_at_its_stations(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Station;Date;Latitude;Longitude;T max\n"
        "007;2026-01-02 00:30+01:00;10;-20;1,5\n008;01.01.2026 6:00 PM;50;5;\n"
        "008;2026-01-01T23:30Z;50;5;3\n"
    )
    with maps.open_maps([tmp_path / "a.csv"]) as file:
        assert file.times == ["2026-01-01T18:00:00", "2026-01-01T23:30:00"]
        stations, (channel,) = ds.Points(*file.stations().T), file.channels.values()
        assert file.read(stations, [channel], 1).tolist() == [[1.5], [3]]
        echo(file, channel, tmp_path / "out.csv")
    answer = pd.read_csv(tmp_path / "out.csv", dtype=str, na_filter=False)
    assert answer.Station.tolist() == ["007", "008", "008"]
    assert answer.echo.tolist() == ["1.5", "", "3.0"]


def test_a_catalogue_is_counted(tmp_path):
    ra, dec = np.random.default_rng(0).uniform(0, 60, (2, 500))
    pd.DataFrame({"RA": ra, "DEC": dec}).to_csv(tmp_path / "a.csv")
    with maps.open_maps([tmp_path / "a.csv"]) as file:
        counts = file.read(SPHERE, list(file.channels.values()), 0)[:, 0]
        sampling = file.footprint().sampling
    assert np.array_equal(counts, np.bincount(healpy.ang2pix(8, ra, dec, True, True), None, 768))
    assert (sampling.nearest(healpy.ang2vec(ra, dec, True)) >= 0).all() and sampling.size < 500


def test_a_panorama_has_north_on_top_and_gaps_where_it_is_transparent(tmp_path):
    pixels = np.zeros((48, 96, 4), np.uint8)
    pixels[:24, :, 0], pixels[:, :48, 3] = 255, 255
    Image.fromarray(pixels).save(tmp_path / "a.png")
    with maps.open_maps([tmp_path / "a.png"]) as file:
        red = file.read(SPHERE, list(file.channels.values()), 0)[:, 0]
    east, clear = abs(SPHERE.lon - 90) < 80, abs(SPHERE.lat) > 5
    assert np.allclose(red[east & clear], SPHERE.lat[east & clear] > 0)
    assert np.isnan(red[abs(SPHERE.lon - 270) < 80]).all()


def test_a_mesh_has_its_projection_and_its_size(tmp_path):
    sizes = []
    for scale in 1, 10:
        samples.furniture()["chair"].apply_scale(scale).export(tmp_path / "a.obj")
        with maps.open_maps([tmp_path / "a.obj"]) as file:
            values = file.read(SPHERE, list(file.channels.values()), 0)
        expected = ds.io.project_mesh(ds.io.read_mesh(tmp_path / "a.obj"), SPHERE)
        assert np.allclose(values[:, :6], expected)
        sizes.append(values[0, 6])
    assert sizes[1] - sizes[0] == pytest.approx(np.log(10))


@pytest.mark.parametrize(
    ("lead", "start", "calendar", "expected"),
    [
        ("36 hours", "2024-02-28T00:00:00", "standard", "2024-02-29T12:00:00"),
        ("36h", "2024-02-28T00:00:00", "noleap", "2024-03-01T12:00:00"),
        ("1month", "2026-01-31T00:00:00", "standard", "2026-02-28T00:00:00"),
        ("1y", "0001-12-16T00:00:00", "360_day", "0002-12-16T00:00:00"),
    ],
)
def test_leads_follow_the_calendar(lead, start, calendar, expected):
    assert maps.Lead.parse(lead).after(start, calendar) == expected


@pytest.mark.parametrize(
    ("frequency", "step", "next_two"),
    [("28D", "28d", "2026-06-18"), ("30D", "30d", "2026-06-30"), ("ME", "1month", "2026-07-31")],
)
def test_only_steps_that_keep_their_day_are_months(frequency, step, next_two):
    times = pd.date_range(
        end=pd.date_range("2026-01-01", periods=5, freq=frequency)[-1], periods=30, freq=frequency
    )
    times = [time.isoformat() for time in times]
    lead = maps.Lead.between(times, "standard")
    assert str(lead) == step and lead.after(times[-1], "standard", 2).startswith(next_two)


def test_a_region_is_answered_to_its_rim_and_levels_return_to_their_axis(tmp_path):
    fields = own_files.weather(3, np.arange(20, 61, 5.0), np.arange(0, 61, 5.0))
    fields.time.attrs = {"units": "months since 1960-11-01", "calendar": "360"}
    fields["t"] = xarray.DataArray([1.0, 2.0], {"plev": [85000, 50000]}) * fields.msl
    fields.drop_vars("msl").to_netcdf(tmp_path / "a.nc")
    with maps.open_maps([tmp_path / "a.nc"]) as file:
        assert file.times[1] == "1961-05-01T00:00:00"
        channels = file.matched(layout(*(maps.Channel(f"t_{n}", level=n) for n in (850, 500))))
        sphere, names = file.footprint().sampling, [channel.name for channel in channels]
        placed = (file.placed(file.read(sphere, channels, n), sphere, n) for n in range(3))
        values = (dict(zip(names, step.T, strict=True)) for step in placed)
        outputs = dict.fromkeys(names, grids.Output(np.float32, {}))
        file.write(tmp_path / "out.nc", maps.Answers(outputs, range(3), values))
    answer = xarray.load_dataset(tmp_path / "out.nc", decode_times=False).t
    assert answer.plev.values.tolist() == [85000, 50000]
    assert abs(answer / fields.t - 1).values.max() < 0.002


def test_an_arrays_channels_are_chosen_by_their_numbers(tmp_path):
    np.save(tmp_path / "a.npy", np.tile([5.0, 6, 7], (768, 1)))
    with maps.open_maps([tmp_path / "a.npy"], "ring") as file:
        channels = file.matched(layout(*map(maps.Channel, "120")))
        assert file.read(SPHERE, channels, 0)[0].tolist() == [6, 7, 5]


def test_a_damaged_store_is_named(tmp_path):
    own_files.weather(2).to_zarr(tmp_path / "a.zarr", consolidated=False)
    next(path for path in (tmp_path / "a.zarr/msl/c").rglob("*") if path.is_file()).write_text("x")
    with maps.open_maps([tmp_path / "a.zarr"]) as file, pytest.raises(OSError, match="a.zarr is"):
        file.values(list(file.channels.values()), 0)
