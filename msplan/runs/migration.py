"""The content of a run of an earlier format, restated in the next.

Format 1 had a JSON object for each node, and an entry in a table for each distinct part. Such an
entry is one of format 2 that stands for a single part, and its arrays stay where they are.
Format 2 had one discount, and no hidden regimes, saddle cuts or risk in the first stage.
"""

from typing import Any

import numpy as np

from msplan.runs.arrays import Unpacker
from msplan.runs.graphs import encode_graph
from msplan.runs.parts import PARTS
from msplan.scenarios.graph import Graph


def model_from_format_1(content: dict[str, Any], arrays: Unpacker) -> dict[str, Any]:
    stages, tables = content["stages"], content["tables"]
    return content | {
        "calendar": None,
        "currency": None,
        "units": {},
        "graph": encode_graph(Graph.from_dict(content["graph"]), arrays.add),
        "titles": [stage["title"] for stage in stages],
        "stages": {name: arrays.add([s[name] for s in stages], np.int32) for name in PARTS},
        "tables": tables | {n: [{"count": 1, "part": x} for x in tables[n]] for n in PARTS},
    }


def policy_from_format_1(content: dict[str, Any], arrays: Unpacker) -> dict[str, Any]:
    def restated(future: dict[str, Any]) -> dict[str, Any]:
        floor = future["floor"]
        return future | {
            "nodes": arrays.add(future["nodes"], np.int32),
            "function": arrays.add(np.zeros(len(future["nodes"])), np.int32),
            "floor": arrays.add([floor["float"] if isinstance(floor, dict) else floor], float),
            "cut_counts": arrays.add(future["cut_heights"]["shape"], np.int64),
        }

    return content | {"futures": list(map(restated, content["futures"]))}


def model_from_format_2(content: dict[str, Any], arrays: Unpacker) -> dict[str, Any]:
    return content | {
        "discounts": arrays.add(np.full(len(content["titles"]), float(content["discount"])), float),
        "first_stage_risk": {"measure": "expectation", "trace": None},
        "graph": content["graph"] | {"hidden": False},
    }


def policy_from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    return content | {"futures": [future | {"saddle": None} for future in content["futures"]]}
