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
_COLUMN_ENDS = 20, 30, 37  # Of the three numbers, in NOAA's own layout.


def is_station_list(name: str) -> bool:
    return name.lower().startswith("ghcnd-stations.")


def read_stations(member: Member) -> pd.DataFrame:
    """`lat`, `lon` and `elevation` (NaN if unknown) by station id, from `ghcnd-stations.txt`."""
    rows: dict[str, tuple[float, float, float | None]] = {}
    unplaced, titles = [], set()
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
            station, place = match[1].upper(), _place(match, where)
            if place is None:
                unplaced.append(station)
            elif rows.setdefault(station, place) != place:
                raise ValueError(f"{where}: {station} has another position further up.")
    if unplaced:
        say(f"{member.label}: left out for want of a position: {', '.join(unplaced)}.")
    if not rows:
        raise ValueError(f"{member.label}: expected a list of stations. Found none.")
    return pd.DataFrame(list(rows.values()), list(rows), ["lat", "lon", "elevation"], float)


def joined(lists: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One list from those of several files, which must agree."""
    rows = pd.concat(lists, names=["file", "station"]).reset_index()
    rows = rows.drop_duplicates(["station", "lat", "lon", "elevation"]).set_index("station")
    if rows.index.has_duplicates:
        station = rows.index[rows.index.duplicated()][0]
        files = " and ".join(rows.file[station])
        raise ValueError(f"{files} disagree about where {station} is. Keep one of the lists.")
    return rows.drop(columns="file").rename_axis(None)


def _place(match: re.Match[str], where: str) -> tuple[float, float, float | None] | None:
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
