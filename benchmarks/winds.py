"""The 10 m wind six hours ahead, with and without `spins`: python benchmarks/winds.py FILE

FILE is netCDF with `u10` and `v10`. The last fifth of its times is the test, and the tenth before
chooses the epoch. Errors are the root mean squared length of the vector error, in m/s.
"""

import sys

import keras
import numpy as np
import pandas as pd
import xarray

import deepsphere_tf as ds

SPHERE = ds.Healpix(32)
LEAD = np.timedelta64(6, "h")
EPOCHS, BATCH = 15, 2
SPEED, CHANGE = 5.0, 2.0  # Typical, in m/s.
MODELS = {
    "two scalars": {},
    "two scalars, wider": {"filters": (24, 46)},
    "spins": {"spins": (1, 1), "output_spins": (1, 1)},
    "two scalars, compass": {"directions": "compass"},
    "spins, compass": {"spins": (1, 1), "output_spins": (1, 1), "directions": "compass"},
}


def splits(path: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return pairs of wind and change. No map is in two splits, and no pair spans a gap."""
    data = xarray.load_dataset(path)
    winds = np.moveaxis(ds.io.from_grid((data.u10, data.v10), SPHERE, spin=1), 0, -1)
    cuts = [len(winds) * 7 // 10, len(winds) * 8 // 10]
    parts = zip(
        np.split(winds.astype("float32"), cuts), np.split(data.time.values, cuts), strict=True
    )
    return [(x[:-1][np.diff(t) == LEAD], np.diff(x, axis=0)[np.diff(t) == LEAD]) for x, t in parts]


def trained(options: dict, train: tuple, validation: tuple) -> keras.Model:
    keras.utils.set_random_seed(0)
    wind = keras.Input((SPHERE.size, 2))
    body = ds.networks.unet(SPHERE, 2, 2, weights="fitted", **{"filters": (16, 32), **options})
    model = keras.Model(wind, CHANGE * body(wind / SPEED))
    rate = keras.optimizers.schedules.CosineDecay(1e-2, EPOCHS * -(-len(train[0]) // BATCH))
    model.compile(keras.optimizers.AdamW(rate, weight_decay=0.05), "mse")
    best = keras.callbacks.EarlyStopping(patience=EPOCHS, restore_best_weights=True)
    model.fit(*train, BATCH, EPOCHS, verbose=0, callbacks=[best], validation_data=validation)
    return model


def scores(errors: np.ndarray) -> dict[str, float]:
    squared = np.sum(errors**2, axis=2)
    polar = squared[:, abs(SPHERE.lat) > 70]
    return {"overall": squared.mean() ** 0.5, "beyond 70 degrees": polar.mean() ** 0.5}


def main(path: str) -> None:
    train, validation, (wind, change) = splits(path)
    print(f"{len(train[0])} pairs train, {len(validation[0])} validate and {len(wind)} test.")
    table = {"persistence": scores(change)}
    for name, options in MODELS.items():
        model = trained(options, train, validation)
        table[name] = scores(model.predict(wind, BATCH, verbose=0) - change)
        table[name]["parameters"] = model.count_params()
    print(pd.DataFrame.from_dict(table, orient="index").to_string(float_format="{:.5g}".format))


if __name__ == "__main__":
    main(sys.argv[1])
