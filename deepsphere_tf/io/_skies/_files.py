"""Finding the map in a file, whatever its packing and layout."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import math
import zipfile
from collections.abc import Iterator
from typing import IO

from deepsphere_tf._support import StrPath
from deepsphere_tf.io import _archives
from deepsphere_tf.io._arrays import read_npy
from deepsphere_tf.io._skies._columns import Choice, Column, formats_in, listed, names_in
from deepsphere_tf.io._skies._fits import Hdu, read_hdus
from deepsphere_tf.io._skies._healsparse import read_healsparse
from deepsphere_tf.io._skies._images import image_parts, image_shape
from deepsphere_tf.io._skies._stored import Stored, from_array, is_whole_sky
from deepsphere_tf.io._skies._tables import is_multi_order, read_multi_order, read_table
from deepsphere_tf.io._unpacking import naming_damage

_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}


class UnknownOrderingError(ValueError):
    """Neither the file nor the user says whether its pixels are in RING or NESTED order."""


def read_stored(
    path: StrPath, choice: Choice, nest: bool | None, hdu: int | str | None, argument: str
) -> Stored:
    """`nest` counts only if the file does not say. `argument` is the user's name for `hdu`."""
    member = _archives.single(path)
    with naming(path, (ValueError,) if member.suffix == ".npy" else (ValueError, OSError)):
        with _opened(member) as stream:
            if member.suffix != ".npy" and not stream.peek(6).startswith(b"\x93NUMPY"):
                return _read_fits(stream, choice, nest, hdu, argument)
            array = read_npy(stream, str(path))
        return from_array(Column(array), array.shape, choice, _is_nested(None, nest))


@contextlib.contextmanager
def naming(path: StrPath, errors: tuple[type[Exception], ...] = (ValueError,)) -> Iterator[None]:
    """Errors in the block begin with the file's name."""
    try:
        yield
    except errors as error:
        named = str(error).startswith((f"{path}:", f"{path} "))
        kind = UnknownOrderingError if isinstance(error, UnknownOrderingError) else ValueError
        raise kind(str(error) if named else f"{path}: {error}") from error


@contextlib.contextmanager
def _opened(member: _archives.Member) -> Iterator[io.BufferedReader]:
    """Browsers unpack downloads and keep their endings, so the first bytes decide."""
    with member.file.open("rb") as raw, contextlib.ExitStack() as stack:
        start = raw.read(8)
        if start.startswith(b"PK"):
            with naming_damage(member.label):
                archive = stack.enter_context(zipfile.ZipFile(member.file))
            if len(names := archive.namelist()) != 1:
                raise ValueError(f"expected one map in a zip file. Received {names[:5]}.")
            member = _archives.zip_member(archive, names[0])
        else:
            endings = [ending for key, ending in _SIGNATURES.items() if start.startswith(key)]
            member = dataclasses.replace(member, compression="".join(endings))
        yield stack.enter_context(member.open())


def _read_fits(
    stream: IO[bytes], choice: Choice, nest: bool | None, which: int | str | None, argument: str
) -> Stored:
    def wanted(hdu: Hdu) -> bool:
        if which is None or hdu.word("PIXTYPE") == "HEALSPARSE":
            return _likeness(hdu) > 0
        return str(which).upper() in (str(hdu.number), hdu.word("EXTNAME"))

    hdus = read_hdus(stream, wanted)
    stated: str | None
    others: list[Hdu] = []
    if hdus[0].word("PIXTYPE") == "HEALSPARSE":
        if len(hdus) < 2:
            raise ValueError("it is truncated: a HealSparse file needs a second HDU, the map.")
        hdu, stated, stored = hdus[1], "NESTED", read_healsparse(hdus[0], hdus[1], choice)
    else:
        candidates = list(filter(wanted, hdus))
        if not candidates:
            raise ValueError(
                f"expected a HEALPix map{'' if which is None else f' in HDU {which}'}. The file "
                f"has none, or is cut short. Its HDUs are {', '.join(map(str, hdus))}."
            )
        hdu, *others = _maps(candidates, choice, argument)
        stated = _ordering(hdu.word("ORDERING") or hdus[0].word("ORDERING"))
        if not hdu.is_table:
            stored = _read_image(hdu, choice, stated, nest)
        elif is_multi_order(hdu):
            stated, stored = "NESTED", read_multi_order(hdu, choice)
        else:
            stored = read_table(hdu, choice, _is_nested(stated, nest))
    frames = (hdu.word("COORDSYS"), hdus[0].word("COORDSYS"), stored.frame)
    frame = next((name for name in frames if name and name != "UNKNOWN"), None)
    convention = hdu.word("POLCCONV") or hdus[0].word("POLCCONV")
    return dataclasses.replace(
        stored, frame=frame, ordering=stated, convention=convention, unread=tuple(map(str, others))
    )


