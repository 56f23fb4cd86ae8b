"""Gives MkDocs the repository's own layout, so that one link works there and in the manual."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
BESIDE_THE_MANUAL = [
    "README.md",
    "CHANGELOG.md",
    "LICENSE",
    "CITATION.cff",
    "datasets/*/README.md",
    "models/*/pretrained/*/README.md",
    "examples/**/*.py",
    "notebooks/*.ipynb",
    "examples/*/pyproject.toml",
]


def on_files(files: Files, config: Any) -> Files:
    manual = [file for file in files if file.src_dir == config.docs_dir]
    for file in manual:
        files.remove(file)
    paths = [Path(str(file.abs_src_path)) for file in manual]
    for path in paths + [path for pattern in BESIDE_THE_MANUAL for path in ROOT.glob(pattern)]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files
