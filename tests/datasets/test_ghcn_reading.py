"""Units, folders, predictions and damage: a station file is read correctly, or reported."""

import gzip
import tarfile
import tracemalloc

import numpy as np
import pytest
import samples
from fuzzing import assert_survives, capped

from deepsphere_tf.datasets.ghcn import Ghcn, is_answer, read_observations
from deepsphere_tf.datasets.ghcn.stations import read_stations
from deepsphere_tf.io import archives

A, B = "XXC00000001", "XXC00000002"
DAYS = samples.FIRST_DAY + np.arange(6)
WRITERS = {"a.dly": samples.dly, "2018.csv": samples.long_csv, "a.csv": samples.access_csv}


def read(source, element="TMAX", **options):
    return read_observations([source], [element], DAYS[0], DAYS[-1], **options)


def values(source, station=A, element="TMAX", **options):
    column = read(source, element, **options).table(element, [station])[:, 0]
    return pytest.approx(column[np.isfinite(column)].tolist(), abs=1e-4)


def table(cells, station=A, header="STATION,DATE,TMAX", row="{},{},{}"):
    rows = [row.format(station, day, cell) for day, cell in zip(DAYS, cells, strict=False)]
    return "\n".join([header, *rows, ""])


def noaa(station, *tenths, write=samples.long_csv):
    return write(station, {"TMAX": np.array(tenths)})


@pytest.fixture
def folder(tmp_path):
    def write(files):
        for name, content in files.items():
            (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "in" / name).write_text(content, "utf-8")
        return tmp_path / "in"

    return write


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"row": "{},{},{:5d}"},
        {"header": "STATION,NAME,DATE,TMAX,TMAX_ATTRIBUTES", "row": '{},"X, US",{},"{}",",,W"'},
        {"header": "station,date,element,value", "row": "{},{},TMAX,{}"},
        {"header": "", "row": "{},{},TMAX,{}"},
    ],
)
def test_a_changeable_week_in_fahrenheit_is_not_tenths(layout, folder):
    source = folder({"cdo.csv": table([68, 41, 23, 50, 77, 32], **layout)})
    with pytest.raises(ValueError, match="cdo.csv, line 2.*--units"):
        read(source)
    assert values(source, units="fahrenheit") == [20, 5, -5, 10, 25, 0]


def test_only_what_is_impossible_in_degrees_proves_tenths(folder):
    assert values(folder({"a.csv": table([62, 215, 267])})) == [6.2, 21.5, 26.7]
    assert values(folder({"a.csv": table([267])})) == [26.7]
    for cells in [62, 450, 51], [-99, -99, 40]:
        with pytest.raises(ValueError, match="--units"):
            read(folder({"a.csv": table(cells)}))
    with pytest.raises(ValueError, match="PRCP is 12.*--units"):
        read(folder({"a.csv": table([0, 12], header="STATION,DATE,PRCP")}), "PRCP")
    both = folder({"a.csv": table(["0,215", "12,267"], header="STATION,DATE,PRCP,TMAX")})
    assert values(both, element="PRCP") == [0, 1.2]


@pytest.mark.parametrize("name", WRITERS)
def test_units_leave_noaas_files_alone(name, folder, capsys):
    source = folder({name: noaa(A, 27, 41, write=WRITERS[name]), "mine.csv": table([68], B)})
    assert values(source, units="fahrenheit") == [2.7, 4.1]
    assert values(source, B, units="fahrenheit") == [20]
    assert f"{name}, were read as tenths" in capsys.readouterr().err


def test_noaas_columns_with_decimals_are_not_noaas_file(folder):
    source = folder({"a.csv": table([21.0, 22.5], header="", row="{},{},TMAX,{},,,W,")})
    assert values(source, units="celsius") == [21, 22.5]


@pytest.mark.parametrize("name", WRITERS)
def test_impossible_values_are_refused_unless_flagged(name, folder):
    tenths = {"TMAX": np.array([250, 2500])}
    with pytest.raises(ValueError, match=f"{name}, line .*TMAX is 2500.*-90 to 60"):
        read(folder({name: WRITERS[name](A, tenths)}))
    assert values(folder({name: WRITERS[name](A, tenths, flagged=[str(DAYS[1])])})) == [25]


@pytest.mark.parametrize(
    ("element", "cell", "units"),
    [("TMAX", 75, "celsius"), ("TMAX", 267, "fahrenheit"), ("PRCP", -1, "celsius")],
)
def test_a_unit_that_gives_impossible_values_is_refused(element, cell, units, folder):
    source = folder({"a.csv": table([cell], header=f"STATION,DATE,{element}")})
    with pytest.raises(ValueError, match="a.csv, line 2.*check the units"):
        read(source, element, units=units)


