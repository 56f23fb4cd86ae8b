"""A user's files on their way to becoming examples."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from deepsphere_tf.io import maps, text

SPLITS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation"], "validation"),
    **dict.fromkeys(["test", "testing"], "test"),
}
"""Our name for each split, by the names that folders and lists give it."""


@dataclasses.dataclass(frozen=True)
class Item:
    """One example before it is read: at first a file, and after the survey one step of a file.

    Examples:
        >>> from pathlib import Path
        >>> item = ds.jobs.Item((Path("maps/era5.nc"),), "era5.nc", time="2026-01-01T06:00:00")
        >>> item.id
        'era5.nc:2026-01-01T06:00:00'
    """

    paths: tuple[Path, ...]
    """Its file, or several that hold different variables."""
    name: str
    """The first file's path within the source."""
    split: str | None = None
    group: str | None = None
    time: str | None = None
    """The time of its step, as in 2026-02-01T06:00:00."""
    date: str | None = None
    """The time by which it is split: `time`, or else one that its header or its name gives."""
    step: int = 0
    digest: str = ""
    """The digest of a file with one map. It gives the files a random order that renaming keeps."""
    label: str | None = None
    """Its class, whose number is then the first of `numbers`. Each is spread over all splits."""
    numbers: tuple[float, ...] = ()
    """Numbers that its target is made from."""
    target_file: Path | None = None
    """The file with its target, if that is not its own."""
    earlier: tuple[Item, ...] = ()
    """The steps before it that the model also sees, the latest first."""
    later: tuple[Item, ...] = ()
    """The steps after it that hold its target, the latest first."""
    further: tuple[tuple[Item, ...], ...] = ()
    """The same for each further lead that the model trains through."""
    target_files: tuple[Path, ...] = ()
    """The files with its target fields, if those are not its own."""
    target_step: int = 0
    """Its step in those files."""
    member: str = ""
    """Its series, if its file has several: an ensemble's member, a forecast, or a stack's sky."""

    @property
    def title(self) -> str:
        """The name of its file, and of its member."""
        return f"{self.name}[{self.member}]" if self.member else self.name

    @property
    def origin(self) -> tuple[tuple[Path, ...], str]:
        """What it shares with the steps that must stay in its split, unless time divides them."""
        return self.paths, "" if self.time else self.member

    @property
    def id(self) -> str:
        """The `id` of the examples that are made of it."""
        return escaped(f"{self.title}:{self.time or self.step}")


@dataclasses.dataclass(frozen=True)
class Files:
    """The files of a source, before they are surveyed."""

    source: Path
    items: list[Item]
    table: text.Table | None = None
    """The source's labels.csv, with a row for each item, if it has one."""
    columns: tuple[str, ...] = ()
    """The table's columns other than file, split, group and time."""
    other_tables: tuple[Path, ...] = ()
    """Tables that are no examples, and so may hold targets."""

    @property
    def lists_steps(self) -> bool:
        """Whether labels.csv has rows for single steps, and not for whole files."""
        return bool(self.items[0].time or any(item.member for item in self.items))

    @property
    def is_stacked(self) -> bool:
        """Whether labels.csv has a row for each entry of an array."""
        first = next((item for item in self.items if item.member), None)
        return first is not None and maps.form_of(first.paths[0]) == "array"


def escaped(name: str) -> str:
    """Return a name as it stands in an example's `id`, which is ASCII."""
    return ascii(name)[1:-1]
