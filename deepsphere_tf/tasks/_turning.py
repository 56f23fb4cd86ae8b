"""`evaluate --rotated`: the scores of a model on maps that are turned at random."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import tensorflow as tf
from scipy.spatial.transform import Rotation

from deepsphere_tf.equivariance import rotate_maps
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._comparison import MODEL
from deepsphere_tf.tasks._pipeline import Pair
from deepsphere_tf.tasks._report import Report

if TYPE_CHECKING:
    from deepsphere_tf.tasks._task import Task

_NUDGE_PIXELS = 1.5  # Far enough that the pixels fall anywhere between their neighbours.


@dataclasses.dataclass(frozen=True)
class Field:
    """The pixels of a task's input or target maps, and the spins of their first channels.

    Examples:
        A wind, followed by any number of scalars:

        >>> ds.tasks.Field(ds.Healpix(8), spins=(1, 1)).spins
        (1, 1)
    """

    sampling: Sampling
    spins: Sequence[int] = ()


@dataclasses.dataclass(frozen=True)
class Turning:
    """How the examples of one split are turned."""

    split: str
    inputs: Field
    targets: Field
    angle: float | None
    """In radians, about a random axis. With None, all rotations are equally likely."""

    def applied(self, pair: Pair) -> Pair:
        """Return a function like `pair`, whose input and target maps get the same rotation."""

        def turned_pair(example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
            inputs, targets, *rest = pair(example, seed, training)
            inputs, targets = (
                tf.nest.map_structure(functools.partial(self._turned, field, seed), part)
                for field, part in [(self.inputs, inputs), (self.targets, targets)]
            )
            return inputs, targets, *rest

        return pair if self.angle == 0 else turned_pair

    def _turned(self, field: Field, seed: tf.Tensor, values: Any) -> Any:
        if values.shape[:1] != [field.sampling.size]:
            return values

        def turn(maps: np.ndarray, seed: np.ndarray) -> np.ndarray:
            rotation = Rotation.random(rng=np.random.default_rng([*seed, 1]))
            if self.angle:
                axis = rotation.apply([0, 0, 1])
                rotation = Rotation.from_rotvec(self.angle * axis)
            columns = maps.reshape(len(maps), -1)
            spins = [*field.spins, *[0] * columns.shape[1]][: columns.shape[1]]
            return rotate_maps(field.sampling, columns, rotation, spins).reshape(maps.shape)

        turned = tf.numpy_function(turn, [values, seed], values.dtype, stateful=False)
        return tf.ensure_shape(turned, values.shape)


def rotated_report(task: Task, model: keras.Model, data: Builder, split: str) -> Report:
    """Score a model on the maps as they are, turned by a pixel or so, and turned at random."""
    sampling = input_sampling(model)
    if not sampling.covers_sphere:
        raise ValueError(
            f"--rotated needs a model of the whole sphere, but this one takes maps on {sampling}."
        )
    nudge = _NUDGE_PIXELS * math.sqrt(4 * math.pi / sampling.size)
    scores = {}
    for name, angle in (MODEL, 0), ("nudged", nudge), ("rotated", None):
        turned = copy.copy(task)
        turned.turning = Turning(split, *task.fields(model, data), angle)
        scores[name] = dict(turned.evaluate(model, data, split)[MODEL])
    scores["difference"] = {
        figure: float(np.mean(value)) - float(np.mean(scores[MODEL][figure]))
        for figure, value in scores["rotated"].items()
    }
    scored = (
        f"Scored on the {split} split, on the model's pixels. `difference` is `rotated` minus "
        "`model`. Turning a map also blurs it: `nudged` is turned by only a pixel or two, and "
        "shows what that alone does."
    )
    return Report(scores, [], split, scored, conclusion="")
