"""What residual blocks, learned pooling and attention gain: python benchmarks/options.py FOLDER

FOLDER holds MNIST's four IDX files. Each network has isotropic filters, and gets two epochs of
rotated digits. The same command resumes where it was stopped.
"""

import dataclasses
import statistics
import sys
from pathlib import Path

import keras
import pandas as pd
from keras_worker import keras_steps
from spherical_mnist import SPHERE, Digits, IdxDigits
from turns import seconds

import deepsphere_tf as ds

SHALLOW, DEEP = ((16,), (32, 32), (64, 64)), ((16,), (32, 32), (64,) * 17)


def blocks(filters: tuple = SHALLOW, **options: object) -> keras.Model:
    return ds.networks.classifier(SPHERE, 1, 10, filters, **options)


def with_learned_start() -> keras.Model:
    first = ds.layers.LearnedPool(SPHERE, 16, activation="relu")
    maps, rest = (
        keras.Input((SPHERE.size, 1)),
        ds.networks.classifier(first.coarse, 16, 10, SHALLOW[1:]),
    )
    return keras.Model(maps, rest(first(maps)))


def with_attention() -> keras.Model:
    x = maps = keras.Input((SPHERE.size, 1))
    graph = ds.Graph(SPHERE)
    for widths in SHALLOW:
        for number, width in enumerate(widths, 1):
            if number > 1:
                x += ds.layers.GraphAttention(graph, heads=4, key_dim=width // 4)(x)
            x = ds.layers.GraphBlock(graph, width, 3, pool=number == len(widths))(x)
        graph = ds.Graph(graph.sampling.coarsen())
    mean = ds.layers.GlobalAveragePool(graph.sampling)(x)
    return keras.Model(maps, keras.layers.Dense(10, "softmax")(mean))


NETWORKS = {
    "five blocks": blocks,
    "five blocks, residual": lambda: blocks(residual=True),
    "twenty blocks": lambda: blocks(DEEP),
    "twenty blocks, residual": lambda: blocks(DEEP, residual=True),
    "learned pooling": lambda: blocks(pool="learned"),
    "LearnedPool for the first block": with_learned_start,
    "attention inside two levels": with_attention,
}


class Variant(Digits):
    @dataclasses.dataclass(frozen=True)
    class Options(Digits.Options):
        network: str = ""

    def network(self, data: ds.tasks.Builder) -> keras.Model:
        return NETWORKS[self.options.network]()


def main(folder: str) -> None:
    data, table, steps = IdxDigits(source=folder), {}, {}
    for name, network in NETWORKS.items():
        output = Path("runs/options", name.replace(" ", "_"))
        run = ds.tasks.train(Variant, data, settings={"network": name, "epochs": 2}, output=output)
        accuracy = pd.read_json(run / "metrics.json")["test"]["model"]["accuracy"]
        model = network()
        table[name] = {"accuracy": 100 * accuracy, "parameters": model.count_params()}
        steps[name] = keras_steps(model, 32)["train"]
    rounds = [[seconds(step) for step in steps.values()] for _ in range(25)]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    results = pd.DataFrame(table).T.assign(step=[time / times[0] for time in times])
    print(results.round(2).to_string())


if __name__ == "__main__":
    main(sys.argv[1])
