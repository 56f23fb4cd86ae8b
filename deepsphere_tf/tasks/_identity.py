"""What tells one example from all others."""

from __future__ import annotations

import dataclasses
import math

import keras
import numpy as np

from deepsphere_tf.tasks._fingerprints import fingerprint

_MIN_VALUES = 12  # Smaller arrays may well be equal in examples that are not.


@dataclasses.dataclass(frozen=True)
class Identity:
    """What tells an example from others, and what it depends on. Any part may be unknown.

    `Task.identify` returns it. A run uses it to keep its examples out of test scores, and the
    report to resample groups and series as wholes.

    Examples:
        >>> ds.tasks.Identity(name="patch_3.fits", group="sky_7").group
        'sky_7'
    """

    fingerprint: np.ndarray | None = None
    """Of its values, by which copies are found in any data set."""
    name: str = ""
    """It counts only within one source, since other data may use the same names."""
    group: str = ""
    """Examples of one group give each other away."""
    cluster: str = ""
    """A name shared by examples that are not independent, if that is not their `group`.

    A confidence interval resamples them together. Unlike a group, it says nothing across splits.
    """
    time: float = math.nan
    """In seconds, since any time that is the same for all data sets."""
    key: str = ""
    """A name that means this example wherever it comes from, such as a day at fixed stations."""
    memory: float = 0.0
    """For how long its series' targets stay correlated, in the unit of `time`."""


def identity_by_values(example: dict[str, np.ndarray]) -> Identity:
    """Identify an example by its largest array of floats, if it has one that is large enough."""
    arrays = [x for x in keras.tree.flatten(example) if isinstance(x, np.ndarray)]
    floats = [x for x in arrays if x.dtype.kind == "f" and x.size >= _MIN_VALUES]
    if not floats:
        return Identity()
    values = max(floats, key=np.size)
    return Identity(fingerprint(values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)))
