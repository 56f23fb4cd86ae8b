"""Keeping reads and writes inside a folder that may come from someone else."""

import os
from pathlib import Path, PureWindowsPath


def leaves_folder(name: str) -> bool:
    """Tell whether a file name is absolute or has a `..`, with either kind of slash."""
    path = PureWindowsPath(name)
    return bool(path.anchor) or ".." in path.parts


def require_inside(folder: Path, *names: str) -> None:
    """Raise unless each named path, and everything below it, is a file or folder in `folder`.

    No file is opened. Names that are absent pass, and so do links that stay within the folder.
    `folder` itself may be a link.
    """
    root = Path(os.path.realpath(folder))

    def check(path: Path, ancestors: tuple[Path, ...]) -> None:
        target = Path(os.path.realpath(path))
        if not target.is_relative_to(root):
            raise ValueError(
                f"{path} leads to {target}, outside {folder}, and is not followed. If you trust "
                "the link, replace it with a copy of its target. Otherwise remove it."
            )
        if target in ancestors:
            raise ValueError(f"{path} links to a folder that contains it. Remove the link.")
        if path.is_dir():
            for entry in path.iterdir():
                check(entry, (*ancestors, target))
        elif path.exists() and not path.is_file():
            raise ValueError(f"{path} is a pipe, a socket or a device, not a file. Remove it.")

    for name in names:
        check(folder / name, (root,))
