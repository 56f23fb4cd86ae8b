"""A table gives the same values in every encoding, delimiter and number format."""

import codecs
import datetime
import gzip

import numpy as np
import pytest
from helpers import quick
from hypothesis import given
from hypothesis import strategies as st

import deepsphere_tf as ds
from deepsphere_tf.io import _archives
from deepsphere_tf.io._tables import _dates, _text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = "name,lat,lon,rain\nZ\u00fcrich,47.37,8.54,1.5\nLima,-12.05,-77.04,\n"

VARIANTS = {
    "plain": TABLE.encode(),
    "bom": TABLE.encode("utf-8-sig"),
    "utf16": TABLE.encode("utf-16"),
    "utf16 big-endian": codecs.BOM_UTF16_BE + TABLE.encode("utf-16-be"),
    "utf16 without a mark": TABLE.encode("utf-16-le"),
    "code page": TABLE.encode("cp1252"),
    "crlf": TABLE.replace("\n", "\r\n").encode(),
    "cr": TABLE.replace("\n", "\r").encode(),
    "blank lines": TABLE.replace("\n", "\n\n,,,\n").encode(),
    "repeated header": TABLE.replace("Lima", "\ufeffname,lat,lon,rain\nLima").encode(),
    "title": f"Rain gauges, 2019\n\n{TABLE}".encode(),
    "letter case": TABLE.replace("lat,lon,rain", " LATITUDE,Longitude (deg),RAIN").encode(),
    "decimal commas": TABLE.replace(",", ";").replace(".", ",").encode(),
    "tabs": TABLE.replace(",", "\t").encode(),
    "empty last column": TABLE.replace("\n", ",\n").encode(),
    "typographic minus": TABLE.replace("-", "\u2212").encode(),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_every_variant_gives_the_same_table(content, tmp_path):
    (tmp_path / "rain.csv.gz").write_bytes(gzip.compress(content))
    values, points = ds.io.read_points(tmp_path / "rain.csv.gz", ["rain"])
    assert np.array_equal(values, [[1.5], [np.nan]], equal_nan=True)
    assert points == ds.Points([47.37, -12.05], [8.54, -77.04])
    table = _text.read_table(_archives.single(tmp_path / "rain.csv.gz"), ["name"])
    assert table.text("name").tolist() == ["Z\u00fcrich", "Lima"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE, "line 2: name is .*expected a number.*choose `columns`"),
        ("lat,lon,v\n1,2,3\n95,2,3\n", "line 3: lat is '95'.*swapped"),
        ('lat,lon,v\n1,2,"1,234"\n', "line 2.*decimals or thousands"),
        ("lat;lon;v\n1,5;2,5;1.234\n", "line 2.*decimals or thousands"),
        ("lat,lon,v\n47,37,8,54,1\n", "line 2: expected 3 cells"),
        ("lat,lon,v,V\n1,2,3,4\n", "two columns for v"),
        ("lat,lon\n,2\n", "line 2.*a position in every row"),
        ('lat,lon,v\n1,2,"3\n4"\n', "expected a number"),
        ("x,y\n1,2\n", "columns lat, lon"),
        ("lat,lon\n", "rows below the header"),
        ("", "columns lat, lon"),
    ],
)
def test_an_unreadable_table_raises_with_its_file_name(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"bad.csv.*{message}"):
        ds.io.read_points(tmp_path / "bad.csv")


def dates(*texts):
    return _dates.parse_dates(list(texts), lambda n, problem: ValueError(f"{texts[n]}: {problem}"))


@quick
@given(
    st.dates(datetime.date(1800, 1, 1), datetime.date(2100, 1, 1)),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y%m%d",
            "%Y/%m/%d 00:00:00",
            "%Y-%m-%dT12:00Z",
            "%d.%m.%Y",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d-%b-%Y",
            "%B %d, %Y",
        ]
    ),
)
def test_a_column_of_dates_in_any_spelling(first, spelling):
    days = [first + datetime.timedelta(n) for n in range(14)]
    assert dates(*(day.strftime(spelling) for day in days)).tolist() == days


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2024"], "day and month"),
        (["1/2/24"], "four-digit"),
        (["2019-02-30"], "expected a date"),
        (["13/1/2020", "1/13/2020"], "1/13"),
    ],
)
def test_ambiguous_dates_are_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        dates(*texts)


def unlike_a_gap(number):
    return int(abs(number)) not in (99, 999, 9999, 99999, 32767, 32768)


@quick
@given(
    st.lists(st.floats(-1e6, 1e6, width=32).filter(unlike_a_gap), min_size=1, max_size=5),
    st.booleans(),
)
def test_numbers_come_back_as_written(tmp_path_factory, numbers, decimal_commas):
    text = "lat,lon,v\n" + "".join(f"1.5,2.5,{number!r}\n" for number in numbers)
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text(text.replace(",", ";").replace(".", ",") if decimal_commas else text)
    assert ds.io.read_points(path)[0][:, 0].tolist() == numbers


@quick
@given(st.binary(max_size=60))
def test_any_bytes_give_a_table_or_a_named_error(tmp_path_factory, junk):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(b"lat,lon\n" + junk)
    try:
        assert ds.io.read_points(path)[1].size
    except ValueError as error:
        assert "t.csv" in str(error)
