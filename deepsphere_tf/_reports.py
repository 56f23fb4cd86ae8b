"""How `predict` gives its answers."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import pandas as pd

from deepsphere_tf._files import write_text
from deepsphere_tf._progress import say, track
from deepsphere_tf._task import Request
from deepsphere_tf._text import spreadsheet_safe

T = TypeVar("T")


def write_rows(rows: pd.DataFrame, request: Request, on_screen: str = "table") -> None:
    """JSON lines if asked for; otherwise CSV in a file, and a table or CSV on screen."""
    if rows.empty:
        return
    if request.json:
        text = "".join(json.dumps(row) + "\n" for row in rows.to_dict("records"))
    elif request.output or on_screen == "csv":
        safe = rows.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell)
        text = safe.to_csv(index=False, lineterminator="\n")
    else:
        text = rows.to_string(index=False) + "\n"
    if request.output:
        write_text(request.output, text)
        say(f"Wrote {len(rows)} rows to {request.output}.")
    else:
        sys.stdout.write(text)


def each_readable(inputs: list[Path], answer: Callable[[Path], T]) -> Iterator[tuple[Path, T]]:
    """Answer for each file. A bad one is reported, and does not cost the others their answers."""
    for path in track(inputs, "Predicting", len(inputs)):
        try:
            result = answer(path)
        except (OSError, ValueError) as error:
            say(f"error: {error}" if str(path) in str(error) else f"error: {path}: {error}")
        else:
            yield path, result


def path_for(wanted: Path, source: Path, request: Request) -> Path:
    """Where one input's result goes: with several inputs, their number and name are added."""
    if len(request.inputs) == 1:
        return wanted
    return wanted.with_stem(f"{wanted.stem}-{request.inputs.index(source) + 1}-{source.stem}")
