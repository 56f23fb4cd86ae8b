"""Whole models in dense float64 algebra, with TensorFlow's own gradients and none of our code."""

import functools

import healpy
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


def normalise_each(layer, x, gamma, beta, bias):
    groups = tf.reshape(x + bias, (*x.shape[:2], layer.groups or 1, -1))
    mean, variance = tf.nn.moments(groups, (1, 3) if layer.norm == "group" else 3, keepdims=True)
    return tf.reshape((groups - mean) / tf.sqrt(variance + layer.epsilon), x.shape) * gamma + beta


def attend(layer, x, projections, kernel, decay, bias):
    sampling, joined = layer.sampling, layer.graph.laplacian.toarray() != 0
    query, key, value = tf.unstack(
        tf.reshape(x @ projections, (*x.shape[:2], 3, layer.heads, -1)), axis=2
    )
    chords = (2 - 2 * sampling.xyz @ sampling.xyz.T) / np.median(sampling.areas)
    scores = tf.einsum("bihd,bjhd->bhij", query, key) / layer.key_dim**0.5
    scores += np.where(joined, np.log(sampling.areas), -1e9) - decay[:, None, None] * chords
    mixed = tf.einsum("bhij,bjhd->bihd", tf.nn.softmax(scores), value)
    return tf.reshape(mixed, (*x.shape[:2], -1)) @ kernel + bias


def over_children(layer, x, kernel, bias):
    """One level."""
    sampling = layer.sampling
    seats = membership(sampling) * (sampling.places == np.arange(4)[:, None, None])
    if isinstance(layer, ds.layers.LearnedPool):
        seats = (seats / np.maximum(1, seats.sum(axis=2, keepdims=True))).transpose(0, 2, 1)
    return layer.activation(tf.einsum("kij,kbif->bjf", seats, x @ kernel[:, None]) + bias)


def membership(sampling):
    """`(parents, pixels)`: 1 where a pixel is the parent's child."""
    return 1.0 * (np.arange(sampling.coarsen().size)[:, None] == sampling.parents)


def max_pool(sampling, x):
    children = [np.flatnonzero(row) for row in membership(sampling)]
    width = max(map(len, children))
    return tf.reduce_max(tf.gather(x, [np.resize(own, width) for own in children], axis=1), 2)


def bearing(start, end):
    """Of each `end` at each `start`, from east towards north, by spherical trigonometry."""
    lat, other = np.radians(start.lat)[:, None], np.radians(end.lat)
    lon = np.radians(end.lon - start.lon[:, None])
    north = np.cos(lat) * np.sin(other) - np.sin(lat) * np.cos(other) * np.cos(lon)
    return np.arctan2(north, np.cos(other) * np.sin(lon))


def turns(to, source, spin):
    """`(to, source)`: the factor that carries a value along the great circle."""
    angle = bearing(to, source) - bearing(source, to).T - np.pi
    cosine = to.xyz @ source.xyz.T
    at_pole = np.sign(to.lat)[:, None] * np.radians(source.lon - to.lon[:, None])
    return np.exp(1j * spin * np.where(cosine > 1 - 1e-14, at_pole, angle)) * (cosine > 1e-9 - 1)


def as_complex(x):
    return tf.complex(x[..., ::2], x[..., 1::2])


def as_pairs(z):
    return tf.reshape(tf.stack([tf.math.real(z), tf.math.imag(z)], -1), (*z.shape[:-1], -1))


def derivative(layer, x, spin, unit):
    matrix = ds.graphs.derivative(layer.sampling, layer.graph.k, spin, unit).toarray()
    return tf.matmul(matrix, tf.complex(x, 0 * x))


def spin_convolve(layer, x, kernel):
    graph, sampling = layer.graph, layer.sampling
    values, vectors = np.linalg.eigh(
        graph.laplacian.toarray() * turns(sampling, sampling, layer.spin)
    )
    polynomials = (
        np.polynomial.chebyshev.chebvander
        if layer.basis == "chebyshev"
        else np.polynomial.polynomial.polyvander
    )
    responses = polynomials(2 * values / graph.max_eigenvalue - 1, layer.order).T
    spectrum = tf.matmul(vectors.conj().T, as_complex(x))
    parts = [
        r[:, None] * (spectrum @ w) for r, w in zip(responses, as_complex(kernel), strict=True)
    ]
    return as_pairs(tf.matmul(vectors, sum(parts)))


def directions(layer, x, mixing, kernel):
    features = [derivative(layer, x @ mixing, spin, "edge") for spin in (1, 2)]
    if layer.kind == "relative":
        pairs = [tf.split(z, 2, axis=2) for z in features]
        lengths = [tf.sqrt(a * tf.math.conj(a) + b * tf.math.conj(b) + 0.01) for a, b in pairs]
        features = [2 * tf.math.conj(a) * b / n for (a, b), n in zip(pairs, lengths, strict=True)]
    z = tf.concat(features, 2)
    return x + tf.concat([tf.math.real(z), tf.math.imag(z)], 2) @ kernel


