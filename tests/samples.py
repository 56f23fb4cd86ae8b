"""Small made-up files in the real formats."""

import io
import zipfile

import numpy as np
import trimesh

import deepsphere_tf as ds

FIRST_DAY = np.datetime64("2018-08-01")
GHCN_DATES = {
    "start": "2018-08-01",
    "validation_start": "2018-09-10",
    "test_start": "2018-09-20",
    "end": "2018-09-30",
}


def weather(stations=12, days=61):
    """Station ids, and tenths by element as `(stations, days)` with -9999 for gaps."""
    rng = np.random.default_rng(0)
    tmax = 200 + 5 * np.arange(stations)[:, None] + rng.integers(-60, 60, (stations, days))
    tmax[rng.random(tmax.shape) < 0.04] = -9999
    values = {
        "TMAX": tmax,
        "TMIN": np.where(tmax > 0, tmax - 90, -9999),
        "PRCP": rng.integers(0, 40, tmax.shape),
    }
    return [f"XXC{n:08d}" for n in range(stations)], values


def station_list(ids):
    return "".join(
        f"{name} {-50 + 9.5 * n:8.4f} {-170 + 27.25 * n:9.4f} {10 * n:6.1f}    PLACE {n}\n"
        for n, name in enumerate(ids)
    )


def dly(station, values, flagged=()):
    lines = []
    for element, series in values.items():
        by_date = dict(zip((FIRST_DAY + np.arange(len(series))).astype(str), series, strict=True))
        for month in sorted({date[:7] for date in by_date}):
            dates = [f"{month}-{day:02d}" for day in range(1, 32)]
            cells = (
                f"{by_date.get(date, -9999):5d} {'X' if date in flagged else ' '} "
                for date in dates
            )
            lines.append(f"{station}{month.replace('-', '')}{element}{''.join(cells)}\n")
    return "".join(lines)


def long_csv(station, values, flagged=()):
    lines = []
    for element, series in values.items():
        for day in np.flatnonzero(series != -9999):
            date = str(FIRST_DAY + day)
            flag = "X" if date in flagged else ""
            lines.append(f"{station},{date.replace('-', '')},{element},{series[day]},,{flag},S,\n")
    return "".join(lines)


def access_csv(station, values, flagged=()):
    rows = [
        ["STATION", "DATE", "NAME", *(f"{e}{end}" for e in values for end in ("", "_ATTRIBUTES"))]
    ]
    for day in range(len(values["TMAX"])):
        date = str(FIRST_DAY + day)
        rows.append([station, date, "SAINT-\u00c9LOI, FR"])
        for series in values.values():
            flags = f",{'X' if date in flagged else ''},S"
            rows[-1] += ["", ""] if series[day] == -9999 else [f"{series[day]:5d}", flags]
    return "".join(",".join(f'"{cell}"' if cell else "" for cell in row) + "\n" for row in rows)


def ghcn_folder(folder, values=None):
    ids, usual = weather()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "ghcnd-stations.txt").write_text(station_list(ids))
    for n, name in enumerate(ids):
        (folder / f"{name}.dly").write_text(
            dly(name, {e: v[n] for e, v in (values or usual).items()})
        )
    return folder


def boxes(*parts):
    """One mesh from (size, centre) pairs."""
    return trimesh.util.concatenate(
        [trimesh.creation.box(size).apply_translation(at) for size, at in parts]
    )


def _legs(width, depth, height, thickness):
    return [
        ((thickness, height, thickness), (x * width / 2, height / 2, z * depth / 2))
        for x in (-1, 1)
        for z in (-1, 1)
    ]


def furniture():
    """In centimetres and with y up, unlike ModelNet."""
    return {
        "chair": boxes(
            ((45, 4, 45), (0, 45, 0)), ((45, 45, 4), (0, 69, -20)), *_legs(40, 40, 44, 4)
        ),
        "table": boxes(((160, 4, 90), (0, 74, 0)), *_legs(148, 78, 72, 6)),
        "bed": boxes(
            ((150, 45, 200), (0, 27, 0)),
            ((156, 105, 6), (0, 52, -103)),
            ((55, 12, 35), (35, 55, -78)),
            ((55, 12, 35), (-35, 55, -78)),
        ),
        "sofa": boxes(
            ((200, 42, 85), (0, 21, 0)),
            ((200, 45, 22), (0, 62, -32)),
            ((20, 62, 85), (110, 31, 0)),
            ((20, 62, 85), (-110, 31, 0)),
        ),
    }


