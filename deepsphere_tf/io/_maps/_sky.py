"""HEALPix files as maps."""

from __future__ import annotations

import functools
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import healpy
import numpy as np

from deepsphere_tf._support import replacing, unique_names
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io._grids import Regridder, is_stated, pooling, spreading
from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._channels import Channel, Layout
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._matching import ADVICE
from deepsphere_tf.io._maps._spins import with_spins
from deepsphere_tf.io._skies import (
    UnknownOrderingError,
    frame_letter,
    odd_columns,
    read_healpix,
    wind_columns,
    write_healpix,
)
from deepsphere_tf.io._tables import text
from deepsphere_tf.samplings import Healpix, Sampling, frames

# What healpy and others call a lone column, whatever it holds.
_PLACEHOLDERS = r"t|temperature|signal|data|map|values?|(col|column|channel|unknown)\d*"
_VAGUE_NAMES = rf"{_PLACEHOLDERS}|i|istokes|stokesi|intensity|\d"
_GRID_COLUMNS = (
    r"i?pix|pixel|hpix|hpxpix|healpix|pix(el)?_?area|ra|dec|[ge]?(lat|lon)|l(at|ong)itude"
)
_MAX_RANKED = 8  # Channels.


class SkyMaps(Maps):
    """HEALPix maps, with a channel for each column.

    Args:
        values: `(pixels, columns)`, with NaN where missing.
        sky: Their pixels.
        names: The name of each column, or "" if it has none.
        units: The unit of each column, or "".
        frame: The letter of the coordinate frame, or "".
        convention: The POLCCONV of a FITS file, or "".
    """

    kind = "sky"
    endings: Sequence[str] = (".fits", ".gz", ".npy", ".npz")

    def __init__(
        self,
        values: np.ndarray,
        sky: Healpix,
        names: Sequence[str],
        units: Sequence[str],
        frame: str = "",
        convention: str = "",
    ) -> None:
        self._maps, self.sky, self.frame, self.has_names = values, sky, frame, any(names)
        # Stored runs have read the last of several columns with one name, so that one keeps it.
        names = unique_names([name or str(n) for n, name in enumerate(names)][::-1])[::-1]
        auxiliary = _grid_columns(names)
        self.channels = {
            name: Channel(name, unit if is_stated(unit) else "", auxiliary=name in auxiliary)
            for name, unit in zip(names, units, strict=True)
        }
        self._columns = {name: n for n, name in enumerate(names)}
        self._convention = convention
        unit_of = {name: channel.unit for name, channel in self.channels.items()}
        self._winds = wind_columns(unit_of, convention)
        self._polarised = odd_columns(unit_of, convention)

    @classmethod
    def from_file(cls, path: Path, ordering: str = "", mask: str = "") -> SkyMaps:
        """Read a file. `ordering` is used only if the file or the mask does not state its own."""
        read = functools.partial(read_healpix, path, mask=mask or None)
        sky: Any
        try:
            values, sky = read()
        except UnknownOrderingError as error:
            if not ordering:
                raise unknown_ordering(str(error).partition(": the file does not")[0]) from None
            values, sky = read(nest=ordering == "nested")
        maps = cls(values, sky, sky.names, sky.units, frame_letter(sky.frame or ""), sky.convention)
        maps.observed = sky.observed
        if archives.single(path).suffix == ".npy":
            maps.endings = (".npy", ".fits", ".gz", ".npz")
        return maps

    def joined(self, others: Sequence[Any], bins: Sequence[str]) -> SkyMaps:
        """Return these maps and those of further bins, whose number is added to repeated names."""
        files: list[SkyMaps] = [self, *others]
        for other in others:
            if self.steps * other.steps > 1:
                raise ValueError(
                    f"{other.label} seems to be another bin of {self.label}, but a stack of skies "
                    "needs all its bins in one file, as (examples, pixels, bins)."
                )
            if not isinstance(other, SkyMaps) or other.sky.nside != self.sky.nside:
                raise ValueError(
                    f"{other.label}: expected a HEALPix map at nside={self.sky.nside}, like "
                    f"{self.label}, which is another bin of the same sky."
                )
        if len(frames := {file.frame for file in files} - {""}) > 1:
            raise ValueError(f"The bins of {self.label} have the frames {sorted(frames)}.")
        # A bin may list other pixels, or the same ones in another order.
        whole = Healpix(self.sky.nside, self.sky.nest)
        pixels = [file.sky.index_in(whole) for file in files]
        sky = Healpix(self.sky.nside, self.sky.nest, np.unique(np.concatenate(pixels)))
        columns = [
            (file, channel, number, np.searchsorted(sky.pixels, own))
            for file, number, own in zip(files, bins, pixels, strict=True)
            for channel in file.channels.values()
            if not channel.auxiliary
        ]
        values = np.full((sky.size, len(columns)), np.nan, self._maps.dtype)
        for n, (file, channel, _, places) in enumerate(columns):
            values[places, n] = file.column(channel.name)
        names = [channel.name for _, channel, *_ in columns]
        if len({*names}) < len(names):
            names = [f"{channel.name}_{number}" for _, channel, number, _ in columns]
        units = [channel.unit for _, channel, *_ in columns]
        maps = SkyMaps(values, sky, names, units, min(frames, default=""), self._convention)
        maps.label, maps.observed, maps.endings = self.label, self.observed, self.endings
        return maps

    def column(self, name: str) -> np.ndarray:
        """Return a channel's values at the pixels of `sky`."""
        return self._maps[:, self._columns[name]]

    def spins(self) -> tuple[int, ...]:
        """Return the spins that pairs may have. A wind u must not pair with the humidity q."""
        if not self._winds:
            return (2,)
        others = [channel for name, channel in self.channels.items() if name not in self._winds]
        return (1, 2) if any(channel.spin for channel in with_spins(others, [2])) else (1,)

    def in_words(self) -> str:
        part = "" if self.sky.is_whole_sky else f"{self.sky.size:,} pixels of "
        return f"{part}HEALPix at nside {self.sky.nside}, {'NESTED' if self.sky.nest else 'RING'}"

    def footprint(self) -> Footprint:
        nside = 2 ** max(1, self.sky.nside.bit_length() - 1)
        seen = ~np.isnan(self._maps).all(axis=1)
        return Footprint(nside, np.unique(_nested_parents(self.sky, nside // 2)[seen]))

    def matched(self, layout: Layout, names: Sequence[str] | None = None) -> list[Channel]:
        data = [name for name, channel in self.channels.items() if not channel.auxiliary]
        is_lone = len(data) == len(layout.channels) == 1
        if is_lone and not names and layout.names[0] not in self.channels:
            self._check_lone_column(data[0], layout.names[0])
            names = data
        channels = super().matched(layout, names)
        for wanted, match in zip(layout.channels, channels, strict=True):
            spin = 1 if match.name in self._winds else 2 if match.name in self._polarised else 0
            if spin and wanted.spin not in (0, spin):
                warnings.warn(
                    f"{self.label}: {match.name} seems to have spin {spin}, but the model's "
                    f"{wanted.name} has spin {wanted.spin}. Winds have 1, and polarisation has 2.",
                    stacklevel=2,
                )
        return channels

    def _check_lone_column(self, column: str, wanted: str) -> None:
        """Raise or warn if the names say that a lone column holds something else."""
        column_key, wanted_key = text.spelling_key(column), text.spelling_key(wanted)
        if (
            column_key == wanted_key
            or not self.has_names
            or re.fullmatch(_PLACEHOLDERS, column_key)
        ):
            return
        vague = [bool(re.fullmatch(_VAGUE_NAMES, key)) for key in (column_key, wanted_key)]
        if not any(vague):
            raise ValueError(f"{self.label}: expected {wanted}. Received {column}. {ADVICE}")
        if not all(vague):
            message = f"{self.label}: its only column, {column}, is taken for the model's {wanted}."
            warnings.warn(message, stacklevel=2)

    def write(self, path: Path, answers: Answers) -> None:
        if self.members:
            self._write_stack(path, answers)
            return
        columns = answers.columns()
        values = np.stack(list(columns.values()), axis=1)
        if path.suffix.lower() == ".npy":
            with replacing(path) as temporary, temporary.open("wb") as stream:
                np.save(stream, values.squeeze())
        elif path.suffix.lower() == ".npz":
            with replacing(path) as temporary:
                write_named(temporary, columns)
        else:
            units = [output.attrs.get("units", "") for output in answers.outputs.values()]
            units *= len(answers.steps)
            # A sampling that was read from a file brings its frame, in that file's spelling.
            frame = None if getattr(self.sky, "frame", None) else self.frame
            write_healpix(
                path,
                values,
                self.sky,
                list(columns),
                units=units,
                frame=frame,
                classes=answers.classes,
            )

    def roughness(self) -> np.ndarray:
        """Return how much neighbouring pixels differ in rank, read as RING and read as NESTED."""
        from scipy import stats  # It is slow to import, and seldom needed.

        values, sky = self._maps, self.sky
        if sky.nside & (sky.nside - 1):
            return np.array([0, 1])
        pixels = np.arange(0, sky.size, 1 + sky.size // 2**16)
        ranks = stats.rankdata(np.nan_to_num(values[:, :_MAX_RANKED]), axis=0) / sky.size
        ranks[np.isnan(values[:, :_MAX_RANKED])] = 0
        around = (healpy.get_all_neighbours(sky.nside, pixels, nest=n) for n in (False, True))
        return np.array([abs(ranks[others] - ranks[pixels]).mean() for others in around])

    def _write_stack(self, path: Path, answers: Answers) -> None:
        """Write a stack as `(examples, pixels, outputs)`, or in `.npz` with an array for each."""
        shape = len(answers.steps), self.sky.size, len(answers.outputs)
        with replacing(path) as temporary, tempfile.TemporaryDirectory(dir=path.parent) as folder:
            is_plain = path.suffix.lower() == ".npy"
            scratch = temporary if is_plain else Path(folder, "stack.npy")
            with scratch.open("wb") as stream:
                header = {"descr": "<f4", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(stream, header)
                for prediction in answers.values:
                    stream.write(np.stack([*prediction.values()], axis=1).astype("<f4").tobytes())
            if not is_plain:
                stack = np.load(scratch, mmap_mode="r").transpose(2, 0, 1)
                write_named(temporary, dict(zip(answers.outputs, stack, strict=True)))

    def point_directions(self, step: int) -> np.ndarray:
        return self.sky.xyz

    def point_areas(self) -> np.ndarray:
        return self.sky.areas

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        return self.column(channel.name)

    def _regridder_to(self, sampling: Sampling, step: int) -> Regridder:
        return _regridder(pooling, self.sky, sampling)

    def _regridder_from(self, sampling: Sampling, step: int) -> Regridder:
        return _regridder(spreading, self.sky, sampling)

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return frames(self.sky.lat, self.sky.lon)


def _grid_columns(names: Sequence[str]) -> set[str]:
    """Return the columns that hold the pixels' numbers, positions or areas, if there are others."""
    columns = {name for name in names if re.fullmatch(_GRID_COLUMNS, name.lower())}
    # Alone, theta may be a potential temperature, and phi a lensing potential.
    if len(angles := {name for name in names if name.lower() in ("theta", "phi")}) == 2:
        columns |= angles
    return columns if len(columns) < len(names) else set()


def write_named(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a `.npz` file whose bytes depend only on the arrays, which may have any names."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, values)


def unknown_ordering(path: object) -> UnknownOrderingError:
    return UnknownOrderingError(
        f"{path}: the file does not say whether its pixels are in RING or NESTED order. Say ring "
        "or nested, with --set data.ordering= to train, or with --ordering to predict."
    )


@functools.lru_cache(maxsize=2)
def _regridder(build: Callable[..., Regridder], sky: Healpix, sampling: Sampling) -> Regridder:
    """Build a regridder between a sky and a sampling. `build` is `pooling` or `spreading`."""
    if sky.nside < round(sampling.effective_nside):
        raise ValueError(
            f"expected a map at nside={sampling.effective_nside:.0f} or finer. Received "
            f"nside={sky.nside}. Upsampling cannot bring back the small scales that a model reads."
        )
    if not isinstance(sampling, Healpix):
        return build(sampling.nearest(sky.xyz), sampling.size)
    coarse_pixels, inverse = np.unique(_nested_parents(sky, sampling.nside), return_inverse=True)
    return build(
        Healpix(sampling.nside, pixels=coarse_pixels).index_in(sampling)[inverse], sampling.size
    )


def _nested_parents(sky: Healpix, nside: int) -> np.ndarray:
    """Return the NESTED pixel that each pixel lies in, at the same or a lower `nside`."""
    if sky.nside & (sky.nside - 1):
        return Healpix(nside).nearest(sky.xyz)
    nested = sky.pixels if sky.nest else healpy.ring2nest(sky.nside, sky.pixels)
    return nested // (sky.nside // nside) ** 2
