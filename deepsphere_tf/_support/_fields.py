"""Checking users' settings against the typed fields of a dataclass."""

import dataclasses
import enum
import inspect
import json
import sys
import types
import typing
from typing import Any, Literal

import msgspec

from deepsphere_tf._support._checks import one_of


def field_value(kind: type, name: str, value: Any) -> Any:
    """Convert `value` to the type of the field `name` of the dataclass `kind`, or raise.

    The conversion is strict: 3 may become a float, but "3" is not a number.
    """
    field_type = _field_type(kind, name)
    if typing.get_origin(field_type) is Literal and isinstance(value, str):
        return one_of(f"`{name}`", value, map(str, typing.get_args(field_type)))
    try:
        return msgspec.convert(as_json(value), field_type, dec_hook=lambda cls, raw: cls(raw))
    except (msgspec.ValidationError, TypeError) as error:
        default = next(field.default for field in dataclasses.fields(kind) if field.name == name)
        expected = f"of the type {field_type.__name__ if type(field_type) is type else field_type}"
        if default not in (None, dataclasses.MISSING):
            expected = f"a value like {json.dumps(as_json(default))}"
        raise ValueError(f"Expected `{name}` to be {expected}. Received {value!r}.") from error


def _field_type(kind: type, name: str) -> Any:
    """Resolve one field's annotation. Resolving them all fails on those that TFDS's classes add."""
    owner = next(base for base in kind.__mro__ if name in inspect.get_annotations(base))
    holder = types.SimpleNamespace(__annotations__={name: inspect.get_annotations(owner)[name]})
    return typing.get_type_hints(holder, vars(sys.modules[owner.__module__]))[name]


def as_json(value: Any) -> Any:
    """Return `value` as it would read back from JSON: tuples and arrays become lists."""

    def encode(item: Any) -> Any:
        if isinstance(item, enum.Enum):
            return item.value
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.loads(json.dumps(value, default=encode))
