"""A made-up hydrothermal system, small and large, beside Cobre: one core each, to the same bound.

Cobre is no dependency of msplan. Install `cobre-python` and `pyarrow` in an environment of Python
3.12 or later, and give the path of its interpreter in `MSPLAN_COBRE_PYTHON`. For longer runs, of
about five minutes: `python -m benchmarks.cobre`.
"""

import json
import os
import subprocess
import time
from calendar import monthrange
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import sparse

import msplan as ms
from benchmarks.measure import print_table
from benchmarks.sparse import BoundReached

PYTHON = os.environ.get("MSPLAN_COBRE_PYTHON")
YEAR, BUSES, RIVER_LENGTH = 2030, 4, 4
BLOCK_SHARE, BLOCK_LOAD = np.array([0.125, 0.5, 0.375]), np.array([1.25, 1.05, 0.85])
HM3 = 0.0036  # From a flow of 1 m3/s for an hour.
PATIENCE = (
    3  # Times the iterations of Cobre's first run, after which a bound counts as not reached.
)
# Cobre keeps all cuts by default. This selection makes its iterations cheaper than "dynamic" does.
CUT_SELECTION = {"selection": {"method": "lml1"}}


def made_up_system(plants: int, months: int, outcomes: int) -> SimpleNamespace:
    """Cascades and thermal plants on a ring of buses, in MW, m3/s and hm3. Inflows are independent
    between months. `toll` is a slight cost on each release and each exchange."""
    rng = np.random.default_rng(0)
    river, place = np.divmod(np.arange(plants), RIVER_LENGTH)
    usual = rng.uniform(20, 120, plants)
    passing = usual.reshape(-1, RIVER_LENGTH).cumsum(axis=1).ravel()
    capacity = passing * 730 * HM3 * rng.uniform(0.2, 4.0, plants)
    productivity = rng.uniform(0.3, 1.2, plants)
    demand = 1.35 * np.bincount(river % BUSES, productivity * passing)
    thermal_bus = np.arange(plants * 3 // 4) % BUSES
    sizes = rng.uniform(0.2, 0.75, len(thermal_bus))
    wettest = rng.uniform(0, 4, river[-1] + 1)[river]
    inflows = []
    for t in range(months):
        common, rivers, local = rng.normal(size=(3, outcomes, plants))
        weather = np.exp(0.35 * common[:, :1] + 0.3 * rivers[:, river] + 0.15 * local - 0.12)
        season = usual * (1 + 0.5 * np.cos((t - wettest) * np.pi / 6))
        inflows.append(season * weather if t else season[None])
    days = [monthrange(YEAR + t // 12, t % 12 + 1)[1] for t in range(months)]
    return SimpleNamespace(
        hours=24 * np.outer(days, BLOCK_SHARE),
        inflows=inflows,
        downstream=[h + 1 if at < RIVER_LENGTH - 1 else None for h, at in enumerate(place)],
        hydro_bus=river % BUSES,
        capacity=capacity,
        initial=capacity / 2,
        turbine=passing * rng.uniform(1.2, 1.8, plants),
        productivity=productivity,
        thermal_bus=thermal_bus,
        thermal_limit=sizes * demand[thermal_bus] * BUSES / len(sizes),
        thermal_cost=rng.uniform(20, 600, len(thermal_bus)),
        demand=demand,
        block_load=BLOCK_LOAD,
        line_limit=0.15 * demand.mean(),
        shortage_cost=1500.0,
        toll=0.1,
    )


def build(system: SimpleNamespace) -> ms.Model:
    plants, blocks = len(system.turbine), len(BLOCK_SHARE)
    flows_on = np.array([below is not None for below in system.downstream[:-1]], float)
    arrivals = (sparse.diags_array(flows_on, offsets=-1) - sparse.eye_array(plants)).tocsr()
    hydro_at = sparse.csr_array(
        np.equal.outer(range(BUSES), system.hydro_bus) * system.productivity
    )
    thermal_at = sparse.csr_array(1.0 * np.equal.outer(range(BUSES), system.thermal_bus))
    ring = np.roll(np.eye(BUSES), 1, axis=0) - np.eye(BUSES)

    model = ms.Model(len(system.hours))
    for stage, hours, inflows in zip(model.stages, system.hours, system.inflows, strict=True):
        stored = stage.state(
            "stored", plants, lower=0, upper=system.capacity, initial=system.initial
        )
        flow = stage.variable("flow", (plants, blocks), lower=0, upper=system.turbine[:, None])
        spill = stage.variable("spill", (plants, blocks), lower=0)
        limit = system.thermal_limit[:, None]
        thermal = stage.variable("thermal", (len(limit), blocks), lower=0, upper=limit)
        trade = stage.variable("trade", (2, BUSES, blocks), lower=0, upper=system.line_limit)
        shortage = stage.variable("shortage", (BUSES, blocks), lower=0)

        gained = stage.random("inflow", inflows) * hours.sum() + arrivals @ ((flow + spill) @ hours)
        stage.constrain(stored.outgoing == stored.incoming + HM3 * gained)
        supply = hydro_at @ flow + thermal_at @ thermal + ring @ (trade[0] - trade[1]) + shortage
        stage.constrain(supply == np.outer(system.demand, system.block_load))
        tolled = (flow + spill).sum(axis=0) + (trade[0] + trade[1]).sum(axis=0)
        hourly = system.thermal_cost @ thermal + system.shortage_cost * shortage.sum(axis=0)
        stage.minimize((hourly + system.toll * tolled) @ hours)
    return model


def run(quick: bool) -> None:
    _compare([(16, 4, 10)] if quick else [(16, 12, 60), (160, 12, 20)])


def _compare(sizes: list[tuple[int, int, int]]) -> None:
    """Each size is the hydro plants, the months and Cobre's iterations."""
    if PYTHON is None:
        print_table("Skipped", ["Needs"], [["MSPLAN_COBRE_PYTHON, an interpreter that has Cobre"]])
        return
    tiny = made_up_system(16, 4, 2)
    optimum, theirs = ms.train(build(tiny), "extensive").objective, _cobre(tiny, 100)
    bounds = [optimum, ms.train(build(tiny), "sddp").bound, theirs["log"][-1][1]]
    print_table(
        "Both solve the same problem: 16 plants, 4 months, 2 outcomes",
        ["Extensive form", "msplan's bound", f"Cobre {theirs['version']}'s bound"],
        [[f"{bound:,.2f}" for bound in bounds]],
    )
    if not np.allclose(bounds, optimum, rtol=1e-7, atol=0):
        raise SystemExit("The bounds differ, so the times would not compare like with like.")
    print_table(
        "To the bound of Cobre's default run, with 20 outcomes a month and one forward path",
        ["Plants", "Months", "Engine", "Iterations", "Bound", "Seconds", "Times faster"],
        (row for size in sizes for row in _race(*size)),
    )


def _race(plants: int, months: int, iterations: int) -> list[list[object]]:
    """msplan's time includes building and lowering the model. Cobre's is its iterations' alone."""
    system = made_up_system(plants, months, 20)
    train = partial(ms.train, iterations=PATIENCE * iterations)
    train(build(system), stopping=BoundReached(-np.inf, 1))  # So that no timing holds a compile.
    plain = _cobre(system, iterations)["log"]
    target = plain[-1][1]
    selecting = _cobre(system, PATIENCE * iterations, target, cut_selection=CUT_SELECTION)["log"]
    rule, start = BoundReached(target, 1), time.perf_counter()
    policy = train(build(system), stopping=rule)
    results = {
        "Cobre": _on_reaching(target, plain),
        "Cobre, selecting cuts": _on_reaching(target, selecting),
        "msplan": (policy.iterations, policy.bound, rule.last_asked - start),
    }
    rows: list[list[object]] = []
    for name, (count, bound, seconds) in results.items():
        ratio = results["Cobre"][2] / seconds if bound >= target else "not reached"
        rows.append([plants, months, name, count, bound, seconds, ratio])
    return rows


def _on_reaching(target: float, log: list[list[float]]) -> tuple[int, float, float]:
    """Cobre may run a little past the iteration at which it is asked to stop."""
    at = next((at for at, (_, bound) in enumerate(log) if bound >= target), len(log) - 1)
    return at + 1, log[at][1], log[at][0]


def _cobre(
    system: SimpleNamespace, iterations: int, target: float = np.inf, **training: object
) -> dict:
    training = {
        "selection": {"method": "sampled", "forward_passes": 1},
        "stopping_rules": [{"type": "iteration_limit", "limit": iterations}],
    } | training
    request = {"system": vars(system), "training": training, "target": target}
    command = [str(PYTHON), "-I", str(Path(__file__).with_name("cobre_job.py"))]
    text = json.dumps(request, default=np.ndarray.tolist)
    return json.loads(subprocess.check_output(command, input=text, text=True))


if __name__ == "__main__":
    _compare([(16, 12, 200), (160, 12, 60)])
