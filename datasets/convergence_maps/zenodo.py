"""The paper's N-body maps (Zenodo record 1303272) and their preprocessing."""

import re
from collections.abc import Iterator
from pathlib import Path

import healpy
import numpy as np

from deepsphere_tf.datasets.convergence_maps.simulation import SMOOTHING
from deepsphere_tf.io import archives, read_npy

_NAME = re.compile(r"kappa_omega_m_0p(26|31)_s_(\d+)\.npy")


def members(folder: Path, part: str) -> Iterator[tuple[tuple[int, int], archives.Member]]:
    """The label and number of each sky in `training.zip` or `testing.zip`, or in its folder."""
    source = next((p for p in (folder / f"{part}.zip", folder / part) if p.exists()), None)
    if source is None:
        raise FileNotFoundError(f"{folder}: expected {part}.zip, from Zenodo record 1303272.")
    for member in archives.walk(source):
        if match := _NAME.fullmatch(member.path.name):
            yield (int(match[1] == "31"), int(match[2])), member


def preprocessed(member: archives.Member, nside: int) -> np.ndarray:
    """Subtract the mean, downgrade, smooth by 3 arcmin, and give the sky in NESTED order."""
    with member.open() as stream:
        kappa = read_npy(stream, member.label)
    if kappa.ndim != 1 or not healpy.isnpixok(len(kappa)) or len(kappa) < 12 * nside**2:
        raise ValueError(
            f"{member.label}: expected a whole sky in RING order, at nside={nside} or finer. "
            f"Received the shape {kappa.shape}."
        )
    if not np.isfinite(kappa).all():
        raise ValueError(f"{member.label}: expected a value in every pixel. Received NaN.")
    kappa = healpy.ud_grade(kappa - kappa.mean(dtype=np.float64), nside)
    return healpy.reorder(healpy.smoothing(kappa, sigma=SMOOTHING), r2n=True).astype(np.float32)
