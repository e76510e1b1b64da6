"""Dataclasses to JSON and back, by field name. A missing field takes its default, so formats can grow."""

import dataclasses
import enum
import functools
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from console.support.command import Command

T = TypeVar("T")
Decoder = Callable[[Any], Any]
_PLAIN = (types.NoneType, str, int, float)
_SEQUENCES = (list, tuple)


def encode(value: Any) -> Any:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Command):
        return value.line()
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, _SEQUENCES):
        return [encode(item) for item in value]
    return {name: encode(getattr(value, name)) for name in _field_names(value.__class__)}


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def decode(kind: type[T], value: Any) -> T:
    """Raises ValueError, naming the field, when `value` does not have the shape of `kind`."""
    result: T = _decoder(typing.cast(Any, kind))(value)
    return result


def _expect(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise ValueError(f"expected {kinds[0].__name__}, found {type(value).__name__}")
    return value


@functools.cache
def _decoder(kind: Any) -> Decoder:
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _optional(_decoder(args[0]))
    if origin is tuple and args[-1] is not ...:
        return _fixed_tuple([_decoder(arg) for arg in args])
    if origin in (tuple, list):
        return _sequence(origin, _decoder(args[0]))
    if origin in (dict, Mapping):
        return _mapping(_decoder(args[1]))
    if isinstance(kind, enum.EnumType):
        return kind
    if dataclasses.is_dataclass(kind):
        return _record(kind)
    if kind is Command:
        return lambda value: Command.parse(_expect(value, str))
    if kind is float:
        return lambda value: _expect(value, float, int)
    return lambda value: _expect(value, kind)


def _optional(inner: Decoder) -> Decoder:
    return lambda value: None if value is None else inner(value)


def _fixed_tuple(parts: list[Decoder]) -> Decoder:
    return lambda value: tuple(part(item) for part, item in zip(parts, _expect(value, list), strict=True))


def _sequence(kind: Any, item: Decoder) -> Decoder:
    return lambda value: kind(map(item, _expect(value, list)))


def _mapping(item: Decoder) -> Decoder:
    return lambda value: {key: item(entry) for key, entry in _expect(value, dict).items()}


def _record(kind: Any) -> Decoder:
    fields = {name: _decoder(hint) for name, hint in typing.get_type_hints(kind).items()}

    def decode_record(value: Any) -> Any:
        values = {}
        for name in _expect(value, dict).keys() & fields.keys():
            try:
                values[name] = fields[name](value[name])
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        try:
            return kind(**values)
        except TypeError as error:  # "__init__() missing 1 required ..."
            raise ValueError(str(error).partition("() ")[2]) from None

    return decode_record
