"""A policy's cuts as a table, or as the file that `SDDP.read_cuts_from_file` takes."""

import json
from pathlib import Path

from msplan.errors import InputError, warn
from msplan.files import plain_name, replacing
from msplan.formats.spreadsheets import TABLE_SUFFIXES, write_table
from msplan.policy.cut_table import affine_cuts
from msplan.policy.policy import Policy, trained


def is_for_cuts(path: Path) -> bool:
    """Whether no model could be written under this name."""
    return path.suffix.lower() in TABLE_SUFFIXES


def write_cuts(policy: Policy, path: Path) -> None:
    name = plain_name(path)
    if is_for_cuts(path):
        write_table(policy.cuts(), path, "cuts")
    elif name.endswith(".json") and not name.endswith(".sof.json"):
        _write_for_julia(policy, path)
    else:
        raise InputError(
            f"A run converts to its cuts, so {path} must end in .csv, .xlsx or .json. To write "
            "the model, give its file in place of the run."
        )


def _write_for_julia(policy: Policy, path: Path) -> None:
    """SDDP.jl discounts along the arcs, so its cost-to-go is ours times the discount."""
    definition, nodes, left_out = trained(policy).definition, [], 0
    is_markovian = any(node.regime for node in definition.graph.nodes)
    for cuts in affine_cuts(trained(policy).with_cuts):
        node, kept = definition.graph.nodes[cuts.node], ~cuts.is_feasibility
        intercepts = (definition.discounts[cuts.node] * cuts.intercepts[kept]).tolist()
        slopes = (definition.discounts[cuts.node] * cuts.slopes[kept]).tolist()
        left_out += int(cuts.is_feasibility.sum())
        nodes.append(
            {
                "node": f"({node.t + 1}, {node.regime + 1})" if is_markovian else str(node.t + 1),
                # With no state, an intercept is the height at zero, and no cut is ever deselected.
                "single_cuts": [
                    {"intercept": height, "coefficients": dict(zip(cuts.names, row, strict=True))}
                    for height, row in zip(intercepts, slopes, strict=True)
                ],
                "multi_cuts": [],
                "risk_set_cuts": [],
            }
        )
    with replacing(path) as draft:
        draft.write_text(json.dumps(nodes, allow_nan=False), encoding="utf-8")
    if left_out:
        warn(f"{path} has no place for the {left_out:,} feasibility cuts. A .csv table has them.")
