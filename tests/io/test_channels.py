"""A channel is its variable, level, unit and spin. Nothing that differs in one is read for it."""

import dataclasses
import json

import healpy
import numpy as np
import pytest
import xarray
from astropy import units
from grid_samples import SPHERE, field, layout, on_levels, opened

import deepsphere_tf as ds
from deepsphere_tf.io import maps
from deepsphere_tf.io._maps._channels import to_unit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Channel = maps.Channel
CMIP_LEVELS = [100000, 85000, 50000, 1000, 500]
AIR = "air_temperature"


def read(file, *wanted, **options):
    return file.values(file.matched(layout(*wanted, **options)), 0)[0].tolist()


def t_at(level, unit=""):
    return Channel(f"t_{level}", level=level, level_unit=unit)


def sky(folder, names, units=None, **cards):
    """Write a map whose columns hold 1, 2, 3 and so on."""
    values = np.arange(1.0, len(names) + 1)[:, None] * np.ones(48)
    header = {"column_names": list(names), "column_units": units, "extra_header": cards.items()}
    healpy.write_map(folder / "a.fits", values, dtype=np.float32, overwrite=True, **header)
    return maps.open_maps([folder / "a.fits"])


@pytest.mark.parametrize(
    ("wanted", "levels", "unit", "expected"),
    [
        (t_at(500, "hPa"), CMIP_LEVELS, "Pa", 50000),
        (t_at(500, "hPa"), CMIP_LEVELS, "", 50000),
        (t_at(500, "Pa"), [500, 5], "millibars", 5),
        (t_at(10, "hPa"), [1000, 10], "mb", 10),
        (t_at(50000, "Pa"), [850, 500], "", 500),
        (t_at(2000, "m"), [2, 2000], "km", 2),
        (t_at(10), [1000, 10], "hPa", 10),
        (t_at(50000), [500, 5], "hPa", 500),
        (t_at(500), [85000, 50000], "Pa", 50000),
        (t_at(100), [10000, 100], "m", 100),
    ],
)
def test_levels_compare_in_their_unit(wanted, levels, unit, expected, tmp_path):
    with opened(tmp_path, {"t": on_levels(levels, unit)}) as file:
        assert read(file, wanted) == [expected]


@pytest.mark.parametrize(
    ("wanted", "level", "unit"),
    [
        (t_at(500, "hPa"), 500, "Pa"),
        (t_at(500, "hPa"), 5, "hPa"),
        (t_at(500, "hPa"), 500, "m"),
        (t_at(50, "hPa"), 50, "level"),
        (t_at(10), 1000, "hPa"),
        (t_at(2), 200, "m"),
    ],
)
@pytest.mark.parametrize("scalar", [False, True])
def test_another_level_is_refused(wanted, level, unit, scalar, tmp_path):
    t = on_levels([level, 7], unit)
    with (
        opened(tmp_path, {"t": t.isel(level=0) if scalar else t}) as file,
        pytest.raises(ValueError, match=f"at level {wanted.vertical}. Received {level} "),
    ):
        read(file, wanted)


def test_a_stored_run_without_units_of_levels_reads_what_it_was_trained_on(tmp_path):
    with opened(tmp_path, {"t": on_levels(CMIP_LEVELS, "Pa")}) as file:
        assert read(file, *map(t_at, CMIP_LEVELS)) == CMIP_LEVELS
        assert read(file, *(Channel(f"t_{n}") for n in CMIP_LEVELS)) == CMIP_LEVELS
        for wanted in t_at(500), Channel("T500"):
            with pytest.warns(UserWarning, match="t_50000, at 50000 Pa, is read"):
                assert read(file, wanted) == [50000]


def test_another_variables_height_does_not_hide_a_level(tmp_path):
    tas = field().assign_coords(height=((), 2.0, {"units": "m"}))
    with opened(tmp_path, {"tas": tas, "t": on_levels([850, 500], "hPa")}) as file:
        levels = [str(channel.vertical) for channel in file.channels.values()]
    assert levels == ["2 m", "850 hPa", "500 hPa"]


