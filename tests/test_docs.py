"""Every Python example runs, and every link leads somewhere."""

import importlib
import inspect
import re
import runpy
import sys

import pytest
import samples
from helpers import ROOT

import deepsphere_tf as ds

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("models/*/pretrained/*/README.md")),
    *sorted(ROOT.glob("datasets/*/README.md")),
]
TUTORIALS = sorted(ROOT.glob("docs/tutorial_*.md"))
SUBJECTS = "samplings graphs layers networks losses metrics equivariance io plot models"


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


@pytest.mark.parametrize("subject", SUBJECTS.split())
def test_the_manual_names_every_public_function_and_argument(subject):
    """An argument must stand as code on a page that also names its function."""
    pages = [page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md")]
    code = [
        set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`.*?`", p, re.S)))) for p in pages
    ]
    module, lacking = importlib.import_module(f"deepsphere_tf.{subject}"), []
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            words = set().union(*(own for own in code if name in own))
            arguments = inspect.signature(value).parameters.values()
            wanted = [own.name for own in arguments if own.default is not own.empty]
            lacking += [f"{name}: {word}" for word in (name, *wanted) if word not in words]
    assert not lacking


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
