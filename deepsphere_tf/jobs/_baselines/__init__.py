"""The simple methods that stand beside the networks, in the jobs and in the zoo."""

from deepsphere_tf.jobs._baselines._linear import (
    leave_one_out_errors,
    linear_discriminant,
    ridge,
)
from deepsphere_tf.jobs._baselines._spectra import harmonic_spectra, low_moments, pooled_spectra
from deepsphere_tf.jobs._baselines._surroundings import pixel_discriminant, surroundings

__all__ = [
    "harmonic_spectra",
    "leave_one_out_errors",
    "linear_discriminant",
    "low_moments",
    "pixel_discriminant",
    "pooled_spectra",
    "ridge",
    "surroundings",
]
