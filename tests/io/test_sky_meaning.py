"""Missing values, frames, units and masks of HEALPix files."""

import pickle

import healpy
import numpy as np
import pytest
from astropy import coordinates
from astropy.io import fits
from helpers import noise
from numpy.testing import assert_array_equal
from sky_samples import RING, healsparse, multi_order, save, table

import deepsphere_tf as ds
from deepsphere_tf.io import read_healpix, write_healpix
from deepsphere_tf.samplings import Sampling

SKY = ds.Healpix(16, nest=False)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, maps, **options):
    healpy.write_map(name, maps, dtype=np.float32, fits_IDL=False, overwrite=True, **options)
    return name


def kept(mask, name="map.fits", **options):
    return np.isfinite(read_healpix(name, mask=mask, **options)[0][:, 0])


@pytest.mark.parametrize(
    ("form", "stored", "cards", "expected"),
    [
        ("I", [-32768, 4], {"TNULL1": -32768, "TSCAL1": 0.5, "TZERO1": 10}, 12),
        ("I", [6, 3], {"TNULL1": 6, "TSCAL1": 2}, 6),
        ("I", [32767, 1], {"TNULL1": 32767, "TZERO1": 32768}, 32769),
        ("I", [32767, 1], {"TNULL1": 65535, "TZERO1": 32768}, 32769),
        ("K", [2**62 + 1, 2**62], {"TNULL1": 2**62 + 1}, 2**62),
        ("E", [-999.9, 1], {"BAD_DATA": -999.9}, 1),
        ("J", [-1, 1], {"BAD_DATA": "-1.0"}, 1),
        ("E", [healpy.UNSEEN, 2**20], {"TSCAL1": 2**-20}, 1),
        ("D", [np.inf, 1], {}, 1),
        ("E", [9.969209968386869e36, 1], {}, 1),
    ],
)
def test_every_mark_of_a_gap_reads_as_nan(form, stored, cards, expected):
    save("map.fits", table(("T", form, stored * 6), **RING, **cards))
    assert_array_equal(read_healpix("map.fits")[0][:, 0], [np.nan, expected] * 6)


@pytest.mark.parametrize("dtype", ["f2", "f8", "i4", "bool"])
def test_every_gap_is_written_as_unseen(dtype):
    values = np.ma.array(np.ones(12, dtype), mask=np.arange(12) < 3)
    if dtype[0] == "f":
        values[1:3] = np.nan, np.inf
    write_healpix("map.fits", values, ds.Healpix(1))
    assert fits.getdata("map.fits").field(0) == pytest.approx([healpy.UNSEEN] * 3 + [1] * 9)
    assert values.data[0] == 1


def written(values, sky, *names, **options):
    write_healpix("out.fits", values, sky, *names, **options)
    columns = fits.getdata("out.fits").columns
    labels = [(column.name, column.unit) for column in columns if column.name != "PIXEL"]
    return fits.getheader("out.fits", 1).get("COORDSYS"), labels


@pytest.mark.parametrize("partial", [False, True])
def test_frame_names_and_units_follow_the_values_that_were_read(partial):
    maps = noise(2, 12288)
    maps[1] = np.arange(12288) == 5001  # Nearly all zeros, as counts are.
    write("map.fits", maps, coord="G", column_names=["Temp", "N"], column_units=["K", "ct"])
    values, sky = read_healpix("map.fits", mask=np.arange(12288) >= partial, drop_missing=True)
    temp, count, other = ("Temp", "K"), ("N", "ct"), ("CHANNEL_0", None)
    assert (sky.frame, sky.names, sky.units) == ("G", ("Temp", "N"), ("K", "ct"))
    assert written(values, sky) == ("G", [temp, count])
    assert written(values[:, ::-1].astype(float), pickle.loads(pickle.dumps(sky)))[1] == [
        count,
        temp,
    ]
    assert written(np.where(sky.lat > 0, values[:, 0], np.nan), sky)[1] == [temp]
    assert written(values[:, 1] * 2, sky) == written(np.zeros(sky.size), sky) == ("G", [other])
    assert written(np.ones(sky.coarsen().size), sky.coarsen()) == ("G", [other])
    assert written(values, sky, ["A", "B"], units="m", frame="c") == ("C", [("A", "m"), ("B", "m")])
    assert written(values[:, 0], sky, units="", frame="") == (None, [("Temp", None)])
    values[:, 0] *= 1e6
    assert written(values, sky)[1] == [other, count]


def test_file_metadata_does_not_affect_equality_or_the_config():
    sky = read_healpix(write("map.fits", noise(3072), coord="G", column_units="K"))[1]
    assert sky == SKY and hash(sky) == hash(SKY) and sky.get_config() == SKY.get_config()
    assert type(Sampling.from_config(sky.get_config())) is ds.Healpix
    with pytest.raises(ValueError, match="COORDSYS is G, but the frame C"):
        read_healpix("map.fits", frame="C")


