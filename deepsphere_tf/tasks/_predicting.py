"""`predict`, from Python and from the command."""

from __future__ import annotations

import itertools
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from deepsphere_tf import _runs, _training
from deepsphere_tf._sources import in_memory
from deepsphere_tf._support import StrPath, one_of, say, write_text
from deepsphere_tf.tasks._finding import task_of
from deepsphere_tf.tasks._profile import Profile
from deepsphere_tf.tasks._request import Request
from deepsphere_tf.tasks._row_text import as_text
from deepsphere_tf.tasks._task import Task

_PICTURES = [".png", ".pdf", ".svg", ".jpg"]


def predict(
    model: StrPath,
    inputs: Any,
    *,
    output: StrPath | None = None,
    plot: StrPath | None = None,
    as_dataset: bool | None = None,
    jit_compile: bool | None = None,
    **options: Any,
) -> Any:
    """Apply a pretrained model or a run to files, or to data in memory.

    Args:
        model: A name from `ds.models.names()`, or the folder of a run.
        inputs: The files, or an `xarray.Dataset`, or arrays as `train` takes them, or one map.
        output: A file for the predictions: CSV, or what the model's card names.
        plot: A file for a picture.
        as_dataset: Whether to return the predictions as an `xarray.Dataset`, and write no file. By
            default that is done for data in memory, if the model gives maps and `output` is unset.
        jit_compile: Whether to compile with XLA. By default, that is done only on a GPU, and for at
            least 1,000 files.
        **options: The task's own flags, such as `start="2020-03-01"`.

    Returns:
        The data set, or else a `pandas.DataFrame` of rows. Its column `warnings` has a list of
            sentences, which is empty for an input like the training data. A file that cannot be
            read is named on standard error and has no row, and `attrs["failed"]` says why.
            `attrs["warnings"]` has the warnings about whole files, also those that give no row.

    Raises:
        ValueError: If no file could be read.

    Examples:
        >>> corners = "v 0 0 0\\nv 1 0 0\\nv 0 1 0\\nv 0 0 1\\n"
        >>> with open("tetrahedron.obj", "w") as file:
        ...     _ = file.write(corners + "f 1 3 2\\nf 1 2 4\\nf 2 3 4\\nf 1 4 3\\n")
        >>> rows = ds.tasks.predict("shapes_modelnet10", "tetrahedron.obj")
        >>> list(rows.columns), len(rows)
        (['input', 'label', 'probability', 'warnings'], 1)
    """
    if not (as_dataset or in_memory.is_data(inputs)):
        return _rows(model, inputs, output, plot, options, jit_compile)
    folder = _runs.find(model)
    gives_maps = task_of(_runs.recipe(folder)).writes_output
    if as_dataset and output:
        raise ValueError("With as_dataset=True no file is written. Leave out `output`.")
    with tempfile.TemporaryDirectory() as scratch:
        if in_memory.is_data(inputs):
            channels = _runs.metadata(folder).get("layout", {}).get("channels", ())
            inputs = in_memory.write(
                inputs, Path(scratch), in_memory.is_batch(inputs, len(channels))
            )
        if output or not gives_maps:
            rows = _rows(model, inputs, output, plot, options, jit_compile)
            return rows.rename_axis("row").to_xarray() if as_dataset else rows
        if as_dataset is False:
            raise ValueError("This model gives maps. Name a file for them with `output`.")
        first = inputs if isinstance(inputs, str | os.PathLike) else (inputs := list(inputs))[0]
        result = Path(scratch, "results", f"result{in_memory.result_ending(Path(first))}")
        result.parent.mkdir()
        rows = _rows(model, inputs, result, plot, options, jit_compile)
        if failed := rows.attrs["failed"]:
            raise ValueError(" ".join(failed.values()))
        written = [*map(Path, rows["output"])] if "output" in rows else [*result.parent.iterdir()]
        return in_memory.as_dataset(written, [*itertools.chain(*rows.attrs["warnings"].values())])


def _rows(
    model: StrPath,
    inputs: StrPath | Iterable[StrPath],
    output: StrPath | None,
    plot: StrPath | None,
    options: dict[str, Any],
    jit_compile: bool | None,
) -> pd.DataFrame:
    task, request, rows = _predictions(model, inputs, output, plot, options, jit_compile)
    if request.failed and rows.empty:
        raise ValueError(" ".join(request.failed.values()))
    if request.output and not task.writes_output:
        write_text(request.output, as_text(rows, "csv"))
    rows.attrs["failed"] = {str(path): why for path, why in request.failed.items()}
    rows.attrs["warnings"] = {
        str(path): [*doubts.values()] for path, doubts in request.warnings.items()
    }
    return rows


def print_predictions(
    model: str,
    inputs: list[Path],
    output: Path | None,
    plot: Path | None,
    options: dict[str, Any],
    jit_compile: bool | None,
    json: bool,
) -> bool:
    """Predict for the command, print or write the rows, and tell whether no file failed."""
    task, request, rows = _predictions(model, inputs, output, plot, options, jit_compile)
    if not rows.empty or (len(rows.columns) > 1 and not (json or request.failed)):
        if request.output and not task.writes_output:
            write_text(request.output, as_text(rows, "json" if json else "csv"))
            say(f"Wrote {len(rows)} rows to {request.output}.")
        else:
            sys.stdout.write(as_text(rows, "json" if json else task.screen_form))
    return not request.failed


def _predictions(
    model: StrPath,
    inputs: StrPath | Iterable[StrPath],
    output: StrPath | None,
    plot: StrPath | None,
    options: dict[str, Any],
    jit_compile: bool | None,
) -> tuple[Task, Request, pd.DataFrame]:
    folder = _runs.find(model)
    task, metadata = task_of(_runs.recipe(folder)), _runs.metadata(folder)
    if foreign := sorted(options.keys() - task.predict_options):
        raise ValueError(f"{task.recipe.model} does not take --{foreign[0].replace('_', '-')}.")
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    output, plot = (None if path is None else Path(path) for path in (output, plot))
    if plot and (type(task).answer, type(task).predict) == (Task.answer, Task.predict):
        raise ValueError(f"{task.recipe.model} does not take --plot: its task draws no picture.")
    if plot:
        one_of("the ending of --plot", plot.suffix.lower(), _PICTURES)
    for result in filter(None, [output, plot]):
        others = [*paths, *([plot] if plot and result is not plot else [])]
        if os.path.realpath(result) in map(os.path.realpath, others):
            raise ValueError(f"{result} is an input or the picture: choose another name for it.")
    files = task.files_for(paths, metadata)
    with _training.compiling(jit_compile, len(files)):
        served = task.all_outputs(_runs.load_model(folder / _runs.MODEL))
        protected = [*_runs.own_files(folder), *_read_in_folders(task, files, output)]
        profile = Profile.read(folder) or task.rough_profile(metadata)
        request = Request(served, metadata, files, output, plot, options, {}, protected, profile)
        for result in filter(None, [output, plot]):
            request.writable(result)
        if "warning" in metadata:
            say(f"Warning: {metadata['warning']}")
        return task, request, task.predict(request)


def _read_in_folders(task: Task, inputs: list[Path], output: Path | None) -> list[Path]:
    """Return the files in input folders, which `output` may replace only if it is an old result."""
    if output is None or not output.is_file() or task.is_answer(output):
        return []
    walks = (os.walk(path, followlinks=True) for path in inputs)
    return [Path(root, name) for walk in walks for root, _, names in walk for name in names]
