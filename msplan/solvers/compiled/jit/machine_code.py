"""Compiles a function once for each user and machine, and loads it without importing numba."""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from msplan import deadline
from msplan.errors import warn

_ARGUMENTS = {"p": ctypes.c_void_p, "i": ctypes.c_int64}
_lock = threading.Lock()
_logger = logging.getLogger("msplan")


def machine_code(package: str, name: str, arguments: str) -> Callable[..., None] | None:
    """The function `name` of `package.kernel`; or None, after a warning, if it cannot be had.

    `arguments` has a letter for each: "i" for an integer, "p" for an address, bytes or None.
    """
    with _lock:
        return _loaded(package, name, arguments)


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=_cpu_features(),
        opt=3,
        reloc="static" if target.name.startswith("x86") else "default",
        jit=True,
    )


def cache_file(package: str, name: str) -> Path:
    """Named after everything that the machine code depends on, so it cannot go stale."""
    folders = Path(__file__).parents[1], Path(str(import_module(package).__file__)).parent
    digest = hashlib.sha256()
    for source in (source for folder in folders for source in sorted(folder.rglob("*.py"))):
        digest.update(source.read_bytes())
    machine = (llvm.get_process_triple(), llvm.get_host_cpu_name(), _cpu_features())
    digest.update(repr((llvmlite.__version__, machine)).encode())
    return _cache_folder() / f"{name}-{digest.hexdigest()[:24]}.bin"


@functools.cache
def _loaded(package: str, name: str, arguments: str) -> Callable[..., None] | None:
    try:
        llvm.check_jit_execution()
    except OSError:
        warn("This system forbids executable memory, so a slower solver does the fast one's work.")
        return None
    file = cache_file(package, name)
    try:
        code = _read(file) or _compile_once(package, name, file)
    except OSError as error:
        warn(f"The fast solver did not compile, so a slower one does its work ({error}).")
        return None
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *(_ARGUMENTS[letter] for letter in arguments))
    function: Any = signature(engine.get_function_address(name))
    function.engine = engine  # It owns the memory that the code is in.
    return function


def _compile_once(package: str, name: str, file: Path) -> bytes:
    """The code is kept in `file`. A compiler's refusal is kept beside it, so as not to retry."""
    refusal = file.with_suffix(f".numba-{_numba_version()}.failed")
    if cause := _read(refusal):
        raise OSError(f"{cause.decode()}; delete {refusal} to try again")
    _logger.info("Compiling the fast solver, once: a few seconds.")
    try:
        with deadline.paused():
            code = _compile(package, name)
    except subprocess.CalledProcessError as error:
        said = error.stderr.decode(errors="replace").strip()
        _logger.debug("The compiler said: %s", said)
        last_line = said.rpartition("\n")[2][:200] or f"exit code {error.returncode}"
        if error.returncode == 1:  # It was not killed or interrupted.
            _write(refusal, last_line.encode())
        raise OSError(last_line) from None
    _write(file, code)
    return code


def _numba_version() -> str:
    from importlib import metadata

    try:
        return metadata.version("numba")
    except metadata.PackageNotFoundError:
        return "missing"


def _compile(package: str, name: str) -> bytes:
    """In a process of its own, so that numba's memory and settings stay out of this one."""
    settings = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    # Other folders, such as that of the user's script, may hide a module that numba imports.
    needed = ("msplan", package.partition(".")[0], "numba", "llvmlite", "numpy")
    folders = [str(x) or "." for x in sys.path if any(Path(x, top).is_dir() for top in needed)]
    # numba would optimise every function anew inside each of its callers. Once at the end will do.
    settings |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(folders)}
    command = [
        sys.executable or "python",
        "-P",
        "-m",
        "msplan.solvers.compiled.jit.build",
        package,
        name,
    ]
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "code.o")
        subprocess.run([*command, str(output)], env=settings, capture_output=True, check=True)
        return output.read_bytes()


def _read(file: Path) -> bytes | None:
    try:
        content = file.read_bytes()
    except OSError:
        return None
    checksum, code = content[:32], content[32:]
    return code if hashlib.sha256(code).digest() == checksum else None


def _write(file: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):  # With nowhere to write, each run compiles.
        file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
            draft.write(hashlib.sha256(code).digest() + code)
        Path(draft.name).replace(file)


def _cache_folder() -> Path:
    if chosen := os.environ.get("MSPLAN_CACHE"):
        return Path(chosen)
    root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(root or os.path.expanduser("~/.cache"), "msplan")  # noqa: PTH111  It never raises.


def _cpu_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""
