"""Trains Cobre on one thread. It runs under Cobre's own interpreter, which has no msplan.

It reads a system of `cobre.py` and the training settings as JSON, and prints the version and each
iteration's seconds and bound. Reading the case and writing the results are not in those seconds.
"""

import json
import sys
import tempfile
from datetime import date
from pathlib import Path

import cobre
import pyarrow as pa
from pyarrow import parquet

YEAR = 2030
PROHIBITIVE = 1e5  # For Cobre's slack variables, none of which this system needs.


def write_case(folder: Path, system: dict, training: dict) -> None:
    files = _settings(system, training) | _equipment(system)
    files["scenarios/load_factors.json"] = _load_factors(system)
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(content), encoding="utf-8")
    for name, (columns, rows) in _scenarios(system).items():
        table = pa.table(list(map(list, zip(*rows, strict=True))), schema=pa.schema(columns))
        parquet.write_table(table, folder / "scenarios" / f"{name}.parquet", compression="none")


def _settings(system: dict, training: dict) -> dict:
    def first_day(month: int) -> str:
        return date(YEAR + month // 12, month % 12 + 1, 1).isoformat()

    stages = [
        {
            "id": t,
            "start_date": first_day(t),
            "end_date": first_day(t + 1),
            "blocks": [{"id": k, "name": f"block {k}", "hours": h} for k, h in enumerate(hours)],
            "num_openings": len(system["inflows"][t]),
        }
        for t, hours in enumerate(system["hours"])
    ]
    source = {"seed": 0, "inflow": {"scheme": "in_sample"}, "openings": {"source": "file"}}
    violations = "storage_violation_below filling_target_violation turbined_violation_below"
    violations += " outflow_violation_below outflow_violation_above generation_violation_below"
    violations += " evaporation_violation water_withdrawal_violation"
    release = dict.fromkeys(("spillage_cost", "turbined_cost", "diversion_cost"), system["toll"])
    stored = [{"hydro_id": h, "value_hm3": x} for h, x in enumerate(system["initial"])]
    return {
        "config.json": {
            "training": {"scenario_source": source, "tree_seed": 0} | training,
            "modeling": {"inflow_non_negativity": {"method": "none"}},
        },
        "stages.json": {
            "policy_graph": {"type": "finite_horizon", "annual_discount_rate": 0.0},
            "stages": stages,
        },
        "penalties.json": {
            "bus": {
                "deficit_segments": [{"cost": system["shortage_cost"], "depth_mw": None}],
                "excess_cost": system["shortage_cost"],
            },
            "line": {"exchange_cost": system["toll"]},
            "hydro": release | {f"{name}_cost": PROHIBITIVE for name in violations.split()},
            "non_controllable_source": {"curtailment_cost": system["toll"]},
        },
        "initial_conditions.json": {"storage": stored, "filling_storage": []},
    }


def _equipment(system: dict) -> dict:
    def entity(number: int, **fields: object) -> dict:
        return {"id": number, "name": str(number), "operational_start_date": "2000-01-01"} | fields

    hydros, productivities = [], []
    for h, productivity in enumerate(system["productivity"]):
        turbine, kind = system["turbine"][h], {"model": "constant_productivity"}
        limits = {"min_turbined_m3s": 0.0, "max_turbined_m3s": turbine, "min_generation_mw": 0.0}
        limits["max_generation_mw"] = productivity * turbine
        hydros.append(
            entity(
                h,
                downstream_id=system["downstream"][h],
                reservoir={"min_storage_hm3": 0.0, "max_storage_hm3": system["capacity"][h]},
                outflow={"min_outflow_m3s": 0.0},
                generation=kind | limits,
                unit_groups=[{"id": 0, "name": "all", "bus_id": system["hydro_bus"][h]} | limits],
            )
        )
        always = kind | {"start_stage_id": 0, "productivity_mw_per_m3s": productivity}
        productivities.append(
            {"hydro_id": h, "selection_mode": "stage_ranges", "stage_ranges": [always]}
        )
    thermals = [
        entity(n, bus_id=bus, cost_per_mwh=cost, generation={"min_mw": 0.0, "max_mw": most})
        for n, (bus, cost, most) in enumerate(
            zip(system["thermal_bus"], system["thermal_cost"], system["thermal_limit"], strict=True)
        )
    ]
    count = len(system["demand"])
    capacity = dict.fromkeys(("direct_mw", "reverse_mw"), system["line_limit"])
    lines = [
        entity(b, source_bus_id=b, target_bus_id=(b + 1) % count, capacity=capacity)
        for b in range(count)
    ]
    return {
        "system/buses.json": {"buses": [entity(b) for b in range(count)]},
        "system/lines.json": {"lines": lines},
        "system/thermals.json": {"thermals": thermals},
        "system/hydros.json": {"hydros": hydros},
        "system/hydro_production_models.json": {"production_models": productivities},
    }


def _scenarios(system: dict) -> dict:
    """With a mean of 0 and a deviation of 1, an opening's noise is the inflow itself."""
    whole, index, real = pa.int32(), pa.uint32(), pa.float64()
    stages, plants = range(len(system["hours"])), range(len(system["turbine"]))
    return {
        "inflow_seasonal_stats": (
            {"hydro_id": whole, "stage_id": whole, "mean_m3s": real, "std_m3s": real},
            [(h, t, 0.0, 1.0) for h in plants for t in stages],
        ),
        "load_seasonal_stats": (
            {"bus_id": whole, "stage_id": whole, "mean_mw": real, "std_mw": real},
            [(b, t, load, 0.0) for b, load in enumerate(system["demand"]) for t in stages],
        ),
        "noise_openings": (
            {"stage_id": whole, "opening_index": index, "entity_index": index, "value": real},
            [
                (t, k, h, inflow)
                for t, outcomes in enumerate(system["inflows"])
                for k, outcome in enumerate(outcomes)
                for h, inflow in enumerate(outcome)
            ],
        ),
    }


def _load_factors(system: dict) -> dict:
    factors = [{"block_id": k, "factor": x} for k, x in enumerate(system["block_load"])]
    return {
        "load_factors": [
            {"bus_id": b, "stage_id": t, "block_factors": factors}
            for b in range(len(system["demand"]))
            for t in range(len(system["hours"]))
        ]
    }


def main() -> None:
    request, log = json.load(sys.stdin), []

    def note(row: dict) -> bool:
        log.append((row["wall_time_ms"] / 1000, row["lower_bound"]))
        return row["lower_bound"] >= request["target"]

    with tempfile.TemporaryDirectory() as folder:
        write_case(Path(folder), request["system"], request["training"])
        cobre.run.run(folder, threads=1, on_iteration=note)
    print(json.dumps({"version": cobre.__version__, "log": log}))


if __name__ == "__main__":
    main()
