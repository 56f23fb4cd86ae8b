"""Small sky maps in each FITS layout, written with astropy."""

import numpy as np
from astropy.io import fits

RING = {"PIXTYPE": "HEALPIX", "ORDERING": "RING"}


def table(*columns, **cards):
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, array=array) for name, form, array in columns]
    )
    hdu.header.update(cards)
    return hdu


def save(path, *hdus, **options):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*first, *hdus]).writeto(path, overwrite=True, **options)
    return path


def set_card(path, key, value, occurrence=-1):
    """Overwrites a card's bytes, which astropy would put right."""
    data = path.read_bytes()
    cards = [n for n in range(0, len(data), 80) if data[n : n + 9] == f"{key:8}=".encode()]
    start = cards[occurrence]
    path.write_bytes(data[:start] + fits.Card(key, value).image.encode() + data[start + 80 :])
    return path


def multi_order(path, cells, *columns, **cards):
    """`cells` are pairs of an nside and a NESTED pixel."""
    uniq = [4 * nside**2 + pixel for nside, pixel in cells]
    return save(path, table(("UNIQ", "K", uniq), *columns, ORDERING="NUNIQ", **cards))


def healsparse(path, nside, pixels, values, sentinel, coarse=2, pack=None, tiles=None, **cards):
    """After HealSparse's file specification, with the blocks in falling order."""
    length = (nside // coarse) ** 2
    covered = np.unique(pixels // length)[::-1]
    coverage = -np.arange(12 * coarse**2) * length
    coverage[covered] += np.arange(1, len(covered) + 1) * length
    data = np.full(((len(covered) + 1) * length, *values.shape[1:]), sentinel, values.dtype)
    data[pixels + coverage[pixels // length]] = values
    data = (pack(data) if pack else data).ravel()
    if data.dtype.names:
        sparse = fits.BinTableHDU(data)
    elif tiles:
        tile = (len(data) // (len(covered) + 1),)
        sparse = fits.CompImageHDU(data, compression_type=tiles, tile_shape=tile, quantize_level=0)
    else:
        sparse = fits.ImageHDU(data)
    sparse.header.update(EXTNAME="SPARSE", PIXTYPE="HEALSPARSE", NSIDE=nside, SENTINEL=sentinel)
    sparse.header.update(cards)
    primary = fits.PrimaryHDU(coverage)
    primary.header.update(EXTNAME="COV", PIXTYPE="HEALSPARSE", NSIDE=coarse)
    return save(path, primary, sparse)
