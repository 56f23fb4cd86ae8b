"""A column is data whatever its heading, and different spellings of a label are one class."""

import numpy as np
import pandas as pd
import pytest
from grid_samples import layout

import deepsphere_tf as ds
from deepsphere_tf.io import archives, maps, text

HEADINGS = [
    *("%", "#", "\u20ac", "B-V", "B+V", "t+1", "t-1", "1.5", "15", "1_5", "rain", "rain %"),
    *("\u6e29\u5ea6", "\u0915\u093e\u0932", "\u0915\u0932", "\U0001f525", "index", "code"),
]


def opened(folder, **columns):
    rows = len(next(iter(columns.values())))
    table = pd.DataFrame({"lat": np.arange(rows), "lon": 0, **columns})
    table.to_csv(folder / "a.csv", index=False)
    return maps.open_maps([folder / "a.csv"])


def test_no_heading_is_dropped_or_merged(tmp_path):
    columns = {heading: [n + 0.5, 0.5] for n, heading in enumerate(HEADINGS)}
    with opened(tmp_path, **columns) as file:
        assert not any(channel.auxiliary for channel in file.channels.values())
        channels = file.matched(layout(*map(maps.Channel, HEADINGS)))
        expected = pd.read_csv(tmp_path / "a.csv")[HEADINGS].to_numpy()
        assert np.array_equal(file.values(channels, 0), expected)
    assert np.array_equal(ds.io.read_points(tmp_path / "a.csv")[0], expected)
    assert np.array_equal(
        ds.io.read_points(tmp_path / "a.csv", HEADINGS[::-1])[0], expected[:, ::-1]
    )


@pytest.mark.parametrize(("wanted", "in_file"), [("t+1", "t-1"), ("1.5", "15"), ("%", "$")])
def test_a_heading_with_other_signs_is_another_column(wanted, in_file, tmp_path):
    with opened(tmp_path, **{in_file: [1], "T-max (K)": [2]}) as file:
        assert file.matched(layout(maps.Channel("tmax [K]")))[0].name == "T-max (K)"
        with pytest.raises(ValueError, match="expected"):
            file.matched(layout(maps.Channel(wanted), kind="points"))


def test_row_numbers_are_no_data(tmp_path):
    (tmp_path / "a.csv").write_text("#,Unnamed: 0,index,code,lat,lon\n1,0,0,A,1,2\n2,1,1,B,3,4\n")
    with maps.open_maps([tmp_path / "a.csv"]) as file:
        assert [name for name, channel in file.channels.items() if not channel.auxiliary] == [
            "count"
        ]
        assert file.values([file.channels["index"]], 0).tolist() == [[0], [1]]


def test_spellings_are_merged_and_error_values_are_missing(tmp_path, capsys):
    words = ["for\u00eat", "for\u00eat", "FORE\u0302T", "open  sea", "#N/A", "#DIV/0!", "none"]
    with opened(tmp_path, cover=words) as file:
        cover = file.channels["cover"]
        assert list(cover.classes.values()) == ["for\u00eat", "none", "open  sea"]
        values = file.values([cover], 0)[:, 0]
    assert np.array_equal(values, [0, 0, 0, 2, np.nan, np.nan, 1], equal_nan=True)
    stderr = capsys.readouterr().err
    assert "Merged the label" in stderr and "lines 6, 7" in stderr
    for other, expected in ("Open Sea", 2), ("none", 1):
        with opened(tmp_path, cover=[other]) as file:
            assert file.values([cover], 0).item() == expected


def test_an_error_value_among_numbers_is_missing(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("file,%\na,#DIV/0!\nb,#WERT!\nc,2\n")
    table = text.read_table(archives.single(tmp_path / "a.csv"), ["file"])
    assert table.is_numeric("%")
    assert np.array_equal(table.numbers("%"), [np.nan, np.nan, 2], equal_nan=True)
    assert "lines 2, 3" in capsys.readouterr().err
