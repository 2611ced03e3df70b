"""Saving and opening runs. docs/formats.md describes the folder."""

import csv
import errno
import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from msplan.errors import InputError, ModelError
from msplan.files import parse_json
from msplan.garbage import collecting_rarely
from msplan.model.definition import ModelDefinition
from msplan.runs import migration, results, store
from msplan.runs.arrays import Unpacker
from msplan.runs.difference import model_difference
from msplan.runs.model_reading import decode_model
from msplan.runs.model_writing import encode_model
from msplan.runs.run import Run

LOCK = ".msplan-lock"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".ipynb_checkpoints"}
_MISFITS = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError),
    *(MemoryError, EOFError, SyntaxError, zipfile.BadZipFile, csv.Error),
)
Folder = str | os.PathLike[str]


def save_run(run: Run, folder: Folder, *, overwrite: bool = False) -> None:
    with RunWriter(folder, overwrite=overwrite) as writer:
        writer.write(run)


def load_run(folder: Folder) -> Run:
    return _load(_path(folder))[0]


def _path(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not str(folder) or "\0" in str(folder):
        raise InputError(f"A run's folder is a path such as 'runs/first', not {folder!r:.60}.")
    return Path(os.path.expanduser(folder))  # noqa: PTH111 - Path's raises for an unknown user.


@collecting_rarely()
def _load(folder: Path) -> tuple[Run, dict[str, store.Entry]]:
    try:
        manifest, files = store.read(folder)
        model, policy = (parse_json(files[role], folder) for role in ("model.json", "policy.json"))
        of_model, of_policy = (
            Unpacker(files["model.npz"]),
            Unpacker(files["policy.npz"], copies=True),
        )
        if manifest["version"] == 1:
            model = migration.model_from_format_1(model, of_model)
            policy = migration.policy_from_format_1(policy, of_policy)
        if manifest["version"] <= 2:
            model = migration.model_from_format_2(model, of_model)
            policy = migration.policy_from_format_2(policy)
        definition = decode_model(model, of_model)
        result = results.decode_result(manifest["result"], policy, of_policy, definition)
        settings, log = results.restored(manifest["settings"]), results.decode_log(files["log.csv"])
        run = Run(definition, str(manifest["method"]), dict(settings), log, result)
        return run, manifest["files"]
    except ModelError as error:
        raise store.damaged(folder, str(error).partition(": ")[2].rstrip(".")) from None
    except _MISFITS as error:
        cause = str(error) if type(error) is ValueError else f"a part does not fit ({error!r})"
        raise store.damaged(folder, cause) from None


def require_same_model(saved: ModelDefinition, now: ModelDefinition, remedy: str) -> None:
    if (difference := model_difference(saved, now)) is not None:
        raise InputError(
            f"This is not the model that the run was trained on: {difference}. {remedy}"
        )


class RunWriter:
    """The right to write one run folder, held from `with` to its end.

    The lock is the operating system's, so it ends with the process however that ends. On a file
    system without locks, the lock file itself is the lock, and a killed process leaves it behind.
    `resume` is None for a caller that has no way to resume.
    """

    def __init__(
        self, folder: Folder, *, overwrite: bool = False, resume: bool | None = None
    ) -> None:
        self.folder = _path(folder)
        self._may_replace = overwrite or resume
        self._offers_resume = resume is not None
        self._sound: dict[str, store.Entry] = {}
        self._written: ModelDefinition | None = None

    def __enter__(self) -> Self:
        from filelock import FileLock, Timeout

        self._lock = FileLock(self.folder / LOCK, thread_local=False)
        try:
            self._is_new = not self.folder.exists()
            self._refuse_other_content()
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
            if store.holds_run(self.folder) and not self._may_replace:
                self._lock.release()
                remedy = (
                    "Continue it with --resume (resume=True), replace it with --overwrite "
                    "(overwrite=True)"
                    if self._offers_resume
                    else "Replace it with overwrite=True"
                )
                raise InputError(
                    f"{self.folder} already holds a run. {remedy}, or choose another folder."
                )
        except Timeout:
            raise InputError(
                f"Another process is writing the run in {self.folder}. Wait for it to end, or "
                "choose another folder. If none is, as after a killed job on a file system "
                f"without locks, delete {self.folder / LOCK}."
            ) from None
        except (OSError, NotImplementedError) as error:
            cause = getattr(error, "strerror", None) or "its file system has no locks"
            raise InputError(f"{self.folder} cannot be written: {cause}.") from None
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):
            if self._is_new and [file.name for file in self.folder.iterdir()] == [LOCK]:
                (self.folder / LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            if self._is_new:
                self.folder.rmdir()  # Only if nothing was ever saved in it.

    def _refuse_other_content(self) -> None:
        if self._is_new:
            return
        if not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. A run needs a folder: choose another name.")
        names = sorted(file.name for file in self.folder.iterdir())
        others = [name for name in names if not store.is_own(name) and name not in _LITTER]
        was_taken = LOCK in names and store.MANIFEST not in names
        if others and not was_taken and not store.holds_run(self.folder):
            raise InputError(
                f"{self.folder} is not a run folder, and holds other files such as {others[0]}. "
                "Choose a new or empty folder."
            )

    def existing(self) -> Run | None:
        """The last completed checkpoint, if there is one."""
        if not (self.folder / store.MANIFEST).exists():
            return None
        run, self._sound = _load(self.folder)
        self._written = None
        return run

    @collecting_rarely()
    def write(self, run: Run) -> None:
        """One checkpoint. If it fails, the one before is left whole."""
        checkpoint = store.Checkpoint(self.folder, self._sound)
        try:
            self._add_model(checkpoint, run.definition)
            _add_pair(checkpoint, "policy", *results.encode_policy(run.result))
            checkpoint.add("log.csv", results.encode_log(run.log))
            checkpoint.commit(
                {
                    "method": run.method,
                    "settings": results.plain(run.settings),
                    "result": results.encode_summary(run.result, run.definition.sign),
                }
            )
        except OSError as error:
            checkpoint.abandon()
            raise self._not_saved(error) from None
        self._sound, self._written = checkpoint.files, run.definition

    def _add_model(self, checkpoint: store.Checkpoint, definition: ModelDefinition) -> None:
        roles = ("model.json", "model.npz")
        there = (self.folder / self._sound[role]["name"] for role in roles)
        if definition is self._written and all(path.exists() for path in there):
            for role in roles:
                checkpoint.keep(role)
        else:
            _add_pair(checkpoint, "model", *encode_model(definition))

    def _not_saved(self, error: OSError) -> InputError:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = f"the disk is full ({error.strerror})" if is_full else error.strerror
        remedy = " Free some space, or choose another folder." * is_full
        if os.path.isfile(self.folder / store.MANIFEST):  # noqa: PTH113 - It must not raise.
            remedy += " The last completed checkpoint is whole: --resume goes on from it."
        return InputError(f"The run could not be saved in {self.folder}: {cause}.{remedy}")


def _add_pair(checkpoint: store.Checkpoint, name: str, content: dict[str, Any], npz: bytes) -> None:
    checkpoint.add(f"{name}.json", json.dumps(content, separators=(",", ":")).encode())
    checkpoint.add(f"{name}.npz", npz)