@pytest.mark.parametrize(
    ("spelling", "frame", "nside"),
    [
        ("C", "icrs", 64),
        ("Q", "icrs", 16),
        ("EQUATORIAL", "icrs", 24),
        ("icrs", "icrs", 12),
        ("E", "barycentricmeanecliptic", 64),
        ("GALACTIC", "galactic", 24),
    ],
)
def test_a_mask_in_another_frame_lands_where_astropy_says(spelling, frame, nside):
    write("map.fits", np.ones(SKY.size), coord="G")
    write("mask.fits", ds.Healpix(nside, False).xyz @ [0.6, 0, 0.8] > 0.3, coord=spelling)
    places = coordinates.SkyCoord(SKY.lon, SKY.lat, unit="deg", frame="galactic")
    height = [0.6, 0, 0.8] @ places.transform_to(frame).cartesian.xyz.value - 0.3
    clear = abs(height) > 1 / nside
    assert_array_equal(kept("mask.fits")[clear], height[clear] > 0)


def test_an_absent_frame_warns_and_an_unknown_one_raises():
    write("map.fits", np.ones(48))
    write("mask.fits", np.arange(48) < 24, coord="C")
    with pytest.warns(UserWarning, match="map.fits has no COORDSYS.*mask.fits, C"):
        assert_array_equal(kept("mask.fits"), np.arange(48) < 24)
    assert (kept("mask.fits", frame="G") != (np.arange(48) < 24)).any()
    write("map.fits", np.ones(48), coord="SUPERGAL")
    with pytest.raises(ValueError, match="mask.fits.*SUPERGAL"):
        kept("mask.fits")


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("nside", [4, 32, 128])
def test_a_mask_of_another_resolution_is_healpys(nside, nest):
    mask = (noise(12 * nside**2) > 0).astype("f4")
    write("map.fits", np.ones(SKY.size))
    write("mask.fits", np.where(mask, 1, healpy.UNSEEN), nest=nest)
    expected = healpy.ud_grade(mask, 16, order_in="NEST" if nest else "RING", order_out="RING")
    assert_array_equal(kept("mask.fits"), expected > 0.5)


def test_coverage_maps_and_healsparse_are_masks_at_any_depth():
    write("map.fits", np.ones(48), nest=True, coord="C")
    multi_order("moc.fits", [(1, 1), (4, 0), (4, 1), (4, 2), (4, 4), (2**29, 4**29 * 11)])
    assert np.flatnonzero(kept("moc.fits")).tolist() == [0, 4, 5, 6, 7]
    healsparse("mask.hsp", 4, np.array([8, 9, 11, 12]), np.ones(4, "i2"), False, COORDSYS="C")
    assert np.flatnonzero(kept("mask.hsp")).tolist() == [2]

    write("galactic.fits", np.ones(SKY.size), coord="G")
    multi_order("moc.fits", [(1, 1)])
    expected = healpy.vec2pix(1, *healpy.Rotator(coord="GC")(SKY.xyz.T)) == 1
    assert_array_equal(kept("moc.fits", "galactic.fits"), expected)


def test_a_masks_column_and_table_are_never_guessed():
    north, south = SKY.lat > 0, SKY.lat < 0
    write("map.fits", np.ones(SKY.size))
    write("mask.fits", [north, south], column_names=["GAL20", "GAL40"])
    with pytest.raises(ValueError, match="mask.fits.*GAL20, GAL40.*mask_column='GAL20'"):
        kept("mask.fits")
    for column in "gal40", 1, "1":
        assert_array_equal(kept("mask.fits", mask_column=column), south)
    assert_array_equal(kept(write("mask.fits", [north, north])), north)
    save("mask.fits", *(table(("M", "L", mask), **RING) for mask in (north, south)))
    with pytest.raises(ValueError, match="mask_hdu=1"):
        kept("mask.fits")
    assert_array_equal(kept("mask.fits", mask_hdu=2), south)


def test_arrays_as_masks():
    north = SKY.lat > 0
    np.save("map.npy", np.ones(SKY.size))
    np.save("mask.npy", north)
    assert_array_equal(kept("mask.npy", "map.npy", nest=True), north)
    assert_array_equal(
        kept(np.ma.array(np.ones(SKY.size), mask=~north), "map.npy", nest=True), north
    )
    write("map.fits", np.ones(SKY.size), nest=True)
    with pytest.raises(ValueError, match="mask.npy.*Pass nest="):
        kept("mask.npy")
    assert_array_equal(kept("mask.npy", nest=False), healpy.reorder(north, r2n=True))
    with pytest.raises(ValueError, match="map.fits.*says NESTED"):
        kept(north, nest=False)
