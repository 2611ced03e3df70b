"""Random multistage SMPS problems against a deterministic equivalent that is built here."""

from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support.smps_samples import write_smps

import msplan as ms


class Problem:
    """Each period has two rows, two boxed columns, and two slacks for each row. Any row may use
    any earlier column. `core` maps the start of a line, such as "RHS R0_1", to its number."""

    def __init__(self, rng, periods):
        self.rng, self.periods = rng, periods
        self.rows = {f"R{t}_{i}": rng.choice([*"ELG"]) for t in range(periods) for i in range(2)}
        self.columns, self.core, self.period = [], {}, {}
        for t in range(periods):
            for column in (f"X{t}_0", f"X{t}_1"):
                self.columns.append(column)
                for start in (f"{column} COST", f"UP B {column}", f"LO B {column}"):
                    self.add(start, t)
                for row in self.rows:
                    if int(row[1]) >= t and rng.random() < 0.6:
                        self.add(f"{column} {row}", int(row[1]))
            for row in (f"R{t}_0", f"R{t}_1"):
                for start in (f"RHS {row}", f"RNG {row}")[: rng.integers(1, 3)]:
                    self.add(start, t)
                for slack, sign in ((f"P{row[1:]}", 1), (f"M{row[1:]}", -1)):
                    self.columns.append(slack)
                    self.core |= {f"{slack} COST": 9, f"{slack} {row}": sign}

    def add(self, start, t):
        self.core[start], self.period[start] = self.number(start), t

    def number(self, start):
        low, high = {"UP": (1, 4), "LO": (-3, 0)}.get(start[:2], (-3, 3))
        return round(self.rng.uniform(low, high), 2)

    def changes(self, periods, count):
        starts = [start for start, t in self.period.items() if t in periods]
        return {str(x): self.number(x) for x in self.rng.choice(starts, count, replace=False)}

    def files(self):
        def lines(*firsts):
            found = (start for first in firsts for start in self.core if start.split()[0] == first)
            return "".join(f" {start} {self.core[start]}\n" for start in found)

        rows = "".join(f" {sense} {row}\n" for row, sense in self.rows.items())
        core = f"NAME\nROWS\n N COST\n{rows}COLUMNS\n{lines(*self.columns)}RHS\n{lines('RHS')}"
        core += f"RANGES\n{lines('RNG')}BOUNDS\n{lines('UP', 'LO')}ENDATA\n"
        starts = "".join(f" X{t}_0 R{t}_0 T{t}\n" for t in range(self.periods))
        return core, f"TIME\nPERIODS\n{starts}ENDATA\n"

    def optimum(self, scenarios):
        """A scenario is its probability, what is known in each period, and its numbers."""
        index, cost, bounds, rows = {}, defaultdict(float), {}, []
        for probability, known, changed in scenarios:
            data = self.core | changed
            at = {c: index.setdefault((c, known[int(c[1])]), len(index)) for c in self.columns}
            for c in self.columns:
                cost[at[c]] += probability * data[f"{c} COST"]
                bounds[at[c]] = data.get(f"LO B {c}", 0), data.get(f"UP B {c}")
            for row, sense in self.rows.items():
                rhs, width = data[f"RHS {row}"], data.get(f"RNG {row}", 0 if sense == "E" else 1e9)
                other = {"E": rhs + width, "L": rhs - abs(width), "G": rhs + abs(width)}[sense]
                terms = {at[c]: data.get(f"{c} {row}", 0) for c in self.columns}
                rows.append((terms, *sorted([rhs, other])))
        matrix = np.array([[terms.get(j, 0) for j in range(len(index))] for terms, _, _ in rows])
        limits = [high for _, _, high in rows] + [-low for _, low, _ in rows]
        stacked = np.vstack([matrix, -matrix])
        return linprog([*cost.values()], stacked, limits, bounds=[*bounds.values()]).fun


def listing(values):
    return "".join(f" {start} {value}\n" for start, value in values.items())


def as_scenarios(problem):
    rng, periods = problem.rng, problem.periods
    body, scenarios = "SCENARIOS\n", []
    for number, probability in enumerate(rng.dirichlet(np.ones(6)).tolist()):
        parent, branch = rng.integers(-1, number), rng.integers(1, periods)
        _, known, inherited = scenarios[parent] if parent >= 0 else (0, [None] * periods, {})
        changes = problem.changes(range(branch, periods), 4)
        body += f" SC S{number} {f'S{parent}' if parent >= 0 else 'ROOT'} {probability} T{branch}\n"
        body += listing(changes)
        known = known[:branch] + [number] * (periods - branch)
        scenarios.append((probability, known, inherited | changes))
    return body, scenarios


def as_blocks(problem):
    """Blocks may span periods, and the last is an INDEP entry."""
    starts = [*problem.changes(range(1, problem.periods), 5)]
    body, blocks = "BLOCKS DISCRETE\n", []
    for number, own in enumerate((starts[:2], starts[2:4], starts[4:])):
        seen = min(problem.period[start] for start in own)
        first, second = ({start: problem.number(start) for start in x} for x in (own, own[:1]))
        blocks.append([(0.3, seen, first), (0.7, seen, first | second)])
        if number < 2:
            body += f" BL B{number} T{seen} 0.3\n{listing(first)}"
            body += f" BL B{number} T{seen} 0.7\n{listing(second)}"
    body += f"INDEP DISCRETE\n{listing(first)[:-1]} 0.3\n{listing(second)[:-1]} T{seen} 0.7\n"
    return body, [
        (
            np.prod([p for p, _, _ in picks]),
            [tuple(p for p, seen, _ in picks if seen <= t) for t in range(problem.periods)],
            {start: value for _, _, values in picks for start, value in values.items()},
        )
        for picks in product(*blocks)
    ]


@pytest.mark.filterwarnings("ignore:.*takes its parent")
@pytest.mark.parametrize("uncertainty", [as_scenarios, as_blocks])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), periods=st.integers(2, 4))
def test_the_value_is_that_of_the_equivalent(tmp_path, uncertainty, seed, periods):
    problem = Problem(np.random.default_rng(seed), periods)
    body, scenarios = uncertainty(problem)
    model = ms.read_model(write_smps(tmp_path, body, *problem.files()))
    assert ms.train(model, "extensive").bound == pytest.approx(problem.optimum(scenarios), abs=1e-6)


def test_a_tree_of_independent_stages_becomes_a_line(tmp_path):
    body = "SCENARIOS\n"
    for (one, p), (two, q) in product([(1, 0.3), (2, 0.7)], [(1, 0.1), (2, 0.9)]):
        parent = "ROOT" if two == 1 else f"S{one}1"
        body += f" SC S{one}{two} {parent} {p * q} T{two}\n RHS R1_0 {one} R2_0 {two}\n"
    model = ms.read_model(write_smps(tmp_path, body, *Problem(np.random.default_rng(0), 3).files()))
    assert len(model.stages) == 3
