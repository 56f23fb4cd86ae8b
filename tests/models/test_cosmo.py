import json

import healpy
import numpy as np
import pytest

import deepsphere_tf as ds
from deepsphere_tf.datasets.convergence_maps import ConvergenceMaps, simulation
from deepsphere_tf.models.cosmo import demo, skies
from deepsphere_tf.models.cosmo.band_powers import BandPowers


@pytest.fixture(scope="module")
def sky():
    return simulation.simulate(1, 1024, seed=7)


@pytest.mark.parametrize("patch", [0, 5, 70])
def test_band_powers_follow_the_spectrum_on_any_patch(sky, patch):
    powers = BandPowers(1024, 65536)(sky.reshape(192, -1)[patch], patch)
    target = np.log(simulation.spectrum(1, 1024).reshape(12, -1).mean(axis=1))
    assert np.ptp((powers - target)[1:6]) < 0.35


@pytest.mark.parametrize(
    "settings", [["weights=fitted"], ["regression=true", "weights=heuristic", "k=20"]]
)
def test_from_simulation_to_an_answer(settings, command, tmp_path, splits_read):
    small = [
        "data.nside=16",
        "data.patch_order=1",
        "data.train_skies=2",
        "epochs=1",
        "filters=[4, 4]",
        *settings,
    ]
    command(
        "train",
        "cosmo_lognormal",
        "--data-dir",
        "data",
        "--output",
        "run",
        *(w for s in small for w in ("--set", s)),
    )
    splits_read.clear()
    command("evaluate", "run", "--data-dir", "data")
    assert [name for name in splits_read if name != "test"] == ["train"]
    np.save(tmp_path / "sky.npy", simulation.simulate(0, 32, 0))
    answer = json.loads(command("predict", "run", "sky.npy", "--ordering", "nested", "--json")[0])
    assert answer["patches"] == 12 and ("omega_m" in answer) == ("regression=true" in settings)


def test_noise_is_fresh_for_training_and_fixed_for_evaluation(tmp_path):
    from deepsphere_tf import _recipes
    from deepsphere_tf.tasks import task_of

    data = ConvergenceMaps(data_dir=tmp_path, nside=16, patch_order=1, train_skies=1)
    data.download_and_prepare()
    task = task_of(_recipes.resolve("cosmo_lognormal", changes=["noise=2"]))

    def added(epoch):
        pairs = task.examples_with_pairs(data, "train", epoch).as_numpy_iterator()
        return np.sort([kappa - example["kappa"] for example, (kappa, _) in pairs], axis=None)

    assert np.array_equal(added(None), added(None)) and not np.allclose(added(0), added(1))
    assert added(0).std() == pytest.approx(2 * 0.0097, rel=0.05)


def test_published_model_answers_for_ring_nested_and_masked_files(sky, command, tmp_path):
    pixels = np.arange(64 * 65536, 76 * 65536)
    noisy = sky[pixels] + np.random.default_rng(0).normal(0, 0.0097, len(pixels)).astype("float32")
    ds.io.write_healpix(tmp_path / "nested.fits", noisy, ds.Healpix(1024, pixels=pixels))
    ds.io.write_healpix(
        tmp_path / "ring.fits", noisy, ds.Healpix(1024, False, healpy.nest2ring(1024, pixels))
    )
    ds.io.write_healpix(tmp_path / "coarse.fits", np.zeros(49152), ds.Healpix(64))
    out, err = command(
        "predict", "cosmo_lognormal", "nested.fits", "coarse.fits", "ring.fits", "--json", status=1
    )
    nested, ring = map(json.loads, out.splitlines())
    assert nested["label"] == "omega_m=0.31" and nested["probability"] > 0.9
    assert ring == {**nested, "input": "ring.fits"}
    assert "nside=1024" in err and "nside=64" in err and "standard deviation" not in err

    kept = pixels[80_000:]
    ds.io.write_healpix(tmp_path / "mask.fits", np.ones(len(kept)), ds.Healpix(1024, pixels=kept))
    out, _ = command(
        "predict",
        "cosmo_lognormal",
        "ring.fits",
        "--mask",
        "mask.fits",
        "--json",
        "--plot",
        "sky.png",
    )
    assert json.loads(out)["patches"] == 11 and json.loads(out)["label"] == "omega_m=0.31"
    assert (tmp_path / "sky.png").exists()


def test_demo_learns_exports_and_draws(tmp_path):
    assert demo.run(tmp_path, nside=16, skies=1200) > 0.7
    assert (tmp_path / "demo.png").exists() and (
        tmp_path / "model" / "1" / "saved_model.pb"
    ).exists()


def test_predict_reads_maps_and_masks_as_its_flags_say(tmp_path):
    patch = ds.Healpix(8, pixels=np.arange(64))
    fine = np.arange(3072.0)
    fine[1] = healpy.UNSEEN
    path, mask = tmp_path / "map.fits", tmp_path / "mask.fits"
    healpy.write_map(path, [-fine, fine], nest=True, dtype=float)
    halves = [np.arange(12) < 6, np.arange(12) >= 6]
    healpy.write_map(mask, halves, coord="C", column_names=["A", "B"], dtype=np.float32)
    options = {"column": "1", "hdu": "1", "nside": "16", "frame": "C", "mask": str(mask)}
    with pytest.raises(ValueError, match="--mask-column"):
        skies._read_patches(path, patch, options)
    numbers, patches = skies._read_patches(path, patch, {**options, "mask_column": "A"})
    assert numbers.tolist() == list(range(6))
    np.testing.assert_equal(patches.ravel(), [np.nan, *(np.arange(1, 384) * 4 + 1.5)])
