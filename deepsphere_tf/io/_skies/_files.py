"""Finding the map in a file, whatever its compression and layout."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import io
import math
import re
import zipfile
from collections.abc import Iterator
from typing import IO

from deepsphere_tf._support import StrPath
from deepsphere_tf.io import _archives
from deepsphere_tf.io._arrays import read_npy
from deepsphere_tf.io._skies._columns import (
    Column,
    ColumnChoice,
    as_list,
    column_formats,
    full_names,
)
from deepsphere_tf.io._skies._fits import Hdu, read_hdus
from deepsphere_tf.io._skies._healsparse import read_healsparse
from deepsphere_tf.io._skies._images import image_parts, image_shape
from deepsphere_tf.io._skies._stored import StoredMap, from_array, is_whole_sky
from deepsphere_tf.io._skies._tables import is_multi_order, read_multi_order, read_table
from deepsphere_tf.io._tables import time_in_header
from deepsphere_tf.io._unpacking import reporting_damage

_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}
_MJD_ZERO = datetime.datetime(1858, 11, 17)


class UnknownOrderingError(ValueError):
    """Neither the file nor the user says whether its pixels are in RING or NESTED order."""


def read_stored(
    path: StrPath, choice: ColumnChoice, nest: bool | None, hdu: int | str | None, hdu_argument: str
) -> StoredMap:
    """Read the map of a FITS or `.npy` file, in the layout in which it is stored.

    `nest` is used only if the file states no ordering. `hdu_argument` is the name under which the
    user passes `hdu`, for error messages.
    """
    member = _archives.single(path)
    with naming_file(path, (ValueError,) if member.suffix == ".npy" else (ValueError, OSError)):
        with _open_by_signature(member) as stream:
            if member.suffix != ".npy" and not stream.peek(6).startswith(b"\x93NUMPY"):
                return _read_fits(stream, choice, nest, hdu, hdu_argument)
            array = read_npy(stream, str(path))
        return from_array(Column(array), array.shape, choice, _is_nested(None, nest))


@contextlib.contextmanager
def naming_file(
    path: StrPath, errors: tuple[type[Exception], ...] = (ValueError,)
) -> Iterator[None]:
    """Re-raise `errors` from the block as a `ValueError` that starts with the file's name."""
    try:
        yield
    except errors as error:
        has_name = str(error).startswith((f"{path}:", f"{path} "))
        error_class = (
            UnknownOrderingError if isinstance(error, UnknownOrderingError) else ValueError
        )
        raise error_class(str(error) if has_name else f"{path}: {error}") from error


@contextlib.contextmanager
def _open_by_signature(member: _archives.Member) -> Iterator[io.BufferedReader]:
    """Open a file, detecting compression from its first bytes.

    The suffix cannot be trusted, because browsers unpack downloads without renaming them.
    """
    with member.file.open("rb") as raw, contextlib.ExitStack() as stack:
        start = raw.read(8)
        if start.startswith(b"PK"):
            with reporting_damage(member.label):
                archive = stack.enter_context(zipfile.ZipFile(member.file))
            if len(names := archive.namelist()) != 1:
                raise ValueError(
                    f"the zip file must hold exactly one map, but has {names[:5]}. Unpack it first."
                )
            member = _archives.zip_member(archive, names[0])
        else:
            endings = [ending for key, ending in _SIGNATURES.items() if start.startswith(key)]
            member = dataclasses.replace(member, compression="".join(endings))
        yield stack.enter_context(member.open())


def _read_fits(
    stream: IO[bytes],
    choice: ColumnChoice,
    nest: bool | None,
    wanted_hdu: int | str | None,
    hdu_argument: str,
) -> StoredMap:
    """Read the HEALPix or HealSparse map in the wanted HDU, or else in the likeliest one."""

    def is_wanted(hdu: Hdu) -> bool:
        if wanted_hdu is None or hdu.word("PIXTYPE") == "HEALSPARSE":
            return _map_score(hdu) > 0
        return str(wanted_hdu).upper() in (str(hdu.number), hdu.word("EXTNAME"))

    hdus = read_hdus(stream, is_wanted)
    ordering: str | None
    other_maps: list[Hdu] = []
    if hdus[0].word("PIXTYPE") == "HEALSPARSE":
        if len(hdus) < 2:
            raise ValueError("it is truncated: a HealSparse file needs a second HDU, the map.")
        hdu, ordering, stored = hdus[1], "NESTED", read_healsparse(hdus[0], hdus[1], choice)
    else:
        candidates = list(filter(is_wanted, hdus))
        if not candidates:
            place = "" if wanted_hdu is None else f" in HDU {wanted_hdu}"
            raise ValueError(
                f"there is no HEALPix map{place}, or the file is cut short. Its HDUs are "
                f"{', '.join(map(str, hdus))}."
            )
        hdu, *other_maps = _best_maps(candidates, choice, hdu_argument)
        ordering = _parse_ordering(hdu.word("ORDERING") or hdus[0].word("ORDERING"))
        if not hdu.is_table:
            stored = _read_image(hdu, choice, ordering, nest)
        elif is_multi_order(hdu):
            ordering, stored = "NESTED", read_multi_order(hdu, choice)
        else:
            stored = read_table(hdu, choice, _is_nested(ordering, nest))
    frames = (hdu.word("COORDSYS"), hdus[0].word("COORDSYS"), stored.frame)
    frame = next((name for name in frames if name and name != "UNKNOWN"), None)
    convention = hdu.word("POLCCONV") or hdus[0].word("POLCCONV")
    columns = enumerate(full_names(hdu) if hdu.is_table else [], 1)
    return dataclasses.replace(
        stored,
        frame=frame,
        ordering=ordering,
        convention=convention,
        unread_hdus=tuple(map(str, other_maps)),
        all_units={name: hdu.word(f"TUNIT{n}") for n, name in columns},
        observed=_observation_time(hdu) or _observation_time(hdus[0]),
    )


