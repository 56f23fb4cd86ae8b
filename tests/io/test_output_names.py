"""In every format, each output has a name of its own, and the user's name can be recovered."""

import json
import urllib.parse

import numpy as np
import pandas as pd
import pytest
import xarray
from astropy.io import fits
from grid_samples import answers, field, opened
from PIL import Image

import deepsphere_tf as ds
from deepsphere_tf.io import maps

NAMES = [
    *("lat", "time", "PIXEL", "UNIQ", "fire", "Fire", "a/b", "a_b", "=1+1", "step", "it's 5%"),
    *("\u706b\u707d", "\u6d2a\u6c34", "\u0436" * 200, "\u0436" * 201),
]
VALUES = {name: n for n, name in enumerate(NAMES)}
CLASSES = {0: "a b", 1: "a_b", 2: "\u0915\u093e\u0932", 255: "\u706b \u707d" * 20}


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_netcdf_and_zarr(name, tmp_path):
    time = {"time": np.array(["2020-01-01"], "M8[ns]")}
    with opened(tmp_path, {"t": field().expand_dims(time)}) as file:
        file.write(tmp_path / name, answers(VALUES, 72, classes=CLASSES))
    written = xarray.load_dataset(tmp_path / name)
    assert written.lat.equals(field().lat) and written.time == time["time"]
    assert len({name.lower() for name in written.variables}) == len(NAMES) + 3
    assert {v.attrs.get("long_name", n): v.mean() for n, v in written.items()} == VALUES
    assert (
        len(set(written.lat_2.flag_meanings.split())) == 4
        and CLASSES[2] in written.lat_2.flag_meanings
    )
    assert json.loads(written.lat_2.flag_names) == list(CLASSES.values())


def test_the_names_of_classes_return_from_netcdf(tmp_path):
    with opened(tmp_path, {"t": field()}) as file:
        file.write(tmp_path / "out.nc", answers({"label": 1}, 72, classes=CLASSES))
    with maps.open_maps([tmp_path / "out.nc"]) as file:
        assert file.channels["label"].classes == CLASSES


@pytest.mark.filterwarnings("ignore:It is strongly recommended")
@pytest.mark.parametrize("pixels", [None, [3, 5, 8]])
def test_fits(pixels, tmp_path):
    sampling = ds.Healpix(1, pixels=pixels)
    ds.io.write_healpix(tmp_path / "a.fits", np.ones(sampling.size), sampling, units="\u00b5K")
    with maps.open_maps([tmp_path / "a.fits"]) as file:
        assert file.channels["CHANNEL_0"].unit == "uK"
        file.write(tmp_path / "out.fits", answers(VALUES, sampling.size, classes=CLASSES))
    header = fits.getheader(tmp_path / "out.fits", 1)
    assert len({name.upper() for name in header["TTYPE*"].values()}) == header["TFIELDS"]
    named = {header[f"CLSV{n}"]: urllib.parse.unquote(header[f"CLSN{n}"]) for n in range(1, 5)}
    assert named == CLASSES
    values, sky = ds.io.read_healpix(tmp_path / "out.fits")
    assert sky == sampling and dict(zip(sky.names, values[0], strict=True)) == VALUES
    assert ds.io.read_healpix(tmp_path / "out.fits", ["Fire", NAMES[-3]])[0][0].tolist() == [5, 12]


def test_a_fits_column_that_was_renamed_loses_its_old_name(tmp_path):
    ds.io.write_healpix(tmp_path / "a.fits", np.ones(12), ds.Healpix(1), ["\u03ba"])
    fits.setval(tmp_path / "a.fits", "TTYPE1", value="DELTA", ext=1)
    assert ds.io.read_healpix(tmp_path / "a.fits")[1].names == ("DELTA",)


def test_csv(tmp_path):
    (tmp_path / "a.csv").write_text("name,Latitude,lon,date,v\nA,10,20,2020-01-01,1\n")
    with maps.open_maps([tmp_path / "a.csv"]) as file:
        file.write(tmp_path / "out.csv", answers(VALUES | {"name": 99}, 1))
    (row,) = pd.read_csv(tmp_path / "out.csv").to_dict("records")
    assert list(row.values()) == ["A", 10, 20, "2020-01-01", *VALUES.values(), 99]
    assert row["'=1+1"] == VALUES["=1+1"] and row[NAMES[-3]] == 12
    with maps.open_maps([tmp_path / "out.csv"]) as file:
        assert len(file.channels) == len(NAMES) + 1


@pytest.mark.parametrize(
    ("values", "missing"), [([0, 1], 255), ([0, 255], 254), (range(256), 65535), ([0, 300], 65535)]
)
def test_png_keeps_missing_pixels_apart_from_every_class(values, missing, tmp_path):
    Image.new("RGB", (8, 4)).save(tmp_path / "a.png")
    classes, labels = {n: f"\u706b{n}" for n in values}, np.tile([max(values), np.nan], 16)
    with maps.open_maps([tmp_path / "a.png"]) as file:
        file.write(tmp_path / "out.png", answers({"label": labels}, 32, classes=classes))
        with pytest.raises(ValueError, match="from -1 to 70000.*npy"):
            file.write(tmp_path / "b.png", answers({"label": 0}, 32, classes={-1: "", 70000: ""}))
    with Image.open(tmp_path / "out.png") as picture:
        assert np.asarray(picture)[0, :2].tolist() == [max(values), missing]
        assert list(json.loads(picture.text["classes"]).values()) == list(classes.values())
    with maps.open_maps([tmp_path / "out.png"], labels=True) as file:
        assert np.array_equal(file.values([file.channels["0"]], 0)[:, 0], labels, equal_nan=True)
