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
    """`value` as the type of the dataclass's field: 3 may be a float, but "3" is no number."""
    wanted = _type_of(kind, name)
    if typing.get_origin(wanted) is Literal and isinstance(value, str):
        return one_of(f"`{name}`", value, map(str, typing.get_args(wanted)))
    try:
        return msgspec.convert(as_json(value), wanted, dec_hook=lambda own, plain: own(plain))
    except (msgspec.ValidationError, TypeError) as error:
        usual = next(field.default for field in dataclasses.fields(kind) if field.name == name)
        expected = f"of the type {wanted.__name__ if type(wanted) is type else wanted}"
        if usual not in (None, dataclasses.MISSING):
            expected = f"a value like {json.dumps(as_json(usual))}"
        raise ValueError(f"Expected `{name}` to be {expected}. Received {value!r}.") from error


def _type_of(kind: type, name: str) -> Any:
    """Only this field's annotation is resolved: those that TFDS's classes add cannot be."""
    owner = next(base for base in kind.__mro__ if name in inspect.get_annotations(base))
    alone = types.SimpleNamespace(__annotations__={name: inspect.get_annotations(owner)[name]})
    return typing.get_type_hints(alone, vars(sys.modules[owner.__module__]))[name]


def as_json(value: Any) -> Any:
    """The value as it reads back from a JSON file: tuples and arrays are lists."""

    def plain(other: Any) -> Any:
        if isinstance(other, enum.Enum):
            return other.value
        return other.tolist() if hasattr(other, "tolist") else str(other)

    return json.loads(json.dumps(value, default=plain))
