import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("OMP_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores already, and TensorFlow's idle threads spin.
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
# TensorFlow never frees some traces, and the collector would walk them again and again.
gc.set_threshold(100_000, 20, 100)

ON_THE_KERNEL = (
    "native/",
    "layers/",
    "networks/",
    "training/",
    "jobs/test_jobs.py",
    "jobs/test_stored_jobs.py",
    "models/test_zoo.py",
    "serving/test_export.py",
    "test_stored_models.py",
)


@pytest.fixture(autouse=True)
def kernel_where_it_is_tested(request, monkeypatch):
    """The kernel doubles the time of tracing, so the other tests take the stock ops, as GPUs do."""
    if not request.node.nodeid.removeprefix("tests/").startswith(ON_THE_KERNEL):
        monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", os.environ.get("DEEPSPHERE_TF_NATIVE", "0"))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DEEPSPHERE_TF_DATA")
    if not folder:
        pytest.skip("DEEPSPHERE_TF_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs `deepsphere-tf` in this process, and returns its status, output and errors."""
    from deepsphere_tf._cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        capfd.readouterr()
        returned = main([str(word) for word in words])
        out, err = capfd.readouterr()
        assert returned == status, err
        return out, err

    return run


@pytest.fixture(autouse=True)
def seeded():
    """Initial weights must not depend on which tests ran before."""
    import keras

    keras.utils.set_random_seed(0)


@pytest.fixture
def splits_read(monkeypatch):
    """The name of each split, every time that it is opened."""
    from deepsphere_tf.tasks import Builder

    names, as_dataset = [], Builder.as_dataset

    def noting(self, split, **options):
        names.append(split)
        return as_dataset(self, split, **options)

    monkeypatch.setattr(Builder, "as_dataset", noting)
    return names


@pytest.fixture
def prepare(tmp_path):
    """Prepares a user's files for a job, and returns its examples by split and id, and metadata."""
    import tensorflow_datasets as tfds

    import deepsphere_tf as ds
    from deepsphere_tf.datasets.user_files import UserFiles

    def prepared(job, source, **options):
        data = UserFiles(config=job, source=source, data_dir=tmp_path / "tfds", **options)
        ds.tasks.prepared(data)
        found = {
            split: {own["id"].decode(): own for own in tfds.as_numpy(data.as_dataset(split))}
            for split in data.info.splits
        }
        return found, data.metadata

    return prepared
