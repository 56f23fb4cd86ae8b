"""The published cosmology weights on larger and masked patches: python benchmarks/cosmo_transfer.py

Each of the twelve faces of a test sky is one patch of 1,048,576 pixels.
"""

import numpy as np

import deepsphere_tf as ds
from deepsphere_tf import _recipes
from deepsphere_tf.tasks import builder, prepared, task_of

FACE = 1024**2


def main() -> None:
    recipe, model = _recipes.resolve("cosmo_lognormal"), ds.models.load("cosmo_lognormal")
    faces: dict[tuple[int, int, int], np.ndarray] = {}
    examples = task_of(recipe).examples_with_pairs(prepared(builder(recipe.dataset)), "test")
    for example, (kappa, label) in examples.as_numpy_iterator():
        face, place = divmod(int(example["patch"]), 16)
        faces.setdefault((label, example["sky"], face), np.empty((16, 65536, 1), "f4"))[place] = (
            kappa
        )

    # Round holes of a tenth of the area. The four faces of a row are congruent.
    _, y, z = ds.Healpix(1024, pixels=4 * FACE + np.arange(FACE)).xyz.T
    kept = np.flatnonzero((y % 0.1 - 0.05) ** 2 + (z % 0.1 - 0.05) ** 2 > 0.001 / np.pi)
    rows = [
        ds.networks.transfer(model, ds.Healpix(1024, pixels=4 * n * FACE + np.arange(FACE)))
        for n in range(3)
    ]
    masked = ds.networks.transfer(model, ds.Healpix(1024, pixels=4 * FACE + kept))
    right: dict[str, list[bool]] = {}
    for (label, _, face), patches in faces.items():
        whole = patches.reshape(1, FACE, 1)
        answers = {
            "on its own pixels": rows[face // 4].predict_on_batch(whole),
            "as 16 patches, as `predict` does": np.log(model.predict_on_batch(patches)).sum(axis=0),
        }
        if face // 4 == 1:
            answers["equatorial faces with holes"] = masked.predict_on_batch(whole[:, kept])
        for name, scores in answers.items():
            right.setdefault(name, []).append(scores.argmax() == label)
    for name, hits in right.items():
        print(f"{name}: {sum(hits)} of {len(hits)}")


if __name__ == "__main__":
    main()
