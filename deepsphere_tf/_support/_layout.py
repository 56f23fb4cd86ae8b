"""Find the folders of tasks and data sets: in the installed package, or beside a checkout's."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def checkout_folders(kind: str) -> list[str]:
    """Return a checkout's top-level folder `kind`, "datasets" or "models", as a list.

    The list is empty for an installed package, which has no setup.py beside it. In site-packages,
    a folder of that name belongs to another project.
    """
    return [str(_PACKAGE.parent / kind)] if (_PACKAGE.parent / "setup.py").is_file() else []


def folders_with(kind: str, file: str) -> list[Path]:
    """Return the folders of all "datasets" or "models", as `kind` says, that contain `file`."""
    roots = [_PACKAGE / kind, *map(Path, checkout_folders(kind))]
    return sorted(path.parent for root in roots for path in root.glob(f"*/{file}"))
