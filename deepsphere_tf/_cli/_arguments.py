"""The arguments of the `deepsphere-tf` command."""

import argparse
import os
import sys
import warnings
from pathlib import Path
from typing import NoReturn

from deepsphere_tf import __version__, _recipes, _serving
from deepsphere_tf._cli import _commands, _errors, _model_options
from deepsphere_tf._support import printable


def main(argv: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _errors.show_warning
            return arguments.run(arguments) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.traceback or not _errors.is_user_error(error):
            raise
        _errors.show_error(error)
        return 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="deepsphere-tf", description="Deep learning on the sphere.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, add_help: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", add_help=add_help
        )
        sub.set_defaults(run=getattr(_commands, f"run_{name}"))
        return sub

    def set_flag(sub: argparse.ArgumentParser, meaning: str) -> None:
        sub.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=meaning)

    def data_flags(sub: argparse.ArgumentParser, example: str) -> None:
        sub.add_argument(
            "--source", type=Path, help="the raw files, if the data is not yet prepared"
        )
        sub.add_argument("--data-dir", type=Path, help="for prepared data (default: TFDS's folder)")
        sub.add_argument("--rebuild", action="store_true", help="prepare the data again")
        set_flag(sub, f"change a setting, as in {example}")

    def jit_flag(sub: argparse.ArgumentParser, default: str) -> None:
        meaning = f"compile with XLA (default: {default})"
        sub.add_argument("--jit-compile", action=argparse.BooleanOptionalAction, help=meaning)

    model_help = "a name from `list`, or the folder of a run"

    sub = command("demo", "train, export and apply a small model on simulated skies")
    sub.add_argument(
        "--output", type=Path, default=Path("demo_output"), help="default: %(default)s"
    )

    command("list", "show the pretrained models, the training presets and the data sets")

    sub = command("inspect", "say how `train` would read a file or a folder")
    sub.add_argument("path", type=Path, metavar="PATH")
    sub.add_argument("--plot", type=Path, metavar="PICTURE", help="draw one example, as in map.png")
    set_flag(sub, "data.inputs, data.select, data.ordering, data.mask or data.nside")

    sub = command("prepare", "build a TFDS data set from raw files")
    datasets = ", ".join(_recipes.dataset_names())
    sub.add_argument("dataset", metavar="DATASET[/CONFIGURATION]", help=datasets)
    data_flags(sub, "start=2015-01-01")
    sub.add_argument("--beam", action="store_true", help="build with Apache Beam")

    sub = command("train", "train a model, or resume its training")
    sub.add_argument("model", help=", ".join(_recipes.model_names()))
    sub.add_argument("--preset", help="a preset from `list` (default: the model's first)")
    sub.add_argument("--output", type=Path, help="the run's folder (default: runs/MODEL)")
    data_flags(sub, "epochs=10, or data.KEY=VALUE for the data set")
    sub.add_argument(
        "--split", default="test", help="to score at the end; use validation while you tune"
    )
    sub.add_argument(
        "--restart", action="store_true", help="set the run in --output aside, and train anew"
    )
    jit_flag(sub, "as Keras chooses, which is on one GPU")

    sub = command("evaluate", "score a model beside its baselines")
    sub.add_argument("model", help=model_help)
    data_flags(sub, "dataset=NAME or data.KEY=VALUE")
    sub.add_argument("--split", default="test", help="default: %(default)s")
    sub.add_argument("--json", action="store_true", help="print JSON instead of a table")
    sub.add_argument(
        "--rotated", action="store_true", help="compare the scores on upright and on turned maps"
    )
    jit_flag(sub, "on a GPU, for 1,000 examples or more")

    sub = command("predict", "apply a model to your files", add_help=False)
    sub.add_argument("model", help=model_help)
    sub.add_argument("inputs", type=Path, nargs="+", metavar="INPUT")
    sub.add_argument("--output", type=Path, help="the file for the predictions")
    sub.add_argument("--plot", type=Path, metavar="PICTURE", help="draw the result, as in map.png")
    sub.add_argument("--json", action="store_true", help="one JSON object a line")
    set_flag(sub, "give an option of another package's task")
    jit_flag(sub, "on a GPU, for 1,000 files or more")
    _model_options.add_to(sub)

    sub = command("export", "lay models out for TF Serving, or write them for ONNX or LiteRT")
    sub.add_argument(
        "models",
        nargs="*",
        metavar="MODEL",
        help=f"{model_help}, or a .keras file (default: the zoo)",
    )
    sub.add_argument("--output", type=Path, help="a folder (default: serving, onnx or litert)")
    formats = ["saved_model", *_serving.FORMATS]
    sub.add_argument("--format", choices=formats, default=formats[0], help="default: %(default)s")
    sub.add_argument("--name", help="to serve one model under (default: its folder's or file's)")
    sub.add_argument("--remove", metavar="NAME", help="take a model out of the server's folder")

    command("check", "test whether this machine computes rightly, and print a report")

    sub = command(
        "equivariance", "redraw the paper's figures of equivariance error and kernel width"
    )
    sub.add_argument(
        "--output", type=Path, default=Path("equivariance"), help="default: %(default)s"
    )
    sub.add_argument("--nside", type=int, default=32, help="default: %(default)s")
    sub.add_argument(
        "--samples", type=int, default=16, help="signals a degree (default: %(default)s)"
    )
    return parser
