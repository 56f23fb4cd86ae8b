"""Where the target fields lie, and which pixels suit them and the inputs."""

from __future__ import annotations

import collections
import dataclasses
import functools
import operator
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepsphere_tf._support import one_of, ordered_map, say, track, whole_number
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._files import Opener
from deepsphere_tf.jobs._items import Item, Source
from deepsphere_tf.jobs._targets._target_folder import TargetFolder
from deepsphere_tf.samplings import Healpix, Sampling

_MAX_PIXELS = 2**20


def chosen_channels(
    file: maps.Maps, names: Sequence[str], paired: bool = False
) -> list[maps.Channel]:
    """Return the named channels in any letter case, or else all with data, perhaps `paired`.

    The name of a variable stands for all its levels.
    """
    channels = list(file.channels.values())
    chosen = [] if names else [c for c in channels if not (c.auxiliary or c.classes)]
    for name in names:
        matches = [c for c in channels if c.name == name] or [
            c for c in channels if name.lower() in (c.name.lower(), maps.variable_of(c).lower())
        ]
        what = f"data.target, unless it is a path such as ./targets, for {file.label},"
        chosen += matches or [file.channels[one_of(what, name, [*file.channels, *file.unused])]]
    if labels := [channel.name for channel in chosen if channel.classes]:
        raise ValueError(f"{file.label}: {labels[0]} holds classes. Learn those with `segment`.")
    if not chosen:
        raise ValueError(f"{file.label}: it has no field of numbers that could be the target.")
    return maps.with_spins(
        list({c.name: c for c in chosen}.values()), file.spins() if paired else ()
    )


@dataclasses.dataclass(frozen=True)
class _Header:
    steps: int
    times: list[str] | None
    names: set[str]
    members: list[str] | None


def with_target_files(source: Source, path: Path, names: Sequence[str]) -> list[Item]:
    """Give each item the step of a file at `path` that has its time, or else its file's name.

    Items without a target are left out.
    """
    folder = TargetFolder(path)
    if not folder.files:
        raise FileNotFoundError(f"{path}: data.target names it, but it holds no maps.")
    groups = maps.together(folder.files, wanted=names)
    results = ordered_map(functools.partial(_header, source.opener, tuple(names)), groups)
    headers = dict(zip(groups, track(results, "Surveying the targets", len(groups)), strict=True))
    if any({*names} <= header.names for header in headers.values()):
        headers = {paths: header for paths, header in headers.items() if {*names} <= header.names}
    group_of = {file: paths for paths in headers for file in paths}
    dated = [(t, paths, n) for paths, h in headers.items() for n, t in enumerate(h.times or ())]
    at_time = maps.steps_at({i.time for i in source.items if i.time}, [t for t, *_ in dated])
    steps = collections.Counter(item.paths for item in source.items)

    def places(item: Item) -> list[tuple[tuple[Path, ...], int]]:
        namesakes = [group_of[file] for file in folder.namesakes(item) if file in group_of]
        if not namesakes and len(headers) == len(steps) == 1:
            namesakes = list(headers)
        if item.time and dated:
            timely = [
                (paths, step)
                for _, paths, step in map(dated.__getitem__, at_time[item.time])
                if not (members := headers[paths].members) or members[step] == item.member
            ]
            return [place for place in timely if place[0] in namesakes] or timely
        for paths in namesakes:
            if headers[paths].steps != steps[item.paths]:
                raise ValueError(
                    f"{paths[0]} has {headers[paths].steps} steps, but {item.name} has "
                    f"{steps[item.paths]}. Without dates in both, they must have as many."
                )
        return [(paths, item.step) for paths in namesakes]

    items, lacking = [], []
    for item in source.items:
        if len(found := places(item)) > 1:
            raise ValueError(
                f"Both {found[0][0][0]} and {found[1][0][0]} could hold the target of {item.id}. "
                "Give each file of targets the name of its inputs, or keep each time once."
            )
        for paths, step in found:
            items.append(dataclasses.replace(item, target_files=paths, target_step=step))
        lacking += [] if found else [item.id]
    if not items:
        raise FileNotFoundError(
            f"{path}: no file there has the name or a time of an input, such as {lacking[0]}."
        )
    if lacking:
        say(f"Left out {len(lacking)} maps that have no target in {path}, such as {lacking[0]}.")
    return items


