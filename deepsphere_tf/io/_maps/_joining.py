"""Which files are read as one: the tiles of a globe, the variables of a series, its constants."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import hashlib
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from deepsphere_tf._support import Skipped, ordered_map
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._grid import GridMaps
from deepsphere_tf.io._maps._opening import Opener, form_of, open_grid, portable_opener, tile_sets
from deepsphere_tf.io._maps._variables import are_synonyms, variable_of
from deepsphere_tf.io._tables import text

Files = tuple[Path, ...]

WITHOUT_PARTNER = "at whose times another variable has no file"
_CMIP_MEMBER = re.compile(r"(?<![a-z\d])r\d+i\d+p\d+(f\d+)?")


@dataclasses.dataclass(frozen=True)
class _Header:
    """What one file holds, or the six tiles of one globe."""

    paths: Files
    channels: tuple[Channel, ...] = ()
    """Those with data. Empty if the file is no grid, or cannot be read."""
    steps: int = 1
    span: tuple[str, str] | None = None
    """Its first and its last time."""
    key: object = None
    """Equal for files with the same grid and the same times."""
    is_surface: bool = False
    is_mesh: bool = False
    """Whether it holds no data, but describes the grid of other files."""

    @functools.cached_property
    def variables(self) -> frozenset[tuple[str, float | None]]:
        return frozenset((channel.name, channel.level) for channel in self.channels)

    def is_like(self, other: _Header) -> bool:
        """Tell whether two files have a variable in common, perhaps under two names."""
        return any(
            a.level == b.level or a.level is None or b.level is None or a.level_unit != b.level_unit
            for a in self.channels
            for b in other.channels
            if text.spelling_key(a.name) == text.spelling_key(b.name) or are_synonyms(a, b)
        )


def together(
    paths: Sequence[Path], skipped: Skipped | None = None, wanted: Collection[str] = ()
) -> list[Files]:
    """Group the files that are read as one. Every other file is a group of its own.

    A group begins with a file that no other has, and gives the steps of that one.

    Args:
        paths: Files of any format.
        skipped: Gets the files that are in no group.
        wanted: The names of the channels to read, if not all are.
    """
    skipped = skipped or Skipped()
    units = globes(paths)
    if len(units) == 1 and not units[0][1:]:
        return units
    headers = list(ordered_map(functools.partial(_header, portable_opener()), units))
    meshes = [h for h in headers if h.is_mesh] if not all(h.is_mesh for h in headers) else []
    for path in _paths_of(meshes):
        skipped.add(path, "that only describe the grid")
    headers = [header for header in headers if not (meshes and header.is_mesh)]
    constants = _constants_among(headers)
    others = _side_by_side([h for h in headers if h.paths not in constants])
    joined = _across_folders(others, skipped, wanted)
    beside = _families(constants.values())
    return [
        (*group, *_paths_of(_closest(group[0], own) for own in beside if is_dated))
        for group, is_dated in joined
    ]


def globes(paths: Sequence[Path]) -> list[Files]:
    """Group the six tiles of each cubed sphere. Raise if one of several spheres lacks a tile."""
    sets = tile_sets([path for path in paths if grids.tile_of(path)])
    whole = [own for own in sets if own[1:] and form_of(own[0]) == "grid"]
    if not (whole and _is_globe(whole[0])):
        return [(path,) for path in paths]
    numbers = {tile[1] for path in whole[0] if (tile := grids.tile_of(path))}
    for path, *others in sets:
        if not others and (tile := grids.tile_of(path)) and tile[1] in numbers:
            raise ValueError(f"{path}: expected six tiles under this name. Some are missing.")
    set_of = {path: own for own in whole for path in own}
    return list(dict.fromkeys(set_of.get(path, (path,)) for path in paths))


def _is_globe(tiles: Files) -> bool:
    # A file that fails here fails again when it is read, and is reported then.
    with contextlib.suppress(OSError, ValueError), contextlib.ExitStack() as stack:
        files = [stack.enter_context(open_grid(path)) for path in tiles]
        return grids.covers_globe([file.gridded()[0][1] for file in files])
    return False


def _header(opener: Opener, paths: Files) -> _Header:
    if not (paths[0].exists() and form_of(paths[0]) == "grid"):
        return _Header(paths)
    # A file that fails here fails again when it is read, and is reported then.
    with contextlib.suppress(OSError, ValueError), opener(paths) as file:
        assert isinstance(file, GridMaps)
        channels = tuple(channel for channel in file.channels.values() if not channel.auxiliary)
        span = (min(file.times), max(file.times)) if file.times else None
        key = file.grid.digest, file.steps, _digest(file.times)
        is_surface = file.stations() is not None
        return _Header(paths, channels, file.steps, span, key, is_surface, file.is_only_grid)
    with contextlib.suppress(OSError, ValueError), open_grid(paths[0]) as other:
        is_mesh = grids.may_be_mesh(paths[0]) and not other.has_grid() and bool(other.positions())
        return _Header(paths, is_mesh=is_mesh)
    return _Header(paths)


def _digest(times: list[str] | None) -> str:
    return hashlib.sha256(" ".join(times or ()).encode()).hexdigest()


def _paths_of(headers: Iterable[_Header]) -> Files:
    return tuple(path for header in headers for path in header.paths)


def _families(headers: Iterable[_Header]) -> list[list[_Header]]:
    """Group files by their variables."""
    families: list[list[_Header]] = []
    family_of: dict[frozenset, list[_Header]] = {}
    for header in headers:
        if header.variables not in family_of:
            alike = (own for own in families if header.is_like(own[0]))
            family_of[header.variables] = next(alike, [])
            families += [] if family_of[header.variables] else [family_of[header.variables]]
        family_of[header.variables].append(header)
    return families


def _constants_among(headers: list[_Header]) -> dict[Files, _Header]:
    """Return the files with one map, of variables that no series has, if there is a series."""
    constants, series = dict[Files, _Header](), False
    for family in _families(header for header in headers if header.channels):
        spans = {header.span for header in family}
        if all(header.steps == 1 for header in family) and len(spans) == 1:
            constants |= {header.paths: header for header in family}
        else:
            series = series or any(spans)
    if series:
        return constants
    undated = {paths: header for paths, header in constants.items() if not header.span}
    return undated if len(undated) < len(constants) else {}


def _side_by_side(headers: list[_Header]) -> list[_Header]:
    """Join the files that share a folder, a grid and their times, and no variable."""
    alike = collections.defaultdict(list)
    for header in headers:
        is_joinable = header.span or header.is_surface
        alike[(header.paths[0].parent, header.key) if is_joinable else header.paths].append(header)
    joined = []
    for members in alike.values():
        variables = [header.variables for header in members]
        if members[1:] and len(frozenset().union(*variables)) == sum(map(len, variables)):
            channels = tuple(channel for header in members for channel in header.channels)
            members = [dataclasses.replace(members[0], paths=_paths_of(members), channels=channels)]
        joined += members
    return joined


def _across_folders(
    headers: list[_Header], skipped: Skipped, wanted: Collection[str]
) -> list[tuple[Files, bool]]:
    """Give each file of the variable with the most files those of the others at its times."""
    families = _families(header for header in headers if header.span)
    if len(families) < 2:
        return [(header.paths, bool(header.span)) for header in headers]
    names = {name.lower() for name in wanted}
    if chosen := [own for own in families if names & _names_in(own[0])]:
        for path in _paths_of(h for own in families if own not in chosen for h in own):
            skipped.add(path, "of variables that are not asked for")
        families = chosen
    leader = max(families, key=len)
    groups, used = [], set[Path]()
    for header in leader:
        partners = [_partners(header, own) for own in families if own is not leader]
        if all(partners):
            groups.append((*header.paths, *_paths_of(h for own in partners for h in own)))
            used.update(groups[-1])
    if not groups:
        spans = (f"{own[0].channels[0].name} {_span_of(own)}" for own in families)
        raise ValueError(
            f"{leader[0].paths[0]}: the variables of the files have no time in common: "
            f"{'; '.join(spans)}. Choose those to read with data.inputs."
        )
    for path in _paths_of(header for own in families for header in own):
        if path not in used:
            skipped.add(path, WITHOUT_PARTNER)
    return [(group, True) for group in groups] + [(h.paths, False) for h in headers if not h.span]


def _names_in(header: _Header) -> set[str]:
    names = {name.lower() for c in header.channels for name in (c.name, variable_of(c))}
    return names | {f"{c.name}_{c.level:g}".lower() for c in header.channels if c.level}


def _span_of(family: list[_Header]) -> str:
    times = [time for header in family for time in header.span or ()]
    return f"from {min(times)} to {max(times)}"


def _partners(header: _Header, family: list[_Header]) -> list[_Header]:
    """Return the files of another variable that overlap a file's times, and are of its run."""
    assert header.span
    (first, last), path = header.span, header.paths[0]
    timely = [h for h in family if h.span and h.span[0] <= last and first <= h.span[1]]
    if member := _CMIP_MEMBER.search(path.name):
        others = ((h, _CMIP_MEMBER.search(h.paths[0].name)) for h in timely)
        timely = [h for h, own in others if not own or own[0] == member[0]]
    # Several runs may cover one time. Files that merely share their first and last step do not.
    spans = [h.span for h in timely if h.span]

    def rivals(span: tuple[str, str]) -> list[_Header]:
        pairs = zip(timely, spans, strict=True)
        return [h for h, own in pairs if own == span or (own[0] < span[1] and span[0] < own[1])]

    return [h for h, span in zip(timely, spans, strict=True) if h is _closest(path, rivals(span))]


def _closest(path: Path, candidates: list[_Header]) -> _Header:
    """Return the file whose path has the most words in common with another's, dates aside."""
    if len(candidates) == 1:
        return candidates[0]
    shared = [len(_words(path) & _words(header.paths[0])) for header in candidates]
    best, *ties = (h for h, count in zip(candidates, shared, strict=True) if count == max(shared))
    if ties:
        raise ValueError(
            f"{path}: both {best.paths[0]} and {ties[0].paths[0]} could hold its "
            f"{best.channels[0].name}. Keep one of them, or name each run's files alike."
        )
    return best


def _words(path: Path) -> set[str]:
    return {word for word in re.split(r"[/_.-]", path.as_posix()) if not re.match(r"\d{4}", word)}
