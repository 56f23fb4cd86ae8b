"""The kernel's tests, on a build with AddressSanitizer and UndefinedBehaviorSanitizer."""

import os
import subprocess

import pytest
from helpers import ROOT, python

from deepsphere_tf import _native

FLAGS = {"portable": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}


@pytest.mark.slow
def test_no_access_is_out_of_bounds_and_no_behaviour_undefined(tmp_path):
    sources = sorted((ROOT / "deepsphere_tf" / "_native" / "kernel").glob("*.cc"))
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-D_GLIBCXX_ASSERTIONS"]
    for name in _native.supported_sets():
        build = ["g++", "-std=c++17", "-O0", "-g1", "-shared", "-fPIC", "-fvisibility=hidden"]
        output = ["-o", tmp_path / f"_{name}.abi3.so"]
        subprocess.run([*build, *checks, *FLAGS[name], *sources, *output], check=True)
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {
        "DEEPSPHERE_TF_SANITIZED": str(tmp_path),
        "LD_PRELOAD": " ".join(libraries),
        # Python and TensorFlow leak at exit, and TensorFlow frees with other sizes than it takes.
        "ASAN_OPTIONS": "detect_leaks=0:new_delete_type_mismatch=0:alloc_dealloc_mismatch=0",
    }
    tests = ROOT / "tests" / "native" / "test_kernel.py"
    assert " passed" in python("-m", "pytest", "-qs", tests, env=environment, timeout=900)
