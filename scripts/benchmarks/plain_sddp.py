"""The baseline: SDDP as a careful person would write it on highspy.

Each stage is one HiGHS model that keeps its basis. A solve changes only the bounds that differ,
and every cut is a row. It takes a chain of linear stages with random right-hand sides and
bounds, and costs that are never negative.
"""

import highspy
import numpy as np

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.model.model import define


class PlainStage:
    def __init__(self, model: LoweredModel, t: int) -> None:
        stage = model.stages[t]
        program, self.passed = stage.program, model.outgoing_columns(t)
        assert set(program.varying.positions) <= {"row_lower", "row_upper", "lower", "upper"}
        self.theta, self.discount = program.columns, model.definition.discounts[t]
        self.incoming = np.arange(program.incoming, dtype=np.int32)
        self.rows = np.union1d(*map(program.varying.at, ("row_lower", "row_upper")))
        self.columns = np.union1d(*map(program.varying.at, ("lower", "upper"))).astype(np.int32)
        realised = list(map(program.realise, stage.table))
        self.bounds = [(one.lower[self.columns], one.upper[self.columns]) for one in realised]
        self.outcomes = [(one.row_lower[self.rows], one.row_upper[self.rows]) for one in realised]
        self.cut_columns = np.append(self.passed, self.theta).astype(np.int32)

        self.highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.addVars(program.columns + 1, [*program.lower, 0], [*program.upper, np.inf])
        highs.changeColsCost(self.theta + 1, range(self.theta + 1), [*program.cost, self.discount])
        highs.changeObjectiveOffset(program.constant)
        matrix = program.matrix
        highs.addRows(
            program.rows, program.row_lower, program.row_upper,
            matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data,
        )  # fmt: skip

    def fix(self, state: np.ndarray) -> None:
        self.highs.changeColsBounds(len(state), self.incoming, state, state)

    def solve(self, outcome: int) -> tuple[float, highspy.HighsSolution]:
        highs = self.highs
        highs.changeRowsBounds(len(self.rows), self.rows, *self.outcomes[outcome])
        if len(self.columns):
            highs.changeColsBounds(len(self.columns), self.columns, *self.bounds[outcome])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
            assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getObjectiveValue(), highs.getSolution()

    def add_cut(self, slope: np.ndarray, height: float) -> None:
        entries = np.append(-slope, 1.0)
        self.highs.addRow(height, np.inf, len(entries), self.cut_columns, entries)


class PlainSddp:
    def __init__(self, model: ms.Model) -> None:
        lowered = LoweredModel(define(model, 0))
        self.stages = [PlainStage(lowered, t) for t in lowered.stages]
        self.initial = lowered.initial
        self.rng = np.random.default_rng(0)

    def train(self, iterations: int) -> float:
        """Returns the bound."""
        for _ in range(iterations):
            states, _ = self._forward()
            for t in range(len(self.stages) - 1, 0, -1):
                value, slope = self._mean(self.stages[t], states[t])
                self.stages[t - 1].add_cut(slope, value - slope @ states[t])
        return self._mean(self.stages[0], self.initial)[0]

    def simulate(self, paths: int) -> float:
        """Returns the mean cost."""
        return float(np.mean([self._forward()[1] for _ in range(paths)]))

    def _forward(self) -> tuple[list[np.ndarray], float]:
        states, cost = [self.initial], 0.0
        for t, stage in enumerate(self.stages):
            stage.fix(states[-1])
            objective, solution = stage.solve(self.rng.integers(len(stage.outcomes)))
            point = np.array(solution.col_value)
            cost += stage.discount**t * (objective - stage.discount * point[stage.theta])
            states.append(point[stage.passed])
        return states, cost

    @staticmethod
    def _mean(stage: PlainStage, state: np.ndarray) -> tuple[float, np.ndarray]:
        stage.fix(state)
        values, slopes = [], []
        for outcome in range(len(stage.outcomes)):
            objective, solution = stage.solve(outcome)
            values.append(objective)
            slopes.append(solution.col_dual[: len(state)])
        return float(np.mean(values)), np.mean(slopes, axis=0)
