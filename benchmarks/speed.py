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
WORKLOADS = ["shapes", "cosmo", "stations", "unet"]
STYLES = ["baseline", "plain", "networks", "networks+xla", "conv2d"]
PEERS = ["disco", "pyg"]
COLUMNS = {
    "train": "training step",
    "infer": "inference",
    "serve": "SavedModel",
    "serve_one": "SavedModel, batch 1",
}
# Relative errors. A GPU multiplies with ten bits, and rounding can change which child is pooled.
TOLERANCES = {"outputs": 1e-2, "gradients": 1e-1}


def start(name: str, style: str, arguments: argparse.Namespace, scratch: str) -> Worker:
    if style not in PEERS:
        return Worker(sys.executable, HERE / "keras_worker.py", name, style, arguments.device)
    levels = [squared_lengths(ds.Healpix(32 >> n), 8).nonzero() for n in range(5)]
    np.savez(edges := Path(scratch, "edges.npz"), *levels)
    return Worker(arguments.peers, HERE / "peers.py", style, arguments.device, edges)


def compare(name: str, styles: list[str], arguments: argparse.Namespace) -> dict[str, dict]:
    """Each style's figures, with the seconds of each kind of step in every round."""
    with tempfile.TemporaryDirectory() as scratch:
        workers = {style: start(name, style, arguments, scratch) for style in styles}
        found = {style: worker.ask("prepare") for style, worker in workers.items()}
    for kind in COLUMNS:
        able = [style for style in styles if kind in found[style]["steps"]]
        for style in able * arguments.repeats:
            found[style].setdefault(kind, []).append(workers[style].ask(kind))
    for worker in workers.values():
        worker.close()
    return found


def row(own: dict, reference: dict) -> str:
    def cell(kind: str) -> str:
        ratio = np.median(np.divide(reference.get(kind, np.nan), own[kind]))
        return f"{1e3 * np.median(own[kind]):.0f} ms ({ratio:.1f}x)"

    cells = [cell(kind) if kind in own else "" for kind in COLUMNS]
    return " | ".join([*cells, f"{own['peak']:.1f} GB", f"{own['first']:.1f} s"])


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument(
        "--styles", nargs="+", choices=STYLES, default=STYLES, help="the first is the reference"
    )
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--peers", help="a python that has torch-harmonics and torch-geometric")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1.")
    if arguments.peers and not shutil.which(arguments.peers):
        parser.error(f"--peers: {arguments.peers} is no program.")
    if arguments.styles[0] == "conv2d" and arguments.workloads != ["shapes"]:
        parser.error("conv2d runs on shapes alone, so it is no reference for other workloads.")
    return arguments


def main() -> None:
    arguments = parsed()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # The workers share one.
    if arguments.device == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    versions = ", ".join(f"{own} {metadata.version(own)}" for own in ("tensorflow", "keras"))
    print(f"On the {arguments.device} of {platform.machine()}, {os.cpu_count()} cores; {versions}.")
    print(f"\n| workload | model | {' | '.join(COLUMNS.values())} | peak memory | first step |")
    print("|---" * (4 + len(COLUMNS)) + "|")
    checks, passed = [], True
    for name in arguments.workloads:
        styles = [*arguments.styles, *PEERS * bool(arguments.peers)]
        styles = [own for own in styles if name == "shapes" or own not in ("conv2d", *PEERS)]
        found = compare(name, styles, arguments)
        for style, own in found.items():
            print(f"| {name} | {style} | {row(own, found[styles[0]])} |", flush=True)
            for part in (part for part in TOLERANCES if part in own):
                passed &= (right := own[part] < TOLERANCES[part])
                checks.append(
                    f"{name}, {style}, {part}: {own[part]:.0e}{'' if right else ' WRONG'}"
                )
    print("\nWorst relative errors against the baseline in float64 on the CPU:", *checks, sep="\n")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
