import healpy
import numpy as np
import pytest

from deepsphere_tf._support import Skipped, marked_missing


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8"])
def test_every_mark_of_a_gap_becomes_nan(dtype):
    values = np.array([1, np.nan, healpy.UNSEEN, 9.96921e36, np.inf, 5, 1e31, -9999], dtype)
    marked = marked_missing(np.ma.array(values, mask=values == 5))
    assert np.flatnonzero(~np.isnan(marked)).tolist() == [0, 6, 7] and type(marked) is np.ndarray


def test_masked_labels_become_minus_one():
    assert marked_missing(np.ma.array([200, 3], "uint8", mask=[0, 1])).tolist() == [200, -1]
    assert marked_missing(np.uint8([200])).dtype == np.uint8


def test_skipped_files_are_named_without_their_control_characters(capsys):
    with Skipped() as skipped:
        skipped.add("a\x1b[2J\rb\udce9\u202e.txt", "that are no meshes")
    assert capsys.readouterr().err == (
        "Skipped files that are no meshes (1): a\\x1b[2J\\rb\\xe9\\u202e.txt\n"
    )
