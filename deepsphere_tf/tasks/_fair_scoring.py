"""Keeping the examples that a run has learned from out of its scores."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepsphere_tf._support import say, track
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._identity import Identity
from deepsphere_tf.tasks._pipeline import in_scoring_order
from deepsphere_tf.tasks._seen import ExampleSet, in_known_groups, seen_among, within_period
from deepsphere_tf.tasks._task import Task

_LEARNED_FROM = "train", "validation"


def training_examples(task: Task, data: Builder) -> ExampleSet:
    """Return the examples of the training and validation splits."""
    return _identified(task, data, "train") + _identified(task, data, "validation")


@dataclasses.dataclass(frozen=True)
class Memory:
    """What a run knows of the examples that it learned from."""

    run: Path
    seen: ExampleSet | None
    same_data: bool
    """Whether the data to score is that on which it trained."""


@contextlib.contextmanager
def without_seen(
    task: Task, data: Builder, split: str, memory: Memory, may_widen: bool = False
) -> Iterator[None]:
    """Within the block, `data` has in the scored split only what the run has not learned from.

    Args:
        task: It identifies the examples.
        data: The prepared data set.
        split: The split to score. Training examples are scored if that is what was asked for.
        memory: The run's examples.
        may_widen: Whether the test split may take in the unseen examples of the other splits. It
            does if the run's own examples have been divided anew, which leaves it few of its own.
    """
    if memory.seen is None and not memory.same_data and data.metadata.get("source"):
        say(
            f"Warning: {memory.run} does not record which examples it trained on. If this data "
            "has some of them, the scores are too optimistic."
        )
    if memory.seen is None or split == "train" or split not in data.info.splits:
        yield
        return
    seen = memory.seen[~memory.seen.validates] if split == "validation" else memory.seen
    # A task may also score variants of a split, such as test_unrotated.
    names = [name for name in data.info.splits if name.partition("_")[0] == split or name == split]
    examples = {name: _identified(task, data, name) for name in names}
    unseen = {name: ~seen_among(examples[name], seen, memory.same_data) for name in names}
    selection = {name: {name: kept} for name, kept in unseen.items() if not kept.all()}
    if may_widen and split == "test" and split in selection and not memory.same_data:
        selection |= _widened(task, data, seen, unseen[split])
    if split in selection:
        count, kept = len(unseen[split]), sum(map(np.sum, selection[split].values()))
        if not kept and not memory.same_data:
            raise ValueError(
                f"{memory.run} has learned from all {count} examples of the {split} split, or from "
                "their copies or close relatives. Score it on other data."
            )
        _report(split, count, int(unseen[split].sum()), kept)
    elif count := _within_other_series(examples[split], seen, memory.same_data):
        say(
            f"Warning: {count} examples of the {split} split date from or near the period "
            "on which the model trained. If they are of the same series, the scores are too "
            "optimistic."
        )
    named_alike = in_known_groups(examples[split], seen) & unseen[split]
    if not memory.same_data and (count := int(named_alike.sum())):
        say(
            f"Warning: {count} examples of the {split} split have a group with the name of one on "
            "which the model trained. If they are the same groups, the scores are too optimistic."
        )
    selection = {name: masks for name, masks in selection.items() if any(map(any, masks.values()))}
    with data.selecting(selection):
        yield


def _within_other_series(examples: ExampleSet, seen: ExampleSet, same_data: bool) -> int:
    """Count the examples in the period of a series that the run has not itself kept them from."""
    others = seen[~np.isin(seen.sources, examples.sources)] if same_data else seen
    return int(within_period(examples, others).sum())


def _widened(
    task: Task, data: Builder, seen: ExampleSet, unseen_tests: np.ndarray
) -> dict[str, dict[str, np.ndarray]]:
    """Move all unseen examples to the test split, if the others are mostly the run's own."""
    others = {n: _identified(task, data, n) for n in _LEARNED_FROM if n in data.info.splits}
    known = {name: seen_among(examples, seen, False) for name, examples in others.items()}
    if "train" not in known or known["train"].mean() <= 0.5:
        return {}
    moved = {name: ~marks & _is_first(others[name].names) for name, marks in known.items()}
    return {name: {name: marks} for name, marks in known.items()} | {
        "test": {"test": unseen_tests, **moved}
    }


def _is_first(names: np.ndarray) -> np.ndarray:
    """Mark one of each name, since the training split may hold several views of an example."""
    return (names == 0) | np.isin(np.arange(len(names)), np.unique(names, return_index=True)[1])


def _report(split: str, count: int, unseen: int, scored: int) -> None:
    cause = (
        f"the model has learned from {count - unseen} of the {count} examples of the {split} "
        "split, or from their copies or close relatives."
    )
    if not scored:
        say(f"Warning: {cause} These scores say nothing of how it does on new data.")
    elif scored > unseen:
        say(f"Warning: {cause} In their place, all {scored} examples that it has not seen count.")
    else:
        say(f"Warning: {cause} Only the other {scored} are scored.")


def identities(task: Task, data: Builder, split: str) -> list[Identity]:
    """Return the identity of each example of a split, in the order in which it is scored."""
    examples = in_scoring_order(data, split)
    tracked = track(examples.as_numpy_iterator(), f"Identifying the {split} split", len(examples))
    return [task.identify(example, data) for example in tracked]


def _identified(task: Task, data: Builder, split: str) -> ExampleSet:
    return ExampleSet.of(
        identities(task, data, split),
        data.metadata.get("source") or "",
        data.metadata.get("reach", 0),
        validates=split == "validation",
    )
