"""No row, column or cell of a table is dropped without a warning."""

import tracemalloc

import numpy as np
import pytest
from fuzzing import assert_survives

import deepsphere_tf as ds
from deepsphere_tf.io import archives, tables, text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEADER = "name,lat,lon,rain\n"
GAUGES = "A,10,20,1\nB,14,31,2\nC,18,24,6\n"
NAN = np.nan


@pytest.fixture
def rain(tmp_path):
    def read(content):
        (tmp_path / "t.csv").write_text(content, "utf-8")
        values, points = ds.io.read_points(tmp_path / "t.csv", ["rain"])
        assert points.size == len(values)
        return pytest.approx(values[:, 0].tolist(), nan_ok=True)

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("rain,lat,lon\n1,10,20\n#N/A,11,21\n2,12,22\n", [1, NAN, 2]),
        (f'{HEADER}# a 5" gauge\n#checked\n{GAUGES}', [1, 2, 6]),
        ("# lat,lon,rain\n1,2,3\n# lat,lon,rain\n4,5,6\n", [3, 6]),
        (f'{HEADER}"The ""Mill""" ,1,2,3\n5" gauge,1,2,4', [3, 4]),
        (f"{HEADER}A,10,20,1\nMean Creek,11,21,2\nC,12,22,3\nSumner,5,5,4\n", [1, 2, 3, 4]),
        ("kind,lat,lon,rain\nmean,1,2,3\nmean,4,5,6\n", [3, 6]),
        ("name,lat,lon,rain,state\nA,1,2,3,good\nB,4,5,6,average\n", [3, 6]),
        ("lat,lon,rain\n0,0,0\n1,1,1\n2,2,2\n3,3,3\n", [0, 1, 2, 3]),
        ('lat,lon,rain\n"47,370","8,540",2\n', [2]),
    ],
)
def test_rows_that_only_look_odd_are_points(content, expected, rain):
    assert rain(content) == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,250.5", "1,250", "3"], [1250.5, 1250, 3]),
        (["1.250,5", "1.250", "2,5"], [1250.5, 1250, 2.5]),
        (["1,234,567", "1,000"], [1234567, 1000]),
        (["1.234.567", "0,125"], [1234567, 0.125]),
        (["1 250,5", "1\u202f000"], [1250.5, 1000]),
        (["1'250.5", "1,25,000.5", ".5e1"], [1250.5, 125000.5, 5]),
        (["-9999", "-9999.00", "\u22129999", "-9.999e3", "-9,999.0", "-9999.9"], [NAN] * 6),
        (["-9999,0", "-9.999,0", "-9998"], [NAN, NAN, -9998]),
        (["-1.6375e30", "9.96921e+36", "-inf", "NaN", "1e30"], [NAN, NAN, NAN, NAN, 1e30]),
    ],
)
def test_numbers_and_gaps_in_any_spelling(cells, expected, rain):
    assert rain("lat,lon,rain\n" + "".join(f'1,2,"{cell}"\n' for cell in cells)) == expected


