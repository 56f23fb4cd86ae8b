"""The answers of `predict` as text."""

import json
from typing import Any

import pandas as pd

from deepsphere_tf._support import printable
from deepsphere_tf.io import text


def as_text(rows: pd.DataFrame, form: str) -> str:
    """`form` is `json` for one object a line, `csv`, or `table` for the screen."""
    if form == "json":
        return "".join(json.dumps(row) + "\n" for row in rows.to_dict("records"))

    def safe(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return text.spreadsheet_safe(printable(cell)) if form == "csv" else printable(cell)

    shown = rows.map(safe).rename(columns=safe)
    if form == "csv":
        return shown.to_csv(index=False, lineterminator="\n")
    return shown.to_string(index=False) + "\n"
