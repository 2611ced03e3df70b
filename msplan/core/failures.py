"""The report of a solve that has no optimum: where, under what, and which rows conflict."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from msplan.arrays import Floats
from msplan.errors import Error, InfeasibleError, SolverError, UnboundedError
from msplan.lowering.program import Program
from msplan.lowering.stage import LoweredStage, describe_values
from msplan.lowering.variants import at_state, rescaled, without_cost
from msplan.model.tape import Op
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once

_MOST_SHOWN = 12
_MOST_SOLVES = 400


@dataclass(frozen=True)
class Failure:
    """A solve with no optimum. `outcome` holds the randoms' values, and `incoming` the state in
    the stage's units. `whole` is the stage's program with its cuts, if it has any."""

    stage: LoweredStage
    status: int
    outcome: Floats
    incoming: Floats
    whole: Program | None = field(default=None, kw_only=True)

    @property
    def program(self) -> Program:
        """The failed solve on its own, without any cuts."""
        return self._alone(self.stage.program)

    def _alone(self, program: Program) -> Program:
        as_data = self.stage.incoming_as_data
        data = np.append(self.outcome, self.incoming) if as_data else self.outcome
        state = self.incoming[: self.stage.program.incoming]
        return at_state(program, state, self.stage.tabulate(data[None])[0])

    def error(self, remedy: str | None = None) -> Error:
        """`remedy` replaces the usual advice. The error keeps this failure, for its LP file."""
        definition = self.stage.definition
        kind, finding, advice = _MESSAGES[Status(self.status)]
        lines = [f"{definition.title.capitalize()} {finding}."]
        if definition.randoms:
            number = np.flatnonzero((definition.outcomes == self.outcome).all(axis=1))[:1]
            which = "".join(f" {at}" for at in number)
            lines.append(f"  outcome{which}: {describe_values(definition.randoms, self.outcome)}")
        state = describe_values(definition.incoming, self.incoming * self._incoming_units())
        lines.append(f"  incoming state: {state or 'none'}")
        if self.status == Status.INFEASIBLE and (names := self.conflict()):
            more = [f"and {len(names) - _MOST_SHOWN} more"] * (len(names) > _MOST_SHOWN)
            lines.append(f"  in conflict: {'; '.join(names[:_MOST_SHOWN] + more)}")
        if self.status == Status.UNBOUNDED and (names := self._runaways()):
            lines.append(f"  grows without limit: {', '.join(names[:_MOST_SHOWN])}")
        error = kind("\n".join([*lines, remedy or advice]))
        if self.stage.program.nonlinear is None:
            error.stage = self._as_written()
        return error

    def _incoming_units(self) -> Floats | float:
        stage = self.stage.definition
        return 1.0 if stage.units is None else stage.units.symbols[stage.tape.symbols(Op.INCOMING)]

    def _as_written(self) -> tuple[Program, list[str], list[str]]:
        """The whole problem in the user's units, with its columns' and rows' names."""
        program = self._alone(self.whole or self.stage.program)
        columns, rows = self.stage.column_names(), self.stage.row_names()
        of_columns, of_rows, cost = self.stage.units(program.columns, program.rows)
        is_theta = ~program.integer & (np.arange(program.columns) >= len(columns))
        of_columns[is_theta] = of_rows[len(rows) :] = cost
        columns += [f"cost_to_go_{at}" for at in range(program.columns - len(columns))]
        rows += [f"cut_{at}" for at in range(program.rows - len(rows))]
        return rescaled(program, of_columns, of_rows, cost), columns, rows

    def is_infeasible_alone(self) -> bool:
        return _is_infeasible(without_cost(self.program)[0])

    def conflict(self) -> list[str]:
        """Rows and bounds that cannot hold together, though any fewer can."""
        program = without_cost(self.program)[0]
        if program.nonlinear is not None or not _is_infeasible(program):
            return []
        rows, columns, states = program.rows, program.columns, self.stage.program.incoming
        sides = np.concatenate([np.zeros(rows), program.lower, program.upper])
        is_state = np.concatenate([np.zeros(rows, bool), *[np.arange(columns) < states] * 2])

        def clashes(members: list[int]) -> bool:
            kept = is_state.copy()
            kept[members] = True
            return _is_infeasible(
                replace(
                    program,
                    row_lower=np.where(kept[:rows], program.row_lower, -np.inf),
                    row_upper=np.where(kept[:rows], program.row_upper, np.inf),
                    lower=np.where(kept[rows:-columns], program.lower, -np.inf),
                    upper=np.where(kept[-columns:], program.upper, np.inf),
                )
            )

        candidates = np.flatnonzero(np.isfinite(sides) & ~is_state).tolist()
        found = _smallest(clashes, candidates) if columns else candidates
        variables = self.stage.column_names()
        names = [f"row {name}" for name in self.stage.row_names()]
        units = self.stage.units(columns, rows)[0]
        for sense, side in ((">=", program.lower), ("<=", program.upper)):
            names += [f"{v} {sense} {x:g}" for v, x in zip(variables, side * units, strict=True)]
        return [names[member] for member in sorted(found)]

    def _runaways(self) -> list[str]:
        program, far = self.program, 1e9
        if program.nonlinear is not None:
            return []
        lower, upper = np.maximum(program.lower, -far), np.minimum(program.upper, far)
        solution = solve_once(replace(program, lower=lower, upper=upper))
        large = (np.abs(solution.primal[0]) > far / 1e3) & (solution.status[0] == Status.OPTIMAL)
        return [name for name, runs in zip(self.stage.column_names(), large, strict=True) if runs]


_MESSAGES: dict[Status, tuple[type[Error], str, str]] = {
    Status.INFEASIBLE: (
        InfeasibleError,
        "is infeasible",
        "Loosen one of its limits, or add a penalised slack such as unmet demand.",
    ),
    Status.UNBOUNDED: (
        UnboundedError,
        "is unbounded",
        "Check the objective's signs, and add the missing bound: variables are free unless "
        "given lower= and upper=.",
    ),
    Status.FAILED: (
        SolverError,
        "got no answer that passed the checks from any solver",
        "Another solver= may get through. `msplan check` shows how widely the numbers range.",
    ),
}


def _is_infeasible(program: Program) -> bool:
    return bool(solve_once(program).status[0] == Status.INFEASIBLE)


def _smallest(clashes: Callable[[list[int]], bool], members: list[int]) -> list[int]:
    """Drop ever smaller runs of members, as long as the rest still clash."""
    run, solves = len(members), 0
    while run > 1 and solves < _MOST_SOLVES:
        run, start = (run + 1) // 2, 0
        while start < len(members) and solves < _MOST_SOLVES:
            solves += 1
            if clashes(rest := members[:start] + members[start + run :]):
                members = rest
            else:
                start += run
    return members
