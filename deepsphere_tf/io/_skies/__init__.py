"""Reading and writing HEALPix maps."""

from deepsphere_tf.io._skies._files import UnknownOrderingError
from deepsphere_tf.io._skies._polarisation import (
    northward_name,
    odd_columns,
    second_spin_2_name,
    wind_columns,
)
from deepsphere_tf.io._skies._reading import kept_by_mask, read_healpix
from deepsphere_tf.io._skies._sky import frame_letter
from deepsphere_tf.io._skies._stored import is_whole_sky
from deepsphere_tf.io._skies._writing import write_healpix

__all__ = [
    "UnknownOrderingError",
    "frame_letter",
    "is_whole_sky",
    "kept_by_mask",
    "northward_name",
    "odd_columns",
    "read_healpix",
    "second_spin_2_name",
    "wind_columns",
    "write_healpix",
]
