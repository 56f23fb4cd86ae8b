"""More weather from a short record: mirror images, and blends of two examples."""

from __future__ import annotations

import re

import numpy as np
import tensorflow as tf

from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix

_ODD = (
    r"(vo|vort?|rv|pv|zeta|psi|strf|v(a|as|wnd|wind|grd|bot)?)[\d_m]*"
    r"|.*(vorticity|streamfunction|northward).*"
)


def can_mirror(layout: maps.Layout, gaps: bool) -> bool:
    """Gaps are mostly coasts, which have no mirror image."""
    return isinstance(layout.sampling, Healpix) and layout.sampling.is_whole_sky and not gaps


def mirrored(values: tf.Tensor, layout: maps.Layout) -> tf.Tensor:
    """The hemispheres swapped. Northward components and vorticities change their sign."""
    names = [channel.standard_name or channel.name for channel in layout.channels]
    signs = np.array([-1 if re.fullmatch(_ODD, name, re.IGNORECASE) else 1 for name in names])
    paired = np.flatnonzero(layout.spins)
    signs[paired] = np.tile([1, -1], len(paired) // 2)
    opposite = layout.sampling.nearest(layout.sampling.xyz * [1, 1, -1])
    return tf.gather(values, opposite) * np.tile(signs, layout.history).astype(np.float32)


def blended(inputs: tf.Tensor, targets: tf.Tensor, seed: tf.Tensor) -> list[tf.Tensor]:
    """Each example of a batch with up to half of another. Linear dynamics stay true."""
    share = tf.random.stateless_uniform((tf.shape(inputs)[0], 1, 1), seed, maxval=0.5)
    return [x + share * (tf.roll(x, 1, axis=0) - x) for x in (inputs, targets)]
