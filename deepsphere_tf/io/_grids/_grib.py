"""GRIB 1 and 2, through cfgrib."""

from __future__ import annotations

import contextlib
import functools
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._files import GridFile, unpacked_path

GRIB_ENDINGS = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".gb2")


def is_grib(path: Path) -> bool:
    """Tell a GRIB file by its first bytes. Weather services often give theirs no ending."""
    with path.open("rb") as stream:
        start = stream.read(8)
    return start[:4] == b"GRIB" and start[7:] in (b"\1", b"\2")


@contextlib.contextmanager
def open_grib(path: Path) -> Iterator[GridFile]:
    """Open the fields of all level types and step types, which cfgrib keeps in several sets."""
    try:
        cfgrib = optional_module("cfgrib", "grib")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{path} is a GRIB file. {error}") from error
    with unpacked_path(path) as unpacked:
        status = unpacked.stat()
        try:
            datasets = _datasets(cfgrib, unpacked.absolute(), status.st_mtime_ns, status.st_size)
        except Exception as error:
            raise OSError(f"{path} is truncated, damaged or no GRIB file ({error}).") from error
        files = [GridFile.from_dataset(data, str(path), status.st_size) for data in datasets]
        if not (gridded := [file for file in files if file.has_grid()]):
            raise ValueError(
                f"{path}: it is GRIB, but has no field on a grid. Spherical harmonics are not "
                "read: ask the archive for a regular or a Gaussian grid."
            )
        yield gridded[0].with_fields([pair for file in gridded for pair in file.gridded()])


@functools.lru_cache(maxsize=16)
def _datasets(cfgrib: Any, path: Path, *version: int) -> list[Any]:
    """Index a file once, though it is opened for each of its parts. No values are kept."""
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    # Otherwise cfgrib writes its index into the user's folder, or scans the file for each variable.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        options = {"indexpath": f"{folder}/{{short_hash}}.idx", "errors": "raise"}
        datasets = cfgrib.open_datasets(str(path), options, decode_cf=False, cache=False)
    if not datasets:
        raise ValueError("it has no message that can be read")
    return datasets
