"""The settings `data.*` of the general jobs."""

import dataclasses
from typing import Literal

import tensorflow_datasets as tfds


@dataclasses.dataclass
class Options(tfds.core.BuilderConfig):
    """What is empty or 0 is chosen from the files. The README says what each means."""

    inputs: str | list[str] = ""
    target: str | list[str] = ""
    spins: list[int] | None = None
    nside: int = 0
    ordering: Literal["", "ring", "nested"] = ""
    mask: str = ""
    lead: str = ""
    history: int = 0
    radius: str = ""
    views: int = 0
    validation: float | str = 0.15
    test: float | str = 0.15

    @property
    def job(self) -> str:
        return self.name.partition("-")[0]
