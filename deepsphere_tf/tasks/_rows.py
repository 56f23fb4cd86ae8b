"""Collecting the rows that `predict` returns, each with its warnings."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from deepsphere_tf._support import say, track
from deepsphere_tf.tasks._request import Request

WARNINGS = "warnings"

Rows = dict[str, Any] | list[dict[str, Any]]
"""The prediction for one file: a row of the result's table, or several."""


def collect_rows(request: Request, predict_file: Callable[[Path], Rows]) -> pd.DataFrame:
    """Predict for each input. A file that raises is entered in `request.failed`, and has no row."""
    names, rows = [], []
    for path in track(request.inputs, "Predicting", len(request.inputs)):
        try:
            with _noting_warnings(request, path):
                result = predict_file(path)
            new_rows = _with_warnings(
                result if isinstance(result, list) else [result], request, path
            )
        except Exception as error:  # Other libraries' readers raise almost anything.
            is_plain = isinstance(error, OSError | ValueError | ImportError)
            cause = str(error) if is_plain else repr(error)
            request.failed[path] = cause if str(path) in cause else f"{path}: {cause}"
            say(f"error: {request.failed[path]}")
            continue
        names += [row.pop("input", str(path)) for row in new_rows]
        rows += new_rows
    # The strings of pandas cannot hold a file name that is not UTF-8.
    inputs = pd.Series(names, dtype=object)
    table = pd.DataFrame(rows, inputs.index)
    table.insert(0, "input", inputs)
    return table[sorted(table, key=lambda column: column == WARNINGS)]


def summarise_warnings(by_row: Sequence[Sequence[str]], prefix: str, noun: str) -> None:
    """Say in one line how many of some predictions have warnings, and which the first has."""
    if warned := [messages for messages in by_row if messages]:
        share = f"{len(warned)} of the {len(by_row)} {noun} draw warnings, such as: "
        say(f"Warning: {prefix}{share if len(by_row) > 1 else ''}{' '.join(warned[0])}")


@contextlib.contextmanager
def _noting_warnings(request: Request, path: Path) -> Iterator[None]:
    """Keep for an input's rows the Python warnings that name it. They are still shown."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(
            message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any
        ) -> None:
            if category is UserWarning and path.name in (text := str(message)):
                request.warnings.setdefault(path, {})[text] = text.removeprefix(f"{path}: ")
            show(message, category, *args, **kwargs)

        warnings.showwarning = note
        yield


def _with_warnings(
    rows: list[dict[str, Any]], request: Request, path: Path
) -> list[dict[str, Any]]:
    """Give each row of an input the input's warnings, and then any that the row has itself."""
    by_row = [row.get(WARNINGS, []) for row in rows]
    if not all(isinstance(messages, list) for messages in by_row):
        return list(map(dict, rows))  # A user's task has another meaning for that column.
    summarise_warnings(by_row, f"{path}: ", "predictions")
    of_input = request.warnings.get(path, {}).values()
    pairs = zip(rows, by_row, strict=True)
    return [row | {WARNINGS: [*of_input, *messages]} for row, messages in pairs]
