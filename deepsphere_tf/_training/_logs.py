"""A run's history as CSV, as TensorBoard events and as a learning curve."""

from pathlib import Path

import pandas as pd
import tensorflow as tf
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deepsphere_tf._support import replacing, save_figure

EVENTS = "tensorboard/events.out.tfevents.history"


def write(folder: Path, history: list[dict[str, float]]) -> None:
    """Write history.csv, the TensorBoard events and learning_curve.png into `folder`.

    Each is rewritten from the whole history, so that a resumed run has no gap and no repeat.
    """
    table = pd.DataFrame(history, pd.RangeIndex(1, len(history) + 1, name="epoch"))
    with replacing(folder / "history.csv") as temporary:
        table.to_csv(temporary)

    event, summary = tf.compat.v1.Event, tf.compat.v1.Summary
    with (
        replacing(folder / EVENTS) as temporary,
        tf.io.TFRecordWriter(str(temporary)) as events,
    ):
        events.write(event(file_version="brain.Event:2").SerializeToString())
        for epoch, logs in enumerate(history, 1):
            values = [summary.Value(tag=name, simple_value=value) for name, value in logs.items()]
            events.write(event(step=epoch, summary=summary(value=values)).SerializeToString())

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(table["loss"], ".-", label="training")
    axes.plot(table["val_loss"], ".-", label="validation")
    axes.set(xlabel="epoch", ylabel="loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    save_figure(figure, folder / "learning_curve.png")
