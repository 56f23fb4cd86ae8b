import gzip
import shutil
import zipfile

import pytest
import samples
import trimesh
from fuzzing import assert_survives

from deepsphere_tf._support import Skipped
from deepsphere_tf.datasets.modelnet import Modelnet
from deepsphere_tf.datasets.shrec17 import Shrec17
from deepsphere_tf.datasets.shrec17.labels import label_files, read_all, read_labels


def test_labels_from_a_spreadsheet(tmp_path):
    (tmp_path / "val.csv").write_text(
        "Labels\r\nID;SynsetID;SubSynsetID\r\n17;2691156;2690373.0\r\n", "utf-16"
    )
    (shape,) = read_labels(tmp_path / "val.csv", "val")
    assert (shape.id, shape.label, shape.sublabel) == ("000017", "02691156", "02690373")


def contents(builder):
    builder.download_and_prepare()
    return {
        name: sorted(
            (e["id"].decode(), int(e["label"]), e["maps"].tobytes())
            for e in split.as_numpy_iterator()
        )
        for name, split in builder.as_dataset().items()
    }


@pytest.mark.parametrize(
    ("config", "pixels"), [("perturbed_healpix", 12288), ("normal_equiangular", 16384)]
)
def test_shrec17_skips_broken_meshes_and_crossing_copies(config, pixels, tmp_path, capfd):
    builder = Shrec17(
        config=config, source=samples.shrec_folder(tmp_path / "raw"), data_dir=tmp_path
    )
    splits = contents(builder)
    assert [int(name) for name, _, _ in splits["train"]] == sorted([0, 1, 4, 5, 6, 7] * 3)
    assert len({maps for _, _, maps in splits["train"]}) == 18
    assert [(int(name), label) for name, label, _ in splits["test"]] == [
        (12, 1),
        (13, 0),
        (14, 1),
        (15, 0),
    ]
    assert builder.info.features["maps"].shape == (pixels, 6)
    assert builder.info.features["label"].names == ["03000000", "04000000"]
    err = capfd.readouterr().err
    assert (
        "000003.obj" in err
        and "skipped 1 broken" in err
        and builder.metadata["dropped_copies"] == ["000002"]
    )
    assert not list(builder.data_path.glob(".meshes*"))


def test_modelnet_gives_the_same_examples_on_beam(tmp_path):
    options = {
        "config": "custom",
        "source": samples.mesh_folder(tmp_path / "raw"),
        "resolution": 2,
        "views": 2,
    }
    plain = contents(Modelnet(data_dir=tmp_path / "plain", **options))
    assert {name: len(examples) for name, examples in plain.items()} == {
        "train": 22,
        "validation": 1,
        "test": 4,
        "test_unrotated": 4,
    }
    assert contents(Modelnet(data_dir=tmp_path / "beam", beam=True, **options)) == plain


def place(root, name, number):
    """`a.zip:b` is a member of an archive."""
    file, _, member = name.partition(":")
    (root / file).parent.mkdir(parents=True, exist_ok=True)
    text = samples.shape_of_class(0, number).export(file_type="off")
    if not member:
        (root / file).write_text(text)
        return
    with zipfile.ZipFile(root / file, "a") as archive:
        archive.writestr(member, text)


def labels_and_splits(builder):
    return {s.id: (s.label, s.split) for s, _ in builder._meshes(builder.source, Skipped())}


def test_modelnet_uses_or_reports_every_file(tmp_path, capfd):
    raw = samples.mesh_folder(tmp_path / "raw")
    extra = [
        "slab/train/deep/er/a.off",
        "slab/Test/2019/b.off",
        "slab/train/test/c.off",
        "slab/test.zip:d.off",
        "slab/test/more.zip:slab_7.off",
        "slab/loose.off",
        "slab/test/notes.txt",
    ]
    for number, name in enumerate(extra, 20):
        place(raw, name, number)
    place(raw, "slab/test/same.zip:slab_6.off", 6)
    place(raw, "slab/train/leak.off", 21)
    (raw / "slab/train/gone.off").symlink_to("nowhere")
    with zipfile.ZipFile(raw / "spike/test/scene.zip", "w") as archive:
        scene = trimesh.Scene(samples.shape_of_class(1, 30))
        for name, data in trimesh.exchange.gltf.export_gltf(scene).items():
            archive.writestr(name, data)
    builder = Modelnet(config="custom", source=raw, data_dir=tmp_path, resolution=1, views=1)
    ids = {
        split: {name for name, _, _ in examples} for split, examples in contents(builder).items()
    }
    assert builder.info.features["label"].names == ["slab", "spike"]
    assert ids["test"] == {
        *(f"{name}/test/{name}_{n}.off" for name in ("slab", "spike") for n in (6, 7)),
        *["slab/Test/2019/b.off", "slab/train/test/c.off", "slab/test/d.off"],
        *["slab/test/slab_7.off~2", "spike/test/model.gltf"],
    }
    rest = ids["train"] | ids["validation"]
    assert len(rest) == 13 and "slab/train/deep/er/a.off" in rest
    unused = {"loose.off", "notes.txt", "slab_6.off", "leak.off", "gone.off"}
    labels = [label for files in builder.metadata["skipped"].values() for label in files]
    assert {label.rpartition("/")[2] for label in labels} == unused
    err = capfd.readouterr().err
    assert all(name in err for name in unused)


