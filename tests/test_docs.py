"""Every Python example runs, and every link leads somewhere."""

import json
import re
import runpy
import sys

import own_files
import pandas as pd
import pytest
import samples
import xarray
from helpers import ROOT, noise

import deepsphere_tf as ds

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("models/*/pretrained/*/README.md")),
    *sorted(ROOT.glob("datasets/*/README.md")),
]
TUTORIALS = sorted(ROOT.glob("docs/tutorial_*.md"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))
    sky = ds.Healpix(8, nest=False)
    ds.io.write_healpix("map.fits", sky.xyz, sky)
    ds.io.write_healpix("mask.fits", abs(sky.lat) > 15, sky)
    samples.furniture()["chair"].export("chair.obj")
    samples.cam5_dataset().to_netcdf("weather.nc", engine="h5netcdf")
    samples.ghcn_folder(tmp_path / "noaa")
    rows = (
        f"P{n},{lat:.2f},{lon:.2f},{n % 7},{n % 5 or ''}\n"
        for n, (lat, lon) in enumerate(zip(sky.lat[::9], sky.lon[::9], strict=True))
    )
    (tmp_path / "gauges.csv").write_text("name,lat,lon,temperature,rain\n" + "".join(rows))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page not in TUTORIALS],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_examples_on_the_page_run(page, users_files):
    names = {}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert "ds" in names or "tfds" in names


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_leads_from_files_to_a_served_model(page, command, monkeypatch, tmp_path):
    """With less training. The served answer must be that of `predict`."""
    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))
    months = pd.date_range("1987-01-01", "2003-12-01", freq="MS")
    fields = own_files.weather(len(months)).assign_coords(time=months)
    xarray.Dataset({"sst": (fields.msl - 100_000) / 100}).to_netcdf("sst.nc")
    quick = ["epochs=1", "data.views=1" if "shapes" in page.stem else "filters=[4]"]
    if "cosmology" in page.stem:
        sky = ds.Healpix(8, nest=False)
        columns = [f"gamma{part}_{number}" for number in "1234" for part in "12"]
        ds.io.write_healpix("observed.fits", 1e-3 * noise(sky.size, 8), sky, columns)
        ds.io.write_healpix("footprint.fits", sky.lat < -10, sky)
        quick += ["data.nside=8", *(f"data.{s}_skies=30" for s in ("train", "validation", "test"))]
    if "translation" in page.stem:
        sky = ds.Healpix(4, nest=False)
        for n, name in enumerate(["observed", *(f"skies/{n}" for n in range(20))]):
            values = 1e-3 * noise(sky.size, 3, seed=n)
            ds.io.write_healpix(f"{name}.fits", values, sky, ["gamma1", "gamma2", "kappa"])
        ds.io.write_healpix("footprint.fits", sky.lat < -10, sky)
        quick.append("directions=none")
    names, printed = {}, {}
    for kind, block in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M):
        if kind == "python":
            exec(compile(block, str(page), "exec"), names)
        for line in block.replace("\\\n", "").splitlines() if kind == "sh" else ():
            _, verb, *words = line.split()
            words += [f"--set={setting}" for setting in quick if verb == "train"]
            printed[verb] = command(verb, *words)[0]
    if "cosmology" in page.stem:
        row = json.loads(printed["predict"])
        assert names["mean"].numpy() == pytest.approx([row["omega_m"], row["sigma_8"]], rel=1e-4)
        assert names["covariance"].numpy()[1, 1] == pytest.approx(names["sigma_8"].var(), rel=0.05)
    elif "translation" in page.stem:
        assert len(names["peaks"]) < 5 and 0.3 < names["within"] < 0.95
    elif "weather" in page.stem:
        ahead = xarray.load_dataset("ahead.nc").sst[0]
        assert abs(ahead.values - names["in_six_months"]).mean() < 0.1 * ahead.std()
        assert names["correlation"] > 0.9
    else:
        assert f"{names['label']} " in printed["predict"]
        assert f"{max(names['probabilities'].numpy()):.6f}"[:4] in printed["predict"]


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and not [(page, link) for page, link in links if not (page.parent / link).exists()]


def test_from_a_masked_file_to_fit(users_files, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["masked_sky.py", "map.fits", "mask.fits"])
    names = runpy.run_path(ROOT / "examples" / "masked_sky.py")
    losses = names["model"].history.history["loss"]
    assert (abs(names["sky"].lat) > 15).all() and losses[-1] < losses[0] / 2


@pytest.mark.slow
def test_fine_tuning_to_new_classes(users_files, tmp_path):
    fine_tune = runpy.run_path(ROOT / "examples" / "fine_tune.py")["fine_tune"]
    model, accuracy = fine_tune(samples.mesh_folder(tmp_path / "meshes"))
    assert accuracy == 1 and model.output_shape == (None, 2)
