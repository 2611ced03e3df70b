"""`ms.figures`, and the order of the figures in a report."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from msplan.policy.policy import Policy, trained
from msplan.policy.text import some
from msplan.report import drawing, fans, lattice, progress, slices, totals, water_values
from msplan.report.drawing import Chart
from msplan.report.spreads import Spreads, spreads_of
from msplan.report.study import Study, study_of
from msplan.simulation.compare import Comparison
from msplan.simulation.result import Simulation

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

CONVERGENCE = "Convergence"


@dataclass(frozen=True)
class ReportSection:
    """`parts` are figures, and sentences on what is not drawn."""

    title: str
    parts: list[Chart | str]

    @property
    def charts(self) -> list[Chart]:
        return [part for part in self.parts if isinstance(part, Chart)]


def figures(
    policy_or_comparison: Policy | Comparison, *, simulation: Simulation | None = None
) -> "dict[str, Figure]":
    """The report's plotly figures, by name. Each has its caption in `layout.meta["caption"]`.

    Parameters
    ----------
    policy_or_comparison : Policy or Comparison
        What to draw.
    simulation : Simulation, optional
        Of that policy, in its own model and from its own start. By default, one is run.

    Examples
    --------
    >>> ms.figures(policy)["states"].write_html("states.html")
    """
    from plotly.graph_objects import Figure

    found = {}
    for section in sections(study_of(policy_or_comparison, simulation)):
        for chart in section.charts:
            layout = chart.figure["layout"]
            title = {"text": drawing.literal(chart.title, 90), "font": {"color": drawing.INK}}
            layout |= {
                "title": title | {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 14}},
                "height": layout["height"] + 40,
                "margin": layout["margin"] | {"t": layout["margin"]["t"] + 40},
                "meta": {"caption": chart.caption},
                "template": "none",
            }
            found[chart.name] = Figure(chart.figure)
    return found


def sections(study: Study) -> list[ReportSection]:
    """What a planner acts on comes first, and how training went comes last."""
    result = study.simulation if study.is_plan else None
    spreads = spreads_of(result, study.roles) if result else Spreads({}, [])

    def recorded(*kinds: str) -> list[Chart | str]:
        return list(fans.charts(study, spreads, *kinds))

    states = list(fans.compared_states(study)) or recorded("state")
    prices = recorded("value", "dual") or (_why_no_prices(study) if result else [])
    inputs = [*recorded("random"), *lattice.charts(study)]
    if result and study.roles.internal:
        inputs.append(
            f"Internal to the model, so not drawn: {some(sorted(study.roles.internal))}. "
            "`msplan simulate --out` writes them too."
        )
    every = [
        ReportSection("States and decisions", [*states, *recorded("variable", "objective")]),
        ReportSection("Marginal values", [*water_values.charts(study), *prices]),
        ReportSection(f"{study.word.capitalize()} and risk", list(totals.charts(study))),
        ReportSection("Inputs", inputs),
        ReportSection("The value of the future", list(slices.charts(study))),
        ReportSection(CONVERGENCE, list(progress.charts(study))),
    ]
    return [section for section in every if section.parts]


def _why_no_prices(study: Study) -> list[Chart | str]:
    stages = study.definition.stages
    if any(block.name for stage in stages for block in stage.constraints):
        return [
            "The named constraints have no duals here. A stage with integer variables has none, "
            "and nor has a first stage whose decision is stored."
        ]
    if trained(study.policy).result.costs_to_go and not any(
        stage.integer.any() for stage in stages
    ):
        return ["To see a constraint's marginal values here, give it a `name=` in the model."]
    return []
