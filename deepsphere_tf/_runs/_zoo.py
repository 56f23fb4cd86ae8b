"""From the name of a pretrained model, or the path of a run, to its checked folder."""

import os
from pathlib import Path

from deepsphere_tf._runs._folder import CONFIG, verify
from deepsphere_tf._support import StrPath, folders_with, one_of

ZOO_PREFIX = "zoo:"


def published() -> dict[str, Path]:
    """Return the folder of each pretrained model."""
    return {
        config.parent.name: config.parent
        for task in folders_with("models", "task.toml")
        for config in task.glob(f"pretrained/*/{CONFIG}")
    }


def find(name: StrPath) -> Path:
    """Return the folder of a pretrained model or of a run, after verifying its checksums."""
    zoo = published()
    if isinstance(name, str) and name.startswith(ZOO_PREFIX):
        folder = zoo[one_of("the model", name.removeprefix(ZOO_PREFIX), sorted(zoo))]
    elif isinstance(name, str) and name in zoo:
        folder = zoo[name]
        if Path(name, CONFIG).is_file() and not folder.samefile(name):
            raise ValueError(
                f"{name} is both a pretrained model and a run in this folder. "
                f"Write {ZOO_PREFIX}{name} for the first, or ./{name} for the second."
            )
    elif (Path(name) / CONFIG).is_file():
        folder = Path(name)
    elif Path(name).is_dir() or os.sep in str(name):
        raise FileNotFoundError(
            f"{name}: expected the folder of a `deepsphere-tf train` run, with its {CONFIG}."
        )
    else:
        folder = zoo[one_of("the model", str(name), sorted(zoo))]
    verify(folder)
    return folder
