"""What the names of channels tell: whether two of them are the same variable."""

from __future__ import annotations

import re

from deepsphere_tf.io._grids import Level
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._tables import text

# These standard names say where the quantity is. Others, such as air_temperature, need a level.
_SELF_LOCATING = (
    r"surface|sea_level|^toa_|precipitation|rainfall|mass_content(?!.*_layer)|sea_ice"
    r"|(^land|^sea|_type_cloud)_area_fraction"
)
# These need a level, but a height or a depth will do.
_IN_A_LAYER = r"(mass|mole|volume)_fraction|_layer"
# Files call the cover of each layer of clouds cloud_area_fraction, so only the names tell.
_CLOUD_SYNONYMS = [
    {"tcc", "clt", "cldtot", "tcdc", "totalcloudcover"},
    {"lcc", "cll", "cldlow", "lcdc", "lowcloudcover"},
    {"mcc", "clm", "cldmed", "mcdc", "mediumcloudcover"},
    {"hcc", "clh", "cldhgh", "hcdc", "highcloudcover"},
]
_NEAR_SURFACE_SYNONYMS = [
    {"t2m", "2t", "t2", "tas", "trefht", "tmp2m", "2mtemperature"},
    {"u10", "u10m", "10u", "uas", "ugrd10m", "10mucomponentofwind"},
    {"v10", "v10m", "10v", "vas", "vgrd10m", "10mvcomponentofwind"},
]
_QUALIFIERS = r"max|min|^m[xn]|mean|anom|clim|std|spread|err|bias|trend|tend|diff"


def variable_of(channel: Channel) -> str:
    """Return a channel's name without the level that was added to it: t for t_850."""
    if channel.level is None:
        return channel.name
    return re.sub(rf"(.+)_{re.escape(f'{channel.level:g}')}(?=_|$)", r"\1", channel.name, count=1)


def is_near_surface(variable: str) -> bool:
    return any(text.spelling_key(variable) in names for names in _NEAR_SURFACE_SYNONYMS)


def has_same_qualifiers(a: str, b: str) -> bool:
    """Tell whether two names agree on being a maximum, an anomaly, an error and so on."""
    return set(re.findall(_QUALIFIERS, a.lower())) == set(re.findall(_QUALIFIERS, b.lower()))


def are_synonyms(a: Channel, b: Channel) -> bool:
    """Tell whether two names stand for one variable, as psl and msl do. Levels are not compared.

    A shared standard name is not enough: tasmax, tasmin, t2m and t are all air_temperature.
    """
    if not a.standard_name or _plain(a.standard_name) != _plain(b.standard_name):
        return False
    first, second = (text.spelling_key(variable_of(channel)) for channel in (a, b))
    if is_near_surface(first) or is_near_surface(second):
        return any({first, second} <= names for names in _NEAR_SURFACE_SYNONYMS)
    is_cloud_layer = any({first, second} & names for names in _CLOUD_SYNONYMS)
    if is_cloud_layer and a.standard_name == "cloud_area_fraction":
        return any({first, second} <= names for names in _CLOUD_SYNONYMS)
    if not has_same_qualifiers(first, second):
        return False
    if re.findall(r"\d+", first) != re.findall(r"\d+", second):
        return False
    if a.vertical and b.vertical and (a.vertical.is_pressure or b.vertical.is_pressure):
        return True
    # A name that adds a word to another, as sst_smoothed does, is derived from it.
    words = [set(variable_of(channel).lower().split("_")) for channel in (a, b)]
    is_derived = words[0] < words[1] or words[1] < words[0]
    is_in_a_layer = a.vertical and b.vertical and re.search(_IN_A_LAYER, a.standard_name)
    return bool(is_in_a_layer or re.search(_SELF_LOCATING, a.standard_name)) and not is_derived


def implies_level(channel: Channel, level: Level) -> bool:
    """Tell whether a channel needs no coordinate to be on `level`, as z500, t2m and msl do not."""
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", channel.name)]
    if level.value in numbers or any(level.equals(Level(n, "hPa")) for n in numbers):
        return True
    is_located = is_near_surface(channel.name) or re.search(_SELF_LOCATING, channel.standard_name)
    return bool(is_located) and not level.is_pressure


def measure_different_things(a: Channel, b: Channel) -> bool:
    """Tell whether both have a standard name, and these disagree."""
    return len({_plain(a.standard_name), _plain(b.standard_name)} - {""}) > 1


def _plain(standard_name: str) -> str:
    """Return one form for CF's aliases, and for the quantities that convert into each other."""
    name = standard_name.replace("mean_sea_level", "sea_level").removeprefix("grid_")
    return name.replace("geopotential_height", "geopotential")
