import gzip
import tarfile

import numpy as np
import pandas as pd
import pytest
import samples
import tensorflow_datasets as tfds

from deepsphere_tf.datasets.ghcn import Ghcn
from deepsphere_tf.datasets.ghcn.observations import read_observations
from deepsphere_tf.datasets.ghcn.stations import read_stations
from deepsphere_tf.io import _archives

IDS, TENTHS = samples.weather()
FIRST = {element: values[0] for element, values in TENTHS.items()}


def degrees(tenths):
    return np.where(tenths == -9999, np.nan, tenths / 10).astype("float32")


def series(path, element="TMAX", **options):
    observations = read_observations(
        [path], [element], samples.FIRST_DAY, samples.FIRST_DAY + 60, **options
    )
    return observations.table(element, IDS[:1])[:, 0]


@pytest.mark.parametrize("packing", ["plain", "gzip", "tar", "utf-16"])
@pytest.mark.parametrize(
    ("name", "write"),
    [("a.dly", samples.dly), ("a.csv", samples.long_csv), ("a.csv", samples.access_csv)],
)
def test_every_form_gives_the_same_series_without_flagged_values(name, write, packing, tmp_path):
    text, folder = write(IDS[0], FIRST, flagged=["2018-08-03"]), tmp_path / "in"
    folder.mkdir()
    (tmp_path / name).write_text(text, "utf-8")
    if packing == "tar":
        with tarfile.open(folder / "all.tar.gz", "w:gz") as archive:
            archive.add(tmp_path / name, f"all/{name}")
    elif packing == "gzip":
        (folder / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
    else:
        (folder / name).write_text(text, "utf-8" if packing == "plain" else packing, newline="\r\n")
    for element, tenths in FIRST.items():
        expected = degrees(tenths)
        expected[2] = np.nan
        assert np.array_equal(series(folder, element), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("cells", "units", "expected"),
    [
        (["21.5", "22.0"], "celsius", [21.5, 22]),
        (["68", "77"], "fahrenheit", [20, 25]),
        (["21", "23"], "tenths", [2.1, 2.3]),
    ],
)
def test_ambiguous_units_must_be_given(cells, units, expected, tmp_path):
    rows = "".join(f"{IDS[0]},2018-08-0{day},{cell}\n" for day, cell in enumerate(cells, 1))
    (tmp_path / "cdo.csv").write_text(f"STATION,DATE,TMAX\n{rows}")
    with pytest.raises(ValueError, match="cdo.csv, line 2.*tenths, celsius, fahrenheit"):
        series(tmp_path)
    assert series(tmp_path, units=units)[:2] == pytest.approx(expected)


def test_a_cold_station_in_noaas_own_file_is_not_doubted(tmp_path):
    (tmp_path / "a.csv").write_text(
        samples.access_csv(IDS[0], {"TMAX": np.array([21, 23])}), "utf-8"
    )
    assert series(tmp_path)[:2] == pytest.approx([2.1, 2.3])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:400], "line 2.*truncated"),
        (lambda text: text[:22] + "x" + text[23:], "line 1.*damaged"),
    ],
)
def test_a_damaged_dly_is_named(damage, message, tmp_path):
    (tmp_path / "a.dly").write_text(damage(samples.dly(IDS[0], FIRST)))
    with pytest.raises(ValueError, match=f"a.dly, {message}"):
        series(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        "XXC00000001  -5.2500  100.5000 -999.9    CAF\u00c9",
        "xxc00000001;-5,25;100,5;-999,9;X",
        "XXC00000001,-5.25,100.5,-999.9,X",
        "XXC00000001,-5.25,100.5,-1000,5 MILE",
    ],
)
def test_station_lists_in_any_delimiter_and_case(line, tmp_path):
    (tmp_path / "list.txt").write_text(f"Stations\nID LATITUDE\n\n{line}\n", "cp1252")
    stations = read_stations(_archives.single(tmp_path / "list.txt"))
    assert np.array_equal(stations.loc["XXC00000001"], [-5.25, 100.5, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace("TMAX", "TMAX.", 1), "line 1: element is 'TMAX.'"),
        (lambda text: text.replace("20180801", "n/a", 1), "line 1: date is 'n/a'"),
        (lambda text: text.replace("XXC0", "XXC", 1), "line 1: station is"),
        (lambda text: text[:-7], "line .*truncated"),
    ],
)
def test_a_damaged_csv_row_is_never_dropped_quietly(damage, message, tmp_path):
    (tmp_path / "a.csv").write_text(damage(samples.long_csv(IDS[0], FIRST)))
    with pytest.raises(ValueError, match=f"a.csv, {message}"):
        series(tmp_path)


def test_real_files_of_each_form(real_data):
    folder = real_data / "ghcn" / "formats"
    observations = read_observations(
        [folder], ["TMAX", "PRCP"], np.datetime64("1949-01-01"), np.datetime64("2020-12-31")
    )

    def value(element, station, date):
        return observations.table(element, [station])[observations.dates == np.datetime64(date), 0]

    assert value("TMAX", "AGM00060415", "2003-03-30") == pytest.approx(15.7)
    assert value("TMAX", "USW00094728", "2018-07-06") == pytest.approx(26.7)
    assert value("TMAX", "ACW00011604", "1949-01-03") == pytest.approx(28.3)
    assert value("PRCP", "ASN00091262", "1990-03-11") == pytest.approx(15.6)
    rows = pd.read_csv(folder / "by_year_rows_2017-05.csv.gz", header=None)
    for station, date, _, tenths, _, flag, *_ in rows[rows[2] == "TMAX"].itertuples(index=False):
        expected = tenths / 10 if pd.isna(flag) else np.nan
        assert value("TMAX", station, pd.Timestamp(str(date)).date()) == pytest.approx(
            expected, nan_ok=True
        )


def test_splits_share_no_day_and_only_training_days_choose_stations(tmp_path):
    values = {element: table.copy() for element, table in TENTHS.items()}
    values["TMAX"][0, :15] = values["TMAX"][1, 42:] = -9999
    values["TMAX"][2, 40:] = 500
    options = {"source": samples.ghcn_folder(tmp_path / "raw", values), **samples.GHCN_DATES}
    splits, info = tfds.load("ghcn", data_dir=tmp_path, builder_kwargs=options, with_info=True)
    examples = {
        name: {e["date"].decode(): e for e in split.as_numpy_iterator()}
        for name, split in splits.items()
    }
    assert {name: (min(days), max(days)) for name, days in examples.items()} == {
        "train": ("2018-08-01", "2018-09-09"),
        "validation": ("2018-09-10", "2018-09-19"),
        "test": ("2018-09-20", "2018-09-30"),
    }
    tmax, day = degrees(values["TMAX"][1:]), examples["validation"]["2018-09-10"]
    assert info.metadata["stations"] == IDS[1:]
    assert info.metadata["statistics"]["tmax"]["mean"] == pytest.approx(np.nanmean(tmax[:, :40]))
    assert np.array_equal(np.c_[day["tmax_history"], day["tmax"]], tmax[:, 35:41], equal_nan=True)
    assert day["day_of_year"] == pytest.approx(
        [np.sin(2 * np.pi * 252 / 365), np.cos(2 * np.pi * 252 / 365)]
    )
    with pytest.raises(ValueError, match="was prepared from"):
        Ghcn(data_dir=tmp_path, **{**options, "source": tmp_path}).download_and_prepare()
