"""The recipe of docs/migrating.md against each peer's own formula, in dense algebra."""

import re

import numpy as np
import pytest
from helpers import ROOT, noise
from scipy.spatial import distance

import deepsphere_tf as ds

# The basis, the factor on the largest eigenvalue, and the scale of the spectrum.
PEERS = {
    "Chebyshev": ("chebyshev", 1.02, 0.75),
    "Monomial": ("monomial", 1.02, 1),
    "ChebConv": ("chebyshev", 1.01, 1),
}


@pytest.mark.parametrize("normalized", [True, False])
@pytest.mark.parametrize("peer", PEERS)
def test_a_converted_layer_gives_the_peers_output(peer, normalized):
    page = (ROOT / "docs" / "migrating.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    sphere, terms, channels, s = ds.Healpix(8), 5, 3, 0.11
    maps, kernel = noise(2, sphere.size, channels), noise(channels * terms, 4, seed=1)

    edges = ds.Graph(sphere, 8).laplacian.toarray() < 0
    weights = edges * 0.5 ** ((distance.cdist(sphere.xyz, sphere.xyz) / s) ** 2)
    degree = weights.sum(axis=1)
    laplacian = np.diag(degree) - weights
    if normalized:
        laplacian /= np.sqrt(np.outer(degree, degree))
    basis, margin, scale = PEERS[peer]
    lmax = margin * np.linalg.eigvalsh(laplacian)[-1]
    rescaled = 2 * scale / lmax * laplacian - np.eye(sphere.size)
    images = [maps, rescaled @ maps]
    while len(images) < terms:
        image = rescaled @ images[-1]
        images.append(2 * image - images[-2] if basis == "chebyshev" else image)
    expected = np.stack(images, axis=-1).reshape(2, sphere.size, -1) @ kernel

    stored = kernel.reshape(terms, channels, 4) if peer == "ChebConv" else kernel
    layer = names["convert"](peer, stored, terms, sphere, 8, s, normalized)
    assert np.linalg.norm(layer(maps) - expected) < 1e-4 * np.linalg.norm(expected)
