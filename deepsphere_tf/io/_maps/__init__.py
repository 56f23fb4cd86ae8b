"""Reading any of a user's files as steps of named channels, and writing predictions like it."""

from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._bins import BinnedSky, binned_skies
from deepsphere_tf.io._maps._blank import Blank, plain_attributes
from deepsphere_tf.io._maps._blocks import block_means, blocks_of, in_blocks
from deepsphere_tf.io._maps._channels import Channel, Layout, names
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._mesh import PROJECTED, SHELLS, SIZE
from deepsphere_tf.io._maps._opening import (
    evident_ordering,
    files_in,
    form_of,
    open_grid,
    open_maps,
    portable_opener,
    stem,
    together,
)
from deepsphere_tf.io._maps._spins import unpaired_components, with_one_unit_a_pair, with_spins
from deepsphere_tf.io._maps._table import WORDS
from deepsphere_tf.io._maps._times import Lead, SeriesDates, common_calendar, seconds, steps_at
from deepsphere_tf.io._maps._variables import variable_of

__all__ = [
    "PROJECTED",
    "SHELLS",
    "SIZE",
    "WORDS",
    "Answers",
    "BinnedSky",
    "Blank",
    "Channel",
    "Footprint",
    "Layout",
    "Lead",
    "Maps",
    "SeriesDates",
    "binned_skies",
    "block_means",
    "blocks_of",
    "common_calendar",
    "evident_ordering",
    "files_in",
    "form_of",
    "in_blocks",
    "names",
    "open_grid",
    "open_maps",
    "plain_attributes",
    "portable_opener",
    "seconds",
    "stem",
    "steps_at",
    "together",
    "unpaired_components",
    "variable_of",
    "with_one_unit_a_pair",
    "with_spins",
]
