"""Work on runs of rows, on all cores. NumPy and SciPy let other threads run meanwhile."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_ROWS = 2**16  # Their temporaries stay in the cache. It is fixed, so that sums are repeatable.

Part = TypeVar("Part")
Result = TypeVar("Result")


def runs(size: int) -> list[slice]:
    return [slice(start, min(size, start + _ROWS)) for start in range(0, size, _ROWS)]


def each(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    if len(parts) < 2:
        return list(map(function, parts))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, parts))
