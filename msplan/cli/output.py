"""Results go to standard output; progress, warnings and errors go to standard error."""

import json
import logging
import math
import re
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_COLUMNS = {"simulated": "this path", "recourse_solves": "second stages solved"}

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def say(text: str = "", *, err: bool = False, wrap: bool = True) -> None:
    """Users' names stay text: none can move the cursor. In a terminal, long lines wrap at words."""
    lines = _CONTROLS.sub("?", text).split("\n")
    if (sys.stderr if err else sys.stdout).isatty():
        if err:
            _rewrite("")
        width = shutil.get_terminal_size().columns
        lines = [_wrapped(line, width) if wrap else line for line in lines]
    click.echo("\n".join(lines), err=err)


def _rewrite(line: str) -> None:
    """The terminal's one live line."""
    width = shutil.get_terminal_size().columns - 1
    click.echo(f"\r{line[:width]}\x1b[K", err=True, nl=False)


def _wrapped(line: str, width: int) -> str:
    if len(line) <= width:
        return line
    label = re.match(r"  \S.*?  +|\s*", line)
    indent = " " * min(len(label.group()) if label else 0, width // 2)
    return textwrap.fill(
        line, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def say_json(content: Mapping[str, Any]) -> None:
    click.echo(json.dumps(_plain(content), allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1) -> None:
    from msplan.policy.text import columns

    heading, _, body = _CONTROLS.sub("?", columns(header, rows, left)).partition("\n")
    click.secho(heading, bold=True)
    click.echo(body)


def fail(message: str, code: int, *, as_json: bool) -> int:
    say(f"Error: {message}", err=True)
    if as_json:
        say_json({"error": message, "exit_code": code})
    return code


@contextmanager
def notices() -> Iterator[None]:
    """Show warnings and the library's notices, each once, as plain sentences.

    A terminal also gets a simulation's count of paths.
    """
    seen: set[str] = set()

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}", err=True)

    class Notices(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.name == "msplan.paths":
                done, count = record.args  # type: ignore[misc]
                _rewrite(record.getMessage() if done != count else "")
            elif record.levelno >= logging.INFO and record.getMessage() not in seen:
                seen.add(record.getMessage())
                say(record.getMessage(), err=True)

    logger, handler = logging.getLogger("msplan"), Notices()
    level, warnings.showwarning = logger.level, show_warning
    logger.setLevel(logging.DEBUG if sys.stderr.isatty() else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress(label: str = "") -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """One line that a terminal keeps rewriting; in a log, lines that grow ever rarer."""
    from msplan.policy.text import number

    live, due = sys.stderr.isatty(), 0.0

    def show(row: Mapping[str, Any]) -> None:
        nonlocal due
        count, now = row["iteration"], time.monotonic()
        is_round = str(count).rstrip("0") in ("1", "2", "5")
        if now < due and (live or not is_round):
            return
        due = now + (0.1 if live else 10.0)
        shown = {
            k: x for k, x in row.items() if x is not None and k not in ("iteration", "seconds")
        }
        cells = [
            f"{_COLUMNS.get(key, key.replace('_', ' '))} {number(x, 8)}" for key, x in shown.items()
        ]
        line = "  ".join([f"{label}iteration {count:>5,}", f"{row['seconds']:7.1f} s", *cells])
        if live:
            _rewrite(line)
        else:
            say(line, err=True)

    try:
        yield show
    finally:
        if live:
            _rewrite("")
