"""Someone else's run reaches no file outside its folder."""

import hashlib
import io
import json
import os
import shutil
import zipfile
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2
from tiny_task import Tiny, write_maps

import deepsphere_tf as ds
from deepsphere_tf import _runs
from deepsphere_tf._serving import require_self_contained
from deepsphere_tf._support import checksums, write_checksums

NOTE = "my own note"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    source = write_maps(folder / "raw")
    ds.tasks.train(Tiny, source=source, data_dir=folder / "data", output=folder / "run")
    return folder


@pytest.fixture
def run(finished, tmp_path, monkeypatch):
    """A copy of the run, beside a note that is none of its business."""
    monkeypatch.chdir(shutil.copytree(finished, tmp_path, dirs_exist_ok=True))
    Path("mine").mkdir()
    Path("mine/note.txt").write_text(NOTE)
    yield Path("run")
    assert Path("mine/note.txt").read_text() == NOTE


def resume(output="run", epochs=2):
    settings = {"epochs": epochs}
    return ds.tasks.train(Tiny, source="raw", data_dir="data", output=output, settings=settings)


def move_out(path):
    """Leave a link in its place. The checksums still hold."""
    path.symlink_to(path.rename(Path("mine", path.name)).resolve())


@pytest.mark.parametrize(
    "name",
    ["config.json", "model.keras", "data.json", "loss.json", "SHA256SUMS", "1", "1/variables"],
)
def test_a_link_out_of_the_run_is_refused_by_every_reader(name, run, command):
    move_out(run / name)
    for read in ds.models.load, ds.models.metadata, ds.models.saved_model_path, resume:
        with pytest.raises(ValueError, match=f"run/{name} leads to .*mine.*outside run"):
            read(run)
    assert "outside run" in command("export", run, status=1)[1]
    assert not Path("serving").exists()


def forget(run, name):
    (run / name).unlink(missing_ok=True)
    write_checksums(run, {key: value for key, value in checksums(run).items() if key != name})


@pytest.mark.parametrize("name", ["1/assets/extra", _runs.PROFILE, _runs.EXAMPLES])
@pytest.mark.parametrize("target", ["mine/note.txt", "mine", "mine/absent"])
def test_a_link_that_no_checksum_lists_is_refused(name, target, run, command):
    forget(run, name)
    (run / name).symlink_to(Path(target).resolve())
    assert "outside run" in command("export", run, status=1)[1]


def test_a_runs_keras_file_is_not_exported_through_a_link(run, command):
    move_out(run / "model.keras")
    assert "outside run" in command("export", run / "model.keras", status=1)[1]


@pytest.mark.parametrize("name", ["../mine/note.txt", "1/../../mine/note.txt", "ABSOLUTE", "link"])
def test_checksums_name_no_other_file(name, run, monkeypatch):
    (run / "link").symlink_to("../mine/note.txt")
    name = name.replace("ABSOLUTE", str(Path("mine/note.txt").resolve()))
    with (run / "SHA256SUMS").open("a") as sums:
        sums.write(f"{hashlib.sha256(NOTE.encode()).hexdigest()}  {name}\n")
    monkeypatch.setattr(hashlib, "file_digest", lambda stream, _: pytest.fail(f"Read {stream}."))
    with pytest.raises(ValueError, match=r"inside its folder|outside run"):
        ds.models.load(run)


@pytest.mark.parametrize("name", ["1/assets/pipe", _runs.PROFILE])
def test_a_pipe_is_refused_before_it_blocks(name, run):
    forget(run, name)
    os.mkfifo(run / name)
    with pytest.raises(ValueError, match="is a pipe"):
        ds.models.metadata(run)


def test_a_link_to_a_folder_above_it_is_refused(run):
    (run / "1/assets/loop").symlink_to("..")
    with pytest.raises(ValueError, match="a folder that contains it"):
        ds.models.metadata(run)


@pytest.mark.parametrize("name", ["tensorboard", "checkpoint.npz", ".lock"])
def test_resuming_uses_no_link_out_of_the_run(name, run):
    (run / ".lock").touch()
    move_out(run / name)
    before = {file: file.read_bytes() for file in Path("mine").rglob("*") if file.is_file()}
    with pytest.raises(ValueError, match=f"run/{name}.* outside run"):
        resume()
    assert before == {f: f.read_bytes() for f in Path("mine").rglob("*") if f.is_file()}


def test_harmless_links_keep_working_and_are_not_written_through(run, command):
    Path("latest").symlink_to("run")
    (run / "my_data").symlink_to("../mine")
    (run / "model.keras").symlink_to((run / "model.keras").rename(run / "best.keras").name)
    assert ds.models.load("latest").output_shape == (None, 2)
    assert command("export", "latest")[0] == "serving/run/1\n"

    (run / ".export").symlink_to("../mine")
    for name in "history.csv", "learning_curve.png":
        (run / name).unlink()
        (run / name).symlink_to("../mine/note.txt")
    resume("latest")
    assert len((run / "history.csv").read_text().splitlines()) == 3
    assert [file.name for file in (run / "my_data").iterdir()] == ["note.txt"]


def with_member(file, member, contents):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, own in (members | {member: contents}).items():
            archive.writestr(name, own)


