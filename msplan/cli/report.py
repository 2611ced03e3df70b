"""The command `report`."""

from pathlib import Path
from typing import Any

import click

from msplan.cli import options, output
from msplan.cli.opening import by_name, open_runs, with_rules


@click.command()
@click.argument("runs", nargs=-1, type=options.PATH, metavar="[RUN]...")
@options.paths("by what a path costs; 1000 for several RUNs or a rule")
@options.seed
@options.model_again
@options.rules
@click.option("--out", type=options.PATH, metavar="FILE", help="[default: RUN/report.html]")
@options.overwrite
@output.as_json
def report(
    runs: tuple[Path, ...],
    paths: int | None,
    exact: bool,
    scenarios: Path | None,
    seed: int,
    model: str | None,
    settings: dict[str, str],
    rules: tuple[str, ...],
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write a run's report as one HTML file that works offline.

    RUN is by default the latest in runs/. Several RUNs give a comparison, in comparison.html.
    Unless told, a small tree is followed exactly, and a sample is sized by what a path costs.
    With --rule, it shows the saving over that baseline. An earlier report is replaced.
    """
    import msplan as ms
    from msplan.report.page import require_room, write_page
    from msplan.report.study import simulated, study_of

    choice: dict[str, Any] = options.path_choice(paths, exact, scenarios)
    opened = open_runs(runs, model, settings)
    runs, policies = tuple(opened), by_name(opened)
    out = out or (runs[0] / "report.html" if len(runs) == 1 else Path("comparison.html"))
    require_room(out, overwrite=overwrite)
    if len(runs) > 1 or rules:
        name = None if len(runs) > 1 else next(iter(policies))
        study = study_of(ms.compare(with_rules(policies, rules, model), seed=seed, **choice))
    else:
        ((name, policy),) = policies.items()
        is_chosen = paths is not None or exact or scenarios is not None
        study = simulated(policy, seed, **(choice if is_chosen else {}))
    said, figures = write_page(study, out, name)
    if as_json:
        facts = {"headline": said.headline, "sentences": said.sentences, "cautions": said.cautions}
        return output.say_json({"report": out, "runs": runs, **facts, "figures": figures})
    words = [" ".join([said.headline, *said.sentences]), *said.cautions]
    return output.say("\n".join([*words, f"\nWrote {out}. Open it in a browser."]))
