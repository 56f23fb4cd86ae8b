"""The one report that every task's scores end in."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from deepsphere_tf import _runs
from deepsphere_tf._support import StrPath, printable, read_json
from deepsphere_tf.tasks._comparison import (
    MODEL,
    Comparison,
    Evaluation,
    Scores,
    compare,
    is_baseline,
)
from deepsphere_tf.tasks._identity import Identity

_VERDICTS = {
    "better": "better than",
    "worse": "worse than",
    "not distinguishable": "not distinguishable from",
}


class Report(dict[str, dict[str, float]]):
    """A model's scores beside its baselines', on the same examples, and whether it beats them.

    It is a dictionary of figures by method, and prints as the command shows it. For each figure
    that decides, the row `model` also has NAME_difference, which is the model's figure minus the
    best baseline's, and the ends of its 95% interval, NAME_difference_low and NAME_difference_high.

    Attributes:
        comparisons: One for each figure that decides. Each has a `verdict`: better, worse or not
            distinguishable.

    Examples:
        >>> truth = np.arange(40.0)
        >>> measure = ds.tasks.Measure.rmse("rmse", truth, {"model": truth + 1, "mean": 19.5})
        >>> scores = ds.tasks.Evaluation(measures=[measure])
        >>> report = ds.tasks.Report.of(scores, "test", [ds.tasks.Identity()] * 40)
        >>> round(report["model"]["rmse_difference"], 1), report.conclusion
        (-10.5, 'The model is better than its best baseline, mean.')
    """

    def __init__(
        self,
        scores: Scores,
        comparisons: Sequence[Comparison],
        split: str,
        scored: str,
        conclusion: str | None = None,
    ) -> None:
        super().__init__(_as_plain_numbers(scores))
        self._conclusion = conclusion
        self.comparisons, self._split, self._scored = list(comparisons), split, scored
        self._differences: dict[str, float] = {}
        for each in comparisons:
            name = f"{each.figure}_difference"
            ends = {f"{name}_low": each.low, f"{name}_high": each.high}
            self._differences |= {name: each.difference, **ends}
            self[MODEL] |= self._differences

    @classmethod
    def of(cls, scores: Scores, split: str, examples: Sequence[Identity]) -> Report:
        """Make the report of what `Task.evaluate` returned, given each example's identity."""
        evaluation = scores if isinstance(scores, Evaluation) else Evaluation(scores)
        scored = f"Scored on {len(examples)} examples of the {split} split"
        scored += f", {evaluation.place}." if evaluation.place else "."
        comparisons = compare(evaluation, examples)
        for figure in (each.figure for each in comparisons):
            for method in filter(is_baseline, evaluation):
                if not math.isfinite(evaluation[method].get(figure, 0)):
                    scored += f" The baseline {method} has no {figure}, and is not compared."
        return cls(evaluation, comparisons, split, scored)

    @classmethod
    def read(cls, run: StrPath) -> Report:
        """Read the report with which a run's training ended."""
        metrics = read_json(_runs.find(run) / _runs.METRICS)
        split = next(key for key, value in metrics.items() if isinstance(value, dict))
        stored = metrics.get(
            "report", {"comparisons": [], "scored": f"Scored on the {split} split."}
        )
        names = [field.name for field in dataclasses.fields(Comparison)]
        rows = [[_nan_for_none(row[name]) for name in names] for row in stored["comparisons"]]
        return cls(metrics[split], [Comparison(*row) for row in rows], split, stored["scored"])

    def to_json(self) -> dict[str, object]:
        """Return the entries of a run's `metrics.json`: the scores, and the rest of the report."""
        rows = [dataclasses.asdict(each) | {"verdict": each.verdict} for each in self.comparisons]
        rest = {"scored": self._scored, "comparisons": rows, "conclusion": self.conclusion}
        return {self._split: self, "report": rest}

    @property
    def conclusion(self) -> str:
        """One sentence, which says whether the model is better, worse or not distinguishable."""
        if self._conclusion is not None:
            return self._conclusion
        if not self.comparisons:
            if not any(map(is_baseline, self)):
                return "There is no baseline to compare the model with."
            return "These scores do not tell whether the model differs from its baselines."
        if len({(each.verdict, each.baseline) for each in self.comparisons}) == 1:
            first = self.comparisons[0]
            are_few = all(math.isnan(each.low) for each in self.comparisons)
            start = "On so few examples, the model" if are_few else "The model"
            return f"{start} is {_VERDICTS[first.verdict]} its best baseline, {first.baseline}."
        parts = [f"{_VERDICTS[c.verdict]} {c.baseline} in {c.figure}" for c in self.comparisons]
        return f"The model is {', '.join(parts[:-1])}, and {parts[-1]}."

    def text(self, width: int = 100) -> str:
        """Return the table, the intervals and the conclusion. Too wide a table is transposed."""
        lines = [self._scored, *map(_interval_in_words, self.comparisons), self.conclusion]
        return "\n".join([self._table_text(width), "", *map(printable, filter(None, lines))])

    def __str__(self) -> str:
        return self.text()

    def _table_text(self, width: int) -> str:
        cells = {
            printable(method): {
                printable(name): _cell(value)
                for name, value in figures.items()
                if name not in self._differences
            }
            for method, figures in self.items()
        }
        table = pd.DataFrame(list(cells.values()), list(cells)).fillna("")
        with pd.option_context("display.unicode.east_asian_width", True):
            by_method = table.rename_axis(columns=self._split).to_string()
            by_figure = table.T.rename_axis(columns=self._split).to_string()
        return by_figure if _width(by_method) > max(width, _width(by_figure)) else by_method


def _interval_in_words(comparison: Comparison) -> str:
    difference = f"{comparison.difference:+.3g} {comparison.unit}".strip()
    start = f"{comparison.figure}, model minus {comparison.baseline}: {difference}"
    if math.isnan(comparison.low):
        return f"{start}. There are too few independent examples for an interval."
    return (
        f"{start}, with a 95% interval of {comparison.low:+.3g} to {comparison.high:+.3g} "
        f"(paired bootstrap {comparison.resampling})."
    )


def _as_plain_numbers(scores: Scores) -> Scores:
    """Replace NumPy's and TensorFlow's numbers by Python's, which JSON takes."""
    return {
        method: {
            name: value if isinstance(value, int) else float(np.mean(_nan_for_none(value)))
            for name, value in figures.items()
        }
        for method, figures in scores.items()
    }


def _nan_for_none(value: Any) -> Any:
    return math.nan if value is None else value


def _cell(value: float) -> str:
    if math.isnan(value):
        return ""
    return str(value) if isinstance(value, int) else f"{value:.4g}"


def _width(text: str) -> int:
    return max(map(len, text.splitlines()))
