"""Reporting the files that were skipped while a folder was read."""

from deepsphere_tf._support._progress import say

_MAX_LISTED = 20


class Skipped:
    """A record of skipped files by reason, which is printed when its `with` block ends."""

    def __init__(self) -> None:
        self.by_reason: dict[str, list[str]] = {}

    def add(self, label: object, reason: str) -> None:
        """Record a skipped file. `reason` follows "Skipped files", as in "that are empty"."""
        self.by_reason.setdefault(reason, []).append(str(label))

    def __enter__(self) -> "Skipped":
        return self

    def __exit__(self, *_: object) -> None:
        for reason, labels in self.by_reason.items():
            more = f", and {len(labels) - _MAX_LISTED} more" if len(labels) > _MAX_LISTED else ""
            say(f"Skipped files {reason} ({len(labels)}): {', '.join(labels[:_MAX_LISTED])}{more}")
