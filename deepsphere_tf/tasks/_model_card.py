"""The short model card that each run gets."""

from __future__ import annotations

import dataclasses
import json
import textwrap
from pathlib import Path

from deepsphere_tf import __version__
from deepsphere_tf._recipes import SETTINGS
from deepsphere_tf._support import as_json, printable
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._report import Report
from deepsphere_tf.tasks._task import Task

MODEL_CARD = "MODEL_CARD.md"


def model_card(task: Task, data: Builder, report: Report, parameters: int, best_epoch: int) -> str:
    """Return Markdown that says what a model was trained on, and how, and how well it does."""
    recipe, description = task.recipe, task.describe(data)
    source = data.metadata.get("source")
    sizes = ", ".join(f"{split.num_examples} {name}" for name, split in data.info.splits.items())
    about_data = [
        f"Data set: {recipe.dataset}" + (f", from {Path(source).name}" if source else ""),
        f"Splits: {sizes}",
        *task.data_summary(data),
        *(
            f"{key.title()}: {description[key]}"
            for key in ("input", "output")
            if key in description
        ),
    ]
    fields = dataclasses.asdict(recipe)
    unused = task.unused_settings(data)
    settings = {name: fields[name] for name in SETTINGS}
    settings |= {name: value for name, value in recipe.options.items() if name not in unused}
    settings |= {f"data.{name}": value for name, value in recipe.data.items()}
    sections = [
        f"# {printable(recipe.model)}",
        f"A model of {parameters:,} parameters, with the weights of epoch {best_epoch} of "
        f"{recipe.epochs}. This card was written by deepsphere-tf {__version__}.",
        *([f"**{description['warning']}**"] if "warning" in description else []),
        "## Data",
        _verbatim(about_data),
        "## Settings",
        _verbatim([setting_text(name, value) for name, value in settings.items() if value != ""]),
        "## Report",
        _verbatim(report.text().splitlines()),
    ]
    return "\n\n".join(sections) + "\n"


def setting_text(name: str, value: object) -> str:
    """Return a setting as `--set` takes it."""
    text = value if isinstance(value, str) else json.dumps(as_json(value), ensure_ascii=False)
    return f"{name}={text}"


def _verbatim(lines: list[str]) -> str:
    """Indent lines as a block of code, so that no name of the user's is read as Markdown."""
    return textwrap.indent("\n".join(map(printable, lines)), "    ")
