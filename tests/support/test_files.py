import pytest

from deepsphere_tf._support import _files


def test_a_failed_write_leaves_the_old_file(tmp_path):
    _files.write_text(tmp_path / "result.csv", "old")
    with pytest.raises(RuntimeError), _files.replacing(tmp_path / "result.csv") as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result.csv", "old")]
