"""A griffe extension for the manual's reference."""

import re

import griffe

_SHARED_ENTRY = re.compile(r"^(\**\w+(?:, \**\w+)+)((?: : .*)?\n(?: {4}.*\n?)+)", re.MULTILINE)


class OneEntryEach(griffe.Extension):
    """Splits an entry such as `lower, upper`. Griffe would give both the first one's default."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _SHARED_ENTRY.sub(
                lambda entry: "".join(
                    f"{name}{entry[2].rstrip()}\n" for name in entry[1].split(", ")
                ),
                obj.docstring.value,
            )
