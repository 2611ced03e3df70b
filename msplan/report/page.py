"""`ms.write_report`: one HTML file that needs nothing else."""

import html
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from pathlib import Path

from msplan.errors import InputError, warn
from msplan.files import replacing
from msplan.model.model import discount_text
from msplan.model.risk import to_text
from msplan.policy import text
from msplan.policy.policy import Policy, trained
from msplan.policy.text import some
from msplan.report.answer import Answer, answer
from msplan.report.decision import Decision, decision
from msplan.report.drawing import Chart
from msplan.report.figures import CONVERGENCE, ReportSection, sections
from msplan.report.study import Study, study_of
from msplan.report.verdict import verdict
from msplan.report.wording import counted
from msplan.simulation.compare import Comparison, text_tables
from msplan.simulation.result import Simulation
from msplan.version import __version__

# How a report starts, and so how one is told from a file that must not be replaced.
_OPENING = '<!doctype html>\n<html lang="en" data-generator="msplan report">\n'
_NO_NETWORK = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'"
)
_COMMANDS = re.compile(r"`(msplan simulate --out|msplan values|policy\.decide|name=)`")


def write_report(
    policy_or_comparison: Policy | Comparison,
    path: str | os.PathLike[str],
    *,
    simulation: Simulation | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the report as one HTML file, and return its path.

    Parameters
    ----------
    policy_or_comparison : Policy or Comparison
        What to report on.
    path : str or Path
        The file to write. An earlier report is replaced.
    simulation : Simulation, optional
        Of that policy, in its own model and from its own start. By default, one is run.
    overwrite : bool
        Replace a file that is not a report, too.

    Examples
    --------
    >>> ms.write_report(policy, "report.html").name
    'report.html'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError("The second argument is the file to write, such as 'report.html'.")
    path = Path(path)
    require_room(path, overwrite=overwrite)
    write_page(study_of(policy_or_comparison, simulation), path)
    return path


def require_room(path: Path, *, overwrite: bool) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
        if not (folder := next(p for p in path.absolute().parents if p.exists())).is_dir():
            raise InputError(f"{path} cannot be written: {folder} is not a folder.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file. Choose another name.")
        if path.exists() and not overwrite and not _is_report(path):
            raise InputError(
                f"{path} exists and is not an msplan report. Choose another name, or add "
                "--overwrite (overwrite=True)."
            )
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING.encode()


def write_page(study: Study, path: Path, name: str | None = None) -> tuple[Answer, list[str]]:
    """Returns the answer and the names of the figures. `name` is the run's."""
    from plotly.offline import get_plotlyjs

    if path.suffix.lower() not in (".html", ".htm"):
        warn(f"{path} is a web page, whatever its name. For a PDF, print it from a browser.")
    parts, decided = sections(study), decision(study)
    said = (
        answer(study)
        if study.is_plan or study.comparison is None
        else verdict(study, study.comparison)
    )
    charts = [chart for section in parts for chart in section.charts]
    kind = "Plan" if study.is_plan else "Comparison"
    title = html.escape(f"{kind}: {name or some(list(study.policies))}")
    bodies = {"The answer": _opening(study, said, decided)}
    bodies |= {section.title: _figures(section) for section in parts}
    bodies["About this run"] = _about(study, said)
    if CONVERGENCE in bodies:
        bodies[CONVERGENCE] = bodies.pop(CONVERGENCE)
    links = "".join(f'<a href="#part-{at}">{x}</a>' for at, x in enumerate(bodies))
    main = "\n".join(
        f'<section id="part-{at}">{f"<h2>{heading}</h2>" * bool(at)}{"".join(body)}</section>'
        for at, (heading, body) in enumerate(bodies.items())
    )
    # With no "<" in it, nothing in the data can end its script block.
    data = json.dumps([chart.figure for chart in charts], separators=(",", ":"), allow_nan=False)
    data = data.replace("<", "\\u003c")
    style, script = ((files(__package__) / f"page.{x}").read_text("utf-8") for x in ("css", "js"))
    page = f"""{_OPENING}<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
<header><p>{title}</p><nav>{links}</nav></header>
<main>
{main}
<noscript><p class="caution">The figures need JavaScript.</p></noscript>
</main>
<footer>Made by msplan {__version__}. Stages count from 0. Units are the model's own.</footer>
<script type="application/json" id="figures">{data}</script>
<script>{get_plotlyjs()}</script>
<script>{script}</script>
</body>
</html>
"""
    with replacing(path) as draft:
        draft.write_bytes(page.encode("utf-8", "backslashreplace"))
    return said, [chart.name for chart in charts]


def _tag(name: str, words: str, style: str = "") -> str:
    """The one way in which text, and so any user's name, enters the page."""
    content = _COMMANDS.sub(r"<code>\1</code>", html.escape(words))
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{content}</{name}>" if words or name in ("td", "th") else ""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    head = f"<thead><tr>{''.join(_tag('th', x) for x in header)}</tr></thead>" * bool(header)
    body = "".join(f"<tr>{''.join(_tag('td', x) for x in row)}</tr>" for row in rows)
    return f'<table class="{style}">{head}<tbody>{body}</tbody></table>'


def _opening(study: Study, said: Answer, decided: Decision | None) -> Iterator[str]:
    yield _tag("h1", said.headline)
    yield _tag("p", decided.sentence if decided else "", "lead")
    yield _tag("p", " ".join(said.sentences), "lead")
    yield from (_tag("p", caution, "caution") for caution in said.cautions)
    yield '<div class="cards">'
    for label, value, remark in said.cards:
        yield f"<div>{_tag('span', label)}{_tag('strong', value)}{_tag('small', remark)}</div>"
    yield "</div>"
    if not study.is_plan:
        yield from _compared(study)
    if decided is not None:
        yield _tag("h3", "First-stage decision") + _tag("p", decided.remark, "note")
        yield f'<div class="decision" style="--columns: {len(study.policies)}">'
        for table in decided.tables:
            more = _tag("p", table.more, "note")
            if table.rest:
                more = f"<details>{_tag('summary', table.more)}{_table([], table.rest)}</details>"
            yield f"<div>{_table(table.header, table.rows)}{more}</div>"
        yield "</div>"
    if study.is_plan:
        yield from _compared(study)


def _compared(study: Study) -> Iterator[str]:
    for title, header, rows in text_tables(study.comparison) if study.comparison else ():
        yield f'<div class="block">{_tag("h3", title)}{_table(header, rows)}</div>'


def _figures(section: ReportSection) -> Iterator[str]:
    yield '<div class="figures">'
    for chart in section.charts:
        yield _figure(chart)
    yield "</div>"
    yield from (_tag("p", part, "note") for part in section.parts if isinstance(part, str))


def _figure(chart: Chart) -> str:
    name, height = html.escape(chart.name), chart.figure["layout"]["height"]
    return (
        f'<figure class="{"wide" if chart.wide else "half"}">{_tag("h3", chart.title)}'
        f'<div class="plot" data-name="{name}" style="height: {height}px"></div>'
        f"{_tag('figcaption', chart.caption)}</figure>"
    )


def _about(study: Study, said: Answer) -> Iterator[str]:
    blocks = []
    for name, policy in study.policies.items():
        title, facts, _ = text.summary_of(policy)
        blocks.append(
            (title, facts) if study.is_plan else (name, [("method", policy.method), *facts])
        )
    if study.is_plan:
        blocks.append(("Model", _model_facts(study)))
        if study.simulation is not None:
            blocks.append(text.summary_of(study.simulation)[:2])
    yield '<div class="about">'
    yield from (f"<div>{_tag('h3', t)}{_table([], facts, 'facts')}</div>" for t, facts in blocks)
    yield "</div>"
    notes = [
        note if study.is_plan else f"{name}: {note}"
        for name, policy in study.policies.items()
        for note in policy.notes
    ]
    notes += [note for result in study.simulations.values() for note in result.notes]
    yield from (_tag("p", n, "note") for n in dict.fromkeys(notes) if n not in said.cautions)


def _model_facts(study: Study) -> text.Facts:
    definition = study.definition
    stages = [definition.stages[node] for node in definition.reachable]
    times = len({definition.graph.nodes[node].t for node in definition.reachable})
    length = counted(times, "stage") + ", repeating for ever" * definition.graph.is_cyclic
    outcomes = max(len(stage.probabilities) for stage in stages)
    states = max(sum(block.size for block in stage.outgoing.values()) for stage in stages)
    discount = discount_text(definition.graph, definition.discounts)
    facts = [
        ("horizon", length + f", in {len(stages):,} nodes" * (len(stages) > times)),
        ("states", f"at most {states:,} a stage"),
        (
            "outcomes",
            f"at most {outcomes:,} a node" + ", sampled" * any(s.is_sampled for s in stages),
        ),
        ("discount", discount if discount == "none" else f"{discount} a stage"),
    ]
    if not definition.is_risk_neutral:
        facts.append(("risk measure", some(list({to_text(s.risk): 0 for s in stages}), 3)))
    return [*facts, ("training seed", str(trained(study.policy).run.settings["seed"]))]
