"""Series as their publishers cut them: by variable, by member, by lead and by tile."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from layout_samples import (
    LAT,
    LON,
    PATTERN,
    days_since_start,
    examples,
    save,
    series,
    time_of,
    write_grib,
)

import deepsphere_tf as ds
from deepsphere_tf.io import maps

FLAT = PATTERN.ravel()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_dated(found, **means):
    """Each value must be that of its variable at the time that its id states."""
    for name, channels in found.items():
        assert list(channels) == list(means)
        for channel, mean in means.items():
            wanted = mean + days_since_start(time_of(name)) + FLAT
            np.testing.assert_allclose(channels[channel], wanted, atol=2e-3, err_msg=name)


def test_variables_in_folders_that_are_cut_at_other_dates_are_one_series():
    for first in "2000-01-01", "2000-01-11", "2000-01-21", "2000-03-01":
        save(series("z", first, 10, 500), f"bench/geopotential/z_{first}.nc")
    # Each of these is packed in its own way, and has its own unit and names for the axes.
    packing = {"t": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 260, "_FillValue": -32767}}
    save(series("t", "2000-01-03", 13, 250, units="K"), "bench/t/a.nc", encoding=packing)
    later = series("t", "2000-01-16", 14, 250 - 273.15, units="degC")
    save(later.rename(time="valid_time", lat="latitude"), "bench/t/b.nc")
    save(series("orog", "1979-01-01", 1, 0), "bench/constants/invariant.nc")

    found, skipped = examples("bench")

    wanted = pd.date_range("2000-01-03", "2000-01-29").strftime("%Y-%m-%dT%H:%M:%S")
    assert list(map(time_of, found)) == list(wanted)
    assert skipped == {maps.WITHOUT_PARTNER: ["bench/geopotential/z_2000-03-01.nc"]}
    for channels in found.values():
        np.testing.assert_allclose(channels.pop("orog"), days_since_start("1979") + FLAT, atol=1e-3)
    # The last group has only the file in degrees Celsius, which a model then converts.
    assert_dated(dict([*found.items()][:18]), z=500, t=250)


def test_cmip_members_keep_their_own_variables():
    for member, mean in ("r1i1p1f1", 100), ("r2i1p1f1", 200), ("r10i1p1f1", 300):
        for first in "2000-01-01", "2000-01-05":
            save(series("tas", first, 4, mean), f"cmip/{member}/tas/tas_{member}_{first}.nc")
        if mean < 300:
            save(series("psl", "2000-01-01", 8, mean + 1), f"cmip/{member}/psl/psl_{member}.nc")
    save(series("areacella", "2000", 1, 1).isel(time=0, drop=True), "cmip/fx/areacella_fx.nc")

    found, skipped = examples("cmip")

    assert len(found) == 16 and len(skipped[maps.WITHOUT_PARTNER]) == 2
    assert_dated({k: v for k, v in found.items() if "r1i" in k}, tas=100, psl=101)
    assert_dated({k: v for k, v in found.items() if "r2i" in k}, tas=200, psl=201)


def test_a_run_that_lacks_a_variable_does_not_borrow_it():
    for member, mean in ("LE2-1001.001", 100), ("LE2-1231.001", 200):
        for first in "2000-01-01", "2000-01-05":
            save(series("ts", first, 4, mean), f"le/ts/{member}.ts.{first}.nc")
    save(series("psl", "2000-01-01", 8, 201), "le/psl/LE2-1231.001.psl.20000101-20000108.nc")
    found, skipped = examples("le")
    assert len(found) == 8 and len(skipped[maps.WITHOUT_PARTNER]) == 2
    assert_dated(found, ts=200, psl=201)

    save(series("tas", "2000", 4, 0).assign_attrs(experiment_id="ssp585"), "cmip/tas.nc")
    save(series("pr", "2000", 4, 0).assign_attrs(experiment_id="ssp126"), "cmip/pr.nc")
    with pytest.raises(ValueError, match="are of other runs"):
        examples("cmip")


def test_daily_means_with_other_hours_are_joined_by_date():
    save(series("t2m", "2000-01-01", 4, 280), "in/a.nc")
    save(series("tp", "2000-01-01T06", 4, -0.25), "in/b.nc")
    found, _ = examples("in")
    assert len(found) == 4
    assert_dated(found, t2m=280, tp=0)


def test_a_file_for_each_member_and_time(prepare):
    for member in 0, 1, 2:
        for day in range(1, 13):
            one = series("z", f"2000-01-{day:02d}", 1, 100 * member).assign_coords(number=member)
            save(one, f"gefs/gep{member}.f{day:03d}.nc")
    splits, _ = prepare(
        "forecast", "gefs", history=1, select="number=0/2", validation=0.25, test=0.25
    )
    changes = [one["target"] - one["maps"] for split in splits.values() for one in split.values()]
    assert len(splits["test"]) == 4 and np.allclose(changes, 1, atol=1e-3)


def test_one_name_on_two_levels_and_a_choice_of_variables():
    for level in 500, 1000:
        one = series("z", "2000-01-01", 5, level).assign_coords(level=((), level, {"units": "hPa"}))
        save(one, f"bench/geopotential_{level}/z.nc")
    save(series("pr", "1990-01-01", 5, 0), "bench/rain/pr.nc")
    with pytest.raises(ValueError, match=r"no time in common.*pr from 1990.*data.inputs"):
        examples("bench")
    found, skipped = examples("bench", inputs=["z_500", "z_1000"])
    assert_dated(found, z_1000=1000, z_500=500)
    assert len(found) == 5 and [*skipped.values()] == [["bench/rain/pr.nc"]]


def test_two_files_that_could_both_be_the_partner_are_refused():
    for first in "2000-01-01", "2000-01-05", "2000-01-09":
        save(series("z", first, 4, 0), f"in/z/{first}.nc")
    for name in "old", "new":
        save(series("t", "2000-01-01", 12, 0), f"in/t/{name}.nc")
    with pytest.raises(ValueError, match=r"both in/t/new.nc and in/t/old.nc could hold its t"):
        examples("in")


def ensemble(count=6):
    members = [series("z", "2000-01-01", count, 100 * n) for n in (3, 5, 8)]
    number = xarray.DataArray([3, 5, 8], dims="number", attrs={"standard_name": "realization"})
    return xarray.concat(members, number).transpose("time", "number", ...)


def test_members_are_examples_and_share_what_has_no_members():
    save(ensemble().merge(series("sst", "2000-01-01", 6, 7)), "ensemble.nc")
    found, _ = examples("ensemble.nc")
    assert len(found) == 18
    for n in 3, 5, 8:
        own = {k: v for k, v in found.items() if f"[number={n}]" in k}
        assert len(own) == 6
        assert_dated(own, z=100 * n, sst=7)
    assert_dated(examples("ensemble.nc", "number=5")[0], z=500, sst=7)


def test_a_model_of_the_first_release_still_gets_members_as_channels():
    save(ensemble(), "ensemble.nc")
    assert_dated(examples("ensemble.nc", expected=["z_3", "z_8"])[0], z_3=300, z_5=500, z_8=800)


def archive(hours):
    """As WeatherBench 2 has it: no valid time. Each forecast adds a thousand for each start."""
    leads = pd.to_timedelta(hours, "h")
    values = np.arange(3)[:, None] * 1001 + np.array(hours) / 24
    field = ("time", "prediction_timedelta", "lat", "lon"), values[..., None, None] + PATTERN
    coords = {"time": pd.date_range("2000", periods=3), "prediction_timedelta": leads}
    return xarray.Dataset({"t": field}, coords | {"lat": LAT, "lon": LON})


def test_forecasts_that_overlap_are_series_of_their_own():
    save(archive([0, 12, 24, 48]), "archive.nc")
    found, _ = examples("archive.nc")
    assert len(found) == 12
    for start in range(3):
        own = {k: v for k, v in found.items() if f"[issued=2000-01-0{start + 1}" in k}
        assert len(own) == 4
        assert_dated(own, t=1000 * start)
    chosen, _ = examples("archive.nc", "prediction_timedelta=2d")
    save(archive([0, 48]).sel(prediction_timedelta="2D"), "one.nc")
    assert [*map(time_of, examples("one.nc")[0])] == [*map(time_of, chosen)]
    assert list(chosen) == [f"archive.nc:2000-01-0{day}T00:00:00" for day in (3, 4, 5)]
    assert [round(one["t"][0]) for one in chosen.values()] == [2, 1003, 2004]


@pytest.mark.parametrize(
    ("select", "count", "names"),
    [
        ("level=500", 8, ["z"]),
        ("level=[250,850]", 8, ["z_250", "z_850"]),
        ({"level": [250, 850], "time": "1d"}, 2, ["z_250", "z_850"]),
        ("level=400..,time=2000-01-02", 4, ["z_500", "z_850"]),
        ("level:850,time=2000-01-01T12:00..2000-01-02T06:00/12h", 2, ["z"]),
    ],
)
def test_select(select, count, names):
    levels = xarray.DataArray([250.0, 500, 850], dims="level", attrs={"units": "hPa"})
    save(xarray.concat([series("z", "2000", 8, n, "6h") for n in levels.values], levels), "z.nc")
    found, _ = examples("z.nc", select)
    means = [int(name[2:] or (500 if "500" in select else 850)) for name in names]
    assert len(found) == count
    assert_dated(found, **dict(zip(names, means, strict=True)))


def test_select_a_region():
    save(series("z", "2000", 2, 0), "z.nc")
    with maps.open_maps([Path("z.nc")], select="lat=0..50,lon=60..120") as file:
        assert file.grid.lat.tolist() == [45, 15] and file.grid.lon.tolist() == [60, 90, 120]
        assert np.allclose(file.values([file.channels["z"]], 0).ravel(), PATTERN[1:3, 2:5].ravel())
    with maps.open_maps([Path("z.nc")], select="lon=-40..30") as file:
        assert file.grid.lon.tolist() == [0, 30, 330]


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ("number=4", r"ensemble.nc: .*number=4, but it has 3, 5, 8"),
        ("numbr=3", "number"),
        ("time=1999", "leaves none of the times 2000-01-01"),
        ("number", "Name each dimension once"),
    ],
)
def test_a_selection_that_chooses_nothing_is_refused(select, message):
    save(ensemble(), "ensemble.nc")
    with pytest.raises(ValueError, match=message):
        examples("ensemble.nc", select)


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_with_time_by_step_and_several_kinds_of_level(edition):
    messages = []
    for day in range(3):
        for hours in 6, 12, 18, 24:
            when, value = {"dataDate": 20000101 + day, "step": hours}, day + hours / 24 + PATTERN
            messages += [(when | {"shortName": "t", "level": p}, p + value) for p in (500, 850)]
            messages += [(when | {"shortName": "2t"}, 280 + value)]
            messages += [(when | {"shortName": "z", "level": 500}, 5000 + value)]
            messages += [(when | {"shortName": "msl"}, 1000 + value)]
    write_grib("gfs.t00z.f000", messages, edition)
    found, _ = examples(".")
    means = {"t_500": 500, "t_850": 850, "t2m": 280, "z": 5000, "msl": 1000}
    assert len(found) == 12 and time_of(max(found)) == "2000-01-04T00:00:00"
    assert_dated({k: {n: v.pop(n) for n in means} for k, v in found.items()}, **means)
    assert not any(found.values()) and [*Path().iterdir()] == [Path("gfs.t00z.f000")]

    Path("cut.grib").write_bytes(Path("gfs.t00z.f000").read_bytes()[:-40])
    with pytest.raises(OSError, match=r"cut.grib is truncated"):
        examples("cut.grib")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.grib2", "cfgrib", "grib"), ("a.las", "laspy", "clouds"), ("a.gii", "nibabel", "surfaces")],
)
def test_a_missing_extra_is_named_with_its_command(name, module, extra, monkeypatch):
    Path(name).write_bytes(b"GRIB\0\0\0\2")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=rf'pip install "\.\[{extra}\]"'):
        ds.io.formats.read(name, ds.Healpix(1))


@pytest.mark.parametrize("has_positions", [True, False])
def test_six_tiles_are_one_globe(has_positions):
    cube = ds.CubedSphere(4)
    tiles = zip(cube.lat.reshape(6, 4, 4), cube.lon.reshape(6, 4, 4), strict=True)
    dims, counts = ("grid_yt", "grid_xt"), np.arange(4.0) + 1
    axes = {"grid_yt": ("grid_yt", counts, {"units": "degrees_N"})}
    axes["grid_xt"] = "grid_xt", counts, {"units": "degrees_E"}
    for n, (lat, lon) in enumerate(tiles, 1):
        north, east = (dims, lat, {"units": "degrees_N"}), (dims, lon, {"units": "degrees_E"})
        for first in 0, 3:
            values = lat + np.arange(first, first + 3)[:, None, None]
            coords = axes | {"time": pd.date_range(f"2000-01-0{first + 1}", periods=3)}
            coords |= {"lat": north, "lon": east} if has_positions else {}
            save(
                xarray.Dataset({"air": (("time", *dims), values)}, coords),
                f"fv3/{first}.tile{n}.nc",
            )
        if not has_positions:
            spec = {"grid_latt": north, "grid_lont": east, "area": (dims, lat * 0 + 1)}
            save(xarray.Dataset(spec, axes), f"fv3/grid_spec.tile{n}.nc")

    found, _ = examples("fv3")

    assert np.allclose([one["air"] for one in found.values()], cube.lat + np.arange(6)[:, None])
    with maps.open_maps(sorted(Path("fv3").glob("0.*"))) as file:
        assert np.allclose(file.point_directions(0), cube.xyz)
    Path("fv3/3.tile4.nc").unlink()
    with pytest.raises(ValueError, match=r"3.tile1.nc: expected six tiles"):
        examples("fv3")


def test_six_patches_that_are_called_tiles_stay_apart():
    for n in range(1, 7):
        save(series("z", "2000", 2, 0).isel(lon=slice(n, n + 3)), f"in/tile{n}.nc")
    assert len(examples("in")[0]) == 12
