"""Pack the coastlines of our pictures: python scripts/pack_coastlines.py ne_50m_coastline.shp

The source is Natural Earth's coastline at 1:50 million, which is in the public domain.
"""

import struct
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "deepsphere_tf" / "plot" / "coastlines.npz"


def lines(shapefile: bytes) -> Iterator[np.ndarray]:
    """Yield the (longitude, latitude) points of each part of each polyline."""
    start = 100
    while start < len(shapefile):
        (words,) = struct.unpack_from(">i", shapefile, start + 4)
        parts, count = struct.unpack_from("<2i", shapefile, start + 44)
        firsts = np.frombuffer(shapefile, "<i4", parts, start + 52)
        points = np.frombuffer(shapefile, "<f8", 2 * count, start + 52 + 4 * parts)
        yield from np.split(points.reshape(-1, 2), firsts[1:])
        start += 8 + 2 * words


if __name__ == "__main__":
    found = list(lines(Path(sys.argv[1]).read_bytes()))
    hundredths = np.rint(100 * np.concatenate(found)).astype(np.int32)
    steps = np.diff(hundredths, axis=0, prepend=0)  # Small numbers compress well.
    np.savez_compressed(TARGET, steps=steps.T.astype(np.int32), lengths=[*map(len, found)])
