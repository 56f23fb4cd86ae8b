"""Pictures of maps, graphs and filters.

Each function returns a Matplotlib figure, and also saves it if given a `path`. To add marks to a
map, give its axes longitudes from -pi to pi and latitudes, both in radians.
"""

from deepsphere_tf.plot._graphs import footprint, graph
from deepsphere_tf.plot._maps import directions, values

__all__ = ["directions", "footprint", "graph", "values"]
