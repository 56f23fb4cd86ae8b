"""No test example of a user's files gives itself away to training."""

import gzip

import numpy as np
import own_files
import pandas as pd
import pytest
import xarray
from PIL import Image

import deepsphere_tf as ds
from deepsphere_tf._sources._dating import dates_in_texts
from deepsphere_tf.io import maps

SKY = ds.Healpix(2)
MONTHS = pd.date_range("2000-01-01", periods=60, freq="MS")


def write_skies(folder, names, seed=0, **columns):
    rng = np.random.default_rng(seed)
    for name in names:
        ds.io.write_healpix(folder / name, rng.normal(size=SKY.size).astype("f4"), SKY)
    pd.DataFrame({"file": names, **columns}).to_csv(folder / "labels.csv", index=False)


def files_by_split(splits):
    return {split: sorted(name.partition(":")[0] for name in own) for split, own in splits.items()}


@pytest.mark.parametrize("dated_by", ["column", "year and month", "name", "time axis"])
def test_a_file_for_each_month_is_split_by_time(dated_by, prepare, tmp_path):
    rng, folder = np.random.default_rng(0), tmp_path / "in"
    names = [f"{n:02d}.fits" for n in rng.permutation(60)]
    columns = {"index": rng.normal(size=60)}
    if dated_by == "time axis":
        names = [name.replace("fits", "nc") for name in names]
        folder.mkdir()
        for name, month in zip(names, MONTHS, strict=True):
            coords = {"time": [month], "lat": own_files.LAT[::2], "lon": own_files.LON[::2]}
            xarray.DataArray(rng.normal(size=(1, 10, 18)), coords, name="t").to_netcdf(
                folder / name
            )
        pd.DataFrame({"file": names, **columns}).to_csv(folder / "labels.csv", index=False)
    else:
        names = list(MONTHS.strftime("sst_%Y-%m.fits")) if dated_by == "name" else names
        dates = {
            "column": {"date": MONTHS},
            "year and month": {"year": MONTHS.year, "month": MONTHS.month},
        }
        write_skies(folder, names, **columns, **dates.get(dated_by, {}))
    splits, found = prepare("regress", folder, target="index")
    months = {k: sorted(map(names.index, own)) for k, own in files_by_split(splits).items()}
    # The labels are independent, so one month lies between the splits.
    assert months == {
        "train": [*range(40)],
        "validation": [*range(41, 50)],
        "test": [*range(51, 60)],
    }
    assert (found["division"], found["gap"]) == ("by time", "1month")


@pytest.mark.parametrize(
    "form",
    ["sst_%Y%m%d_v20240101", "%d%b%Y", "%Y/%m/%d", "A%Y%j", "%d.%m.%Y", "%Y-%-m-%-d", "%Y%m%d%H"],
)
def test_names_are_dated_in_any_usual_form(form):
    days = pd.date_range("2003-09-20", periods=40, freq="3D")
    names = [f"{day:{form}}.fits" for day in days]
    assert dates_in_texts(names) == [day.isoformat() for day in days]


def test_numbered_names_have_no_date():
    assert not any(dates_in_texts([f"sim_{n:04d}_nside2048.fits" for n in range(3000)]))


def test_the_gap_follows_the_labels_memory_the_lead_or_the_setting(prepare, tmp_path):
    days = pd.date_range("2020-01-01", periods=200)
    names = [f"{n:03d}.fits" for n in range(200)]
    # The autocorrelation of a sine with a period of 32 falls to 0.2 at a lag of 7.
    write_skies(tmp_path / "in", names, date=days, index=np.sin(np.arange(200) * np.pi / 16))
    splits, found = prepare("regress", tmp_path / "in")
    files = files_by_split(splits)
    assert found["gap"] == "7d" and files["test"] == names[170:]
    assert (files["validation"][-1], files["train"][-1]) == (names[162], names[125])

    own_files.weather(120).to_netcdf(tmp_path / "fields.nc")
    for options, hours in ({}, 18), ({"gap": "2d"}, 54):
        splits, _ = prepare("forecast", tmp_path / "fields.nc", lead="12h", nside=2, **options)
        times = {k: [np.datetime64(name[10:]) for name in own] for k, own in splits.items()}
        for earlier, later in ("train", "validation"), ("validation", "test"):
            last_target = max(times[earlier]) + np.timedelta64(12, "h")
            assert min(times[later]) - last_target == np.timedelta64(hours, "h")


def test_copies_stay_together_in_any_format_precision_and_order(prepare, tmp_path):
    rng, ring, folder = np.random.default_rng(0), ds.Healpix(2, nest=False), tmp_path / "in"
    rows = []
    for n in range(20):
        values = 280 + 10 * rng.normal(size=SKY.size)
        ds.io.write_healpix(folder / f"{n}_a.fits", values, SKY)
        ds.io.write_healpix(folder / f"{n}_b.fits", values[ring.index_in(SKY)].round(3), ring)
        packed = gzip.compress((folder / f"{n}_a.fits").read_bytes())
        (folder / f"{n}_c.fits.gz").write_bytes(packed)
        rows += [(f"{n}_{end}", n, f"{n}{end}") for end in ("a.fits", "b.fits", "c.fits.gz")]
    pd.DataFrame(rows, columns=["file", "y", "group"]).to_csv(folder / "labels.csv", index=False)
    splits, _ = prepare("regress", folder)
    originals = [{example["target"].item() for example in own.values()} for own in splits.values()]
    assert sum(map(len, originals)) == 20 and sum(map(len, splits.values())) == 60