def test_files_that_disagree_are_not_merged(folder, capsys):
    source = folder({"a.csv": noaa(A, 267, 250), "b.csv": table([80, 77, 68])})
    assert values(source, units="fahrenheit") == [26.6667, 25, 20]
    folder({"c.csv": noaa(A, 267, 250, 210), "d.csv": noaa(A, 267, 250, 210)})
    message = f"b.csv and .*c.csv disagree about TMAX at {A} on 2018-08-03: 20.0 and 21.0"
    with pytest.raises(ValueError, match=message):
        read(source, units="fahrenheit")
    assert values(source, units="fahrenheit", failed={}) == [26.7, 25]
    assert "disagree" in capsys.readouterr().err
    with pytest.raises(ValueError, match="e.csv, line 1.*another value"):
        read(folder({"e.csv": noaa(A, 267) + noaa(A, 250)}) / "e.csv")


def test_every_file_is_used_or_reported(folder, capsys):
    unused = {
        "notes.txt": noaa(A, 1),
        "other.csv": "x,y\n1,2\n",
        "rain.csv": table([1], header="STATION,DATE,SNOW"),
        "deep/.hidden.csv": noaa(A, 1),
        "old.csv": noaa(A, 1).replace("2018", "1918"),
    }
    lists = {f"{n}/ghcnd-stations.txt": samples.station_list([s]) for n, s in enumerate([A, B])}
    observations = read(
        folder({"x/a.csv": noaa(A, 10), "y/z/a.csv": noaa(B, 20), **lists, **unused})
    )
    assert observations.table("TMAX", [A, B])[0].tolist() == [1, 2]
    assert observations.stations.index.tolist() == [A, B]
    stderr = capsys.readouterr().err
    assert all(name in stderr for name in unused) and "a.csv" not in stderr
    observations = read(folder({"ghcnd-stations.txt": samples.station_list([B, A])}))
    with pytest.raises(ValueError, match=f"disagree about where {A} is"):
        _ = observations.stations


def test_a_bad_file_gives_no_values_and_the_others_are_read(folder, tmp_path):
    source = folder({"b.csv": noaa(B, 10, 20, 30)[:-8], "c.csv": noaa(A, 10)})
    (tmp_path / "b.dly").write_text(noaa(B, 10, write=samples.dly))
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(tmp_path / "b.dly", "b.dly")
    (source / "a.tar.gz").write_bytes(gzip.compress((tmp_path / "a.tar").read_bytes())[:-4])
    failed = {}
    assert read(source, failed=failed).reporting() == {A}
    assert list(failed) == [source / "a.tar.gz", source / "b.csv"]
    with pytest.raises(OSError, match="a.tar.gz is truncated"):
        read(source)


@pytest.mark.parametrize(
    "predictions",
    [
        table([21.37, 22.0], header="station,date,tmax"),
        f'{{"station": "{A}", "date": "2018-08-02", "tmax": 21.37}}\n',
        "date,stations,day_of_year,looks_like\n2018-08-02,1,200,19 July\n",
        '{"date": "2018-08-02", "stations": 1, "day_of_year": 200, "looks_like": "19 July"}\n',
    ],
)
def test_predictions_are_not_read_as_observations(predictions, folder, capsys):
    source = folder({"a.csv": noaa(A, 10), "out.csv": predictions})
    assert values(source, units="celsius") == [1]
    named = read_observations(source.iterdir(), ["TMAX"], DAYS[0], DAYS[1], "celsius")
    assert np.isnan(named.table("TMAX", [A])[1])
    assert capsys.readouterr().err.count("hold the output of `predict`") == 2
    assert is_answer(source / "out.csv")
    assert not is_answer(folder({"both.csv": predictions + noaa(A, 10)}) / "both.csv")


def test_observations_are_not_taken_for_predictions(folder):
    week = [21.5, 22.0, 19.1, 20.4, 23.3]
    source = folder({"a.csv": table(week, header="station,date,tmax")})
    assert values(source, units="celsius") == week and not is_answer(source / "a.csv")
    folder({"a.csv": table([21.5], header="station,date,tmax")})
    with pytest.raises(ValueError, match="may hold the output.*STATION,DATE,TMAX"):
        read(source, units="celsius")
    assert not is_answer(source / "a.csv")
    assert values(folder({"a.csv": table([21.37])}), units="celsius") == [21.37]
    by_station = "".join(table([21.37, 20.11], s, "station,date,tmax") for s in (A, B))
    assert not is_answer(folder({"b.csv": by_station}) / "b.csv")
    assert not any(map(is_answer, [source / "a.csv", source, folder({"e": ""}) / "e"]))


