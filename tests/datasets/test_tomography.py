"""Skies in several bins: in a user's columns and files, and simulated for a survey."""

from pathlib import Path

import healpy
import numpy as np
import pytest
from helpers import noise

import deepsphere_tf as ds
from deepsphere_tf.datasets.convergence_maps.cosmologies import Universe
from deepsphere_tf.datasets.convergence_maps.survey import Survey, SurveyConfig
from deepsphere_tf.datasets.convergence_maps.tomography import Sources
from deepsphere_tf.io import maps

SKY = ds.Healpix(4)


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        ("gamma1_1 gamma1_2 gamma1_3 gamma2_1 gamma2_2 gamma2_3", "0 3 1 4 2 5"),
        ("e1_bin2 e2_bin2 e1_bin10 e2_bin10", "0 1 2 3"),
        ("bin0_g2 bin0_g1 G1Z1 G2Z1", "1 0 2 3"),
        ("I_143 Q_143 U_143 Q217GHz U217GHz", "1 2 3 4"),
        ("E1 E2 E3 Q_VAR_143 U_VAR_143", ""),
    ],
)
def test_each_bins_columns_are_paired(names, pairs, tmp_path):
    names = names.split()
    ds.io.write_healpix(tmp_path / "sky.fits", noise(SKY.size, len(names)), SKY, names)
    with maps.open_maps([tmp_path / "sky.fits"]) as file:
        channels = maps.with_spins([*file.channels.values()], file.spins())
    assert [c.name for c in channels if c.spin == 2] == [names[int(n)] for n in pairs.split()]


def write_bins(pattern, count=8):
    """The second bin is in RING order, and lacks its first pixels."""
    values = noise(count, 2, SKY.size, 2)
    values[:, 1, :5] = np.nan
    for n, (first, second) in enumerate(values):
        ds.io.write_healpix(pattern.format(n, 2), first, SKY, ["e1", "e2"])
        ring = healpy.reorder(second.T, n2r=True).T
        ds.io.write_healpix(pattern.format(n, 10), ring, ds.Healpix(4, nest=False), ["e1", "e2"])
    return np.concatenate([values[:, 0], values[:, 1]], axis=2)


@pytest.mark.parametrize(
    ("pattern", "cells"),
    [
        ("sim{}_bin{}.fits", ["sim{}"]),
        ("sim{}/z{}.fits", ["sim{}"]),
        ("tomo{1}/sim{0}.fits", ["tomo10/sim{}.fits", "tomo2/sim{}.fits"]),
    ],
)
def test_a_file_for_each_bin_makes_one_example(pattern, cells, prepare, tmp_path):
    values = write_bins(f"{tmp_path}/maps/{pattern}")
    rows = [f"{cell.format(n)},{n}\n" for cell in cells for n in range(8)]
    (tmp_path / "maps/labels.csv").write_text("file,number\n" + "".join(rows))
    found, metadata = prepare("regress", tmp_path / "maps")
    examples = [example for split in found.values() for example in split.values()]
    channels = [(c["name"], c["spin"]) for c in metadata["layout"]["channels"]]
    assert channels == [("e1_2", 2), ("e2_2", 2), ("e1_10", 2), ("e2_10", 2)] and len(examples) == 8
    for example in examples:
        assert np.array_equal(example["maps"], values[int(example["target"].item())], True)


def test_a_missing_bin_is_named_and_naming_the_columns_keeps_files_apart(prepare, tmp_path):
    for label in "ab":
        write_bins(f"{tmp_path}/maps/{label}/sim{{}}_bin{{}}.fits", 3)
    (tmp_path / "maps/b/sim1_bin10.fits").unlink()
    with pytest.raises(ValueError, match=r"sim1_bin2\.fits: expected a file for each .* 2, 10"):
        prepare("classify", tmp_path / "maps")
    found, _ = prepare("classify", tmp_path / "maps", inputs="e1,e2", validation=0.3)
    assert any("bin10" in name for split in found.values() for name in split)


def test_likely_pairs_that_stay_scalars_are_named(prepare, tmp_path, capfd):
    for n, values in enumerate(noise(8, SKY.size, 3)):
        names = ["kappa", "shear_plus", "shear_cross"]
        ds.io.write_healpix(tmp_path / f"maps/{n % 2}/{n}.fits", values, SKY, names)
    prepare("classify", tmp_path / "maps")
    said = capfd.readouterr().err
    assert ": shear_plus, shear_cross are taken for scalars" in said and "data.spins" in said


