"""The settings that a job chooses for its data, and what it tells the user of that data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.samplings import Healpix

_WIDTHS = (16, 32, 64, 64, 64)
_UNET_LEVELS = 3
_MIN_COARSEST_PIXELS = 40
_MIN_EPOCHS, _MAX_EPOCHS = 30, 100
_MIN_STEPS = 600
_PIXEL_BUDGET = 4e8  # Caps epochs * examples * pixels. At least one epoch runs.
_LONG_RECORD = 2000  # Examples.


def training_choices(
    data: JobData, given: Mapping[str, Any], devices: int, pixels_per_batch: int
) -> dict[str, Any]:
    """Return the batch size, the epochs and the learning rate."""
    count, pixels = data.training_size, data.spec.target.sampling(data.spec).size
    batch = min(32, max(2, pixels_per_batch // pixels), max(2, count // 4), count)
    batch = given.get("batch_size", devices * max(1, batch // devices))
    epochs = min(_MAX_EPOCHS, max(_MIN_EPOCHS, _MIN_STEPS * batch // count))
    return {
        "batch_size": batch,
        "epochs": min(epochs, math.ceil(_PIXEL_BUDGET / (count * pixels))),
        "learning_rate": 3e-3 if data.options.from_ else 1e-2,
    }


def network_choices(data: JobData) -> dict[str, Any]:
    """Return the architecture of our own network, and what any network is told of positions."""
    spec, kind = data.spec, data.spec.inputs.kind
    if spec.target.per_pixel:
        # In a short record, a network that knows the longitude learns the weather by heart.
        is_short = kind == "grid" and data.training_size < _LONG_RECORD
        levels, positions = _UNET_LEVELS, "latitude" if is_short else "both"
    else:
        levels, positions = len(_WIDTHS), "none" if kind == "mesh" else "both"
    if data.options.backbone:
        return {"positions": positions}
    knows_north = kind in ("grid", "points", "panorama") and not data.options.equivariant
    return {
        "filters": _WIDTHS[: min(levels, _max_levels(spec))],
        "directions": "compass" if knows_north else "relative",
        "positions": "none" if data.options.equivariant else positions,
    }


def data_choices(spec: DataSpec) -> dict[str, Any]:
    """Return what the builder chose, as the settings that would change it."""
    layout = spec.inputs
    chosen = {
        "inputs": layout.names,
        "spins": any(layout.spins) and layout.spins,
        "nside": isinstance(spec.sampling, Healpix) and spec.sampling.nside,
        "ordering": layout.ordering,
        "gap": spec.splitting.gap,
        "views": (layout.kind == "mesh" or spec.preparation.views > 1) and spec.preparation.views,
    }
    return {f"data.{name}": value for name, value in chosen.items() if value}


def data_in_words(data: JobData) -> list[str]:
    """Return lines that say how the examples were divided, and which channels the model reads."""
    spec, layout = data.spec, data.spec.inputs
    gap = f", with a gap of {spec.splitting.gap}" if spec.splitting.gap else ""
    history = f", in {layout.history} maps {layout.spacing} apart" if layout.history > 1 else ""
    lines = [
        f"Divided {spec.splitting.method}{gap}.",
        f"The model reads, on {spec.sampling}{history}:",
    ]
    if 0 < spec.splitting.reach < spec.splitting.memory:
        lines.insert(1, "The targets stay correlated for longer, so scores may be too optimistic.")
    for channel in layout.channels:
        remark = spec.target.remark_on(channel, data)
        lines.append(f"  {channel.in_words()}{remark and ', ' + remark}")
    lines += [f"  {name}: constant" for name in spec.target.other_inputs()]
    if noise := spec.preparation.noise:
        lines.append(f"The maps get noise of {_amounts(noise)} in each of those pixels.")
    if beams := spec.preparation.smoothing:
        lines.append(f"The model smooths them with a FWHM of {_amounts(beams)} degrees.")
    return lines + spec.target.remarks(data)


def _amounts(by_channel: tuple[float, ...]) -> str:
    texts = [f"{value:.3g}" for value in by_channel]
    return ", ".join(texts if len({*texts}) > 1 else texts[:1])


def _max_levels(spec: DataSpec) -> int:
    sampling = spec.target.sampling(spec)
    levels = 1 + max(0, int(math.log(sampling.size / _MIN_COARSEST_PIXELS, 4)))
    if isinstance(sampling, Healpix):
        return min(levels, sampling.nside.bit_length() - 1)
    return levels
