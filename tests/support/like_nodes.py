"""Made-up lattices whose nodes have one structure, and differ in every kind of number."""

import numpy as np

import msplan as ms


def like_nodes(seed, stages, *, whole_at=None):
    """Stage `whole_at` has integers. Some children read only one of the two states."""
    rng = np.random.default_rng(seed)
    moves = np.array([[0.6, 0.4, 0], [0.2, 0.5, 0.3], [0, 0.3, 0.7]])
    model = ms.Model(ms.Graph.markov([moves[:1]] + [moves] * (stages - 1)))
    for stage in model.stages:
        a, count = rng.uniform(1, 2, 9), rng.integers(1, 5)
        w = stage.random("w", rng.uniform(0.5, 1.5, (count, 3)), rng.dirichlet(np.ones(count)))
        heat = stage.state("heat", lower=0, upper=2 * a[0], initial=1)
        stock = stage.state("stock", lower=0, upper=900 * a[1], initial=300)
        made = stage.variable("made", lower=0, upper=400 * a[2] * w[0])
        short = stage.variable("short", lower=0, integer=stage.t == whole_at)
        kept = 0.5 * w[1] * stock.incoming
        stage.constrain(stock.outgoing <= kept + a[3] * made + short - 500 * a[4] * w[2], "balance")
        warmth = heat.incoming if stage.regime else 1
        stage.constrain(made <= 300 * (warmth + heat.outgoing), "capacity")
        stage.observe("need", 500 * a[4] * w, through=w)
        holding = 0.1 * w[0] * stock.outgoing + 40 * a[5] * heat.outgoing
        stage.minimize(a[6] * made + 9 * a[7] * short + holding + a[8])
        if stage.t < stages - 1:
            stage.discount = rng.uniform(0.8, 1)
    return model