@pytest.mark.parametrize(
    ("content", "expected", "message"),
    [
        (f"{HEADER}{GAUGES}Total,,,9\n", [1, 2, 6], "line 5: left out as a row of totals"),
        (f"{HEADER}{GAUGES}Sum:,42,75,9\nMEAN,14,25,3\n", [1, 2, 6], "lines 5, 6: .*totals"),
        (f"{HEADER}{GAUGES}Average,7,7,3\n", [1, 2, 6], "line 5: .*totals"),
        (f"{HEADER}Mean of all,14,25,3\n{GAUGES}", [1, 2, 6], "line 2: .*totals"),
        (f"{HEADER}{GAUGES}North Total,42,75,9\nD,1,1,7\n", [1, 2, 6, 7], "line 5: .*totals"),
        ("lat,lon,rain\n1,2,3\nTotal,,3\n", [3], "line 3: .*totals"),
        ("lat,lon,rain\n1,2,3\n2,5,1\n4,1,1\n8,2,2\n15,10,7\n", [3, 1, 1, 2], "line 6: .*totals"),
        (f"{HEADER}Total,50,3,8\n{GAUGES}", [8, 1, 2, 6], "line 2: read as a point"),
        (f'{HEADER}#12,11,21,9\n"# 13",12,22,8\n', [9, 8], "lines 2, 3: read as a row"),
        (f"{HEADER}# Z,1,2,3\n{GAUGES}", [1, 2, 6], "line 2: left out as a comment"),
        ("lat,lon,rain\n#1,2,3\n4,5,6\n", [6], "line 2: left out as a comment"),
        (f"Z,1,2,3\n{HEADER}{GAUGES}", [1, 2, 6], "line 1: left out as a title"),
        (f"{HEADER}Z,1,2\n{GAUGES}", [NAN, 1, 2, 6], "line 2: fewer than 4 cells"),
        (",lat,lon,rain,\n0,1,2,3,4\n", [3], "column 5: left out"),
        (f'{HEADER}"Mill,\nby the road, east",1,2,3\n', [3], "line 2: a quoted cell goes on"),
        (f"{HEADER}Z,1,2,-999\n{GAUGES}", [-999, 1, 2, 6], "line 2: .*often marks a gap"),
        ("lat;lon;rain\n1;2;1,250\n", [1.25], "line 2: .*decimals, not thousands"),
    ],
)
def test_what_is_left_out_or_assumed_gets_a_warning(content, expected, message, rain):
    with pytest.warns(UserWarning, match=f"t.csv, {message}") as caught:
        assert rain(content) == expected
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f'{HEADER}"Old mill,1,2,3\n{GAUGES}', "line 2: a quote"),
        (f'{HEADER}"Old,1,2,3\n{GAUGES}"New,1,2,3\n', "line 2: a quote"),
        (f'{HEADER}",1,2,3\n{GAUGES}",1,2,3\n', "line 2: a quote"),
        (f'{HEADER}A,1,2,"12', "line 2: a quote"),
        ("lat,lon,rain,note\n1,2,3,a\n1,2,12", "line 3: .*truncated"),
        (f"{HEADER}A,1,2,12\0\0\0\0", "binary"),
        (f"{HEADER}A,1,2,1\x002\n", "binary"),
        (f"{HEADER}{GAUGES}\0\0\0\0", "binary"),
        (f"{HEADER}{GAUGES}name,lon,lat,rain\n", "line 5: a second header"),
        ("lat,lon,rain,snow\n1,2,3,4\n1,2,1,250.5,\n", "line 3: expected 4 cells"),
        (f"{HEADER}{GAUGES}D,-9999,20,1\n", "line 5: lat .*a position in every row"),
        (f"{HEADER}{GAUGES}D,10,-1.6375e30,1\n", "line 5: lon .*a position in every row"),
        (f"{HEADER}{GAUGES}#12,,,1\n", "line 5: lat .*a position in every row"),
        (f"{HEADER}{GAUGES}D,10,999,1\n", "line 5: lon .*-360 to 360"),
        (f"{HEADER}{GAUGES}D,1,2,trace\n", "line 5: rain is 'trace'"),
        ("rain,lat,lon\n#DIV/0!,1,2\n", "line 2: rain is '#DIV/0!'"),
        (f"{HEADER}D,1,2,1e39\n", "line 2: .*float32"),
        (f'{HEADER}D,1,2,"1,25.5"\n', "line 2: .*expected a number"),
        ("lat;lon;rain\n1;2;1,5\n1;2;2.5\n", "line 3: .*decimal comma"),
        ("lat;lon;rain\n1.5;2.5;1,250\n", "line 2: .*decimals or thousands"),
        ("lat;lon;rain\n1;2;1,250\n1;2;1.250\n", "line 2: .*decimals or thousands"),
        (f"{HEADER}Total,,,9\n", "only comments and totals"),
    ],
)
def test_ambiguous_or_damaged_tables_are_refused(content, message, rain):
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        rain(content)


