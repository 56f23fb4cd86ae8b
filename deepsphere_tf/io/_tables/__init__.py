"""Text, dates and tables, as people save them."""

from deepsphere_tf.io._tables import _text as text
from deepsphere_tf.io._tables._dates import parse_date
from deepsphere_tf.io._tables._points import read_points
from deepsphere_tf.io._tables._text import NotATableError

__all__ = ["NotATableError", "parse_date", "read_points", "text"]
