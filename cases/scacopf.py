"""Dispatch an AC grid so that it rides out the loss of any one generator or branch.

This is a smoothed security-constrained optimal power flow. The cost an hour is that of generation,
plus half the penalty for imbalance and overload now, plus half its mean over the contingencies.
The bundled grid is made up; `grid` may name a MATPOWER file or a Challenge 1 folder.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import msplan as ms

DATA = Path(__file__).parents[1] / "scenarios" / "scacopf"
PENALTY = 1000.0  # The published model's: a slack of s MW costs PENALTY * (s + s^2).
# A plain optimal power flow's price for slack, over its dearest unit's. Congestion can lift a
# bus's price to hundreds of times that unit's, and slack must still be the last resort.
LAST_RESORT = 2e3
WIDEST_ANGLE = 4 * np.pi


def build(
    grid: str = "",
    contingencies: int | None = None,
    ramp: float = 0.1,
    smoothing: float = 1000.0,
    switched_shunts: bool = True,
    current_limits: bool | None = None,
    penalty: float | None = None,
    per_unit: bool = False,
) -> ms.Model:
    """`contingencies` keeps that many, spread evenly over the list; 0 gives a plain optimal power
    flow. After one, a unit may move by its ramp limit, or where the file has none, by the share
    `ramp` of its capacity. Moving s MW further is penalised by `smoothing` x s^2.

    With `current_limits`, a Challenge 1 line's rating scales with its voltage. By default it does,
    except in a plain optimal power flow, where the custom is to limit MVA.

    `penalty` replaces PENALTY. A plain optimal power flow uses slack only as a last
    resort, and gives the total as `slack_mw`.

    `per_unit` states the dispatch like the other powers, and not in MW, for a method that does not
    scale its variables.
    """
    if (contingencies or 0) < 0 or not ramp >= 0 or not smoothing > 0:
        raise ms.InputError("contingencies and ramp must be at least 0, and smoothing positive.")
    if penalty is not None and not 0 < penalty < np.inf:
        raise ms.InputError(f"penalty must be a positive number, not {penalty}.")
    network = ms.read_grid(grid or DATA / "two_coasts.m")
    units, base = network.generators, network.base_mva
    outages = list(network.contingencies.values())
    if contingencies is not None and contingencies < len(outages):
        outages = [outages[i * len(outages) // contingencies] for i in range(contingencies)]
    network.branches["rates_current"] &= bool(outages) if current_limits is None else current_limits

    model = ms.Model(2 if outages else 1)
    now, price = model.stages[0], slack_price(network, penalty, is_plain=not outages)
    total = None if outages else now.variable("slack_mw")
    mw = base if per_unit else 1.0
    least, most = units.p_min / mw, units.p_max / mw
    dispatch = mw * now.state("dispatch", units.index, lower=least, upper=most).outgoing
    intact = {name: rows[0] for name, rows in topology(network, [[]]).items()}
    intact["running"] = np.ones(len(units))
    slacks = operate(now, network, dispatch, intact, switched_shunts, emergency=False)
    paid = slack_cost(slacks, base, price) if total is None else price * total
    now.minimize(generation_cost(now, network, dispatch) + paid / 2)
    if total is not None:
        now.constrain(total == base * sum(slack.sum() for slack in slacks), name="total_slack")
        return model

    after = model.stages[1]
    tables = topology(network, outages)
    drawn = after.random("contingency", np.hstack(list(tables.values())))
    ends = np.cumsum([table.shape[1] for table in tables.values()])
    left = {
        name: drawn[end - tables[name].shape[1] : end]
        for name, end in zip(tables, ends, strict=True)
    }
    low, high = (
        np.clip(limit.to_numpy() / base, -1e4, 1e4) for limit in (units.p_min, units.p_max)
    )
    reach = np.where(units.ramp.isna(), ramp * np.maximum(high, -low), units.ramp / base)
    running = left["running"]
    output = base * after.variable(
        "output_pu", units.index, lower=running * low, upper=running * high
    )
    moved = base * after.variable("moved_pu", units.index, lower=-reach, upper=reach)
    beyond = output - moved - mw * after.state("dispatch", units.index).incoming
    slacks = operate(after, network, output, left, switched_shunts, emergency=True)
    after.minimize((slack_cost(slacks, base, price) + smoothing * (running * beyond**2).sum()) / 2)
    return model


def slack_price(network: ms.Grid, given: float | None, *, is_plain: bool) -> float:
    """Warns where shedding load would be cheaper than running a unit."""
    units, lines = network.generators, network.cost_lines
    marginal = np.zeros(len(units))
    for degree in range(1, units.filter(like="cost_").shape[1]):
        rates = degree * units[f"cost_{degree}"] * units.p_max.clip(upper=1e4) ** (degree - 1)
        marginal += rates.to_numpy()
    dearest = marginal.max(initial=0.0) + lines.slope.to_numpy(float).max(initial=0.0)
    price = given or (max(LAST_RESORT * dearest, PENALTY) if is_plain else PENALTY)
    if price / 2 < dearest:
        warnings.warn(
            f"A MW of slack costs {price / 2:,.6g}, and a unit's MW up to {dearest:,.6g}, so the "
            f"plan may shed load that it could serve. Set penalty above {2 * dearest:,.6g}.",
            ms.ModelWarning,
            stacklevel=2,
        )
    return price


def slack_cost(slacks: list[ms.Expression], base: float, price: float) -> Any:
    return price * sum(base * slack.sum() + base**2 * ms.sum_squares(slack) for slack in slacks)


def generation_cost(stage: ms.Stage, network: ms.Grid, dispatch: ms.Expression) -> Any:
    units, lines = network.generators, network.cost_lines
    cost = units.cost_0.sum()
    for degree in range(1, units.filter(like="cost_").shape[1]):
        cost = cost + units[f"cost_{degree}"].to_numpy() @ dispatch**degree
    if len(lines):
        owners, names = lines.generator.factorize()
        fuel = stage.variable("fuel_cost", names)
        output = dispatch[units.index.get_indexer(lines.generator)]
        stage.constrain(
            fuel[owners] >= lines.slope.to_numpy() * output + lines.intercept.to_numpy()
        )
        cost = cost + fuel.sum()
    return cost


def topology(network: ms.Grid, outages: list[list[str]]) -> dict[str, np.ndarray]:
    """A row for each outage: which units run, which branches are closed, and which angles swing.

    Each island holds one angle still. Units on an island with no load shut down.
    """
    buses, units, branches = network.buses, network.generators, network.branches
    start, end, home = map(buses.index.get_indexer, (branches.from_bus, branches.to_bus, units.bus))
    preferred = np.argsort(~buses.is_reference.to_numpy(), kind="stable")
    rows = []
    for lost in outages:
        closed = ~branches.index.isin(lost)
        links = sparse.coo_array(
            (np.ones(closed.sum()), (start[closed], end[closed])), (len(buses),) * 2
        )
        island = connected_components(links, directed=False)[1]
        has_load = np.bincount(island, buses.load_p > 0) > 0
        swings = np.ones(len(buses))
        swings[preferred[np.unique(island[preferred], return_index=True)[1]]] = 0
        rows.append((~units.index.isin(lost) & has_load[island[home]], closed, swings))
    parts = zip(("running", "closed", "swings"), zip(*rows, strict=True), strict=True)
    return {name: np.array(part, float) for name, part in parts}


def operate(
    stage: ms.Stage,
    network: ms.Grid,
    output: ms.Expression,
    left: dict[str, Any],
    switched_shunts: bool,
    *,
    emergency: bool,
) -> list[ms.Expression]:
    """Adds the AC power flow with its limits, per unit, and returns its slacks."""
    buses, units, branches = network.buses, network.generators, network.branches
    base, prefix = network.base_mva, "emergency_" if emergency else ""
    swing = WIDEST_ANGLE * left["swings"]
    low, high = buses[prefix + "v_min"], buses[prefix + "v_max"]
    voltage = stage.variable("voltage", buses.index, lower=low, upper=high, start=(low + high) / 2)
    angle = stage.variable("angle", buses.index, lower=-swing, upper=swing, start=0)
    low, high = (
        np.clip(limit.to_numpy() / base, -1e4, 1e4) for limit in (units.q_min, units.q_max)
    )
    running = left["running"]
    reactive = stage.variable("reactive_pu", units.index, lower=running * low, upper=running * high)

    def at_buses(numbers: Any) -> Any:
        places = (buses.index.get_indexer(numbers), np.arange(len(numbers)))
        return sparse.csr_array((np.ones(len(numbers)), places), (len(buses), len(numbers)))

    shunt = (buses.shunt_q + (0 if switched_shunts else buses.switched_q)).to_numpy() / base
    switched = buses[buses.switched_q_min < buses.switched_q_max]
    if switched_shunts and len(switched):
        low, high = switched.switched_q_min / base, switched.switched_q_max / base
        setting = stage.variable("shunt_pu", switched.index, lower=low, upper=high)
        shunt = shunt + at_buses(switched.index) @ setting
    squared = voltage**2
    active = (
        at_buses(units.bus) @ output / base - buses.load_p / base - buses.shunt_p / base * squared
    )
    reactive = at_buses(units.bus) @ reactive - buses.load_q / base + shunt * squared

    slacks = []
    if len(branches):
        ends = [at_buses(branches.from_bus), at_buses(branches.to_bus)]
        apart = (ends[0] - ends[1]).T @ angle
        flows = branch_flows(branches, [end.T @ voltage for end in ends], apart, left["closed"])
        rating = branches[prefix + "rating"].to_numpy() / base
        rated = np.flatnonzero(np.isfinite(rating))
        if len(rated):
            slacks.append(stage.variable("overload_pu", branches.index[rated], lower=0))
        by_current = branches.rates_current.to_numpy(float)
        for side, end, (p, q) in zip(("from", "to"), ends, flows, strict=True):
            active, reactive = active - end @ p, reactive - end @ q
            if len(rated):
                factor = by_current * (end.T @ voltage) + 1 - by_current
                limit = rating[rated] * factor[rated] + slacks[0]
                stage.constrain(p[rated] ** 2 + q[rated] ** 2 <= limit**2, name=f"rating_{side}")
        for sign, widest in ((1, branches.angle_max), (-1, -branches.angle_min)):
            if not emergency and len(held := np.flatnonzero(np.isfinite(widest))):
                stage.constrain(sign * apart[held] <= np.radians(widest.to_numpy()[held]))
    for name, balance in (("active", active), ("reactive", reactive)):
        surplus = stage.variable(f"{name}_surplus_pu", buses.index, lower=0)
        deficit = stage.variable(f"{name}_deficit_pu", buses.index, lower=0)
        stage.constrain(balance == surplus - deficit, name=f"{name}_balance")
        slacks += [surplus, deficit]
    return slacks


def branch_flows(branches: Any, voltages: list[Any], apart: Any, closed: Any) -> list[tuple]:
    """Active and reactive power into each branch, at its from end and at its to end."""
    data = {name: column.to_numpy(float) for name, column in branches.items()}
    admittance = 1 / (data["resistance"] + 1j * data["reactance"])
    g, b, ratio = admittance.real, admittance.imag, data["ratio"]
    charged, apart = b + data["charging"] / 2, apart - np.radians(data["shift"])
    # An open branch acts as if both its ends were dead.
    start, end = (closed * voltage for voltage in voltages)
    both = start * end
    along, across = both * ms.cos(apart) / ratio, both * ms.sin(apart) / ratio
    start, end = start**2, end**2
    return [
        (
            (g / ratio**2 + data["from_conductance"]) * start - g * along - b * across,
            -(charged / ratio**2 + data["from_susceptance"]) * start + b * along - g * across,
        ),
        (
            (g + data["to_conductance"]) * end - g * along + b * across,
            -(charged + data["to_susceptance"]) * end + b * along + g * across,
        ),
    ]
