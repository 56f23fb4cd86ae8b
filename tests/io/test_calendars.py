"""Times in every CF calendar, and the dates that headers state."""

import datetime
import warnings

import cftime
import healpy
import numpy as np
import pytest
import xarray
from astropy.time import Time
from grid_samples import field, opened

from deepsphere_tf.io import archives, maps, text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SPELLINGS = {
    "standard": ["Gregorian", "standard ", "", "utc"],
    "proleptic_gregorian": ["PROLEPTIC_GREGORIAN"],
    "julian": ["Julian"],
    "noleap": ["365_day", "NOLEAP", "no_leap"],
    "all_leap": ["366_day"],
    "360_day": ["360", "360_DAY"],
}
DAYS = np.array([0, 1, 2, 59, 60, 400.25])


def series(counts, **attrs):
    return {"t": field().expand_dims(time=len(counts)), "time": ("time", counts, attrs)}


@pytest.mark.parametrize("calendar", SPELLINGS)
@pytest.mark.parametrize("start", ["0000-01-01", "1100-02-27", "1582-10-03", "9999-12-29"])
def test_times_and_their_distances_are_those_of_cftime(calendar, start, tmp_path):
    units = f"days since {start}"
    with warnings.catch_warnings(action="ignore"):
        dates = cftime.num2date(DAYS, units, calendar, has_year_zero=start < "0001" or None)
    with opened(tmp_path, series(DAYS, units=units, calendar=calendar)) as file:
        assert file.times == [date.isoformat() for date in dates]
    assert np.array_equal(maps.seconds(file.times, calendar, file.times[0]), 86_400 * DAYS)
    day, times = maps.Lead.parse("1d"), file.times
    links = {times[0]: times[1], times[1]: times[2], times[3]: times[4]}
    assert day.links(times, calendar, day) == links and maps.Lead.between(times, calendar) == day


def test_every_spelling_of_a_calendar_is_one(tmp_path):
    for calendar, spellings in SPELLINGS.items():
        for spelling in spellings:
            with opened(
                tmp_path, series([59], units="days since 2000-1", calendar=spelling)
            ) as file:
                assert file.calendar == maps.common_calendar(spelling, calendar, None) == calendar
                assert file.times[0][:10] in ("2000-02-29", "2000-02-30", "2000-03-01")


def test_the_two_gregorian_calendars_agree_only_since_the_reform():
    both = "standard", "proleptic_gregorian"
    assert maps.common_calendar(*both, "1582-10-15T00:00:00") == "standard"
    assert maps.common_calendar(*both, "1582-10-04T00:00:00") is None
    assert maps.common_calendar("noleap", "standard", "2000-01-01T00:00:00") is None


def test_years_are_counted_and_may_be_negative(tmp_path):
    with opened(tmp_path, series([0, 1 / 12, 2], units="years since 1850")) as file:
        assert [time[:7] for time in file.times] == ["1850-01", "1850-02", "1852-01"]
    with opened(tmp_path, series([0, 2], units="days since -1-12-30", calendar="noleap")) as file:
        assert maps.seconds(file.times, "noleap", file.times[0]).tolist() == [0, 2 * 86_400]


@pytest.mark.parametrize("attrs", [{"calendar": "martian"}, {"month_lengths": [34] * 12}])
def test_a_calendar_that_cannot_be_read_is_named(attrs, tmp_path):
    with (
        pytest.warns(UserWarning, match="counts as undated"),
        opened(tmp_path, series([0, 1], units="days since 2000-01-01", **attrs)) as file,
    ):
        assert file.times is None


@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        (
            [20011231.25, 20020101],
            {"units": "day as %Y%m%d.%f"},
            ["2001-12-31T06", "2002-01-01T00"],
        ),
        ([10230.5], {"units": "day as %Y%m%d.%f", "calendar": "360_day"}, ["0001-02-30T12"]),
        ([200112.5], {"units": "month as %Y%m.%f"}, ["2001-12-01T00"]),
        ([2001, 2001.5], {"units": "year as %Y.%f"}, ["2001-01-01T00", "2001-07-01T00"]),
        (["2001-12-31", "2002-01-01"], {}, ["2001-12-31T00", "2002-01-01T00"]),
    ],
)
def test_an_axis_may_spell_out_its_dates(values, attrs, expected, tmp_path):
    with opened(tmp_path, series(values, **attrs)) as file:
        assert file.times == [f"{hour}:00:00" for hour in expected]


@pytest.mark.parametrize(
    ("values", "attrs"),
    [([3.0], {"units": "days"}), ([20010101], {}), ([20010231], {"units": "day as %Y%m%d.%f"})],
)
def test_a_time_axis_that_gives_no_dates_draws_a_warning(values, attrs, tmp_path):
    with (
        pytest.warns(UserWarning, match="counts as undated"),
        opened(tmp_path, series(values, **attrs)) as file,
    ):
        assert file.times is None


def test_a_list_may_name_the_days_of_a_models_calendar(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon,time\n1,2,2001-02-30 06:00\n1,2,0000-01-16\n")
    times = text.read_table(archives.single(tmp_path / "a.csv"), ["time"]).times("time")
    assert times.tolist() == ["2001-02-30T06:00:00", "0000-01-16T00:00:00"]
    with pytest.raises(ValueError, match="expected a date"), maps.open_maps([tmp_path / "a.csv"]):
        pass


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"DATE-OBS": "2015-09-14T09:50:45.391", "DATE": "2020-01-01"}, "2015-09-14T09:50:45"),
        ({"DATE-AVG": "2015-09-14"}, "2015-09-14T00:00:00"),
        ({"DATE-OBS": "03/02/94", "TIME-OBS": "06:30:00"}, "1994-02-03T06:30:00"),
        ({"DATE-OBS": "unknown", "MJD-OBS": 57279.25}, Time(57279.25, format="mjd").isot[:19]),
        ({"DATE": "2020-01-01"}, None),
    ],
)
def test_a_fits_header_states_when_it_was_observed(cards, expected, tmp_path):
    healpy.write_map(tmp_path / "a.fits", np.ones(12), extra_header=cards.items(), dtype=np.float32)
    with maps.open_maps([tmp_path / "a.fits"]) as file:
        assert file.observed == expected


@pytest.mark.parametrize("form", ["scipy", "h5netcdf", "zarr"])
@pytest.mark.parametrize("start", ["2020-03-04T06:00:00.0Z", "20200304T060000Z"])
def test_a_grid_without_times_states_its_start(form, start, tmp_path):
    attrs = {"time_coverage_start": start, "date_created": "2024-01-01"}
    data, path = xarray.Dataset({"t": field()}, attrs=attrs), tmp_path / "a.nc"
    data.to_zarr(path, consolidated=False) if form == "zarr" else data.to_netcdf(path, engine=form)
    with maps.open_maps([path]) as file:
        assert file.observed == datetime.datetime.fromisoformat(start).isoformat()[:19]


def test_a_scalar_time_dates_a_file_and_its_creation_does_not(tmp_path):
    for time in np.datetime64("2020-03-04", "ns"), "2020-03-04":
        with opened(tmp_path, {"t": field().assign_coords(time=time)}) as file:
            assert (file.times or [file.observed]) == ["2020-03-04T00:00:00"]
    with opened(tmp_path, {"t": field()}, date_created="2024-01-01", date="2024-01-01") as file:
        assert file.observed is None
