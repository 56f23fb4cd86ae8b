"""Every public class and function has an example in its docstring, and the example is right."""

import doctest
import importlib
import inspect

import keras
import numpy as np
import pytest

import deepsphere_tf as ds

SUBJECTS = (
    "samplings graphs layers networks losses metrics equivariance io io.formats plot models tasks "
    "jobs datasets.cam5 datasets.convergence_maps datasets.ghcn datasets.modelnet datasets.shrec17 "
    "datasets.user_files models.shapes.retrieval"
)
PUBLIC = {
    f"{subject}.{name}": getattr(module, name)
    for subject in SUBJECTS.split()
    for module in [importlib.import_module(f"deepsphere_tf.{subject}")]
    for name in module.__all__
} | {"export": ds.export}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))
    names = {"ds": ds, "np": np, "keras": keras}
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert any(example.want for example in test.examples), "No example shows a result."
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append).failed, "".join(report)
