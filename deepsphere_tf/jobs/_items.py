"""A user's files on their way to becoming examples, as a target sees them."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import msgspec

from deepsphere_tf._sources import Files, escaped
from deepsphere_tf._sources import Item as Item
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._options import DataOptions
from deepsphere_tf.jobs._spec import EarlierModel

_ITEMS = "items.msgpack"


ABSENT = Item((), "")
"""Stands in a history for a time that the series lacks. Its map is all gaps."""


@dataclasses.dataclass(frozen=True)
class Listing(Files):
    """The files of a source, before any is opened. `Target.from_listing` gets it.

    Attributes:
        source: The folder or the file.
        items: One for each file, or for each row of labels.csv.
        table: That table, if there is one.
        columns: Its columns other than file, split, group and time.

    Examples:
        >>> from pathlib import Path
        >>> item = ds.jobs.Item((Path("maps/cold/1.fits"),), "cold/1.fits")
        >>> listing = ds.jobs.Listing(Path("maps"), [item])
        >>> listing.table is None, [item.name for item in listing.items]
        (True, ['cold/1.fits'])
    """

    earlier_model: EarlierModel | None = None

    @property
    def checks_options(self) -> bool:
        """Whether to refuse settings without effect. A model that is scored brings its own."""
        return self.earlier_model is None or self.earlier_model.is_fine_tuned


@dataclasses.dataclass(frozen=True)
class Source:
    """What is known of a user's files once each has been opened.

    Examples:
        >>> from pathlib import Path
        >>> Path("maps/labels").mkdir(parents=True)
        >>> ds.jobs.Source.find(Path("maps"), "labels").name
        'labels'
    """

    listing: Listing
    items: list[Item]
    """One for each step of each file."""
    channels: Mapping[str, maps.Channel]
    """The first file's variables, by their names."""
    label: str
    """The first file's name, for messages."""
    calendar: str
    options: DataOptions
    opener: Callable[..., AbstractContextManager[maps.Maps]] = maps.open_maps
    """Opens an item's `paths`, with the ordering and the mask of the settings."""
    finest_nside: int = 0
    """The highest HEALPix resolution that all the files have."""

    @property
    def earlier_model(self) -> EarlierModel | None:
        """The model that the data must suit, if there is one."""
        return self.listing.earlier_model

    @staticmethod
    def find(source: Path, name: object) -> Path | None:
        """Return the file or the folder that a setting names, within the source or beside it."""
        if not (name and isinstance(name, str)):
            return None
        places = [source / name]
        # A bare word may be a variable, whatever lies around the source.
        places += [source.parent / name, Path(name)] if {*name} & {*"./"} else []
        return next((place.resolve() for place in places if place.exists()), None)


def write_items(folder: Path, items: Iterable[Item]) -> None:
    """Store beside prepared data which files and steps each example was made of."""
    encoded = msgspec.msgpack.encode(
        [_with_texts(item, escaped) for item in items], enc_hook=os.fsencode
    )
    (folder / _ITEMS).write_bytes(encoded)


def read_items(folder: Path) -> dict[str, Item] | None:
    """Return the items of prepared data by their ids. Version 0.1.0 did not store them."""
    if not (folder / _ITEMS).exists():
        return None
    data = (folder / _ITEMS).read_bytes()
    items = msgspec.msgpack.decode(data, type=list[Item], dec_hook=_path)
    items = [_with_texts(item, _unescaped) for item in items]
    return {item.id: item for item in items}


def _with_texts(item: Item, change: Callable[[str], str]) -> Item:
    """Change the texts that may hold a file's name, which need not be UTF-8."""
    return dataclasses.replace(
        item,
        name=change(item.name),
        label=item.label and change(item.label),
        earlier=tuple(_with_texts(other, change) for other in item.earlier),
        later=tuple(_with_texts(other, change) for other in item.later),
        further=tuple(tuple(_with_texts(i, change) for i in steps) for steps in item.further),
    )


def _unescaped(name: str) -> str:
    return name.encode().decode("unicode_escape")


def _path(_: type, name: bytes) -> Path:
    return Path(os.fsdecode(name))
