import gzip
import io

import healpy
import numpy as np
import pytest
from astropy.io import fits
from fuzzing import assert_survives, capped
from helpers import noise
from sky_samples import RING, healsparse, multi_order, save, set_card, table

from deepsphere_tf.io import read_healpix

PIXELS = np.arange(100, 900, 3)


def whole(path, **options):
    return save(path, table(("T", "1024E", noise(3, 1024)), NSIDE=16, **RING), **options)


def array(path):
    stream = io.BytesIO()
    np.save(stream, noise(2, 192))
    pack = gzip.compress if path.suffix == ".gz" else bytes
    path.write_bytes(pack(stream.getvalue()))
    return path


def sparse(path, tiles="RICE_1", dtype="i4"):
    return healsparse(path, 16, PIXELS, PIXELS.astype(dtype), -1, tiles=tiles)


def partial(path):
    columns = ("PIXEL", "J", PIXELS), ("S", "2I", np.c_[PIXELS, PIXELS])
    return save(path, table(("E", "E", [1])), table(*columns, NSIDE=16, TSCAL2=2, TNULL2=1, **RING))


def image(path):
    return save(path, fits.PrimaryHDU(noise(2, 192), fits.Header({**RING, "NSIDE": 4})))


SAMPLES = {
    "whole.fits": whole,
    "whole.fits.gz": whole,
    "summed.fits": lambda path: whole(path, checksum=True),
    "array.npy": array,
    "array.npy.gz": array,
    "partial.fits": partial,
    "image.fits": image,
    "cells.fits": lambda path: multi_order(
        path, [(8, n) for n in range(300)], ("T", "E", noise(300))
    ),
    "rice.hsp": sparse,
    "deflate.hsp": lambda path: sparse(path, "GZIP_2", "f4"),
    "plain.hsp": lambda path: sparse(path, None),
}


def read(path):
    values, sky = read_healpix(path, nest=True if ".npy" in path.name else None)
    return values, sky.pixels


@pytest.mark.parametrize("name", SAMPLES)
def test_any_damage_gives_values_or_an_error_with_the_name(name, tmp_path):
    exact = name.endswith(".gz") or name == "summed.fits"
    assert_survives(read, SAMPLES[name](tmp_path / name), exact, copies=30)


@pytest.mark.parametrize("name", ["whole.fits.gz", "array.npy.gz"])
def test_gzips_own_checksum_is_compared(name, tmp_path):
    data = bytearray(SAMPLES[name](path := tmp_path / name).read_bytes())
    data[-8] ^= 1
    path.write_bytes(data)
    with pytest.raises((ValueError, OSError), match=f"{name} is truncated or damaged.*CRC"):
        read(path)


def test_the_checksums_of_fits_are_compared(tmp_path):
    path = whole(tmp_path / "sky.fits", checksum=True)
    assert np.array_equal(read(path)[0][:, 0], healpy.read_map(path))
    with pytest.raises(ValueError, match="HDU 1 does not match its CHECKSUM"):
        read(set_card(path, "ORDERING", "NESTED"))
    with fits.open(path, "update", checksum=False) as file:
        file[1].add_checksum()
    assert len(read(path)[0]) == 3072
    data = bytearray(whole(path, checksum="datasum").read_bytes())
    data[9000] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="DATASUM"):
        read(path)


def test_truncation_after_the_map_is_an_error_but_lost_padding_is_not(tmp_path):
    path = save(
        tmp_path / "sky.fits", table(("T", "E", noise(48)), **RING), fits.ImageHDU(noise(5))
    )
    data = path.read_bytes()
    for length in 3 * 2880 + 4, 4 * 2880 + 19:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated.*HDU 2"):
            read(path)
    for harmless in data[: 4 * 2880 + 20], data + b"\n", data + bytes(2880):
        path.write_bytes(harmless)
        assert np.array_equal(read(path)[0][:, 0], noise(48))


@pytest.mark.parametrize(
    ("make", "cards", "message"),
    [
        (whole, {"NAXIS2": 786432, "NSIDE": 8192}, "truncated.*claims 3221225472 bytes"),
        (whole, {"NSIDE": 8192}, "does not fit 3072"),
        (whole, {"TFORM1": "805306368E"}, "TFORM"),
        (whole, {"TFORM1": "256E", "NSIDE": 8}, "TFORM"),
        (whole, {"NAXIS2": -3}, "NAXIS2"),
        (whole, {"NAXIS2": 1}, "more data than its header says"),
        (image, {"NAXIS1": 805306368}, "truncated"),
        (sparse, {"NSIDE": 2**20}, "coverage map do not match"),
        (sparse, {"ZNAXIS1": 2**31 - 1}, "claim"),
    ],
)
def test_header_sizes_are_checked_before_memory_is_allocated(make, cards, message, tmp_path):
    path = make(tmp_path / "sky.fits")
    for key, value in cards.items():
        set_card(path, key, value)
    with capped(), pytest.raises(ValueError, match=f"sky.fits.*{message}"):
        read(path)


def test_a_compressed_image_cannot_claim_more_than_its_bytes_hold(tmp_path):
    path = save(tmp_path / "sky.fits", fits.CompImageHDU(np.ones(48, "i4"), fits.Header(RING)))
    for key in "ZNAXIS1", "ZTILE1":
        set_card(path, key, 805306368)
    with capped(), pytest.raises(ValueError, match="cannot hold"):
        read(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data + data, "several arrays"),
        (lambda data: data.replace(b"(2, 192)", b"(2, -92)"), "claims the shape"),
        (lambda data: data[:6] + b"\2\0\xff\xff\xff\xff", "claims a header"),
    ],
)
def test_a_damaged_npy_file_raises_with_its_name(damage, message, tmp_path):
    path = array(tmp_path / "sky.npy")
    path.write_bytes(damage(path.read_bytes()))
    with capped(), pytest.raises(ValueError, match=f"sky.npy.*{message}"):
        read(path)
