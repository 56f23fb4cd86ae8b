"""Reading any of a user's files as steps of named channels, and writing predictions like it."""

from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._bins import BinnedSky, binned_skies
from deepsphere_tf.io._maps._blank import Blank, plain_attributes
from deepsphere_tf.io._maps._blocks import block_means, blocks_of, in_blocks
from deepsphere_tf.io._maps._channels import Channel, Layout, names, to_unit
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._grid import GridMaps, one_step_at_a_time
from deepsphere_tf.io._maps._joining import WITHOUT_PARTNER, globes, together
from deepsphere_tf.io._maps._mesh import PROJECTED, SHELLS, SIZE
from deepsphere_tf.io._maps._opening import (
    Opener,
    evident_ordering,
    files_in,
    form_of,
    open_grid,
    open_maps,
    opener_for,
    portable_opener,
    stem,
    unread_error,
    unread_format,
)
from deepsphere_tf.io._maps._selection import NothingSelectedError, Selection
from deepsphere_tf.io._maps._sky import write_named
from deepsphere_tf.io._maps._spins import unpaired_components, with_one_unit_a_pair, with_spins
from deepsphere_tf.io._maps._stacks import is_sky_length
from deepsphere_tf.io._maps._surfaces import holds_surface_values
from deepsphere_tf.io._maps._table import WORDS
from deepsphere_tf.io._maps._times import Lead, SeriesDates, common_calendar, seconds, steps_at
from deepsphere_tf.io._maps._variables import variable_of

__all__ = [
    "PROJECTED",
    "SHELLS",
    "SIZE",
    "WITHOUT_PARTNER",
    "WORDS",
    "Answers",
    "BinnedSky",
    "Blank",
    "Channel",
    "Footprint",
    "GridMaps",
    "Layout",
    "Lead",
    "Maps",
    "NothingSelectedError",
    "Opener",
    "Selection",
    "SeriesDates",
    "binned_skies",
    "block_means",
    "blocks_of",
    "common_calendar",
    "evident_ordering",
    "files_in",
    "form_of",
    "globes",
    "holds_surface_values",
    "in_blocks",
    "is_sky_length",
    "names",
    "one_step_at_a_time",
    "open_grid",
    "open_maps",
    "opener_for",
    "plain_attributes",
    "portable_opener",
    "seconds",
    "stem",
    "steps_at",
    "to_unit",
    "together",
    "unpaired_components",
    "unread_error",
    "unread_format",
    "variable_of",
    "with_one_unit_a_pair",
    "with_spins",
    "write_named",
]
