"""The manual's code runs and its links lead somewhere. Each public call is fully documented."""

import doctest
import inspect
import re
import runpy
from contextlib import chdir
from pathlib import Path

import pytest

import msplan as ms
from msplan.formats.cases import bundled_cases

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {
    page.relative_to(ROOT).as_posix(): page
    for page in sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md")])
}
pages = runpy.run_path(str(ROOT / "scripts" / "manual_pages.py"))

# msplan makes these, so they have attributes to describe but no parameters.
RESULTS = {
    "Branching", "CertifiedMinimum", "Check", "Comparison", "Component", "CriticalPoint",
    "Expression", "Graph", "Grid", "History", "Information", "Outcomes", "PAR", "Policy",
    "Progress", "Simulation", "Stage", "State",
}  # fmt: skip
# Methods that only msplan's other layers call. The site leaves them out too.
INTERNAL = {"from_dict", "to_dict", "nearest", "numbers"}


def text(page):
    return page.read_text(encoding="utf-8")


def public_names():
    for module in (ms, ms.risk, ms.sampling, ms.scenarios, ms.stopping):
        prefix = "" if module is ms else next(x for x in dir(ms) if getattr(ms, x) is module) + "."
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                yield prefix + name, found


def public_calls():
    """By name: the functions, the classes that users make, and each class's own methods."""
    calls = {}
    for name, found in public_names():
        if not inspect.isclass(found):
            calls[name] = found
        elif not issubclass(found, Exception):
            if found.__name__ not in RESULTS and not inspect.isabstract(found):
                calls[name] = found
            for key in vars(found):
                method = getattr(found, key, None)
                is_own = getattr(method, "__qualname__", "") == f"{found.__name__}.{key}"
                is_new = not any(hasattr(base, key) for base in found.__bases__)
                if key[0] != "_" and key not in INTERNAL and callable(method) and is_own and is_new:
                    calls[f"{name}.{key}"] = method
    return calls


CALLS = public_calls()


def page_cases():
    """The gallery and pages of commands train at full size, which takes a while."""
    for name, page in PAGES.items():
        languages = {language for language, _, _ in pages["blocks"](page)}
        if languages & {"python", "sh"}:
            is_slow = "sh" in languages or page.parent.name == "gallery"
            yield pytest.param(name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("name", list(page_cases()))
def test_the_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert pages["run"](PAGES[name])["ms"] is ms


def test_a_wrong_output_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('```python\nprint(1 + 1)\n```\n\n```text title="Output"\n3\n```\n')
    with pytest.raises(AssertionError, match="should be:\n2"):
        pages["run"](page)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text(page)):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_in_the_overview_and_the_reference():
    for name in set(ms.__all__) - {"__version__"}:
        assert re.search(rf"\bms\.{name}\b", text(DOCS / "api.md")), name
    listed = re.findall(r"^::: msplan\.(\S+)", "\n".join(map(text, PAGES.values())), re.MULTILINE)
    for name, found in public_names():
        assert ("Graph" if found is ms.Graph else name) in listed, name


def test_the_gallery_has_every_bundled_case():
    gallery = "".join(map(text, DOCS.glob("gallery/*.md")))
    for case in bundled_cases():
        assert re.search(rf"^msplan (train|compare) {case}\b", gallery, re.MULTILINE), case


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_has_its_parameters_and_an_example(name):
    docstring = inspect.cleandoc(CALLS[name].__doc__ or "")
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+$|\Z)", docstring, re.M | re.S)
    entries = re.findall(r"^(\S[^:\n]*).*\n {4}\S", section[1] if section else "", re.MULTILINE)
    described = {word for entry in entries for word in re.findall(r"\w+", entry)}
    assert described == set(inspect.signature(CALLS[name]).parameters) - {"self"}
    assert "\nExamples\n--------\n" in docstring and "\n>>> " in docstring


@pytest.fixture(scope="module")
def example_names(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("examples")):
        return pages["run"](DOCS / "api.md")


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_an_example_gives_what_it_shows(name, example_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = CALLS[name].__doc__
    example = doctest.DocTestParser().get_doctest(docstring, example_names, name, None, None)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted and not result.failed
