"""Finding out which examples a run has learned from, also if it does not record them."""

from __future__ import annotations

import contextlib
from pathlib import Path

from deepsphere_tf import _runs
from deepsphere_tf._support import StrPath, mismatches, say
from deepsphere_tf.tasks import _claiming
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._fair_scoring import training_examples
from deepsphere_tf.tasks._finding import builder_for, task_of
from deepsphere_tf.tasks._seen import ExampleSet
from deepsphere_tf.tasks._task import Task


def record_examples(run: Path, task: Task, data: Builder) -> None:
    """Store the examples that a run learns from, unless it has them from an earlier start."""
    listed = {name: sha for name, sha in _runs.listed_files(run).items() if name == _runs.EXAMPLES}
    is_intact = (run / _runs.EXAMPLES).exists() and not mismatches(run, listed)
    if not (is_intact and _claiming.has_weights(run)):
        _with_inherited(task, data).write(run)


def examples_of(
    run: Path, data_dir: StrPath | None, keep: bool = False, inherit: bool = True
) -> ExampleSet | None:
    """Return a run's examples: as it records them, or else from its data, if that is prepared.

    With `keep` they are stored in the run, since that data is about to be replaced.
    """
    if (recorded := ExampleSet.read(run)) is not None:
        return recorded
    try:
        task = task_of(_runs.recipe(run))
        data = builder_for(task, None, None, data_dir, run)
    except (OSError, ValueError):  # Its task, its source or its builder is not here.
        return None
    if not (data.is_prepared() and _claiming.is_own_data(run, data)):
        return None
    examples = (_with_inherited if inherit else training_examples)(task, data)
    if keep:
        with contextlib.suppress(OSError):  # A shared run may be read-only.
            examples.write(run)
    return examples


def _with_inherited(task: Task, data: Builder) -> ExampleSet:
    """Return the data's examples, and those of any run that the task starts from."""
    examples, start = training_examples(task, data), task.started_from()
    if start is None:
        return examples
    if (inherited := examples_of(start, data.data_dir_root, inherit=False)) is not None:
        return examples + inherited
    if _runs.source(start):
        say(
            f"Warning: {start} does not record which examples it trained on. If the test split "
            "has some of them, the scores are too optimistic."
        )
    return examples
