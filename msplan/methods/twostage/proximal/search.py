"""The search for the cheapest reliable design: the proximal method, pass after pass."""

import numpy as np

from msplan.arrays import Floats
from msplan.errors import SolverError
from msplan.methods.twostage.common.runaway import runaway
from msplan.methods.twostage.proximal.algorithm import Descent, ProximalOptions
from msplan.methods.twostage.proximal.bundle import Controls
from msplan.methods.twostage.proximal.designs import Design
from msplan.methods.twostage.proximal.metric import Metric
from msplan.methods.twostage.proximal.passes import Pass, plan, problem_of
from msplan.methods.twostage.proximal.starts import first_point
from msplan.methods.twostage.proximal.statement import Statement
from msplan.methods.twostage.proximal.units import Units, measure

MOST_REPEATS = 4
NEARBY, FAR = 0.1, 9.0  # In the variables' units.


class Search:
    """`iterate` until `has_ended`. `memory()` is enough to go on from, in another process."""

    _descent: Descent

    def __init__(
        self, statement: Statement, options: ProximalOptions, solver: str, memory: dict | None
    ) -> None:
        self._statement, self._options, self._solver = statement, options, solver
        self._passes = plan(statement, may_retry=options.models > 1)
        if not memory:
            self._at = self._repeats = 0
            self._best = Design.at(statement, first_point(statement, solver))
            self._begin(self._best)
            self.has_ended, self.is_critical = False, False
            return
        self._best = Design.at(statement, memory["best"])
        self._at, self._repeats, iterations, ended, critical = map(int, memory["progress"])
        self._begin(Design.at(statement, memory["anchor"]))
        self._descent.centre = self._descent.problem.at(memory["point"])
        proximity, weight, reach = map(float, memory["controls"])
        self._descent.controls = Controls(proximity, weight, reach, Metric(memory.get("metric")))
        self._iterations, self.has_ended, self.is_critical = iterations, bool(ended), bool(critical)

    def memory(self) -> dict[str, np.ndarray]:
        progress = self._at, self._repeats, self._iterations, self.has_ended, self.is_critical
        controls, root = self._descent.controls, self._descent.controls.metric.root
        return {
            **({} if root is None else {"metric": root}),
            "best": self._best.point,
            "anchor": self._anchor,
            "point": self._descent.centre.point,
            "controls": np.array([controls.proximity, controls.weight, controls.reach]),
            "progress": np.array(progress, np.int64),
        }

    @property
    def best(self) -> Design:
        if self.has_ended:
            return self._best
        return min(self._best, self._current(), key=lambda design: design.rank)

    def iterate(self) -> dict[str, float | None]:
        """One iteration of the proximal method, and its row of the log."""
        descent, one = self._descent, self._pass
        self._iterations += 1
        try:
            descent.iterate()
        except SolverError:
            if not self.best.is_feasible:
                raise
            self._iterations = one.most_iterations(True)  # A usable design is not thrown away.
        centre = descent.centre
        saves = one.lowers_cost
        if saves and descent.runs_away:
            self._refuse_if_unbounded()
        row: dict[str, float | None] = {
            "objective": centre.cost * self._units.cost if saves else None,
            "violation": max(centre.excess if saves else centre.cost, 0.0),
            "width": one.width,
            "sample_size": self._statement.outcomes,
        }
        has_arrived = not saves and centre.cost < 0 and self._suffices(one)
        is_spent = self._iterations >= one.most_iterations(centre.is_feasible)
        if descent.has_ended or has_arrived or is_spent:
            self._end_pass()
        return row

    @property
    def _pass(self) -> Pass:
        return self._passes[self._at]

    def _current(self) -> Design:
        return Design.at(self._statement, self._descent.centre.point)

    def _suffices(self, one: Pass) -> bool:
        return one.aim == "mend" or self._current().is_feasible

    def _begin(self, design: Design, units: Units | None = None) -> None:
        one, options = self._pass, self._options
        self._anchor, self._iterations = design.point, 0
        self._units = units or measure(self._statement, design.point)
        problem = problem_of(self._statement, one, self._units, design.point, design.failures)
        if one.is_rough:
            options = ProximalOptions(max(one.tolerance, options.tolerance), options.models)
        centre = problem.at(design.point)
        self._descent = Descent(problem, centre, options, self._solver, is_rough=one.is_rough)

    def _end_pass(self) -> None:
        one, design = self._pass, self._current()
        if design.rank <= self._best.rank or (
            not one.is_rough and design.is_feasible and self._is_no_dearer(design)
        ):
            self._best, self.is_critical = design, not one.is_rough and self._descent.has_ended
        units = measure(self._statement, design.point)
        is_sound = one.lowers_cost and (self._descent.has_ended or self._descent.centre.is_feasible)
        if is_sound and self._repeats < MOST_REPEATS and units.differ_from(self._units):
            self._repeats += 1
            self._begin(design, units)
            return
        later = range(self._at + 1, len(self._passes))
        following = next((at for at in later if self._is_needed(self._passes[at])), None)
        if following is None:
            self.has_ended = True
            return
        self._at, self._repeats = following, 0
        if self._pass.attempt > one.attempt:
            self._begin(self._new_start(self._pass.attempt))
        elif self._pass.aim == "save" or (self._pass.is_rough and one.aim == "finish"):
            self._begin(design, units)
        elif self._pass.aim == "finish":
            self._begin(self._best)
        elif self._pass.aim != one.aim:
            self._begin(self._shaken(units.variables, NEARBY, seed=0))
        else:
            self._begin(design if self._pass.width and not design.broken else self._best)

    def _is_no_dearer(self, design: Design) -> bool:
        return design.cost <= self._best.cost + 10 * self._options.tolerance * self._units.cost

    def _is_needed(self, one: Pass) -> bool:
        best, was_rescued = self._best, self._pass.aim != "save"
        return {
            "save": not one.attempt or best.is_feasible,
            "mend": bool(best.broken),
            "rescue": not best.broken and bool(best.missed),
            "finish": best.is_feasible
            and not self.is_critical
            and (was_rescued or not one.is_rough),
        }[one.aim]

    def _new_start(self, attempt: int) -> Design:
        """By turns far from the best design, and where the search first began."""
        if attempt % 2:
            return self._shaken(measure(self._statement, self._best.point).variables, FAR, attempt)
        return Design.at(self._statement, first_point(self._statement, self._solver))

    def _shaken(self, scale: Floats, reach: float, seed: int) -> Design:
        """A random move from the best design, which may be stuck where nothing has a slope."""
        push = reach * scale * np.random.default_rng(seed).normal(size=len(scale))
        moved = self._best.point + push
        region, solver = self._statement.region, self._solver
        restored = region.restored(region.nearest(moved, scale, solver), scale, solver)
        design = self._best if restored is None else Design.at(self._statement, restored)
        defined = np.isfinite(design.rank).all() and all(
            np.isfinite(one.tail.rows.largest(design.point)).all()
            for one in self._statement.requirements
        )
        return design if defined else self._best

    def _refuse_if_unbounded(self) -> None:
        design = self._current()
        if not design.is_feasible:
            return
        stage = self._statement.first.stage.definition
        names = [name for block in stage.variables for name in block.element_names()]
        raise runaway((design.point - self._anchor) / self._units.variables, names)