def shape_of_class(kind, number):
    """A different mesh for each number: flat boxes, or long cones."""
    if kind == 0:
        return trimesh.creation.box((1, 1 + 0.1 * number, 0.2))
    return trimesh.creation.cone(0.3 + 0.03 * number, 2, sections=8)


def mesh_folder(folder):
    for kind, name in enumerate(["slab", "spike"]):
        for number in range(8):
            path = folder / name / ("train" if number < 6 else "test") / f"{name}_{number}.off"
            path.parent.mkdir(parents=True, exist_ok=True)
            shape_of_class(kind, number).export(path)
    return folder


def shrec_folder(folder):
    """Sixteen meshes in two synsets. Number 3 is broken, and number 2 is a copy of number 14."""
    folder.mkdir(parents=True)
    rows = ["id,synsetId,subSynsetId,modelId,split"]
    for part, numbers in {"train": range(8), "val": range(8, 12), "test": range(12, 16)}.items():
        for variant in "", "_perturbed":
            with zipfile.ZipFile(folder / f"{part}{variant}.zip", "w") as archive:
                for n in numbers:
                    mesh = shape_of_class(n % 2, 14 if n == 2 else n).apply_scale(1 + n)
                    if variant:
                        mesh.apply_transform(trimesh.transformations.euler_matrix(n, 2 * n, 1))
                    text = "v 0 0 0\nf 1 2 3\n" if n == 3 else mesh.export(file_type="obj")
                    archive.writestr(f"{part}{variant}/{n:06d}.obj", text)
        rows += [
            f"{n:06d},0{4 - n % 2}000000,0{4 - n % 2}00000{n % 3},m{n},{part}" for n in numbers
        ]
    (folder / "all.csv").write_text("\n".join(rows) + "\n")
    return folder


def smooth_weather(lat, lon, day=0):
    """Sixteen fields and the labels, as known functions of position."""
    from deepsphere_tf.datasets.cam5.fields import MEANS, STDS

    lat, lon = np.broadcast_arrays(lat, lon)
    phi, lam = np.radians(lat), np.radians(lon)
    waves = np.array([np.cos(phi) * np.sin(lam + n + day) + 0.5 * np.sin(phi) for n in range(16)])
    fields = (MEANS + STDS * np.moveaxis(waves, 0, -1)).astype(np.float32)
    labels = np.where((abs(lat - 20) < 12) & (abs(lon % 360 - 100) < 30), 2, 0)
    return np.moveaxis(fields, -1, 0), labels


def cam5_npz(day=0, order=slice(None)):
    sphere = ds.Icosahedral(5)
    data, labels = smooth_weather(sphere.lat, sphere.lon + 180, day)
    stream = io.BytesIO()
    np.savez(stream, data=data[:, order], labels=np.eye(3, dtype=np.uint8)[labels].T)
    return stream.getvalue()


GRID = np.linspace(-90, 90, 96), np.arange(144) * 2.5


def write_cam5_h5(path, day=0):
    import h5py

    data, labels = smooth_weather(GRID[0][:, None], GRID[1], day)
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["climate/data"], file["climate/labels"] = data, labels


def cam5_dataset(day=0):
    import xarray

    from deepsphere_tf.datasets.cam5.fields import CHANNELS

    data, labels = smooth_weather(GRID[0][:, None], GRID[1], day)
    variables = dict(zip([*CHANNELS, "LABELS"], [*data, labels.astype(np.int64)], strict=True))
    return xarray.Dataset(
        {name: (["time", "lat", "lon"], values[None]) for name, values in variables.items()},
        {
            "time": ("time", [day + 0.5], {"units": "days since 1995-01-01", "calendar": "noleap"}),
            "lat": GRID[0],
            "lon": GRID[1],
        },
    )


CAM5_NAMES = [f"data-2106-01-{day + 1:02d}-00-1" for day in range(10)]


def cam5_zip(folder, order=slice(None)):
    folder.mkdir()
    with zipfile.ZipFile(folder / "climate_sphere_l5.zip", "w") as archive:
        for day, name in enumerate(CAM5_NAMES):
            archive.writestr(f"data_5_all/{name}-mesh.npz", cam5_npz(day, order))
    return folder