def test_file_names_that_look_like_comments_or_totals_are_kept(tmp_path, capsys):
    (tmp_path / "labels.csv").write_text("file,label\n#1.fits,mean\n# b.fits,x\nTotal,-9999\n")
    table = text.read_table(archives.single(tmp_path / "labels.csv"), ["file", "label"])
    assert table.cells.to_numpy().tolist() == [["#1.fits", "mean"], ["Total", "-9999"]]
    assert "line 3: left out as a comment" in capsys.readouterr().err


def test_a_long_table_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_CELLS_PER_BATCH", 4000)

    def peak(copies):
        (tmp_path / "t.csv").write_text(HEADER + f"Z,1,2\n{GAUGES}" * copies)
        tracemalloc.start()
        parts = text.read_tables(archives.single(tmp_path / "t.csv"), ["lat"])
        assert sum(len(part.cells) for part in parts) == 4 * copies
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    assert peak(6000) < 2 * peak(750)


@pytest.mark.parametrize("delimiter", ",;")
def test_damaged_tables(delimiter, tmp_path):
    rows = "".join(f'"Mill {n}",{n}.5,-{3 * n}.25,"1,{n:03d}.5"\n' for n in range(30))
    content = f"Gauges\n{HEADER}{rows}# checked\nTotal,,,9\n"
    marks = str.maketrans(",.", ";,") if delimiter == ";" else {}
    (tmp_path / "t.csv").write_text(
        content.replace('"1,', '"1').translate(marks) if marks else content
    )
    with pytest.warns(UserWarning, match="totals"):
        assert_survives(
            lambda path: ds.io.read_points(path, ["rain"]), tmp_path / "t.csv", copies=30
        )


def test_damaged_dates(tmp_path):
    days = ["2019-11-30", "20191130", "30.11.2019", "30-Nov-2019", "2019/11/30T12:00:00Z"]
    (tmp_path / "t.csv").write_text("\n".join(["date", *days, ""]))
    assert {str(tables.parse_date("day", day)) for day in days} == {"2019-11-30"}
    assert_survives(
        lambda path: text.read_table(archives.single(path), ["date"]).dates("date"),
        tmp_path / "t.csv",
    )


@pytest.mark.parametrize(
    "summary",
    [
        "All,14,25,3\n",
        "Min,10,20,1\nMax,18,31,6\n",
        "Mean,14,25,3\nMin,10,20,1\nSD,4,5.57,2.65\n",
        "count,3,3,3\nmean,14,25,3\nstd,4,5.57,2.65\n25%,12,22,1.5\nmax,18,31,6\n",
    ],
)
def test_no_row_of_a_summary_is_a_point(summary, rain):
    with pytest.warns(UserWarning, match="left out as a row of totals"):
        assert rain(f"name,lat,lon,rain\n{GAUGES}{summary}") == [1, 2, 6]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("town", ["Max,47.8,-101.3,3", "All Saints,14,25,3"])
def test_a_town_that_sounds_like_a_summary_stays(town, rain):
    assert rain(f"name,lat,lon,rain\n{GAUGES}{town}\n") == [1, 2, 6, 3]


def test_a_state_above_the_total_stays(rain):
    with pytest.warns(UserWarning, match="line 6: left out"):
        assert rain(f"state,lat,lon,rain\n{GAUGES}SD,44,-100,3\nTotal,,,12\n") == [1, 2, 6, 3]


@pytest.mark.filterwarnings("error")
def test_chosen_columns_of_a_data_frame_are_read_quietly(rain):
    assert rain(",lat,lon,rain\n0,1,2,<NA>\n1,3,4,-9999.900390625\n2,5,6,7\n") == [NAN, NAN, 7]


@pytest.mark.parametrize("fill", ["1e20", "-32768"])
def test_fill_values_of_other_programs_get_a_warning(fill, rain):
    with pytest.warns(UserWarning, match="line 2: rain has a number that often marks a gap"):
        assert rain(f"lat,lon,rain\n1,2,{fill}\n3,4,5\n") == [float(fill), 5]
