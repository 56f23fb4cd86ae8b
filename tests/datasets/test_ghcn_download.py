"""Downloads, from a mock that stands in for NOAA."""

import contextlib
import gzip
import os
import types

import numpy as np
import pytest
import samples
import tensorflow_datasets as tfds
from tensorflow_datasets.core.download import downloader

from deepsphere_tf.datasets.ghcn import Ghcn, download

NOAA = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"
IDS, TENTHS = samples.weather()


@pytest.fixture
def served(monkeypatch):
    """The files that the stand-in has, by name."""
    files = {"ghcnd-stations.txt": samples.station_list(IDS).encode()}

    @contextlib.contextmanager
    def open_url(url, **_):
        name = url.removeprefix(f"{NOAA}/").removeprefix("by_year/")
        response = types.SimpleNamespace(
            url=url, headers={}, status_code=200 if name in files else 404
        )
        downloader._assert_status(response)
        yield response, [files[name]]

    monkeypatch.setattr(downloader, "_open_url", open_url)
    return files


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    def on(today, first, last):
        now = int(np.datetime64(today, "s").astype(int))
        monkeypatch.setattr(download, "time", types.SimpleNamespace(time=lambda: now))
        manager = tfds.download.DownloadManager(download_dir=tmp_path, dataset_name="ghcn")
        files = download.download(manager, NOAA, np.datetime64(first), np.datetime64(last))
        for file in files:
            if file.stat().st_mtime > now:
                os.utime(file, (now, now))
        return {file.name: file.read_bytes() for file in files[1:]}

    return on


def test_a_year_is_fetched_again_until_it_is_complete(served, fetch):
    for today, expected in [
        ("2019-06-01T00", "2019-06-01T00"),
        ("2019-06-01T03", "2019-06-01T00"),
        ("2019-06-03T00", "2019-06-03T00"),
        ("2020-03-01T00", "2020-03-01T00"),
        ("2023-01-01T00", "2020-03-01T00"),
    ]:
        served["2019.csv.gz"] = today.encode()
        assert fetch(today, "2019-02-01", "2019-05-01") == {"2019.csv.gz": expected.encode()}


def test_only_in_january_may_the_newest_year_be_absent(served, fetch, capsys):
    served["2019.csv.gz"] = b"old"
    assert fetch("2020-01-02", "2019-12-01", "2031-01-01") == {"2019.csv.gz": b"old"}
    assert "no file for 2020 yet" in capsys.readouterr().err
    with pytest.raises(OSError, match="2020.csv.gz.*404.*--source"):
        fetch("2020-06-01", "2019-12-01", "2020-01-01")


def test_early_january_has_its_history_from_the_year_before(served, tmp_path):
    rows = "".join(samples.long_csv(s, {"TMAX": TENTHS["TMAX"][n]}) for n, s in enumerate(IDS))
    served["2019.csv.gz"] = gzip.compress(rows.replace(",201808", ",201901").encode())
    served["2018.csv.gz"] = gzip.compress(f"{IDS[0]},20181231,TMAX,123,,,S,\n".encode())
    dates = {"validation_start": "2019-01-20", "test_start": "2019-01-25", "end": "2019-01-31"}
    builder = Ghcn(data_dir=tmp_path, start="2019-01-01", **dates)
    builder.download_and_prepare()
    days = {day["date"]: day for day in builder.as_dataset("train").as_numpy_iterator()}
    assert builder.metadata["stations"] == IDS and builder.info.splits["test"].num_examples == 7
    assert days[b"2019-01-01"]["tmax_history"][0, -1] == pytest.approx(12.3)


def test_units_are_refused_for_noaas_own_files(served, tmp_path):
    with pytest.raises(ValueError, match="units=celsius would not be used"):
        Ghcn(data_dir=tmp_path, units="celsius").download_and_prepare()
