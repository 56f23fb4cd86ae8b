"""Store a small run of each general job, as the installed version writes it.

    python scripts/make_job_fixtures.py tests/data/jobs/COMMIT.tar.xz

The archive holds, for each job, its files, its prepared data, a finished run and its answers.
The folder in which they were made is written as ROOT, which the tests replace.
"""

import contextlib
import json
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import deepsphere_tf as ds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import own_files

SMALL = {"epochs": 2, "filters": [4], "order": 1, "data.nside": 2}
EVENTS = {"data.target": "lows.csv", "data.radius": "30deg"}


def write_sources() -> None:
    own_files.skies(Path("regress/files"), 20, nside=2)
    table = own_files.skies(Path("classify/files"), 20, nside=2)
    table.assign(label=np.where(table.L_bol > 2e44, "bright", "faint")).to_csv(
        "classify/files/labels.csv", index=False
    )
    for job in "segment", "forecast":
        Path(job, "files").mkdir(parents=True)
        fields, events = own_files.lows(24)
        fields.isel(lat=slice(None, None, 2), lon=slice(None, None, 2)).to_netcdf(
            f"{job}/files/fields.nc"
        )
    events.to_csv("segment/files/lows.csv", index=False)


def store(job: str) -> None:
    settings = SMALL | (EVENTS if job == "segment" else {})
    run = ds.tasks.train(job, source="files", data_dir="data", output="run", settings=settings)
    by_pixel = job in ("segment", "forecast")
    rows = ds.tasks.predict(run, "files", output="answers.nc" if by_pixel else "answers.csv")
    assert not rows.empty
    Path("settings.json").write_text(json.dumps(settings))


def main(archive: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_sources()
        for job in "classify", "regress", "segment", "forecast":
            with contextlib.chdir(job):
                store(job)
        with tarfile.open(archive, "w:xz") as packed:
            for file in sorted(Path().rglob("*")):
                if file.suffix == ".json":
                    file.write_text(file.read_text().replace(str(Path.cwd()), "ROOT"))
                if file.is_file() and file.suffix != ".png" and "tensorboard" not in file.parts:
                    packed.add(file)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
