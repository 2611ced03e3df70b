"""A made-up supply chain: plants make products, depots stock them, and shops sell them.

Products share the plants' hours, the depots' space and the lorries. Each shop can be served by
three depots. The state is each depot's stock. A stage has about `5 * products * depots` rows.
"""

import numpy as np
from scipy import sparse

import msplan as ms

PLANTS, SHOPS_A_DEPOT, ROUTES_A_SHOP = 3, 4, 3
LOST_SALE = 60.0


def build(products: int = 20, depots: int = 10, weeks: int = 6, outcomes: int = 10) -> ms.Model:
    rng = np.random.default_rng(0)
    shops = SHOPS_A_DEPOT * depots
    plant_at, depot_at, shop_at = (rng.random((count, 2)) for count in (PLANTS, depots, shops))
    distance = np.linalg.norm(shop_at[:, None] - depot_at, axis=2)
    depot_of = distance.argsort(axis=1)[:, :ROUTES_A_SHOP]
    shop_of = np.indices(depot_of.shape)[0].ravel()
    depot_of = depot_of.ravel()
    leaving = sparse.csr_array(1.0 * np.equal.outer(range(depots), depot_of))
    arriving = sparse.csr_array(1.0 * np.equal.outer(range(shops), shop_of))
    haul = 4 * np.linalg.norm(plant_at[:, None] - depot_at, axis=2)
    unit_cost = rng.uniform(5, 12, (PLANTS, 1, products)) + haul[..., None]
    hours, volume = rng.uniform(0.5, 2, (2, products))
    usual = rng.uniform(2, 20, (shops, products))
    depot_volume = (usual @ volume).sum() / depots

    model = ms.Model(weeks)
    for stage in model.stages:
        count, season = outcomes if stage.t else 1, 0.6 + 0.9 * stage.t / (weeks - 1)
        fashion, local = rng.normal(size=(count, 1, products)), rng.normal(size=(count, shops, 1))
        demand = stage.random("demand", season * usual * np.exp(0.25 * fashion + 0.2 * local))
        stock = stage.state("stock", (depots, products), lower=0, initial=5.0)
        made = stage.variable("made", (PLANTS, depots, products), lower=0)
        sent = stage.variable("sent", (len(shop_of), products), lower=0)
        lost = stage.variable("lost", (shops, products), lower=0)

        stage.constrain(stock.outgoing == stock.incoming + made.sum(axis=0) - leaving @ sent)
        stage.constrain(arriving @ sent + lost == demand)
        stage.constrain(made.sum(axis=1) @ hours <= 1.05 * (usual @ hours).sum() / PLANTS)
        stage.constrain(stock.outgoing @ volume <= depot_volume)
        stage.constrain(sent @ volume <= 0.2 * depot_volume)
        stage.minimize(
            (unit_cost * made).sum()
            + (10 * distance[shop_of, depot_of] @ sent @ volume)
            + 0.2 * stock.outgoing.sum()
            + LOST_SALE * lost.sum()
        )
    return model
