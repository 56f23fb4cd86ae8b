"""Any of a user's files as steps of named channels, and answers in that file's own form."""

from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._channels import Channel, Layout, names, with_spins
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._mesh import PROJECTED, SHELLS, SIZE
from deepsphere_tf.io._maps._opening import (
    evident_ordering,
    files_in,
    form_of,
    open_maps,
    stem,
    together,
)
from deepsphere_tf.io._maps._table import WORDS
from deepsphere_tf.io._maps._times import Lead, seconds, steps_at

__all__ = [
    "PROJECTED",
    "SHELLS",
    "SIZE",
    "WORDS",
    "Answers",
    "Channel",
    "Footprint",
    "Layout",
    "Lead",
    "Maps",
    "evident_ordering",
    "files_in",
    "form_of",
    "names",
    "open_maps",
    "seconds",
    "stem",
    "steps_at",
    "together",
    "with_spins",
]
