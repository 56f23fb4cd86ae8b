"""Files are dated however they are filed, and a date that goes unused draws a warning."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from deepsphere_tf._sources import _dating as dating
from deepsphere_tf.io import archives, text
from deepsphere_tf.jobs import Item

DAYS = pd.date_range("2001-12-10", periods=30)
MONTHS = pd.date_range("2001-01-01", periods=30, freq="MS")
MONDAYS = pd.date_range("2003-11-03", periods=30, freq="7D")
DATED = list(DAYS.strftime("sst_%Y-%m-%d.fits"))
PLAIN = [f"m{n:02d}.fits" for n in range(30)]
SHARED = "2001-01-01T00:00:00"


def iso(times):
    return [time.isoformat() for time in times]


def dates_of(names, stated=None, time=None):
    pairs = zip(names, stated or [time] * len(names), strict=True)
    items = [Item((Path(name),), name, time=time, date=date) for name, date in pairs]
    return [item.date for item in dating.with_dates_from_names(items)]


def dates_in_columns(folder, **columns):
    pd.DataFrame({"file": PLAIN, **columns}).to_csv(folder / "labels.csv", index=False)
    table = text.read_table(archives.single(folder / "labels.csv"), ["file"], every_column=False)
    return dating.dates_in_table(table, list(table.cells)[1:])


@pytest.mark.parametrize(
    "stated",
    [
        [SHARED] * 30,
        [SHARED, None] * 15,
        [SHARED, "2002-01-01T00:00:00"] * 15,
        [SHARED] * 24 + iso(DAYS[24:]),
    ],
)
def test_dated_names_win_over_a_header_date_that_the_files_share(stated):
    assert dates_of(DATED, stated) == iso(DAYS)


def test_headers_keep_their_dates_if_they_vary_or_the_names_have_none(capsys):
    assert dates_of(DATED, iso(MONTHS)) == iso(MONTHS)
    assert dates_of(PLAIN, [SHARED] * 30) == [SHARED] * 30
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("times", "forms"),
    [
        (DAYS, ["%Y%m%d", "%d%b%Y"]),
        (DAYS, ["%Y-%m-%d_v20240101", "%d.%m.%Y_v20240101", "A%Y%j_v20240101"]),
        (MONTHS, ["%Y-%m", "%b%Y"]),
        (MONDAYS, ["%G-W%V"]),
        (MONDAYS, ["%G_week%-V"]),
        (DAYS, ["%GW%V%u"]),
        (DAYS, ["%Y年%m月%d日"]),
        (DAYS, ["%Y년 %-m월 %-d일"]),
        (MONTHS, ["%Y年%-m月"]),
    ],
)
def test_names_are_dated_in_several_forms_by_weeks_and_in_east_asian_scripts(times, forms):
    names = [f"sst_{time:{forms[n % len(forms)]}}.fits" for n, time in enumerate(times)]
    assert dates_of(names) == iso(times)


@pytest.mark.parametrize(
    "names",
    [
        [f"sim_{n:06d}.fits" for n in range(1300)],
        [f"sim_{n}.fits" for n in range(1800, 2200)],
        [f"sim_{n}.fits" for n in np.random.default_rng(0).integers(10 ** np.tile([6, 7, 8], 99))],
        [f"seed_{n}.fits" for n in range(2000, 2030)],
        [f"nside2048_{n:03d}.fits" for n in range(30)],
        [f"nside2048_w{n:02d}.fits" for n in range(30)],
    ],
)
def test_counters_and_seeds_are_no_dates_and_draw_no_warning(names, capsys):
    assert not any(dates_of(names)) and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("names", "time"),
    [(DATED[:15] + PLAIN[15:], None), (DAYS.strftime("sst_%y%m%d.nc"), None), (DATED, SHARED)],
)
def test_dated_names_that_go_unused_draw_a_warning(names, time, capsys):
    assert dates_of(names, time=time) == [time] * 30
    said = capsys.readouterr().err
    assert said.startswith("Warning") and names[0] in said


@pytest.mark.parametrize(
    ("times", "columns"),
    [
        (MONTHS, {"year": MONTHS.year * 1.0, "month": MONTHS.month * 1.0}),
        (MONTHS, {"yr": MONTHS.year, "mon": MONTHS.month}),
        (DAYS, {"year": DAYS.year, "doy": DAYS.day_of_year}),
        (DAYS, {"year": DAYS.year, "day": DAYS.day_of_year * 1.0}),
        (DAYS, {"obsdate": DAYS.strftime("%Y年%m月%d日")}),
        (MONDAYS, {name: MONDAYS.isocalendar()[name].to_numpy() for name in ("year", "week")}),
        (MONTHS, {"yearmonth": MONTHS.strftime("%Y.%m")}),
    ],
)
def test_columns_date_the_files(times, columns, tmp_path):
    assert dates_in_columns(tmp_path, **columns) == (iso(times), list(columns))


@pytest.mark.parametrize("column", ["year", "decimalyear"])
def test_a_decimal_year_is_a_fraction_of_the_year(column, tmp_path):
    years = (2001 + (np.arange(30) + 0.5) / 12).round(3)
    dates, _ = dates_in_columns(tmp_path, **{column: years})
    assert [date[:7] for date in dates] == list(MONTHS.strftime("%Y-%m"))
    assert dates[1] == "2001-02-15T15:00:00"  # An eighth of 365 days is 45 days and 15 hours.


@pytest.mark.parametrize(
    ("column", "warns"), [("doy", True), ("mjd", True), ("lifetime", False), ("candidate", False)]
)
def test_a_column_of_times_that_goes_unused_draws_a_warning(column, warns, tmp_path, capsys):
    assert dates_in_columns(tmp_path, **{column: range(30)}) == ([None] * 30, [])
    assert ("Warning" in capsys.readouterr().err) == warns
