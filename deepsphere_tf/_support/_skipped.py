"""Naming the files that a reader of a folder passes over."""

from deepsphere_tf._support._progress import say

_NAMED = 20


class Skipped:
    """Collects unused files by reason, and names them when its `with` block ends."""

    def __init__(self) -> None:
        self.by_reason: dict[str, list[str]] = {}

    def add(self, label: object, reason: str) -> None:
        """`reason` completes "Skipped 3 files ...", as "that are no meshes" does."""
        self.by_reason.setdefault(reason, []).append(str(label))

    def __enter__(self) -> "Skipped":
        return self

    def __exit__(self, *_: object) -> None:
        for reason, labels in self.by_reason.items():
            more = f", and {len(labels) - _NAMED} more" if len(labels) > _NAMED else ""
            say(f"Skipped files {reason} ({len(labels)}): {', '.join(labels[:_NAMED])}{more}")
