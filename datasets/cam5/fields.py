"""The sixteen channels and three classes, and the sampling that they lie on."""

import functools

import numpy as np
from scipy import sparse

from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Icosahedral

SAMPLING = Icosahedral(5)
LONGITUDE_OFFSET = 180
"""In the published files, a vertex lies this many degrees east of `SAMPLING.lon`."""

CLASSES = ["background", "tropical_cyclone", "atmospheric_river"]

# Unit, mean and standard deviation; the last two as published with UGSCNN (Jiang et al. 2019).
CHANNELS = {
    "TMQ": ("kg/m2", 26.160023, 17.04294),
    "U850": ("m/s", 0.98314494, 8.164175),
    "V850": ("m/s", 0.116573125, 5.6868863),
    "UBOT": ("m/s", -0.45998842, 6.4967732),
    "VBOT": ("m/s", 0.1930554, 5.4465833),
    "QREFHT": ("kg/kg", 0.010749293, 0.006383436),
    "PS": ("Pa", 98356.03, 7778.5957),
    "PSL": ("Pa", 100982.02, 3846.1863),
    "T200": ("K", 216.13145, 9.791707),
    "T500": ("K", 258.9456, 14.35133),
    "PRECT": ("m/s", 3.765611e-08, 1.8771327e-07),
    "TS": ("K", 288.82578, 19.866386),
    "TREFHT": ("K", 288.03925, 19.094095),
    "Z1000": ("m", 342.4827, 624.22406),
    "Z200": ("m", 12031.449, 679.5602),
    "ZBOT": ("m", 63.435772, 4.2283397),
}
MEANS, STDS = np.array([figures[1:] for figures in CHANNELS.values()]).T

PRESSURE_LEVELS = {"U850": 850, "V850": 850, "T200": 200, "T500": 500, "Z1000": 1000, "Z200": 200}
"""The pressure level in hPa of each channel that has one."""

OTHER_MEASURES = {
    **dict.fromkeys(["TMQ", "PRECT"], ("water",)),
    **dict.fromkeys(["Z1000", "Z200", "ZBOT"], ("geopotential",)),
}
"""Further conversions that a channel allows: water as a depth or a mass, height as geopotential."""

_SMOOTH_CHANNELS = [list(CHANNELS).index(name) for name in ("TMQ", "T500", "TS", "TREFHT", "Z200")]
_MAX_ROUGHNESS = 0.3
_MIN_VERTICES = 500  # Within a smaller region, neighbours differ as much as any two.
_REORDER = "Reorder the vertices to ds.Icosahedral(5).xyz."


def check_vertex_order(fields: np.ndarray, label: str, advice: str = _REORDER) -> None:
    """Raise unless neighbours on the graph have similar weather.

    Roughness is the mean squared difference along the edges over that between any two vertices:
    near 0.01 for temperature, and 1 if the vertices are shuffled.
    """
    starts, ends = _edges()
    smooth = np.ma.masked_invalid(fields[:, _SMOOTH_CHANNELS].astype(np.float64))
    if smooth.count(axis=0).max() < _MIN_VERTICES:
        return
    roughness = np.ma.median(((smooth[starts] - smooth[ends]) ** 2).mean(0) / (2 * smooth.var(0)))
    if roughness > _MAX_ROUGHNESS:
        raise ValueError(
            f"{label}: the vertex order looks wrong. Expected temperature and moisture to be "
            f"smooth over the graph (roughness under {_MAX_ROUGHNESS}). Received {roughness:.2f}, "
            f"where shuffled values give 1. {advice}"
        )


@functools.cache
def _edges() -> tuple[np.ndarray, np.ndarray]:
    return sparse.triu(Graph(SAMPLING, k=6).laplacian, k=1).nonzero()
