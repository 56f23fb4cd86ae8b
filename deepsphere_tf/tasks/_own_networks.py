"""Networks that users bring: a whole task's, or a job's backbone."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._task import Task

_KNOWN_PACKAGES = "keras", "deepsphere_tf"
_PROBED_OUTPUTS = 64
_BEHAVIOUR_TOLERANCE = 0.02


def name_of(backbone: Callable[..., Any] | str) -> str:
    """Return `module:function`, by which a run records its backbone."""
    if isinstance(backbone, str):
        return backbone
    if isinstance(backbone, keras.Layer) or not callable(backbone):
        raise TypeError(
            "`backbone` must be a function f(maps, sampling) that makes its layers anew and "
            f"returns (features, their sampling). Received {backbone!r}."
        )
    function = backbone.func if isinstance(backbone, functools.partial) else backbone
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


def functional(task: Task, data: Builder, backbone: Callable[..., Any] | None) -> keras.Model:
    """Build a task's network. A Sequential or subclassed one is called on inputs like the data's.

    Only a task with the option `backbone` can be given one, and its `network` then takes it.
    """
    build: Callable[..., keras.Model] = task.network
    network = build(data, backbone) if backbone else build(data)
    if isinstance(network, keras.Function):
        return network
    inputs = keras.tree.map_structure(
        lambda spec: keras.Input(spec.shape[1:], dtype=spec.dtype.name),
        task.batches(data, "train").element_spec[0],
    )
    return keras.Model(inputs, network(inputs), name=task.recipe.model)


def behaviour(task: Task, data: Builder, network: Callable[[], keras.Model]) -> list[float]:
    """Return numbers that tell a network from an edited one, whatever the version of Keras.

    They are the sizes of its weights, and how an output changes between two fixed sets of them.
    """
    keras.utils.set_random_seed(task.recipe.seed)
    model, rng = task.trainee(network()), np.random.default_rng(0)
    inputs = keras.tree.map_structure(
        lambda x: x[:1], next(iter(task.batches(data, "validation")))[0]
    )
    outputs = []
    for _ in range(2):
        for weight in model.trainable_weights:
            scale = math.prod(weight.shape[:-1]) ** -0.5
            weight.assign(scale * rng.uniform(-1, 1.5, weight.shape))
        outputs.append(np.concatenate(keras.tree.flatten(model(inputs)), axis=None, dtype=float))
    change = np.nan_to_num(outputs[1] - outputs[0], posinf=0, neginf=0)
    sizes = [math.prod(weight.shape) for weight in model.trainable_weights]
    return [len(sizes), sum(sizes), *change[:: 1 + len(change) // _PROBED_OUTPUTS].tolist()]


def behaves_alike(first: list[float], second: list[float]) -> bool:
    """Compare two results of `behaviour`, allowing for the rounding of another device."""
    if first[:2] != second[:2] or len(first) != len(second):
        return False
    difference = np.linalg.norm(np.subtract(first[2:], second[2:]))
    return bool(difference <= _BEHAVIOUR_TOLERANCE * np.linalg.norm(first[2:]))


def warn_unless_loadable(model: keras.Model, imports_its_task: bool) -> None:
    """Warn, before the training and not after it, if `predict` will be unable to load the model.

    The module of a user's task is imported to predict, but that of a backbone never is.
    """
    config = keras.saving.serialize_keras_object(model)
    try:
        keras.saving.deserialize_keras_object(config)
    except (TypeError, ValueError, NotImplementedError):
        say(
            "Warning: this run's SavedModel will serve, but Keras will not load its model.keras, "
            "which `evaluate` and `predict` need. Replace any Lambda by a layer or by keras.ops, "
            "and register your own layers with keras.saving.register_keras_serializable."
        )
        return
    foreign = {name for name in _modules_in(config) if name.split(".")[0] not in _KNOWN_PACKAGES}
    if foreign and not imports_its_task:
        say(
            f"Warning: the backbone has layers from {', '.join(sorted(foreign))}, which the "
            "commands never import. To evaluate or predict, import that in Python and call "
            "ds.tasks. The SavedModel and `export` need nothing."
        )


def _modules_in(config: Any) -> Iterator[str]:
    """Yield the module of each class that a Keras configuration names."""
    if isinstance(config, dict):
        if config.get("module") and config.get("class_name") != "function":
            yield config["module"]
        config = list(config.values())
    if isinstance(config, list | tuple):
        for part in config:
            yield from _modules_in(part)
