"""Made-up weather with storms, for trying the pipeline. It is not a climate model.

Every channel is first drawn without units, as a zonal profile plus correlated noise plus events.
A fixed calibration then gives it the published mean and spread.
"""

import functools

import numpy as np
from scipy import optimize, sparse

from deepsphere_tf.datasets.cam5.fields import CHANNELS, MEANS, SAMPLING, STDS
from deepsphere_tf.samplings import Icosahedral, to_xyz, unit

_POSITIVE = ("TMQ", "QREFHT", "PRECT")
_WARM_TROPICS = ("TMQ", "QREFHT", "T500", "TS", "TREFHT", "Z200", "ZBOT")
# What an event adds at its centre, in units of the unscaled fields.
_LOW = {"PSL": -2.5, "PS": -1.5, "Z1000": -2.0, "TMQ": 0.8, "PRECT": 2.0}
_WARM_CORE = {"T500": 0.8, "T200": 1.5, "Z200": 0.4}
_MOIST = {"TMQ": 1.3, "QREFHT": 0.5, "PRECT": 1.0}

Fields = dict[str, np.ndarray]


def simulate(seed: int | list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Simulate a snapshot: fields `(10242, 16)` in physical units, and labels `(10242,)`."""
    raw, labels = _draw_unscaled(np.random.default_rng(seed))
    knees, means, stds = _calibration()
    return ((_softplus(raw, knees) - means) / stds * STDS + MEANS).astype(np.float32), labels


def _draw_unscaled(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw the fields `(10242, 16)` without units, and their labels."""
    noise = _noise_filter() @ rng.normal(size=(_noise_filter().shape[1], len(CHANNELS) + 1))
    fields = dict(zip(CHANNELS, noise.T, strict=False))
    lat = np.radians(SAMPLING.lat)
    for name in _WARM_TROPICS:
        summer = np.radians(rng.normal(0, 2))
        fields[name] = 0.3 * (fields[name] + noise[:, -1]) + 3 * np.cos(lat - summer) ** 2
    for name in ("U850", "UBOT"):  # Trade winds and westerlies.
        fields[name] = 0.7 * fields[name] - np.cos(4 * lat) * np.cos(lat)
    fields["PSL"] = fields["PS"] + 0.4 * fields["PSL"]
    fields["PRECT"] = fields["PRECT"] + fields["TMQ"] / 2
    labels = np.zeros(SAMPLING.size, np.uint8)

    for _ in range(rng.poisson(5.2)):
        labels[_add_plume(fields, rng, length=rng.uniform(35, 60), width=rng.uniform(1.6, 2.4))] = 2
    for _ in range(rng.poisson(2.6)):
        labels[_add_vortex(fields, rng, radius=rng.uniform(1.9, 2.6), core=1)] = 1
    # Look-alikes are background. A single pixel tells only the cold-core lows from real events.
    for _ in range(rng.poisson(2)):
        _add_vortex(fields, rng, radius=rng.uniform(1.9, 2.6), core=-1)
    for _ in range(rng.poisson(1.5)):
        _add_vortex(fields, rng, radius=rng.uniform(5, 8), core=1)
    for _ in range(rng.poisson(4)):
        _add_plume(fields, rng, length=rng.uniform(3, 8), width=rng.uniform(4.5, 7))
    return np.stack(list(fields.values()), axis=1), labels


def _add_vortex(fields: Fields, rng: np.random.Generator, radius: float, core: int) -> np.ndarray:
    """Add a cyclonic low, and return its mask. `core` is 1 for warm or -1 for cold."""
    centre = to_xyz(rng.choice([-1, 1]) * rng.uniform(8, 35), rng.uniform(0, 360))
    distance = np.linalg.norm(SAMPLING.xyz - centre, axis=1) / np.radians(radius)
    profile = rng.uniform(0.9, 1.3) * 0.5 ** (distance**2)
    # Anticlockwise in the north and clockwise in the south.
    wind = 4 * np.sign(centre[2]) * np.cross(centre, SAMPLING.xyz) / np.radians(radius)
    _add_event(
        fields, profile, _LOW | {name: core * rise for name, rise in _WARM_CORE.items()}, wind
    )
    return distance < 1


def _add_plume(fields: Fields, rng: np.random.Generator, length: float, width: float) -> np.ndarray:
    """Add moist air that flows east and poleward from the subtropics, and return its mask."""
    side, steps = rng.choice([-1, 1]), max(2, round(length))
    heading = np.radians(rng.uniform(15, 45) + rng.uniform(-20, 20) * np.linspace(-1, 1, steps))
    lat = rng.uniform(15, 30) + np.cumsum(np.sin(heading))
    lon = rng.uniform(0, 360) + np.cumsum(np.cos(heading) / np.cos(np.radians(lat)))
    spine = to_xyz(side * lat, lon)
    closeness = SAMPLING.xyz @ spine.T
    closest = closeness.argmax(axis=1)
    chord = np.sqrt(abs(2 - 2 * closeness[np.arange(SAMPLING.size), closest]))
    distance = chord / np.radians(width)
    profile = rng.uniform(0.9, 1.3) * 0.5 ** (distance**2)
    _add_event(fields, profile, _MOIST, 2 * unit(np.gradient(spine, axis=0))[closest])
    return distance < 1


def _add_event(
    fields: Fields, profile: np.ndarray, rises: dict[str, float], wind: np.ndarray
) -> None:
    """Add an event: its `rises` and its wind vectors `(10242, 3)`, both weighted by `profile`."""
    east = to_xyz(0, SAMPLING.lon + 90)
    u, v = np.sum(wind * east, axis=1), np.sum(wind * np.cross(SAMPLING.xyz, east), axis=1)
    for name, rise in (rises | {"U850": u, "V850": v, "UBOT": 0.8 * u, "VBOT": 0.8 * v}).items():
        fields[name] = fields[name] + profile * rise


@functools.cache
def _noise_filter() -> sparse.csr_matrix:
    """Return the matrix that sums white noise of several levels, weighting the coarse ones more."""
    parts = []
    for level, amplitude in (1, 0.8), (2, 0.8), (3, 0.5), (4, 0.25), (5, 0.1):
        index, weights = Icosahedral(level).interpolation(SAMPLING.xyz)
        rows = np.arange(SAMPLING.size + 1) * 3
        parts.append(sparse.csr_matrix((amplitude * weights.ravel(), index.ravel(), rows)))
    return sparse.hstack(parts, format="csr")


def _softplus(raw: np.ndarray, knees: np.ndarray) -> np.ndarray:
    """Apply a softplus to the channels whose knee is finite, which keeps them positive."""
    result, positive = raw.copy(), np.isfinite(knees)
    result[:, positive] = np.logaddexp(0, 3 * (raw[:, positive] - knees[positive]))
    return result


@functools.cache
def _calibration() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each channel's knee, and its mean and standard deviation after the softplus.

    A knee is chosen so that the ratio of deviation to mean is the published one.
    """
    sample = np.concatenate(
        [_draw_unscaled(np.random.default_rng([n, 1]))[0][::3] for n in range(96)]
    )
    knees = np.full(len(CHANNELS), np.nan)
    for n in map(list(CHANNELS).index, _POSITIVE):

        def excess(knee: float, n: int = n) -> float:
            values = _softplus(sample[:, [n]], np.array([knee]))
            return values.std() / values.mean() - STDS[n] / MEANS[n]

        knees[n] = optimize.brentq(excess, -5, 8)
    result = _softplus(sample, knees)
    return knees, result.mean(axis=0), result.std(axis=0)
