"""Write the stored models that every later release must open: python scripts/make_fixtures.py

It adds a folder for the current version to tests/data/stored. Never change an existing one.
"""

import sys
from pathlib import Path

import numpy as np

import deepsphere_tf as ds
from deepsphere_tf import _training

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from test_stored_models import RECIPES, STORED, batch, tiny_model

if __name__ == "__main__":
    folder = STORED / ds.__version__
    folder.mkdir(parents=True)
    for name in RECIPES:
        model = tiny_model(name)
        maps, targets = batch(model)
        model.train_on_batch(maps, targets)
        model.save(folder / f"{name}.keras")
        progress = _training.Progress([{"loss": 1.0}], model.get_weights())
        _training.save_checkpoint(folder / f"{name}.checkpoint.npz", model, progress)
        before = model.predict_on_batch(maps)
        model.train_on_batch(maps, targets)
        np.savez(folder / f"{name}.outputs.npz", before=before, after=model.predict_on_batch(maps))