def test_a_map_of_depth_gives_the_noise_of_the_models_pixels(tmp_path):
    layout = ds.jobs.Layout("sky", SKY.get_config(), (ds.jobs.Channel("kappa"),))
    depth = np.random.default_rng(0).uniform(1, 3, 4 * SKY.size)
    healpy.write_map(tmp_path / "depth.fits", depth, dtype="f8")
    of_means = np.sqrt(healpy.ud_grade(depth**2, 4, order_out="NESTED") / 4)
    found = ds.jobs.observing.noise_deviations(tmp_path / "depth.fits", layout, 16)
    assert found[:, 0] == pytest.approx(of_means, rel=1e-5)
    assert ds.jobs.observing.noise_deviations(2.0, layout, 16) == pytest.approx(0.5)


@pytest.mark.parametrize(("filling", "views"), [(1, 8), (0, 1)])
def test_holes_raise_the_noise_and_only_simulated_parts_are_turned_in(
    filling, views, prepare, tmp_path
):
    fine = ds.Healpix(16)
    is_inside = np.repeat(SKY.xyz @ ds.samplings.to_xyz(30, 22) > 0.9, 16)
    ds.io.write_healpix(tmp_path / "mask.fits", is_inside & (fine.pixels % 4 > 0), fine)
    for n, values in enumerate(noise(8, fine.size)):
        values = values * np.where(is_inside, 1, filling)
        ds.io.write_healpix(tmp_path / f"maps/{n % 2}/{n}.fits", values, fine)
    options = {"mask": str(tmp_path / "mask.fits"), "noise": 3.0, "nside": 4}
    preparation = ds.jobs.DataSpec.from_json(
        prepare("classify", tmp_path / "maps", **options)[1], ds.jobs.Classify.target
    ).preparation
    assert preparation.views == views and preparation.noise == pytest.approx([3 / np.sqrt(12)])


def test_each_symmetry_keeps_pure_e_modes_pure():
    sky, spectrum = ds.Healpix(16, nest=False), np.r_[0, 0, np.ones(20)]
    np.random.seed(0)
    shear = healpy.synfast([0 * spectrum, spectrum, 0 * spectrum, 0 * spectrum], 16, new=True)
    for symmetry in ds.jobs.Symmetry.all(mirrors=True):
        turned = shear[:, symmetry.sources(sky)] * symmetry.signs([0, 2, 2])[:, None]
        _, e_modes, b_modes, *_ = healpy.anafast(turned, lmax=21)
        assert b_modes.sum() < 1e-6 * e_modes.sum()


@pytest.mark.parametrize(
    "text", ["z a\n0 1", "0 1\n1 x", "1 1\n0 1", "0 0\n1 0", "", "0 1 1\n1 2 3\n2 3 1"]
)
def test_a_bad_table_of_redshifts_is_named(text, tmp_path):
    (tmp_path / "nz.txt").write_text(text)
    with pytest.raises(ValueError, match=r"nz\.txt"):
        Sources.read(tmp_path / "nz.txt")


@pytest.mark.slow
def test_a_surveys_shear_has_pyccls_cross_power(tmp_path, monkeypatch):
    import pyccl

    monkeypatch.chdir(tmp_path)
    z = np.linspace(0, 2, 101)
    densities = [np.exp(-(((z - centre) / 0.15) ** 2)) for centre in (0.5, 1)]
    np.savetxt("nz.csv", np.transpose([z, *densities]), delimiter=",", header="z,a,b", comments="")
    survey = Survey.of(SurveyConfig(name="survey", nz=str(Path("nz.csv")), galaxies=[1, 4]))
    in_pixel = 3600 * healpy.nside2pixarea(32, degrees=True)
    assert survey.noise[0] == pytest.approx(0.26 / np.sqrt(in_pixel * np.array([1, 1, 4, 4])))
    simulate, degrees, ratios = survey.simulation(), np.arange(10, 40), []
    for number in range(12):
        ((_, example),) = simulate(number)
        cosmology = Universe(*example["target"][0]).cosmology()
        tracers = [pyccl.WeakLensingTracer(cosmology, dndz=(z, n)) for n in densities]
        ring = healpy.reorder(example["maps"].T, n2r=True)
        cross = healpy.anafast(*([0 * ring[0], *ring[n : n + 2]] for n in (0, 2)))[1, degrees]
        window = np.exp(-(degrees**2) * healpy.nside2pixarea(32) / 12)
        ratios.append(cross / window / pyccl.angular_cl(cosmology, *tracers, degrees))
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)
