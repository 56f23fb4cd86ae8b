"""The README's picture: python scripts/draw_zoo.py FOLDER

FOLDER has ghcn/, climate/era5/fields.nc and shapes/modelnet40_points.npz. All that is drawn comes
from the test splits, and the shapes are drawn at random.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure, SubFigure
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf._support import save_figure

DAY, HOUR, SHAPES = "2020-03-01", "2026-02-07T12", 8


def temperatures(panel: SubFigure, data: Path, scratch: Path) -> None:
    known = ds.models.metadata("ghcn_tmax")
    rows = ds.tasks.predict("ghcn_tmax", data / "ghcn" / "ghcnd_all.tar.xz", start=DAY)
    ds.plot.values(
        ds.Points(known["sampling"]["lat"], known["sampling"]["lon"]),
        rows.set_index("station")["tmax"].reindex(known["stations"]),
        title=f"ghcn_tmax: the forecast for {DAY}",
        label="maximum temperature (°C)",
        ax=panel.add_subplot(projection="mollweide"),
        backdrop="earth",
        cmap="RdYlBu_r",
    )


def cyclones(panel: SubFigure, data: Path, scratch: Path) -> None:
    with xarray.open_dataset(data / "climate" / "era5" / "fields.nc") as season:
        fields = season.sel(valid_time=[HOUR]).load()
    fields.to_netcdf(file := scratch / "fields.nc")
    rows = ds.tasks.predict("cyclones_era5", file, output=scratch / "found.nc")
    ax = panel.add_subplot(projection="mollweide")
    ds.plot.values(
        ds.LatLon(fields["latitude"], fields["longitude"]),
        fields["msl"].values.ravel() / 100,
        title=f"cyclones_era5: the lows that it finds on {HOUR[:10]}",
        label="sea-level pressure (hPa)",
        ax=ax,
    )
    ax.plot(np.radians((rows["lon"] + 180) % 360 - 180), np.radians(rows["lat"]), "+", color="red")


def shapes(panel: SubFigure, data: Path, scratch: Path) -> None:
    """Draw shapes upright, with the class that the model gives them when turned at random."""
    clouds, rng = np.load(data / "shapes" / "modelnet40_points.npz"), np.random.default_rng(0)
    chosen = rng.choice(len(clouds["test_labels"]), SHAPES, replace=False)
    upright, truths = (
        clouds["test_points"][chosen],
        clouds["classes"][clouds["test_labels"][chosen]],
    )
    files = [scratch / f"{number}.npy" for number in chosen]
    for file, points in zip(files, upright, strict=True):
        np.save(file, Rotation.random(rng=rng).apply(points.astype(float)))
    answers = ds.tasks.predict("shapes_modelnet40", files).itertuples()
    view = Rotation.from_euler("zx", [35, -70], degrees=True)  # ModelNet has z upwards.
    panel.suptitle("shapes_modelnet40: point clouds, given in a random orientation")
    for ax, points, truth, answer in zip(
        panel.subplots(1, SHAPES), upright, truths, answers, strict=True
    ):
        seen = view.apply(points / 127)
        x, y, depth = seen[seen[:, 2].argsort()].T
        ax.scatter(x, y, 2, depth, cmap="Blues", vmin=-2, vmax=0.7)
        wrong = "" if answer.label == truth else f"\n(it is: {truth})"
        ax.text(0, -1.05, f"{answer.label} {answer.probability:.0%}{wrong}", ha="center", va="top")
        ax.set(xlim=(-1, 1), ylim=(-1.6, 1), aspect="equal")
        ax.set_axis_off()


if __name__ == "__main__":
    figure = Figure(figsize=(11, 5.9), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(2, 1))
    panels = *above.subfigures(1, 2), below
    with tempfile.TemporaryDirectory() as scratch:
        for draw, panel in zip((temperatures, cyclones, shapes), panels, strict=True):
            draw(panel, Path(sys.argv[1]), Path(scratch))
    save_figure(figure, Path(__file__).parents[1] / "docs" / "images" / "zoo.png")
