"""What `classify` and `regress` share: one prediction for a whole map."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from deepsphere_tf._support import unique_names
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._baselines import leave_one_out_errors, low_moments, pooled_spectra
from deepsphere_tf.jobs._inference._band_powers import Summaries, has_band_powers
from deepsphere_tf.jobs._items import Listing
from deepsphere_tf.jobs._options import DataOptions
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._target import Method, Target
from deepsphere_tf.tasks import WARNINGS, Rows

Answer = tuple[np.ndarray, dict[str, Any]]
"""The model's output for one map, and further cells of its row."""

PIXELS_PER_BATCH = 2**18
_MIN_SKIES_FOR_DIRECTIONS = 2000  # With fewer, filters that see direction learn them by heart.
_MAX_ERROR_WITH_POSITIONS = 0.85  # As a share of a linear model's error without them.
# Meshes are aligned if their mean map's variance exceeds both of these: a multiple of what chance
# gives, and a share of one map's variance.
_MAX_PATTERN_OVER_CHANCE, _MAX_SHARE_OF_PATTERN = 4, 0.01


class WholeMapTarget(Target, frozen=True):
    """A target that comes from labels.csv or from the folders, and is predicted as a row."""

    dtype = np.float64
    special_options: ClassVar[tuple[str, ...]] = ("noise", "smoothing")
    targets: tuple[str, ...] = ()
    """The columns of labels.csv that it comes from."""

    def as_columns(self, targets: np.ndarray) -> np.ndarray:
        """Return a batch's targets as columns that a linear model can fit."""
        return targets

    def row(self, outputs: np.ndarray) -> dict[str, Any]:
        """Return the row for the model's output for one map."""
        raise NotImplementedError

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Take skies and meshes to have no preferred orientation, unless the data shows one."""
        chosen: dict[str, Any] = {"data.target": self.targets} if self.targets else {}
        if data.spec.inputs.kind == "sky" and not data.options.from_:
            if "directions" in settings and data.training_size < _MIN_SKIES_FOR_DIRECTIONS:
                chosen["directions"] = "none"
            if not (data.options.positions or self._position_improves_baseline(data)):
                chosen["positions"] = "none"
            if (
                data.spec.preparation.noise
                and (data.options.positions or chosen.get("positions")) == "none"
            ):
                chosen["symmetries"] = "rotations"
        options = data.options
        if data.spec.inputs.kind == "mesh" and not (options.from_ or options.backbone):
            knows_place = options.directions == "compass" or options.positions not in ("", "none")
            if not (knows_place or "equivariant" in settings):
                chosen["equivariant"] = not _are_aligned(data)
        return chosen

    def predict(self, file: InputFile) -> Rows:
        if file.request.plot:
            raise ValueError("--plot is for posteriors, and for predictions at each pixel.")
        return self.rows(file, lambda inputs, _: (file.apply_model(inputs), {}))

    def rows(self, file: InputFile, apply: Callable[[np.ndarray, int], Answer]) -> Rows:
        """Return one row, or for a series one row a step, with its time and its warnings.

        `apply` gives the answer for a map and the number of its step.
        """
        steps, times, request, rows = file.maps.steps, file.maps.times, file.request, []
        for step in range(steps):
            if np.isnan(inputs := file.read(step)).all():
                continue
            outputs, further = apply(inputs, step)
            row, values = self.row(outputs), self.named_values(outputs[..., 0], file.layout.names)
            row |= zip(unique_names(further, taken=row), further.values(), strict=True)
            if steps == 1:
                request.check(file.path, inputs, values)
                return row
            when, member = unique_names(["time" if times else "step", "member"], taken=row)
            row = {member: file.maps.members[step], **row} if times and file.maps.members else row
            doubts = list(request.doubts(inputs, values, steps).values())
            rows.append({when: times[step] if times else step, **row, WARNINGS: doubts})
        if not rows:
            raise ValueError(f"{file.maps.label}: it has no value at any of the model's pixels.")
        return rows

    def _position_improves_baseline(self, data: JobData) -> bool:
        sampling = data.spec.sampling
        parts = [
            (pooled_spectra(x, sampling), low_moments(x, sampling), self.as_columns(y))
            for x, y in data.training_batches()
        ]
        spectra, moments, targets = map(np.concatenate, zip(*parts, strict=True))
        without = leave_one_out_errors(spectra, targets)
        with_positions = leave_one_out_errors(np.hstack([spectra, moments]), targets)
        return bool(
            np.any((with_positions < _MAX_ERROR_WITH_POSITIONS * without) & (without > 0.02))
        )


def _are_aligned(data: JobData) -> bool:
    """Tell whether the mean of the training maps has more of a pattern than chance leaves in it."""
    total, variance, count = np.zeros(()), 0.0, 0
    for batch, _ in data.training_batches():
        total = total + np.nansum(batch, axis=0)
        variance += np.nan_to_num(batch).var(axis=1).sum()
        count += len(batch)
    # The variance of a sum of maps in random orientations is the sum of their variances.
    limit = max(_MAX_PATTERN_OVER_CHANCE, _MAX_SHARE_OF_PATTERN * count)
    return bool(total.var(axis=0).sum() > limit * variance)


def spectral_baseline(data: JobData, fit: Callable[[np.ndarray, np.ndarray], Method]) -> Method:
    """Fit a linear model to the training maps' spectra, and return it as a function of maps."""
    sampling, target = data.spec.sampling, data.spec.target
    assert isinstance(target, WholeMapTarget)
    if has_band_powers(data):
        summaries = Summaries.fit(data, target.as_columns)
        of_summaries = fit(summaries.training.features, summaries.encoded_targets)
        return lambda inputs: of_summaries(summaries.model.predict_on_batch(inputs))
    parts = [(pooled_spectra(x, sampling), y) for x, y in data.training_batches()]
    linear = fit(*map(np.concatenate, zip(*parts, strict=True)))
    return lambda inputs: linear(pooled_spectra(inputs, sampling))


def collected(
    methods: Mapping[str, Method], data: JobData, split: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return all targets of a split, and each method's outputs for it."""
    targets, outputs = zip(
        *((p.target, p.outputs) for p in data.predicted(methods, split)), strict=True
    )
    return np.array(targets), {name: np.array([one[name] for one in outputs]) for name in methods}


def target_columns(listing: Listing, options: DataOptions) -> list[str]:
    """Return the columns of labels.csv that `data.target` names, or none if it is not set."""
    assert listing.table
    return [listing.table.column_for(name, listing.columns) for name in maps.names(options.target)]


def refuse_columns(listing: Listing, wanted: str) -> ValueError:
    """Return the error for a labels.csv whose target columns cannot be told."""
    assert listing.table
    return ValueError(
        f"{listing.table.label}: expected {wanted}. Received {', '.join(listing.table.top)}. "
        "Choose with --set data.target=NAME."
    )
