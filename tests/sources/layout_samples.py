"""Small data sets in their publishers' layouts. Each value tells where it came from."""

import collections
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

from deepsphere_tf import _sources
from deepsphere_tf._support import Skipped
from deepsphere_tf.io import maps

LAT, LON = np.linspace(75, -75, 6), np.arange(12) * 30.0
PATTERN = np.arange(72, dtype="f4").reshape(6, 12) / 1000
START = pd.Timestamp("2000-01-01")


def days_since_start(time):
    return (pd.Timestamp(time) - START) / pd.Timedelta("1D")


def series(name, first, count, mean, step="1D", **attrs):
    """Its value is `mean`, plus the days since 2000, plus `PATTERN`."""
    times = pd.date_range(first, periods=count, freq=step)
    values = mean + np.array([*map(days_since_start, times)])[:, None, None] + PATTERN
    field = ("time", "lat", "lon"), values.astype("f4"), attrs
    return xarray.Dataset({name: field}, {"time": times, "lat": LAT, "lon": LON})


def save(dataset, path, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dataset.to_netcdf(path, engine="h5netcdf", **options)


def examples(source, select="", inputs=(), **reading):
    """Return each example's values at its file's points, by its id, and what was skipped."""
    skipped, selection = Skipped(), maps.Selection.parse(select)
    files = _sources.list_files(Path(source), [], _sources.Wishes(wanted=inputs), skipped)
    opener = maps.portable_opener(select=str(selection), stacked=files.is_stacked, **reading)
    by_file, found = collections.defaultdict(list), {}
    for item in files.items:
        by_file[item.paths].append(item)
    for item in _sources.survey_files([*by_file.values()], opener, 0, selection)[1]:
        with opener(item.paths) as file:
            channels = [c for c in file.channels.values() if not c.auxiliary]
            values = file.values(channels, item.step).T
            assert item.id not in found
            found[item.id] = dict(zip([c.name for c in channels], values, strict=True))
    return found, skipped.by_reason


def time_of(example_id):
    return example_id.partition(":")[2][-19:]


def write_grib(path, messages, edition=2):
    """Write (keys, values) with ecCodes, on the grid of `series`."""
    import eccodes

    grid = {
        **{
            "Ni": 12,
            "Nj": 6,
            "iDirectionIncrementInDegrees": 30,
            "jDirectionIncrementInDegrees": 30,
        },
        **{"latitudeOfFirstGridPointInDegrees": 75, "latitudeOfLastGridPointInDegrees": -75},
        **{"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 330},
    }
    with Path(path).open("wb") as file:
        for keys, values in messages:
            kind = "pl" if "level" in keys else "sfc"
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_{kind}_grib{edition}")
            for key, value in (grid | {"bitsPerValue": 24, "dataTime": 0} | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.ravel(values).astype(float))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
