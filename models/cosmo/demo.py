"""`deepsphere-tf demo`: simulate, train, export, reload, predict and draw."""

from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import deepsphere_tf as ds
from deepsphere_tf._support import save_figure
from deepsphere_tf.datasets.convergence_maps import COSMOLOGIES, simulate


def run(folder: Path, nside: int = 32, skies: int = 2000, epochs: int = 4) -> float:
    """Return the accuracy of the exported model on unseen skies."""
    sphere = ds.Healpix(nside)
    print(f"Simulating {skies} skies of two cosmologies, {sphere.size} pixels each.", flush=True)
    labels = np.arange(skies) % 2
    maps = np.stack([simulate(label, nside, seed) for seed, label in enumerate(labels.tolist())])[
        ..., None
    ]
    train, test = slice(skies * 4 // 5), slice(skies * 4 // 5, None)

    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [
            keras.Input((sphere.size, 1)),
            ds.layers.Standardize(sphere, std=maps[train].std()),
            ds.networks.classifier(sphere, channels=1, outputs=2, filters=(8, 16, 32)),
        ]
    )
    rate = keras.optimizers.schedules.CosineDecay(1e-2, epochs * len(maps[train]) // 32)
    model.compile(
        keras.optimizers.Adam(rate), "sparse_categorical_crossentropy", metrics=["accuracy"]
    )
    model.fit(maps[train], labels[train], batch_size=32, epochs=epochs, verbose=2)

    version = ds.export(model, folder / "model")
    serve = tf.saved_model.load(str(version)).signatures["serving_default"]
    (probabilities,) = (output.numpy() for output in serve(maps=maps[test]).values())
    accuracy = float(np.mean(probabilities.argmax(axis=1) == labels[test]))
    print(
        f"The SavedModel in {version} gets {accuracy:.0%} of {len(probabilities)} unseen skies "
        "right (chance: 50%)."
    )

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    for n, (sky, label) in enumerate(zip(maps[test][:2], labels[test], strict=False)):
        title = (
            f"Omega_m = {COSMOLOGIES[label]['omega_m']}, predicted at {probabilities[n, label]:.0%}"
        )
        axes = figure.add_subplot(1, 2, n + 1, projection="mollweide")
        ds.plot.values(
            sphere,
            sky,
            title=title,
            label="convergence",
            backdrop="sky",
            ax=axes,
            vmin=-0.01,
            vmax=0.01,
        )
    save_figure(figure, folder / "demo.png")
    print(f"Drew two of them in {folder / 'demo.png'}.")
    return accuracy
