"""How exact the spin layers are, and what directions cost: python benchmarks/directions.py"""

import time

import healpy
import numpy as np

import deepsphere_tf as ds

SKY = ds.Healpix(32, nest=False)
NETWORKS = {
    "classifier": lambda kind: ds.networks.classifier(SKY, 6, 10, (16, 32, 64), directions=kind),
    "classifier, pool=False": lambda kind: ds.networks.classifier(
        SKY, 6, 10, (16, 32), pool=False, directions=kind
    ),
    "unet": lambda kind: ds.networks.unet(SKY, 6, 1, (16, 32, 64), directions=kind),
}


def accuracy(degree: int) -> None:
    graph, norm = ds.Graph(SKY, weights="fitted"), np.linalg.norm
    errors = [ds.equivariance_error(graph, degree, spin=spin) ** 0.5 for spin in range(3)]
    np.random.seed(degree)
    alm = healpy.synalm(np.arange(degree + 1.0) == degree)
    field, by_colatitude, by_longitude = healpy.alm2map_der1(alm, SKY.nside)
    slope = np.c_[by_longitude, -by_colatitude]
    missed = norm(ds.layers.Gradient(graph)(field[None, :, None])[0] - slope) / norm(slope)
    stokes = healpy.alm2map([0 * alm, alm, 0 * alm], SKY.nside)[1:].T
    e, b = norm(ds.layers.Divergence(graph, spin=2)(stokes[None])[0], axis=0)
    equivariance = ", ".join(f"{error:.3f}" for error in errors)
    print(f"l={degree}: spins 0, 1, 2: {equivariance}; gradient {missed:.1%}; B/E {b / e:.2%}")


def cost(name: str, batch: int = 8, turns: int = 20) -> None:
    """Time the models in turns, so that whatever slows the machine slows them all."""
    models = [NETWORKS[name](kind) for kind in ("none", "relative", "compass")]
    maps = np.random.default_rng(0).normal(size=(batch, SKY.size, 6)).astype("float32")
    targets, seconds = np.zeros((batch, *models[0].output.shape[1:]), "float32"), []
    for model in models:
        model.compile("adam", "mse")
    for model in models * (2 + turns):
        start = time.perf_counter()
        model.train_on_batch(maps, targets)
        seconds.append(time.perf_counter() - start)
    plain, relative, compass = np.median(np.reshape(seconds, (-1, 3))[2:], axis=0)
    print(f"{name}: relative {relative / plain:.2f}x, compass {compass / plain:.2f}x")


if __name__ == "__main__":
    for degree in 10, 30, 60:
        accuracy(degree)
    for name in NETWORKS:
        cost(name)