def test_a_class_may_be_called_train_but_nothing_below_test_trains(tmp_path):
    for name in "all/train/train/a.off", "all/train/test/b.off", "test/car/train/c.off":
        place(tmp_path / "raw", name, 0)
    assert labels_and_splits(
        Modelnet(config="custom", source=tmp_path / "raw", data_dir=tmp_path)
    ) == {
        "train/train/a.off": ("train", "train"),
        "train/test/b.off": ("train", "test"),
        "car/train/c.off": ("car", "test"),
    }


def test_classes_below_the_splits_are_not_taken_for_one_class(tmp_path):
    for name in "data/train/car/a.off", "data/train/bus/b.off", "data/test/car/c.off":
        place(tmp_path / "raw", name, 0)
    with pytest.raises(ValueError, match="above its train and test"):
        labels_and_splits(Modelnet(config="custom", source=tmp_path / "raw", data_dir=tmp_path))


def test_shrec17_names_unused_files_and_keeps_test_meshes_from_training(tmp_path):
    raw = samples.shrec_folder(tmp_path / "raw")
    builder, skipped = Shrec17(source=raw, data_dir=tmp_path), Skipped()
    for name in "deep/999999.obj", "readme.txt":
        place(raw, f"val_perturbed.zip:{name}", 0)
    assert len(list(builder._meshes(raw, skipped))) == 16
    named = {
        label.removeprefix(f"{raw}/") for files in skipped.by_reason.values() for label in files
    }
    assert named == {
        *["train.zip", "val.zip", "test.zip"],
        *["val_perturbed.zip:deep/999999.obj", "val_perturbed.zip:readme.txt"],
    }
    (raw / "all.csv").write_text((raw / "all.csv").read_text().replace("m12,test", "m12,train"))
    with pytest.raises(ValueError, match="000012.obj lies among the test files"):
        labels_and_splits(builder)


def test_the_advice_on_absent_labels_leads_to_them(tmp_path):
    with pytest.raises(FileNotFoundError, match="all.csv.gz from .*evaluator.zip"):
        label_files(tmp_path)
    rows = "id,synsetId,subSynsetId,modelId,split\n000017,02691156,02690373,m,val\n"
    (tmp_path / "all.csv.gz").write_bytes(gzip.compress(rows.encode()))
    assert read_all(label_files(tmp_path))["000017"].split == "val"


def test_an_id_in_two_label_files_is_refused(tmp_path):
    (tmp_path / "train.csv").write_text("id,synsetId,subSynsetId\n1,2,3\n")
    for part in "val", "test":
        shutil.copy(tmp_path / "train.csv", tmp_path / f"{part}.csv")
    with pytest.raises(ValueError, match="val.csv.*000001 is also in train.csv"):
        read_all(label_files(tmp_path))


def test_damaged_labels(tmp_path):
    assert_survives(read_labels, samples.shrec_folder(tmp_path / "raw") / "all.csv", copies=30)


def test_names_that_are_not_utf8_are_spelled_out(tmp_path):
    raw = samples.mesh_folder(tmp_path / "raw")
    first = min(folder for folder in raw.iterdir() if folder.is_dir())
    first.rename(raw / "canap\udce9")
    builder = Modelnet(config="custom", source=raw, data_dir=tmp_path, resolution=1, views=1)
    builder.download_and_prepare()
    assert r"canap\xe9" in builder.info.features["label"].names


def test_shrec17_names_the_configuration_for_the_meshes_at_hand(tmp_path):
    (tmp_path / "train").mkdir()
    (tmp_path / "all.csv").write_text("id,synsetId,subSynsetId,split\n1,2,3,train\n")
    with pytest.raises(FileNotFoundError, match="shrec17/normal_healpix"):
        Shrec17(source=tmp_path, data_dir=tmp_path / "data").download_and_prepare()


def test_worker_processes_give_the_examples_of_one(tmp_path, monkeypatch):
    from deepsphere_tf._support import _parallel
    from deepsphere_tf.datasets.modelnet import Modelnet
    from deepsphere_tf.tasks import _provenance, prepared

    source, digests = samples.mesh_folder(tmp_path / "raw"), set()
    for seconds in 0, 1000:
        monkeypatch.setattr(_parallel, "_SECONDS_ALONE", seconds)
        data = Modelnet(source=source, data_dir=tmp_path / str(seconds), resolution=2)
        digests.add(_provenance.training_digest(prepared(data)))
    assert len(digests) == 1
