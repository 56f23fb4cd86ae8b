"""Small files of the kinds that users train on, with answers that are known."""

import healpy
import numpy as np
import pandas as pd
import xarray

import deepsphere_tf as ds

LAT, LON = np.linspace(90, -90, 19), np.arange(36) * 10.0


def wave(lat, lon, hours):
    """It travels east by one degree an hour."""
    return 101_000 + 900 * np.cos(np.radians(lat)) ** 2 * np.sin(2 * np.radians(lon - hours))


def weather(steps=40, lat=LAT, lon=LON, calendar="standard"):
    hours = 6 * np.arange(steps)
    time = ("time", hours, {"units": "hours since 2026-01-25", "calendar": calendar})
    msl = wave(lat[:, None], lon, hours[:, None, None]).astype("float32")
    dims, said = ("time", "lat", "lon"), {"standard_name": "air_pressure_at_mean_sea_level"}
    return xarray.Dataset(
        {"msl": (dims, msl, {"units": "Pa", **said})}, {"time": time, "lat": lat, "lon": lon}
    )


def skies(folder, count=24, nside=4, **columns):
    """White noise whose amplitude is the label, each map under another mask."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, sky = np.random.default_rng(0), ds.Healpix(nside, nest=False)
    amplitudes, names = rng.uniform(1, 3, count), [f"sky{n}.fits" for n in range(count)]
    for name, amplitude in zip(names, amplitudes, strict=True):
        values = 1e-5 * amplitude * rng.normal(size=sky.size)
        values[sky.xyz @ rng.normal(size=3) > 0.6] = healpy.UNSEEN
        healpy.write_map(folder / name, values, dtype="float32")
    table = pd.DataFrame({"file": names, "L_bol": 1e44 * amplitudes, **columns})
    table.to_csv(folder / "labels.csv", index=False)
    return table


def lows(steps=40, seed=0):
    """Pressure with three round lows in each step, and the table of their centres."""
    rng, fields = np.random.default_rng(seed), weather(steps)
    lat, lon = rng.uniform(-60, 60, (steps, 3)), rng.uniform(0, 360, (steps, 3))
    grid = healpy.ang2vec(*map(np.ravel, np.meshgrid(LON, LAT)), lonlat=True)
    cosines = healpy.ang2vec(lon.ravel(), lat.ravel(), lonlat=True) @ grid.T
    depth = 3000 * np.exp((cosines - 1) / 0.03).reshape(steps, 3, 19, 36).sum(axis=1)
    fields["msl"] -= depth.astype("float32")
    times = pd.date_range("2026-01-25", periods=steps, freq="6h").repeat(3)
    return fields, pd.DataFrame({"time": times, "lat": lat.ravel(), "lon": lon.ravel()})
