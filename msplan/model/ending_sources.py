"""What `Model.end_with` reads: a policy, a run, a table of cuts, or SDDP.jl's cuts file."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msplan.errors import InputError, mistake, user_line
from msplan.files import parse_json, plain_name, read_unpacked
from msplan.model.ending import NOT_SLOPES, Ending
from msplan.scenarios.graph import Graph
from msplan.tables import read_table
from msplan.validation import brief, whole_number

Readers = dict[tuple[int | None, int], Callable[[], Ending]]  # By stage and regime.
_JULIA_NODE = re.compile(r"(\d{1,9})|\(\s*(\d{1,9})\s*,\s*(\d{1,9})\s*\)")


def endings_for(graph: Graph, source: Any, t: Any) -> dict[int, Ending]:
    """For each node that nothing follows."""
    last = {at: node for at, node in enumerate(graph.nodes) if not node.children}
    if not last:
        raise mistake("This model's horizon is infinite, so it has no last stage to end.")
    t = None if t is None else whole_number(t, "t", 0)
    stage_of = _opened(source, takes_any_stage=t is None)
    stages = {own: stage_of(own if t is None else t) for own in {n.t for n in last.values()}}
    endings, line = {}, user_line()
    for at, node in last.items():
        by_regime = stages[node.t]
        own = sorted(other.regime for other in graph.nodes if other.t == node.t)
        if len(by_regime) > 1 and (len(own) == 1 or not set(own).issuperset(by_regime)):
            raise _other_regimes(by_regime, own)
        regime = node.regime if len(by_regime) > 1 else next(iter(by_regime))
        if regime not in by_regime:
            raise _other_regimes(by_regime, own)
        endings[at] = replace(by_regime[regime], line=line)
    return endings


def _other_regimes(theirs: dict[int, Ending], own: list[int]) -> Exception:
    return mistake(
        f"The cuts are for the regimes {sorted(theirs)[:20]}, but the last stage has {own[:20]}. "
        "Choose from the table of cuts, as in policy.cuts().query('regime == 0')."
    )


def _opened(source: Any, *, takes_any_stage: bool) -> Callable[[int], dict[int, Ending]]:
    """What gives a stage's cuts, by regime."""
    title = "the table of cuts"
    if isinstance(source, str | os.PathLike):
        path, title = Path(source), str(source)
        if plain_name(path).endswith(".json") and not path.is_dir():
            return partial(_stage, _julia_nodes(path), title, takes_any_stage)
        if path.is_file() or (path.suffix and not path.is_dir()):
            source = read_table(path)
        else:  # A run holds a model, so its reader comes after this room. Ask as a user would.
            source = import_module("msplan").load(path)
    if isinstance(source, pd.DataFrame):
        return partial(_stage, _table_nodes(source, title), title, takes_any_stage)
    if not hasattr(source, "_ending"):
        raise mistake(
            "end_with takes a policy, a run's folder, a table of cuts or a cuts file, not "
            f"{brief(source)}."
        )
    return source._ending


def _stage(nodes: Readers, title: str, takes_any_stage: bool, t: int) -> dict[int, Ending]:
    stages = {stage for stage, _ in nodes}
    wanted = next(iter(stages)) if stages == {None} or (takes_any_stage and len(stages) == 1) else t
    if wanted not in stages:
        known = sorted(stage for stage in stages if stage is not None)
        held = f"It has stages from {known[0]} to {known[-1]}: give one as t=." if known else ""
        raise mistake(f"There are no cuts for stage {t} in {title}. {held}".strip())
    return {regime: read() for (stage, regime), read in nodes.items() if stage == wanted}


def _table_nodes(table: pd.DataFrame, title: str) -> Readers:
    # A leading apostrophe is what keeps a name from being a formula in a spreadsheet.
    table = table.rename(columns=lambda name: re.sub(r"^'(?= *[-=+@])", "", str(name)))
    if "intercept" not in table.columns or not table.columns.is_unique:
        raise InputError(
            f"In {title}, one column must be intercept, and one must be each state's slope, as "
            "policy.cuts() gives them."
        )
    kinds = table.get("kind", pd.Series("optimality", table.index))
    if unknown := set(kinds) - {"optimality", "feasibility"}:
        raise InputError(
            f"In {title}, kind must be optimality or feasibility, not {brief(unknown.pop())}."
        )
    cells = table.drop(columns="kind", errors="ignore").replace("", np.nan)
    numbers = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    is_bad = ~np.isfinite(numbers) & (cells.notna() | cells.columns.isin(NOT_SLOPES))
    if is_bad.any(axis=None):
        row, column = np.argwhere(is_bad.to_numpy())[0]
        raise InputError(f"In {title}, {cells.columns[column]} in data row {row + 1} is no number.")
    numbers["kind"] = (kinds == "optimality").to_numpy(float)
    keys = [numbers.get(name, pd.Series(0, numbers.index)).to_numpy(int) for name in NOT_SLOPES[:2]]
    return {
        (int(t) if "t" in numbers else None, int(regime)): partial(_from_rows, rows, title)
        for (t, regime), rows in numbers.groupby(keys)
    }


