"""Graphs on samplings, and their Laplacians. NumPy and SciPy only."""

from deepsphere_tf.graphs._bases import BASES as BASES
from deepsphere_tf.graphs._bases import change_of_basis as change_of_basis
from deepsphere_tf.graphs._beams import beam as beam
from deepsphere_tf.graphs._beams import fitted_beam as fitted_beam
from deepsphere_tf.graphs._directions import carrying as carrying
from deepsphere_tf.graphs._directions import connection as connection
from deepsphere_tf.graphs._directions import derivative as derivative
from deepsphere_tf.graphs._edges import squared_lengths as squared_lengths
from deepsphere_tf.graphs._fitting import fit as fit
from deepsphere_tf.graphs._fitting import symmetric_matrix as symmetric_matrix
from deepsphere_tf.graphs._graph import Graph
from deepsphere_tf.graphs._harmonics import harmonic_degrees as harmonic_degrees
from deepsphere_tf.graphs._harmonics import harmonics as harmonics
from deepsphere_tf.graphs._kriging import analysis as analysis
from deepsphere_tf.graphs._kriging import quadrature as quadrature
from deepsphere_tf.graphs._laplacian import gaussian as gaussian
from deepsphere_tf.graphs._laplacian import laplacian_of as laplacian_of
from deepsphere_tf.graphs._overlaps import interpolation_matrix as interpolation_matrix
from deepsphere_tf.graphs._overlaps import resampling as resampling
from deepsphere_tf.graphs._widths import default_width as default_width
from deepsphere_tf.graphs._widths import heuristic_width as heuristic_width
from deepsphere_tf.graphs._widths import published_width as published_width

__all__ = ["Graph"]
