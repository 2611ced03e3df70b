"""A made-up multi-commodity network: each commodity goes from its own source to many towns.

The towns lie on a square grid, and all commodities share each road's capacity. The state is the
stock at each source. A stage has about `side**2 * (commodities + 4)` rows.
"""

import numpy as np
from scipy import sparse

import msplan as ms

LOST_SALE = 200.0
BUYING_SHARE = 0.2  # Of the towns, for each commodity.


def build(side: int = 10, commodities: int = 10, weeks: int = 5, outcomes: int = 10) -> ms.Model:
    rng = np.random.default_rng(0)
    towns, line = side**2, sparse.eye_array(side)
    step = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1)
    one_way = sparse.hstack([sparse.kron(line, step), sparse.kron(step, line)])
    roads = sparse.csr_array(sparse.hstack([one_way, -one_way]))
    roads.eliminate_zeros()
    toll = rng.uniform(1, 4, roads.shape[1])
    source = 1.0 * np.equal.outer(range(towns), rng.integers(towns, size=commodities))
    usual = rng.uniform(2, 10, source.shape) * (rng.random(source.shape) < BUYING_SHARE)
    total = usual.sum(axis=0)
    capacity = rng.uniform(0.3, 0.8, len(toll)) * total.mean()

    model = ms.Model(weeks)
    for stage in model.stages:
        count = outcomes if stage.t else 1
        market, local = rng.normal(size=(count, 1, commodities)), rng.normal(size=(count, towns, 1))
        demand = stage.random("demand", usual * np.exp(0.25 * market + 0.2 * local))
        stock = stage.state("stock", commodities, lower=0, upper=2 * total, initial=0.2 * total)
        made = stage.variable("made", commodities, lower=0, upper=1.05 * total)
        shipped = stage.variable("shipped", commodities, lower=0)
        flow = stage.variable("flow", (len(toll), commodities), lower=0)
        lost = stage.variable("lost", source.shape, lower=0, upper=10 * usual)

        stage.constrain(stock.outgoing == stock.incoming + made - shipped)
        stage.constrain(source * shipped + roads @ flow + lost == demand)
        stage.constrain(flow.sum(axis=1) <= capacity)
        stage.minimize(
            (toll @ flow).sum() + 10 * made.sum() + stock.outgoing.sum() + LOST_SALE * lost.sum()
        )
    return model
