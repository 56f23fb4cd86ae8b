"""NOAA's list of stations."""

import re

import pandas as pd

from deepsphere_tf.io import Member, text

STATION_ID = r"[A-Za-z]{2}[A-Za-z0-9][\w-]{8}"

_NUMBER = r"([-+]?\d*[.,]?\d+)"
_STATION_LINE = re.compile(rf'"?({STATION_ID})' + rf'"?[\s;,]+?"?{_NUMBER}(?=[\s;,"]|$)' * 3)
_NO_ELEVATION = -999


def is_station_list(name: str) -> bool:
    return name.lower().startswith("ghcnd-stations.")


def read_stations(member: Member) -> pd.DataFrame:
    """`lat`, `lon` and `elevation` (NaN if unknown) by station id, from `ghcnd-stations.txt`."""
    rows = {}
    with text.open_lines(member) as lines:
        for number, line in enumerate(map(str.strip, lines), 1):
            match = _STATION_LINE.match(line)
            if match is None:
                # Titles, headers and comments do not begin with an id, which has digits.
                if not re.match(r'"?[A-Za-z]{2}\w*\d\d', line):
                    continue
                raise ValueError(
                    f"{member.label}, line {number}: expected a station's id, latitude, "
                    f"longitude and elevation. Found {line[:50]!r}."
                )
            lat, lon, elevation = (float(part.replace(",", ".")) for part in match.groups()[1:])
            if abs(lat) > 90 or abs(lon) > 360:
                raise ValueError(
                    f"{member.label}, line {number}: expected a latitude within -90..90, then a "
                    f"longitude. Found {lat} and {lon}."
                )
            rows[match[1].upper()] = lat, lon, elevation if elevation > _NO_ELEVATION else None
    if not rows:
        raise ValueError(f"{member.label}: expected a list of stations. Found none.")
    return pd.DataFrame(list(rows.values()), list(rows), ["lat", "lon", "elevation"], float)
