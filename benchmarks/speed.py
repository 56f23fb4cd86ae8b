"""Time deepsphere-tf against the textbook baseline, and check it: python benchmarks/speed.py

The models take turns, one step at a time. Run it on an idle machine.
"""

import argparse
import os
import platform
import shutil
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import numpy as np
from turns import Worker

import deepsphere_tf as ds
from deepsphere_tf.graphs import squared_lengths

HERE = Path(__file__).parent
SCALAR_WORKLOADS = ["shapes", "cosmo", "stations", "unet"]
WORKLOADS = [*SCALAR_WORKLOADS, "compass", "relative", "spins"]
STYLES = ["baseline", "plain", "networks+stock", "networks", "networks+xla", "conv2d"]
PEERS = ["disco", "pyg"]
RIVALS = [("networks", "networks+stock"), ("plain", "baseline"), ("networks", "disco")]
COLUMNS = {
    "train": "training step",
    "infer": "inference",
    "infer_one": "inference, batch 1",
    "serve": "SavedModel",
    "serve_one": "SavedModel, batch 1",
}
# Relative errors. A GPU multiplies with ten bits, and rounding can change which child is pooled.
TOLERANCES = {"outputs": 1e-2, "gradients": 1e-1}


def applies(style: str, workload: str) -> bool:
    if style in ("conv2d", *PEERS):
        return workload == "shapes"
    return style.startswith("networks") or workload in SCALAR_WORKLOADS


def start(name: str, style: str, arguments: argparse.Namespace, scratch: str) -> Worker:
    if style not in PEERS:
        return Worker(sys.executable, HERE / "keras_worker.py", name, style, arguments.device)
    levels = [squared_lengths(ds.Healpix(32 >> n), 8).nonzero() for n in range(5)]
    np.savez(edges := Path(scratch, "edges.npz"), *levels)
    return Worker(arguments.peers, HERE / "peers.py", style, arguments.device, edges)


def compare(name: str, styles: list[str], arguments: argparse.Namespace) -> dict[str, dict]:
    """Return each style's figures, with the seconds of each kind of step in every round."""
    with tempfile.TemporaryDirectory() as scratch:
        workers = {style: start(name, style, arguments, scratch) for style in styles}
        results = {style: worker.ask("prepare") for style, worker in workers.items()}
    for kind in COLUMNS:
        able = [style for style in styles if kind in results[style]["steps"]]
        for style in able * arguments.repeats:
            results[style].setdefault(kind, []).append(workers[style].ask(kind))
    for worker in workers.values():
        worker.close()
    return results


def ratio(figures: dict, reference: dict, kind: str) -> str:
    """Return how many times as fast as the reference a step is, as the median over the rounds."""
    if kind not in figures or kind not in reference:
        return ""
    return f"{np.median(np.divide(reference[kind], figures[kind])):.1f}x"


def row(figures: dict, reference: dict) -> str:
    def cell(kind: str) -> str:
        time = f"{1e3 * np.median(figures[kind]):.{0 if np.median(figures[kind]) > 0.01 else 1}f}"
        return f"{time} ms ({ratio(figures, reference, kind)})".removesuffix(" ()")

    cells = [cell(kind) if kind in figures else "" for kind in COLUMNS]
    return " | ".join([*cells, f"{figures['peak']:.1f} GB", f"{figures['first']:.1f} s"])


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument(
        "--styles", nargs="+", choices=STYLES, default=STYLES, help="the first is the reference"
    )
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--peers", help="a python that has torch-harmonics and torch-geometric")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1.")
    if arguments.peers and not shutil.which(arguments.peers):
        parser.error(f"--peers: {arguments.peers} is no program.")
    return arguments


def main() -> None:
    arguments = parsed()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # The workers share one.
    if arguments.device == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("tensorflow", "keras"))
    print(f"On the {arguments.device} of {platform.machine()}, {os.cpu_count()} cores; {versions}.")
    print(f"\n| workload | model | {' | '.join(COLUMNS.values())} | peak memory | first step |")
    print("|---" * (4 + len(COLUMNS)) + "|")
    duels, checks, passed = [], [], True
    for name in arguments.workloads:
        styles = [*arguments.styles, *PEERS * bool(arguments.peers)]
        styles = [style for style in styles if applies(style, name)]
        results = compare(name, styles, arguments)
        for ours, rival in (pair for pair in RIVALS if set(pair) <= set(styles)):
            ratios = [ratio(results[ours], results[rival], kind) for kind in list(COLUMNS)[:3]]
            duels.append(f"| {name} | {ours} | {rival} | {' | '.join(ratios)} |")
        for style, figures in results.items():
            print(f"| {name} | {style} | {row(figures, results[styles[0]])} |", flush=True)
            for part in (part for part in TOLERANCES if part in figures):
                passed &= (right := figures[part] < TOLERANCES[part])
                checks.append(
                    f"{name}, {style}, {part}: {figures[part]:.0e}{'' if right else ' WRONG'}"
                )
    print(f"\n| workload | model | against | {' | '.join(list(COLUMNS.values())[:3])} |")
    print("|---" * 6 + "|", *duels, sep="\n")
    print("\nWorst relative errors against float64 on the CPU:", *checks, sep="\n")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
