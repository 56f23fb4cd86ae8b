"""Samplings of the sphere: immutable values that say where each pixel lies."""

from deepsphere_tf.samplings._axes import find_holes as find_holes
from deepsphere_tf.samplings._axes import merged_lines as merged_lines
from deepsphere_tf.samplings._base import Sampling
from deepsphere_tf.samplings._cubed_sphere import CubedSphere
from deepsphere_tf.samplings._frames import checked_spins as checked_spins
from deepsphere_tf.samplings._frames import frames as frames
from deepsphere_tf.samplings._frames import transport as transport
from deepsphere_tf.samplings._frames import turned as turned
from deepsphere_tf.samplings._geometry import compact_groups as compact_groups
from deepsphere_tf.samplings._geometry import geometric_order as geometric_order
from deepsphere_tf.samplings._geometry import to_lat_lon as to_lat_lon
from deepsphere_tf.samplings._geometry import to_xyz as to_xyz
from deepsphere_tf.samplings._geometry import unit as unit
from deepsphere_tf.samplings._healpix import MAX_PIXELS as MAX_PIXELS
from deepsphere_tf.samplings._healpix import Healpix
from deepsphere_tf.samplings._icosahedral import Icosahedral
from deepsphere_tf.samplings._lat_lon import Equiangular, LatLon
from deepsphere_tf.samplings._packing import pack as pack
from deepsphere_tf.samplings._packing import unpack as unpack
from deepsphere_tf.samplings._points import Points

__all__ = ["CubedSphere", "Equiangular", "Healpix", "Icosahedral", "LatLon", "Points", "Sampling"]