def _observation_time(hdu: Hdu) -> str | None:
    """Return the time of the observation. DATE is never read: it says when the file was made."""
    for key in "DATE-OBS", "DATE_OBS", "DATE-AVG", "DATE-BEG", "MJD-OBS", "MJD-AVG", "MJD-BEG":
        # A date that cannot be read must not keep the map from being read.
        with contextlib.suppress(ValueError, OverflowError):
            if key.startswith("MJD") and (days := hdu.real(key)):
                return (_MJD_ZERO + datetime.timedelta(seconds=round(86_400 * days))).isoformat()
            # Until 1999, FITS wrote DD/MM/YY, and had the time of day in a card of its own.
            date = re.sub(r"^(\d\d)/(\d\d)/(\d\d)$", r"19\3-\2-\1", hdu.word(key))
            if time := time_in_header(f"{date} {hdu.word('TIME-OBS')}") or time_in_header(date):
                return time
    return None


def _map_score(hdu: Hdu) -> int:
    """Score how much an HDU looks like a HEALPix map.

    3: its header says so. 2: it has the size or layout of one. 1: it has data. 0: it is empty.
    """
    if not hdu.size:
        return 0
    if hdu.word("PIXTYPE").startswith("HEAL") or hdu.word("ORDERING") or hdu.word("NSIDE"):
        return 3
    if not hdu.is_table:
        shape = image_shape(hdu)
        return 2 if len(shape) == 1 and is_whole_sky(shape[0]) else 1
    # A row holds either one pixel, or as many as the first column has values.
    repeats = [repeat for repeat, _ in column_formats(hdu)]
    sizes = [hdu.count("NAXIS2") * repeat for repeat in [1, *repeats[:1]]]
    return 2 if is_multi_order(hdu) or any(map(is_whole_sky, sizes)) else 1


def _best_maps(hdus: list[Hdu], choice: ColumnChoice, hdu_argument: str) -> list[Hdu]:
    """Return the HDUs that look most like a map and have the chosen columns. Read the first."""
    best = max(map(_map_score, hdus))
    maps = [hdu for hdu in hdus if _map_score(hdu) == best]
    names = {name.upper() for name in as_list(choice) if isinstance(name, str)}
    named = [hdu for hdu in maps if hdu.is_table and names <= {*map(str.upper, full_names(hdu))}]
    if names and named:
        maps = named
    # By HEALPix's convention the map is the first table. WMAP's and Planck's weights follow it.
    conventional = hdu_argument == "hdu" and best > 1 and maps[0].number == 1 and maps[0].is_table
    if len(maps) > 1 and not conventional:
        raise ValueError(
            f"{'each' if best > 1 else 'none'} of the HDUs {', '.join(map(str, maps))} looks like "
            f"a HEALPix map. Choose one by number or name, as in {hdu_argument}={maps[0].number} "
            f"(--{hdu_argument.replace('_', '-')} on the command line)."
        )
    return maps


def _read_image(
    image: Hdu, choice: ColumnChoice, stated: str | None, nest: bool | None
) -> StoredMap:
    if (kind := image.word("XTENSION")) not in ("", "IMAGE") and not image.get("ZIMAGE"):
        raise ValueError(
            f"HDU {image} is an ASCII {kind}. Save the map as a binary table or an image."
        )
    shape = image_shape(image)
    if not image.size or not math.prod(shape):
        raise ValueError(f"HDU {image} holds no data. Choose the HDU that has the map.")
    if len(shape) > 1 and (_map_score(image) < 3 or "-" in image.word("CTYPE2")):
        raise ValueError(
            f"HDU {image} is a flat image of shape {shape}, or a HEALPix map whose header lacks "
            "NSIDE. Project a flat image onto HEALPix first, as reproject_to_healpix does."
        )
    nside = None if image.get("NSIDE") is None else image.count("NSIDE")
    column = next(image_parts(image, math.prod(shape)))
    return from_array(column, shape, choice, _is_nested(stated, nest), nside)


def _parse_ordering(stated: str) -> str | None:
    return next((name for name in ("NESTED", "RING") if stated.startswith(name[:4])), None)


def _is_nested(stated: str | None, nest: bool | None) -> bool:
    if stated:
        return stated == "NESTED"
    if nest is None:
        raise UnknownOrderingError(
            "the file does not say whether its pixels are in RING or NESTED order. "
            "Pass nest=False or nest=True (--ordering ring or nested on the command line)."
        )
    return nest