def _likeness(hdu: Hdu) -> int:
    """3 if its header calls it a map, 2 if it has the size of one, 1 if it holds anything."""
    if not hdu.size:
        return 0
    if hdu.word("PIXTYPE").startswith("HEAL") or hdu.word("ORDERING") or hdu.word("NSIDE"):
        return 3
    if not hdu.is_table:
        return 1 + (len(shape := image_shape(hdu)) == 1 and is_whole_sky(shape[0]))
    sizes = [hdu.count("NAXIS2") * repeat for repeat, _ in [(1, ""), *formats_in(hdu)[:1]]]
    return 1 + (is_multi_order(hdu) or any(map(is_whole_sky, sizes)))


def _maps(hdus: list[Hdu], choice: Choice, argument: str) -> list[Hdu]:
    """The HDUs that are most like a map and have the named columns. The first is to be read."""
    best = max(map(_likeness, hdus))
    maps = [hdu for hdu in hdus if _likeness(hdu) == best]
    names = {name.upper() for name in listed(choice) if isinstance(name, str)}
    named = [hdu for hdu in maps if hdu.is_table and names <= {*map(str.upper, names_in(hdu))}]
    if names and named:
        maps = named
    # By HEALPix's convention the map is the first table. WMAP's and Planck's weights follow it.
    usual = argument == "hdu" and best > 1 and maps[0].number == 1 and maps[0].is_table
    if len(maps) > 1 and not usual:
        raise ValueError(
            f"{'each' if best > 1 else 'none'} of the HDUs {', '.join(map(str, maps))} looks like "
            f"a HEALPix map. Choose one by number or name, as in {argument}={maps[0].number} "
            f"(--{argument.replace('_', '-')} to the command)."
        )
    return maps


def _read_image(image: Hdu, choice: Choice, stated: str | None, nest: bool | None) -> Stored:
    if (kind := image.word("XTENSION")) not in ("", "IMAGE") and not image.get("ZIMAGE"):
        raise ValueError(f"expected a binary table or an image. HDU {image} is an ASCII {kind}.")
    shape = image_shape(image)
    if not image.size or not math.prod(shape):
        raise ValueError(f"expected a HEALPix map in HDU {image}. It holds no data.")
    if len(shape) > 1 and (_likeness(image) < 3 or "-" in image.word("CTYPE2")):
        raise ValueError(
            f"expected a HEALPix map. HDU {image} is a flat image of shape {shape}, or its header "
            "lacks NSIDE. Project a flat image onto HEALPix first, as reproject_to_healpix does."
        )
    nside = None if image.get("NSIDE") is None else image.count("NSIDE")
    column = next(image_parts(image, math.prod(shape)))
    return from_array(column, shape, choice, _is_nested(stated, nest), nside)


def _ordering(stated: str) -> str | None:
    return next((name for name in ("NESTED", "RING") if stated.startswith(name[:4])), None)


def _is_nested(stated: str | None, nest: bool | None) -> bool:
    if stated:
        return stated == "NESTED"
    if nest is None:
        raise UnknownOrderingError(
            "the file does not say whether its pixels are in RING or NESTED order. "
            "Pass nest=False or nest=True (--ordering ring or nested to the command)."
        )
    return nest
