"""Whole models in dense float64 algebra, with TensorFlow's own gradients and none of our code."""

import keras
import numpy as np
import tensorflow as tf
from helpers import dense_polynomials

import deepsphere_tf as ds
from deepsphere_tf.layers._base import model_nodes


def convolve(layer, x, kernel):
    terms = dense_polynomials(layer.graph, layer.order, layer.basis)
    return tf.einsum("kibc,kcf->bif", tf.tensordot(terms, x, (2, 1)), kernel)


def normalise(layer, x, gamma, beta, mean, variance, training):
    if training:
        mean, variance = tf.reduce_mean(x, (0, 1)), tf.math.reduce_variance(x, (0, 1))
    return (x - mean) / tf.sqrt(variance + layer.epsilon) * gamma + beta


def membership(sampling):
    """`(parents, pixels)`: 1 where a pixel is the parent's child."""
    return 1.0 * (np.arange(sampling.coarsen().size)[:, None] == sampling.parents)


def max_pool(sampling, x):
    children = [np.flatnonzero(row) for row in membership(sampling)]
    width = max(map(len, children))
    return tf.reduce_max(tf.gather(x, [np.resize(own, width) for own in children], axis=1), 2)


def apply(layer, x, weights, training):
    match layer:
        case ds.layers.GraphConv():
            return layer.activation(convolve(layer, x, weights[0]) + sum(weights[1:]))
        case ds.layers.GraphBlock():
            y = normalise(layer, convolve(layer, x, weights[0]), *weights[1:], training)
            return max_pool(layer.sampling, tf.nn.relu(y)) if layer.pool else tf.nn.relu(y)
        case ds.layers.MaxPool():
            return max_pool(layer.sampling, x)
        case ds.layers.AveragePool():
            members = membership(layer.sampling)
            return tf.matmul(members / members.sum(axis=1, keepdims=True), x)
        case ds.layers.Unpool():
            return tf.matmul(membership(layer.sampling).T, x)
        case ds.layers.GlobalAveragePool():
            return tf.tensordot(x, layer.sampling.areas / layer.sampling.areas.sum(), (1, 0))
        case ds.layers.Standardize():
            return (x - weights[0]) / weights[1]
        case ds.layers.PixelEmbedding():
            return tf.concat([x, tf.stack([weights[0]] * len(x))], 2)
        case keras.layers.BatchNormalization():
            return normalise(layer, x, *weights, training)
        case keras.layers.Dense():
            return x @ weights[0] + weights[1]
        case keras.layers.Concatenate():
            return tf.concat(x, 2)
        case keras.layers.ReLU():
            return tf.nn.relu(x)
        case keras.layers.Activation():
            return layer.activation(x)
    raise NotImplementedError(f"Write the dense form of {type(layer).__name__}.")


def results(model, maps, upstream, training):
    """The output, then the gradients for the maps and for each trainable weight."""
    weights = {id(w): tf.constant(w.numpy().astype("float64")) for w in model.weights}
    sources = [
        tf.constant(maps.astype("float64")),
        *(weights[id(w)] for w in model.trainable_weights),
    ]
    values = {id(model.input): sources[0]}
    with tf.GradientTape() as tape:
        tape.watch(sources)
        for node in model_nodes(model)[1:]:
            x = keras.tree.map_structure(lambda x: values[id(x)], node.arguments.args[0])
            own = [weights[id(w)] for w in node.operation.weights]
            values[id(node.outputs[0])] = apply(node.operation, x, own, training)
    output = values[id(model.output)]
    gradients = tape.gradient(output, sources, tf.constant(upstream.astype("float64")))
    return [tf.convert_to_tensor(x).numpy() for x in (output, *gradients)]
