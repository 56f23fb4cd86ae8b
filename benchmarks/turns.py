"""Models in processes of their own, which take turns: each has its own memory and environment."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

Steps = dict[str, Callable[[], object]]


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def seconds(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def warmed_up(build: Callable[[], Steps]) -> tuple[Steps, float]:
    """Return the steps, and the seconds from the start to the end of the first training step."""
    start, steps = time.perf_counter(), build()
    steps["train"]()
    first = time.perf_counter() - start
    for step in [*steps.values()] * 2:
        step()
    return steps, first


def obey(prepare: Callable[[], tuple[Steps, dict[str, float]]]) -> None:
    """Run a worker: prepare when told to, and then time each step that is asked for."""
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # What a library prints is no answer.
    print(json.dumps("imported"), file=answers)
    if not sys.stdin.readline():
        return  # Another worker has failed.
    steps, figures = prepare()
    print(json.dumps({**figures, "steps": list(steps)}), file=answers)
    for line in sys.stdin:
        print(seconds(steps[line.strip()]), file=answers)


class Worker:
    def __init__(self, *command: object) -> None:
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([*map(str, command)], stdin=pipe, stdout=pipe, text=True)
        self._answer()

    def ask(self, message: str) -> Any:
        print(message, file=self._process.stdin, flush=True)
        return self._answer()

    def close(self) -> None:
        self._process.communicate()

    def _answer(self) -> Any:
        if not (line := self._process.stdout.readline()):
            sys.exit(f"A worker failed: {' '.join(self._process.args)}")
        return json.loads(line)
