"""A seeded, real-looking batch for each published model."""

import functools

import keras
import numpy as np
import samples

import deepsphere_tf as ds
from deepsphere_tf.datasets.cam5 import synthetic
from deepsphere_tf.io._meshes import points_of


@functools.cache
def inputs(name):
    rng = np.random.default_rng(0)
    if name.startswith("ghcn"):
        lat = np.radians(ds.models.metadata(name)["sampling"]["lat"])[:, None]
        shape = (2, len(lat), 5 if name == "ghcn_tmax" else 1)
        values = 40 * np.cos(lat) - 12 + rng.normal(0, 3, shape)
        if "precipitation" in name:
            values = np.maximum(rng.exponential(8, shape) - 8, 0)
        values[rng.random(shape) < 0.1] = np.nan
    elif name == "cosmo_parameters":
        sphere = ds.Healpix(128)
        kappa = sum(
            np.repeat(rng.normal(0, 0.0035 / size**0.2, (2, sphere.size // size, 1)), size, axis=1)
            for size in (1, 4, 16, 64, 256, 1024)
        )
        kappa[1, sphere.lat > -30] = np.nan
        given = {"kappa": kappa, "redshift": [[0.8], [0.9]], "galaxies": [[10], [20]]}
        return {key: np.float32(own) for key, own in given.items()}
    elif name.startswith("shapes"):
        furniture = samples.furniture()
        meshes = [(furniture[own].vertices, furniture[own].faces) for own in ("chair", "table")]
        values = [
            ds.io.project_cloud(points_of(mesh, 1024), ds.Healpix(8))
            if name == "shapes_modelnet40"
            else ds.io.project_mesh(mesh, ds.Healpix(32), shift=(0.01, 0.02, 0.03))
            for mesh in meshes
        ]
    elif name.startswith("cosmo"):
        values = rng.normal(0, 0.0097, (2, 65536, 1)) + np.repeat(
            rng.normal(0, 0.0097, (2, 4096, 1)), 16, axis=1
        )
    elif name.startswith("cyclones"):
        sphere = ds.Healpix(32)
        lows = np.exp((sphere.xyz[rng.choice(sphere.size, 20)] @ sphere.xyz.T - 1) / 0.008).sum(0)
        one = np.c_[101_300 - 2000 * lows, 1e-4 * lows * np.sign(sphere.lat)]
        values = [one, one * [1, np.nan]]
    else:
        values = [synthetic.simulate([n, 9])[0] for n in range(2)]
    return np.array(values, np.float32)


def named_inputs(name):
    keys = sorted(ds.models.metadata(name)["inputs"])
    return dict(zip(keys, keras.tree.flatten(inputs(name)), strict=True))
