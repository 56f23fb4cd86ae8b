"""Which examples of other data a run takes for those that it has learned from."""

import numpy as np
import pytest

from deepsphere_tf.tasks import Identity, fingerprint
from deepsphere_tf.tasks._seen import ExampleSet, seen_among

MAPS = np.random.default_rng(0).normal(280, 10, (400, 3072, 2))


def examples(numbers, source, noise=0.0, reach=0.0, **parts):
    rng = np.random.default_rng(1)
    identities = [
        Identity(
            fingerprint(rng.normal(MAPS[n], noise).astype("f4")),
            **{part: values[place] for part, values in parts.items()},
        )
        for place, n in enumerate(numbers)
    ]
    return ExampleSet.of(identities, source, reach)


def marked(candidates, seen):
    return np.flatnonzero(seen_among(candidates, seen, same_data=False)).tolist()


def test_copies_are_found_by_their_values_and_never_by_chance(tmp_path):
    examples(range(200), "a").write(tmp_path)
    assert marked(examples(range(195, 400), "b", 0.01), ExampleSet.read(tmp_path)) == [*range(5)]


@pytest.mark.parametrize(("source", "expected"), [("a", [0, 1]), ("b", [])])
def test_names_and_groups_count_within_their_source(source, expected):
    seen = examples(range(20), "a", name=[f"m{n}" for n in range(20)], group="xy" * 10)
    assert (
        marked(examples([30, 31, 32], source, name=["m1", "n", "o"], group="zxz"), seen) == expected
    )


def test_a_copy_shows_that_other_data_has_the_same_groups():
    seen = examples(range(20), "a", group="xy" * 10)
    assert marked(examples([0, 31, 32], "b", group="xxz"), seen) == [0, 1]


def test_the_same_series_is_known_on_another_grid_and_another_member_is_not():
    seen = examples(range(50), "a", reach=2.5, time=range(50))
    regridded = examples(range(40, 60), "b", noise=1, time=range(40, 60))
    assert marked(regridded, seen) == [*range(12)]
    assert marked(examples(range(140, 160), "b", time=range(40, 60)), seen) == []
