import io
import json
import zipfile

import healpy
import numpy as np
import pytest
from scipy import stats

import deepsphere_tf as ds
from deepsphere_tf.datasets.convergence_maps import ConvergenceMaps, simulation
from deepsphere_tf.models.cosmo import demo
from deepsphere_tf.models.cosmo.band_powers import BandPowers


@pytest.fixture(scope="module")
def sky():
    return simulation.simulate(1, 1024, seed=7)


def test_simulated_sky_has_the_target_spectrum_and_skewness(sky):
    measured = healpy.anafast(healpy.reorder(sky, n2r=True), lmax=2047, iter=0)
    starts = [100, 300, 600, 1000, 1500]
    target = simulation.spectrum(1, 1024)[:2048]
    assert np.add.reduceat(measured, starts) / np.add.reduceat(target, starts) == pytest.approx(
        1, abs=0.025
    )
    ratio = simulation.STD / simulation.SHIFT
    assert sky.std() == pytest.approx(simulation.STD, rel=0.02) and sky.min() > -simulation.SHIFT
    assert stats.skew(sky) == pytest.approx(3 * ratio + ratio**3, rel=0.04)


def test_spectra_are_a_fit_to_the_measured_ones(real_data):
    stored = np.load(real_data / "cosmo" / "psd_data_sigma3.npz")
    for label, rows in enumerate(
        [stored["psd_class1"], np.delete(stored["psd_class2"], 12, axis=0)]
    ):
        assert simulation.fit_spectrum(rows.mean(axis=0)) == pytest.approx(
            simulation._SERIES[label], abs=1e-5
        )
        starts = [50, 100, 200, 400, 800, 1600, 2400]
        ratio = np.add.reduceat(simulation.spectrum(label, 1024), starts) / np.add.reduceat(
            rows.mean(axis=0), starts
        )
        assert ratio == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("patch", [0, 5, 70])
def test_band_powers_follow_the_spectrum_on_any_patch(sky, patch):
    powers = BandPowers(1024, 65536)(sky.reshape(192, -1)[patch], patch)
    target = np.log(simulation.spectrum(1, 1024).reshape(12, -1).mean(axis=1))
    assert np.ptp((powers - target)[1:6]) < 0.35


def skies_by_split(builder):
    builder.download_and_prepare()
    return {
        name: {
            (e["label"], e["sky"], e["patch"]): e["kappa"][:, 0] for e in split.as_numpy_iterator()
        }
        for name, split in builder.as_dataset().items()
    }


def test_simulated_splits_share_no_sky(tmp_path):
    splits = skies_by_split(
        ConvergenceMaps(data_dir=tmp_path, nside=8, patch_order=2, train_skies=2)
    )
    assert {name: len(patches) for name, patches in splits.items()} == {
        "train": 192,
        "validation": 192,
        "test": 384,
    }
    assert (
        len({kappa.tobytes() for patches in splits.values() for kappa in patches.values()}) == 768
    )


def test_zenodo_archives_get_the_papers_preprocessing(tmp_path):
    fine = ds.Healpix(32, nest=False)
    for part, numbers in {"training": [1, 2, 10], "testing": [21]}.items():
        with zipfile.ZipFile(tmp_path / f"{part}.zip", "w") as archive:
            for name in (
                f"kappa_omega_m_{omega}_s_{n}" for omega in ("0p26", "0p31") for n in numbers
            ):
                stream = io.BytesIO()
                np.save(stream, 7 + fine.xyz[:, 0] * (2 if "0p31" in name else 1))
                archive.writestr(f"{part}/{name}.npy", stream.getvalue())
    splits = skies_by_split(
        ConvergenceMaps(
            config="zenodo_order2", source=tmp_path, data_dir=tmp_path / "data", nside=16
        )
    )
    assert {name: {sky for _, sky, _ in own} for name, own in splits.items()} == {
        "train": {1, 2},
        "validation": {10},
        "test": {21},
    }
    assert np.allclose(
        splits["test"][1, 21, 17], 2 * ds.Healpix(16).xyz[17 * 64 : 18 * 64, 0], atol=0.01
    )


@pytest.mark.parametrize(
    "settings", [["weights=fitted"], ["regression=true", "weights=heuristic", "k=20"]]
)
def test_from_simulation_to_an_answer(settings, command, tmp_path):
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
    np.save(tmp_path / "sky.npy", simulation.simulate(0, 32, 0))
    answer = json.loads(command("predict", "run", "sky.npy", "--ordering", "nested", "--json")[0])
    assert answer["patches"] == 12 and ("omega_m" in answer) == ("regression=true" in settings)


def test_noise_is_fresh_for_training_and_fixed_for_evaluation(tmp_path):
    from deepsphere_tf import _recipes
    from deepsphere_tf._task import Task

    data = ConvergenceMaps(data_dir=tmp_path, nside=16, patch_order=1, train_skies=1)
    data.download_and_prepare()
    task = Task.of(_recipes.resolve("cosmo_lognormal", changes=["noise=2"]))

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
