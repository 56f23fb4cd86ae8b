"""Keras layers for maps of shape `(batch, pixels, channels)`."""

from deepsphere_tf.layers import _series as series  # noqa: F401
from deepsphere_tf.layers._attention import GraphAttention
from deepsphere_tf.layers._averaging import Resample, Smoothing
from deepsphere_tf.layers._base import SphericalLayer as SphericalLayer
from deepsphere_tf.layers._base import diagonals as diagonals
from deepsphere_tf.layers._base import find_sampling as find_sampling
from deepsphere_tf.layers._base import input_sampling as input_sampling
from deepsphere_tf.layers._base import model_nodes as model_nodes
from deepsphere_tf.layers._block import GraphBlock
from deepsphere_tf.layers._conv import GraphConv
from deepsphere_tf.layers._derivatives import Divergence, Gradient
from deepsphere_tf.layers._directions import Directions
from deepsphere_tf.layers._estimates import Estimates
from deepsphere_tf.layers._high_pass import HighPass
from deepsphere_tf.layers._inputs import PixelEmbedding, Standardize
from deepsphere_tf.layers._inputs import Screen as Screen
from deepsphere_tf.layers._learned_pooling import LearnedPool, LearnedUnpool
from deepsphere_tf.layers._pooling import AveragePool, GlobalAveragePool, MaxPool, Unpool
from deepsphere_tf.layers._posterior import Posterior, PosteriorMoments
from deepsphere_tf.layers._spectra._band_powers import BandPowers
from deepsphere_tf.layers._spectra._blocks import HarmonicBlocks as HarmonicBlocks
from deepsphere_tf.layers._spectra._features import MapLevels as MapLevels
from deepsphere_tf.layers._spectra._features import Projection as Projection
from deepsphere_tf.layers._spectra._features import SpectralFeatures as SpectralFeatures
from deepsphere_tf.layers._spectra._harmonics import (
    HarmonicAnalysis,
    HarmonicConv,
    HarmonicSynthesis,
)
from deepsphere_tf.layers._spectra._harmonics import affordable_degree as affordable_degree
from deepsphere_tf.layers._spectra._harmonics import resolved_degree as resolved_degree
from deepsphere_tf.layers._spin import SpinConv, SpinLength, SpinNorm

__all__ = [
    "AveragePool",
    "BandPowers",
    "Directions",
    "Divergence",
    "Estimates",
    "GlobalAveragePool",
    "Gradient",
    "GraphAttention",
    "GraphBlock",
    "GraphConv",
    "HarmonicAnalysis",
    "HarmonicConv",
    "HarmonicSynthesis",
    "HighPass",
    "LearnedPool",
    "LearnedUnpool",
    "MaxPool",
    "PixelEmbedding",
    "Posterior",
    "PosteriorMoments",
    "Resample",
    "Smoothing",
    "SpinConv",
    "SpinLength",
    "SpinNorm",
    "Standardize",
    "Unpool",
]
