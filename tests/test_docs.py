"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import re
import shlex
from pathlib import Path

import pytest

import msplan as ms
from msplan.cli.app import run

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def code(name):
    """Each block's language, the file to save it as if any, and its text."""
    block = r'^```(python|sh)(?: title="(.*?)")?\n(.*?)^```'
    return re.findall(block, text(name), re.MULTILINE | re.DOTALL)


def marks(name):
    """Pages of commands train at default options, which takes a while."""
    return [pytest.mark.slow] if "```sh" in text(name) else []


@pytest.mark.parametrize("name", [pytest.param(x, marks=marks(x)) for x in PAGES if code(x)])
def test_the_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, (language, file, block) in enumerate(code(name), 1):
        if file:
            Path(file).write_text(block, encoding="utf-8")
        elif language == "sh":
            for program, *arguments in map(shlex.split, block.splitlines()):
                assert (program, run(arguments)) == ("msplan", 0)
        else:
            exec(compile(block, f"{name}, block {number}", "exec"), namespace)
    assert namespace["ms"] is ms


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text(name)):
        target = PAGES[name].parent / (file or name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_exists_and_is_documented():
    for name in set(ms.__all__) - {"__version__"}:
        assert getattr(ms, name) is not None
        assert re.search(rf"\bms\.{name}\b", text("api.md")), name
