"""How the paper's cosmology network scales with pixels and with k: python benchmarks/scaling.py

Each measurement has a process of its own. It needs 16 GB of memory and an idle machine.
"""

import argparse
import multiprocessing
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from turns import peak_gigabytes, seconds

if TYPE_CHECKING:
    import deepsphere_tf as ds

NSIDES = (32, 64, 128, 256, 512, 1024)


def sampling_for(kind: str, nside: int) -> "ds.Sampling":
    import deepsphere_tf as ds

    patch = ds.Healpix(nside, pixels=None if kind == "infer" else np.arange(nside**2))
    if kind != "hubs":
        return patch
    piled = np.arange(patch.size)
    piled[::4] -= piled[::4] % 2048
    return ds.Points(lat=patch.lat[piled], lon=patch.lon[piled])


def measure(kind: str, nside: int, k: int, option: str = "") -> dict[str, object]:
    """`train` takes 8 patches of a twelfth of the sky, and `infer` one whole sky.

    `hubs` trains with a quarter of the points in piles of 512, where a few have that many edges.
    """
    from keras_worker import keras_steps

    from deepsphere_tf.networks import classifier

    if option in ("stock", "recompute"):  # The kernel has no use for `recompute`.
        os.environ["DEEPSPHERE_TF_NATIVE"] = "0"
    idle, start = peak_gigabytes(), time.perf_counter()
    sampling = sampling_for(kind, nside)
    options = {"order": 4, "head": "convolution", "k": k, "recompute": option == "recompute"}
    model = classifier(sampling, 1, 2, (16, 32, 64, 64, 64), **options)
    for layer in model.layers:
        if hasattr(layer, "graph"):
            layer.operator()
    graphs = time.perf_counter() - start
    steps = keras_steps(model, 1 if kind == "infer" else 8, xla=option == "xla")
    step = steps.get(kind, steps["train"])
    return {
        "kind": kind,
        "nside": nside,
        "pixels": sampling.size,
        "k": k,
        "option": option,
        "graphs (s)": graphs,
        "first step (s)": seconds(step),
        "step (s)": statistics.median(seconds(step) for _ in range(3)),
        "peak (GB)": peak_gigabytes(),
        "above idle (GB)": peak_gigabytes() - idle,
    }


def draw(results: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    *by_size, by_k = figure.subplots(1, 3)
    series = {
        "training step, batch 8, k=20": results.query("kind == 'train' and k == 20"),
        "whole-sky inference, k=8": results.query("kind == 'infer' and k == 8"),
    }
    for axes, column in zip(by_size, ["step (s)", "above idle (GB)"], strict=True):
        for label, rows in series.items():
            axes.loglog(rows["pixels"], rows[column], "o-", label=label)
            slope = rows[column].iloc[-1] / rows["pixels"].iloc[-1]
            axes.loglog(rows["pixels"], slope * rows["pixels"], ":", color="grey")
        axes.set(
            xlabel="pixels (dotted: proportional)", ylabel=column.replace("above", "memory above")
        )
    figure.legend(*by_size[0].get_legend_handles_labels(), loc="outside upper left", ncols=2)
    largest = results.query(f"kind == 'train' and nside == {results['nside'].max()}").sort_values(
        "k"
    )
    by_k.bar(largest["k"].astype(str), largest["step (s)"])
    by_k.set(xlabel=f"k, at {largest['pixels'].iloc[0]:,} pixels", ylabel="training step (s)")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-nside", type=int, default=1024)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/scaling.png"))
    arguments = parser.parse_args()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    nsides = [nside for nside in NSIDES if nside <= arguments.max_nside]
    cases = [("train", nside, 20) for nside in nsides] + [("train", nsides[-1], k) for k in (8, 40)]
    cases += [("infer", nside, 8) for nside in nsides] + [("infer", nsides[-1], 20)]
    cases += [("train", nsides[-1], 20, option) for option in ("stock", "recompute")]
    cases += [("infer", nsides[-1], 8, "stock")]
    for kind, k in ("train", 8), ("train", 40), ("hubs", 8):
        cases += [(kind, min(256, nsides[-1]), k, option) for option in ("", "xla")]
    rows = []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for case in cases:
            rows.append(pool.submit(measure, *case).result())
            print(
                pd.DataFrame(rows)
                .tail(1)
                .to_csv(header=len(rows) == 1, index=False, float_format="%.3g"),
                end="",
                flush=True,
            )
    draw(pd.DataFrame(rows).query("option == ''"), arguments.plot)


if __name__ == "__main__":
    main()
