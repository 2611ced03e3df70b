"""Running the code in the manual's pages, for its tests and its pictures."""

import io
import re
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

from msplan.cli.app import run as run_command

_BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def blocks(page: Path) -> list[tuple[str, str, str]]:
    """Each block's language, its title if any, and its text."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def run(page: Path) -> dict[str, Any]:
    """Run a page in the working folder, and return the names that it defined.

    A `python` block runs, or is saved under its title if it has one. An `sh` block holds msplan
    commands. A `text` block titled "Output" must be what the block before it printed.
    """
    with patch.object(sys, "path", [str(Path.cwd()), *sys.path]):
        return _run(page)


def _run(page: Path) -> dict[str, Any]:
    names, printed = {"__name__": "__main__"}, ""
    for number, (language, title, block) in enumerate(blocks(page), 1):
        place = f"{page.name}, block {number}"
        if title == "Output":
            assert printed.split() == block.split(), f"{place} should be:\n{printed}"
        elif title:
            Path(title).write_text(block, encoding="utf-8")
            sys.modules.pop(Path(title).stem, None)  # Another page may have had that name.
        elif language == "sh":
            for program, *arguments in map(shlex.split, block.splitlines()):
                assert (program, run_command(arguments)) == ("msplan", 0), place
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(compile(block, place, "exec"), names)
            printed = output.getvalue()
    return names
