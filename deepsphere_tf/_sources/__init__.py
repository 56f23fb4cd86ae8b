"""Which of a user's files are examples, and what they hold. None of this needs TensorFlow."""

from deepsphere_tf._sources import _in_memory as in_memory
from deepsphere_tf._sources._agreement import reconciled
from deepsphere_tf._sources._dating import with_dates_from_names
from deepsphere_tf._sources._inspection import inspect
from deepsphere_tf._sources._items import SPLITS, Files, Item, escaped
from deepsphere_tf._sources._listing import Wishes, list_files
from deepsphere_tf._sources._survey import Survey, inferred_ordering, survey_files
from deepsphere_tf._sources._timeline import MIN_TIMES, Timeline

__all__ = [
    "MIN_TIMES",
    "SPLITS",
    "Files",
    "Item",
    "Survey",
    "Timeline",
    "Wishes",
    "escaped",
    "in_memory",
    "inferred_ordering",
    "inspect",
    "list_files",
    "reconciled",
    "survey_files",
    "with_dates_from_names",
]