def test_a_copy_of_a_file_that_is_marked_for_testing_does_not_train(prepare, tmp_path, capfd):
    names = [f"{n:02d}.fits" for n in range(20)]
    write_skies(tmp_path / "in", names, y=range(20), split=["test"] * 4 + ["train"] * 16)
    values, _ = ds.io.read_healpix(tmp_path / "in" / names[0])
    ds.io.write_healpix(tmp_path / "in" / names[9], values.astype("f8"), SKY)
    files = files_by_split(prepare("regress", tmp_path / "in")[0])
    assert sorted(files["train"] + files["validation"]) == names[4:9] + names[10:]
    assert "09.fits has the same values as 00.fits" in capfd.readouterr().err


def test_spellings_of_a_label_are_one_class_and_error_values_none(prepare, tmp_path, capfd):
    labels = ["Café", "café ", "Cafe\u0301", "星系", "#N/A", "星系"] * 4
    write_skies(tmp_path / "in", [f"{n}.fits" for n in range(24)], label=labels)
    splits, found = prepare("classify", tmp_path / "in")
    assert found["classes"] == ["Café", "星系"] and sum(map(len, splits.values())) == 20
    assert "Merged the label" in capfd.readouterr().err


@pytest.mark.parametrize("units", [("", "K", "degC"), ("degC", "", "K"), ("K", "degC", "K")])
def test_units_are_reconciled_whichever_file_is_first(units, prepare, tmp_path):
    (tmp_path / "in").mkdir()
    fields = own_files.weather(9)
    first_stated = next(filter(None, units))
    for n, unit in enumerate(units):
        kelvin = fields.msl[3 * n : 3 * n + 3] / 360
        values = kelvin - 273.15 * ((unit or first_stated) == "degC")
        values.attrs = {"units": unit} if unit else {}
        values.to_dataset(name="t").to_netcdf(tmp_path / "in" / f"{n}.nc")
    splits, found = prepare("forecast", tmp_path / "in", test=1, nside=2)
    (channel,) = maps.Layout.from_config(found["layout"]).channels
    means = [example["maps"][:, 0].mean() for example in splits["test"].values()]
    assert channel.unit == first_stated and len(means) == 8
    assert means == pytest.approx([101_000 / 360 - 273.15 * (first_stated == "degC")] * 8, abs=0.01)


@pytest.mark.parametrize(
    ("labels", "classes"),
    [(["1", "2", "none"], ["1", "2", "none"]), (["1", "2", "NA"], ["1", "2"])],
)
def test_none_is_a_class_of_a_table_also_among_numbers(labels, classes, prepare, tmp_path):
    times = pd.date_range("2020-01-01", periods=10).repeat(SKY.size)
    table = pd.DataFrame({"time": times, "lat": [*SKY.lat] * 10, "lon": [*SKY.lon] * 10})
    values = np.random.default_rng(0).normal(size=len(table))
    table.assign(t=values, label=labels * 160).to_csv(tmp_path / "in.csv", index=False)
    assert prepare("segment", tmp_path / "in.csv", gap=0)[1]["classes"] == classes


def test_ignored_labels_are_no_class(prepare, tmp_path):
    for folder in "views", "masks":
        (tmp_path / "in" / folder).mkdir(parents=True)
    for n in range(4):
        mask = np.zeros((16, 32), np.uint8)
        mask[: 2 * n + 2], mask[12:] = 7, 255
        Image.fromarray(mask).save(tmp_path / "in" / "views" / f"{n}.jpg")
        Image.fromarray(mask).convert("P").save(tmp_path / "in" / "masks" / f"{n}.png")
    splits, found = prepare("segment", tmp_path / "in", target="masks", ignore=255)
    labels = next(iter(splits["train"].values()))["target"][:, 0]
    lat = maps.Layout.from_config(found["layout"]).sampling.lat
    assert found["classes"] == ["0", "7"]
    assert np.isnan(labels[lat < -50]).all() and not np.isnan(labels[lat > -40]).any()


@pytest.mark.parametrize(
    "options", [{"lead": "6h"}, {"ignore": 255}, {"views": 2}, {"radius": "5deg"}, {"gap": "3d"}]
)
def test_a_setting_without_effect_is_refused(options, prepare, tmp_path):
    write_skies(tmp_path / "in", [f"{n}.fits" for n in range(8)], y=range(8))
    with pytest.raises(ValueError, match=f"data.{next(iter(options))}"):
        prepare("regress", tmp_path / "in", **options)


@pytest.mark.parametrize(("files_of_a_class", "method"), [(6, "by file"), (1, "by time")])
def test_simulations_of_the_same_days_are_held_out_whole(files_of_a_class, method, tmp_path):
    fields, rng = own_files.weather(20), np.random.default_rng(0)
    for n in range(2 * files_of_a_class):
        (folder := tmp_path / "in" / "ab"[n % 2]).mkdir(parents=True, exist_ok=True)
        (fields + rng.normal(0, 500, fields.msl.shape)).to_netcdf(folder / f"{n}.nc")
    places = {"source": tmp_path / "in", "data_dir": tmp_path / "tfds"}
    data = ds.tasks.prepared(ds.tasks.builder("user_files/classify", {"nside": 2}, **places))
    assert ds.jobs.Classify.spec(data).splitting.method == method
