"""Memory and time on folders shaped like WeatherBench's: python benchmarks/layouts.py FOLDER

It writes hourly noise on 32 by 64 points into FOLDER, with a file for each variable and year, and
prepares every sixth hour for a forecast. That needs about 7 GB of disk. It also times `inspect` on
a thousand files.
"""

import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

GRID = {"lat": np.linspace(-87.1875, 87.1875, 32), "lon": np.arange(64) * 5.625}


def write_series(folder: Path, edges: pd.DatetimeIndex) -> None:
    """Write two variables, each with a file between any two `edges`, and a file of constants."""
    rng = np.random.default_rng(0)
    for name in "z", "t":
        (folder / name).mkdir(parents=True)
        for first, end in itertools.pairwise(edges):
            times = pd.date_range(first, end, freq="h", inclusive="left")
            field = ("time", *GRID), rng.standard_normal((len(times), 32, 64), np.float32)
            dataset = xarray.Dataset({name: field}, {"time": times, **GRID})
            dataset.to_netcdf(folder / name / f"{name}_{first:%Y%m%d}.nc", engine="h5netcdf")
    constants = xarray.Dataset({"orography": (tuple(GRID), rng.random((32, 64)))}, GRID)
    constants.to_netcdf(folder / "constants.nc", engine="h5netcdf")


def measured(*words: object) -> str:
    """Run a command, and return its time and the peak memory of its largest process."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "deepsphere_tf", *map(str, words)]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed.")
    return f"{time.perf_counter() - start:.1f} s, {usage.ru_maxrss / 2**20:.2f} GB"


def main(root: Path) -> None:
    if not (root / "daily").exists():
        write_series(root / "daily", pd.date_range("2000", periods=501))
    print("inspect, 1,001 files:", measured("inspect", root / "daily"), flush=True)
    for years in 1, 10:
        if not (folder := root / f"{years}_years").exists():
            write_series(folder, pd.date_range("2000", periods=years + 1, freq="YS"))
        places = "--source", folder, "--data-dir", root / "prepared", "--rebuild"
        result = measured("prepare", "user_files/forecast", *places, "--set", "select=time=6h")
        print(f"prepare, {years} years: {result}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
