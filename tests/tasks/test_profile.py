"""The check of a model's inputs and answers against its training data."""

import healpy
import numpy as np
import pytest
from scipy import stats

import deepsphere_tf as ds
from deepsphere_tf.tasks import Profile
from deepsphere_tf.tasks._map_statistics import map_statistics

SKY = ds.Healpix(16)
RING = ds.Healpix(16, nest=False)
SURVEY = SKY.xyz @ [0.6, 0.48, 0.64] > 0


def lognormal(rng):
    """A skewed field with more power at large scales, and its amplitude."""
    amplitude, degrees = rng.uniform(0.6, 1.1), healpy.Alm.getlm(47)[0]
    alm = (rng.normal(size=(len(degrees), 2)) @ [1, 1j]) / (5 + degrees)
    field = healpy.alm2map(alm, 16)[SKY.index_in(RING)]
    return amplitude * np.expm1(0.5 * field / field.std())[:, None], amplitude


def under(mask, values):
    return np.where(mask[:, None], values, np.nan)


def profile_of(count, seed=0, mask=SURVEY):
    rng = np.random.default_rng(seed)
    skies = [lognormal(rng) for _ in range(count)]
    return Profile.of([(under(mask, x), {"sigma_8": y}) for x, y in skies], SKY, ["kappa"])


@pytest.fixture(scope="module")
def profile():
    return profile_of(200)


def test_statistics_agree_with_scipy_and_healpy():
    values = lognormal(np.random.default_rng(0))[0]
    found = map_statistics(np.c_[values, under(SURVEY, values)], SKY)
    for n, seen in enumerate([values[:, 0], values[SURVEY, 0]]):
        expected = [seen.mean(), np.log(seen.std()), stats.skew(seen), len(seen) / SKY.size]
        measured = [x[n] for x in (found.level, found.log_spread, found.skewness, found.observed)]
        assert measured == pytest.approx(expected)
    variances = [healpy.ud_grade(values[:, 0], n, order_in="NEST").var() for n in (16, 8, 4, 2, 1)]
    shares = -np.diff([*variances, 0]) / variances[0]
    assert np.exp(found.log_power[:, 0]) == pytest.approx(shares, abs=1e-5)


@pytest.mark.parametrize("examples", [5, 30, 200])
def test_at_most_two_percent_of_ordinary_inputs_draw_a_warning(examples):
    rng, warned = np.random.default_rng(99), []
    for seed in range(4):
        known = profile_of(examples, seed)
        for values, amplitude in (lognormal(rng) for _ in range(100)):
            doubts = known.input_doubts(under(SURVEY, values), SKY)
            warned.append(bool(doubts or known.prediction_doubts({"sigma_8": amplitude})))
    assert np.mean(warned) <= 0.02


def smoothed(values):
    blurred = healpy.smoothing(values[RING.index_in(SKY), 0], np.radians(10))[SKY.index_in(RING)]
    return (blurred[:, None] - values.mean()) * values.std() / blurred.std() + values.mean()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: 3 * x, "standard deviation"),
        (lambda x: x / 3, "standard deviation"),
        (lambda x: 0 * x, "standard deviation of 0,"),
        (lambda x: x + 1, "averages"),
        (lambda x: x - 1, "averages"),
        (lambda x: 2 * x.mean() - x, "skewness"),
        (smoothed, "of its power at scales of about 3.7 degrees"),
        (lambda x: np.random.default_rng(0).permutation(x), "of its power"),
    ],
)
def test_each_way_to_differ_draws_its_warning(change, message, profile):
    values = lognormal(np.random.default_rng(7))[0]
    assert not profile.input_doubts(under(SURVEY, values), SKY)
    (doubt,) = profile.input_doubts(under(SURVEY, change(values)), SKY).values()
    assert message in doubt


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (SURVEY & (SKY.lat > 0), "is observed on 36% of the model's pixels, but was on about 50%"),
        (~SURVEY, "other places"),
        (SURVEY | True, "it has no gaps"),
    ],
)
def test_another_footprint_draws_a_warning(mask, message, profile):
    values = lognormal(np.random.default_rng(7))[0]
    assert message in profile.input_doubts(under(mask, values), SKY)["gaps"]


def test_an_answer_far_outside_the_labels_draws_a_warning(profile, tmp_path):
    profile.write(tmp_path)
    stored = Profile.read(tmp_path)
    warned = [bool(stored.prediction_doubts({"sigma_8": x})) for x in (0.4, 0.58, 1.12, 1.3, 2.26)]
    assert warned == [True, False, False, True, True] and stored == profile
