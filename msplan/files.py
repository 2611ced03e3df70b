"""Reading untrusted files within stated limits, and writing a file in one step."""

import gzip
import io
import json
import os
import shutil
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from msplan.errors import InputError
from msplan.validation import MAX_UNPACKED_BYTES, read_bytes

MAX_NESTING = 200
_GZIP_MARK = b"\x1f\x8b"
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def read_unpacked(path: Path) -> bytes:
    """A file's content, decompressed if it is gzipped, whatever its name says."""
    content = read_bytes(path)
    if not content.startswith(_GZIP_MARK):
        return content
    try:
        # Measured first, so that refusing a file takes no memory.
        with gzip.open(io.BytesIO(content)) as stream:
            size = 0
            while block := stream.read(2**22):
                size += len(block)
                if size > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"{path} unpacks to more than the limit of "
                        f"{MAX_UNPACKED_BYTES // 2**20:,} MB."
                    )
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None


def text_encoding(content: bytes) -> str:
    """UTF-16 or UTF-32 by its mark or its zero bytes; else UTF-8 if it is valid, or cp1252."""
    encoding = json.detect_encoding(content)
    if encoding != "utf-8" or content.isascii():
        return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return encoding


def parse_json(content: bytes, source: Path, **hooks: Any) -> Any:
    if _nesting(content) > MAX_NESTING:
        raise InputError(f"{source} nests deeper than the limit of {MAX_NESTING} levels.")
    try:
        return json.loads(content.decode("utf-8-sig"), **hooks)
    except ValueError as error:
        raise InputError(f"{source} is damaged or cut short, or is not JSON: {error}.") from None


def _nesting(content: bytes) -> int:
    plain = content.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    marks = np.frombuffer(plain, np.uint8)
    depth, in_string, deepest = 0, False, 0
    for start in range(0, len(marks), 2**20):
        block = marks[start : start + 2**20]
        quoted = np.logical_xor.accumulate(block == ord('"')) ^ in_string
        steps = np.isin(block, list(b"[{")).astype(int) - np.isin(block, list(b"]}"))
        depths = depth + np.cumsum(steps * ~quoted)
        depth, in_string, deepest = depths[-1], quoted[-1], max(deepest, int(depths.max()))
        if deepest > MAX_NESTING:
            break
    return deepest


def plain_name(path: Path) -> str:
    """The file's name in lower case, without any .gz."""
    return path.name.lower().removesuffix(".gz")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write plain content to. It takes the place of `path` only once it is whole."""
    draft = path.with_name(f".{os.getpid()}.partial{Path(plain_name(path)).suffix}")
    packed = draft.with_name(f"{draft.name}.gz")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.touch()
            yield draft
            if path.suffix.lower() == ".gz":
                with (
                    draft.open("rb") as source,
                    packed.open("wb") as file,
                    gzip.GzipFile("", "wb", 6, file, mtime=0) as target,
                ):
                    shutil.copyfileobj(source, target)
                packed.replace(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
            packed.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def distinct(names: Iterable[str]) -> list[str]:
    """The names in order, with `_2`, `_3` and so on added to those that repeat."""
    given = list(names)
    taken, counts, result = set(given), Counter[str](), []
    for name in given:
        counts[name] += 1
        if counts[name] > 1:
            while f"{name}_{counts[name]}" in taken:
                counts[name] += 1
            name = f"{name}_{counts[name]}"
            taken.add(name)
        result.append(name)
    return result
