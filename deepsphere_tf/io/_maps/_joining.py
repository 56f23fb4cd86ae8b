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

from deepsphere_tf._support import Skipped, ordered_map, say
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._grid import GridMaps
from deepsphere_tf.io._maps._opening import Opener, form_of, open_grid, portable_opener, tile_sets
from deepsphere_tf.io._maps._surfaces import hemisphere_of
from deepsphere_tf.io._maps._variables import are_synonyms, variable_of
from deepsphere_tf.io._tables import text

Files = tuple[Path, ...]

WITHOUT_PARTNER = "at whose times another variable has no file"
_RUN_ATTRIBUTES = "source_id", "model_id", "experiment_id"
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
    run: tuple[str, ...] = ()
    """Its model, experiment and member, as far as CMIP's attributes or its name tell them."""
    is_surface: bool = False
    is_mesh: bool = False
    """Whether it holds no data, but describes the grid of other files."""

    @functools.cached_property
    def variables(self) -> frozenset[tuple[str, float | None]]:
        return frozenset((channel.name, channel.level) for channel in self.channels)

    @functools.cached_property
    def words(self) -> set[str]:
        """The words of its path, without its own dates."""
        path = self.paths[0].as_posix()
        if self.span:
            first, last = (int(time[:-15]) for time in self.span)
            years = "|".join(f"{year:04d}" for year in {first - 1, first, last, last + 1})
            path = re.sub(rf"(?<!\d)({years})([-_T]?\d\d){{0,5}}(?!\d)", "", path)
        return {*re.split(r"[/_.-]", path)}

    def likeness(self, other: _Header) -> int:
        return len(self.words & other.words)

    def may_share_run(self, other: _Header) -> bool:
        return all(a == b for a, b in zip(self.run, other.run, strict=True) if a and b)

    def is_rival(self, other: _Header) -> bool:
        """Tell whether two files cover the same times. To share only an end is not enough."""
        a, b = self.span, other.span
        return a == b or bool(a and b and a[0] < b[1] and b[0] < a[1])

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
        (*group, *_paths_of(_closest(first, own) for own in beside if first.span))
        for group, first in joined
    ]


def globes(paths: Sequence[Path]) -> list[Files]:
    """Group the six tiles of each cubed sphere. Raise if one of several spheres lacks a tile."""
    sets = tile_sets([path for path in paths if grids.tile_of(path)])
    whole = [own for own in sets if own[1:] and form_of(own[0]) == "grid"]
    if not (whole and _is_globe(whole[0])):
        numbers = {tile[1] for path, *_ in sets if (tile := grids.tile_of(path))}
        if not whole and len(numbers) == 5 and numbers < {*range(1, 7)}:
            say(f"Warning: {sets[0][0]} is one of only five tiles, so each is read by itself.")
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
        member = _CMIP_MEMBER.search(paths[0].name)
        run = (
            *(str(file.attrs.get(name, "")) for name in _RUN_ATTRIBUTES),
            member[0] if member else "",
        )
        is_surface = file.stations() is not None
        return _Header(paths, channels, file.steps, span, key, run, is_surface, file.is_only_grid)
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
        path, key = header.paths[0], (header.key, header.run)
        place = hemisphere_of(path) if header.is_surface else path.parent if header.span else path
        alike[place, key].append(header)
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
) -> list[tuple[Files, _Header]]:
    """Give each file of the variable with the most files those of the others at its times."""
    families = _families(header for header in headers if header.span)
    if len(families) < 2:
        return [(header.paths, header) for header in headers]
    names = {name.lower() for name in wanted}
    # The name z_500 lasts only while z is also read on its other level.
    names |= {c.name.lower() for own in families for c in own[0].channels if _at_level(c) in names}
    if chosen := [own for own in families if names & _names_in(own[0])]:
        for path in _paths_of(h for own in families if own not in chosen for h in own):
            skipped.add(path, "of variables that are not asked for")
        families = chosen
    leader = max(families, key=len)
    groups, used = [], set[Path]()
    for header in leader:
        partners = [_partners(header, leader, own) for own in families if own is not leader]
        if all(partners):
            groups.append(((*header.paths, *_paths_of(h for own in partners for h in own)), header))
            used.update(groups[-1][0])
    if not groups:
        spans = (f"{own[0].channels[0].name} {_span_of(own)}" for own in families)
        raise ValueError(
            f"{leader[0].paths[0]}: the variables of the files have no time in common, or are of "
            "other runs: "
            f"{'; '.join(spans)}. Choose those to read with data.inputs."
        )
    for path in _paths_of(header for own in families for header in own):
        if path not in used:
            skipped.add(path, WITHOUT_PARTNER)
    return groups + [(header.paths, header) for header in headers if not header.span]


def _names_in(header: _Header) -> set[str]:
    return {name.lower() for c in header.channels for name in (c.name, variable_of(c))}


def _at_level(channel: Channel) -> str:
    return f"{channel.name}_{channel.level or 0:g}".lower()


def _span_of(family: list[_Header]) -> str:
    times = [time for header in family for time in header.span or ()]
    return f"from {min(times)} to {max(times)}"


def _partners(header: _Header, own_family: list[_Header], family: list[_Header]) -> list[_Header]:
    """Return the files of another variable that overlap a file's times, and are of its run."""
    assert header.span
    first, last = header.span
    timely = [h for h in family if h.span and h.span[0] <= last and first <= h.span[1]]
    timely = [h for h in timely if header.may_share_run(h)]
    # A file that is more like that of another run belongs to that run, whatever this one lacks.
    others = [h for h in own_family if h.is_rival(header)]
    timely = [h for h in timely if h.likeness(header) >= max(map(h.likeness, others))]
    return [h for h in timely if h is _closest(header, [*filter(h.is_rival, timely)])]


def _closest(header: _Header, candidates: list[_Header]) -> _Header:
    """Return the file whose path is most like another's."""
    highest = max(map(header.likeness, candidates))
    best, *ties = (h for h in candidates if header.likeness(h) == highest)
    if ties:
        raise ValueError(
            f"{header.paths[0]}: both {best.paths[0]} and {ties[0].paths[0]} could hold its "
            f"{best.channels[0].name}. Keep one of them, or put each run in a folder of its own."
        )
    return best
