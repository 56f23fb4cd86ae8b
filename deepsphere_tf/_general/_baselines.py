"""Simple summaries of maps, for the linear models that stand beside the networks."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Healpix, Sampling
from deepsphere_tf.tasks import Builder, Task, centre_and_spread

_MOST_EXAMPLES = 4000
_SMOOTHING_STEPS = (1, 3, 12)


def some_training(task: Task, data: Builder, most: int = _MOST_EXAMPLES) -> Iterator[tuple]:
    """The inputs and targets of enough batches to fit a baseline. They lie in no order."""
    if "train" in data.info.splits:
        batches = itertools.islice(task.stream(data, "train"), 1 + most // task.recipe.batch_size)
        yield from ((inputs, targets) for _, inputs, targets in batches)


def spectra(maps: np.ndarray, sampling: Sampling) -> np.ndarray:
    """For each map and channel: its mean, and the log of its power at each scale of pooling."""
    values, powers = np.moveaxis(maps, 1, 0).reshape(sampling.size, -1).astype(np.float64), []
    mean = _mean(values)
    while sampling.size >= 12 and not (isinstance(sampling, Healpix) and sampling.nside == 1):
        children = sparse.csr_array(
            (np.ones(sampling.size), (sampling.parents, np.arange(sampling.size)))
        )
        coarse = _where_seen(children, values)
        powers.append(_mean((values - coarse[sampling.parents]) ** 2))
        values, sampling = coarse, sampling.coarsen()
    powers.append(_mean((values - mean) ** 2))
    floor = 1e-6 * np.sum(powers, axis=0) + 1e-300
    return np.stack([mean, *np.log(powers + floor)], axis=1).reshape(len(maps), -1)


def contrasts(one: np.ndarray, sampling: Sampling) -> np.ndarray:
    """For each pixel: its values, and those of its surroundings at three scales."""
    parts, smooth = [one], one
    for step in range(1, _SMOOTHING_STEPS[-1] + 1):
        smooth = _where_seen(_neighbourhoods(sampling), smooth)
        parts += [smooth] * (step in _SMOOTHING_STEPS)
    features = np.concatenate(parts, axis=1)
    return np.where(np.isnan(features), _mean(features), features)


def moments(maps: np.ndarray, sampling: Sampling) -> np.ndarray:
    """For each map and channel: towards which side its values, and their squares, lie."""
    centred = np.moveaxis(maps, 1, 0).astype(np.float64)
    centred -= _mean(centred)
    squares = centred**2 / (_mean(centred**2) + 1e-300)
    sides = np.column_stack([sampling.xyz, sampling.xyz[:, 2] ** 2])
    found = [np.nan_to_num(own).T @ sides for own in (centred, squares - 1)]
    return np.concatenate(found).transpose(1, 0, 2).reshape(len(maps), -1)


def ridge(features: np.ndarray, targets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A linear fit of each column of targets, which may have gaps."""
    x, known = _design(features, features), ~np.isnan(targets.T)
    weights = [_solver(x[seen]) @ own[seen] for own, seen in zip(targets.T, known, strict=True)]
    return lambda new: _design(new, features) @ np.transpose(weights)


def held_out_errors(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """`ridge`'s squared error on each example if it is left out, over each column's variance."""
    x, centred = _design(features, features), np.nan_to_num(targets - _mean(targets))
    solver = _solver(x)
    errors = (centred - x @ (solver @ centred)) / (1 - np.sum(x * solver.T, axis=1))[:, None]
    return np.mean(errors**2, axis=0) / (centred.var(axis=0) + 1e-300)


def _design(rows: np.ndarray, like: np.ndarray) -> np.ndarray:
    centre, spread = centre_and_spread(like)
    return np.column_stack([(rows - centre) / spread, np.ones(len(rows))])


def _solver(x: np.ndarray) -> np.ndarray:
    return np.linalg.solve(x.T @ x + np.diag([0.1] * (x.shape[1] - 1) + [1e-12]), x.T)


@functools.lru_cache(maxsize=1)
def _neighbourhoods(sampling: Sampling) -> sparse.csr_array:
    return sparse.csr_array(Graph(sampling).laplacian != 0).astype(np.float64)


def _where_seen(members: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    counts = members @ ~np.isnan(values)
    return members @ np.nan_to_num(values) / np.where(counts, counts, np.nan)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0), 1)
