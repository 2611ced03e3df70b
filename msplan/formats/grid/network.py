"""A grid as tables, and the checks that its parts pass whatever file they come from."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from msplan.errors import InputError
from msplan.formats.grid.records import GridRecord

CONVEXITY = 1e-3  # Published cost points are rounded, so their slopes may dip by this share.
LEAST_IMPEDANCE = 1e-12
_ADDED_UP = (
    "load_p", "load_q", "shunt_p", "shunt_q", "switched_q", "switched_q_min", "switched_q_max",
)  # fmt: skip
_BRANCH = (
    "from_bus", "to_bus", "resistance", "reactance", "charging", "ratio", "shift",
    "from_conductance", "from_susceptance", "to_conductance", "to_susceptance",
    "rating", "emergency_rating", "rates_current", "angle_min", "angle_max",
)  # fmt: skip
_BRANCH_DEFAULTS = dict.fromkeys(_BRANCH, 0.0) | {
    "ratio": 1.0,
    "rates_current": False,
    "angle_min": -math.inf,
    "angle_max": math.inf,
}


@dataclass(frozen=True, eq=False)
class Grid:
    """The parts of a power grid that are in service, from `ms.read_grid`.

    Powers are in MW, Mvar and MVA, angles in degrees, and the rest per unit.

    Attributes
    ----------
    base_mva : float
        The base of the values per unit.
    buses, generators, branches : DataFrame
        A row for each.
    cost_lines : DataFrame
        A generator costs its polynomial, plus the highest of its lines here, an hour.
    contingencies : dict
        By name, the generators and branches that each one takes out.
    """

    base_mva: float
    buses: pd.DataFrame
    generators: pd.DataFrame
    branches: pd.DataFrame
    cost_lines: pd.DataFrame
    contingencies: dict[str, list[str]]

    def __repr__(self) -> str:
        parts = ("buses", "generators", "branches", "contingencies")
        return f"<Grid: {', '.join(f'{len(getattr(self, part)):,} {part}' for part in parts)}>"


class Builder:
    """Each `add` takes the record to blame. What is out of service is known, but left out."""

    def __init__(self, source: Path) -> None:
        self.source = source
        self.buses: dict[int, dict[str, Any]] = {}
        self.generators: dict[str, dict[str, Any]] = {}
        self.branches: dict[str, dict[str, Any]] = {}
        self.lines: dict[Any, int] = {}  # Where each bus, generator and branch was given.
        self._cost_lines: list[tuple[str, float, float]] = []

    def add_bus(self, record: GridRecord, number: int, kind: int, **values: float) -> None:
        self._claim(record, number, f"bus {number}")
        if kind not in (1, 2, 3, 4):
            raise record.error(f"A bus's type is 1, 2, 3 or 4, not {kind}.")
        if kind != 4:
            _ordered(record, values, "v", "emergency_v")
            if min(values["v_min"], values["emergency_v_min"]) < 0 or not values["v_max"]:
                raise record.error("Voltage limits must be positive.")
            self.buses[number] = (
                dict.fromkeys(_ADDED_UP, 0.0) | values | {"is_reference": kind == 3}
            )

    def add_at_bus(self, record: GridRecord, bus: int, in_service: bool, **values: float) -> None:
        if self._is_live(record, bus) and in_service:
            for name, value in values.items():
                self.buses[bus][name] += value

    def add_generator(
        self, record: GridRecord, bus: int, unit: str, in_service: bool, **values: float
    ) -> str:
        self._claim(record, name := generator_name(bus, unit), name)
        if self._is_live(record, bus) and in_service:
            _ordered(record, values, "p", "q")
            self.generators[name] = {"bus": bus, "ramp": math.nan} | values
        return name

    def add_branch(
        self,
        record: GridRecord,
        ends: tuple[int, int],
        circuit: str,
        in_service: bool,
        **values: Any,
    ) -> None:
        name = branch_name(*ends, circuit)
        # Published cases have a spare transformer under the name of a line.
        if name not in self.lines or (in_service and name in self.branches):
            self._claim(record, name, name)
        if self._is_live(record, ends[0]) & self._is_live(record, ends[1]) and in_service:
            values = _BRANCH_DEFAULTS | values | {"from_bus": ends[0], "to_bus": ends[1]}
            if ends[0] == ends[1]:
                raise record.error(f"The branch joins bus {ends[0]} to itself.")
            if math.hypot(values["resistance"], values["reactance"]) < LEAST_IMPEDANCE:
                raise record.error("The branch has no impedance. Give it a small reactance.")
            if not 1e-6 < values["ratio"] < 1e6:
                raise record.error(f"A turns ratio must be positive and near 1: {values['ratio']}.")
            if min(values["rating"], values["emergency_rating"]) < 0:
                raise record.error("A rating cannot be negative. Write 0 for no limit.")
            _ordered(record, values, "angle")
            values["rating"] = values["rating"] or math.inf
            values["emergency_rating"] = values["emergency_rating"] or values["rating"]
            self.branches[name] = values

    def set_polynomial(self, generator: str, coefficients: list[float]) -> None:
        """From the constant up."""
        self.generators[generator] |= {f"cost_{k}": c for k, c in enumerate(coefficients)}

    def set_points(
        self, record: GridRecord, generator: str, points: list[tuple[float, float]]
    ) -> None:
        points = list(dict.fromkeys(points))
        if not points:
            raise record.error("A piecewise linear cost needs at least one point.")
        self.set_polynomial(generator, [points[0][1] if len(points) == 1 else 0.0])
        steepest = -math.inf
        for (power, cost), (more, dearer) in pairwise(points):
            if more - power <= 1e-12:
                raise record.error(f"The cost's points must rise in power, but {more:g} does not.")
            slope = (dearer - cost) / (more - power)
            if slope < steepest - CONVEXITY * (1 + abs(slope)):
                raise record.error(
                    f"The cost of {generator} is not convex: its slope falls from {steepest:g} to "
                    f"{slope:g} at {power:g} MW."
                )
            steepest = max(steepest, slope)
            self._cost_lines.append((generator, slope, cost - slope * power))

    def finish(self, base_mva: float, contingencies: dict[str, list[str]] | None) -> Grid:
        """With no contingencies given, each generator and each branch is one."""
        for what, found in (("bus", self.buses), ("generator", self.generators)):
            if not found:
                raise InputError(f"{self.source} has no {what} in service.")
        if contingencies is None:
            contingencies = {name: [name] for name in [*self.generators, *self.branches]}
        generators = pd.DataFrame(list(self.generators.values()), list(self.generators))
        costs = [name for name in generators if name.startswith("cost_")]
        return Grid(
            base_mva,
            pd.DataFrame(list(self.buses.values()), list(self.buses)),
            generators.fillna(dict.fromkeys(costs, 0.0)),
            pd.DataFrame(list(self.branches.values()), list(self.branches), list(_BRANCH)),
            pd.DataFrame(self._cost_lines, columns=["generator", "slope", "intercept"]),
            contingencies,
        )

    def _claim(self, record: GridRecord, key: Any, title: str) -> None:
        if key in self.lines:
            raise record.error(f"{title} is given twice; it is also on line {self.lines[key]}.")
        self.lines[key] = record.line

    def _is_live(self, record: GridRecord, bus: int) -> bool:
        if bus not in self.lines:
            raise record.error(f"There is no bus {bus} among the buses.")
        return bus in self.buses


def generator_name(bus: int, unit: str) -> str:
    return f"unit {bus}/{unit.upper()}"


def branch_name(start: int, end: int, circuit: str) -> str:
    return f"branch {start}-{end}/{circuit.upper()}"


def base_power(record: GridRecord, at: int) -> float:
    if not (base := record.number(at, "The base power")) >= 1e-6:
        raise record.error(f"The base power must be positive, not {base:g}.")
    return base


def _ordered(record: GridRecord, values: dict[str, float], *names: str) -> None:
    for name in names:
        low, high = values[f"{name}_min"], values[f"{name}_max"]
        if low > high or low == math.inf or high == -math.inf:
            raise record.error(f"{name}_min is {low:g}, which leaves no room up to {high:g}.")
