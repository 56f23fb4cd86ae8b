"""Time deepsphere-tf against the textbook baseline: python benchmarks/speed.py

Each way of building a model lives in a process of its own, so that its peak memory is its own.
The processes take turns, one step at a time. Run it on an idle machine.
"""

import argparse
import functools
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

STYLES = ("baseline", "plain", "networks", "networks+xla")
COLUMNS = {
    "train": "training step",
    "infer": "inference",
    "serve": "SavedModel",
    "serve_one": "SavedModel, batch 1",
}


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def seconds(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def keras_steps(
    model: Any, batch: int, xla: bool = False
) -> tuple[dict[str, Callable[[], object]], Any]:
    """A training step and an inference step on random maps, and those maps."""
    import tensorflow as tf

    maps = tf.random.normal((batch, *model.input_shape[1:]))
    targets = tf.random.normal((batch, *model.output_shape[1:]))
    model.compile("adam", "mse", jit_compile=xla)
    train = tf.function(model.train_step, jit_compile=xla, autograph=False)
    infer = tf.function(model, jit_compile=xla, autograph=False)
    return {
        "train": lambda: train((maps, targets))["loss"].numpy(),
        "infer": lambda: infer(maps).numpy(),
    }, maps


def _worker(name: str, style: str, parent: Connection) -> None:
    import tensorflow as tf
    from workloads import WORKLOADS

    import deepsphere_tf as ds

    parent.send("imported")
    parent.recv()
    start, workload = time.perf_counter(), WORKLOADS[name]
    model = workload.model(style.removesuffix("+xla"))
    steps, maps = keras_steps(model, workload.batch, xla=style.endswith("+xla"))
    steps["train"]()
    first = time.perf_counter() - start
    for step in [*steps.values()] * 2:
        step()
    peak = peak_gigabytes()
    if not style.endswith("+xla"):
        # The baseline ships no export, so a SavedModel is compared with its traced inference.
        serve = tf.function(model, autograph=False)
        if style != "baseline":
            with tempfile.TemporaryDirectory() as folder:
                serve = tf.saved_model.load(str(ds.export(model, folder))).signatures[
                    "serving_default"
                ]
        steps |= {
            "serve": functools.partial(serve, maps),
            "serve_one": functools.partial(serve, maps[:1]),
        }
    for step in steps.values():
        step()
    parent.send((first, peak, list(steps)))
    while kind := parent.recv():
        parent.send(seconds(steps[kind]))


def compare(name: str, styles: list[str], repeats: int) -> list[str]:
    """One row of the table for each style."""
    context, pipes = multiprocessing.get_context("spawn"), {}
    for style in styles:
        pipes[style], child = context.Pipe()
        context.Process(target=_worker, args=(name, style, child), daemon=True).start()
        child.close()
    for pipe in pipes.values():
        pipe.recv()

    def ask(style: str, message: str) -> Any:
        pipes[style].send(message)
        return pipes[style].recv()

    ready = {style: ask(style, "build") for style in styles}
    medians: dict[tuple[str, str], float] = {}
    for kind in COLUMNS:
        able = [style for style in styles if kind in ready[style][2]]
        rounds = [[ask(style, kind) for style in able] for _ in range(repeats)]
        medians |= {
            (s, kind): statistics.median(t)
            for s, t in zip(able, zip(*rounds, strict=True), strict=True)
        }
    rows = []
    for style, (first, peak, kinds) in ready.items():
        pipes[style].send("")
        cells = [
            f"{1e3 * medians[style, kind]:.0f} ms "
            f"({medians[styles[0], kind] / medians[style, kind]:.1f}x)"
            if kind in kinds
            else ""
            for kind in COLUMNS
        ]
        rows.append(f"| {name} | {style} | {' | '.join(cells)} | {peak:.1f} GB | {first:.1f} s |")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", default=["shapes", "cosmo", "stations", "unet"])
    parser.add_argument("--styles", nargs="+", default=STYLES, help="the first is the reference")
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    print(f"| workload | model | {' | '.join(COLUMNS.values())} | peak memory | first step |")
    print("|---" * (4 + len(COLUMNS)) + "|")
    for name in arguments.workloads:
        print("\n".join(compare(name, list(arguments.styles), arguments.repeats)), flush=True)


if __name__ == "__main__":
    main()
