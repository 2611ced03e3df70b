"""A JSON value that knows where in its file it is, so that each refusal can say so."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from msplan.errors import SOURCE, InputError, warn
from msplan.files import parse_json, read_unpacked, text_encoding
from msplan.formats.building import INFINITE

MAX_VALUES = 40_000_000


class JsonValue:
    """A part of a JSON file, with the way to it from the top."""

    __slots__ = ("_key", "_parent", "raw")

    def __init__(self, raw: Any, parent: "JsonValue | None", key: Any) -> None:
        self.raw = raw
        self._parent = parent
        self._key = key

    @classmethod
    def read(cls, path: Path) -> "JsonValue":
        def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            members = dict(pairs)
            if len(members) < len(pairs):
                ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
                raise InputError(f"{path} has the key {key!r:.60} twice in one object.")
            return members

        content = read_unpacked(path)
        if content.count(b",") + content.count(b"[") + content.count(b"{") > MAX_VALUES:
            raise InputError(f"{path} holds more values than the limit of {MAX_VALUES:,}.")
        if (encoding := text_encoding(content)) == "cp1252":
            warn(f"{path} is not UTF-8, so its names are read as Western European text (cp1252).")
        if not encoding.startswith("utf-8"):
            content = content.decode(encoding, "replace").encode()
        return cls(parse_json(content, path, object_pairs_hook=distinct), None, path)

    @property
    def place(self) -> str:
        if self._parent is None:
            return str(self._key)
        joint = ", at " if self._parent._parent is None else "/"
        return f"{self._parent.place}{joint}{self._key!s:.60}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def unsupported(self, what: str, supported: Iterable[str]) -> InputError:
        return self.error(f"{what} is not supported. msplan reads {', '.join(supported)}.")

    def _of_type(self, kind: Any, wanted: str) -> Any:
        if not isinstance(self.raw, kind) or isinstance(self.raw, bool):
            raise self.error(f"expected {wanted}, but found {self.raw!r:.60}.")
        return self.raw

    def __contains__(self, key: str) -> bool:
        return key in self._of_type(dict, "an object")

    def __getitem__(self, key: str) -> "JsonValue":
        if key not in self:
            raise self.error(f"{key!r:.60} is missing.")
        return JsonValue(self.raw[key], self, key)

    def get(self, key: str, default: Any) -> "JsonValue":
        return self[key] if key in self else JsonValue(default, self, key)

    def only(self, *keys: str) -> "JsonValue":
        """Any other key may be part of the problem, so it is refused unless it holds only text."""
        for key, raw in self._of_type(dict, "an object").items():
            if key not in keys:
                if not isinstance(raw, str):
                    raise self.unsupported(f"the key {key!r:.60}", keys)
                warn(f"{SOURCE.get()}: the key {key!r:.60} is not in the format, and is ignored.")
        return self

    def members(self) -> dict[str, "JsonValue"]:
        return {
            key: JsonValue(raw, self, key) for key, raw in self._of_type(dict, "an object").items()
        }

    def __iter__(self) -> Iterator["JsonValue"]:
        return (JsonValue(raw, self, at) for at, raw in enumerate(self._of_type(list, "a list")))

    def text(self) -> str:
        return self._of_type(str, "a string")

    def among(self, names: Collection[str], kind: str) -> str:
        if self.text() not in names:
            raise self.error(f"there is no {kind} {self.raw!r:.60}.")
        return self.raw

    def number(self, *, may_be_infinite: bool = False) -> float:
        raw = self._of_type(int | float, "a number")
        value = math.inf if raw >= INFINITE else -math.inf if raw <= -INFINITE else raw
        if math.isnan(value) or (math.isinf(value) and not may_be_infinite):
            raise self.error(f"expected a finite number below 1e20, but found {raw!r:.60}.")
        return float(value)

    def position(self, count: int) -> int:
        """The format counts from 1."""
        number = self.number()
        if number % 1 or not 1 <= number <= count:
            raise self.error(f"expected a whole number from 1 to {count}, but found {number:g}.")
        return int(number) - 1
