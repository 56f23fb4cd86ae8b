import json
import math

import pytest

from deepsphere_tf import _runs
from deepsphere_tf._support import _files


def test_a_failed_write_leaves_the_old_file(tmp_path):
    _files.write_text(tmp_path / "result.csv", "old")
    with pytest.raises(RuntimeError), _files.replacing(tmp_path / "result.csv") as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result.csv", "old")]


def read_strict_json(path):
    return json.loads(path.read_text("utf-8"), parse_constant=lambda word: pytest.fail(word))


def test_json_has_null_for_what_is_not_finite(tmp_path):
    _files.write_json(tmp_path / "a.json", {"猫": [math.nan, -math.inf, 1.5, "NaN"]})
    assert read_strict_json(tmp_path / "a.json") == {"猫": [None, None, 1.5, "NaN"]}


@pytest.mark.parametrize("name", [_runs.CONFIG, _runs.LOSS])
def test_settings_are_strict_json_and_read_back_as_they_were(name, tmp_path):
    settings = {"limits": [-math.inf, math.inf], "other": {"$float": "a name"}}
    _runs.amend(tmp_path, name, settings)
    assert read_strict_json(tmp_path / name)["limits"][1] == {"$float": "Infinity"}
    assert _files.read_json(tmp_path / name) == settings


def test_the_bare_nan_of_earlier_releases_is_read(tmp_path):
    (tmp_path / "a.json").write_text('{"score": NaN}')
    assert math.isnan(_files.read_json(tmp_path / "a.json")["score"])
