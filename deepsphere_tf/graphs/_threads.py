"""Process blocks of rows in threads. NumPy and SciPy release the GIL, so all cores work."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

# A block's temporaries fit in the CPU cache. A fixed size makes sums the same on every machine.
_BLOCK_ROWS = 2**16

Part = TypeVar("Part")
Result = TypeVar("Result")


def row_blocks(size: int) -> list[slice]:
    """Split `size` rows into consecutive slices."""
    return [slice(start, min(size, start + _BLOCK_ROWS)) for start in range(0, size, _BLOCK_ROWS)]


def thread_map(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Apply `function` to each part in a thread pool, and return the results in order."""
    if len(parts) < 2:
        return list(map(function, parts))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, parts))
