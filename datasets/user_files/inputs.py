"""Choosing the model's input: its pixels, and its channels with their units and spins."""

from __future__ import annotations

import dataclasses

from deepsphere_tf._sources import Survey, reconciled
from deepsphere_tf._support import one_of, say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs import EarlierModel, Source, Target
from deepsphere_tf.samplings import Healpix, Sampling, checked_spins


def input_layout(
    survey: Survey, source: Source, target: Target, opener: maps.Opener
) -> maps.Layout:
    """Return the model's input: that of an earlier model, or else one that suits the files."""
    options, earlier = source.options, source.earlier_model
    layout = maps.Layout(
        survey.kind, _sampling(survey, source).get_config(), (), frame=survey.frame
    )
    if earlier and earlier.channels:
        return _as_earlier(layout, earlier, source, target)
    layout = dataclasses.replace(layout, channels=_chosen_channels(survey, source, target))
    channels = reconciled(layout, survey.headers.values(), opener)
    if earlier and earlier.channel_count != len(channels):
        raise ValueError(
            f"{survey.label}: expected {earlier.channel_count} channels, as the model to start "
            f"from has. Received {', '.join(layout.names)}. Choose with --set data.inputs=A,B."
        )
    if options.spins is not None:
        spins = checked_spins(options.spins, len(channels), "data.spins")
        channels = [dataclasses.replace(c, spin=s) for c, s in zip(channels, spins, strict=True)]
    elif not earlier:
        channels = maps.with_spins(channels, survey.spins)
        if survey.kind == "sky" and (alone := maps.unpaired_components(channels)):
            say(
                f"{survey.label}: {', '.join(alone)} are taken for scalars. If they are pairs of "
                "shear or polarisation, put each pair side by side in data.inputs, and give its "
                "two channels a 2 in data.spins."
            )
    return dataclasses.replace(layout, channels=tuple(maps.with_one_unit_a_pair(channels)))


def _sampling(survey: Survey, source: Source) -> Sampling:
    options, earlier = source.options, source.earlier_model
    if earlier is None:
        return survey.sampling(options.nside)
    sampling = Sampling.from_config(earlier.pixels)
    if isinstance(sampling, Healpix) and earlier.movable and not sampling.is_whole_sky:
        sampling = survey.sampling(sampling.nside)
    if earlier.is_fine_tuned and (
        options.nside not in (0, sampling.effective_nside) or options.spins
    ):
        raise ValueError("Remove data.nside and data.spins: they are those of `from`.")
    return sampling


def _as_earlier(
    layout: maps.Layout, earlier: EarlierModel, source: Source, target: Target
) -> maps.Layout:
    """Return the layout with the channels and the history of an earlier model."""
    channels, names = earlier.channels, maps.names(source.options.inputs)
    # To fine-tune, data.inputs are the files' names for the model's channels.
    if earlier.is_fine_tuned and names and sorted(names) != sorted(c.name for c in channels):
        if len(names) != len(channels):
            wanted = ", ".join(channel.name for channel in channels)
            raise ValueError(f"Expected data.inputs for {wanted}. Received {names}.")
        pairs = zip(names, channels, strict=True)
        channels = tuple(maps.Channel(name, old.unit, spin=old.spin) for name, old in pairs)
    for name in target.withheld_channels():
        if name.lower() in (channel.name.lower() for channel in channels):
            raise ValueError(
                f"{source.label}: {name} holds the target, but the model reads it as an input. "
                "Choose another data.target."
            )
    frame = layout.frame if earlier.frame is None else earlier.frame
    return dataclasses.replace(
        layout, channels=channels, frame=frame, history=earlier.history, spacing=earlier.spacing
    )


def _chosen_channels(survey: Survey, source: Source, target: Target) -> tuple[maps.Channel, ...]:
    """Return the channels that `data.inputs` names, or else all that hold data."""
    withheld = target.withheld_channels()
    named = [
        name for name in maps.names(source.options.inputs) if name not in target.other_inputs()
    ]
    names = list(
        dict.fromkeys(
            [*(named or _usual_inputs(survey, source, target)), *target.required_channels()]
        )
    )
    if not names or {*names} & {*withheld}:
        raise ValueError(
            f"{survey.label}: expected inputs other than the labels. Received "
            f"{', '.join(names or survey.channels)}."
        )
    what = f"a variable of {survey.label}"
    return tuple(survey.channels[one_of(what, name, survey.channels)] for name in names)


def _usual_inputs(survey: Survey, source: Source, target: Target) -> list[str]:
    of_grid = [name for name, channel in survey.channels.items() if channel.auxiliary]
    if unread := [name for name in of_grid if name not in target.required_channels()]:
        say(f"{survey.label}: left out {', '.join(unread)}, which describe the grid or its steps.")
    usual = survey.usual_inputs(with_size=target.depends_on_size and not source.earlier_model)
    return [channel.name for channel in usual if channel.name not in target.withheld_channels()]
