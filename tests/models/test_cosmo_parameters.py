"""Skies of any cosmology, made-up surveys, and the model that reads parameters from them."""

import json

import healpy
import keras
import numpy as np
import pytest

import deepsphere_tf as ds
from deepsphere_tf.datasets.convergence_maps import cosmologies
from deepsphere_tf.models.cosmo import roughness, surveys
from deepsphere_tf.models.cosmo.summaries import summaries


def test_pixels_have_the_power_and_roughness_of_averages_over_a_much_finer_sky():
    power, rng = 1e-7 * (np.arange(384) + 5.0) ** -1.1, np.random.default_rng(0)
    np.random.seed(0)
    fine = (healpy.synfast(power, 256, lmax=383) for _ in range(12))
    exact = np.array([healpy.ud_grade(sky, 16, order_out="NESTED") for sky in fine])
    ours = np.array([cosmologies.pixel_means(power, 16, 0.02, 0.3, rng) for _ in range(24)])
    neighbours = healpy.get_all_neighbours(16, np.arange(3072), nest=True)
    for others in neighbours[::2], neighbours[1::2]:  # Across edges, and across corners.
        expected, found = (
            np.mean((maps[:, others] - maps[:, None])[:, others >= 0] ** 2)
            for maps in (exact, ours)
        )
        assert found == pytest.approx(expected, rel=0.025)
    expected, found = (
        np.mean([healpy.anafast(m)[24:].reshape(2, -1) for m in rings], (0, 2))
        for rings in (healpy.reorder(exact, n2r=True), healpy.reorder(ours, n2r=True))
    )
    assert found == pytest.approx(expected, rel=0.05)


def test_masks_cover_all_areas_and_places():
    masks = np.array([surveys.random_mask(32, np.random.default_rng(n)) for n in range(300)])
    areas = masks.mean(axis=1) * surveys.WHOLE_SKY
    assert 800 < areas.min() < surveys.SMALLEST and masks.all(axis=1).sum() > 15
    assert np.ptp(masks.mean(axis=0)) < 0.25


def test_summaries_ignore_the_mean_and_measure_power_under_a_mask():
    sphere, kappa = ds.Healpix(32), keras.Input((12288, 1))
    noise = np.random.default_rng(0).normal(0, 0.005, (12288, 1))
    masked = np.where(sphere.xyz[:, :1] > 0, noise, np.nan)
    maps = np.float32([noise, masked, masked + 0.3, 2 * masked])
    whole, half, shifted, doubled = keras.Model(kappa, summaries(kappa, sphere))(maps).numpy()
    assert np.allclose(shifted, half, atol=2e-3) and half[0] == pytest.approx(np.log(0.5), abs=0.02)
    assert half[4] == pytest.approx(whole[4], abs=0.05)
    assert doubled[4] - half[4] == pytest.approx(np.log(4), abs=1e-3)


@pytest.mark.slow
def test_a_small_run_answers_for_finer_maps_in_either_ordering(command):
    sizes = ["nside=8", "train_skies=24", "validation_skies=6", "test_skies=6"]
    small = [*(f"data.{size}" for size in sizes), "views=2", "epochs=2", "batch_size=8"]
    settings = [word for setting in small for word in ("--set", setting)]
    command("train", "cosmo_parameters", "--data-dir", "tfds", *settings)
    kappa = np.random.default_rng(0).normal(0, 0.002, 12 * 16**2)
    kappa[2000:] = healpy.UNSEEN
    healpy.write_map("nested.fits", kappa, nest=True, dtype="float32")
    healpy.write_map("ring.fits", healpy.reorder(kappa, n2r=True), dtype="float32")
    words = ["predict", "runs/cosmo_parameters", "nested.fits", "ring.fits", "--json"]
    out, err = command(*words, "--redshift", "1.5", "--galaxies", "10")
    nested, ring = ({**json.loads(line), "input": 0} for line in out.splitlines())
    (warning,) = nested.pop("warnings")
    assert ring.pop("warnings") == [warning] and "redshift is 1.5, outside" in warning
    assert nested == pytest.approx(ring) and warning in err
    assert list(ring)[1:] == ["omega_m", "omega_m_std", "sigma_8", "sigma_8_std", "s8", "s8_std"]
    assert "no --galaxies" in command(*words, "--redshift", "1", status=1)[1]
    survey = ["--redshift", "1", "--galaxies", "10"]
    assert "Expected --noise" in command(*words, *survey, "--noise", "nan", status=1)[1]


