"""The answers of `predict` as text."""

import json

import pandas as pd

from deepsphere_tf.io import text


def as_text(rows: pd.DataFrame, form: str) -> str:
    """`form` is `json` for one object a line, `csv`, or `table` for the screen."""
    if form == "json":
        return "".join(json.dumps(row) + "\n" for row in rows.to_dict("records"))
    if form == "csv":
        safe = rows.map(lambda cell: text.spreadsheet_safe(cell) if isinstance(cell, str) else cell)
        return safe.to_csv(index=False, lineterminator="\n")
    return rows.to_string(index=False) + "\n"
