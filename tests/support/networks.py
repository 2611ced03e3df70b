"""Made-up sparse networks: one as a program, and one as a model with large stages."""

import numpy as np
from scipy import sparse

import msplan as ms
from msplan.lowering.program import Program, Varying


def network(side=8, commodities=4, outcomes=6):
    """Commodities share a square grid's roads, from one corner to every town, or are lost."""
    rng, line, towns = np.random.default_rng(0), sparse.eye_array(side), side**2
    step = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1)
    one_way = sparse.hstack([sparse.kron(line, step), sparse.kron(step, line)])
    roads, count = sparse.csr_array(sparse.hstack([one_way, -one_way]))[1:], 2 * one_way.shape[1]
    demands = commodities * (towns - 1)
    matrix = sparse.block_array([
        [sparse.block_diag([roads] * commodities), sparse.eye_array(demands)],
        [sparse.hstack([sparse.eye_array(count)] * commodities), None],
    ])  # fmt: skip
    table = rng.uniform(0, 2, (outcomes, demands))
    program = Program.of(
        np.append(rng.uniform(1, 4, commodities * count), np.full(demands, 40)), matrix, lower=0,
        row_lower=np.append(table[0], np.full(count, -np.inf)),
        row_upper=np.append(table[0], rng.uniform(0.1, 0.5, count) * demands),
        varying=Varying(dict.fromkeys(("row_lower", "row_upper"), np.arange(demands))),
    )  # fmt: skip
    return program, np.hstack([table, table])


def depots(count=12, hours=100, stages=3, outcomes=5, most_bought=np.inf):
    """Depots in a ring buy stock at hourly prices, and pass it to each other."""
    rng, model = np.random.default_rng(0), ms.Model(stages)
    ring = sparse.csr_array(np.roll(np.eye(count), 1, axis=0) - np.eye(count))
    for stage in model.stages:
        demand = stage.random("demand", rng.uniform(1, 9, (outcomes if stage.t else 1, count)))
        stock = stage.state("stock", count, lower=0, upper=30, initial=0)
        bought = stage.variable("bought", (count, hours), lower=0, upper=0.2)
        sent = stage.variable("sent", (count, hours), lower=0)
        kept = stage.variable("kept", (count, hours), lower=0)
        stage.constrain(bought + ring @ sent == kept)
        stage.constrain(stock.outgoing == stock.incoming + kept.sum(axis=1) - demand)
        if stage.t == stages - 1 and most_bought < np.inf:
            stage.constrain(bought.sum() <= most_bought)
        price = (1 + stage.t / 2) * rng.uniform(1, 5, (count, hours))
        stage.minimize((price * bought).sum() + 0.3 * sent.sum() + 0.05 * stock.outgoing.sum())
    return model
