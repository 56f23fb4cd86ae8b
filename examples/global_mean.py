"""A job of one's own: from some fields, estimate the global mean of another."""

from typing import Any, Self

import keras
import numpy as np
from msgspec.structs import replace

import deepsphere_tf as ds


class MeanOfField(ds.jobs.Target, frozen=True):
    """The mean, by area, of the variable that `data.target` names."""

    channel: ds.jobs.Channel = ds.jobs.Channel("")
    mean: float = 0.0
    std: float = 1.0

    def with_source(self, source: ds.jobs.Source) -> tuple[Self, list[ds.jobs.Item]]:
        if source.options.target not in source.channels:
            raise ValueError(f"Set data.target to one of {', '.join(source.channels)}.")
        return replace(self, channel=source.channels[source.options.target]), source.items

    def withheld_channels(self) -> list[str]:
        return [self.channel.name]

    def read(self, item: ds.jobs.Item, inputs: np.ndarray, files: ds.jobs.ExampleFiles) -> Any:
        field = files.channels(item, (self.channel,))
        areas = files.layout.sampling.areas[:, None] * np.isfinite(field)
        return np.nansum(field * areas, axis=0, keepdims=True) / areas.sum()

    def measured(self, examples: Any, layout: ds.jobs.Layout, source: ds.jobs.Source) -> Self:
        first_split = next(iter(examples.values()))
        means = [target.item() for _, target in first_split()]
        return replace(self, mean=float(np.mean(means)), std=float(np.std(means)))

    def head(self, features: ds.jobs.Features, spec: ds.jobs.DataSpec) -> Any:
        standardised = keras.layers.Dense(1)(features.pooled())
        return keras.layers.Rescaling(self.std, self.mean, name="global_mean")(standardised)

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return keras.losses.MeanSquaredError()

    def baselines(self, data: ds.jobs.JobData) -> dict[str, Any]:
        return {"constant": lambda inputs: np.full((len(inputs), 1), self.mean)}

    def score(self, methods: Any, data: ds.jobs.JobData, split: str) -> tuple:
        examples = list(data.predicted(methods, split))
        truth = np.array([example.target for example in examples])
        outputs = {name: np.array([e.outputs[name] for e in examples]) for name in methods}
        rmse = ds.tasks.Measure.rmse("rmse", truth, outputs, self.channel.unit)
        return ds.tasks.Evaluation(measures=[rmse]), None

    def predict(self, file: ds.jobs.InputFile) -> list[dict[str, Any]]:
        return [
            {"step": step, self.channel.name: file.apply_model(file.read_checked(step)).item()}
            for step in range(file.maps.steps)
        ]


class GlobalMean(ds.jobs.Job):
    """Train it with `ds.tasks.train(GlobalMean, source=..., settings={"data.target": NAME})`."""

    target = MeanOfField