@pytest.mark.parametrize("kind", ["link", "raw", "virtual"])
def test_weights_come_from_no_other_file(kind, tmp_path):
    file, other = tmp_path / "m.keras", str(tmp_path / "other.h5")
    keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)]).save(file)
    with h5py.File(other, "w") as mine:
        mine["bias"] = np.ones(2, "f4")
    with zipfile.ZipFile(file) as archive:
        stream = io.BytesIO(archive.read("model.weights.h5"))
    with h5py.File(stream, "r+") as weights:
        del (dense := weights["layers/dense/vars"])["1"]
        if kind == "link":
            dense["1"] = h5py.ExternalLink(other, "bias")
        elif kind == "raw":
            dense.create_dataset("1", (2,), "f4", external=[(other, 0, 8)])
        else:
            layout = h5py.VirtualLayout((2,), "f4")
            layout[:] = h5py.VirtualSource(other, "bias", (2,))
            dense.create_virtual_dataset("1", layout)
    with_member(file, "model.weights.h5", stream.getvalue())
    with pytest.raises(ValueError, match="own weights: /layers/dense/vars/1 is a link"):
        _runs.load_model(file)


def test_a_layer_reads_no_vocabulary_from_another_file(tmp_path):
    file = tmp_path / "m.keras"
    (tmp_path / "note.txt").write_text(NOTE)
    lookup = keras.layers.StringLookup(vocabulary=["a"])
    keras.Sequential([keras.Input((1,), dtype="string"), lookup]).save(file)
    with zipfile.ZipFile(file) as archive:
        config = json.loads(archive.read("config.json"))
    config["config"]["layers"][1]["config"]["vocabulary"] = str(tmp_path / "note.txt")
    with_member(file, "config.json", json.dumps(config))
    with pytest.raises(ValueError, match="no model that Keras can load"):
        _runs.load_model(file)


def saved_program(folder, body):
    """Save, without running it, a function of a module with an asset, and of a request's text."""
    folder.mkdir()
    (folder / "words.txt").write_text("a\nb\n")
    module = tf.Module()
    module.asset = tf.saved_model.Asset(str(folder / "words.txt"))
    module.path = tf.Variable("note.txt")
    module.table = tf.lookup.StaticHashTable(
        tf.lookup.TextFileInitializer(module.asset, tf.string, -2, tf.int64, -1), -1
    )
    module.serve = tf.function(
        lambda text: [body(module, text), text][-1], [tf.TensorSpec((), tf.string)], autograph=False
    )
    tf.saved_model.save(module, folder / "1", module.serve)
    return folder / "1"


PROGRAMS = {
    "fixed": lambda module, text: tf.io.read_file("note.txt"),
    "joined": lambda module, text: tf.io.read_file(module.asset.asset_path + "x"),
    "variable": lambda module, text: tf.io.read_file(module.path),
    "requested": lambda module, text: tf.io.read_file(text),
    "passed": lambda module, text: tf.function(tf.io.read_file)(tf.constant("note.txt")),
    "written": lambda module, text: tf.io.write_file("note.txt", text),
    "printed": lambda module, text: tf.print(text, output_stream="file://note.txt"),
    "saved": lambda module, text: tf.raw_ops.SaveV2(
        prefix=text, tensor_names=["x"], shape_and_slices=[""], tensors=[text]
    ),
}


@pytest.mark.parametrize("body", PROGRAMS.values(), ids=PROGRAMS)
def test_a_graph_that_uses_other_files_is_refused(body, tmp_path):
    with pytest.raises(
        ValueError, match=r"outside its folder: it (gives|uses files through) the op"
    ):
        require_self_contained(saved_program(tmp_path / "program", body))


def test_a_graph_may_read_its_assets_and_hold_text_like_a_path(tmp_path):
    def body(module, text):
        return tf.io.read_file(module.asset), module.table.lookup(text + "/m/01g317")

    require_self_contained(saved_program(tmp_path / "program", body))


def test_the_zoos_graphs_would_pass_as_a_users_own():
    for name in ds.models.names():
        require_self_contained(ds.models.saved_model_path(name))


@pytest.mark.parametrize("name", ["../../../mine/note.txt", "/mine/note.txt"])
def test_an_asset_lies_in_the_saved_model(name, run, command):
    (run / "SHA256SUMS").unlink()
    graph = run / "1/saved_model.pb"
    saved = saved_model_pb2.SavedModel.FromString(graph.read_bytes())
    saved.meta_graphs[0].asset_file_def.add(filename=name)
    graph.write_bytes(saved.SerializeToString())
    with pytest.raises(ValueError, match="names the asset"):
        ds.models.saved_model_path(run)
    assert "names the asset" in command("export", run, status=1)[1]


@pytest.mark.parametrize("name", ["..", "../mine", "ABSOLUTE", "models.config"])
def test_no_name_leaves_the_export_folder_or_takes_a_file_of_it(name, run, command):
    name = name.replace("ABSOLUTE", str(Path("mine").resolve()))
    version = Path(command("export", run, "--name", name)[0].strip())
    assert version.resolve().parents[1] == Path("serving").resolve()
    assert f'name: "{version.parent.name}"' in Path("serving/models.config").read_text()
