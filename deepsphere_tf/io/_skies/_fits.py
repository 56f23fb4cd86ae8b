"""Reading the header-data units (HDUs) of a FITS stream.

`astropy.io.fits.open` is not used: it allocates whatever a header claims, and stops reading before
gzip's checksum.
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

BLOCK_BYTES = 2880
_CARD_BYTES = 80
_MAX_HEADER_BYTES = 1000 * BLOCK_BYTES
_ALL_ONES = 2**32 - 1


@dataclasses.dataclass
class Hdu:
    """One header-data unit of a FITS file: its header's text and its data, as raw bytes."""

    number: int
    text: bytes
    data: bytearray = dataclasses.field(default_factory=bytearray)

    def __str__(self) -> str:
        name = self.word("EXTNAME")
        return f"{self.number} ({name})" if name else str(self.number)

    def get(self, key: str, default: Any = None) -> Any:
        """Return a card's value, or `default` if it is absent or blank. Raise if copies differ."""
        try:
            values = {card.value for card in self._cards.get(key, [])} - {fits.card.UNDEFINED, ""}
        except fits.VerifyError as error:
            raise ValueError(f"the card {key} of HDU {self.number} is damaged.") from error
        if len(values) > 1:
            raise ValueError(f"HDU {self.number} has conflicting {key} cards: {values}. Keep one.")
        return values.pop() if values else default

    def word(self, key: str) -> str:
        """Return a card's value as upper-case text, or "" if it is absent."""
        return str(self.get(key, "")).strip().upper()

    def count(self, key: str, default: int | None = None, maximum: int | None = None) -> int:
        """Return a card's value, which must be an integer from 0 to `maximum`."""
        value = self.get(key, default)
        is_whole = isinstance(value, float) and value.is_integer()  # As in NSIDE = 2048.0.
        return whole_number(key, int(value) if is_whole else value, 0, maximum)

    def real(self, key: str) -> float | None:
        """Return a card's value as a number, even if it is in quotes, or None if it is absent."""
        value = self.get(key)
        try:
            return value if value is None or isinstance(value, int) else float(value)
        except (TypeError, ValueError):
            raise ValueError(f"the card {key} must be a number, but is {value!r}.") from None

    def shape(self, prefix: str = "") -> tuple[int, ...]:
        """Return the data's shape in NumPy's order. The prefix "Z" gives a compressed image's."""
        axes = range(self.count(f"{prefix}NAXIS", maximum=999), 0, -1)
        return tuple(self.count(f"{prefix}NAXIS{n}") for n in axes)

    @property
    def size(self) -> int:
        """The size of the data in bytes, according to the header."""
        bits, shape = self.get("BITPIX"), self.shape()
        if bits not in (8, 16, 32, 64, -32, -64):
            raise ValueError(f"BITPIX is {bits!r}, but must be 8, 16, 32, 64, -32 or -64.")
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
    """Read every HDU, checking its size and checksums. Only the `wanted` ones keep their data."""
    hdus: list[Hdu] = []
    while text := _read_header(stream, len(hdus)):
        hdu = Hdu(len(hdus), text)
        keep, has_checksum, total = wanted(hdu), hdu.word("DATASUM") or hdu.word("CHECKSUM"), 0
        for chunk in _read_data(stream, hdu):
            if keep:
                hdu.data += chunk
            if has_checksum:
                total += _word_sum(chunk)
        _verify_checksums(hdu, total)
        hdus.append(hdu)
    return hdus


def _read_header(stream: IO[bytes], number: int) -> bytes:
    """Read the next header. Return no bytes at the end of the file."""
    block = stream.read(BLOCK_BYTES)
    if not number and not block.startswith(b"SIMPLE"):
        raise ValueError(f"it is not a FITS or .npy file: it begins with {block[:8]!r}.")
    if number and not (block and b"XTENSION".startswith(block[:8])):
        # Allow the stray line breaks and empty blocks with which some files end.
        blocks = itertools.chain([block], iter(lambda: stream.read(BLOCK_BYTES), b""))
        if any(len(rest) == BLOCK_BYTES and rest.strip(b"\0 \r\n") for rest in blocks):
            raise ValueError(f"it is damaged: HDU {number - 1} has more data than its header says.")
        return b""
    text = bytearray()
    while len(block) == BLOCK_BYTES and len(text) < _MAX_HEADER_BYTES:
        text += block
        if any(
            block[n : n + 8].rstrip(b" \0") == b"END" for n in range(0, BLOCK_BYTES, _CARD_BYTES)
        ):
            return bytes(text)
        block = stream.read(BLOCK_BYTES)
    raise ValueError(f"it is truncated or damaged: the header of HDU {number} has no end.")


def _read_data(stream: IO[bytes], hdu: Hdu) -> Iterator[bytes]:
    """Yield an HDU's data and padding in chunks, so that a false size allocates no memory."""
    size, bytes_read = hdu.size, 0
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"the header of HDU {hdu} claims {size} bytes, which is over the limit of "
            f"{MAX_FILE_BYTES / 2**30:g} GiB."
        )
    while chunk := stream.read(min(2**22, size + -size % BLOCK_BYTES - bytes_read)):
        bytes_read += len(chunk)
        yield chunk
    if bytes_read < size:
        raise ValueError(
            f"it is truncated: the header of HDU {hdu} claims {size} bytes of data, and "
            f"{bytes_read} follow. Download or copy it again."
        )


def _word_sum(data: bytes) -> int:
    return int(np.frombuffer(data + bytes(-len(data) % 4), ">u4").sum(dtype=np.uint64))


def _verify_checksums(hdu: Hdu, data_sum: int) -> None:
    """Check DATASUM and CHECKSUM. FITS adds in ones' complement, that is, modulo 2^32 - 1."""
    stated = hdu.real("DATASUM") if hdu.word("DATASUM") else data_sum
    if (data_sum - (stated or 0)) % _ALL_ONES:
        raise ValueError(
            f"it is damaged: the data of HDU {hdu} does not match its DATASUM. Download or copy "
            "it again."
        )
    if hdu.word("CHECKSUM") and (data_sum + _word_sum(hdu.text)) % _ALL_ONES:
        raise ValueError(
            f"it is damaged: HDU {hdu} does not match its CHECKSUM. If you edited it on purpose, "
            "renew the sum with astropy's `fitscheck --force --write`."
        )
