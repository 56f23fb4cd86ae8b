"""Adding a model to a server's folder, where its newest version goes live at once."""

import dataclasses
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deepsphere_tf._serving._configuration import (
    CONFIGURATION_FILES,
    listed_models,
    write_configuration,
)
from deepsphere_tf._serving._versions import (
    METADATA,
    MODEL_LIST,
    add_version,
    highest_number,
    record_number,
    versions,
)
from deepsphere_tf._support import (
    digest,
    free_name,
    json_text,
    locked,
    one_of,
    read_json,
    say,
    write_json,
)

# The ledger maps "NAME DIGEST" of each version to its origin, source digest and requested name.
_LEDGER = ".exports.json"
_ZOO = "the zoo"
_REMOVED = ".removed"

# The metadata that clients rely on. A new version of a model must not change any of it.
_SIGNATURE = ("inputs", "outputs", "sampling")
MEANING = ("classes", "channels", "lead", "parameters", "stations", "units")

# The start of the SHA-256 of each zoo model's saved_model.pb in 0.1.0, which kept no ledger.
_FIRST_RELEASE_DIGESTS = (
    "e0cabad17996e83f", "c91ddb3d8845c33b", "41890ffbbeb9296a",
    "48772a7bd759eef9", "9ddad4c6bf3271a7", "471ed3af60442b97",
)  # fmt: skip


class OtherModelError(FileExistsError):
    """The name is taken by a model that the new one must not replace."""


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model to serve."""

    name: str
    """The requested name, before it is made safe for URLs."""
    source: Path
    """The model's SavedModel folder or `.keras` file."""
    saved_model: Callable[[], Path]
    """A function that returns the SavedModel folder, and exports the model first if needed."""
    from_zoo: bool = False
    named_by_user: bool = False
    """Whether --name was given, which lets it replace a compatible model from another path."""


def add_model(model: Candidate, folder: Path) -> Path:
    """Add a model to a server's folder unless it is there already. Return its version folder."""
    source_digest = digest(model.source)
    origin = _ZOO if model.from_zoo else os.path.relpath(model.source.resolve(), folder.resolve())
    with locked(folder, wait=True):
        ledger = read_json(folder / _LEDGER) if (folder / _LEDGER).exists() else {}
        model_folder = folder / _served_name(model, origin, folder, ledger)
        existing = versions(model_folder) if model_folder.is_dir() else []
        digests = {version: digest(version) for version in existing}
        entries = {v: ledger.get(f"{model_folder.name} {digests[v]}", {}) for v in existing}
        newest = existing[-1] if existing else None
        for version in reversed(existing):
            if source_digest in (digests[version], entries[version].get("source")):
                if version != newest:
                    say(f"{version} is this model already. The server keeps to {newest}.")
                return version
        saved = model.saved_model()
        # Older versions that the ledger lacks can be recognised only by their weights.
        unlisted = [version for version in existing[:-1] if not entries[version]]
        if model.source.is_file() and unlisted:
            weights = _weight_bytes(saved)
            if weights != _weight_bytes(newest):
                for version in unlisted:
                    if _weight_bytes(version) == weights:
                        say(f"{version} has these weights already. The server keeps to {newest}.")
                        return version
        if newest is not None:
            _require_same_interface(saved, newest, model)
            _require_same_origin(origin, entries[newest].get("origin"), newest, model)
        # Earlier releases kept no numbers, but their ledger has an entry for each version.
        recorded = sum(key.startswith(f"{model_folder.name} ") for key in ledger)
        above = 0 if highest_number(model_folder) else recorded
        ledger[f"{model_folder.name} {digest(saved)}"] = {
            "origin": origin,
            "source": source_digest,
            "name": model.name,
        }
        write_json(folder / _LEDGER, ledger)
        return add_version(model_folder, lambda path: shutil.copytree(saved, path), above)


