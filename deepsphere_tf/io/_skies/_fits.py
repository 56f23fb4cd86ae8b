"""The HDUs of a FITS stream.

`astropy.io.fits.open` takes the memory that a header claims, and stops before gzip's checksum.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import IO, Any

import numpy as np
from astropy.io import fits

from deepsphere_tf._support import whole_number
from deepsphere_tf.io._archives import MAX_FILE_BYTES

BLOCK = 2880
_CARD = 80
_MAX_HEADER_BYTES = 1000 * BLOCK
_ALL_ONES = 2**32 - 1


@dataclasses.dataclass
class Hdu:
    """A header and its data, as they are stored."""

    number: int
    text: bytes
    data: bytearray = dataclasses.field(default_factory=bytearray)

    def __str__(self) -> str:
        name = self.word("EXTNAME")
        return f"{self.number} ({name})" if name else str(self.number)

    def get(self, key: str, default: Any = None) -> Any:
        try:
            values = {card.value for card in self._cards.get(key, [])} - {fits.card.UNDEFINED, ""}
        except fits.VerifyError as error:
            raise ValueError(f"the card {key} of HDU {self.number} is damaged.") from error
        if len(values) > 1:
            raise ValueError(f"expected one {key} in HDU {self.number}. Received {values}.")
        return values.pop() if values else default

    def word(self, key: str) -> str:
        return str(self.get(key, "")).strip().upper()

    def count(self, key: str, default: int | None = None, most: int | None = None) -> int:
        value = self.get(key, default)
        whole = isinstance(value, float) and value.is_integer()  # As in NSIDE = 2048.0.
        return whole_number(key, int(value) if whole else value, 0, most)

    def real(self, key: str) -> float | None:
        """A number, which some writers put in quotes."""
        value = self.get(key)
        try:
            return value if value is None or isinstance(value, int) else float(value)
        except (TypeError, ValueError):
            raise ValueError(f"expected {key} to be a number. Received {value!r}.") from None

    def shape(self, prefix: str = "") -> tuple[int, ...]:
        """In NumPy's order. A compressed image has its own under the prefix Z."""
        axes = range(self.count(f"{prefix}NAXIS", most=999), 0, -1)
        return tuple(self.count(f"{prefix}NAXIS{n}") for n in axes)

    @property
    def size(self) -> int:
        """The bytes of data that the header claims."""
        bits, shape = self.get("BITPIX"), self.shape()
        if bits not in (8, 16, 32, 64, -32, -64):
            raise ValueError(f"expected BITPIX to be a size of number. Received {bits!r}.")
        items = self.count("PCOUNT", 0) + math.prod(shape) if shape else 0
        return abs(int(bits)) // 8 * self.count("GCOUNT", 1) * items

    @property
    def is_table(self) -> bool:
        return self.word("XTENSION") in ("BINTABLE", "A3DTABLE") and not self.get("ZIMAGE")

    @cached_property
    def _cards(self) -> dict[str, list[fits.Card]]:
        cards: dict[str, list[fits.Card]] = {}
        with warnings.catch_warnings(action="ignore"):
            for card in fits.Header.fromstring(self.text).cards:
                cards.setdefault(card.keyword.upper(), []).append(card)
        return cards


def read_hdus(stream: IO[bytes], wanted: Callable[[Hdu], bool]) -> list[Hdu]:
    """Every HDU, checked against its size and its checksums. Only the wanted keep their data."""
    hdus: list[Hdu] = []
    while text := _header(stream, len(hdus)):
        hdu = Hdu(len(hdus), text)
        keep, summed, total = wanted(hdu), hdu.word("DATASUM") or hdu.word("CHECKSUM"), 0
        for chunk in _data(stream, hdu):
            if keep:
                hdu.data += chunk
            if summed:
                total += _sum(chunk)
        _verify(hdu, total)
        hdus.append(hdu)
    return hdus


def _header(stream: IO[bytes], number: int) -> bytes:
    """The next header, or nothing at the end of the file."""
    block = stream.read(BLOCK)
    if not number and not block.startswith(b"SIMPLE"):
        raise ValueError(
            f"expected a FITS or .npy file. It is something else, which begins with {block[:8]!r}."
        )
    if number and not (block and b"XTENSION".startswith(block[:8])):
        # Real files end in stray line breaks and empty blocks.
        blocks = itertools.chain([block], iter(lambda: stream.read(BLOCK), b""))
        if any(len(rest) == BLOCK and rest.strip(b"\0 \r\n") for rest in blocks):
            raise ValueError(f"it is damaged: HDU {number - 1} has more data than its header says.")
        return b""
    text = bytearray()
    while len(block) == BLOCK and len(text) < _MAX_HEADER_BYTES:
        text += block
        if any(block[n : n + 8].rstrip(b" \0") == b"END" for n in range(0, BLOCK, _CARD)):
            return bytes(text)
        block = stream.read(BLOCK)
    raise ValueError(f"it is truncated or damaged: the header of HDU {number} has no end.")


def _data(stream: IO[bytes], hdu: Hdu) -> Iterator[bytes]:
    """The data with its padding, a piece at a time, so that memory follows what is there."""
    size, found = hdu.size, 0
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"expected at most {MAX_FILE_BYTES / 2**30:g} GiB. The header of HDU {hdu} claims "
            f"{size} bytes."
        )
    while chunk := stream.read(min(2**22, size + -size % BLOCK - found)):
        found += len(chunk)
        yield chunk
    if found < size:
        raise ValueError(
            f"it is truncated: the header of HDU {hdu} claims {size} bytes of data, and {found} "
            "follow. Download or copy it again."
        )


def _sum(data: bytes) -> int:
    return int(np.frombuffer(data + bytes(-len(data) % 4), ">u4").sum(dtype=np.uint64))


def _verify(hdu: Hdu, total: int) -> None:
    """FITS adds in ones' complement, which is addition modulo 2^32 - 1."""
    stated = hdu.real("DATASUM") if hdu.word("DATASUM") else total
    if (total - (stated or 0)) % _ALL_ONES:
        raise ValueError(
            f"it is damaged: the data of HDU {hdu} does not match its DATASUM. Download or copy "
            "it again."
        )
    if hdu.word("CHECKSUM") and (total + _sum(hdu.text)) % _ALL_ONES:
        raise ValueError(
            f"it is damaged: HDU {hdu} does not match its CHECKSUM. If you edited it on purpose, "
            "renew the sum with astropy's `fitscheck --force --write`."
        )
