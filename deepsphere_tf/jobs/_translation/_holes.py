"""The gaps that are cut into the inputs, for a model to fill."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Source
from deepsphere_tf.jobs._options import refuse_option
from deepsphere_tf.jobs._targets._events import as_radians
from deepsphere_tf.samplings import Sampling

OTHERS = "others"
"""The `data.gaps` that gives each map the gaps of another."""

_SAME_GAPS = (
    f"data.gaps={OTHERS} hides in each map what another lacks, but all these maps have the same "
    "gaps. For random holes, give their share, as in data.gaps=0.5."
)
_USUAL_SHARE_OF_HOLES = 0.5
_COMPARED_FILES = 12
_USUAL_DIAMETERS = np.radians([9, 27])  # 1,000 to 3,000 km on Earth.
_MIN_DIAMETERS_IN_PIXELS = np.array([2, 6])
_TRAINING_FACTORS = (0.2, 1.4)  # A model must also fill fewer gaps than it is scored on, and more.
_MAX_SHARE = 0.95


def chosen_gaps(
    layout: maps.Layout, source: Source, is_restoring: bool
) -> tuple[float | str, tuple[float, ...]]:
    """Return the gaps to cut and the sizes of any holes. Raise if there is nothing to learn."""
    options: Any = source.options
    gaps = options.gaps
    is_idle = is_restoring and not (gaps or options.noise or options.coarsen)
    if gaps is True or gaps == OTHERS or is_idle:
        with ExampleFiles(source.opener, layout) as files:
            few = np.random.default_rng(0).permutation(len(source.items))[:_COMPARED_FILES]
            masks = [np.isnan(files.inputs(source.items[n])) for n in sorted(few)]
        vary = len({mask.tobytes() for mask in masks if not mask.all()}) > 1
        if not vary and gaps is not True:
            raise ValueError(_nothing_to_learn(source) if is_idle else _SAME_GAPS)
        gaps = OTHERS if vary else _USUAL_SHARE_OF_HOLES
    if gaps != OTHERS and (isinstance(gaps, str) or not 0 <= gaps <= 0.9):
        raise ValueError(
            f"data.gaps is the share that random holes hide, up to 0.9, or {OTHERS} for the "
            f"gaps of other maps. Received {gaps!r}."
        )
    if gaps in (0, OTHERS):
        refuse_option(options, "holes", "data.gaps is no share for random holes to hide")
        return gaps or 0.0, ()
    words = [str(word) for word in maps.names(options.holes)]
    sizes = [as_radians(word) or 0 for word in words] or _usual_diameters(layout.sampling).tolist()
    if len(sizes) > 2 or not all(sizes):
        raise ValueError(
            "data.holes gives the least and the greatest diameter with their units, as in "
            f"1000km,3000km (or deg or arcmin). Received {options.holes}."
        )
    return gaps, (min(sizes), max(sizes))


def _nothing_to_learn(source: Source) -> str:
    return (
        f"{source.label}: it is not clear what to predict. Give --set data.target= some of "
        f"{', '.join(source.channels)}, or a folder of targets. To restore the inputs themselves, "
        "set data.noise, data.gaps or data.coarsen."
    )


def _usual_diameters(sampling: Sampling) -> np.ndarray:
    """Return those of the smallest and the largest hole in radians, in proportion to the map."""
    in_proportion = _USUAL_DIAMETERS * np.sqrt(sampling.areas.sum() / (4 * np.pi))
    return np.maximum(in_proportion, _MIN_DIAMETERS_IN_PIXELS * sampling.pixel_side)


def random_holes(
    sampling: Sampling, share: float, diameters: tuple[float, ...], count: int, epoch: int | None
) -> np.ndarray:
    """Return `(count, pixels)` masks of discs that hide a share of the area.

    Each `epoch` has its own, with various shares. Those for scoring are always the same.
    """
    rng = np.random.default_rng(0 if epoch is None else 1 + epoch)
    tree, areas = KDTree(sampling.xyz), sampling.areas / sampling.areas.sum()
    cumulative, masks = areas.cumsum(), np.zeros((count, sampling.size), bool)
    for mask in masks:
        factor = 1 if epoch is None else rng.uniform(*_TRAINING_FACTORS)
        lacking = min(_MAX_SHARE, share * factor)
        while lacking > 0:
            centre = sampling.xyz[np.searchsorted(cumulative[:-1], rng.random())]
            chord = 2 * np.sin(min(np.pi, rng.uniform(min(diameters), max(diameters)) / 2) / 2)
            inside = np.array(tree.query_ball_point(centre, chord))
            lacking -= areas[inside[~mask[inside]]].sum()
            mask[inside] = True
    return masks
