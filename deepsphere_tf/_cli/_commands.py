"""What each command does. Imports wait until they are needed, to keep the command quick."""

from __future__ import annotations

import json
import textwrap
from argparse import Namespace
from pathlib import Path

from deepsphere_tf import _recipes, _runs
from deepsphere_tf._cli import _exporting
from deepsphere_tf._cli._startup import start_tensorflow
from deepsphere_tf._support import one_of, printable, read_json, say


def run_list(_: Namespace) -> None:
    print("Pretrained models")
    for name, folder in sorted(_runs.published().items()):
        print(f"  {name}\n{textwrap.indent(textwrap.fill(_headline(folder), 90), ' ' * 6)}")
    print("\nModels to train, with their presets")
    for name, presets in _recipes.presets().items():
        print(f"  {name}: {', '.join(presets)}")
    _list_installed(_recipes.TASK_GROUP)
    print("\nData sets")
    for name, folder in _recipes.dataset_folders().items():
        print(f"  {name}: {_headline(folder)}")
    _list_installed(_recipes.DATASET_GROUP)


def run_demo(arguments: Namespace) -> None:
    start_tensorflow()
    from deepsphere_tf.models.cosmo import demo

    demo.run(arguments.output)


def run_prepare(arguments: Namespace) -> None:
    options = {k.removeprefix("data."): v for k, v in _recipes.parse_changes(arguments.set).items()}
    start_tensorflow()
    from deepsphere_tf.tasks import builder, prepared

    places = {"source": arguments.source, "data_dir": arguments.data_dir, "beam": arguments.beam}
    data = prepared(builder(arguments.dataset, options, **places), rebuild=arguments.rebuild)
    sizes = ", ".join(f"{split.num_examples} {name}" for name, split in data.info.splits.items())
    print(printable(f"{data.info.full_name}: {sizes} examples in {data.data_dir}"))


def run_train(arguments: Namespace) -> None:
    one_of("the model", arguments.model, _recipes.model_names())
    settings = _recipes.parse_changes(arguments.set)
    start_tensorflow()
    from deepsphere_tf import _training, tasks

    folder = tasks.train(
        arguments.model,
        settings=settings,
        preset=arguments.preset,
        output=arguments.output,
        source=arguments.source,
        data_dir=arguments.data_dir,
        split=arguments.split,
        jit_compile=arguments.jit_compile,
        rebuild=arguments.rebuild,
        restart=arguments.restart,
    )
    if _training.is_chief(_training.default_strategy()):
        _print_scores(read_json(folder / _runs.METRICS)[arguments.split], arguments.split)
        say(f"The model is in {folder}.")


def run_evaluate(arguments: Namespace) -> None:
    settings = _recipes.parse_changes(arguments.set)
    start_tensorflow()
    from deepsphere_tf import tasks

    scores = tasks.evaluate(
        arguments.model,
        settings=settings,
        source=arguments.source,
        data_dir=arguments.data_dir,
        split=arguments.split,
        rebuild=arguments.rebuild,
    )
    if arguments.json:
        print(json.dumps(scores))
    else:
        _print_scores(scores, arguments.split)


def run_predict(arguments: Namespace) -> int:
    options = {
        key.removeprefix("task_"): value
        for key, value in vars(arguments).items()
        if key.startswith("task_") and value is not None
    }
    options |= _recipes.parse_changes(arguments.set)
    start_tensorflow()
    from deepsphere_tf.tasks import show_answers

    whole = show_answers(
        arguments.model, arguments.inputs, arguments.output, arguments.plot, options, arguments.json
    )
    return int(not whole)


def run_export(arguments: Namespace) -> None:
    _exporting.lay_out(arguments.models, arguments.output, arguments.name)
    say(f"To serve them, run `docker compose up` in {arguments.output}.")


def run_equivariance(arguments: Namespace) -> None:
    from deepsphere_tf._cli import _paper_figures

    print(_paper_figures.redraw(arguments.output, arguments.nside, arguments.samples))


def _list_installed(group: str) -> None:
    for name, entry in _recipes.installed(group).items():
        print(f"  {name}: from {entry.value}")


def _headline(folder: Path) -> str:
    """The first line of a README, without its name."""
    with (folder / "README.md").open(encoding="utf-8") as readme:
        return readme.readline().strip().partition(": ")[2]


def _print_scores(scores: dict[str, dict[str, float]], split: str) -> None:
    import pandas as pd

    table = pd.DataFrame.from_dict(scores, orient="index").rename_axis(columns=split)
    table = table.rename(index=printable, columns=printable)
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
