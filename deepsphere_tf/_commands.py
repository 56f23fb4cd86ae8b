"""What each command does. Imports wait until they are needed, to keep the command quick."""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import sys
import tempfile
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from deepsphere_tf import _recipes, _runs, models
from deepsphere_tf._checks import one_of
from deepsphere_tf._files import read_json
from deepsphere_tf._layout import folders_with
from deepsphere_tf._progress import say

if TYPE_CHECKING:
    from deepsphere_tf._builder import Builder
    from deepsphere_tf._task import Scores


def run_list(_: Namespace) -> None:
    print("Pretrained models")
    for name, folder in sorted(models._published().items()):
        print(f"  {name}\n{textwrap.indent(textwrap.fill(_headline(folder), 90), ' ' * 6)}")
    print("\nModels to train, with their presets")
    for name, presets in _recipes.presets().items():
        print(f"  {name}: {', '.join(presets)}")
    print("\nData sets")
    for folder in folders_with("datasets", "CITATIONS.bib"):
        print(f"  {folder.name}: {_headline(folder)}")


def run_demo(arguments: Namespace) -> None:
    (task,) = folders_with("models", "demo.py")
    _start_tensorflow()
    importlib.import_module(f"deepsphere_tf.models.{task.name}.demo").run(arguments.output)


def run_prepare(arguments: Namespace) -> None:
    options = {k.removeprefix("data."): v for k, v in _recipes.parse_changes(arguments.set).items()}
    _start_tensorflow()
    data = _data(arguments.dataset, {**options, "beam": arguments.beam}, arguments)
    sizes = ", ".join(f"{split.num_examples} {name}" for name, split in data.info.splits.items())
    print(f"{data.info.full_name}: {sizes} examples in {data.data_dir}")


def run_train(arguments: Namespace) -> None:
    recipe = _recipes.resolve(arguments.model, arguments.preset)
    folder = arguments.output or Path("runs", recipe.model)
    if (folder / _runs.CONFIG).exists() and _runs.recipe(folder).task == recipe.task:
        # A run goes on as it began, even if its preset has since chosen a new option.
        recipe.options.update(_recipes.later_options(_runs.stored_recipe(folder)))
    recipe = _recipes.changed(recipe, arguments.set)
    _start_tensorflow()
    from deepsphere_tf import _distribute, _training

    strategy = _distribute.default_strategy()
    chief = _distribute.is_chief(strategy)
    data = _data(recipe.dataset, {**recipe.data, "wait": not chief}, arguments)
    _training.train(recipe, data, folder, strategy, arguments.split, arguments.jit_compile)
    if chief:
        _print_scores(read_json(folder / _runs.METRICS)[arguments.split], arguments.split)
        say(f"The model is in {folder}.")


def run_evaluate(arguments: Namespace) -> None:
    folder = models._folder(arguments.model)
    recipe = _recipes.changed(_runs.recipe(folder), arguments.set)
    _start_tensorflow()
    from deepsphere_tf._task import Task

    data = _data(recipe.dataset, recipe.data, arguments)
    scores = Task.of(recipe).evaluate(_runs.load_model(folder / _runs.MODEL), data, arguments.split)
    if arguments.json:
        print(json.dumps(scores))
    else:
        _print_scores(scores, arguments.split)


def run_predict(arguments: Namespace) -> int:
    folder = models._folder(arguments.model)
    recipe, metadata = _runs.recipe(folder), _runs.metadata(folder)
    options = {
        key.removeprefix("task_"): value
        for key, value in vars(arguments).items()
        if key.startswith("task_") and value is not None
    }
    own = _recipes.task_files().get(recipe.task.partition(".")[0], {}).get("predict", {})
    if foreign := sorted(options.keys() - own.keys()):
        raise ValueError(f"{recipe.model} does not take --{foreign[0]}.")
    for result in filter(None, [arguments.output, arguments.plot]):
        if result.resolve() in [path.resolve() for path in arguments.inputs]:
            raise ValueError(f"{result} is an input: choose another name for the result.")
    if arguments.plot:
        one_of(
            "the ending of --plot", arguments.plot.suffix.lower(), [".png", ".pdf", ".svg", ".jpg"]
        )
    if "warning" in metadata:
        say(f"Warning: {metadata['warning']}")
    _start_tensorflow()
    from deepsphere_tf._task import Request, Task

    request = Request(arguments.inputs, arguments.output, arguments.plot, arguments.json, options)
    failed = Task.of(recipe).predict(_runs.load_model(folder / _runs.MODEL), metadata, request)
    return int(failed > 0)


def run_export(arguments: Namespace) -> None:
    from deepsphere_tf import _serving

    if any(name.endswith(".keras") for name in arguments.models):
        _start_tensorflow()
    for name in arguments.models or models.names():
        print(_serving.add_model(name, arguments.output))
    _serving.write_configuration(arguments.output)
    say(f"To serve them, run `docker compose up` in {arguments.output}.")


def run_equivariance(arguments: Namespace) -> None:
    from deepsphere_tf import _paper_figures

    print(_paper_figures.redraw(arguments.output, arguments.nside, arguments.samples))


def _headline(folder: Path) -> str:
    """The first line of a README, without its name."""
    with (folder / "README.md").open(encoding="utf-8") as readme:
        return readme.readline().strip().partition(": ")[2]


def _data(name: str, options: dict, arguments: Namespace) -> Builder:
    from deepsphere_tf._builder import prepared

    # TFDS prints its progress on standard output, which is for results.
    with contextlib.redirect_stdout(sys.stderr):
        return prepared(name, source=arguments.source, data_dir=arguments.data_dir, **options)


def _print_scores(scores: Scores, split: str) -> None:
    import pandas as pd

    table = pd.DataFrame.from_dict(scores, orient="index").rename_axis(columns=split)
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))


def _start_tensorflow() -> None:
    """Import TensorFlow without its start-up notices, which no setting turns off."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Otherwise every large tensor is fresh memory, and its page faults cost a tenth of a step.
    os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "true")
    os.environ.setdefault("TF_CPU_BFC_MEM_LIMIT_IN_MB", str(2**30))  # Its own limit is 64 GB.
    with _held_back_stderr():
        import tensorflow as tf

        tf.config.list_physical_devices()
    tf.get_logger().setLevel("ERROR")
    from absl import logging

    logging.set_verbosity(logging.ERROR)


@contextlib.contextmanager
def _held_back_stderr() -> Iterator[None]:
    """Show what native code writes to standard error only if the block fails."""
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)
