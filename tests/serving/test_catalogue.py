"""`export` adds a model's new version, and nothing else."""

import errno
import hashlib
import itertools
import os
import re
import shutil
from pathlib import Path

import keras
import pytest
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf._serving import _catalogue
from deepsphere_tf._support import digest


def save(path, outputs=1):
    Path(path).parent.mkdir(exist_ok=True)
    keras.Sequential([keras.Input((2,)), keras.layers.Dense(outputs)]).save(path)
    return Path(path).read_bytes()


def versions(name):
    return sorted(version.name for version in Path("serving", name).glob("[0-9]*"))


def retrained(name, folder, like=None):
    """Copy a zoo model and alter its digest, so that it counts as retrained."""
    run = Path(shutil.copytree(ds.models.saved_model_path(like or name).parent, Path(folder, name)))
    (run / "SHA256SUMS").unlink()
    with (run / "1" / "saved_model.pb").open("a") as graph:
        graph.write(folder)
    return run


def test_a_repeat_adds_nothing_and_an_older_model_does_not_come_back(command):
    first = save("m.keras")
    command("export", "m.keras")
    command("export", "m.keras")
    assert versions("m") == ["1"]
    save("m.keras")
    command("export", "m.keras")
    Path("m.keras").write_bytes(first)
    assert "keeps to serving/m/2" in command("export", "m.keras")[1] and versions("m") == ["1", "2"]


def test_another_model_needs_its_own_name(command):
    save("a/model.keras"), save("b/model.keras"), save("c/model.keras", outputs=2)
    assert "both be served" in command("export", "a/model.keras", "b/model.keras", status=1)[1]
    command("export", "a/model.keras")
    assert "--name model to replace" in command("export", "b/model.keras", status=1)[1]
    assert "other outputs" in command("export", "c/model.keras", "--name", "model", status=1)[1]
    command("export", "b/model.keras", "--name", "model")
    command("export", "c/model.keras", "--name", "wide")
    assert (versions("model"), versions("wide")) == (["1", "2"], ["1"])


@pytest.mark.parametrize("zoo_first", [False, True])
def test_the_zoo_never_replaces_a_retrained_model(zoo_first, command):
    if zoo_first:
        command("export", "ghcn_tmax")
    run = retrained("ghcn_tmax", "runs")
    command("export", run)
    command("export")
    assert digest(Path("serving/ghcn_tmax", versions("ghcn_tmax")[-1])) == digest(run / "1")
    other = retrained("ghcn_tmax", "others", like="ghcn_day_from_temperature")
    assert "another model" in command("export", other, status=1)[1]


def test_the_zoo_follows_that_of_the_first_release(command, monkeypatch):
    old = shutil.copytree(retrained("ghcn_tmax", "old") / "1", Path("serving/ghcn_tmax/1"))
    assert "a model of your own" in command("export", "ghcn_tmax", status=1)[1]
    monkeypatch.setattr(
        _catalogue, "_FIRST_RELEASE_DIGESTS", (digest(old / "saved_model.pb")[:16],)
    )
    command("export", "ghcn_tmax")
    assert versions("ghcn_tmax") == ["1", "2"]


@pytest.mark.parametrize("share", [0.02, 0.5, 0.98])
def test_a_damaged_model_is_named(share, command):
    data = bytearray(save("m.keras"))
    data[int(share * len(data)) : int(share * len(data)) + 100] = b"\xff" * 100
    Path("m.keras").write_bytes(data)
    assert "error: m.keras is truncated or damaged" in command("export", "m.keras", status=1)[1]


def test_a_full_disk_gives_a_message_and_no_version(command, monkeypatch):
    def full(*_, **__):
        raise tf.errors.ResourceExhaustedError(None, None, f"x; {os.strerror(errno.ENOSPC)}")

    save("m.keras")
    monkeypatch.setattr(tf.saved_model, "save", full)
    assert "Make room" in command("export", "m.keras", status=1)[1]
    assert not Path("serving/m").exists()


