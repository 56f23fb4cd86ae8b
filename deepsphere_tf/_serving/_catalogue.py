"""Adding a model to a server's folder, where its newest version goes live at once."""

import dataclasses
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deepsphere_tf._serving._versions import METADATA, add_version, versions
from deepsphere_tf._support import digest, locked, read_json, say, write_json

_LEDGER = ".exports.json"
_ZOO = "the zoo"

# What a client relies on. A model that differs in one of these is another model.
_SIGNATURE = ("inputs", "outputs", "sampling")
MEANING = ("classes", "channels", "lead", "parameters", "stations", "units")

# The zoo's saved_model.pb files of 0.1.0, which kept no ledger.
_FIRST_ZOO = (
    "e0cabad17996e83f", "c91ddb3d8845c33b", "41890ffbbeb9296a",
    "48772a7bd759eef9", "9ddad4c6bf3271a7", "471ed3af60442b97",
)  # fmt: skip


class OtherModelError(FileExistsError):
    """The name is taken by a model that the new one must not replace."""


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model to serve."""

    name: str
    source: Path
    """Its SavedModel or its `.keras` file."""
    saved_model: Callable[[], Path]
    from_zoo: bool = False
    named_by_user: bool = False
    """Then it may follow a model of the same signature from another place."""


def served_name(name: str) -> str:
    """The name goes into URLs and the configuration, so it is made plain."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", name).lstrip(".") or "model"


def add_model(model: Candidate, folder: Path) -> Path:
    """The model's version in a server's folder. It is added unless it is there."""
    base, source = folder / served_name(model.name), digest(model.source)
    origin = _ZOO if model.from_zoo else os.path.relpath(model.source.resolve(), folder.resolve())
    with locked(folder, wait=True):
        ledger = read_json(folder / _LEDGER) if (folder / _LEDGER).exists() else {}
        present = {v: digest(v) for v in (versions(base) if base.is_dir() else [])}
        entries = {v: ledger.get(f"{base.name} {own}", {}) for v, own in present.items()}
        newest = next(reversed(present), None)
        for version in reversed(present):
            if source in (present[version], entries[version].get("source")):
                if version != newest:
                    say(f"{version} is this model already. The server keeps to {newest}.")
                return version
        saved = model.saved_model()
        unlisted = [version for version in list(present)[:-1] if not entries[version]]
        if model.source.is_file() and unlisted and (weights := _weights(saved)) != _weights(newest):
            for version in unlisted:
                if _weights(version) == weights:
                    say(f"{version} has these weights already. The server keeps to {newest}.")
                    return version
        if newest is not None:
            _require_same_interface(saved, newest, model)
            _require_same_origin(origin, entries[newest].get("origin"), newest, model)
        ledger[f"{base.name} {digest(saved)}"] = {"origin": origin, "source": source}
        write_json(folder / _LEDGER, ledger)
        return add_version(base, lambda staging: shutil.copytree(saved, staging))


def _require_same_interface(saved: Path, newest: Path, model: Candidate) -> None:
    ours, theirs = _metadata(saved), _metadata(newest)
    keys = [*_SIGNATURE, *(key for key in MEANING if key in ours and key in theirs)]
    if changed := [key for key in keys if ours.get(key) != theirs.get(key)]:
        raise OtherModelError(
            f"{newest} is another model than {model.source}, with other {', '.join(changed)}. "
            "Its clients would get wrong answers: give the new one its own --name."
        )


def _require_same_origin(ours: str, theirs: str | None, newest: Path, model: Candidate) -> None:
    graph = newest / "saved_model.pb"
    if graph.is_file() and digest(graph).startswith(_FIRST_ZOO):
        theirs = _ZOO
    retrained = not model.from_zoo and theirs in (_ZOO, None)
    if ours != theirs and not retrained and not model.named_by_user:
        raise OtherModelError(
            f"{newest} came from {theirs or 'a model of your own'}, and this one is from {ours}. "
            f"Give it its own --name, or pass --name {newest.parent.name} to replace that model."
        )


def _weights(version: Path | None) -> set[bytes]:
    """By which to know a `.keras` file's model among versions that the ledger lacks."""
    import tensorflow as tf

    if version is None or not (version / "variables" / "variables.index").exists():
        return set()
    stored = tf.train.load_checkpoint(str(version / "variables" / "variables"))
    kinds = stored.get_variable_to_dtype_map()
    return {stored.get_tensor(name).tobytes() for name in kinds if kinds[name].is_floating}


def _metadata(version: Path) -> dict[str, Any]:
    return read_json(version / METADATA) if (version / METADATA).exists() else {}
