"""Checks on what a user gave, limits on its size, and pieces of messages about it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from numbers import Integral
from pathlib import Path

from msplan.errors import InputError, mistake

_LONGEST, _MOST_FILES = 60, 5000


def did_you_mean(given: object, known: Iterable[object], likeness: float = 0.6) -> str:
    """A sentence with a space before it, or nothing if no known name is near."""
    by_key = {str(name).casefold(): name for name in known}
    close = get_close_matches(str(given).casefold(), by_key, 1, likeness)
    return "".join(f" Did you mean {by_key[key]}?" for key in close)


def similar_file(path: Path, pattern: str = "*") -> str:
    """`did_you_mean` among the files beside a missing one. Suffixes make all names look alike,
    so the likeness must be close."""
    name = path.name if path.suffix else path.name + Path(pattern).suffix
    with suppress(OSError, ValueError):
        beside = islice(path.parent.glob(pattern), _MOST_FILES)
        return did_you_mean(name, (file.name for file in beside if file.is_file()), 0.75)
    return ""


def brief(value: object) -> str:
    """The value itself if it is short, and otherwise its kind."""
    shown = repr(value)
    if isinstance(value, str) or (len(shown) <= _LONGEST and "\n" not in shown):
        return shown[:_LONGEST]
    return f"an object of type {type(value).__name__}"


MAX_OUTCOMES = 10_000_000
MAX_NODES = 1_000_000
MAX_NUMBERS = 250_000_000
MAX_FILE_BYTES = 500 * 2**20
MAX_UNPACKED_BYTES = 1000 * 2**20
MAX_CELLS = 30_000_000


def check_outcome_count(count: int, what: str) -> None:
    if count > MAX_OUTCOMES:
        raise mistake(
            f"{what} would have {count:,} outcomes, and the limit is {MAX_OUTCOMES:,} a stage. "
            "Sample fewer (samples=, ms.scenarios.sample) or reduce them (ms.scenarios.reduce)."
        )


def check_node_count(count: int, what: str) -> None:
    if count > MAX_NODES:
        size = f"{count:,}" if count < 10**15 else "over 10^15"
        raise mistake(
            f"{what} would have {size} nodes, and the limit is {MAX_NODES:,}. Branch less, "
            "reduce the paths to a lattice (ms.scenarios.lattice), or sample outcomes in each "
            "stage (stage.random)."
        )


def check_number_count(count: int, what: str) -> None:
    if count > MAX_NUMBERS:
        raise mistake(
            f"{what} would hold {count:,} numbers, and the limit is {MAX_NUMBERS:,}. "
            "Sample fewer, or reduce them."
        )


def whole_number(
    value: object,
    what: str,
    least: int = 1,
    most: int | None = None,
    *,
    error: Callable[[str], InputError] = mistake,
) -> int:
    number = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else None
    if number is None or number < least or (most is not None and number > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise error(f"{what} must be a whole number, {limits}, not {brief(value)}.")
    return number


def read_bytes(path: Path) -> bytes:
    """A file's content, or a message that says why it cannot be had."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if path.stat().st_size <= MAX_FILE_BYTES:
            # A pipe or a device reports no size, so the read is limited too.
            with path.open("rb") as file:
                blocks, size = [], 0
                while size <= MAX_FILE_BYTES and (block := file.read(2**22)):
                    blocks.append(block)
                    size += len(block)
            if size <= MAX_FILE_BYTES:
                return b"".join(blocks)
    except FileNotFoundError:
        start = "" if path.is_absolute() else " Relative paths start from the working folder."
        raise InputError(f"{path} does not exist.{similar_file(path) or start}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MB.")