def test_files_with_other_levels_of_one_variable_are_read_together(tmp_path):
    time = {"time": np.array(["2020-01-01"], "M8[ns]")}
    for levels in [850, 700], [500, 200]:
        variables = {"t": on_levels(levels, "hPa").expand_dims(time), "cell_area": field()}
        xarray.Dataset(variables).to_netcdf(tmp_path / f"{levels[0]}.nc")
    (paths,) = maps.together(sorted(tmp_path.iterdir()))
    with maps.open_maps(paths) as file:
        assert list(file.channels) == ["t_500", "t_200", "t_850", "t_700", "cell_area"]


@pytest.mark.parametrize(
    ("wanted", "found", "standard_name"),
    [
        ("tasmax", "tasmin", AIR),
        ("tas", "tasmax", AIR),
        ("t2m", "t", AIR),
        ("tx", "tn", AIR),
        ("u10", "u100", "eastward_wind"),
        ("sst", "sst_smoothed", "sea_surface_temperature"),
        ("sst", "sstanom", "sea_surface_temperature"),
        ("lcc", "hcc", "cloud_area_fraction"),
        ("tcc", "mcc", "cloud_area_fraction"),
        ("treeFrac", "grassFrac", "area_fraction"),
        ("sfo3", "tro3", "mole_fraction_of_ozone_in_air"),
        ("mrsos", "mrsol", "mass_content_of_water_in_soil_layer"),
    ],
)
def test_a_standard_name_does_not_make_two_variables_one(wanted, found, standard_name, tmp_path):
    with (
        opened(tmp_path, {found: field(standard_name=standard_name)}) as file,
        pytest.raises(ValueError, match=f"expected {wanted}. Received {found}.*--variables"),
    ):
        read(file, Channel(wanted, standard_name=standard_name))


def test_synonyms_are_read_with_a_warning_on_their_own_level(tmp_path):
    ta = on_levels([85000, 50000], "Pa", standard_name=AIR)
    with opened(tmp_path, {"ta": ta, "tas": field(2, standard_name=AIR)}) as file:
        wanted = [dataclasses.replace(c, standard_name=AIR) for c in (t_at(500), Channel("t2m"))]
        with pytest.warns(UserWarning, match="is taken for"):
            assert read(file, *wanted) == [50000, 2]


def test_one_variable_never_fills_two_channels(tmp_path):
    pressure = "air_pressure_at_mean_sea_level"
    with opened(tmp_path, {"t": field(), "msl": field(standard_name=pressure)}) as file:
        with pytest.raises(ValueError, match="reads t and T, but only t"):
            read(file, Channel("t"), Channel("T"))
        with pytest.raises(ValueError, match="expected psl"):
            read(file, *(Channel(name, standard_name=pressure) for name in ("msl", "psl")))
        with pytest.warns(UserWarning, match="but the model's msl was sea_water_pressure"):
            read(file, Channel("msl", standard_name="sea_water_pressure"))


def test_a_lone_column_is_taken_unless_it_names_something_else(tmp_path):
    for name in "T", "kappa":
        with sky(tmp_path, [name]) as file:
            assert read(file, Channel("KAPPA")) == [1]
    with sky(tmp_path, ["DELTA"]) as file:
        with pytest.raises(ValueError, match="expected KAPPA. Received DELTA"):
            read(file, Channel("KAPPA"))
        with pytest.warns(UserWarning, match="DELTA, is taken for the model's T"):
            assert read(file, Channel("T")) == [1]


def test_the_order_decides_only_where_one_side_has_no_names(tmp_path):
    with sky(tmp_path, ["100", "143"]) as file:
        assert read(file, Channel("143"), Channel("100")) == [2, 1]
        with pytest.raises(ValueError, match="expected Q"):
            read(file, Channel("Q"), Channel("U"))
    with sky(tmp_path, ["A", "B"]) as file:
        with pytest.warns(UserWarning, match="reads A, B in order"):
            assert read(file, Channel("0"), Channel("1"), kind="sky") == [1, 2]
        with pytest.raises(ValueError, match="expected 1990"):
            read(file, Channel("1990"), Channel("2000"), kind="points")


