import sys

import pytest
import samples
from helpers import python

import deepsphere_tf as ds
from deepsphere_tf import _recipes
from deepsphere_tf._cli import main


@pytest.mark.parametrize("words", [["--help"], ["list"], ["predict", "--help"]])
def test_help_and_list_import_nothing_heavy(words):
    code = (
        "import atexit, sys; from deepsphere_tf._cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    printed = python("-c", code, *words)
    assert not {"tensorflow", "keras", "numpy"} & set(printed.splitlines()[-1].split())
    assert "ghcn" in printed or "usage: deepsphere-tf" in printed


def test_list_says_what_models_were_trained_on(command):
    listing = " ".join(command("list")[0].split())
    assert "never seen real CAM5 data" in listing and "simulations" in listing
    assert all(name in listing for name in ds.models.names())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("predict ghcn_tmx .", "Did you mean 'ghcn_tmax'"),
        ("predict runs/none .", "expected the folder of a `deepsphere-tf train` run"),
        ("predict ghcn_tmax raw", "--start"),
        ("predict ghcn_tmax raw --start 01/02/2019", "day and month"),
        ("predict ghcn_tmax raw --start 2018-08-20 --end 2018-08-10", "after --start"),
        ("predict ghcn_tmax raw --start 2018-08-20", "only others"),
        ("predict ghcn_tmax raw --start 2030-01-01", "Found no such value"),
        ("predict ghcn_tmax cut.tar.gz --start 2018-08-20", "cut.tar.gz is truncated"),
        ("predict ghcn_tmax raw --mask m.fits", "does not take --mask"),
        ("predict shapes_modelnet10 a.obj --output a.obj", "is an input"),
        ("train ghcn_tmax --preset papr", "Did you mean 'paper'"),
        ("train ghcn_tmax --set epoch=3", "Did you mean 'epochs'"),
        ("train ghcn_tmax --set epochs=many", "a value like"),
        ("train ghcn_tmax --source nowhere", "no such file or folder"),
        ("prepare gchn", "Did you mean 'ghcn'"),
        ("prepare cam5/ugsnn", "Did you mean 'ugscnn'"),
        ("prepare shrec17 --data-dir data", "--source"),
        ("prepare ghcn --source raw --data-dir data", "Found none: set the dates"),
        ("export absent.keras", "no such file"),
    ],
)
def test_mistakes_get_a_message_and_a_status(words, message, command, tmp_path):
    samples.ghcn_folder(tmp_path / "raw")
    (tmp_path / "cut.tar.gz").write_bytes(b"\x1f\x8b\x08")
    out, err = command(*words.split(), status=1)
    assert message in err and "Traceback" not in err and not out


def test_a_missing_extra_gives_its_install_command(command, tmp_path, monkeypatch):
    samples.cam5_dataset().to_netcdf(tmp_path / "weather.nc", engine="h5netcdf")
    monkeypatch.setitem(sys.modules, "xarray", None)
    _, err = command("predict", "climate_synthetic", "weather.nc", status=1)
    assert 'pip install ".[climate]"' in err


def test_every_preset_resolves_and_the_papers_are_the_papers():
    recipes = {(m, p): _recipes.resolve(m, p) for m, own in _recipes.presets().items() for p in own}
    papers = {
        "ghcn_tmax": ("rmsprop", 250, 1e-3, 64),
        "shapes_shrec17": ("adam", 30, 5e-2, 32),
        "cosmo_zenodo": ("adam", 80, 2e-4, 8),
        "climate_cam5": ("adam", 30, 1e-3, 64),
    }
    for model, expected in papers.items():
        recipe = recipes[model, "paper"]
        assert (
            recipe.optimizer,
            recipe.epochs,
            recipe.learning_rate,
            recipe.batch_size,
        ) == expected


@pytest.fixture
def evaluate(command, monkeypatch):
    """Prints the given scores as `evaluate` does."""

    def printed(scores, *flags):
        report = ds.tasks.Report.of(scores, "test", [])
        monkeypatch.setattr(ds.tasks, "evaluate", lambda *_, **__: report)
        return command("evaluate", "run", *flags)[0]

    return printed


def test_scores_as_json_have_no_bare_nan(evaluate):
    scores = {"model": {"iou_é": float("nan"), "loss": float("inf"), "count": 3}}
    expected = '{"model": {"iou_\\u00e9": null, "loss": null, "count": 3}}\n'
    assert evaluate(scores, "--json") == expected


def test_a_table_too_wide_for_the_screen_is_transposed(evaluate, monkeypatch):
    scores = {"model": {"iou_fire": 0.123456, "iou_flood": None, "examples": 123456}}
    scores["linear"] = {"iou_fire": 0.5}
    tables = {}
    for width in 34, 33:
        monkeypatch.setenv("COLUMNS", str(width))
        table = evaluate(scores).partition("\n\n")[0]
        tables[width] = [" ".join(line.split()) for line in table.splitlines()]
    assert tables == {
        34: ["test iou_fire iou_flood examples", "model 0.1235 123456", "linear 0.5"],
        33: ["test model linear", "iou_fire 0.1235 0.5", "iou_flood", "examples 123456"],
    }


@pytest.mark.parametrize(
    ("words", "shown", "hidden"),
    [
        (["cosmo_parameters", "--help"], "--redshift", "--rankings"),
        (["cosmo_lognormal", "map.fits", "-h"], "--mask", "--redshift"),
        (["--help", "ghcn_tmax"], "first day to answer for", "roll a forecast"),
        (["--help"], "predict MODEL --help", "--mask"),
    ],
)
def test_the_help_of_predict_has_only_the_given_models_options(words, shown, hidden, capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["predict", *words])
    text = " ".join(capfd.readouterr().out.split())
    assert shown in text and hidden not in text and "--output" in text


@pytest.mark.slow
def test_check_passes_here_and_finds_a_path_that_is_wrong(command, monkeypatch):
    from deepsphere_tf._cli import _checking
    from deepsphere_tf._sparse import Operator

    out, _ = command("check")
    assert out.count(" ok\n") >= 9 and "Every path is right" in out and "LiteRT" in out
    paths = [path for path in _checking._paths() if path.name.startswith("product")]
    monkeypatch.setattr(_checking, "_paths", lambda: paths)
    right = Operator._multiply_by_gathers
    monkeypatch.setattr(
        Operator,
        "_multiply_by_gathers",
        lambda self, x: right(self, x) * (1.001 if self.dtype == "float32" else 1),
    )
    assert 'wrong here: product="gather".' in command("check", status=1)[0]
