"""NOAA's list of stations."""

import re

import pandas as pd

from deepsphere_tf._support import say
from deepsphere_tf.io import Member, text

STATION_ID = r"[A-Za-z]{2}[A-Za-z0-9][\w-]{8}"

_NUMBER = r"([-+]?\d*[.,]?\d+)"
_STATION_LINE = re.compile(rf'"?({STATION_ID})' + rf'"?[\s;,]+?"?{_NUMBER}(?=[\s;,"]|$)' * 3)
_LIKE_A_STATION = re.compile(r'^"?[A-Za-z]{2}\w*\d\d|\d\.\d{4} ')
_NO_ELEVATION = -999
_NO_POSITION = -9999
_COLUMN_ENDS = 20, 30, 37  # Where latitude, longitude and elevation end in NOAA's layout.


def is_station_list(name: str) -> bool:
    return name.lower().startswith("ghcnd-stations.")


def read_stations(member: Member) -> pd.DataFrame:
    """Read `ghcnd-stations.txt` into a table indexed by station id.

    Its columns are `lat` and `lon` in degrees, and `elevation` in metres (NaN if unknown).
    """
    rows: dict[str, tuple[float, float, float | None]] = {}
    without_position, titles = [], set()
    with text.open_lines(member) as lines:
        for number, line in enumerate(map(str.strip, lines), 1):
            where, match = f"{member.label}, line {number}", _STATION_LINE.match(line)
            if match is None:
                if line.startswith("#") or line in titles or not line.strip(',;"\t'):
                    continue
                if rows or _LIKE_A_STATION.search(line):
                    raise ValueError(
                        f"{where}: expected a station's id, latitude, longitude and elevation. "
                        f"Found {line[:50]!r}."
                    )
                titles.add(line)
                continue
            station, position = match[1].upper(), _parse_position(match, where)
            if position is None:
                without_position.append(station)
            elif rows.setdefault(station, position) != position:
                raise ValueError(f"{where}: {station} has another position further up.")
    if without_position:
        say(f"{member.label}: left out stations without a position: {', '.join(without_position)}.")
    if not rows:
        raise ValueError(f"{member.label}: the file lists no station with a position.")
    return pd.DataFrame(list(rows.values()), list(rows), ["lat", "lon", "elevation"], float)


def merge_station_lists(lists: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Merge the station lists of several files. Raise if they disagree about a position."""
    rows = pd.concat(lists, names=["file", "station"]).reset_index()
    rows = rows.drop_duplicates(["station", "lat", "lon", "elevation"]).set_index("station")
    if rows.index.has_duplicates:
        station = rows.index[rows.index.duplicated()][0]
        files = " and ".join(rows.file[station])
        raise ValueError(f"{files} disagree about where {station} is. Keep one of the lists.")
    return rows.drop(columns="file").rename_axis(None)


def _parse_position(match: re.Match[str], where: str) -> tuple[float, float, float | None] | None:
    """Return latitude, longitude and elevation, or None if the position is marked as missing."""
    lat, lon, elevation = (float(part.replace(",", ".")) for part in match.groups()[1:])
    aligned = (match.end(2), match.end(3)) == _COLUMN_ENDS[:2]
    if aligned and len(match.string) < _COLUMN_ENDS[2]:
        raise ValueError(f"{where}: expected an elevation up to column 37. The line is truncated.")
    if _NO_POSITION in (lat, lon):
        return None
    if abs(lat) > 90 or abs(lon) > 360:
        raise ValueError(
            f"{where}: expected a latitude within -90..90, then a longitude. Found {lat} and {lon}."
        )
    return lat, lon, elevation if elevation > _NO_ELEVATION else None
