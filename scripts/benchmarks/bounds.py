"""Proven gaps: under CVaR by the inner bound, and with a price state or hidden regimes."""

from scipy import stats

import msplan as ms
from benchmarks.measure import hydrothermal, print_table, public_data, timed

HEADER = ["Model", "Asked", "Status", "Iterations", "Bound", "Other side", "Gap, %", "Seconds"]


def trader(stages: int) -> ms.Model:
    model = ms.Model(stages)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, upper=10, initial=5)
        price, sold = stage.state("price", initial=30), stage.variable("sold", lower=-4, upper=4)
        stage.constrain(stock.outgoing == stock.incoming - sold)
        stage.constrain(price.outgoing == 0.6 * price.incoming + 12 + stage.random("e", [-6, 6]))
        stage.maximize(price.outgoing * sold)
    return model


def shop(weeks: int) -> ms.Model:
    """Made up: perishable stock, in a market that is weak or strong."""
    moves = [[[0.6, 0.4]]] + [[[0.9, 0.1], [0.2, 0.8]]] * (weeks - 1)
    model = ms.Model(ms.Graph.markov(moves, hidden=True))
    for stage in model.stages:
        stock = stage.state("stock", lower=0, upper=200, initial=60)
        order = stage.variable("order", lower=0, upper=120)
        demand = stage.random("demand", stats.gamma([12, 28][stage.regime], scale=3), samples=30)
        sold = stage.variable("sold", lower=0, upper=demand)
        stage.constrain(sold <= stock.incoming)
        stage.constrain(stock.outgoing == 0.9 * (stock.incoming - sold) + order)
        stage.maximize(10 * sold - 6 * order - 0.3 * stock.outgoing)
    return model


def run(quick: bool) -> None:
    months, stages = (5, 4) if quick else (12, 24)
    averse = hydrothermal(months)
    averse.risk = ms.risk.CVaR(tail=0.1, weight=0.5)
    system = f"{'Brazil' if public_data('brazil') else 'Made-up system'}, {months} months, CVaR"
    jobs = [
        (f"A price state, {stages} stages", trader(stages), {}),
        (f"Two hidden regimes, {stages} stages", shop(stages), {}),
        (system, averse, {}),
        (system, averse, {"gap": 0.01}),
    ]
    ms.train(trader(3), iterations=200)  # Loads the kernel.
    rows = (_row(*job[:2], job[2] | ({"iterations": 5} if quick else {})) for job in jobs)
    print_table("Proven gaps", HEADER, rows)


def _row(name: str, model: ms.Model, options: dict) -> list:
    seconds, policy = timed(lambda: ms.train(model, **options))
    other = policy.details.get("inner_bound", policy.objective)
    asked = f"gap={options['gap']}" if "gap" in options else "defaults"
    gap = None if policy.gap is None else 100 * policy.gap
    return [name, asked, policy.status, policy.iterations, policy.bound, other, gap, seconds]
