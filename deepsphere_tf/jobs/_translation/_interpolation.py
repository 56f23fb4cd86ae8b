"""For targets that an input gives in part: the baseline `interpolation`, and the local patterns."""

from __future__ import annotations

import functools

import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.jobs._translation import _patterns
from deepsphere_tf.jobs._translation._kriging import Correlation, Kriging
from deepsphere_tf.jobs._translation._problem import Estimator, Problem
from deepsphere_tf.layers import series

_PIXELS_FOR_KRIGING = 2**15  # In the maps on which its correlation is chosen.
_PIXELS_FOR_PATTERNS = 2**18


class Interpolation:
    """Kriges each target that is the same quantity as a coarser input, or as one with gaps."""

    def __init__(self, problem: Problem) -> None:
        self._problem, is_present = problem, ~np.isnan(problem.training.targets)
        self._targets = [
            n
            for n, source in enumerate(problem.relation.source)
            if source >= 0
            and (problem.is_regridded or (problem.gaps[..., source] & is_present[..., n]).any())
        ]
        self._correlation = functools.cache(self._best_correlation)

    def baseline(self) -> Estimator | None:
        """Return the method that gives the targets' anomalies, if any target suits it."""
        if not self._targets:
            return None
        krigings = {n: self._kriging(n, self._correlation(n)) for n in self._targets}
        method, is_kept = functools.partial(self._kriged, krigings), self._problem.relation.is_kept
        gains = 1 if is_kept.all() else np.where(is_kept, 1, self._problem.gains_of(method))
        return lambda given: gains * method(given)

    def patterns(self) -> series.PatternFill | None:
        """Return the layer that fills gaps from local patterns, if the gaps vary."""
        problem = self._problem
        targets = [n for n in self._targets if problem.relation.is_kept[n]]
        size, do_vary = problem.is_known[:, targets].sum(), (problem.gaps != problem.gaps[0]).any()
        if problem.is_regridded or not do_vary or not 0 < size <= _patterns.MAX_VALUES:
            return None
        say("Learning local patterns to fill the gaps.")
        few = problem.validation.few(_PIXELS_FOR_PATTERNS)
        given = list(problem.departures([few.inputs, problem.input_normals(few.clocks)[0]]))
        return _patterns.fitted_patterns(
            problem.usual.anomalies(problem.training.targets, problem.training.clocks),
            problem.fields.sampling,
            {n: self._correlation(n) for n in targets},
            lambda n, pixels: pixels * len(problem.inputs.names) + problem.relation.source[n],
            lambda layer: problem.error(layer(given).numpy(), problem.wanted(few)).sum(),
        )

    def _best_correlation(self, n: int) -> Correlation:
        problem, few = self._problem, self._problem.validation.few(_PIXELS_FOR_KRIGING)
        wanted = problem.wanted(few)

        def error(correlation: Correlation) -> float:
            estimates = self._kriged({n: self._kriging(n, correlation)}, few.given)
            gains = np.where(problem.relation.is_kept, 1, problem.gains(estimates, wanted))
            return problem.error(gains * estimates, wanted)[n]

        return Correlation.best(error, problem.inputs.sampling)

    def _kriging(self, n: int, correlation: Correlation) -> Kriging:
        source, target = self._problem.inputs.sampling, self._problem.fields.sampling
        return Kriging(source, target, correlation, self._problem.sizes[:, n])

    def _kriged(self, krigings: dict[int, Kriging], given: list[np.ndarray]) -> np.ndarray:
        problem = self._problem
        sources = problem.usual_inputs.anomalies(*given)[..., problem.relation.source]
        is_wanted = ~problem.is_given(given[0]) & ~np.isnan(problem.sizes)
        results = np.zeros(is_wanted.shape, np.float32)
        for n, kriging in krigings.items():
            results[..., n] = [*map(kriging, sources[..., n], is_wanted[..., n])]
        return results
