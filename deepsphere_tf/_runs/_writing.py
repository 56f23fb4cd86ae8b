"""Writing a run's model, so that its SavedModel is never another one than `model.keras`."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf import _serving
from deepsphere_tf._runs._archive import load_model
from deepsphere_tf._runs._folder import (
    CONFIG,
    DATA,
    EXAMPLES,
    METRICS,
    MODEL,
    PROFILE,
    SAVED_MODEL,
    listed_files,
)
from deepsphere_tf._runs._loss import LOSS
from deepsphere_tf._support import (
    CHECKSUMS,
    LOCK,
    digest,
    free_name,
    mismatches,
    replacing,
    say,
    write_checksums,
    write_json,
)

if TYPE_CHECKING:
    import keras

_STAGING = ".export"


def amend(folder: Path, name: str, value: Any) -> None:
    """Write a JSON file. Of the checksums, only its own is renewed."""
    # A setting such as an infinite limit must read back as it was.
    write_json(folder / name, value, lossless=name in (CONFIG, LOSS))
    if name in (listed := listed_files(folder)):
        write_checksums(folder, listed | {name: digest(folder / name)})


def save_model(model: keras.Model, folder: Path) -> None:
    """Store the model, and withdraw the SavedModel and the scores of any other."""
    listed, file = listed_files(folder), folder / MODEL
    damaged = mismatches(folder, listed)
    # Runs of 0.1.0 have no DATA, and their checksums may cover an outdated SavedModel.
    if DATA in listed and not damaged and _is_stored(model, file):
        return
    with replacing(file) as temporary:
        model.save(temporary)
        if MODEL in damaged and file.exists():
            kept = file.rename(free_name(folder / "model.unchecked", ".keras"))
            say(f"{file} did not match its checksum, and is kept as {kept}.")
        withdraw_export(folder)


def withdraw_export(folder: Path) -> None:
    """Remove the checksums, the scores and the SavedModel, so that `finish` exports anew."""
    for name in CHECKSUMS, METRICS:
        (folder / name).unlink(missing_ok=True)
    _withdraw_saved_model(folder)


def finish(
    folder: Path,
    served: keras.Model,
    description: dict[str, Any],
    metrics: dict[str, Any],
    signatures: Mapping[str, keras.Model] | None = None,
) -> None:
    """Add the SavedModel, the scores and the checksums to a run whose model is saved."""
    if (folder / CHECKSUMS).exists():
        amend(folder, METRICS, metrics)
        listed = listed_files(folder)
        added = [n for n in (PROFILE, EXAMPLES) if n not in listed and (folder / n).is_file()]
        if listed and added:
            write_checksums(folder, listed | {name: digest(folder / name) for name in added})
        return
    _withdraw_saved_model(folder)
    _serving.export(served, folder / _STAGING, description, signatures).rename(folder / SAVED_MODEL)
    _remove(folder / _STAGING)
    write_json(folder / METRICS, metrics)
    files = [*(folder / SAVED_MODEL).rglob("*")]
    files += [folder / name for name in (CONFIG, DATA, LOSS, MODEL, METRICS, PROFILE, EXAMPLES)]
    names = [file.relative_to(folder).as_posix() for file in files if file.is_file()]
    write_checksums(folder, {name: digest(folder / name) for name in names})


def set_aside(folder: Path) -> None:
    """Move a run to a new folder beside its own, which stays and keeps its lock."""
    kept = free_name(folder.resolve().with_name(f"{folder.resolve().name}.replaced"))
    kept.mkdir()
    # The configuration goes last: until then, a repeat of the command takes up the move.
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name == CONFIG):
        if entry.name != LOCK:
            shutil.move(entry, kept)
    say(f"The earlier run is kept in {kept}.")


def _withdraw_saved_model(folder: Path) -> None:
    _remove(folder / _STAGING)
    if os.path.lexists(folder / SAVED_MODEL):
        _remove((folder / SAVED_MODEL).rename(folder / _STAGING))


def _remove(path: Path) -> None:
    """Remove a folder, a file or a link, but never what a link leads to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_stored(model: keras.Model, file: Path) -> bool:
    def config_and_weights(network: keras.Model) -> tuple:
        # Keras numbers its layers' names anew in each process.
        config = re.sub(r'_\d+(?=")|, "shared_object_id": \d+', "", network.to_json())
        return config, [weight.tobytes() for weight in network.get_weights()]

    try:
        return config_and_weights(model) == config_and_weights(load_model(file))
    except ValueError:
        return False
