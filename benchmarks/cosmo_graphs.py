"""The paper's cosmology experiment at a small size: python benchmarks/cosmo_graphs.py

The same network is trained on four graphs, with the same data and number of steps.
"""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

GRAPHS = {
    "heuristic t, k=8": ["weights=heuristic"],
    "optimal t, k=8": [],
    "optimal t, k=20": ["k=20"],
    "fitted, k=8": ["weights=fitted"],
}
BUDGET = ["epochs=1", "batch_size=8"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("runs/cosmo_graphs"))
    arguments = parser.parse_args()
    print("| graph | test accuracy by seed | mean |\n|---|---|---|")
    for number, (name, settings) in enumerate(GRAPHS.items()):
        scores = []
        for seed in range(arguments.seeds):
            run = arguments.output / f"graph{number}-seed{seed}"
            changes = [f"--set={setting}" for setting in [*BUDGET, *settings, f"seed={seed}"]]
            command = [sys.executable, "-m", "deepsphere_tf", "train", "cosmo_lognormal"]
            if not (run / "metrics.json").exists():
                subprocess.run(
                    [*command, f"--output={run}", *changes], check=True, stdout=sys.stderr
                )
            scores.append(
                100 * json.loads((run / "metrics.json").read_text())["test"]["model"]["accuracy"]
            )
        print(
            f"| {name} | {', '.join(f'{s:.1f}' for s in scores)} | {statistics.mean(scores):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
