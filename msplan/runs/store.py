"""A set of files that changes in one step.

`run.json` names the other files, with their sizes and checksums. Each of those is named after its
content, so a new checkpoint never touches the old one's files. Replacing `run.json` commits it.
"""

import hashlib
import json
import os
import re
import stat
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

from msplan.errors import InputError
from msplan.files import parse_json
from msplan.validation import read_bytes
from msplan.version import __version__

FORMAT, VERSION = "msplan run", 3
MANIFEST = "run.json"
MAX_PART_BYTES = 4 * 2**30
_PART = r"(model|policy|log)-[0-9a-f]{16}\.(json|npz|csv)"
_OWN_FILE = re.compile(rf"{_PART}|\.({_PART}|run\.json)\.partial")
_READ_ATTEMPTS = 100
_RESTORE = "Restore the folder from a copy, or train again."

Entry = dict[str, Any]


def is_own(name: str) -> bool:
    """Whether a checkpoint, finished or not, could have made this file."""
    return _OWN_FILE.fullmatch(name) is not None


def holds_run(folder: Path) -> bool:
    """Whether the folder has a run in it, sound or damaged."""
    manifest = folder / MANIFEST
    if not manifest.is_file():
        return False
    with manifest.open("rb") as file:
        return FORMAT.encode() in file.read(200) or any(is_own(x.name) for x in folder.iterdir())


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"The run in {folder} is damaged: {cause}. {_RESTORE}")


def read(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and each file's content, all of one checkpoint even while training writes."""
    manifest = _read_manifest(folder)
    for _ in range(_READ_ATTEMPTS):
        try:
            with ExitStack() as opened:  # An open file outlives its removal.
                files = {
                    role: opened.enter_context(_open_part(folder, entry))
                    for role, entry in manifest["files"].items()
                }
                return manifest, {
                    role: _checked(folder, file.read(), manifest["files"][role])
                    for role, file in files.items()
                }
        except FileNotFoundError as error:
            manifest, previous = _read_manifest(folder), manifest
            if manifest == previous:
                raise damaged(folder, f"{Path(error.filename).name} is missing") from None
        except OSError as error:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None
    raise InputError(f"The run in {folder} changes too fast to be read. Try again.")


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises where it may not look.
        raise InputError(_why_no_run(folder))
    content = read_bytes(path)
    try:
        manifest = parse_json(content, path)
    except InputError as error:
        raise InputError(f"{error} {_RESTORE}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{folder} is not a run folder: its {MANIFEST} is not one of msplan's.")
    version = manifest.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"The run in {folder} has format version {version}, from a newer msplan. This one, "
            f"{__version__}, reads up to version {VERSION}. Upgrade msplan to open it."
        )
    if manifest.pop("sha256", None) != _seal(manifest) or version not in range(1, VERSION + 1):
        raise damaged(folder, f"{MANIFEST} was edited after it was saved")
    return manifest


def _why_no_run(folder: Path) -> str:
    making = "Make one with `msplan train MODEL --out FOLDER` or policy.save(folder)."
    try:
        if not folder.exists():
            return f"There is no run at {folder}: the folder does not exist. {making}"
        if not folder.is_dir():
            return f"{folder} is a file. Name the folder of a run."
        if any(is_own(file.name) for file in folder.iterdir()):
            return f"{folder} has no {MANIFEST}: it was removed, or no checkpoint was completed."
    except OSError as error:
        return f"{folder} cannot be read: {error.strerror}."
    return f"{folder} is not a run folder: it has no {MANIFEST}. {making}"


def _open_part(folder: Path, entry: Entry) -> BinaryIO:
    if not re.fullmatch(_PART, entry["name"]):
        raise damaged(folder, f"{MANIFEST} names a file that is not a run's")
    path = folder / entry["name"]
    found = path.stat()  # Only once: a newer checkpoint may remove the file at any moment.
    size = found.st_size
    if size > MAX_PART_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_PART_BYTES // 2**30} GB.")
    if size != entry["bytes"] or not stat.S_ISREG(found.st_mode):
        fate = "cut short" if size < entry["bytes"] else "edited"
        raise damaged(folder, f"{path.name} was {fate}: {size:,} bytes, not {entry['bytes']:,}")
    return path.open("rb")


def _checked(folder: Path, content: bytes, entry: Entry) -> bytes:
    if hashlib.sha256(content).hexdigest() != entry["sha256"]:
        raise damaged(folder, f"{entry['name']} was edited or corrupted (its checksum differs)")
    return content


def _seal(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """Files that `add` writes count only after `commit`. Both may raise `OSError`.

    `sound` are the entries of files that are known to be in the folder already.
    """

    def __init__(self, folder: Path, sound: dict[str, Entry]) -> None:
        self.files: dict[str, Entry] = {}
        self._folder = folder
        self._sound = sound
        self._new: list[Path] = []

    def keep(self, role: str) -> None:
        self.files[role] = self._sound[role]

    def add(self, role: str, content: bytes) -> None:
        """`role` is a file name such as `log.csv`."""
        if len(content) > MAX_PART_BYTES:
            raise OSError(0, f"its {role} would pass the limit of {MAX_PART_BYTES // 2**30} GB")
        digest = hashlib.sha256(content).hexdigest()
        path = self._folder / role.replace(".", f"-{digest[:16]}.")
        self.files[role] = {"name": path.name, "bytes": len(content), "sha256": digest}
        if not path.exists():
            self._new.append(path)
        elif self.files[role] == self._sound.get(role):
            return
        _write_durably(path, content)

    def commit(self, content: dict[str, Any]) -> None:
        manifest = {"format": FORMAT, "version": VERSION, "written_by": f"msplan {__version__}"}
        manifest |= content | {"files": self.files}
        text = json.dumps(manifest | {"sha256": _seal(manifest)}, indent=1, allow_nan=False)
        _flush_names(self._folder)
        _write_durably(self._folder / MANIFEST, text.encode() + b"\n")
        self._new.clear()
        _flush_names(self._folder)
        kept = {entry["name"] for entry in self.files.values()}
        _remove([x for x in self._folder.iterdir() if is_own(x.name) and x.name not in kept])

    def abandon(self) -> None:
        _remove(self._new)


def _write_durably(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        _remove([partial])
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for _ in range(20 if os.name == "nt" else 0):  # Windows waits for readers to close it.
            with suppress(PermissionError):
                partial.replace(path)
                return
            time.sleep(0.05)
        partial.replace(path)
    finally:
        _remove([partial])


def _flush_names(folder: Path) -> None:
    with suppress(OSError):  # Not every system can open or sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
