"""The options that models add to `predict`, and the help that shows only one model's."""

import argparse
from typing import Any

from deepsphere_tf import _recipes, _runs
from deepsphere_tf._cli._startup import start_tensorflow
from deepsphere_tf._support import printable

PREFIX = "task_"
"""It sets a model's options apart from the command's own, among the parsed arguments."""


def add_to(parser: argparse.ArgumentParser) -> None:
    """Add the options of all models, hidden, and a `--help` that shows those of the given one."""
    group = parser.add_argument_group("options of this model")
    actions = {}
    for flag in _meanings("predict"):
        name, metavar = flag.replace("-", "_"), flag.rpartition("-")[2].upper()
        actions[name] = group.add_argument(f"--{flag}", dest=PREFIX + name, metavar=metavar)
    for flag in _meanings("switches"):
        actions[flag] = group.add_argument(
            f"--{flag}", dest=PREFIX + flag, action="store_const", const=True
        )
    for action in actions.values():
        action.help = argparse.SUPPRESS

    class Help(argparse.Action):
        def __call__(self, _: Any, given: Any, value: Any, __: Any = None) -> None:
            if model := given.model or value:
                try:
                    _reveal(model, actions, parser)
                except (ValueError, OSError) as error:
                    parser.error(str(error))
            else:
                parser.epilog = "Most models have options of their own: see `predict MODEL --help`."
            parser.print_help()
            parser.exit()

    meaning = "show this help, with the options of the model that you name"
    parser.add_argument("-h", "--help", action=Help, nargs="?", metavar="MODEL", help=meaning)


def _reveal(
    model: str, actions: dict[str, argparse.Action], parser: argparse.ArgumentParser
) -> None:
    recipe = _runs.recipe(_runs.find(model))
    start_tensorflow()
    from deepsphere_tf.tasks import task_of

    folder, options = recipe.task.partition(".")[0], task_of(recipe).predict_options
    meanings = _meanings("predict", folder) | _meanings("switches", folder)
    for name in actions.keys() & options:
        actions[name].help = meanings[name.replace("_", "-")]
    if others := sorted(set(options) - actions.keys()):
        listed = printable(", ".join(others)).replace("%", "%%")
        parser.epilog = f"With --set, this model also takes {listed}."


def _meanings(table: str, preferred: str = "general") -> dict[str, str]:
    """Return each flag's meaning: that of the `preferred` task folder, where it has one."""
    by_folder = _recipes.predict_flags(table)
    meanings: dict[str, str] = {}
    for flags in *by_folder.values(), by_folder.get(preferred, {}):
        meanings |= flags
    return meanings
