"""The bundled cases: listing them, and copying one out to be edited."""

import ast
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from msplan.errors import InputError
from msplan.validation import did_you_mean

_PACKAGE = Path(__file__).parents[1]
_HOME = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent
_DATA_LINE = re.compile(r'^DATA = Path\(__file__\)\.parents\[1\] / "scenarios" / "(\w+)"$', re.M)


@dataclass(frozen=True)
class Case:
    name: str
    file: Path

    def describe(self) -> tuple[str, dict[str, str]]:
        """Its first line, and its settings with their defaults. The file is read, not run."""
        module = ast.parse(self.file.read_text(encoding="utf-8"))
        functions = (node for node in module.body if isinstance(node, ast.FunctionDef))
        given = next(node for node in functions if node.name == "build").args
        pairs = zip(
            [*given.args, *given.kwonlyargs], [*given.defaults, *given.kw_defaults], strict=True
        )
        settings = {name.arg: ast.unparse(default) for name, default in pairs if default}
        return (ast.get_docstring(module) or "").partition("\n")[0], settings

    def copy_to(self, folder: Path) -> list[Path]:
        """As `model.py`, with any tables in `data`. Nothing that exists is replaced."""
        source = self.file.read_text(encoding="utf-8")
        model, data, tables = folder / "model.py", folder / "data", _DATA_LINE.search(source)
        for path in (model, *([data] if tables else [])):
            if path.exists():
                raise InputError(f"{path} exists. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        written = [model]
        if tables:
            origin = _HOME / "scenarios" / tables[1]
            for table in sorted(path for path in origin.rglob("*") if path.is_file()):
                written.append(data / table.relative_to(origin))
                written[-1].parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(
                    table, written[-1]
                )  # Without its mode: the install may be read-only.
        beside = 'DATA = Path(__file__).parent / "data"'
        model.write_text(_DATA_LINE.sub(beside, source), encoding="utf-8")
        return written


def bundled_cases() -> dict[str, Case]:
    files = sorted((_HOME / "cases").glob("[!_]*.py"))
    cases = (Case(file.stem.replace("_", "-"), file) for file in files)
    return {case.name: case for case in cases}


def case_named(name: str, missing: str = "bundled case", hint: str = "") -> Case:
    cases = bundled_cases()
    if (case := cases.get(name.replace("_", "-"))) is None:
        close = hint or did_you_mean(name, cases)
        raise InputError(
            f"There is no {missing} {name!r}.{close} The cases are: {', '.join(cases)}."
        )
    return case