def _header(opener: Opener, names: tuple[str, ...], paths: tuple[Path, ...]) -> _Header:
    with opener(paths, wanted=names) as file:
        return _Header(file.steps, file.times, set(file.channels), file.members)


def with_pixels(
    inputs: maps.Layout, fields: maps.Layout, source: Source, names: Sequence[str], coarsen: int
) -> tuple[maps.Layout, maps.Layout]:
    """Return the layouts of the inputs and the targets, each on the points of its own files.

    Both come with the pixels that other jobs would use, or with those of an earlier model.
    """
    earlier, nside, item = source.earlier_model, source.options.nside, source.items[0]
    if coarsen:
        whole_number("data.coarsen", coarsen, 2)
    if earlier:
        coarse = inputs.sampling
        fine = Sampling.from_config(earlier.averaged_from) if earlier.averaged_from else None
        if coarsen and not (fine and maps.in_blocks(fine, coarsen) == coarse):
            raise ValueError(
                f"The model takes maps on {coarse}. data.coarsen={coarsen} is not its own."
            )
        pixels = earlier.fields.get("pixels", inputs.pixels)
        inputs = dataclasses.replace(inputs, averaged_from=earlier.averaged_from)
        return inputs, dataclasses.replace(fields, pixels=pixels)
    region = _footprint_of(inputs.sampling, source.finest_nside)
    with (
        source.opener(item.paths) as file,
        source.opener(item.target_files or item.paths, wanted=names) as target,
    ):
        target_region = target.footprint() if fields.kind != "sky" else region
        if fields.kind == "sky" and item.target_files:
            groups = list(dict.fromkeys(each.target_files for each in source.items))
            regions = ordered_map(functools.partial(_footprint, source.opener), groups)
            target_region = functools.reduce(operator.or_, regions)
        if fields.kind == inputs.kind == "sky":
            # An input beyond the target's mask may still tell of it.
            region, target_region = (
                one | other.at(one.nside)
                for one, other in [(region, target_region), (target_region, region)]
            )
        if inputs.kind == "points":  # All files have had a say in these.
            source_pixels = inputs.sampling
        else:
            source_pixels = _own_pixels(file, region, min(nside, region.nside))
        is_same_table = fields.kind == "points" and not item.target_files
        target_pixels = (
            source_pixels if is_same_table else _own_pixels(target, target_region, nside)
        )
    inputs = dataclasses.replace(inputs, pixels=source_pixels.get_config())
    if coarsen:
        blocks = maps.in_blocks(source_pixels, coarsen).get_config()
        inputs = dataclasses.replace(inputs, pixels=blocks, averaged_from=inputs.pixels)
    return inputs, dataclasses.replace(fields, pixels=target_pixels.get_config())


def _own_pixels(file: maps.Maps, footprint: maps.Footprint, nside: int) -> Sampling:
    """Return a file's own points. For a sky, too many points or a given `nside`, use HEALPix."""
    own = None if nside else file.own_sampling()
    if own is not None and own.size <= _MAX_PIXELS:
        return own
    return (footprint.at(nside) if nside else footprint.within(_MAX_PIXELS)).sampling


def _footprint(opener: Opener, paths: tuple[Path, ...]) -> maps.Footprint:
    with opener(paths) as file:
        return file.footprint()


def _footprint_of(sampling: Sampling, nside: int) -> maps.Footprint:
    """Return the footprint of a survey's pixels at the resolution of its files."""
    if isinstance(sampling, Healpix):
        return maps.Footprint(sampling.nside, np.unique(sampling.pixels // 4)).at(nside)
    return maps.Footprint.around(sampling.xyz, nside)
