"""Copy a finished run into the zoo: python scripts/publish.py runs/ghcn_tmax

The SavedModel is exported afresh, and the model card is left as it is.
"""

import dataclasses
import shutil
import sys
import tempfile
from pathlib import Path

from deepsphere_tf import _runs
from deepsphere_tf._support import read_json
from deepsphere_tf.tasks import ExampleSet, task_of


def publish(run: Path) -> Path:
    recipe, metrics = _runs.recipe(run), read_json(run / _runs.METRICS)
    if "test" not in metrics:
        sys.exit(f"{run} has no test score yet. Repeat its `train` command without --split.")
    home = (
        Path(__file__).parents[1]
        / "models"
        / recipe.task.partition(".")[0]
        / "pretrained"
        / recipe.model
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name in (_runs.CONFIG, _runs.MODEL):
            shutil.copy(run / name, scratch)
        shutil.copy(run / _runs.PROFILE, scratch)
        if _runs.source(run) and (seen := ExampleSet.read(run)):
            # Names count only within their source, which is a folder of this machine.
            nowhere = 0 * seen.sources
            dataclasses.replace(seen, sources=nowhere, names=nowhere).write(Path(scratch))
        task = task_of(recipe)
        _runs.amend(Path(scratch), _runs.LOSS, _runs.loss_config(task.loss()))
        served = task.all_outputs(_runs.load_model(run / _runs.MODEL))
        _runs.finish(Path(scratch), served, _runs.metadata(run), metrics)
        shutil.rmtree(home / _runs.SAVED_MODEL, ignore_errors=True)
        shutil.copytree(scratch, home, dirs_exist_ok=True)
    home.chmod(0o755)
    return home


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(publish(Path(argument)))