@pytest.mark.slow
def test_gaps_in_any_form_give_one_answer_and_strange_maps_a_warning(command):
    rng = np.random.default_rng(0)
    kappa = cosmologies.Universe(0.3, 0.8, 0.8).sky(128, rng).ravel()
    fine = np.repeat(kappa, 16) + rng.normal(0, surveys.noise_std(10, 12 * 512**2), 16 * len(kappa))
    kappa, chance = fine.reshape(-1, 16).mean(axis=1), rng.random(len(fine))
    maps = {
        "zeros": kappa * (chance[::16] > 0.15),
        "fine_holes": np.where(chance > 0.35, fine, np.nan),
        "sieve": np.where(chance[::16] > 0.5, kappa, np.nan),
        "outlier": np.r_[0.5, kappa[1:]],
    }
    for name, values in maps.items():
        healpy.write_map(f"{name}.fits", values, nest=True, dtype="f4")
    words = ["predict", "cosmo_parameters", *(f"{name}.fits" for name in maps), "--json"]
    out, err = command(*words, "--redshift", "0.8", "--galaxies", "10")
    for found in map(json.loads, out.splitlines()[:2]):
        assert abs(found["s8"] - 0.8) < 3 * found["s8_std"] < 0.03
        assert f"Warning: {found['input']}" not in err
    assert "sieve.fits: its mask has more" in err and "outlier.fits: its statistics" in err


@pytest.mark.slow
def test_handling_that_moves_s8_by_three_deviations_draws_a_warning(command):
    rng = np.random.default_rng(0)
    kappa = cosmologies.Universe(0.3, 0.79, 0.5).sky(256, rng)
    noise = rng.normal(0, surveys.noise_std(10, len(kappa)), len(kappa))
    ring = healpy.reorder(kappa + noise, n2r=True)
    smoothed = healpy.reorder(healpy.smoothing(ring, np.radians(7 / 60), iter=0), r2n=True)
    maps = {"plain": kappa + noise, "smoothed": smoothed, "noisier": kappa + 1.2 * noise}
    maps["averaged"] = smoothed.reshape(-1, 4).mean(axis=1)
    for name, values in maps.items():
        healpy.write_map(f"{name}.fits", values, nest=True, dtype="f4")
    words = ["predict", "cosmo_parameters", *(f"{name}.fits" for name in maps), "--json"]
    out, _ = command(*words, "--redshift", "0.5", "--galaxies", "10")
    plain, *others = map(json.loads, out.splitlines())
    assert not plain["warnings"] and abs(plain["s8"] - 0.79) < 3 * plain["s8_std"]
    for row in others:
        assert abs(row["s8"] - 0.79) > 3 * row["s8_std"]
        assert f"too {'low' if row['s8'] < 0.79 else 'high'}" in row["warnings"][0]


@pytest.mark.parametrize("parameters", [(0.18, 0.7, 0.45), (0.3, 0.8, 0.8), (0.42, 1.05, 1.15)])
def test_the_expected_fall_of_the_power_is_that_of_halofit(parameters):
    power = cosmologies.Universe(*parameters).spectrum()
    modes = 2 * np.arange(len(power)) + 1
    windows = [cosmologies.pixel_windows(len(power), nside)[0] for nside in (128, 64, 32)]
    fine, coarse = -np.diff(np.array(windows) @ (modes * power))
    assert roughness.expected_ratio(*parameters) == pytest.approx(fine / coarse / 4, rel=0.015)


@pytest.mark.slow
def test_published_model_finds_s8_in_a_gaussian_sky_that_was_averaged_down(command):
    """Made by pyccl and healpy alone, at a cosmology that no code of ours has chosen."""
    import pyccl

    given = {"Omega_c": 0.252, "Omega_b": 0.048, "h": 0.69, "sigma8": 0.8, "n_s": 0.965}
    cosmology = pyccl.Cosmology(**given, transfer_function="eisenstein_hu")
    z = np.linspace(0.7, 0.9, 200)
    lensing = pyccl.WeakLensingTracer(cosmology, dndz=(z, np.exp(-(((z - 0.8) / 0.02) ** 2))))
    np.random.seed(0)
    degrees = np.arange(1536)
    window = np.exp(-(degrees**2) * healpy.nside2pixarea(512) / 12)  # Its pixels too are means.
    kappa = healpy.synfast(window * pyccl.angular_cl(cosmology, lensing, lensing, degrees), 512)
    x, _, height = healpy.pix2vec(512, np.arange(len(kappa)))
    skies = {"pole": (height > 0.6, 0), "shifted": (height > 0.6, 0.5), "equator": (x > 0.6, 0)}
    for name, (seen, mean) in skies.items():
        healpy.write_map(f"{name}.fits", np.where(seen, kappa + mean, healpy.UNSEEN), dtype="f4")
    survey = ["--redshift", "0.8", "--galaxies", "20", "--noise", "1", "--json"]
    out, _ = command("predict", "cosmo_parameters", *(f"{name}.fits" for name in skies), *survey)
    pole, shifted, equator = map(json.loads, out.splitlines())
    assert shifted["s8"] == pytest.approx(pole["s8"], abs=1e-3)
    for found in pole, equator:
        assert abs(found["s8"] - 0.8) < 3 * found["s8_std"] < 0.05
