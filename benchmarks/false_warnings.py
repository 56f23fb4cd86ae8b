"""Count the test examples of a model that its check of inputs and answers would warn of.

python benchmarks/false_warnings.py ghcn_tmax --source noaa/
"""

import argparse
from pathlib import Path

import keras

import deepsphere_tf as ds
from deepsphere_tf import _recipes, _runs
from deepsphere_tf.layers import input_sampling


def count_warnings(run: Path, source: str | None, data_dir: str | None, changes: list[str]) -> str:
    """Check each test example as if it were a file of its own."""
    task = ds.tasks.task_of(_recipes.changed(_runs.recipe(run), _recipes.parse_changes(changes)))
    places = {"data_dir": data_dir, **task.builder_arguments(source, run)}
    data = ds.tasks.prepared(ds.tasks.builder(task.recipe.dataset, task.recipe.data, **places))
    model, metadata = ds.models.load(run), ds.models.metadata(run)
    profile, sampling = ds.tasks.Profile.read(run), input_sampling(model)
    warned = []
    for _, inputs, _ in task.stream(data, "test"):
        maps = max(keras.tree.flatten(inputs), key=lambda array: array.size)
        for one, output in zip(maps, model.predict_on_batch(inputs), strict=True):
            has_deviations = "parameters" in metadata and output.ndim == 2
            answers = task.named_targets(output[:, 0] if has_deviations else output, metadata)
            warned.append(profile.input_doubts(one, sampling) | profile.prediction_doubts(answers))
    first = next(filter(None, warned), {})
    return f"{sum(map(bool, warned))} of {len(warned)} draw a warning. {' '.join(first.values())}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--source")
    parser.add_argument("--data-dir")
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    print(count_warnings(_runs.find(given.model), given.source, given.data_dir, given.set))
