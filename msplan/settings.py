"""Named settings checked against their annotations: a method's options, or those of `build`."""

import inspect
import json
import math
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, Union

import numpy as np

from msplan.errors import InputError
from msplan.validation import brief, did_you_mean, whole_number

_WORDS = {"true": True, "yes": True, "on": True, "1": True}
_WORDS |= {"false": False, "no": False, "off": False, "0": False}
_NAMES = {int: "a whole number", float: "a number", bool: "true or false", type(None): "none"}

# An argument is no mistake in a model, so its message names no line.
whole = partial(whole_number, error=InputError)


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        signature = inspect.signature(function, eval_str=True)
    except (NameError, AttributeError):
        signature = inspect.signature(function)
    return dict(signature.parameters)


def read_settings(
    function: Callable[..., Any],
    given: Mapping[str, Any],
    owner: str,
    noun: str,
    beside: Iterable[str] = (),
) -> dict[str, Any]:
    """The keyword arguments for `function`. Text becomes the type that it annotates.

    `beside` has other names that a misspelt one may have been meant for.
    """
    every = parameters(function)
    named = {n: p for n, p in every.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in every.values())
    settings = {}
    for spelled, value in given.items():
        name = spelled.replace("-", "_")
        if name not in named and not takes_any:
            close = did_you_mean(name, [*named, *(x for x in beside if x != name)])
            known = f"Its {noun}s are: {', '.join(named)}." if named else "It has none."
            raise InputError(f"{owner} has no {noun} {spelled!r}.{close} {known}")
        kind = _kind(named[name]) if name in named else Any
        try:
            settings[name] = _converted(value, kind)
        except (ValueError, TypeError, OverflowError):
            raise InputError(
                f"The {noun} {name} must be {describe(kind)}, not {value!r}."
            ) from None
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in settings:
            raise InputError(f"{owner} needs the {noun} {name}. Give it as --set {name}=VALUE.")
    return settings


def _kind(parameter: inspect.Parameter) -> Any:
    if parameter.annotation is not parameter.empty and not isinstance(parameter.annotation, str):
        return parameter.annotation
    if isinstance(parameter.default, Path):
        return Path
    return type(parameter.default) if isinstance(parameter.default, bool | str) else Any


def describe(kind: Any) -> str:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        return f"one of {', '.join(map(str, parts))}"
    if origin in (Union, types.UnionType):
        return " or ".join(map(describe, parts))
    if origin is not None and parts:
        return f"a list with commas, each {describe(parts[0])}"
    return _NAMES.get(kind, f"a {getattr(kind, '__name__', kind)}")


def _converted(value: Any, kind: Any) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (Union, types.UnionType):
        for part in sorted(parts, key=lambda part: (part in (str, Path), part is not type(None))):
            try:
                return _converted(value, part)
            except (ValueError, TypeError):
                continue
        raise ValueError(value)
    if origin is Literal:
        return parts[[str(part).lower() for part in parts].index(str(value).lower())]
    if isinstance(value, str):
        return _from_text(value.strip(), kind)
    accepted: Any = {int: Integral, float: Real, bool: bool | np.bool_, type(None): type(None)}
    if kind not in accepted:
        return value
    if not isinstance(value, accepted[kind]) or (kind is not bool and isinstance(value, bool)):
        raise TypeError(value)
    return value if value is None else _from_text(str(value), kind)


def _from_text(text: str, kind: Any) -> Any:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind is type(None) and text.lower() in ("none", "null"):
        return None
    if kind is bool and text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if kind is int and float(text).is_integer():
        return int(text) if text.lstrip("+-").isdigit() else int(float(text))
    if kind is float and not math.isnan(float(text)):
        return float(text)
    if kind in (type(None), bool, int, float):
        raise ValueError(text)
    if kind is Path:
        return Path(text).expanduser()
    if kind is str:
        return text
    if getattr(origin, "__name__", "") in ("list", "tuple", "Sequence"):
        items = [item for item in text.strip("[]()").split(",") if item.strip()]
        converted = [_converted(item, parts[0] if parts else Any) for item in items]
        return tuple(converted) if origin is tuple else converted
    try:
        return json.loads(text)
    except ValueError:
        return text


def positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {brief(value)}.")
    return float(value)
