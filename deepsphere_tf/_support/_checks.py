"""Checks of arguments, with messages that quote what was received."""

import difflib
import importlib
import numbers
from collections.abc import Iterable
from types import ModuleType


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int. Raise unless it is an integer from `least` to `most`, inclusive."""
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and int(value) >= least
        and (most is None or int(value) <= most)
    ):
        return int(value)
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise ValueError(f"Expected `{name}` to be a whole number {bounds}. Received {value!r}.")


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    """Return `value` if it is among the choices. Otherwise raise, and suggest the closest."""
    choices = list(choices)
    if value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"Expected {name} to be one of {', '.join(choices)}. Received {value!r}.{hint}"
    )


def optional_module(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module}, which comes with the `{extra}` extra. "
            f'In a clone of deepsphere-tf, run: pip install ".[{extra}]"'
        ) from error
