"""The model of `translate`: its layers, and how they are joined."""

from __future__ import annotations

import dataclasses
from typing import Any

import keras

from deepsphere_tf.jobs._backbones import Backbone, Features, features_from, with_positions
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._spec import DataSpec, Layout
from deepsphere_tf.layers import series
from deepsphere_tf.samplings import LatLon


@dataclasses.dataclass(frozen=True)
class Parts:
    """The layers of a model. In a model, each has the name that it has here."""

    guessed_time: series.GuessedTime
    clock: series.Clock
    input_normals: series.Normals
    normals: series.Normals
    departures: series.Departures
    regridding: keras.Model
    filter: keras.Model
    surroundings: keras.Model
    ridge: series.LocalRidge
    translation: series.Translation
    fields: series.Outline
    told: series.Told | None = None
    patterns: series.PatternFill | None = None
    network: keras.Model | None = None
    """It corrects the linear start, from what it is `told`."""
    pretrained: keras.Model | None = None
    """Another job's network, which does so from the raw maps."""

    @classmethod
    def of(cls, model: keras.Model) -> Parts:
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{layer.name: layer for layer in model.layers if layer.name in names})

    def with_network(
        self, spec: DataSpec, fields: Layout, options: JobOptions, backbone: Backbone | None
    ) -> Parts:
        """Return copies of the fitted layers, with a new network whose correction is zero."""
        parts = self._copied()
        told = keras.Input(self._start(*self._inputs())[-1].shape[1:])
        spins = network_spins(fields, 2 * fields.spins + 2 * spec.inputs.spins)
        x = with_positions(told, spec, options.positions)
        features = features_from(told, x, spins, fields.sampling, options, backbone)
        return dataclasses.replace(parts, network=_corrector(features, fields, "network"))

    def with_pretrained(self, features: Features, fields: Layout) -> Parts:
        """Return copies of the fitted layers, with a new last layer on a pretrained network."""
        features = dataclasses.replace(features, sampling=fields.sampling)
        pretrained = _corrector(features, fields, "pretrained")
        return dataclasses.replace(self._copied(), told=None, pretrained=pretrained)

    def of_maps(self, maps: Any) -> Any:
        """Return the output for maps alone, whose time is inferred."""
        return self._outlined(maps, self.clock(self.guessed_time(maps)))

    def dated(self) -> keras.Model:
        """Return the model of `maps` and their `time`."""
        inputs = {
            "maps": self._inputs()[0],
            "time": keras.Input((3,), dtype="float32", name="time"),
        }
        outputs = self._outlined(inputs["maps"], self.clock(inputs["time"]))
        return keras.Model(inputs, outputs, name="dated")

    @property
    def has_cycles(self) -> bool:
        """Whether the time matters."""
        return any(x.array("amplitudes").numpy().any() for x in (self.input_normals, self.normals))

    def linear(self) -> Parts:
        """Return the parts without the network."""
        return dataclasses.replace(self, network=None, pretrained=None)

    def of_clock(self, outlined: bool = True) -> keras.Model:
        """Return the model of `[maps, clock]`. Unless it is `outlined`, it never gives NaN."""
        inputs = self._inputs()
        return keras.Model(
            inputs, self._outlined(*inputs) if outlined else self._fields(*inputs)[0]
        )

    def trainee(self) -> keras.Model:
        """Return what is trained. The patterns are left out, since they know the training maps."""
        return dataclasses.replace(self, patterns=None).of_clock(outlined=False)

    def _copied(self) -> Parts:
        return Parts(**{name: series.copied(x) for name, x in vars(self).items() if x is not None})

    def _inputs(self) -> list[Any]:
        shapes = {"maps": self.input_normals.array("mean").shape, "clock": (1, len(series.TERMS))}
        return [keras.Input(tuple(shape), dtype="float32", name=n) for n, shape in shapes.items()]

    def _start(self, maps: Any, clock: Any) -> tuple[Any, ...]:
        """Return the climatology, the linear estimate, the inputs' presence and what is told."""
        (input_normals, usual), (normals, levels) = self.input_normals(clock), self.normals(clock)
        departures = self.departures([maps, input_normals])
        anomalies, presence, usual = self.regridding([*departures, usual])
        features = self.surroundings(anomalies)
        start = self.ridge([features, self.filter([anomalies, presence])])
        told = self.told and self.told([start, levels, anomalies, usual, presence, features])
        return normals, start, departures, presence, told

    def _fields(self, maps: Any, clock: Any) -> tuple[Any, Any]:
        normals, start, departures, presence, told = self._start(maps, clock)
        further = {}
        if self.network is not None:
            further["correction"] = self.network(told)
        if self.pretrained is not None:
            further["correction"] = self.pretrained(maps)
        if self.patterns is not None:
            further["fill"] = self.patterns(list(departures))
        return self.translation([maps, normals, start], **further), presence

    def _outlined(self, maps: Any, clock: Any) -> Any:
        return self.fields(list(self._fields(maps, clock)))


def network_spins(fields: Layout, spins: tuple[int, ...]) -> tuple[int, ...]:
    """On a grid east and north are well defined, and components as scalars cost far less."""
    return () if isinstance(fields.sampling, LatLon) else spins


def _corrector(features: Features, fields: Layout, name: str) -> keras.Model:
    """Return the model of each target's correction, and then of its deviation's log."""
    spins = network_spins(fields, fields.spins + (0,) * len(fields.spins))
    outputs = features.per_pixel(2 * len(fields.spins), spins, residual=True)
    return keras.Model(features.inputs, outputs, name=name)