@pytest.mark.parametrize("name", WRITERS)
def test_truncation_never_changes_a_value(name, folder):
    whole = noaa(A, 267, 255, write=WRITERS[name])
    for end in range(len(whole) - 35, len(whole)):
        try:
            observations = values(folder({name: whole[:end]}))
        except ValueError:
            continue
        assert observations in ([26.7], [26.7, 25.5])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda listing: listing[: listing.rindex("0.0")], "line 2.*truncated"),
        (lambda listing: listing.replace(B, "?" + B[1:]), "line 2.*expected a station"),
        (lambda listing: listing.replace(A, "?" + A[1:]), "line 1.*expected a station"),
        (lambda listing: listing.replace(B, A), "line 2.*another position"),
    ],
)
def test_a_damaged_station_list_is_named(damage, message, folder):
    source = folder({"list.txt": damage(samples.station_list([A, B]))})
    with pytest.raises(ValueError, match=f"list.txt, {message}"):
        read_stations(archives.single(source / "list.txt"))


@pytest.mark.parametrize("name", ["a.dly", "2018.csv"])
def test_a_damaged_first_record_is_no_title(name, folder):
    records = noaa(A, 10, write=WRITERS[name]) + noaa(B, 10, write=WRITERS[name])
    with pytest.raises(ValueError, match=f"{name}, line 1"):
        read(folder({name: records[3:]}))


def test_totals_and_comments_are_named(folder, capsys):
    rows = f"{noaa(A, 10, 20)}#{noaa(B, 30)}Total,,,30,,,,\n"
    assert read(folder({"a.csv": rows})).reporting() == {A}
    stderr = capsys.readouterr().err
    assert (
        "line 3: left out as a comment" in stderr
        and "line 4: left out as a row of totals" in stderr
    )


def test_centuries_take_no_memory(tmp_path):
    dates = {**samples.GHCN_DATES, "start": "1000-01-01", "end": "9999-12-30"}
    source = samples.ghcn_folder(tmp_path / "raw")
    builder = Ghcn(data_dir=tmp_path / "data", source=source, min_coverage=0, **dates)
    tracemalloc.start()
    with capped():
        builder.download_and_prepare()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert builder.info.splits.total_num_examples == 61 and peak < 100e6


def test_windows_run_across_years_and_gaps(folder):
    tenths = np.arange(600) - 300
    observations = read_observations(
        [folder({"a.csv": noaa(A, *tenths)})], ["TMAX"], DAYS[0] - 2000, DAYS[0] + 2000
    )
    windows = dict(observations.windows("TMAX", [A], slice(4, 4001), 4))
    last = np.array([windows[day][0] for day in DAYS[0] + np.arange(4, 600)])
    assert last == pytest.approx(np.lib.stride_tricks.sliding_window_view(tenths / 10, 5))


@pytest.mark.parametrize("name", [*WRITERS, "2018.csv.gz"])
def test_damaged_daily_files(name, tmp_path):
    elements = {element: series[0, :40] for element, series in samples.weather()[1].items()}
    content, packed = WRITERS[name.removesuffix(".gz")](A, elements).encode(), name.endswith("gz")
    (tmp_path / name).write_bytes(gzip.compress(content, mtime=0) if packed else content)
    assert_survives(lambda path: read(path).table("TMAX", [A]), tmp_path / name, packed, copies=25)


def test_damaged_station_lists(folder):
    path = folder({"list.txt": samples.station_list(samples.weather()[0])}) / "list.txt"
    assert_survives(lambda path: read_stations(archives.single(path)), path)


def test_noaas_columns_with_other_dates_take_the_named_unit(folder):
    header, row = "station,date,element,value,mflag,qflag,sflag", "{},{},TMAX,{},,,W"
    source = folder({"own.csv": table([50, 59], header=header, row=row)})
    assert values(source, units="fahrenheit") == [10, 15]
    with pytest.raises(ValueError, match="--units"):
        read(source)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("tmax,qflag_tmax", ["1,", "2,I", "3,NA"]),
        ("TMAX,TMAX_QFLAG", ["1,", "2,N", "3,"]),
        ("element,value,qflag", ["TMAX,1,NA", "TMAX,2,I", "TMAX,3,"]),
        ("datatype,attributes,value", ['TMAX,",,W",1', 'TMAX,",I,W",2', 'TMAX,"H,,W",3']),
    ],
)
def test_quality_flags_as_other_programs_write_them(header, cells, folder):
    source = folder({"own.csv": table(cells, header=f"id,date,{header}")})
    assert values(source, units="celsius") == [1, 3]