@pytest.mark.parametrize(
    ("names", "column_units", "spins"),
    [
        ("q u v", None, [0, 1, 1]),
        ("T Q U V", None, [0, 0, 1, 1]),
        ("q u", ["kg/kg", "m/s"], [0, 0]),
        ("q u", ["", "m s**-1"], [0, 0]),
        ("q u z", None, [0, 0, 0]),
        ("u10 v10 gamma1 gamma2", None, [1, 1, 2, 2]),
        ("I Q U V", None, [0, 2, 2, 0]),
        ("q u v", ["uK"] * 3, [2, 2, 0]),
        ("q u", None, [2, 2]),
        ("e1 e2 g_1 g_2", None, [2] * 4),
        ("gamma1_1 gamma2_1 gamma1_2 gamma2_2", None, [2] * 4),
        ("E1 E2 E3 gamma1_err gamma2_err sigma_q sigma_u", None, [0] * 7),
    ],
)
def test_columns_get_their_spin(names, column_units, spins, tmp_path):
    with sky(tmp_path, names.split(), column_units) as file:
        channels = maps.with_spins(list(file.channels.values()), file.spins())
    assert [(c.name, c.spin) for c in channels] == list(zip(names.split(), spins, strict=True))


def test_humidity_is_not_stokes_q_when_only_it_and_u_are_chosen(tmp_path):
    with sky(tmp_path, "quv") as file:
        chosen = maps.with_spins([file.channels["q"], file.channels["u"]], file.spins())
        assert [channel.spin for channel in chosen] == [0, 0]
        with pytest.warns(UserWarning, match="u seems to have spin 1"):
            read(file, Channel("Q", spin=2), Channel("U", spin=2))


def test_components_pair_only_with_their_own_partner():
    east, north = {"standard_name": "eastward_wind"}, {"standard_name": "northward_wind"}
    channels = [
        *(Channel("ua", **east), Channel("uas", **east), Channel("va", **north)),
        *(Channel("vas", **north), Channel("uo", "m/s"), Channel("vo", "1/s")),
        Channel("u_500", level=500, level_unit="hPa"),
        Channel("v_500", level=500, level_unit="Pa"),
        Channel("v_50000", level=50000, level_unit="Pa"),
    ]
    paired = maps.with_spins(channels, [1])
    assert [c.name for c in paired if c.spin] == ["ua", "va", "uas", "vas", "u_500", "v_50000"]
    assert len(paired) == len(channels)


@pytest.mark.parametrize("names", [("GAMMA1", "GAMMA2"), ("e1", "e2"), ("g1_bin2", "g2_bin2")])
def test_shear_follows_the_sign_convention_of_u(names, tmp_path):
    with sky(tmp_path, names, POLCCONV="IAU"):
        values, sampling = ds.io.read_healpix(tmp_path / "a.fits")
    assert values[0].tolist() == [1, -2]
    assert ds.io.read_healpix(tmp_path / "a.fits", [names[1]])[0][0] == -2
    ds.io.write_healpix(tmp_path / "b.fits", values, sampling)
    written, header = healpy.read_map(tmp_path / "b.fits", 1, h=True)
    assert written[0] == -2 and dict(header)["POLCCONV"] == "COSMO"


def test_winds_and_bands_have_no_sign_convention(tmp_path):
    with sky(tmp_path, ["u", "v", "E1", "E2", "E3", "U_STOKES"], POLCCONV="IAU"):
        assert ds.io.read_healpix(tmp_path / "a.fits")[0][0].tolist() == [1, 2, 3, 4, 5, -6]
    ds.io.write_healpix(tmp_path / "b.fits", np.ones((48, 3)), SPHERE, ["Q", "U", "V"])
    assert "POLCCONV" not in dict(healpy.read_map(tmp_path / "b.fits", h=True)[1])


