"""`deepsphere-tf inspect`."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from layout_samples import save, series
from PIL import Image

import deepsphere_tf as ds
from deepsphere_tf import _sources
from deepsphere_tf.io import grids


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def said(path, **settings):
    return "\n".join(_sources.inspect(Path(path), settings).lines)


def test_it_says_what_train_reads_and_needs_no_tensorflow(prepare):
    for name, mean in ("u10", 3), ("v10", -3):
        wind = series(name, "2000-01-01", 20, mean, units="m/s").drop_isel(time=[4, 5])
        save(wind.where(wind.lat > 0), f"in/{name}/2000.nc")
    Path("in/notes.hdf").touch()
    program = (
        "import sys; from deepsphere_tf._cli import main;"
        "main(['inspect', 'in', '--plot', 'one.png']);"
        "assert not {'tensorflow', 'keras'} & sys.modules.keys()"
    )
    text = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout

    splits, metadata = prepare("translate", "in", noise=1.0, gap=0)
    assert f"Examples: {sum(map(len, splits.values()))}, the first from 2 files read as one" in text
    for channel in metadata["layout"]["channels"]:
        assert "{name}: in {unit}, spin {spin}, from ".format(**channel) in text
    assert "2000-01-01T00:00:00 to 2000-01-20T00:00:00" in text and "every 1d" in text
    assert "2 times are absent, the first after 2000-01-04" in text
    assert 35 < float(re.search(r"([\d.]+)% missing", text)[1]) < 65
    assert "not read, HDF4 (1): in/notes.hdf" in text and "sample" not in text
    assert np.asarray(Image.open("one.png")).std() > 10


def test_of_many_files_it_opens_a_sample(monkeypatch):
    for name, days in ("z", 2), ("t", 3):
        for first in pd.date_range("2000", periods=120 // days, freq=f"{days}D"):
            save(series(name, first, days, 0), f"in/{name}/{name}_{first:%Y%m%d}.nc")
    opened, open_file = set(), grids.open_file
    monkeypatch.setattr(
        grids, "open_file", lambda path, label: opened.add(path) or open_file(path, label)
    )
    text = said("in")
    assert len(opened) <= 24 and "This is from a sample of" in text and "Skipped" not in text
    assert (
        "Examples: up to about 120," in text
        and "2000-01-01T00:00:00 to 2000-04-29T00:00:00" in text
    )


def test_skies_with_labels_and_a_mask():
    sky = ds.Healpix(4, nest=False)
    Path("in").mkdir()
    np.save("in/maps.npy", np.tile(sky.xyz[:, :2], (9, 1, 1)))
    Path("in/labels.csv").write_text("omega,sigma\n" + "1,2\n" * 9)
    ds.io.write_healpix("mask.fits", 1.0 * (np.arange(192) < 144), sky)
    text = said("in", mask="mask.fits")
    assert "Examples: 9," in text and "nside 4, RING (inferred)" in text
    assert "Labels: omega, sigma" in text and "25.0% missing" in text


@pytest.mark.parametrize(
    ("name", "title"), [("a.hdf", "HDF4"), ("a.bufr", "BUFR"), ("a.e57", "E57")]
)
def test_what_is_not_read_is_refused_by_its_name(name, title):
    Path(name).write_bytes(bytes(99))
    for path in name, ".":
        with pytest.raises(ValueError, match=f"{name}: it is {title}, which is not read.*`source`"):
            said(path)
