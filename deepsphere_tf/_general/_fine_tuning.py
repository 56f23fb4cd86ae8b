"""Starting from a pretrained model or an earlier run."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import keras

from deepsphere_tf import _runs, layers, networks
from deepsphere_tf._general._networks import Features
from deepsphere_tf._support import as_json, say
from deepsphere_tf.samplings import Healpix, Sampling

_OUTPUTS = ("job", "classes", "parameters", "lead")
_say_once = functools.cache(say)  # A run builds its network twice.


def input_of(name: str) -> dict[str, Any]:
    """What the model takes, for the builder to read the new files alike."""
    folder = _runs.find(name)
    model, metadata = _runs.load_model(folder / _runs.MODEL), _runs.metadata(folder)
    sampling = layers.input_sampling(model)
    if [x.shape[1:-1] for x in model.inputs] != [(sampling.size,)]:
        raise ValueError(f"Expected `from` to name a model whose one input is maps. Not {name}.")
    names, units = metadata.get("channels", ()), metadata.get("units", ())
    return {
        "pixels": sampling.get_config(),
        "channels": [{"name": n, "unit": unit} for n, unit in zip(names, units, strict=False)],
        "count": model.inputs[0].shape[2],
        "movable": not any(weight.shape[:1] == (sampling.size,) for weight in model.weights),
        **metadata.get("layout", {}),
    }


def started(
    name: str,
    sampling: Sampling,
    description: dict[str, Any],
    head: Callable[[Features], Any],
    title: str,
) -> keras.Model:
    """The whole model if it has the wanted outputs, or else its features under a new head."""
    folder = _runs.find(name)
    model, metadata = _runs.load_model(folder / _runs.MODEL), _runs.metadata(folder)
    if isinstance(sampling, Healpix) and layers.input_sampling(model) != sampling:
        model = networks.transfer(model, sampling)
    if (
        description.get("classes") == ["background", "event"]
        and len(metadata.get("classes", ())) == 2
    ):
        description = description | {"classes": metadata["classes"]}  # Events without a name.
    changed = [key for key in _OUTPUTS if metadata.get(key) != as_json(description.get(key))]
    if not changed:
        return model
    _say_once(f"{name} gets a new last layer, for a change of {changed[0]}.")
    inputs = keras.Input(model.inputs[0].shape[1:], name="maps")
    return keras.Model(inputs, head(Features(inputs, _trunk(model)(inputs), sampling)), name=title)


def _trunk(model: keras.Model) -> keras.Model:
    """All that comes before the last layer with a kernel, also within a nested model."""
    for node in reversed(layers.model_nodes(model)):
        last, given = node.operation, node.input_tensors
        if isinstance(last, keras.layers.Dense | layers.GraphConv | layers.Estimates):
            return keras.Model(model.inputs[0], given[0], name="pretrained")
        if isinstance(last, keras.Model) and last.trainable_weights:
            return keras.Model(model.inputs[0], _trunk(last)(given[0]), name="pretrained")
    raise ValueError(f"Expected {model.name} to end in a Dense or a GraphConv, to fine-tune it.")
