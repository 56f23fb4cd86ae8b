"""Each tutorial's notebook is up to date, and runs with less data and less training."""

import json
import runpy
import shlex
from pathlib import Path

import nbformat
import numpy as np
import own_files
import pandas as pd
import pytest
import xarray
from helpers import ROOT

MAKING = runpy.run_path(ROOT / "scripts" / "make_notebooks.py")
PAGES = sorted(ROOT.glob("docs/tutorial_*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_notebook_is_that_of_its_page(page):
    stored = nbformat.read(MAKING["path_of"](page), as_version=4)
    nbformat.validate(stored)
    assert stored.cells == MAKING["notebook_of"](page).cells, "Run scripts/make_notebooks.py."
    assert any(cell.get("outputs") for cell in stored.cells)


@pytest.fixture
def follow(command, monkeypatch, tmp_path):
    """Runs a notebook's cells, and returns their variables and what each command printed."""
    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))

    def run(name, settings=(), smaller=()):
        names, printed = {}, {}
        for cell in nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4).cells:
            source = cell.source if cell.cell_type == "code" else ""
            for large, small in smaller:
                source = source.replace(large, small)
            if cell.get("outputs"):
                assert Path(source.split('"')[1]).stat().st_size > 5000
            elif source.startswith("!"):
                for _, verb, *words in map(shlex.split, source.splitlines()):
                    words += [f"--set={own}" for own in ("epochs=1", *settings) if verb == "train"]
                    printed[verb] = command(verb, *words)[0]
            else:
                exec(compile(source, name, "exec"), names)
        return names, printed

    return run


def sea_temperatures(**grid):
    months = pd.date_range("1987-01-01", "2003-12-01", freq="MS")
    fields = own_files.weather(len(months), **grid).assign_coords(time=months)
    return xarray.Dataset({"sst": (fields.msl - 100_000) / 100})


@pytest.mark.slow
def test_fit(follow):
    names, _ = follow("fit")
    assert names["accuracy"] > 0.85 and names["version"].name == "1"


@pytest.mark.slow
def test_pretrained(follow):
    names, printed = follow("pretrained")
    assert names["at_the_lows"].min() > 0.5 and list(names["rows"].label) == ["table"]
    assert len(printed["predict"].splitlines()) == 3


@pytest.mark.slow
def test_cosmology(follow):
    options = {"nside": 8} | {f"{split}_skies": 30 for split in ("train", "validation", "test")}
    settings = ["filters=[4]", *(f"data.{name}={value}" for name, value in options.items())]
    smaller = [("nside=32", "nside=8"), ("resolve())}", f"resolve())}} | {options}")]
    names, printed = follow("cosmology", settings, smaller)
    assert len(list(Path("tfds/convergence_maps").glob("survey*"))) == 1
    row = json.loads(printed["predict"])
    assert names["mean"].numpy() == pytest.approx([row["omega_m"], row["sigma_8"]], rel=1e-4)
    assert names["covariance"].numpy()[1, 1] == pytest.approx(names["sigma_8"].var(), rel=0.05)


@pytest.mark.slow
def test_translation(follow):
    sea_temperatures().to_netcdf("sst.nc")
    smaller = [("nside=32", "nside=8"), ("range(300)", "range(20)")]
    names, _ = follow("translation", ["filters=[4]", "directions=none"], smaller)
    assert len(names["peaks"]) < 20 and 0.3 < names["within"] < 0.95


@pytest.mark.slow
def test_weather(follow):
    fine = {"lat": np.linspace(88, -88, 57), "lon": np.arange(108) * 10 / 3}
    sea_temperatures(**fine).to_netcdf("sst.mon.mean.nc")
    names, _ = follow("weather", ["filters=[4]"])
    ahead = xarray.load_dataset("ahead.nc").sst[0]
    assert abs(ahead.values - names["in_six_months"]).mean() < 0.1 * ahead.std()
    assert names["correlation"] > 0.9


@pytest.mark.slow
def test_shapes(follow):
    names, printed = follow("shapes", ["data.views=1"])
    assert f"{names['label']} " in printed["predict"]
    assert f"{max(names['probabilities'].numpy()):.6f}"[:4] in printed["predict"]
