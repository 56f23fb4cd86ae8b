"""From a masked FITS file to `model.fit`: python masked_sky.py map.fits mask.fits

The model learns to remove noise from the observed part of the sky.
"""

import sys

import numpy as np

import deepsphere_tf as ds

values, sky = ds.io.read_healpix(sys.argv[1], mask=sys.argv[2], drop_missing=True)
clean = np.repeat([(values - values.mean(axis=0)) / values.std(axis=0)], 32, axis=0)
noisy = clean + np.random.default_rng(0).normal(size=clean.shape)
model = ds.networks.unet(sky, channels=values.shape[1], outputs=values.shape[1], filters=(8, 16))
model.compile("adam", "mse")
model.fit(noisy, clean, batch_size=2, epochs=8, verbose=2)
