"""Where the tasks' folders lie: inside the package once installed, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def checkout_folders(kind: str) -> list[str]:
    """The top-level `datasets` or `models` folder, if this is a checkout.

    In site-packages a folder of that name belongs to someone else, hence the test for setup.py.
    """
    return [str(_PACKAGE.parent / kind)] if (_PACKAGE.parent / "setup.py").is_file() else []


def folders_with(kind: str, file: str) -> list[Path]:
    """The folders of all data sets or tasks that hold `file`."""
    roots = [_PACKAGE / kind, *map(Path, checkout_folders(kind))]
    return sorted(found.parent for root in roots for found in root.glob(f"*/{file}"))
