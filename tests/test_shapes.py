import json

import numpy as np
import pandas as pd
import pytest
import samples
from helpers import ROOT
from scipy.spatial.transform import Rotation

from deepsphere_tf import _recipes
from deepsphere_tf._task import Task
from deepsphere_tf.datasets.modelnet import Modelnet
from deepsphere_tf.datasets.shrec17 import Shrec17
from deepsphere_tf.datasets.shrec17.labels import read_labels
from deepsphere_tf.models.shapes import retrieval

CASE = ROOT / "tests" / "data" / "retrieval_case"


def test_scores_equal_the_official_evaluators():
    labels = {
        s.id: (s.label, s.sublabel) for s in read_labels(CASE / "labels.csv") if s.split == "val"
    }
    scores = retrieval.score(json.loads((CASE / "rankings.json").read_text()), labels)
    expected = pd.read_csv(CASE / "expected.csv", dtype={"class": str}, index_col=0)
    expected = expected.rename({"microALL": "micro", "macroALL": "macro"})
    assert scores.shape == (6, 5)
    assert abs(scores - expected.loc[scores.index, scores.columns]).to_numpy().max() < 1e-9


def test_ranked_lists_in_the_contests_format(tmp_path):
    rankings = retrieval.rank(
        "abcd", np.array([[1, 0], [0, 2], [3, 4], [1, 0]]), np.array([0, 0, 0, 1])
    )
    retrieval.write_rankings(rankings, tmp_path)
    assert (tmp_path / "a").read_text() == "a 0.000000\nc 0.400000\nb 1.000000\n"
    with pytest.raises(ValueError, match="name a file"):
        retrieval.write_rankings({"../a": {}}, tmp_path)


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


@pytest.mark.parametrize("config", ["perturbed_healpix", "perturbed_equiangular"])
def test_the_papers_network_has_190k_parameters(config, tmp_path):
    data = Shrec17(config=config, data_dir=tmp_path)
    data.info.features["label"].names = [str(n) for n in range(55)]
    assert Task.of(_recipes.resolve("shapes_shrec17")).network(
        data
    ).count_params() == pytest.approx(190_000, rel=0.01)


def test_from_the_contests_archives_to_ranked_lists(command, tmp_path):
    small = [
        "data.resolution=4",
        "epochs=8",
        "batch_size=6",
        "filters=[4, 8]",
        "learning_rate=0.01",
    ]
    raw = samples.shrec_folder(tmp_path / "raw")
    command(
        "train",
        "shapes_shrec17",
        "--source",
        raw,
        "--data-dir",
        "data",
        "--output",
        "run",
        *(w for s in small for w in ("--set", s)),
    )
    scores = json.loads((tmp_path / "run" / "metrics.json").read_text())["test"]["model"]
    assert scores["accuracy"] == scores["micro_mAP"] == 1
    command(
        "predict", "run", samples.mesh_folder(tmp_path / "meshes") / "slab", "--rankings", "lists"
    )
    assert (tmp_path / "lists" / "slab_2").read_text().startswith("slab_2 0.000000\nslab_")


def test_published_model_knows_furniture_from_elsewhere(command, tmp_path):
    names = []
    for n, (label, mesh) in enumerate(samples.furniture().items()):
        mesh.vertices = Rotation.random(rng=n).apply(np.array(mesh.vertices))
        names.append(f"{label}.{['obj', 'stl', 'ply', 'glb'][n]}")
        mesh.export(tmp_path / names[-1])
    (tmp_path / "empty.obj").touch()
    out, err = command(
        "predict",
        "shapes_modelnet10",
        "empty.obj",
        *names,
        "--json",
        "--plot",
        "depth.png",
        status=1,
    )
    answers = [json.loads(line) for line in out.splitlines()]
    assert [(a["input"], a["label"]) for a in answers] == [
        (name, name.partition(".")[0]) for name in names
    ]
    assert "empty.obj" in err and len(list(tmp_path.glob("depth-*.png"))) == 4


def test_csv_cells_stay_text(command, tmp_path):
    samples.furniture()["chair"].export(tmp_path / "=1+1.obj")
    command("predict", "shapes_modelnet10", "=1+1.obj", "--output", "labels.csv")
    assert (tmp_path / "labels.csv").read_text().splitlines()[1].startswith("'=1+1.obj,chair,")
