import os
from pathlib import Path

import pytest

from deepsphere_tf import _native
from deepsphere_tf._native import _loading

if "DEEPSPHERE_TF_SANITIZED" in os.environ:  # See test_sanitizers.py.
    _loading._FOLDER = Path(os.environ["DEEPSPHERE_TF_SANITIZED"])


@pytest.fixture(autouse=True)
def with_the_kernel(monkeypatch):
    assert _native.supported_sets(), (
        "The kernel is not built. Install a C++ compiler, and reinstall."
    )
    monkeypatch.delenv("DEEPSPHERE_TF_NATIVE", raising=False)


@pytest.fixture(params=_native.INSTRUCTION_SETS)
def each_build(request, monkeypatch, with_the_kernel):
    if request.param not in _native.supported_sets():
        pytest.skip(f"this processor lacks {request.param}")
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", request.param)
