"""Seeded damage for the parsers that we wrote. `DEEPSPHERE_TF_FUZZ=2000` tries more copies."""

import contextlib
import os
import random
import re
import resource
import signal
import warnings
from pathlib import Path

import numpy as np

SPARE_BYTES = 2**30
SECONDS = 60  # Against a hang, not a measure of speed.


class TooSlow(BaseException):
    pass


def damaged(data, rng):
    """A copy that is cut, flipped, overwritten, shortened, stuttering or claims a huge number."""
    start = rng.randrange(len(data) if rng.random() < 0.5 else min(len(data), 600))
    end = min(len(data), start + rng.choice([1, 2, 8, 64, 512]))
    numbers = list(re.finditer(rb"\d+", data[:6000]))
    number = rng.choice(numbers) if numbers else None
    return rng.choice(
        [
            data[:start],
            data[:start] + bytes([data[start] ^ 1 << rng.randrange(8)]) + data[start + 1 :],
            data[:start] + rng.randbytes(end - start) + data[end:],
            data[:start] + rng.choice([b"\0", b"\xff", b"\x7f"]) * (end - start) + data[end:],
            data[:start] + data[end:],
            data[:end] + data[start:],
            data[: number.start()] + b"9" * rng.choice([7, 10, 19]) + data[number.end() :]
            if number
            else b"",
        ]
    )


@contextlib.contextmanager
def capped():
    """Too much memory is a `MemoryError`, and too much time is `TooSlow`."""

    def stop(*_):
        raise TooSlow

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGALRM, stop)
    if (status := Path("/proc/self/statm")).exists():
        used = int(status.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, limits[1]))
    signal.alarm(SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


def assert_survives(read, path, exact=False, copies=60):
    """Each damaged copy of `path` is read, or refused by an error that names the file.

    `read` gives a sequence of arrays. With `exact`, for formats with a checksum, what is read must
    be the original. Without one, a changed digit is just another file.
    """
    original, expected, refused = path.read_bytes(), read(path), 0
    for seed in range(int(os.environ.get("DEEPSPHERE_TF_FUZZ", copies))):
        path.write_bytes(damaged(original, random.Random(seed)))
        try:
            with capped(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = read(path)
        except (ValueError, OSError) as error:
            assert path.name in str(error), f"seed {seed}: {error!r} names no file"
            assert not isinstance(error.__cause__, MemoryError), f"seed {seed} took the memory"
            refused += 1
        except (Exception, TooSlow) as error:
            raise AssertionError(f"seed {seed}: {error!r}") from error
        else:
            if exact:
                np.testing.assert_equal(found, expected, f"seed {seed}")
    path.write_bytes(original)
    assert refused
