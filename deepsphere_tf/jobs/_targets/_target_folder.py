"""A second folder, or a second file, that holds the targets."""

from __future__ import annotations

import collections
from pathlib import Path

from deepsphere_tf._support import Skipped
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._items import Item


class TargetFolder:
    """The files with maps at or below a path."""

    def __init__(self, path: Path) -> None:
        self.path, self._by_stem = path, collections.defaultdict(list)
        with Skipped() as skipped:
            self.files = list(filter(maps.form_of, maps.files_in(path, skipped)))
        for file in self.files:
            self._by_stem[maps.stem(file)].append(file)

    def namesakes(self, item: Item) -> list[Path]:
        """Return the files with an item's name. Of several, the folders must match too."""
        files = self._by_stem[maps.stem(item.paths[0])]
        if len(files) > 1:
            return [f for f in files if item.paths[0].match(f"{f.relative_to(self.path).parent}/*")]
        return files
