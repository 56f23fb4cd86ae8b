import pytest
import samples

from deepsphere_tf.datasets.modelnet import Modelnet
from deepsphere_tf.datasets.shrec17 import Shrec17
from deepsphere_tf.datasets.shrec17.labels import read_labels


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
    assert {name: len(own) for name, own in plain.items()} == {
        "train": 22,
        "validation": 1,
        "test": 4,
        "test_unrotated": 4,
    }
    assert contents(Modelnet(data_dir=tmp_path / "beam", beam=True, **options)) == plain
