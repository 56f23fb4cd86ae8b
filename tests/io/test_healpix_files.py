import healpy
import numpy as np
import pytest
from astropy.io import fits
from helpers import noise

import deepsphere_tf as ds


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("name", ["sky.fits", "sky.fits.gz"])
def test_reads_what_healpy_writes_and_back(name, nest, partial, tmp_path):
    maps = noise(2, 3072)
    maps[:, 5:900] = healpy.UNSEEN
    healpy.write_map(
        tmp_path / name, maps, nest=nest, partial=partial, column_names=["E", "B"], dtype=np.float32
    )
    values, sampling = ds.io.read_healpix(tmp_path / name)
    assert (sampling.nside, sampling.nest, sampling.size) == (16, nest, 2177 if partial else 3072)
    assert np.array_equal(np.nan_to_num(values, nan=healpy.UNSEEN), maps.T[sampling.pixels])
    assert np.array_equal(
        ds.io.read_healpix(tmp_path / name, ["b"])[0], values[:, 1:], equal_nan=True
    )

    ds.io.write_healpix(tmp_path / f"copy-{name}", values, sampling)
    assert np.allclose(healpy.read_map(tmp_path / f"copy-{name}", None, nest=nest), maps)
    assert ((tmp_path / f"copy-{name}").read_bytes()[:2] == b"\x1f\x8b") == name.endswith(".gz")


def test_a_few_pixels_of_a_huge_sky_in_any_order(tmp_path):
    sampling = ds.Healpix(2**18, pixels=[10**11, 7, 10**10])
    ds.io.write_healpix(tmp_path / "few.fits", [2**40 + 1, 2, 3], sampling)
    values, read = ds.io.read_healpix(tmp_path / "few.fits")
    assert read == sampling and values[:, 0].tolist() == [2**40 + 1, 2, 3]


def test_a_mask_applies_in_either_ordering(tmp_path):
    ring = ds.Healpix(4, nest=False)
    ds.io.write_healpix(tmp_path / "sky.fits", ring.lat, ring)
    ds.io.write_healpix(tmp_path / "mask.fits", ds.Healpix(4).lat > 0, ds.Healpix(4))
    for mask in tmp_path / "mask.fits", ring.lat > 0:
        values, sampling = ds.io.read_healpix(tmp_path / "sky.fits", mask=mask, drop_missing=True)
        assert np.array_equal(values[:, 0], ring.lat[ring.lat > 0]) and np.allclose(
            sampling.lat, values[:, 0]
        )


def test_the_ordering_is_never_guessed(tmp_path):
    np.save(tmp_path / "sky.npy", noise(48))
    with pytest.raises(ValueError, match="sky.npy.*RING or NESTED"):
        ds.io.read_healpix(tmp_path / "sky.npy")
    values, sampling = ds.io.read_healpix(tmp_path / "sky.npy", nest=False)
    assert sampling == ds.Healpix(2, nest=False) and np.array_equal(values[:, 0], noise(48))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"ORDERING": "NUNIQ"}, "multi-order"),
        ({"ORDERING": ""}, "RING or NESTED"),
        ({"NSIDE": 8}, "does not fit"),
    ],
)
def test_an_invalid_header_raises_with_the_file_name(header, message, tmp_path):
    healpy.write_map(tmp_path / "sky.fits", noise(48), dtype=np.float32)
    with fits.open(tmp_path / "sky.fits", "update") as file:
        file[1].header.update(header)
    with pytest.raises(ValueError, match=f"sky.fits.*{message}"):
        ds.io.read_healpix(tmp_path / "sky.fits")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:9000], "truncated"),
        (lambda data: data[:3000], "cut short|truncated"),
        (lambda data: b"not FITS", "not a FITS or .npy file"),
        (
            lambda data: data.replace(
                b"NAXIS2  =                    3", b"NAXIS2  =              3000000"
            ),
            "claims",
        ),
    ],
)
def test_a_damaged_file_raises_with_its_name(damage, message, tmp_path):
    path = tmp_path / "sky.fits"
    healpy.write_map(path, noise(3072), dtype=np.float32)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"sky.fits.*({message})"):
        ds.io.read_healpix(path)


def test_real_files_equal_healpys_reading(real_data):
    files = sorted((real_data / "cosmo" / "fits").iterdir())
    assert len(files) >= 6
    for path in files:
        if "multiorder" in path.name:
            density, sampling = ds.io.read_healpix(path, ["PROBDENSITY"], nside=128)
            assert density[:, 0] @ sampling.areas == pytest.approx(1, abs=1e-9)
            continue
        values, sampling = ds.io.read_healpix(path)
        expected = np.atleast_2d(healpy.read_map(path, None, nest=sampling.nest)).T
        assert np.array_equal(values, np.where(expected < -1e30, np.nan, expected), equal_nan=True)
        assert np.isnan(values).any() == ("masked" in path.name)
