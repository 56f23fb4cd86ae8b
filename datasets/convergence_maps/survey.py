"""The configuration `survey`: tomographic lensing maps under a user's own n(z), mask and depth."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import healpy
import numpy as np
import tensorflow_datasets as tfds

from deepsphere_tf import io, jobs
from deepsphere_tf._support import whole_number
from deepsphere_tf.datasets.convergence_maps.cosmologies import RANGES, Universe
from deepsphere_tf.datasets.convergence_maps.tomography import (
    PARAMETERS,
    Simulator,
    Sources,
    shear_of,
)
from deepsphere_tf.samplings import Healpix, to_xyz
from deepsphere_tf.tasks import Examples

_SHAPE_NOISE = 0.26  # Of each component of a galaxy's ellipticity.
_SQUARE_DEGREES = 4 * np.pi * np.degrees(1) ** 2
_DISC_CENTRE = to_xyz(30, 22.5)  # Here, a disc's rotated copies lie far apart.
_TYPICAL_BINS, _TYPICAL_GALAXIES = 4, 6.0


@dataclasses.dataclass
class SurveyConfig(tfds.core.BuilderConfig):
    """What is observed, and the number of skies in each split. The README explains each."""

    nside: int = 32
    field: Literal["shear", "convergence"] = "shear"
    lognormal: bool = True
    nz: str = ""
    bins: int = 0
    mask: str = ""
    area: float = 0.0
    galaxies: float | list[float] = 0.0
    noise: float | list[float] | str = ""
    smoothing: float | list[float] = 0.0
    train_skies: int = 600
    validation_skies: int = 150
    test_skies: int = 400


@dataclasses.dataclass(frozen=True)
class Survey:
    """A configuration whose files have been read and checked."""

    config: SurveyConfig
    sources: Sources
    layout: jobs.Layout
    noise: np.ndarray
    beams: tuple[float, ...]

    @classmethod
    def of(cls, config: SurveyConfig) -> Survey:
        """Read the files, and raise for any option that is wrong, before anything is simulated."""
        for one, other in ("nz", "bins"), ("mask", "area"), ("noise", "galaxies"):
            if getattr(config, one) != "" and getattr(config, other):
                raise ValueError(f"Give either data.{one} or data.{other}, but not both.")
        if whole_number("nside", config.nside, 4, 1024) & (config.nside - 1):
            raise ValueError(f"Expected nside to be a power of 2. Received {config.nside}.")
        if config.nz:
            sources = Sources.read(Path(config.nz))
        else:
            sources = Sources.typical(whole_number("bins", config.bins or _TYPICAL_BINS, 1, 20))
        shares, bins = _observed_shares(config), len(sources.densities)
        sky = Healpix(config.nside, pixels=None if shares.all() else np.flatnonzero(shares))
        parts, spin = (["gamma1", "gamma2"], 2) if config.field == "shear" else (["kappa"], 0)
        channels = [jobs.Channel(f"{p}_{n + 1}", spin=spin) for n in range(bins) for p in parts]
        layout = jobs.Layout("sky", sky.get_config(), tuple(channels))
        noise = config.noise
        if noise == "":
            galaxies = config.galaxies or _TYPICAL_GALAXIES / bins
            densities = jobs.observing.per_channel("data.galaxies", galaxies, layout)
            if not densities.all():
                raise ValueError(f"Each bin needs galaxies, but data.galaxies={config.galaxies}.")
            in_pixel = densities * 3600 * healpy.nside2pixarea(config.nside, degrees=True)
            noise = (_SHAPE_NOISE / np.sqrt(in_pixel)).tolist()
        deviations = jobs.observing.noise_deviations(noise, layout, sky.nside, shares[sky.pixels])
        jobs.observing.require_noise_at(np.ones(deviations.shape, bool), deviations)
        beams = jobs.observing.beams(config.smoothing, layout)
        return cls(config, sources, layout, deviations, beams)

    def simulation(self) -> Callable[[int], Examples]:
        """Return the function that gives the examples of a sky, from its number."""
        sky = self.layout.sampling
        assert isinstance(sky, Healpix)
        footprints = jobs.further_footprints(sky, np.ones(sky.size, bool))
        return functools.partial(self._examples, Simulator.of(self.sources, sky.nside), footprints)

    def spec(self, training: Sequence[dict[str, np.ndarray]], folder: Path) -> jobs.DataSpec:
        """Describe the data for `regress`, given some training examples, and store its noise."""
        low, high = np.transpose([RANGES[name] for name in PARAMETERS])
        prior = jobs.NumberStatistics(
            tuple(((low + high) / 2).tolist()), tuple(((high - low) / 12**0.5).tolist())
        )
        inputs = [example["maps"] for example in training]
        spec = jobs.DataSpec(
            self.layout,
            jobs.Numbers(targets=PARAMETERS, statistics=prior),
            jobs.input_statistics(inputs, self.layout),
            jobs.Splitting("by simulated sky", gap=""),
            jobs.Preparation(self.config.nside, smoothing=self.beams),
        )
        return jobs.observing.with_noise(spec, self.noise, inputs, folder)

    def _examples(
        self, simulator: Simulator, footprints: list[jobs.Symmetry], number: int
    ) -> Examples:
        """Simulate a sky with its own cosmology, and cut the footprint from several parts of it."""
        rng, sky = np.random.default_rng(number), self.layout.sampling
        assert isinstance(sky, Healpix)
        parameters = [rng.uniform(*RANGES[name]) for name in PARAMETERS]
        fields = simulator.convergence(Universe(*parameters), self.config.lognormal, rng)
        if self.config.field == "shear":
            fields = np.concatenate([*map(shear_of, fields)])
        examples = []
        for view, symmetry in enumerate(footprints):
            values = fields[:, healpy.nest2ring(sky.nside, symmetry.sources(sky))].T
            maps = (values * symmetry.signs(self.layout.spins)).astype(np.float32)
            example = {"maps": maps, "target": np.array([parameters]), "id": f"sky{number}:0"}
            examples.append((f"{number}:{view}", example))
        return examples


def _observed_shares(config: SurveyConfig) -> np.ndarray:
    """Return how much of each NESTED pixel the mask or the disc covers, or 0 if not over half."""
    whole = Healpix(config.nside)
    if config.mask:
        values, sky = io.read_healpix(config.mask, [0])
        if sky.nside >= whole.nside:
            shares = jobs.observing.observed_shares(whole, sky.xyz[values[:, 0] > 0.5], sky.nside)
        else:
            shares = 1.0 * (np.r_[values[:, 0], 0][sky.nearest(whole.xyz)] > 0.5)
    elif 0 <= config.area <= _SQUARE_DEGREES + 1:
        radius = np.arccos(max(-1, 1 - 2 * (config.area / _SQUARE_DEGREES or 1)))
        shares = np.zeros(whole.size)
        shares[healpy.query_disc(whole.nside, _DISC_CENTRE, radius, nest=True)] = 1
    else:
        raise ValueError(f"data.area is in square degrees, up to 41253. Received {config.area}.")
    if (count := np.count_nonzero(shares > 0.5)) < 16:
        raise ValueError(
            f"{config.mask or 'data.area'} leaves only {count} pixels at nside={whole.nside}. "
            "Raise data.nside."
        )
    return np.where(shares > 0.5, shares, 0)
