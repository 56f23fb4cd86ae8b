import healpy
import numpy as np
import pytest
import tensorflow as tf
from helpers import random_points
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf.equivariance._rotation import rotate_maps

SAMPLINGS = [ds.Healpix(8), ds.Equiangular(16, 32), ds.Icosahedral(3), random_points(700)]
TURN = Rotation.random(rng=3)


@pytest.mark.parametrize("sampling", SAMPLINGS, ids=repr)
@pytest.mark.parametrize("mark", [np.nan, np.inf, healpy.UNSEEN, np.ma.masked], ids=str)
def test_a_gap_turns_with_the_map_and_touches_no_neighbour(sampling, mark):
    maps = np.ma.array(np.full((sampling.size, 2), 7, "float32"))
    gap = sampling.xyz[:, 0] > 0.5
    maps[gap, 0] = 1e6
    maps[gap, 0] = mark
    rotated = rotate_maps(sampling, maps, TURN)
    missing, height = np.isnan(rotated), sampling.xyz @ TURN.apply([1, 0, 0]) - 0.5
    assert rotated.dtype == "float32" and np.allclose(rotated[~missing], 7)
    assert missing[height > 0.15, 0].all() and not missing[height < -0.15, 0].any()
    assert not missing[:, 1].any()
    unturned = rotate_maps(sampling, maps, Rotation.identity())
    assert np.array_equal(np.isnan(unturned[:, 0]), gap)


def test_gaps_turn_as_the_edge_of_a_partial_sky_does():
    sphere = ds.Healpix(8)
    seen = sphere.lat > -30
    whole = rotate_maps(sphere, np.where(seen[:, None], sphere.xyz, np.nan), TURN)
    part = rotate_maps(ds.Healpix(8, pixels=np.flatnonzero(seen)), sphere.xyz[seen], TURN)
    np.testing.assert_allclose(whole[seen], part)
    labels = rotate_maps(sphere, np.ma.array(np.ones(768, "uint8"), mask=~seen)[:, None], TURN)
    assert np.array_equal(labels[:, 0], np.where(np.isnan(whole[:, 0]), -1, 1))


def test_random_rotation_keeps_the_area_of_scattered_gaps():
    maps = np.where(np.arange(3072) % 10, 1, healpy.UNSEEN).astype("float32")[:, None]
    dataset = tf.data.Dataset.from_tensors(maps).apply(ds.random_rotation(ds.Healpix(16), seed=0))
    rotated = next(dataset.as_numpy_iterator())
    assert np.isnan(rotated).mean() == pytest.approx(0.1, abs=0.01)
    assert np.allclose(rotated[~np.isnan(rotated)], 1)
