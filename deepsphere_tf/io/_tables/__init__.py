"""Text, dates and tables, as people save them."""

from deepsphere_tf.io._tables import _text as text
from deepsphere_tf.io._tables._dates import parse_date, parse_time
from deepsphere_tf.io._tables._points import channel, read_places, read_points
from deepsphere_tf.io._tables._text import NotATableError

__all__ = [
    "NotATableError",
    "channel",
    "parse_date",
    "parse_time",
    "read_places",
    "read_points",
    "text",
]