def squared_length(x):
    return x[..., ::2] ** 2 + x[..., 1::2] ** 2


def resample_spin(layer, x):
    sampling, z = layer.sampling, as_complex(x)
    members = membership(sampling)
    carry = members * turns(sampling.coarsen(), sampling, layer.spins)
    if isinstance(layer, ds.layers.Unpool):
        return as_pairs(tf.matmul(carry.conj().T, z))
    if isinstance(layer, ds.layers.AveragePool):
        return as_pairs(tf.matmul(carry / members.sum(axis=1, keepdims=True), z))
    longest = (members[..., None] * (1 + squared_length(x).numpy()[:, None])).argmax(axis=2)
    chosen = longest[:, :, None] == np.arange(sampling.size)[:, None]
    return as_pairs(tf.reduce_sum(chosen * carry[..., None] * z[:, None], axis=2))


def smooth(layer, x):
    """In two steps where the layer takes two, since that is only nearly the same."""
    source, z = layer.sampling, as_complex(x) if layer.spins else tf.complex(x, 0 * x)
    if isinstance(layer, ds.layers.Resample):
        steps = ds.graphs.resampling(source, layer.target, layer.method)
    else:
        steps = ds.graphs.beam(source, layer.target, layer.fwhm)
    for matrix, end in steps:
        turn = turns(end, source, layer.spins) if layer.spins else 1 + 0j
        z, source = tf.matmul(matrix.toarray() * turn, z), end
    return as_pairs(z) if layer.spins else tf.math.real(z)


@functools.cache
def harmonics(sky, max_degree, spins):
    """healpy's analysis of each pixel alone: `(2, degrees, orders, fields, pixels, channels)`."""
    count, rings = len(spins), healpy.nest2ring(sky.nside, sky.pixels)
    matrix = np.zeros((max_degree + 1, max_degree + 1, count, sky.size, count), complex)
    lm, seconds = healpy.Alm.getlm(max_degree), np.flatnonzero(spins)[1::2]
    for pixel, channel in np.ndindex(sky.size, count):
        maps, first = np.zeros((count, 12 * sky.nside**2)), channel - (channel in seconds)
        maps[channel, rings[pixel]] = 1
        if spin := spins[channel]:
            a, b = maps[first : first + 2]
            fields = healpy.map2alm_spin([-b, a] if spin == 1 else [a, b], spin, max_degree)
        else:
            fields = [healpy.map2alm(maps[channel], max_degree, iter=0)]
        for field, alm in enumerate(fields, first):
            matrix[(*lm, field, pixel, channel)] = alm
    return np.stack([matrix.real, matrix.imag])


def analyse(sky, x, max_degree, spins):
    return tf.einsum("zlmfpc,bpc->bzlmf", harmonics(sky, max_degree, tuple(spins)), x)


def synthesise(sky, alm, spins):
    """The adjoint of the analysis, with each positive order counted twice."""
    matrix, orders = harmonics(sky, alm.shape[2] - 1, tuple(spins)), np.arange(alm.shape[2])
    return (
        tf.einsum("zlmfpc,bzlmf->bpc", matrix, alm * (1.0 + (orders > 0))[:, None]) / sky.areas[0]
    )


def band_powers(layer, x):
    sky, degrees = layer.sampling, np.arange(layer.max_degree + 1)
    centred = x - tf.reduce_mean(x, 1, keepdims=True) * (1.0 * np.equal(layer.spins, 0))
    alm = analyse(sky, centred, layer.max_degree, layer.spins)
    sums = tf.einsum("bzlmi,bzlmj->blij", alm * (1.0 + (degrees > 0))[:, None], alm)
    bands = 1.0 * (np.digitize(degrees, layer.edges) == np.arange(1, len(layer.edges))[:, None])
    modes = bands @ (2 * degrees + 1) * sky.areas.sum() / (4 * np.pi)
    return tf.einsum("kl,blij->bkij", bands / modes[:, None], sums)


def posterior(layer, x, kernel, bias, start=None):
    """For a start of one component."""
    mean, factor = np.array(layer.mean)[:, None], np.diag(layer.std)
    if start is not None:
        mean, factor = start[..., 1:2], start[..., 2:]
    y = tf.tensordot(x, kernel, 1) + bias
    weights = tf.nn.softmax(y[:, :, :1, :1], axis=1) + 0 * y[..., :1]
    diagonal = tf.exp(tf.linalg.diag_part(y[..., 2:]))
    triangle = tf.linalg.set_diag(tf.linalg.band_part(y[..., 2:], -1, 0), diagonal)
    return tf.concat([weights, mean + factor @ y[..., 1:2], factor @ triangle], 3)