def test_an_older_model_does_not_come_back_where_there_is_no_ledger(command):
    first = save("m.keras")
    for _ in range(2):
        ds.export(keras.models.load_model("m.keras"), "serving/m")
        save("m.keras")
    Path("m.keras").write_bytes(first)
    assert "keeps to serving/m/2" in command("export", "m.keras")[1] and versions("m") == ["1", "2"]


@pytest.fixture
def add(tmp_path):
    """Return a function that adds a stand-in for a new model and returns "NAME/VERSION"."""
    numbers = itertools.count()

    def add_stand_in(name, named_by_user=False):
        (saved := tmp_path / name).mkdir(exist_ok=True)
        (saved / "saved_model.pb").write_text(str(next(numbers)))
        model = _catalogue.Candidate(name, saved, lambda: saved, named_by_user=named_by_user)
        version = _catalogue.add_model(model, tmp_path / "serving")
        return f"{version.parent.name}/{version.name}"

    return add_stand_in


@pytest.mark.parametrize("named_by_user", [False, True])
def test_names_with_one_plain_form_are_served_apart(named_by_user, add):
    dog = f"_-{hashlib.sha256('犬'.encode()).hexdigest()[:8]}"
    places = [add(name, named_by_user) for name in "猫犬犬猫"]
    assert places == ["_/1", f"{dog}/1", f"{dog}/2", "_/2"]


def test_a_plain_name_follows_another_spelling_only_when_the_user_gives_it(add):
    assert add("a b") == "a_b/1"
    assert add("a_b").startswith("a_b-")
    assert add("a_b", named_by_user=True) == "a_b/2"


def test_a_name_goes_on_from_a_ledger_that_has_no_spellings(add, tmp_path):
    add("a b")
    ledger = tmp_path / "serving/.exports.json"
    ledger.write_text(ledger.read_text().replace('"name"', '"unused"'))
    assert (add("a+b", named_by_user=True), add("a b", named_by_user=True)) == ("a_b/2", "a_b/3")


def test_a_version_follows_one_whose_metadata_an_earlier_release_wrote(add, tmp_path):
    (metadata := tmp_path / "m/assets.extra/metadata.json").parent.mkdir(parents=True)
    metadata.write_text('{"lead": NaN, "inputs": {"Sky": {}}}')
    assert add("m") == "m/1"
    metadata.write_text('{"lead": null, "inputs": {"sky": {}}}')
    assert add("m") == "m/2"


def served_names():
    return re.findall(r'name: "(.*?)"', Path("serving/models.config").read_text())


def test_a_number_is_never_used_twice(command):
    save("m.keras")
    model = keras.models.load_model("m.keras")
    for expected in "123":
        version = ds.export(model, "own")
        assert version.name == expected
        shutil.rmtree(version)
    for expected, deleted in ("1", "serving/m/1"), ("2", "serving/m"), ("3", "serving/m/3"):
        command("export", "m.keras")
        assert versions("m") == [expected]
        shutil.rmtree(deleted)


def test_a_removed_model_leaves_the_configuration_and_its_versions_are_kept(command):
    save("a.keras"), save("b.keras"), save("c.keras")
    command("export", "a.keras", "b.keras", "c.keras")
    before = digest(Path("serving/a/1"))
    assert "kept in serving/.removed/a-1" in command("export", "--remove", "a")[1]
    assert served_names() == ["b", "c"] and digest(Path("serving/.removed/a-1/1")) == before
    shutil.rmtree("serving/b")
    command("export", "--remove", "b")
    command("export", "a.keras")
    assert served_names() == ["a", "c"] and versions("a") == ["2"]
    assert ds.export(keras.models.load_model("b.keras"), "serving/b").name == "2"
    command("export", "--remove", "b")
    for name in "b", "..", ".removed", "c/1":
        assert "to remove" in command("export", "--remove", name, status=1)[1]
    assert "no models.config" in command("export", "--remove=c", "--output=other", status=1)[1]
    assert served_names() == ["a", "c"] and not Path("other").exists()