def remove_model(name: str, folder: Path) -> Path | None:
    """Take a model out of a server's folder. Return where its versions are kept, if it has any."""
    if not (folder / MODEL_LIST).is_file():
        raise FileNotFoundError(f"{folder} has no {MODEL_LIST}. Name it with --output.")
    with locked(folder, wait=True):
        one_of(f"the model to remove from {folder}", name, listed_models(folder))
        # The configuration goes first, since a listed model without a folder blocks the others.
        write_configuration(folder, without=name)
        if not os.path.lexists(folder / name):
            return None
        record_number(folder / name)
        (folder / _REMOVED).mkdir(exist_ok=True)
        return (folder / name).rename(free_name(folder / _REMOVED / name))


def _served_name(model: Candidate, origin: str, folder: Path, ledger: dict[str, Any]) -> str:
    """Return a name that is plain enough for URLs and the server's configuration.

    Many names have the same plain form. The first to be exported keeps it, and each later one
    gets a hash of its own spelling added.
    """
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", model.name).lstrip(".") or "model"
    hashed = f"{plain}-{hashlib.sha256(os.fsencode(model.name)).hexdigest()[:8]}"
    if (folder / hashed).is_dir() and not (model.named_by_user and model.name == plain):
        return hashed
    entries = [entry for key, entry in ledger.items() if key.startswith(f"{plain} ")]
    in_use = entries and (folder / plain).is_dir() and versions(folder / plain)
    taken = in_use and not any(_claims_name(entry, model, plain, origin) for entry in entries)
    if not taken and plain.lower() not in CONFIGURATION_FILES:
        return plain
    say(f"{model.name} is served as {hashed}, since {plain} is taken. --name chooses another name.")
    return hashed


def _claims_name(entry: dict[str, str], model: Candidate, plain: str, origin: str) -> bool:
    """Tell whether the model asks for the name of a ledger's entry, not just a similar one."""
    if model.named_by_user:
        # Earlier releases recorded no spelling, so their entries match any spelling.
        return model.name in (plain, entry.get("name", model.name))
    return model.name == entry.get("name", plain) or origin == entry.get("origin")


def _require_same_interface(saved: Path, newest: Path, model: Candidate) -> None:
    """Raise if the new SavedModel's inputs, outputs or their meaning differ from the newest's."""
    new_metadata, served_metadata = _read_metadata(saved), _read_metadata(newest)
    keys = [
        *_SIGNATURE,
        *(key for key in MEANING if key in new_metadata and key in served_metadata),
    ]
    if changed := [key for key in keys if new_metadata.get(key) != served_metadata.get(key)]:
        raise OtherModelError(
            f"{newest} is another model than {model.source}, with other {', '.join(changed)}. "
            "Its clients would get wrong predictions: give the new one its own --name."
        )


def _require_same_origin(
    origin: str, served_origin: str | None, newest: Path, model: Candidate
) -> None:
    """Raise if the model would replace one from another path, unless --name asks for that.

    A user's model may always replace the zoo's, or one of unknown origin.
    """
    graph = newest / "saved_model.pb"
    if graph.is_file() and digest(graph).startswith(_FIRST_RELEASE_DIGESTS):
        served_origin = _ZOO
    retrained = not model.from_zoo and served_origin in (_ZOO, None)
    if origin != served_origin and not retrained and not model.named_by_user:
        raise OtherModelError(
            f"{newest} came from {served_origin or 'a model of your own'}, and this one is from "
            f"{origin}. Give it its own --name, or pass --name {newest.parent.name} to replace "
            "that model."
        )


def _weight_bytes(version: Path | None) -> set[bytes]:
    """Return the bytes of each float variable of a SavedModel, to compare it with another."""
    import tensorflow as tf

    if version is None or not (version / "variables" / "variables.index").exists():
        return set()
    stored = tf.train.load_checkpoint(str(version / "variables" / "variables"))
    dtypes = stored.get_variable_to_dtype_map()
    return {stored.get_tensor(name).tobytes() for name in dtypes if dtypes[name].is_floating}


def _read_metadata(version: Path) -> dict[str, Any]:
    """Read a version's metadata as it would be written today.

    Earlier releases wrote NaN for null, and inputs' names in capitals that the signature lacks.
    """
    file = version / METADATA
    metadata = json.loads(json_text(read_json(file))) if file.exists() else {}
    if isinstance(inputs := metadata.get("inputs"), dict):
        metadata["inputs"] = {name.lower(): spec for name, spec in inputs.items()}
    return metadata