def marginals(x):
    weights, means = x[..., 0], x[..., 1]
    mean = tf.reduce_sum(weights * means, 1)
    square = tf.reduce_sum(weights * tf.reduce_sum(x[..., 1:] ** 2, 3), 1)
    return tf.stack([mean, tf.sqrt(square - mean**2)], 2)


def apply(layer, x, weights, training, *more):
    match layer:
        case ds.layers.HarmonicAnalysis():
            return analyse(layer.sampling, x, layer.max_degree, layer.spins)
        case ds.layers.HarmonicSynthesis():
            return synthesise(layer.sampling, x, layer.spins)
        case ds.layers.HarmonicConv():
            alm = analyse(layer.sampling, x, layer.max_degree, layer.spins)
            return synthesise(layer.sampling, alm @ weights[0], layer.output_spins)
        case ds.layers.BandPowers():
            return band_powers(layer, x)
        case ds.layers.Posterior():
            return posterior(layer, x, *weights, *more)
        case ds.layers.PosteriorMoments():
            return marginals(x)
        case keras.layers.Flatten():
            return tf.reshape(x, (len(x), -1))
        case ds.layers.Estimates():
            value, log_std = tf.unstack(tf.tensordot(x, weights[0], 1) + weights[1], axis=2)
            mean, std = np.array([layer.mean, layer.std])
            return tf.stack([mean + std * value, std * tf.exp(log_std)], 2)
        case ds.layers.Screen():
            return x
        case ds.layers.HighPass():
            xyz, root = layer.sampling.xyz, layer.sampling.areas[:, None] ** 0.5
            powers = [p for p in np.ndindex(*[layer.degree] * 3) if sum(p) < layer.degree]
            basis = np.prod(xyz[:, None] ** np.array(powers), axis=2)
            return x - tf.matmul(basis @ np.linalg.pinv(root * basis, 1e-10) * root.T, x)
        case ds.layers.Smoothing() | ds.layers.Resample():
            return smooth(layer, x)
        case ds.layers.GraphAttention():
            return attend(layer, x, *weights)
        case ds.layers.LearnedPool() | ds.layers.LearnedUnpool():
            return over_children(layer, x, *weights)
        case ds.layers.SpinConv():
            return spin_convolve(layer, x, weights[0])
        case ds.layers.Gradient():
            return as_pairs(derivative(layer, x, layer.spin, layer.unit))
        case ds.layers.Divergence():
            sampling = layer.sampling
            matrix = ds.graphs.derivative(sampling, layer.graph.k, layer.spin, layer.unit).toarray()
            lowering = matrix.conj() * turns(sampling, sampling, layer.spin)
            return as_pairs(tf.matmul(lowering, as_complex(x)))
        case ds.layers.Directions():
            return directions(layer, x, *weights)
        case ds.layers.SpinLength():
            return tf.sqrt(squared_length(x) + 1e-4)
        case ds.layers.SpinNorm():
            gamma, beta, power = weights
            power = tf.reduce_mean(squared_length(x), (0, 1)) if training else power
            if layer.per_example:
                power = tf.reduce_mean(squared_length(x), 1, keepdims=True)
            z = x / tf.repeat(tf.sqrt(power + layer.epsilon), 2, -1)
            return z * tf.repeat(tf.sigmoid(gamma * tf.sqrt(squared_length(z) + 1e-4) + beta), 2, 2)
        case _ if getattr(layer, "spins", 0):
            return resample_spin(layer, x)
        case ds.layers.GraphConv():
            return layer.activation(convolve(layer, x, weights[0]) + sum(weights[1:]))
        case ds.layers.GraphBlock():
            y = convolve(layer, x, weights[0])
            if layer.norm == "batch":
                y = layer.activation(normalise(layer, y, *weights[1:], training))
            else:
                y = layer.activation(normalise_each(layer, y, *weights[1:]))
            return max_pool(layer.sampling, y) if layer.pool else y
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
            return layer.activation(x @ weights[0] + weights[1])
        case keras.layers.Concatenate():
            return tf.concat(x, 2)
        case keras.layers.Add():
            return sum(x)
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
            given = keras.tree.map_structure(lambda x: values.get(id(x), x), node.arguments.args)
            if isinstance(node.operation, keras.Layer):
                own = [weights[id(w)] for w in node.operation.weights]
                values[id(node.outputs[0])] = apply(
                    node.operation, given[0], own, training, *given[1:]
                )
            else:  # Plain arithmetic, from keras.ops.
                values[id(node.outputs[0])] = node.operation.call(*given)
    output = values[id(model.output)]
    gradients = tape.gradient(output, sources, tf.constant(upstream.astype("float64")))
    return [tf.convert_to_tensor(x).numpy() for x in (output, *gradients)]
