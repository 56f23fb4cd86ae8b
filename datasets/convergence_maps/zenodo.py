"""The paper's N-body maps (Zenodo record 1303272) and their preprocessing."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import healpy
import numpy as np

from deepsphere_tf._support import Skipped, is_missing
from deepsphere_tf.datasets.convergence_maps.simulation import SMOOTHING
from deepsphere_tf.io import archives, read_npy
from deepsphere_tf.tasks import SPLITS

_NAME = re.compile(r"kappa_omega_m_0p(26|31)_s_(\d+)\.npy", re.IGNORECASE)
_PARTS = ("training", "testing")


def members(
    folder: Path, part: str, quiet: bool = False
) -> Iterator[tuple[tuple[int, int], archives.Member]]:
    """Yield `((label, number), member)` for each sky of `part`, "training" or "testing".

    The skies are in `part`.zip or in a folder of that name. Other files are reported as skipped,
    unless `quiet` is set.
    """
    sources = {name: archives.entry_named(folder, [name]) for name in _PARTS}
    if (source := sources[part]) is None:
        raise FileNotFoundError(
            f"{folder}: {part}.zip is missing. Download it from Zenodo record 1303272."
        )
    with contextlib.nullcontext(Skipped()) if quiet else Skipped() as skipped:
        if part == "training":
            archives.skip_others(folder, [*filter(None, sources.values())], skipped)
        seen: dict[tuple[int, int], str] = {}
        for member in archives.walk(source, skipped=skipped):
            if not (match := _NAME.fullmatch(member.path.name)):
                skipped.add(member.label, "that are not named kappa_omega_m_{0p26,0p31}_s_<n>.npy")
            elif part == "training" and member.split(SPLITS) == "test":
                raise ValueError(
                    f"{member.label} lies in a test folder among the training skies. "
                    "Move it to the testing ones."
                )
            elif (sky := (int(match[1] == "31"), int(match[2]))) in seen:
                _check_copies(source, member, seen[sky])
                skipped.add(member.label, "that are copies of others")
            else:
                seen[sky] = member.label
                yield sky, member


def _check_copies(source: Path, member: archives.Member, first: str) -> None:
    """Raise if `member` differs from the file `first`, which has the same label and number."""
    walk = archives.walk(source, skipped=Skipped())
    if next(other.digest() for other in walk if other.label == first) != member.digest():
        raise ValueError(
            f"{first} and {member.label} are different skies with one number. Renumber one."
        )


def preprocess(member: archives.Member, nside: int) -> np.ndarray:
    """Read a RING sky, subtract its mean, downgrade, smooth by 3 arcmin, and return it NESTED."""
    with member.open() as stream:
        kappa = read_npy(stream, member.label)
    if kappa.ndim != 1 or not healpy.isnpixok(len(kappa)) or len(kappa) < 12 * nside**2:
        raise ValueError(
            f"{member.label}: expected a whole sky in RING order, at nside={nside} or finer. "
            f"Received the shape {kappa.shape}."
        )
    if is_missing(kappa).any():
        raise ValueError(f"{member.label}: some pixels are missing, but a whole sky is needed.")
    kappa = healpy.ud_grade(kappa - kappa.mean(dtype=np.float64), nside)
    return healpy.reorder(healpy.smoothing(kappa, sigma=SMOOTHING), r2n=True).astype(np.float32)
