"""What each command does. Imports wait until they are needed, to keep the command quick."""

from __future__ import annotations

import shutil
import textwrap
from argparse import Namespace
from pathlib import Path

from deepsphere_tf import _recipes, _runs, _serving
from deepsphere_tf._cli import _exporting, _model_options
from deepsphere_tf._cli._startup import start_tensorflow
from deepsphere_tf._support import json_text, one_of, printable, say

# In characters. Scripts may read the zoo's tables from a pipe, and all of those fit in this.
_WIDTH_WITHOUT_SCREEN = 170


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


def run_inspect(arguments: Namespace) -> None:
    from deepsphere_tf import _sources

    found = _sources.inspect(arguments.path, _recipes.parse_changes(arguments.set))
    print("\n".join(map(printable, found.lines)))
    if arguments.plot:
        from deepsphere_tf import plot

        plot.values(
            found.sampling,
            found.example,
            title=found.title,
            label=found.unit,
            backdrop=found.backdrop,
            path=arguments.plot,
        )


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
        say(f"The model and its card are in {folder}.")
        print(tasks.Report.read(folder.resolve()).text(_screen_width()))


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
        rotated=arguments.rotated,
        jit_compile=arguments.jit_compile,
    )
    if arguments.json:
        print(json_text(scores, ascii_only=True))
    else:
        print(scores.text(_screen_width()))


def run_predict(arguments: Namespace) -> int:
    options = {
        key.removeprefix(_model_options.PREFIX): value
        for key, value in vars(arguments).items()
        if key.startswith(_model_options.PREFIX) and value is not None
    }
    options |= _recipes.parse_changes(arguments.set)
    start_tensorflow()
    from deepsphere_tf.tasks import print_predictions

    all_succeeded = print_predictions(
        arguments.model,
        arguments.inputs,
        arguments.output,
        arguments.plot,
        options,
        arguments.jit_compile,
        arguments.json,
    )
    return int(not all_succeeded)


def run_export(arguments: Namespace) -> None:
    models, name, format = arguments.models, arguments.name, arguments.format
    is_for_server = format not in _serving.FORMATS
    folder = arguments.output or Path("serving" if is_for_server else format)
    if name is not None and len(models) != 1:
        raise ValueError(f"Expected one model with --name. Received {len(models)}.")
    if arguments.remove is not None:
        if models or not is_for_server:
            raise ValueError("--remove goes with --output alone. Export in a command of its own.")
        _exporting.remove(arguments.remove, folder)
    elif is_for_server:
        _exporting.lay_out(models, folder, name)
        say(f"To start TF Serving, run `docker compose up` in {folder}.")
    else:
        _exporting.convert(models, folder, name, format)


def run_check(_: Namespace) -> int:
    start_tensorflow()
    from deepsphere_tf._cli import _checking

    return int(not _checking.check())


def run_equivariance(arguments: Namespace) -> None:
    from deepsphere_tf._cli import _paper_figures

    print(_paper_figures.redraw(arguments.output, arguments.nside, arguments.samples))


def _list_installed(group: str) -> None:
    for name, entry in _recipes.installed(group).items():
        print(f"  {name}: from {entry.value}")


def _screen_width() -> int:
    return shutil.get_terminal_size((_WIDTH_WITHOUT_SCREEN, 0)).columns


def _headline(folder: Path) -> str:
    """Return the first line of a folder's README, without the name that it begins with."""
    with (folder / "README.md").open(encoding="utf-8") as readme:
        return readme.readline().strip().partition(": ")[2]
