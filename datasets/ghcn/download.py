"""Fetching NOAA's by-year files, which grow until their year is complete."""

import time
from pathlib import Path

import numpy as np
import tensorflow_datasets as tfds

from deepsphere_tf._support import read_json, say

_REPORTING_DELAY = np.timedelta64(31, "D")
_FRESH_SECONDS = 12 * 3600  # NOAA updates its files once a day.


def download(
    manager: tfds.download.DownloadManager, site: str, first: np.datetime64, last: np.datetime64
) -> list[Path]:
    """Download the station list, and each year's file from `first` to `last` or to today."""
    now = np.datetime64(int(time.time()), "s")
    years = np.arange(first.astype("datetime64[Y]"), min(last, now).astype("datetime64[Y]") + 1)
    if not years.size:
        raise ValueError(
            f"The period from {first} to {last} is in the future. Choose earlier dates."
        )
    urls = {f"{site}/ghcnd-stations.txt": years[-1]}
    urls |= {f"{site}/by_year/{year}.csv.gz": year for year in years}
    _expire_stale_downloads(Path(manager.download_dir), urls)
    try:
        return _fetch(manager, list(urls))
    except FileNotFoundError:
        if len(years) == 1 or now > years[-1] + _REPORTING_DELAY:
            raise
    files = _fetch(manager, list(urls)[:-1])
    say(f"NOAA has no file for {years[-1]} yet. The data ends with {years[-2]}.")
    return files


def _expire_stale_downloads(folder: Path, years: dict[str, np.datetime64]) -> None:
    """Make TFDS fetch a file again if its year was incomplete and it is over 12 hours old.

    TFDS reuses a download for as long as its `.INFO` file exists, so this deletes that file.
    """
    for info in [*folder.glob("*.INFO"), *folder.glob("ghcn/*.INFO")]:
        file = info.with_suffix("")
        if not file.exists():
            continue
        for url in years.keys() & read_json(info).get("urls", []):
            fetched = file.stat().st_mtime
            complete = np.datetime64(int(fetched), "s") >= years[url] + 1 + _REPORTING_DELAY
            if not complete and time.time() - fetched > _FRESH_SECONDS:
                info.unlink(missing_ok=True)


def _fetch(manager: tfds.download.DownloadManager, urls: list[str]) -> list[Path]:
    try:
        files = manager.download(urls)
    except (tfds.download.DownloadError, OSError) as error:
        error_class = FileNotFoundError if "HTTP code: 404" in str(error) else OSError
        raise error_class(
            f"Could not download from NOAA ({error}). Try again, or name a folder with --source."
        ) from error
    # TFDS names downloads by a hash, but the readers choose the format by the file's name.
    folder = Path(files[0]).parent / "ghcn_by_name"
    folder.mkdir(exist_ok=True)
    links = [folder / Path(url).name for url in urls]
    for link, file in zip(links, files, strict=True):
        link.unlink(missing_ok=True)
        link.hardlink_to(file)
    return links
