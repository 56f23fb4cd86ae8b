import io
import zipfile

import healpy
import numpy as np
import pytest
from scipy import stats

import deepsphere_tf as ds
from deepsphere_tf.datasets.convergence_maps import ConvergenceMaps, simulation, zenodo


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
    assert {name: {sky for _, sky, _ in patches} for name, patches in splits.items()} == {
        "train": {1, 2},
        "validation": {10},
        "test": {21},
    }
    assert np.allclose(
        splits["test"][1, 21, 17], 2 * ds.Healpix(16).xyz[17 * 64 : 18 * 64, 0], atol=0.01
    )


def test_zenodo_files_are_used_or_reported(tmp_path, capfd):
    def add(name, content):
        (tmp_path / "Training" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "Training" / name).write_text(content)

    def skies():
        return [sky for sky, _ in zenodo.members(tmp_path, "training")]

    add("a/b/kappa_omega_m_0p31_s_4.npy", "one")
    add("copy/kappa_omega_m_0p31_s_4.npy", "one")
    add("kappa_omega_m_0p28_s_1.npy", "another cosmology")
    assert skies() == [(1, 4)]
    err = capfd.readouterr().err
    assert "copy/kappa" in err and "0p28_s_1" in err
    add("copy/kappa_omega_m_0p31_s_4.npy", "two")
    with pytest.raises(ValueError, match="different skies with one number"):
        skies()
    add("a/Test/kappa_omega_m_0p26_s_9.npy", "three")
    with pytest.raises(ValueError, match="s_9.npy lies in a test folder"):
        skies()


def test_simulated_data_refuses_a_source_but_is_rebuilt_if_it_recorded_one(tmp_path):
    def simulated(**source):
        return ConvergenceMaps(
            data_dir=tmp_path / "data",
            nside=8,
            patch_order=1,
            train_skies=1,
            validation_skies=1,
            test_skies=1,
            **source,
        )

    for _ in "before it is prepared", "and after":
        with pytest.raises(ValueError, match="is simulated, and would not read the source"):
            simulated(source=tmp_path).download_and_prepare()
        (builder := simulated()).download_and_prepare()
    builder.metadata["source"] = str(tmp_path)
    assert builder.rebuilt().metadata["source"] is None
