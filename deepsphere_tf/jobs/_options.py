"""The settings that all jobs share: those of the data, `data.*`, and those of the network."""

import dataclasses
from typing import Any, Literal

import tensorflow_datasets as tfds


@dataclasses.dataclass
class DataOptions(tfds.core.BuilderConfig):
    """The settings `data.*`, which the README of `user_files` explains.

    What is empty or 0 is chosen from the files. A target that needs more subclasses this.

    Examples:
        >>> options = ds.jobs.DataOptions(name="forecast", lead="24h")
        >>> options.lead, options.test
        ('24h', 0.15)
    """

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
    gap: str | int = ""
    background: str | int | bool | list[str | int | bool] | None = None
    ignore: str | int | bool | list[str | int | bool] = ""
    noise: float | list[float] | str = 0.0
    smoothing: float | list[float] = 0.0
    select: str | dict[str, Any] = ""


@dataclasses.dataclass(frozen=True)
class JobOptions:
    """The settings of a job's network. What is empty is chosen from the data."""

    filters: tuple[int | tuple[int, ...], ...] = ()
    order: int = 3
    directions: Literal["", "none", "relative", "compass"] = ""
    positions: Literal["", "none", "latitude", "both"] = ""
    residual: bool = False
    norm: Literal["batch", "group", "layer"] = "batch"
    equivariant: bool = False
    symmetries: Literal["none", "rotations", "all"] = "none"
    """Which of those symmetries that a sky's mask has are applied at random in training."""
    from_: str = ""
    """A pretrained model or a run to fine-tune."""
    backbone: str = ""
    """A user's own network, as `module:function`."""


def refuse_option(options: DataOptions, name: str, reason: str) -> None:
    """Raise if a data option is set, since it would have no effect for the given reason."""
    default = next(field.default for field in dataclasses.fields(options) if field.name == name)
    if getattr(options, name) != default:
        raise ValueError(f"The job would not use data.{name}: {reason}. Remove the setting.")
