"""From what a user calls MODEL to a model: a Python file, a bundled case or a problem file."""

import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from msplan.errors import Error, InputError, ModelError
from msplan.formats.cases import bundled_cases, case_named
from msplan.model import risk as measures
from msplan.model.model import Model
from msplan.runs.names import is_run
from msplan.settings import read_settings
from msplan.validation import did_you_mean, similar_file


def build_model(source: str, settings: Mapping[str, str], risk: str | None = None) -> Model:
    measure = None if risk is None else measures.from_text(risk)
    path = _path(source)
    build = _python_function(path, "build") if path.suffix == ".py" else _reader(path)
    arguments = read_settings(build, settings, source, "setting")
    with _running(path):
        model = build(**arguments)
    if not isinstance(model, Model):
        raise ModelError(f"build() in {path.name} gave {model!r:.60}. End it with `return model`.")
    if measure is not None:
        model.risk = measure
    return model


def read_rule(source: str, name: str) -> Callable[..., Any]:
    """The function of this name in a model's Python file."""
    if (path := _path(source)).suffix != ".py":
        raise InputError(f"A rule is a function in a Python file (.py), which {path} is not.")
    return _python_function(path, name)


def short_name(source: str) -> str:
    """What to call its runs."""
    path = Path(source)
    name = path.name.partition(".")[0]
    is_copied_case = name == "model" and path.is_file()
    return (path.resolve().parent.name if is_copied_case else name) or "model"


def _path(source: str) -> Path:
    path = Path(source)
    if path.is_file():
        return path
    if (path / "model.py").is_file():
        return path / "model.py"
    if is_run(source) and source.replace("_", "-") not in bundled_cases():
        raise InputError(
            f"{source} is a run, not a model. To train it further: msplan train MODEL --out "
            f"{source} --resume"
        )
    return case_named(source, "model file or bundled case", similar_file(path, "*.py")).file


def _reader(path: Path) -> Callable[..., Any]:
    from msplan.formats.models import is_model_file, read_model

    if not is_model_file(path):
        raise InputError(
            f"The name of {path} does not say its format. A model is a Python file (.py) that "
            "defines build(), an SMPS file (.sto) or a StochOptFormat file (.sof.json)."
        )
    return partial(read_model, path)


def _python_function(path: Path, name: str) -> Callable[..., Any]:
    module = types.ModuleType("msplan_model")
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))  # As when Python runs a script.
    sys.modules[module.__name__] = module  # Dataclasses look their module up.
    with _running(path):
        exec(compile(path.read_bytes(), module.__file__, "exec"), module.__dict__)
    del sys.modules[module.__name__]  # Workers cannot import it, so its classes travel whole.
    if not callable(function := getattr(module, name, None)):
        head = "build() -> ms.Model" if name == "build" else f"{name}(t, state, outcome)"
        raise ModelError(f"{path.name} defines no {name}(). Write `def {head}:` in it.")
    return function


@contextmanager
def _running(path: Path) -> Iterator[None]:
    """The user's code. What it prints stays out of the results, and it fails at its own line."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Error, MemoryError):
        raise
    except SyntaxError as error:
        where = f"{Path(error.filename or path).name}:{error.lineno}"
        raise ModelError(f"{where}: SyntaxError: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename == str(path.resolve())]
        cause = f"{type(error).__name__}: {error}"
        if hint := _misspelling(error):
            cause = f"{cause.rstrip('.')}.{hint}"
        if not own:
            raise InputError(f"{path.name}: {cause}") from None
        raise ModelError(f"{path.name}:{own[-1].lineno}: {cause}\n    {own[-1].line}") from None


def _misspelling(error: BaseException) -> str:
    """The hint that Python itself would print below a traceback."""
    if isinstance(error, AttributeError) and error.name:
        return did_you_mean(error.name, (name for name in dir(error.obj) if name[:1] != "_"))
    if isinstance(error, NameError) and error.name:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        return did_you_mean(error.name, [*frame.f_locals, *frame.f_globals])
    return ""
