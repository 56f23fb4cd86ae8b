"""Compare the band powers' errors on Gaussian maps of `convergence_maps/survey` with Fisher's.

python benchmarks/fisher.py runs/regress
"""

import argparse
from pathlib import Path

import numpy as np

import deepsphere_tf as ds
from deepsphere_tf import _runs
from deepsphere_tf.datasets.convergence_maps import Simulator, Survey, Universe

_STEP = 0.005
_CENTRAL = np.array([[0.225, 0.725], [0.375, 0.975]])  # Here, the prior's bounds play little part.


def fisher_covariance(survey: Survey, simulator: Simulator, parameters: np.ndarray) -> np.ndarray:
    """Return the forecast from all auto and cross spectra, with the observed share of the modes."""
    areas, steps = survey.layout.sampling.areas, _STEP * np.eye(2)

    def spectra(values: np.ndarray) -> np.ndarray:
        return simulator.spectra(Universe(*values)).T[2:]

    variances = np.mean(survey.noise**2, axis=0)
    noise = np.diag(variances[:: 2 if survey.config.field == "shear" else 1]) * areas[0]
    slopes = [(spectra(parameters + x) - spectra(parameters - x)) / (2 * _STEP) for x in steps]
    weighed = np.linalg.solve(spectra(parameters) + noise, np.array(slopes))
    modes = (2 * np.arange(2, 2 + weighed.shape[1]) + 1) * areas.sum() / 4 / np.pi
    return np.linalg.inv(np.einsum("l,alij,blji->ab", modes / 2, weighed, weighed))


def main() -> None:
    """Print the deviations and the figure of merit of both, over the central test skies."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run
    job = ds.tasks.task_of(_runs.recipe(run))
    data = ds.tasks.prepared(ds.tasks.builder(job.recipe.dataset, job.recipe.data))
    band_powers = ds.models.load(run).get_layer("band_powers")
    parts = [
        (truth, band_powers.predict_on_batch(maps)[1][:, 0, :, 1])
        for maps, truth in job.data(data).batches("test")
    ]
    truth, estimates = map(np.concatenate, zip(*parts, strict=True))
    is_central = ((truth > _CENTRAL[0]) & (truth < _CENTRAL[1])).all(axis=1)
    errors, survey = (estimates - truth)[is_central], Survey.of(data.builder_config)
    simulator = Simulator.of(survey.sources, survey.config.nside)
    forecasts = [fisher_covariance(survey, simulator, each) for each in truth[is_central]]
    print(f"{len(errors)} maps")
    rows = {"band powers": errors.T @ errors / len(errors), "Fisher": np.mean(forecasts, axis=0)}
    for name, covariance in rows.items():
        deviations, figure = np.sqrt(covariance.diagonal()), np.linalg.det(covariance) ** -0.5
        print(f"{name}: deviations {deviations.round(4)}, figure of merit {figure:.0f}")


if __name__ == "__main__":
    main()
