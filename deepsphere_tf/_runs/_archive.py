"""Loading a `.keras` file that may be damaged, or may come from someone else."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import keras

_WEIGHTS = "model.weights.h5"


def load_model(file: Path) -> keras.Model:
    """Load a `.keras` file. Safe mode refuses any code that it holds, and any vocabulary file."""
    import keras

    if not file.is_file():
        raise FileNotFoundError(f"{file}: no such file. If this is a run, it has not finished.")
    try:
        with zipfile.ZipFile(file) as archive:
            if member := archive.testzip():
                raise zipfile.BadZipFile(f"{member} fails its checksum")
            linked = list(_linked_weights(archive))
    except Exception as error:  # Damage shows as almost any error.
        raise ValueError(
            f"{file} is truncated or damaged: expected a .keras archive ({error})."
        ) from error
    if linked:
        raise ValueError(
            f"{file} does not hold its own weights: {linked[0]} is a link, which may lead outside "
            "the file and is not followed. Ask its author for a file that Keras has saved."
        )
    try:
        return keras.saving.load_model(file, compile=False, safe_mode=True)
    except Exception as error:
        # Keras quotes whole configurations, and ends with the cause.
        cause = str(error).rpartition("Exception encountered: ")[2].partition("Full object")[0]
        raise ValueError(f"{file} is no model that Keras can load here: {cause[:500]}") from error


def _linked_weights(archive: zipfile.ZipFile) -> Iterator[str]:
    """Yield the HDF5 entries that are links, or that keep their values in other files.

    Keras refuses these too, but follows a link first to see whether an entry exists.
    """
    import h5py

    if _WEIGHTS not in archive.namelist():
        return
    member = archive.getinfo(_WEIGHTS)
    if member.file_size > max(2**26, 100 * member.compress_size):  # Keras has the same limit.
        raise zipfile.BadZipFile(f"its weights would unpack to {member.file_size} bytes")
    with h5py.File(io.BytesIO(archive.read(_WEIGHTS))) as weights:
        groups, seen = [weights], set()
        while groups:
            seen.add((group := groups.pop()).id)
            for name in group:
                is_link = not isinstance(group.get(name, getlink=True), h5py.HardLink)
                entry = None if is_link else group[name]
                if isinstance(entry, h5py.Group) and entry.id not in seen:
                    groups.append(entry)
                elif is_link or (
                    isinstance(entry, h5py.Dataset) and (entry.external or entry.is_virtual)
                ):
                    yield f"{group.name.rstrip('/')}/{name}"
