import json
import os

import numpy as np
import pandas as pd
import pytest
import samples
from helpers import ROOT
from scipy.spatial.transform import Rotation

from deepsphere_tf import _recipes
from deepsphere_tf.datasets.shrec17 import Shrec17
from deepsphere_tf.datasets.shrec17.labels import read_labels
from deepsphere_tf.models.shapes import retrieval
from deepsphere_tf.tasks import task_of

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


@pytest.mark.parametrize("config", ["perturbed_healpix", "perturbed_equiangular"])
def test_the_papers_network_has_190k_parameters(config, tmp_path):
    data = Shrec17(config=config, data_dir=tmp_path)
    data.info.features["label"].names = [str(n) for n in range(55)]
    assert task_of(_recipes.resolve("shapes_shrec17")).network(
        data
    ).count_params() == pytest.approx(190_000, rel=0.01)


@pytest.mark.slow
def test_from_the_contests_archives_to_ranked_lists(command, tmp_path, splits_read):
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
    splits_read.clear()
    command("evaluate", "run", "--data-dir", "data")
    assert [name for name in splits_read if name != "test"] == ["train"]
    command(
        "predict", "run", samples.mesh_folder(tmp_path / "meshes") / "slab", "--rankings", "lists"
    )
    assert (tmp_path / "lists" / "slab_2").read_text().startswith("slab_2 0.000000\nslab_")


@pytest.mark.slow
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


def test_odd_names_are_one_word_in_ranked_lists(command, tmp_path):
    (tmp_path / "in").mkdir()
    text = samples.furniture()["chair"].export(file_type="obj")
    for name in "my chair.obj", os.fsdecode(b"$\\caf\xe9$.obj"), "notes.txt":
        (tmp_path / "in" / name).write_text(text)
    _, err = command("predict", "shapes_modelnet10", "in", "--rankings", "lists", "--plot", "a.png")
    assert "notes.txt" in err and len(list(tmp_path.glob("a-*.png"))) == 2
    assert (tmp_path / "lists" / "my%20chair").read_text().split()[::2] == [
        "my%20chair",
        "$\\caf%E9$",
    ]


@pytest.mark.slow
def test_a_model_of_packed_clouds_takes_meshes_and_clouds_alike(command):
    furniture, arrays = samples.furniture(), {"classes": ["chair", "table"]}
    for split, count in ("train", 40), ("test", 6):
        labels = arrays[f"{split}_labels"] = np.arange(count) % 2
        arrays[f"{split}_points"] = [furniture[arrays["classes"][n]].sample(300) for n in labels]
    np.savez("modelnet40_points.npz", **arrays)
    small = ["nside=4", "filters=[8]", "directions=none", "order=1", "batch_size=4", "epochs=8"]
    settings = [word for setting in small for word in ("--set", setting)]
    command("train", "shapes_modelnet40", "--source", ".", "--data-dir", ".tfds", *settings)
    furniture["chair"].export("chair.obj")
    np.savetxt("table.xyz", 40 * furniture["table"].sample(5000)[:, ::-1])
    np.save("few.npy", furniture["table"].sample(20))
    files = "chair.obj", "table.xyz", "few.npy"
    out, err = command("predict", "runs/shapes_modelnet40", *files, "--json")
    assert [json.loads(line)["label"] for line in out.splitlines()[:2]] == ["chair", "table"]
    assert "few.npy: it has 20 distinct" in err and err.count("distinct") == 1
