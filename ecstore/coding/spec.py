"""The syntax of specs, such as `clay:k=4,m=2+secure:nodes=1`."""

import inspect
import re
import types
import typing
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from ecstore.coding.scheme import MAX_SPEC_LENGTH
from ecstore.util.text import did_you_mean

Value: TypeAlias = int | str | tuple[int, ...]

_WORD = re.compile(r"[a-z0-9][a-z0-9_.-]*")
_NUMBER = re.compile(r"[0-9]{1,9}")


class Part(NamedTuple):
    """A codec's name and its options, as written."""

    name: str
    options: dict[str, str]


def parse(spec: str) -> list[Part]:
    if len(spec) > MAX_SPEC_LENGTH:
        raise ValueError(f"it is longer than {MAX_SPEC_LENGTH} characters")
    return [_parse_part(text) for text in spec.lower().split("+")]


def bind(part: Part, parameters: Mapping[str, inspect.Parameter]) -> dict[str, Value]:
    """The options as arguments, in the codec's order, without those left at their defaults."""
    for key in part.options:
        if key not in parameters:
            unused = [name for name in parameters if name not in part.options]
            close = did_you_mean(key, unused, cutoff=0.5)
            hint = f"{close} It" if close else "it"
            known = ", ".join(parameters) or "no keys"
            raise ValueError(f"unknown key {key!r} for {part.name}; {hint} takes {known}")
    arguments = {}
    for key, parameter in parameters.items():
        if key in part.options:
            value = _convert(key, part.options[key], parameter.annotation)
            if value != parameter.default:
                arguments[key] = value
        elif parameter.default is parameter.empty:
            raise ValueError(f"{part.name} needs {key}=")
    return arguments


def render(name: str, arguments: Mapping[str, Value]) -> str:
    options = ",".join(
        f"{key}={'-'.join(map(str, value)) if isinstance(value, tuple) else value}"
        for key, value in arguments.items()
    )
    return f"{name}:{options}" if options else name


def _parse_part(text: str) -> Part:
    name, _, rest = (piece.strip() for piece in text.partition(":"))
    if not _WORD.fullmatch(name):
        raise ValueError("it should look like rs:k=4,m=2 or rs:k=4,m=2+secure:nodes=1")
    options: dict[str, str] = {}
    for option in rest.split(",") if rest else ():
        key, _, value = (piece.strip() for piece in option.partition("="))
        if not (key and value):
            raise ValueError(f"{option.strip()!r} should look like key=value")
        if key in options:
            raise ValueError(f"{key} is given twice")
        options[key] = value
    return Part(name, options)


def _convert(key: str, text: str, annotation: object) -> Value:
    optional = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    kind = typing.get_args(annotation)[0] if optional else annotation
    if kind is str:
        if not _WORD.fullmatch(text):
            raise ValueError(f"{key} must be a word, not {text!r}")
        return text
    if (typing.get_origin(kind) or kind) is tuple:
        items = [item.strip() for item in text.split("-")]
        if not all(map(_NUMBER.fullmatch, items)):
            raise ValueError(f"{key} must be whole numbers joined like 2-2-3, not {text!r}")
        return tuple(map(int, items))
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{key} must be a whole number of up to 9 digits, not {text!r}")
    return int(text)
