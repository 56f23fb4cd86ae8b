"""HEALPix files as maps."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import healpy
import numpy as np

from deepsphere_tf._support import replacing
from deepsphere_tf.io._grids import Regridder
from deepsphere_tf.io._maps._base import Answers, Maps, pooling, spreading
from deepsphere_tf.io._maps._channels import Channel, Layout
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._skies import UnknownOrderingError, frame_letter, read_healpix, write_healpix
from deepsphere_tf.samplings import Healpix, Sampling, frames


class SkyMaps(Maps):
    """`ordering` counts only where the file or the mask states none."""

    kind = "sky"

    def __init__(self, path: Path, ending: str, ordering: str = "", mask: str = "") -> None:
        self.label = str(path)
        self.endings = [".npy", ".fits", ".gz"] if ending == ".npy" else [".fits", ".gz", ".npy"]
        read = functools.partial(read_healpix, path, mask=mask or None)
        try:
            self._maps, sky = read()
        except UnknownOrderingError as error:
            if not ordering:
                raise ValueError(
                    f"{str(error).partition(' Pass ')[0]} Say ring or nested, with --set "
                    "data.ordering= to train, or with --ordering to predict."
                ) from None
            self._maps, sky = read(nest=ordering == "nested")
        self._sky, self.frame = sky, frame_letter(sky.frame or "")  # type: ignore[attr-defined]
        described = zip(sky.names, sky.units, strict=True)  # type: ignore[attr-defined]
        found = [Channel(name or str(n), unit) for n, (name, unit) in enumerate(described)]
        self.channels = {channel.name: channel for channel in found}
        self._columns = {channel.name: n for n, channel in enumerate(found)}

    def spins(self) -> tuple[int, ...]:
        return (2,)

    def footprint(self) -> Footprint:
        nside = 2 ** max(1, self._sky.nside.bit_length() - 1)
        seen = ~np.isnan(self._maps).all(axis=1)
        return Footprint(nside, np.unique(_numbers(self._sky, nside // 2)[seen]))

    def matched(self, layout: Layout, names: Sequence[str] | None = None) -> list[Channel]:
        # healpy calls a lone column T, whatever it holds.
        lone = len(self.channels) == len(layout.channels) == 1
        return super().matched(layout, names or (list(self.channels) if lone else None))

    def write(self, path: Path, answers: Answers) -> None:
        columns = answers.columns()
        values = np.stack(list(columns.values()), axis=1)
        if path.suffix.lower() == ".npy":
            with replacing(path) as temporary, temporary.open("wb") as stream:
                np.save(stream, values.squeeze())
        else:
            units = [output.attrs.get("units", "") for output in answers.outputs.values()]
            write_healpix(path, values, self._sky, list(columns), units=units * len(answers.steps))

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        return self._maps[:, self._columns[channel.name]]

    def _onto(self, sampling: Sampling, step: int) -> Regridder:
        return _regridder(pooling, self._sky, sampling)

    def _back(self, sampling: Sampling, step: int) -> Regridder:
        return _regridder(spreading, self._sky, sampling)

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return frames(self._sky.lat, self._sky.lon)


def roughness(path: Path) -> np.ndarray:
    """How much neighbours differ in rank if an array is in RING order, and if it is NESTED."""
    from scipy import stats  # Slow to import, and few need it.

    values, sky = read_healpix(path, nest=False)
    if sky.nside & (sky.nside - 1):
        return np.array([0, 1])
    pixels = np.arange(0, sky.size, 1 + sky.size // 2**16)
    ranks = np.where(np.isnan(values), 0, stats.rankdata(np.nan_to_num(values), axis=0) / sky.size)
    around = (healpy.get_all_neighbours(sky.nside, pixels, nest=nest) for nest in (False, True))
    return np.array([abs(ranks[others] - ranks[pixels]).mean() for others in around])


@functools.lru_cache(maxsize=2)
def _regridder(kind: Callable[..., Regridder], sky: Healpix, sampling: Sampling) -> Regridder:
    if sky.nside < round(sampling.effective_nside):
        raise ValueError(
            f"expected a map at nside={sampling.effective_nside:.0f} or finer. Received "
            f"nside={sky.nside}. Upsampling cannot bring back the small scales that a model reads."
        )
    if not isinstance(sampling, Healpix):
        return kind(sampling.nearest(sky.xyz), sampling.size)
    numbers, which = np.unique(_numbers(sky, sampling.nside), return_inverse=True)
    return kind(Healpix(sampling.nside, pixels=numbers).index_in(sampling)[which], sampling.size)


def _numbers(sky: Healpix, nside: int) -> np.ndarray:
    """The NESTED pixel, at the same or a lower resolution, that each pixel lies in."""
    if sky.nside & (sky.nside - 1):
        return Healpix(nside).nearest(sky.xyz)
    nested = sky.pixels if sky.nest else healpy.ring2nest(sky.nside, sky.pixels)
    return nested // (sky.nside // nside) ** 2
