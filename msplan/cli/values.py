"""The commands that question a run: `values` and `decide`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from msplan.cli import options, output
from msplan.cli.opening import open_runs
from msplan.errors import InputError

if TYPE_CHECKING:
    from msplan.model.definition import Block

_MOST_ROWS = 60


def count_or_levels(text: str) -> int | list[float]:
    return int(text) if text.isdecimal() else options.numbers(text)


def stage_numbers(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise click.BadParameter(f"write stages such as 0 or 0,4,8, not {text!r}.")
    return [int(part) for part in text.split(",")]


@click.command()
@click.argument("run", type=options.PATH, required=False)
@click.option("--state", "name", required=True, metavar="NAME", help="The state to value.")
@click.option(
    "--levels",
    type=count_or_levels,
    default="21",
    metavar="N",
    help="How many levels; or, with commas, which. [default: 21]",
)
@click.option("--stages", type=stage_numbers, metavar="T,T", help="Only these, counted from 0.")
@click.option("--out", type=options.PATH, metavar="FILE", help="Write the table: .csv or .xlsx.")
@options.overwrite
@output.as_json
def values(
    run: Path | None, name: str, out: Path | None, overwrite: bool, as_json: bool, **choice: Any
) -> None:
    """Tabulate a state's marginal value by stage and level.

    For a reservoir, these are the water values. RUN is by default the latest in runs/.
    """
    from msplan.formats.spreadsheets import require_table_name, write_table
    from msplan.policy.text import number
    from msplan.policy.value_table import value_table

    if out is not None:
        require_table_name(out)
        if out.exists() and not overwrite:
            raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
    ((run, policy),) = open_runs([run] if run else []).items()
    table = value_table(policy, name, **choice)
    if out is not None:
        write_table(table, out, "values")
    if as_json:
        return output.say_json({"values": table, "run": run, "out": out})
    if out is not None:
        return output.say(f"Wrote {len(table):,} rows to {out}.")
    rows = table.head(_MOST_ROWS).itertuples(index=False)
    output.say_table(list(table.columns), ([number(x, 7) for x in row] for row in rows), left=3)
    if len(table) > _MOST_ROWS:
        output.say(f"  and {len(table) - _MOST_ROWS:,} more rows. Add --out FILE for them all.")
    return None


@click.command()
@click.argument("run", type=options.PATH, required=False)
@click.option("--stage", "t", type=int, default=0, metavar="T", help="Counted from 0. [default: 0]")
@options.named_values("--state", "state", "The incoming state. Repeatable.")
@options.named_values("--outcome", "outcome", "What a random turned out to be. Repeatable.")
@click.option("--regime", metavar="R", help="The node. [default: the nearest to the outcome]")
@click.option("--duals", is_flag=True, help="Add the duals of the named constraints.")
@output.as_json
def decide(
    run: Path | None,
    t: int,
    state: dict[str, str],
    outcome: dict[str, str],
    regime: str | None,
    duals: bool,
    as_json: bool,
) -> None:
    """Decide one stage, for any state and outcome.

    Give an array as NAME=1,2,3, or an element at a time as NAME[LABEL]=1. RUN is by default the
    latest in runs/.
    """
    from msplan.cli import decisions
    from msplan.policy import inputs
    from msplan.policy.policy import trained

    ((run, policy),) = open_runs([run] if run else []).items()
    definition = trained(policy).definition
    nodes = inputs.stage_nodes(definition, t)
    stages = [definition.stages[node] for node in nodes]
    incoming = _arrays(state, [block for stage in stages for block in stage.incoming])
    seen = _arrays(outcome, [b for stage in stages for b in (*stage.randoms, *stage.observations)])
    names = {definition.graph.nodes[node].name for node in nodes}
    wanted = int(regime) if regime and regime.isdecimal() and regime not in names else regime
    node = inputs.node_at(definition, t, wanted, seen)
    stage, found = definition.stages[node], definition.graph.nodes[node].regime
    decided = policy.decide(t, incoming, seen, regime=wanted, duals=duals)
    if as_json:
        return output.say_json({"t": t, "regime": found, "decisions": decided, "run": run})
    labels = {block.name: block.labels for block in stage.variables}
    labels |= {block.name + inputs.DUAL: block.labels for block in stage.constraints}
    quantities = [decisions.Quantity(name, labels[name], x) for name, x in decided.items()]
    output.say(f"Decisions in {f'stage {t}' if definition.graph.hidden else stage.title}")
    return output.say(decisions.tables(quantities, definition.unit_names, brief=False), wrap=False)


def _arrays(texts: dict[str, str], blocks: Sequence["Block"]) -> dict[str, Any]:
    """By name, in the blocks' shapes. A name that is no block's is left for `decide` to refuse."""
    import numpy as np

    given: dict[str, Any] = {name: options.numbers(text) for name, text in texts.items()}
    arrays = {}
    for block in {block.name: block for block in blocks}.values():
        elements = block.element_names()
        if block.name in given:
            flat = given.pop(block.name)
        elif not given.keys().isdisjoint(elements):
            if missing := [name for name in elements if name not in given]:
                raise InputError(f"Only part of {block.name!r} is given. Add {missing[0]}=.")
            flat = [value for name in elements for value in given.pop(name)]
        else:
            continue
        if len(flat) not in (1, block.size):
            raise InputError(
                f"{block.name!r} has size {block.size}, but {len(flat)} numbers are given. Commas "
                "separate the numbers, so write decimals with a point."
            )
        arrays[block.name] = np.resize(flat, block.shape)
    return arrays | {name: flat[0] if len(flat) == 1 else flat for name, flat in given.items()}
