"""A parallel map that keeps its order and uses bounded memory."""

import collections
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_SECONDS_ALONE = 3  # Work starts in this process, so a small job never waits for workers.
# A worker gets one thread. It computes with NumPy, so it need not announce TensorFlow's oneDNN.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "TF_ENABLE_ONEDNN_OPTS": "0"}


def ordered_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function(item)` for each item in order, using worker processes for a long job.

    Only a few items per worker are in progress at a time.
    """
    items, deadline = iter(items), time.monotonic() + _SECONDS_ALONE
    while time.monotonic() < deadline:
        try:
            item = next(items)
        except StopIteration:
            return
        yield function(item)

    import loky

    # A worker that imports TensorFlow after its first item looks to loky as if it leaked memory.
    warnings.filterwarnings("ignore", "A worker was restarted", UserWarning)
    # Forking a process that runs TensorFlow can hang, and spawning would rerun a user's script.
    workers = loky.cpu_count()
    pool = loky.get_reusable_executor(workers, env=_ENVIRONMENT)
    pending: collections.deque[Future[R]] = collections.deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > 4 * workers:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
