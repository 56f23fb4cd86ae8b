"""What trained filters look for: python benchmarks/learned_filters.py RUNS PICTURE

RUNS is the output of spherical_mnist.py. Each panel is the smooth map, of a fixed norm, that most
excites one channel of the third block at one pixel.
"""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import deepsphere_tf as ds

SPHERE = ds.Healpix(16)
CHANNELS, STEPS, NORM, BEAM, VIEW = 7, 100, 5.0, 10, np.radians(42)


def favourites(model: keras.Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the maps that excite the channels most, and the direction of their pixel."""
    block = [layer for layer in model.layers if isinstance(layer, ds.layers.GraphBlock)][2]
    probe, pixel = keras.Model(model.input, block.output), block.sampling.xyz[:, 0].argmax()
    maps = tf.random.stateless_normal((block.filters, SPHERE.size, 1), (0, 0))
    maps *= (SPHERE.xyz @ block.sampling.xyz[pixel] > np.cos(VIEW / 2))[:, None]
    blur = ds.layers.Smoothing(SPHERE, BEAM)

    @tf.function(autograph=False)
    def improved(maps: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        maps = NORM * tf.math.l2_normalize(maps, axis=1)
        responses = tf.linalg.diag_part(probe(blur(maps))[:, pixel])
        return maps + tf.math.l2_normalize(tf.gradients(responses, maps)[0], axis=1), responses

    for _ in range(STEPS):
        maps, responses = improved(maps)
    return blur(maps).numpy()[np.argsort(-responses)[:CHANNELS], :, 0], block.sampling.xyz[pixel]


def main(runs: str, picture: str) -> None:
    figure = Figure(figsize=(1.3 * CHANNELS, 2.9), layout="constrained")
    for row, name in zip(figure.subplots(2, CHANNELS), ["none", "relative"], strict=True):
        maps, centre = favourites(ds.models.load(Path(runs, f"{name}_R")))
        north, east = np.mgrid[VIEW:-VIEW:64j, -VIEW:VIEW:64j].reshape(2, -1)
        xyz = centre + np.c_[0 * east, east, north]
        pixels, weights = SPHERE.interpolation(xyz / np.linalg.norm(xyz, axis=1, keepdims=True))
        for ax, values in zip(row, maps, strict=True):
            image = np.sum(values[pixels] * weights, axis=1).reshape(64, 64)
            ax.imshow(image, cmap="RdBu_r", vmin=-abs(image).max(), vmax=abs(image).max())
            ax.set(xticks=[], yticks=[])
        row[0].set_ylabel("isotropic" if name == "none" else name)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
