import own_files
import pytest

from deepsphere_tf.io import maps
from deepsphere_tf.models.cyclones import fields


@pytest.mark.parametrize(
    ("levels", "units", "expected"),
    [([85000, 850], "Pa", "vo_85000"), ([850, 500], "Pa", ""), ([850, 10], "m", "")],
)
def test_the_vorticity_is_at_850_hectopascals(levels, units, expected, tmp_path):
    dataset = own_files.weather(1)
    dataset["vo"] = dataset.msl.expand_dims(level=levels).drop_attrs(deep=False)
    dataset.level.attrs["units"] = units
    dataset.to_netcdf(tmp_path / "a.nc")
    with maps.open_maps([tmp_path / "a.nc"]) as file:
        assert fields.variables(file) == ["msl", expected]
        assert fields.at_850(file, "vo") == (expected or "vo")
