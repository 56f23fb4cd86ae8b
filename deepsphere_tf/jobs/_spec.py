"""The typed, frozen description of a job's data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import msgspec

from deepsphere_tf._support import as_json
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Sampling

if TYPE_CHECKING:
    from deepsphere_tf.jobs._target import Target

Channel = maps.Channel
Layout = maps.Layout


class Statistics(msgspec.Struct, frozen=True):
    """The scale of each input channel over the training examples, in the channel's unit."""

    mean: tuple[float, ...]
    std: tuple[float, ...]
    gaps: bool
    """Whether any value is missing."""
    trend: tuple[float, ...] = ()
    """For inputs with a history, the root mean square of each map's change since the one before."""


class EarlierModel(msgspec.Struct, frozen=True):
    """What data must keep to, so that a model which exists already can be scored or fine-tuned."""

    pixels: dict[str, Any]
    """The configuration of its sampling."""
    channels: tuple[maps.Channel, ...] = ()
    """Empty for a model of the zoo that does not name them."""
    frame: str | None = None
    history: int = 1
    spacing: str = ""
    channel_count: int | None = msgspec.field(default=None, name="count")
    """The width of its input. It is known only when the model is to be fine-tuned."""
    movable: bool = False
    """Whether its weights also suit other pixels of the same resolution."""
    classes: tuple[str, ...] = ()
    values: tuple[int, ...] = ()
    """The label value of each class."""
    background: tuple[str, ...] | None = None
    parameters: tuple[str, ...] = ()
    lead: str = ""
    averaged_from: dict[str, Any] = {}
    is_stack: bool = False
    fields: dict[str, Any] = {}
    """The config of the layout of its outputs, if those are other fields than its inputs."""

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> EarlierModel | None:
        """Read the builder's argument `like`, which is empty for a model that is made anew."""
        return msgspec.convert(fields, cls, strict=False) if fields else None

    @property
    def is_fine_tuned(self) -> bool:
        """Whether the data is to train the model further. Otherwise it is to score it."""
        return self.channel_count is not None


class Splitting(msgspec.Struct, frozen=True):
    """How the examples were divided into splits, and what makes them depend on each other."""

    method: str = msgspec.field(name="division")
    """In words, such as "by time"."""
    gap: str | None = None
    """The time between the splits, as `data.gap` takes it. None in data of version 0.1.0."""
    reach: float = 0.0
    """In seconds. An example that is this close to a training example is no fair test."""
    calendar: str | None = None
    groups: dict[str, str] = {}
    """The group of each file that has one, by the name that the examples' ids begin with."""
    dates: dict[str, str] = {}
    """Likewise, the date of each file that has one but no time axis."""
    memory: float = 0.0
    """For how long the targets stay correlated: in seconds, or without dates in steps."""


class Preparation(msgspec.Struct, frozen=True):
    """How the files were read."""

    finest_nside: int = msgspec.field(name="finest")
    """The highest resolution that all of them have."""
    views: int = 1
    """How many examples each training mesh or masked sky gives."""
    mask: str = ""
    """The file with which each map was masked."""
    earlier_json: dict[str, Any] = msgspec.field(default={}, name="like")
    """The `EarlierModel` exactly as it was given, since the data's folder is named for it."""
    noise: tuple[float, ...] = ()
    """The root mean square of the noise that each channel gets whenever it is read, if any."""
    smoothing: tuple[float, ...] = ()
    """The width of each channel's beam in degrees, if the model is to smooth its inputs."""
    constant_channels: dict[str, str] = {}
    """The map of each channel that came from a file of constants, packed as text."""


class DataSpec(msgspec.Struct, frozen=True):
    """All that a job knows of its prepared data. `Job.spec(data)` gives it.

    Attributes:
        inputs: The pixels and the channels. `inputs.sampling` is the sampling, and each of
            `inputs.channels` has a `name`, a `unit`, a `spin` and a `level`.
        target: What is to be learned, with what was measured of it, such as the classes.
        statistics: The `mean` and `std` of each channel in its unit, and whether there are `gaps`.
        splitting: How the examples were divided.
        preparation: How the files were read.

    Examples:
        >>> sphere, rng = ds.Healpix(2), np.random.default_rng(0)
        >>> for n in range(8):
        ...     path = f"maps/{['cold', 'warm'][n % 2]}/{n}.fits"
        ...     ds.io.write_healpix(path, rng.normal(280, 1, sphere.size), sphere, ["T"])
        >>> data = ds.tasks.prepared(ds.tasks.builder("user_files/classify", source="maps"))
        >>> spec = ds.jobs.Classify.spec(data)
        >>> spec.inputs.names, round(spec.statistics.mean[0]), spec.target.classes
        (['T'], 280, ('cold', 'warm'))
    """

    inputs: maps.Layout
    target: Target
    statistics: Statistics
    splitting: Splitting
    preparation: Preparation

    @classmethod
    def from_json(cls, metadata: Mapping[str, Any], target_type: type[Target]) -> DataSpec:
        """Read a builder's metadata, which has the fields of all parts side by side."""
        fields = dict(metadata.items())
        return cls(
            maps.Layout.from_config(fields["layout"]),
            msgspec.convert(fields, target_type, strict=False),
            msgspec.convert(fields["statistics"], Statistics),
            msgspec.convert(fields, Splitting),
            msgspec.convert(fields, Preparation),
        )

    def to_json(self) -> dict[str, Any]:
        """Return the builder's metadata. A target's `statistics` join those of the inputs."""
        parts = self.splitting, self.preparation, self.target, self.statistics
        splitting, preparation, target, statistics = as_json(msgspec.to_builtins(parts))
        statistics |= target.pop("statistics", {})
        inputs = {"layout": self.inputs.get_config(), "statistics": statistics}
        if taken := target.keys() & {*splitting, *preparation, *inputs, "source", "manual_dir"}:
            raise ValueError(
                f"{type(self.target).__name__} has a field `{min(taken)}`, but the prepared data "
                "stores something else under that name. Rename the field."
            )
        return splitting | preparation | target | inputs

    @property
    def sampling(self) -> Sampling:
        """The pixels of the model's input."""
        return self.inputs.sampling

    @property
    def earlier_model(self) -> EarlierModel | None:
        """The model that the data was prepared to suit, if there is one."""
        return EarlierModel.from_json(self.preparation.earlier_json)
