"""For export: fold batch norm, ReLU and pooling into the convolution that they follow."""

from __future__ import annotations

import itertools
from typing import Any

import keras

from deepsphere_tf.layers import GraphBlock, GraphConv, MaxPool, model_nodes


def fused(model: keras.Model) -> keras.Model:
    """Return a model for inference with the same outputs, or `model` if nothing can be fused."""
    follower = _followers(model)
    replacements: dict[keras.Layer, keras.Layer] = {}
    for conv in follower:
        norm = follower[conv]
        relu: Any = follower.get(norm)
        if not (_is_linear_conv(conv) and _is_channel_norm(norm) and _is_plain_relu(relu)):
            continue
        pool: Any = follower.get(relu)
        is_pooled = type(pool) is MaxPool and pool.sampling == conv.sampling
        replacements[conv] = _fused_block(conv, norm, is_pooled)
        absorbed = [norm, relu, pool] if is_pooled else [norm, relu]
        for layer in absorbed:
            replacements[layer] = keras.layers.Identity(name=layer.name, dtype=layer.dtype_policy)
    if not replacements:
        return model
    return keras.models.clone_model(
        model, clone_function=lambda layer: replacements.get(layer, layer)
    )


def _followers(model: keras.Model) -> dict[keras.Layer, keras.Layer]:
    """Map each layer whose output feeds exactly one layer, and nothing else, to that layer."""
    if type(model) is keras.Sequential and len(set(model.layers)) == len(model.layers):
        return dict(itertools.pairwise(model.layers))
    if not isinstance(model, keras.Function) or type(model).__name__ != "Functional":
        return {}
    nodes = model_nodes(model)
    operations = [node.operation for node in nodes]
    if len(set(operations)) < len(operations) or any(
        node.arguments.kwargs.get("training") for node in nodes
    ):
        return {}
    followers = {}
    for node in nodes:
        output_ids = set(map(id, node.outputs))
        consumers = [
            other.operation for other in nodes if output_ids & set(map(id, other.input_tensors))
        ]
        if len(consumers) == 1 and not output_ids & set(map(id, model.outputs)):
            followers[node.operation] = consumers[0]
    return followers


def _is_linear_conv(layer: object) -> bool:
    return type(layer) is GraphConv and layer.activation is keras.activations.linear


def _is_channel_norm(layer: keras.Layer) -> bool:
    return type(layer) is keras.layers.BatchNormalization and layer.axis in (-1, 2)


def _is_plain_relu(layer: keras.Layer) -> bool:
    if type(layer) is keras.layers.ReLU:
        return layer.max_value is None and not layer.negative_slope and not layer.threshold
    return type(layer) is keras.layers.Activation and layer.activation is keras.activations.relu


def _fused_block(conv: GraphConv, norm: keras.layers.BatchNormalization, pool: bool) -> GraphBlock:
    """Return a `GraphBlock` with the weights of a convolution and its batch norm."""
    block = GraphBlock(
        conv.graph,
        conv.filters,
        conv.order,
        conv.basis,
        pool,
        epsilon=norm.epsilon,
        kernel_initializer="zeros",
        product=conv.product,
        name=conv.name,
        dtype=conv.dtype_policy,
    )
    block.build((None, conv.sampling.size, conv.kernel.shape[1]))
    block.kernel.assign(conv.kernel)
    block.moving_mean.assign(norm.moving_mean - (conv.bias if conv.use_bias else 0))
    block.moving_variance.assign(norm.moving_variance)
    if norm.scale:
        block.gamma.assign(norm.gamma)
    if norm.center:
        block.beta.assign(norm.beta)
    return block
