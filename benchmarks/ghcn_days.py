"""Choosing the day models by cross-validation: python benchmarks/ghcn_days.py FOLDER

FOLDER holds GHCN-Daily. The training year is cut into blocks of two weeks, which are dealt to three
folds. Each figure is the mean error in days on the held-out blocks, after the last epoch. The same
command resumes where it was stopped.
"""

import dataclasses
import functools
import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf.datasets.ghcn import Ghcn
from deepsphere_tf.models.ghcn import DayOfYear

FOLDS, BLOCK = 3, 14
SHARED = {
    **{"filters": [16, 32, 32], "learning_rate": 2e-2, "schedule": "cosine", "monitor": "loss"},
    **{"k": 5, "normalized": True, "embedding": 12, "dropout": 0.2},
}
CANDIDATES = {"order": [0, 4], "epochs": [5, 20]}


class Fold(DayOfYear):
    """Its validation split is a part of the training year."""

    @dataclasses.dataclass(frozen=True)
    class Options(DayOfYear.Options):
        fold: int = 0

    options: Options

    def examples_with_pairs(
        self, data: ds.tasks.Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        dates = training_dates(data)
        held_out = np.arange(len(dates)) // BLOCK % FOLDS == self.options.fold
        wanted = dates[held_out == (split == "validation")]
        pairs = super().examples_with_pairs(data, "train", epoch)
        pairs = pairs.filter(lambda example, _: tf.reduce_any(example["date"] == wanted))
        return pairs.apply(tf.data.experimental.assert_cardinality(len(wanted)))


@functools.cache
def training_dates(data: ds.tasks.Builder) -> np.ndarray:
    return np.sort([example["date"].numpy() for example in data.as_dataset("train")])


def main(folder: str) -> None:
    data, rows = Ghcn(source=folder), []
    for element, *values, fold in itertools.product(
        ["tmax", "prcp"], *CANDIDATES.values(), range(FOLDS)
    ):
        settings = {"element": element, **dict(zip(CANDIDATES, values, strict=True)), "fold": fold}
        output = Path("runs/ghcn_days", "_".join(map(str, settings.values())))
        if not (output / "metrics.json").exists():
            ds.tasks.train(
                Fold, data, settings=SHARED | settings, output=output, split="validation"
            )
        scores = pd.read_json(output / "metrics.json")["validation"]
        rows.append(settings | {name: scores[name]["days_off"] for name in ("model", "ridge")})
    table = pd.DataFrame(rows).groupby(["element", *CANDIDATES])[["model", "ridge"]].mean()
    print(table.round(1).to_string())


if __name__ == "__main__":
    main(sys.argv[1])
