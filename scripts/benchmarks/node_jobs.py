"""Jobs on models of many small nodes, through the public API alone, so that any release can run
them. Usage: node_jobs.py JOB SIZE... prints one JSON object. The data is made up."""

import gc
import itertools
import json
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import msplan as ms

CLOSE = 1e-3


def lattice(hours: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    level = np.linspace(-2, 2, nodes)
    moves = np.exp(-((level - 0.95 * level[:, None]) ** 2) / 0.2)
    moves[moves < 1e-3] = 0
    prices = 40 + 12 * np.sin(np.arange(hours)[:, None] * np.pi / 12) + 15 * level
    return moves / moves.sum(axis=1, keepdims=True), prices


def battery(hours: int, nodes: int) -> ms.Model:
    """It trades on a lattice of hourly prices, with no arcs for moves that never happen."""
    moves, prices = lattice(hours, nodes)
    model = ms.Model(ms.Graph.markov([np.full((1, nodes), 1 / nodes)] + [moves] * (hours - 1)))
    for stage in model.stages:
        charge = stage.state("charge", lower=0, upper=40, initial=0)
        bought = stage.variable("bought", lower=0, upper=10)
        sold = stage.variable("sold", lower=0, upper=10)
        stage.constrain(charge.outgoing == charge.incoming + bought - sold)
        stage.maximize(prices[stage.t, stage.regime] * (sold - bought) - 2 * sold)
    return model


def battery_optimum(hours: int, nodes: int) -> float:
    """By dynamic programming. There are no losses, so the levels 0, 10, ..., 40 suffice."""
    moves, prices = lattice(hours, nodes)
    change, later = np.arange(5) - np.arange(5)[:, None], np.zeros((nodes, 5))
    wear = np.where(abs(change) > 1, -np.inf, -20.0 * (change < 0))
    for price in prices[::-1]:
        value = (wear - 10 * change * price[:, None, None] + later[:, None]).max(axis=2)
        later = moves @ value
    return float(value[:, 0].mean())


def loads(hours: int) -> tuple[np.ndarray, float]:
    return 60 + 30 * np.sin(np.arange(hours + 1) * np.pi / 12), 40000 * hours / 8760


def hourly(hours: int, _: int = 0) -> ms.Model:
    """An investment, and then a stage an hour."""
    (load, price), model = loads(hours), ms.Model(hours + 1)
    for stage in model.stages:
        size = stage.state("size", lower=0, upper=200, initial=0)
        if stage.t == 0:
            stage.minimize(price * size.outgoing)
            continue
        own = stage.variable("own", lower=0, upper=size.incoming)
        bought, need = stage.variable("bought", lower=0), stage.random("need", [0.9, 1.1])
        stage.constrain([size.outgoing == size.incoming, own + bought == load[stage.t] * need])
        stage.minimize(10 * own + 30 * bought)
    return model


def hourly_optimum(hours: int, _: int = 0) -> float:
    load, price = loads(hours)
    needs = np.outer(load[1:], [0.9, 1.1])
    sizes = np.unique(needs.round(9))
    return min(price * k + (10 * needs + 20 * np.maximum(needs - k, 0)).sum() / 2 for k in sizes)


MODELS = {"battery": (battery, battery_optimum), "hourly": (hourly, hourly_optimum)}


class _Reached(Exception):
    pass


def train(name: str, within: str, *size: str) -> dict:
    """At default options, building included: until the first iteration, and until `within`."""
    build, optimum = MODELS[name]
    best, found, start = optimum(*map(int, size)), {}, _start()

    def watch(row: dict) -> None:
        found.setdefault("first", time.perf_counter() - start)
        found.setdefault("megabytes", _peak_megabytes())
        if abs(row["bound"] / best - 1) <= float(within):
            found.update(
                close=time.perf_counter() - start, iterations=row["iteration"], bound=row["bound"]
            )
            raise _Reached

    # The first release overflows on a long horizon, just short of its first iteration.
    with suppress(_Reached, OverflowError):
        ms.train(build(*map(int, size)), progress=watch)
    return {"first": time.perf_counter() - start} | found


def reuse(name: str, *size: str) -> dict:
    """Of a saved run of two iterations: resuming for one more, and simulating 26 paths."""
    model = MODELS[name][0](*map(int, size))
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        ms.train(model, iterations=2, out=run)
        start = _start()
        ms.train(model, iterations=1, out=run, resume=True)
        found, start = {"resume": time.perf_counter() - start}, _start()
        ms.simulate(ms.load(run), 26)
        return found | {"simulate": time.perf_counter() - start}


def tree(stages: str) -> dict:
    """A binary tree of returns, as an SMPS file of scenarios."""
    last, rng = int(stages) - 1, np.random.default_rng(0)
    core = ["NAME T", "ROWS", " N OBJ", *(f" E R{t}" for t in range(last + 1)), "COLUMNS"]
    for t, asset in itertools.product(range(last + 1), "SB"):
        core += [f" {asset}{t} R{t} 1", f" {asset}{t} {f'R{t + 1}' if t < last else 'OBJ'} -1"]
    periods = ["TIME T", "PERIODS", *(f" S{t} R{t} P{t}" for t in range(last + 1))]
    scenarios = ["STOCH T", "SCENARIOS DISCRETE"]
    for number in range(2**last):
        lowest = number & -number
        first, parent = (
            (last + 1 - lowest.bit_length(), f"C{number - lowest}") if number else (1, "ROOT")
        )
        scenarios.append(f" SC C{number} {parent} {2**-last} P{first}")
        scenarios += [
            f" S{t - 1} R{t} {-rng.uniform(0.8, 1.25):.4f}" for t in range(first, last + 1)
        ]
    model, seconds = _read_smps([*core, "RHS", " RHS R0 1"], periods, scenarios)
    found = {"read": seconds}
    for method in ("extensive", "auto"):
        start = _start()
        found["bound"] = ms.train(model, method).bound
        found[method] = time.perf_counter() - start
    return found | {"all three": found["read"] + found["extensive"] + found["auto"]}


def chain(length: str) -> dict:
    """A stock, production and a random demand in each period of an SMPS file."""
    every = range(int(length))
    core = ["NAME T", "ROWS", " N OBJ", *(f" E R{t}" for t in every), "COLUMNS"]
    for t in every:
        core += [f" M{t} R{t} 1 OBJ {1 + t % 24 / 10}", f" S{t} R{t} -1 OBJ 0.1"]
        if t + 1 in every:
            core.append(f" S{t} R{t + 1} 1")
    periods = ["TIME T", "PERIODS", *(f" M{t} R{t} P{t}" for t in every)]
    demands = [f" RHS R{t} {demand} P{t} 0.5" for t in every[1:] for demand in (1, 2)]
    return {"read": _read_smps(core, periods, ["STOCH T", "INDEP DISCRETE", *demands])[1]}


def _read_smps(*files: list[str]) -> tuple[ms.Model, float]:
    with tempfile.TemporaryDirectory() as folder:
        for suffix, lines in zip(("cor", "tim", "sto"), files, strict=True):
            Path(folder, f"t.{suffix}").write_text("\n".join([*lines, "ENDATA\n"]))
        start = _start()
        return ms.read_model(Path(folder, "t.sto")), time.perf_counter() - start


def _start() -> float:
    """The time, once the garbage of earlier work is gone."""
    gc.collect()
    return time.perf_counter()


def _peak_megabytes() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    # Imports and compiles are not timed.
    ms.simulate(ms.train(battery(30, 3), iterations=30), 3)
    if sys.argv[1] in ("tree", "chain"):
        tree("2")
    jobs = {"train": train, "reuse": reuse, "tree": tree, "chain": chain}
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
