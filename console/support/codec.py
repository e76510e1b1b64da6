"""Dataclasses to JSON and back, by field name. A missing field takes its default, so formats can grow."""

import dataclasses
import enum
import functools
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


def encode(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}


def decode(kind: type[T], value: Any) -> T:
    """Raises ValueError, naming the field, when `value` does not have the shape of `kind`."""
    result: T = _decoder(typing.cast(Any, kind))(value)
    return result


def _expect(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise ValueError(f"expected {kinds[0].__name__}, found {type(value).__name__}")
    return value


@functools.cache
def _decoder(kind: Any) -> Callable[[Any], Any]:
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        inner = _decoder(args[0])
        return lambda value: None if value is None else inner(value)
    if origin is tuple and args[-1] is not ...:
        parts = [_decoder(arg) for arg in args]
        return lambda value: tuple(part(item) for part, item in zip(parts, _expect(value, list), strict=True))
    if origin in (tuple, list):
        item = _decoder(args[0])
        return lambda value: origin(map(item, _expect(value, list)))
    if origin in (dict, Mapping):
        item = _decoder(args[1])
        return lambda value: {key: item(entry) for key, entry in _expect(value, dict).items()}
    if isinstance(kind, enum.EnumType):
        return kind
    if not dataclasses.is_dataclass(kind):
        return lambda value: _expect(value, kind, int) if kind is float else _expect(value, kind)
    fields = {name: _decoder(hint) for name, hint in typing.get_type_hints(kind).items()}
    build = typing.cast(Callable[..., Any], kind)

    def record(value: Any) -> Any:
        values = {}
        for name in _expect(value, dict).keys() & fields.keys():
            try:
                values[name] = fields[name](value[name])
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        try:
            return build(**values)
        except TypeError as error:
            raise ValueError(str(error).partition("() ")[2]) from None

    return record
