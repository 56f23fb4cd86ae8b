"""Time each build of the CPU kernel, against the processor's peak: python benchmarks/kernel.py

It needs a C++ compiler, to measure the peak, and an idle machine.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from speed import HERE, SCALAR_WORKLOADS, compare, ratio
from workloads import WORKLOADS

import deepsphere_tf as ds
from deepsphere_tf._native import supported_sets

FLAGS = {"avx512": ["-mavx512f", "-mfma"], "avx2": ["-mavx2", "-mfma"], "portable": []}


def peak_gigaflops(instruction_set: str) -> float:
    """Return the best of five runs of peak.cc, compiled as that build of the kernel is."""
    with tempfile.TemporaryDirectory() as scratch:
        program = Path(scratch, "peak")
        flags = ["-std=c++17", "-O3", "-ffp-contract=fast", "-pthread", *FLAGS[instruction_set]]
        compiler = os.environ.get("CXX", "c++")
        subprocess.run([compiler, *flags, HERE / "peak.cc", "-o", program], check=True)
        return max(float(subprocess.check_output([program])) for _ in range(5))


def gigaflops_needed(name: str) -> dict[str, float]:
    """Count the convolutions' arithmetic, without what the kernel pads or computes twice."""
    workload = WORKLOADS[name]
    convolutions = ds.layers.GraphBlock, ds.layers.GraphConv
    dense, sparse = [], []
    for layer in workload.model("networks").layers:
        if isinstance(layer, convolutions):
            terms, channels, filters = layer.kernel.shape
            laplacian = layer.graph.laplacian
            dense.append(laplacian.shape[0] * terms * channels * filters)
            sparse.append(laplacian.nnz * (terms - 1) * min(channels, filters))
    forward = sum(dense) + sum(sparse)
    # Each layer has a gradient for its kernel, and all but the first have one for their input.
    backward = sum(dense) + sum(dense[1:]) + sum(sparse[1:])
    multiply_adds = {"train": forward + backward, "infer": forward}
    return {kind: 2 * workload.batch * count / 1e9 for kind, count in multiply_adds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=SCALAR_WORKLOADS, default=["shapes"])
    parser.add_argument("--repeats", type=int, default=15)
    parser.set_defaults(device="cpu")
    arguments = parser.parse_args()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    if not supported_sets():
        parser.error("this installation has no build of the kernel.")
    peaks = {name: peak_gigaflops(name) for name in supported_sets()}
    print("| workload | build | its peak | training step | of the peak | inference | of the peak |")
    print("|---" * 7 + "|")
    for name in arguments.workloads:
        needed = gigaflops_needed(name)
        results = compare(name, [f"networks+{path}" for path in ("stock", *peaks)], arguments)
        for build, peak in peaks.items():
            figures, cells = results[f"networks+{build}"], [name, build, f"{peak:.0f} GFLOP/s"]
            for kind, gigaflops in needed.items():
                seconds = np.median(figures[kind])
                against_stock = ratio(figures, results["networks+stock"], kind)
                cells += [f"{1e3 * seconds:.0f} ms ({against_stock})"]
                cells += [f"{gigaflops / seconds / peak:.0%}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
