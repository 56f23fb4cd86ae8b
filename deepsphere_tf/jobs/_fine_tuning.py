"""Starting from a pretrained model or an earlier run, and preparing data that suits one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import keras

from deepsphere_tf import _runs, layers, networks
from deepsphere_tf._support import as_json, say
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._inference._model import LastLayer
from deepsphere_tf.samplings import Healpix, Sampling

_OUTPUT_KEYS = ("job", "classes", "parameters", "lead", "forcings", "target", "fields", "restores")
_UNNAMED_EVENTS = ["background", "event"]
_say_once = functools.cache(say)  # A run builds its network twice.


def json_for_fine_tuning(name: str) -> dict[str, Any]:
    """Return the `EarlierModel` of a zoo model or a run that is to be trained further, as JSON."""
    folder = _runs.find(name)
    model, metadata = _runs.load_model(folder / _runs.MODEL), _runs.metadata(folder)
    sampling = layers.input_sampling(model)
    if [x.shape[1:-1] for x in model.inputs] != [(sampling.size,)]:
        raise ValueError(f"`from` must name a model whose one input is maps, which {name} is not.")
    names, units = metadata.get("channels", ()), metadata.get("units", ())
    has_band_powers = metadata.get("last_layer") == LastLayer.CORRECTED_BAND_POWERS.value
    has_pixel_weights = any(weight.shape[:1] == (sampling.size,) for weight in model.weights)
    return {
        "pixels": sampling.get_config(),
        "channels": [{"name": n, "unit": unit} for n, unit in zip(names, units, strict=False)],
        "count": model.inputs[0].shape[2],
        "movable": not (has_band_powers or has_pixel_weights),
        **metadata.get("layout", {}),
        **({"fields": metadata["fields"]} if "fields" in metadata else {}),
    }


def json_for_scoring(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `EarlierModel` of a job's run that is to be scored on other files, as JSON."""
    keys = "classes", "values", "lead", "background", "parameters", "fields"
    return metadata["layout"] | {key: metadata[key] for key in keys if key in metadata}


def fine_tuned_model(
    name: str,
    sampling: Sampling,
    description: dict[str, Any],
    head: Callable[[Features], Any],
    title: str,
) -> keras.Model:
    """Return the whole model if it has the wanted outputs, or else its features with a new head."""
    folder = _runs.find(name)
    model, metadata = _runs.load_model(folder / _runs.MODEL), _runs.metadata(folder)
    if metadata.get("smoothing") != description.get("smoothing"):
        beams = str(metadata.get("smoothing", 0)).replace(" ", "")
        raise ValueError(f"The smoothing is part of the model {name}: set data.smoothing={beams}.")
    if isinstance(sampling, Healpix) and layers.input_sampling(model) != sampling:
        model = networks.transfer(model, sampling)
    changed = changed_outputs(metadata, description)
    if description.get("fits_band_powers"):
        changed.append("band powers")
    if not changed:
        return model
    _say_once(f"{name} gets a new last layer, for a change of {changed[0]}.")
    inputs = keras.Input(model.inputs[0].shape[1:], name="maps")
    values = _without_last_layer(model)(inputs)
    level = Sampling.from_config(metadata["fields"]["pixels"]) if "fields" in metadata else sampling
    while len(values.shape) == 3 and level.size > values.shape[1]:
        level = level.coarsen()
    features = Features.of(inputs, sampling, values, level if len(values.shape) == 3 else None)
    return keras.Model(inputs, head(features), name=title)


def changed_outputs(metadata: Mapping[str, Any], description: Mapping[str, Any]) -> list[str]:
    """Return in what a model's outputs differ from those that a description asks for."""
    wanted = as_json(description)
    if wanted.get("classes") == _UNNAMED_EVENTS and len(metadata.get("classes", ())) == 2:
        wanted["classes"] = metadata["classes"]
    return [key for key in _OUTPUT_KEYS if metadata.get(key) != wanted.get(key)]


def _without_last_layer(model: keras.Model) -> keras.Model:
    """Return all that comes before the last layer with a kernel, also within a nested model."""
    for node in reversed(layers.model_nodes(model)):
        last, its_input = node.operation, node.input_tensors[0] if node.input_tensors else None
        if isinstance(
            last, keras.layers.Dense | layers.GraphConv | layers.Estimates | layers.Posterior
        ):
            return keras.Model(model.inputs[0], its_input, name="pretrained")
        if isinstance(last, keras.Model) and last.trainable_weights:
            features = _without_last_layer(last)(its_input)
            return keras.Model(model.inputs[0], features, name="pretrained")
    raise ValueError(f"{model.name} must end in a Dense or a GraphConv layer to be fine-tuned.")
