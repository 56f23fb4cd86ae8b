import gzip
import zipfile

import healpy
import numpy as np
import pytest
from astropy.io import fits
from fuzzing import capped
from helpers import noise
from numpy.testing import assert_allclose, assert_array_equal
from sky_samples import RING, healsparse, multi_order, save, table

import deepsphere_tf as ds
from deepsphere_tf.io import read_healpix

MAP, BANDS = noise(768), noise(768, 4)
PIXELS = np.array([3, 4, 5, 200, 201, 202, 203, 3071])
CELLS = [(4, 19), (2, 5), *((1, n) for n in (0, *range(2, 12))), (2, 6), (2, 7)]
CELLS += [(4, 16), (4, 17), (4, 18)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sky.fits"


@pytest.mark.parametrize("cards", [{**RING, "NSIDE": 8}, {}])
def test_a_map_in_a_later_table_is_found(cards, path):
    rows = 12 if cards else 2  # Without header cards, twelve rows would pass for a whole sky.
    save(path, table(("E_MIN", "E", np.ones(rows))), table(("T", "E", MAP), **cards))
    assert_array_equal(read_healpix(path, nest=False)[0][:, 0], MAP)


def test_of_several_maps_the_first_table_is_read_or_one_is_chosen(path):
    maps = [table((name, "E", MAP * n), EXTNAME=name, **RING) for n, name in enumerate("AB", 1)]
    with pytest.raises(ValueError, match=r"HDUs 2 \(A\), 3 \(B\).*hdu=2"):
        read_healpix(save(path, table(("E_MIN", "E", [1])), *maps))
    with pytest.warns(UserWarning, match=r"sky.fits.*not HDU 2 \(B\).*hdu="):
        assert_array_equal(read_healpix(save(path, *maps))[0][:, 0], MAP)
    for choice in {"hdu": 2}, {"hdu": "b"}, {"hdu": "2"}, {"columns": ["b"]}:
        assert_array_equal(read_healpix(path, **choice)[0][:, 0], 2 * MAP)
    for hdu, message in (3, r"in HDU 3.*0, 1 \(A\), 2 \(B\)"), (0, "holds no data"):
        with pytest.raises(ValueError, match=message):
            read_healpix(path, hdu=hdu)


@pytest.mark.parametrize("cards", [{"NSIDE": 8.0}, {"BAD_DATA": "none"}, {"BAD_DATA": ""}])
def test_a_loosely_written_card_does_no_harm(cards, path):
    save(path, table(("T", "E", MAP), **RING, **cards))
    assert_array_equal(read_healpix(path)[0][:, 0], MAP)


def test_bands_in_a_row_are_channels(path):
    save(path, table(("S", "4E", BANDS), ("HITS", "J", np.arange(768)), NSIDE=8, **RING))
    values, sky = read_healpix(path)
    assert sky == ds.Healpix(8, False) and sky.names == ("S_0", "S_1", "S_2", "S_3", "HITS")
    assert_array_equal(values, np.c_[BANDS, np.arange(768)])
    assert_array_equal(read_healpix(path, ["s"])[0], BANDS)
    assert_array_equal(read_healpix(path, ["S_2", 1])[0], BANDS[:, [2, 1]])


def test_only_the_header_tells_bands_from_pixels(path):
    with pytest.raises(ValueError, match="16 for pixels, 8 for bands"):
        read_healpix(save(path, table(("S", "4E", BANDS), **RING)))
    for cards in {"NSIDE": 16}, {"LASTPIX": 3071}:
        save(path, table(("S", "4E", BANDS), **RING, **cards))
        assert_array_equal(read_healpix(path)[0], BANDS.reshape(-1, 1))
    save(path, table(("S", "1024E", noise(12, 1024)), **RING))
    assert read_healpix(path)[0].shape == (12288, 1)
    save(path, table(("S", "1024E", noise(12, 1024)), NSIDE=1, LASTPIX=12287, **RING))
    with pytest.raises(ValueError, match="NSIDE, 1, does not fit"):
        read_healpix(path)


@pytest.mark.parametrize(
    ("columns", "cards", "expected"),
    [
        ([("PIXEL", "J", PIXELS), ("S", "4E", BANDS[:8])], {"OBJECT": "PARTIAL"}, BANDS[:8]),
        ([("N", "J", PIXELS // 2), ("pix", "K", PIXELS)], {}, PIXELS // 2),
        ([("ID", "I", PIXELS), ("S", "E", MAP[:8])], {"INDXSCHM": "EXPLICIT"}, MAP[:8]),
        ([("PIXEL", "4J", PIXELS.reshape(2, 4)), ("S", "4E", BANDS[:2])], {}, BANDS[:2]),
    ],
)
def test_numbered_pixels(columns, cards, expected, path):
    save(path, table(*columns, NSIDE=2**20, **RING, **cards))
    with capped():
        values, sky = read_healpix(path)
    assert sky == ds.Healpix(2**20, False, PIXELS)
    assert_array_equal(values, expected.reshape(8, -1))


@pytest.mark.parametrize(
    ("columns", "scheme", "message"),
    [
        ([("S", "E", MAP)], "EXPLICIT", "column of whole pixel numbers"),
        ([("PIXEL", "J", np.arange(768)[::-1]), ("S", "E", MAP)], "IMPLICIT", "other pixels"),
        ([("PIXEL", "J", [1, 1]), ("S", "E", MAP[:2])], "EXPLICIT", "pixel 1 twice"),
        ([("PIX", "J", [1]), ("CHANNEL", "I", [0]), ("VALUE", "E", [1])], "SPARSE", "SPARSE"),
        ([("S", "768E", BANDS.T[:2])], "IMPLICIT", "does not fit 1536"),
        ([("S", "E", MAP), ("NOTE", "4A", ["a"] * 768)], "IMPLICIT", "NOTE holds no numbers"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(columns, scheme, message, path):
    with pytest.raises(ValueError, match=f"sky.fits.*{message}"):
        read_healpix(save(path, table(*columns, NSIDE=8, INDXSCHM=scheme, **RING)))


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
def test_a_map_in_an_image(kind, path):
    counts = np.arange(3072, dtype="u2").reshape(4, 768) * 20
    for stored in counts[0], counts, counts.T:
        image = kind(stored.copy())
        image.header.update(RING, BUNIT="K")
        values, sky = read_healpix(save(path, image))
        assert sky == ds.Healpix(8, False) and set(sky.units) == {"K"}
        assert_array_equal(values, counts.T[:, : 4 if stored.ndim == 2 else 1])
    with pytest.raises(ValueError, match=r"flat image of shape \(48, 64\)"):
        read_healpix(save(path, kind(counts.reshape(48, 64))), nest=True)


def test_compression_is_detected_from_the_first_bytes(path):
    plain = save(path, table(("T", "E", MAP), **RING)).read_bytes()
    path.write_bytes(gzip.compress(plain))
    path.with_suffix(".fits.gz").write_bytes(plain)
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.writestr("a.fits", plain)
    for ending in ".fits", ".fits.gz", ".zip":
        assert_array_equal(read_healpix(path.with_suffix(ending))[0][:, 0], MAP)


@pytest.mark.parametrize("nside", [None, 1, 2, 8])
def test_a_multi_order_map_is_flattened_as_healpy_would(nside, path):
    density, finest = noise(len(CELLS)).astype(float), np.zeros(192)
    for (cell_nside, pixel), value in zip(CELLS, density, strict=True):
        finest.reshape(12 * cell_nside**2, -1)[pixel] = value
    amounts = density * [(4 / cell_nside) ** 2 for cell_nside, _ in CELLS]
    multi_order(path, CELLS, ("DENSITY", "D", density), ("N", "D", amounts), TUNIT3="pix-1")
    values, sky = read_healpix(path, nside=nside)
    assert sky == ds.Healpix(nside or 4)
    for channel, power in zip(values.T, [None, -2], strict=True):
        assert_allclose(channel, healpy.ud_grade(finest, sky.nside, order_in="NEST", power=power))


def test_a_coarser_pixel_is_the_mean_of_its_observed_half_or_more(path):
    values = [1, 2, 6, healpy.UNSEEN, 5, np.nan, 7]
    multi_order(path, [(2, n) for n in (0, 1, 2, 3, 4, 5)] + [(1, 7)], ("T", "E", values))
    values, sky = read_healpix(path, nside=1)
    assert sky.pixels.tolist() == [0, 1, 7]
    assert_array_equal(values[:, 0], [3, np.nan, 7])


def test_a_deep_level_takes_no_memory_and_the_advice_works(path):
    multi_order(path, [(1, 0), (2**14, 4**14)], ("T", "E", [1, 2]))
    with capped(), pytest.raises(ValueError, match="268435457 pixels at nside=16384.*nside=1024"):
        read_healpix(path)
    assert np.nansum(read_healpix(path, nside=1024)[0]) == 1024**2
    with pytest.raises(ValueError, match="overlap"):
        read_healpix(multi_order(path, [(1, 0), (2, 3)]))


def test_a_coverage_map_in_either_form(path):
    ranges = table(("RANGE", "K", np.array([4, 9, 40, 41]) * 4**28), ORDERING="RANGE")
    for write in lambda: multi_order(path, [(2, 40), (1, 1), (2, 8)]), lambda: save(path, ranges):
        values, sky = read_healpix(write())
        assert sky == ds.Healpix(2, pixels=[4, 5, 6, 7, 8, 40]) and sky.frame == "C"
        assert (values == 1).all()


@pytest.mark.parametrize(
    ("dtype", "sentinel", "tiles"),
    [
        ("f4", healpy.UNSEEN, "GZIP_2"),
        ("f4", -999.9, None),
        ("i4", -(2**31), "RICE_1"),
        ("u2", 0, "RICE_1"),
        ("i8", -1, None),
    ],
)
def test_healsparse(dtype, sentinel, tiles, path):
    stored = np.array([1, 1, 2, 3, 3, 3, 7, 9], dtype)
    values, sky = read_healpix(healsparse(path, 16, PIXELS, stored, sentinel, tiles=tiles))
    assert sky == ds.Healpix(16, pixels=PIXELS)
    assert_array_equal(values[:, 0], stored)
    values, sky = read_healpix(path, nside=8)
    assert_array_equal(values[:, 0], [np.nan, 1.5, 4, np.nan])


def test_healsparse_records_and_bits(path):
    records = np.rec.fromarrays([MAP[:8], np.int32([-(2**31), *range(7)])], names="a,b")
    values, sky = read_healpix(healsparse(path, 16, PIXELS, records, -99, PRIMARY="a"))
    assert sky.names == ("a", "b")
    assert_array_equal(values.T, [MAP[:8], [np.nan, *range(7)]])

    def pack(flags):
        return np.packbits(flags, bitorder="little")

    healsparse(path, 16, PIXELS, np.ones(8, bool), False, pack=pack, BITPACK=True)
    assert_array_equal(read_healpix(path)[1].pixels, PIXELS)
    wide = np.uint8([[4, 0]] * 3 + [[0, 2]] * 5)
    healsparse(path, 16, PIXELS, wide, 0, tiles="RICE_1", WIDEMASK=True, WWIDTH=2)
    assert read_healpix(path, ["BIT_2", "BIT_9"])[0].tolist() == [[1, 0]] * 3 + [[0, 1]] * 5