def _from_rows(rows: pd.DataFrame, title: str) -> Ending:
    slopes = rows.drop(columns=list(NOT_SLOPES), errors="ignore").dropna(axis=1, how="all")
    if not rows["kind"].any():
        raise InputError(f"In {title}, a stage has only feasibility cuts, which give it no value.")
    if slopes.isna().any(axis=None):
        raise InputError(
            f"In {title}, only some of a stage's cuts have a slope for "
            f"{slopes.isna().any().idxmax()}. Fill in the others, with 0 if that is meant."
        )
    names = [name.removesuffix(".outgoing") for name in slopes.columns]
    return Ending(names, rows["intercept"].to_numpy(), slopes.to_numpy(), rows[["kind"]].to_numpy())


def _julia_nodes(path: Path) -> Readers:
    content = parse_json(read_unpacked(path), path)
    if not isinstance(content, list) or not all(isinstance(node, dict) for node in content):
        raise InputError(f"{path} is not SDDP.jl's cuts file, which is a list of nodes.")
    nodes: Readers = {}
    with_cuts = set()
    for node in content:
        if (name := _JULIA_NODE.fullmatch(str(node.get("node")))) is None:
            raise InputError(
                f'{path} has a node {brief(node.get("node"))}. Only names such as "2" and '
                '"(2, 1)" say which stage a node is at, so rename it.'
            )
        key = int(name[1] or name[2]) - 1, int(name[3] or 1) - 1
        nodes[key] = partial(_from_julia, node, path)
        if node.get("single_cuts") or node.get("multi_cuts"):
            with_cuts.add(key[0])
    return {key: read for key, read in nodes.items() if key[0] in with_cuts}


def _from_julia(node: dict[str, Any], path: Path) -> Ending:
    try:
        return _julia_cuts(node)
    except KeyError as error:
        cause = f"a cut has no {error}"
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = str(error)
    raise InputError(f"In {path}, node {node['node']} is not as SDDP.jl writes one: {cause}.")


def _julia_cuts(node: dict[str, Any]) -> Ending:
    """An intercept is the height at `state`. SDDP.jl's cost-to-go holds its arcs' discount."""
    single, multi = node.get("single_cuts") or [], node.get("multi_cuts") or []
    mixtures = np.array(node.get("risk_set_cuts") or np.empty((0, 0)), float, ndmin=2)
    outcomes, cuts = mixtures.shape[1], [*single, *multi]
    if not cuts:
        raise InputError(f"Node {node['node']} of the cuts file has no cuts. Train it for longer.")
    parts = [0] * len(single) + [cut["realization"] for cut in multi]
    if set(parts[len(single) :]) != set(range(1, outcomes + 1)):
        raise ValueError("multi_cuts and risk_set_cuts must have the same realizations")
    names = list(dict.fromkeys(name for cut in cuts for name in cut["coefficients"]))
    slopes, states = np.zeros((2, len(cuts) + len(mixtures), len(names)))
    heights, thetas = np.zeros(len(slopes)), np.zeros((len(slopes), 1 + outcomes))
    for row, (cut, part) in enumerate(zip(cuts, parts, strict=True)):
        slopes[row] = [cut["coefficients"].get(name, 0.0) for name in names]
        states[row] = [(cut.get("state") or {}).get(name, 0.0) for name in names]
        heights[row], thetas[row, int(part)] = cut["intercept"], 1.0
    thetas[len(cuts) :, 0], thetas[len(cuts) :, 1:] = 1.0, -mixtures
    intercepts = heights - (slopes * states).sum(axis=1)
    if not (np.isfinite(intercepts).all() and np.isfinite(thetas).all()):
        raise ValueError("a number is missing or not finite")
    return Ending(names, intercepts, slopes, thetas, is_discounted=True)
