import io
import warnings

import numpy as np
import pytest
from helpers import SAMPLINGS, dense_polynomials, noise
from matplotlib import image
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import deepsphere_tf as ds
from deepsphere_tf._support import without_math
from deepsphere_tf.jobs._inference._pictures import estimates
from deepsphere_tf.jobs._targets import _pictures


@pytest.mark.parametrize("sampling", SAMPLINGS.values(), ids=SAMPLINGS)
def test_north_is_up_and_east_is_right(sampling, tmp_path):
    north_east = (sampling.lat > 0) & (sampling.lon < 180)
    figure = ds.plot.values(sampling, north_east, cmap="bwr", label="x", path=tmp_path / "map.png")
    assert figure.axes[1].get_xlabel() == "x"
    picture = image.imread(tmp_path / "map.png")[:420]
    rows, columns = np.nonzero((picture[..., 0] > 0.9) & (picture[..., 2] < 0.1))
    assert rows.mean() < 200 and columns.mean() > 500


def test_graph_draws_the_edges():
    graph = ds.Graph(ds.Points([0, 0, 10], [0, 10, 0]), 2)
    assert len(ds.plot.graph(graph).axes[0].collections[0].get_segments()) == 3


def test_footprint_is_a_row_of_the_filter():
    layer = ds.layers.GraphConv(ds.Graph(ds.Healpix(4)), 2, 3)
    layer(noise(1, 192, 2))
    drawn = ds.plot.footprint(layer, channel=1, pixel=7).axes[0].collections[0].get_array()
    row = layer.kernel.numpy()[:, 1, 0] @ dense_polynomials(layer.graph, 3)[:, 7]
    assert np.allclose(drawn, row[abs(row) > 1e-12])


def test_several_channels_are_refused():
    with pytest.raises(ValueError, match="one channel"):
        ds.plot.values(ds.Healpix(1), np.ones((12, 2)))


@pytest.mark.parametrize("sampling", [ds.Healpix(2), ds.Points(range(48), range(48))], ids=repr)
@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_gaps_are_not_drawn_and_leave_the_colour_scale_alone(sampling, dtype):
    data = np.ma.array(np.arange(48, dtype=dtype), mask=np.arange(48) >= 44)
    data[40:44] = [np.nan, np.inf, -1.6375e30, 9.96921e36] if dtype == "float32" else np.ma.masked
    drawn = ds.plot.values(sampling, data).axes[0].collections[0]
    assert drawn.get_clim() == (0, 39)
    assert set(drawn.get_array().compressed()) == set(range(40))


NAMES = ["$5_to_$10", "_hidden", r"$\alpha$", "猫の", "a long name " * 40]


def drawn_texts(figure):
    """Draw the figure, and check that no glyph is missing and that no name is cut off."""
    with warnings.catch_warnings(action="error"):
        figure.savefig(io.BytesIO(), format="png")
    for ax in figure.axes:
        box = ax.get_tightbbox()
        assert figure.bbox.padded(1).count_contains(box.corners()) == 4
    return {text.get_text(): text for text in figure.findobj(Text)}


def picture_with_names(kind):
    labels, numbers = np.arange(12) % 5, noise(12, 5)
    if kind == "map":
        title = "$a_$ " + "long_" * 99
        return ds.plot.values(ds.Healpix(1), labels, classes=NAMES, title=title, label="US$_$")
    if kind == "confusion":
        return _pictures.confusion(labels, labels, NAMES, "test")
    return estimates(numbers, numbers, abs(numbers), NAMES, "test")


@pytest.mark.parametrize("kind", ["map", "confusion", "estimates"])
def test_names_are_drawn_as_text(kind):
    texts = drawn_texts(picture_with_names(kind))
    for name in NAMES[:3]:
        assert not texts[f"true {name}" if kind == "estimates" else name].get_parse_math()


def test_a_label_may_be_a_formula_but_a_unit_need_not():
    def label(text):
        return ds.plot.values(ds.Points([0], [0]), [1], label=text).axes[1].xaxis.label

    formula, unit = label("$C_l$"), label(without_math("US$/k$"))
    assert (formula.get_text(), formula.get_parse_math()) == ("$C_l$", True)
    assert (unit.get_text(), unit.get_parse_math()) == ("US$/k$", False)


def test_a_layers_name_is_text():
    layer = ds.layers.GraphConv(ds.Graph(ds.Healpix(2)), 1, 1)
    layer(noise(1, 48, 1))
    layer.name = "$a_$"
    assert "$a_$: channel 0 to filter 0" in drawn_texts(ds.plot.footprint(layer))


def colour_at(figure, lon, lat):
    """The colour that is drawn where a user's mark at that place would be."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    x, y = figure.axes[0].transData.transform(np.radians([[lon, lat]]))[0]
    return np.asarray(canvas.buffer_rgba())[::-1][round(y), round(x), :3].tolist(), x


@pytest.mark.parametrize("backdrop", ["plain", "sky"])
@pytest.mark.parametrize("zoom", [None, False])
@pytest.mark.parametrize(("lon", "lat"), [(22, 13), (-168, -42), (74, 77)])
def test_values_lie_under_marks_and_a_sky_has_east_to_the_left(backdrop, zoom, lon, lat):
    sky = ds.Healpix(32)
    distance = np.degrees(np.arccos(sky.xyz @ ds.samplings.to_xyz(lat, lon)))
    data = np.where(distance < 25, distance < 7, np.nan)
    figure = ds.plot.values(sky, data, backdrop=backdrop, zoom=zoom, cmap="bwr")
    assert (figure.axes[0].name == "mollweide") == (zoom is False)
    (inner, x), (outer, _) = colour_at(figure, lon, lat), colour_at(figure, lon, lat - 16)
    assert inner[0] > 200 > inner[2] and outer[2] > 200 > outer[0]
    assert (colour_at(figure, lon + 3, lat)[1] < x) == (backdrop == "sky")


def test_a_grid_has_coastlines_through_known_capes_and_longitudes():
    grid = ds.LatLon(np.arange(-85, 90, 10), np.arange(0, 360, 10))
    ax = ds.plot.values(grid, grid.lat).axes[0]
    (coasts,) = (each for each in ax.collections if each.get_gid() == "coastlines")
    points = np.degrees(np.concatenate(coasts.get_segments()))
    for cape in (20.0, -34.8), (77.5, 8.1), (-109.9, 22.9):  # Agulhas, Comorin and San Lucas.
        assert np.linalg.norm(points - cape, axis=1).min() < 0.5
    assert np.linalg.norm(points - (-140, 0), axis=1).min() > 8
    assert {"120°W", "60°E", "30°S"} <= {text.get_text() for text in ax.texts}
    assert len(ds.plot.values(ds.Healpix(1), np.arange(12)).axes[0].collections) == 1


def test_a_region_across_the_date_line_is_shown_whole_with_its_longitudes():
    region = ds.LatLon(np.arange(-50, -9), np.arange(150, 201))
    ax = ds.plot.values(region, region.lon).axes[0]
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert [text for text in labels if text[:3] in ("160", "180")] == ["160°E", "180°", "160°W"]
    assert np.ptp(ax.collections[0].get_array().compressed()) == pytest.approx(50)
