"""Reading text, dates and tables in the many forms that editors and spreadsheets save."""

from deepsphere_tf.io._tables import _text as text
from deepsphere_tf.io._tables._dates import parse_date, parse_time, time_in_header
from deepsphere_tf.io._tables._points import channel, column_role, read_places, read_points
from deepsphere_tf.io._tables._text import NotATableError

__all__ = [
    "NotATableError",
    "channel",
    "column_role",
    "parse_date",
    "parse_time",
    "read_places",
    "read_points",
    "text",
    "time_in_header",
]