@pytest.mark.parametrize(
    ("a", "b", "factor"),
    [
        ("MJy/sr", "Jy/sr", (units.MJy / units.sr).to(units.Jy / units.sr)),
        ("mK_RJ", "K_RJ", units.mK.to(units.K)),
        ("uK_CMB^2", "K_CMB^2", (units.uK**2).to(units.K**2)),
        ("\u00b5K", "mK", units.uK.to(units.mK)),
        ("unknown", "K", 1),
        ("K_RJ", "K_CMB", None),
        ("kg m-2", "m2 s-2", None),
        ("mol mol-1", "kg kg-1", None),
        ("degC/day", "K/day", 1),
        ("degC day-1", "K s-1", 1 / 86400),
        ("degrees C m-1", "degrees K/km", 1000),
        ("\u00b0C m s-1", "K m s-1", 1),
        ("degC2", "K2", 1),
        ("degF/day", "Celsius/day", 5 / 9),
        ("degC/10", "degC", 0.1),
        ("0.1 degC", "degC", 0.1),
        ("delta_degC", "degC", 1),
        ("ppm", "kg kg-1", None),
        ("m3 m-3", "g/kg", None),
        ("mol mol-1 s-1", "kg kg**-1 s**-1", None),
        ("ppm", "mol mol-1", 1e-6),
        ("ppm", "m3 m-3", 1e-6),
        ("%", "kg kg-1", 0.01),
        ("%", "m3 m-3", 0.01),
        ("Jy/sr", "Jy", None),
        ("W m-2 sr-1", "W m-2", None),
        ("deg", "1", None),
        ("dB", "1", None),
        ("Jy/deg2", "Jy/sr", (units.deg**-2).to(units.sr**-1)),
        ("rad s-1", "s-1", 1),
    ],
)
def test_units_convert_or_are_refused_in_both_directions(a, b, factor):
    for unit, wanted, power in (a, b, 1), (b, a, -1):
        if factor is None:
            with pytest.raises(ValueError, match="units that convert"):
                to_unit("x", unit, wanted)
        else:
            assert to_unit("x", unit, wanted) == pytest.approx((factor**power, 0), 1e-9, 0)


def test_an_anomaly_converts_without_an_offset(tmp_path):
    with opened(tmp_path, {"t": field(2, units="degC", standard_name=f"{AIR}_anomaly")}) as file:
        assert read(file, Channel("t", "K")) == pytest.approx([2])


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("sst_anomaly", {}, 2),
        ("tempanomaly", {}, 2),
        ("t2m_std", {}, 2),
        ("sst", {"long_name": "Daily sea surface temperature anomalies"}, 2),
        ("dtr", {"long_name": "diurnal temperature range"}, 2),
        ("t", {"units_metadata": "temperature: difference"}, 2),
        ("t", {"cell_methods": "time: standard_deviation"}, 2),
        ("t_bias_corrected", {"long_name": "Bias-adjusted temperature over terrain"}, 275.15),
        ("t", {"long_name": "extended range forecast", "cell_methods": "time: mean"}, 275.15),
        ("t_anom", {"units_metadata": "temperature: on_scale"}, 275.15),
    ],
)
def test_a_difference_is_known_by_its_description(name, attrs, expected, tmp_path):
    t = field(2, units="degC", **attrs).rename(name)
    assert ds.io.from_grid(t, SPHERE, units="K") == pytest.approx(expected)
    with opened(tmp_path, {name: t}) as file:
        assert read(file, Channel(name, "K")) == pytest.approx([expected])


def beside(**numbers):
    """Return t, and beside it scalar variables, each given as (value, unit)."""
    return {"t": field()} | {name: ((), n, {"units": unit}) for name, (n, unit) in numbers.items()}


def scalars(**numbers):
    """Return t with scalar coordinates."""
    return {"t": xarray.Dataset(beside(**numbers)).set_coords(list(numbers))["t"]}


