"""The rows of `predict` as text."""

from typing import Any

import pandas as pd

from deepsphere_tf._support import json_text, printable
from deepsphere_tf.io import text
from deepsphere_tf.tasks._rows import WARNINGS


def as_text(rows: pd.DataFrame, form: str) -> str:
    """Format rows as `json`, with one object a line, as `csv`, or as a `table` for the screen."""
    if form == "json":
        return "".join(json_text(row, ascii_only=True) + "\n" for row in rows.to_dict("records"))
    if WARNINGS in rows and all(isinstance(cell, list) for cell in rows[WARNINGS]):
        rows = rows.assign(**{WARNINGS: rows[WARNINGS].map(" ".join)})
        # On the screen they have been printed already, and would make the table too wide.
        rows = rows.drop(columns=WARNINGS) if form == "table" else rows

    def safe(cell: Any) -> Any:
        if isinstance(cell, list) and form == "table":
            return printable(_shortened(cell))
        if not isinstance(cell, str):
            return cell
        return text.spreadsheet_safe(printable(cell)) if form == "csv" else printable(cell)

    shown = rows.map(safe).rename(columns=safe)
    if form == "csv":
        return shown.to_csv(index=False, lineterminator="\n")
    return shown.to_string(index=False) + "\n"


def _shortened(cell: Any) -> str:
    """Round the numbers in lists, such as a covariance's, which pandas would print in full."""
    if isinstance(cell, list):
        return f"[{', '.join(map(_shortened, cell))}]"
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)
