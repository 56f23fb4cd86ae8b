"""A new file format is one opener: for listing, worker processes, training and predict."""

import doctest
import gzip
import json
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import own_files
import pytest
import samples
import xarray

import deepsphere_tf as ds
from deepsphere_tf._support import Skipped
from deepsphere_tf.datasets import cam5
from deepsphere_tf.io import formats, grids, maps
from deepsphere_tf.io._maps import _registry

SPHERE = ds.Healpix(2)
PLUGIN = """
import json
import xarray
import deepsphere_tf as ds

@ds.io.formats.register(".wx")
def open_wx(path):
    return xarray.Dataset.from_dict(json.loads(path.read_text()))
"""
BACKEND = """
import json
import xarray

class Backend(xarray.backends.BackendEntrypoint):
    def guess_can_open(self, path):
        return str(path).endswith(".wx")

    def open_dataset(self, filename_or_obj, *, drop_variables=None):
        with open(filename_or_obj) as file:
            return xarray.Dataset.from_dict(json.load(file))
"""


@pytest.fixture(autouse=True)
def own_registry(monkeypatch, tmp_path):
    monkeypatch.setattr(_registry, "_formats", list(_registry.registered()))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a package with one module and one entry point visible."""

    def refresh():
        _registry._load_entry_points.cache_clear()
        xarray.backends.refresh_engines()

    def installed(group, target, source):
        info = tmp_path / "site" / "wx-1.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text("Name: wx\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[{group}]\nwx = {target}\n")
        (info.parent / "wx_package.py").write_text(source)
        monkeypatch.syspath_prepend(info.parent)
        refresh()

    yield installed
    monkeypatch.undo()
    sys.modules.pop("wx_package", None)
    refresh()


def write(path, dataset):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(json.dumps(dataset.to_dict()))
    return Path(path)


def open_wx(path):
    return xarray.Dataset.from_dict(json.loads(path.read_text()))


def assert_read_like_netcdf(path, dataset):
    dataset.to_netcdf("same.nc")
    with maps.open_maps([Path(path)]) as file, maps.open_maps([Path("same.nc")]) as expected:
        assert file.label == str(path) and file.channels == expected.channels
        assert file.times and file.times == expected.times
        channels, last = list(file.channels.values()), file.steps - 1
        np.testing.assert_allclose(
            file.read(SPHERE, channels, last), expected.read(SPHERE, channels, last), 1e-6
        )
        return file.calendar


@pytest.mark.parametrize("name", formats.__all__)
def test_the_examples_in_the_docstrings(name):
    text, report = getattr(formats, name).__doc__, []
    test = doctest.DocTestParser().get_doctest(text, {"ds": ds, "np": np}, name, None, 0)
    assert any(example.want for example in test.examples)
    assert not doctest.DocTestRunner().run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("decode", [False, True])
def test_a_data_set_may_be_decoded_or_not(calendar, decode):
    fields = own_files.weather(3, calendar=calendar).assign_coords(height=((), 2, {"units": "m"}))
    fields["msl"][:, :3] = np.nan
    fields.msl.attrs["valid_range"] = np.int16([-300, 300])
    fields.msl.encoding = {"dtype": "i2", "scale_factor": 2.0, "add_offset": 1e5, "_FillValue": -9}
    fields.msl.values[:] += 1e5 - np.nanmean(fields.msl)
    fields.to_netcdf("a.packed")
    formats.register(".packed")(lambda path: xarray.open_dataset(path, decode_cf=decode))
    assert assert_read_like_netcdf("a.packed", fields) == calendar
    assert np.isfinite(formats.read("a.packed", SPHERE)["msl"]).any()


def test_a_snapshot_of_scattered_points_with_a_date():
    fine = ds.Healpix(4)
    coords = {"lat": ("cell", fine.lat), "lon": ("cell", fine.lon), "height": 2.0}
    fields = xarray.Dataset({"t": ("cell", fine.lat)}, coords | {"time": np.datetime64("2026-03")})
    formats.register(".points")(lambda path: fields)
    Path("a.points").touch()
    assert_read_like_netcdf("a.points", fields)


def test_folders_are_listed_and_files_of_two_formats_are_read_as_one():
    formats.register(".WX")(open_wx)
    formats.register(detect=lambda path: (path / "index").exists())(lambda p: open_wx(p / "index"))
    fields = own_files.weather(2)
    packed = gzip.compress(write("in/a.wx", fields).read_bytes())
    fields.rename(msl="b").to_netcdf("in/b.nc")
    write("in/c/index", fields.rename(msl="c"))
    Path("d.Wx.gz").write_bytes(packed)
    assert_read_like_netcdf("d.Wx.gz", fields)

    files = maps.files_in(Path("in"), Skipped())
    assert [file.name for file in files] == ["a.wx", "b.nc", "c"]
    assert set(map(maps.form_of, files)) == {"grid"} and maps.together(files) == [tuple(files)]
    with maps.open_maps(files) as file:
        assert list(file.channels) == ["msl", "b", "c"]


def test_a_format_replaces_ours_until_it_is_removed():
    path = write("a.txt", own_files.weather(1))
    formats.register(detect=lambda path: path.read_text().startswith("{"))(open_wx)
    Path("b.txt").write_bytes(b"\xff")
    assert [maps.form_of(path), maps.form_of(Path("b.txt"))] == ["grid", "points"]
    formats.unregister(open_wx)
    assert maps.form_of(path) == "points"


def test_a_sky_is_read_in_its_ordering_and_written_as_fits():
    ring = ds.Healpix(2, nest=False)

    @formats.register(".f8", kind="sky")
    def open_floats(path):
        return formats.sky_maps({"T": np.fromfile(path)}, ring, {"T": "mK"}, "g")

    ring.lat.tofile("a.f8")
    with maps.open_maps([Path("a.f8")]) as file:
        assert np.allclose(file.read(SPHERE, [maps.Channel("T", "K")], 0).T, SPHERE.lat / 1000)
        outputs = {"y": grids.Output(np.float32, {})}
        file.write(Path("out.fits"), maps.Answers(outputs, [0], iter([{"y": ring.lat}])))
    values, sky = ds.io.read_healpix("out.fits")
    assert sky.frame == "G" and np.allclose(values[:, 0], sky.lat)
    masking = maps.open_maps([Path("a.f8")], mask="out.fits")
    with pytest.raises(ValueError, match="a.f8.*the mask out.fits"), masking:
        pass


def test_a_mesh_is_projected_like_one_of_ours():
    chair = samples.furniture()["chair"]
    chair.export("a.off")
    Path("a.solid").touch()
    formats.register(".solid", kind="mesh")(lambda _: formats.mesh_maps(*ds.io.read_mesh("a.off")))
    np.testing.assert_equal(formats.read("a.solid", SPHERE), formats.read("a.off", SPHERE))
    assert "distance" not in formats.mesh_maps(chair.vertices).channels


@pytest.mark.parametrize(
    ("opener", "message"),
    [
        (lambda path: {}["msl"], "a.wx is truncated, damaged or of another format.*msl"),
        (lambda path: np.zeros(3), "a.wx.*ndarray.*must return an xarray.Dataset"),
        (lambda path: xarray.Dataset({"t": ("x", [1])}), "a.wx: expected a variable on a grid"),
        (lambda path: formats.sky_maps({"T": np.ones(48)}, SPHERE), "a.wx.*with kind='sky'"),
        (lambda path: formats.sky_maps({"T": np.ones(12)}, SPHERE), r"a.wx.*shape \(48,\)"),
    ],
)
def test_a_failing_opener_is_named_with_its_file(opener, message):
    formats.register(".wx")(opener)
    Path("a.wx").touch()
    with pytest.raises((ValueError, OSError), match=message):
        formats.read("a.wx", SPHERE)


def test_mistakes_in_registering_are_explained():
    for wrong in "wx", open_wx:
        with pytest.raises(ValueError, match="with its dot"):
            formats.register(wrong)
    with pytest.raises(ValueError, match="needs an ending"):
        formats.register()
    with pytest.raises(ValueError, match="Did you mean 'grid'"):
        formats.register(".wx", kind="grids")
    Path("a.wx").touch()
    with pytest.raises(ValueError, match=r"a.wx.*\.nc .*ds.io.formats.register"):
        formats.read("a.wx", SPHERE)


def test_a_script_wins_over_an_installed_package(install):
    formats.register(".wx", kind="sky")(open_wx)
    install("deepsphere_tf.formats", "wx_package", PLUGIN)
    path = write("a.wx", own_files.weather(1))
    assert maps.form_of(path) == "sky"
    formats.unregister(open_wx)
    assert maps.form_of(path) == "grid"


@pytest.mark.parametrize("source", ["import absent_module", "def open_wx(path): ..."])
def test_a_broken_package_is_named_and_left_out(source, install):
    install("deepsphere_tf.formats", "wx_package:open_wx", source)
    with pytest.warns(UserWarning, match=r"wx \(wx_package:open_wx\) is left out"):
        assert maps.form_of(write("a.nc", own_files.weather(1))) == "grid"


def test_any_xarray_backend_needs_no_code(install):
    fields = own_files.weather(2)
    assert maps.form_of(write("a.wx", fields)) is None
    install("xarray.backends", "wx_package:Backend", BACKEND)
    Path("b.wx.gz").write_bytes(gzip.compress(Path("a.wx").read_bytes()))
    for name in "a.wx", "b.wx.gz":
        assert maps.form_of(Path(name)) == "grid"
        assert_read_like_netcdf(name, fields)
    Path("a.wx").write_text("{")
    with pytest.raises(OSError, match="a.wx is truncated"):
        formats.read("a.wx", SPHERE)


def test_the_climate_model_reads_a_registered_format():
    dataset = samples.cam5_dataset()
    dataset.to_netcdf("a.nc")
    Path("a.wx").touch()
    formats.register(".wx")(lambda path: dataset)
    ours, theirs = (cam5.formats.read(Path(f"a{end}"), end, "a") for end in (".nc", ".wx"))
    assert np.array_equal(ours.fields, theirs.fields)


def test_a_format_of_a_script_reaches_worker_processes():
    write("a.wx", own_files.weather(3))
    script = """
    import functools, os, pathlib
    from deepsphere_tf._support import _parallel

    def look(opener, path):
        with opener([path]) as file:
            return os.getpid(), file.steps

    _parallel._SECONDS_ALONE = 0
    job = functools.partial(look, ds.io.maps.portable_opener())
    ((process, steps),) = _parallel.ordered_map(job, [pathlib.Path("a.wx")])
    assert process != os.getpid() and steps == 3
    """
    Path("script.py").write_text(PLUGIN + textwrap.dedent(script))
    subprocess.run([sys.executable, "script.py"], check=True, timeout=300)


def test_the_command_trains_and_predicts_with_an_installed_format(install, command):
    install("deepsphere_tf.formats", "wx_package", PLUGIN)
    fields = own_files.weather(24)
    for part in range(2):
        write(f"in/{part}.wx", fields.isel(time=slice(12 * part, 12 * part + 12)))
    small = ["epochs=1", "filters=[2]", "order=1", "data.nside=2"]
    command("train", "forecast", "--source=in", "--data-dir=tfds", *(f"--set={s}" for s in small))
    command("predict", "runs/forecast", "in/1.wx", "--output", "out.nc")
    forecast = xarray.load_dataset("out.nc").msl
    assert forecast.time.values[-1] == np.datetime64("2026-01-31") and forecast.units == "Pa"
    assert np.array_equal(forecast.lat, fields.lat) and np.isfinite(forecast).all()