def read_for_model(folder, trained_on, given):
    """Read one file for a model whose layout was stored from another."""
    with opened(folder, trained_on) as file:
        config = json.loads(json.dumps(layout(file.channels["t"]).get_config()))
    with opened(folder, given) as file:
        return read(file, *maps.Layout.from_config(config).channels)


@pytest.mark.parametrize(
    ("first", "other"),
    [
        tuple(beside(level=(n, "hPa")) for n in (500, 850)),
        (scalars(theta=(320, "K")), scalars(theta=(850, "K"))),
        (scalars(wavelength=(550, "nm")), scalars(wavelength=(870, "nm"))),
        (scalars(height=(2, "m")), scalars(depth=(2, "m"))),
        tuple(scalars(height=(n, "m"), depth=(0, "m")) for n in (10, 100)),
        (scalars(height=(2, "m"), height_2=(10, "m")), scalars(height=(100, "m"))),
    ],
)
def test_levels_differ_however_they_are_stated(first, other, tmp_path):
    for a, b in (first, other), (other, first):
        assert read_for_model(tmp_path, a, a) == [1]
        with pytest.raises(ValueError, match="expected t at level"):
            read_for_model(tmp_path, a, b)


@pytest.mark.parametrize(
    ("first", "other"),
    [
        (beside(level=(500, "hPa")), scalars(plev=(50000, "Pa"))),
        (scalars(depth=(2, "m")), scalars(height=(-200, "cm"))),
        (beside(level=(500, "hPa")) | scalars(height=(2, "m")), scalars(height=(2, "m"))),
        (scalars(depth=(2, "m")), scalars(lev=(2, "m"))),
        (scalars(height=(2, "m"), depth=(0, "m")), scalars(height=(2, "m"))),
        tuple(beside(P0=(n, "Pa")) for n in (100000, 101325)),
    ],
)
def test_one_level_may_be_stated_in_two_ways(first, other, tmp_path):
    assert read_for_model(tmp_path, first, other) == read_for_model(tmp_path, other, first) == [1]


def test_a_stored_run_reads_levels_that_it_did_not_know_of(tmp_path):
    with opened(tmp_path, scalars(depth=(2, "m"))) as file:
        assert read(file, Channel("t", level=2)) == read(file, Channel("t")) == [1]
    with opened(tmp_path, scalars(height=(2, "m"), depth=(0, "m"))) as file:
        assert read(file, Channel("t", level=2)) == read(file, Channel("t")) == [1]


def test_a_variable_without_a_level_draws_a_warning_unless_its_name_tells(tmp_path):
    with opened(tmp_path, {"t": field(), "z500": field(), "tas": field()}) as file:
        with pytest.warns(UserWarning, match="a.nc: t states no level.* 500 hPa"):
            read(file, Channel("t", level=500, level_unit="hPa"))
        read(file, Channel("z500", level=50000, level_unit="Pa"))
        read(file, Channel("tas", level=2, level_unit="m"))


@pytest.mark.parametrize(
    ("wanted", "found", "standard_name"),
    [
        ("tcc", "clt", "cloud_area_fraction"),
        ("lcc", "low_cloud", "low_type_cloud_area_fraction"),
        ("lsm", "sftlf", "land_area_fraction"),
        ("ci", "siconc", "sea_ice_area_fraction"),
    ],
)
def test_the_warning_for_a_synonym_names_the_file(wanted, found, standard_name, tmp_path):
    with (
        opened(tmp_path, {found: field(standard_name=standard_name)}) as file,
        pytest.warns(UserWarning, match=f"a.nc: {found} is taken for {wanted}"),
    ):
        read(file, Channel(wanted, standard_name=standard_name))


def test_the_warning_for_a_valid_range_names_the_file(tmp_path):
    t = (field() * np.arange(12)).assign_attrs(valid_range=[150, 350])
    with opened(tmp_path, {"t": t}) as file, pytest.warns(UserWarning, match="a.nc: All values"):
        read(file, Channel("t"))
