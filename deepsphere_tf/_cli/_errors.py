"""Errors and warnings as one line each."""

import re
import sys
from typing import Any

from deepsphere_tf._support import say

_USER_ERRORS = ValueError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError


def is_user_error(error: BaseException | None) -> bool:
    """Tell whether an error's cause lies in the user's files, settings or machine."""
    tf = sys.modules.get("tensorflow")
    while error is not None:
        if isinstance(error, _USER_ERRORS) or (tf and isinstance(error, tf.errors.OpError)):
            return True
        error = error.__cause__
    return False


def show_error(error: BaseException) -> None:
    say(f"error: {_one_line(error) or type(error).__name__}")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {_one_line(message)}")


def _one_line(message: object) -> str:
    """Join a message's lines, and drop Keras's bold type and TensorFlow's op names in braces."""
    return re.sub(r"\s*\n\s*", " ", re.sub(r"\x1b\[[01]m|\{\{.*?\}\} ?", "", str(message))).strip()
