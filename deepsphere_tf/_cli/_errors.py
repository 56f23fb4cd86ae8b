"""Errors and warnings as one line each."""

import re
import sys
from typing import Any

from deepsphere_tf._support import say

_USERS = ValueError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError


def is_users(error: BaseException | None) -> bool:
    """Whether its cause lies in the user's files, settings or machine, and not in our code."""
    tf = sys.modules.get("tensorflow")
    while error is not None:
        if isinstance(error, _USERS) or (tf and isinstance(error, tf.errors.OpError)):
            return True
        error = error.__cause__
    return False


def show_error(error: BaseException) -> None:
    say(f"error: {_one_line(error) or type(error).__name__}")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {_one_line(message)}")


def _one_line(message: object) -> str:
    """Keras sets parts of its messages in bold, and TensorFlow names its ops in braces."""
    return re.sub(r"\s*\n\s*", " ", re.sub(r"\x1b\[[01]m|\{\{.*?\}\} ?", "", str(message))).strip()
