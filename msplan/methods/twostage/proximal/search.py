"""The search for the cheapest reliable design: the proximal method, pass after pass."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Method, Result
from msplan.core.reliability import worst
from msplan.errors import SolverError
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.saddles import escape_saddle
from msplan.methods.twostage.common.search import Row, Search
from msplan.methods.twostage.proximal.algorithm import Descent
from msplan.methods.twostage.proximal.bundle import Controls
from msplan.methods.twostage.proximal.designs import Design, divergence_test, unmet
from msplan.methods.twostage.proximal.metric import Metric
from msplan.methods.twostage.proximal.options import ProximalOptions
from msplan.methods.twostage.proximal.passes import HomotopyPass, plan, problem_of
from msplan.methods.twostage.proximal.starts import first_point
from msplan.methods.twostage.proximal.statement import DesignProblem, refusal, warn_of_small_samples
from msplan.methods.twostage.proximal.textbook import TextbookDescent
from msplan.methods.twostage.proximal.units import ProblemUnits, measure
from msplan.random_streams import Stream, generator

MOST_REPEATS = 4
NEARBY, FAR = 0.1, 9.0  # In the variables' units.


class DesignSearch(Search):
    """The method `proximal`: a `Descent` for each pass, and the best design that they reach."""

    options: ProximalOptions
    most_iterations = np.inf  # Each pass has its own limit.
    _descent: Descent

    def set_up(self, memory: Memory) -> None:
        self._statement = statement = DesignProblem(self.job.model)
        warn_of_small_samples(statement)
        self._passes = plan(statement, may_retry=self.options.models > 1)
        if self.options.textbook:
            self._passes = [HomotopyPass("save", is_rough=False, is_textbook=True)]
        self._at, self._repeats, self.is_critical = 0, 0, False
        if not memory:
            self._best = Design.at(statement, first_point(statement, self.job.solver))
            self.start = self.first.point(self._best.point)
            self._begin(self._best)
            return
        self._best = Design.at(statement, memory["best"])
        self._at, self._repeats, iterations, ended, critical = map(int, memory["progress"])
        self._begin(Design.at(statement, memory["anchor"]))
        self._descent.centre = self._descent.problem.at(memory["point"])
        proximity, weight, reach = map(float, memory["controls"])
        metric, rho = Metric(memory.get("metric")), self._descent.controls.rho
        self._descent.controls = Controls(proximity, weight, reach, metric, rho)
        self._iterations, self.is_critical = iterations, bool(critical)
        if ended:
            self._terminate()

    def memory(self) -> Memory:
        has_ended = self.termination_status is not None
        progress = self._at, self._repeats, self._iterations, has_ended, self.is_critical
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
        if self.termination_status:
            return self._best
        if self.options.textbook:
            return self._current()
        return min(self._best, self._current(), key=lambda design: design.rank)

    def iterate(self) -> Row:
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
        if saves:
            self.watch(centre.point)
        row: Row = {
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

    def repeated(self, row: Row) -> Row:
        return {"objective": self.best.cost}

    def snapshot(self) -> Result:
        design = self.best
        reached = {
            name: worst(one for one in design.reliability if one.name == name).probability
            for name in dict.fromkeys(one.name for one in design.reliability)
        }
        details = {"probability": reached} if reached else {}
        return Result(objective=design.cost, decision=design.point, details=details)

    def conclude(self, result: Result) -> None:
        if result.status == "infeasible":
            result.details["message"] = f"No design was found that {unmet(self._best)}"
        elif not (design := self.best).is_feasible:
            result.notes.append(f"Training stopped before it found a design that {unmet(design)}")

    def _terminate(self) -> None:
        if not self._best.is_feasible:
            self.termination_status = "infeasible"
        else:
            self.termination_status = "local" if self.is_critical else "stalled"

    @property
    def _pass(self) -> HomotopyPass:
        return self._passes[self._at]

    def _current(self) -> Design:
        return Design.at(self._statement, self._descent.centre.point)

    def _suffices(self, one: HomotopyPass) -> bool:
        return one.aim == "mend" or self._current().is_feasible

    def _begin(self, design: Design, units: ProblemUnits | None = None) -> None:
        one, options = self._pass, self.options
        self._anchor, self._iterations = design.point, 0
        self._units = units or measure(self._statement, design.point)
        problem = problem_of(self._statement, one, self._units, design.point, design.failures)
        self.divergence = self.divergence or divergence_test(
            self._statement, design.point, self._units.variables
        )
        if one.is_rough:
            options = ProximalOptions(max(one.tolerance, options.tolerance), options.models)
        centre = problem.at(design.point)
        arguments = problem, centre, options, self.job.solver
        is_plain = one.is_textbook
        self._descent = (
            TextbookDescent(*arguments) if is_plain else Descent(*arguments, is_rough=one.is_rough)
        )

    def _end_pass(self) -> None:
        one, design = self._pass, self._current()
        if one.is_textbook:
            self._best, self.is_critical = design, self._descent.is_critical
            self._terminate()
            return
        if design.rank <= self._best.rank or (
            not one.is_rough and design.is_feasible and self._is_no_dearer(design)
        ):
            self._best, self.is_critical = design, not one.is_rough and self._descent.is_critical
        units = measure(self._statement, design.point)
        is_sound = one.lowers_cost and (self._descent.has_ended or self._descent.centre.is_feasible)
        if is_sound and self._repeats < MOST_REPEATS and units.differ_from(self._units):
            self._repeats += 1
            self._begin(design, units)
            return
        later = range(self._at + 1, len(self._passes))
        following = next((at for at in later if self._is_needed(self._passes[at])), None)
        if following is None:
            self._terminate()
            return
        self._at, self._repeats = following, 0
        if self._pass.attempt > one.attempt:
            self._begin(self._new_start(self._pass.attempt))
        elif self._pass.aim == "save" or (self._pass.is_rough and one.aim == "finish"):
            self._begin(design, units)
        elif self._pass.aim == "finish":
            self._begin(self._best)
        elif self._pass.aim != one.aim:
            self._begin(self._perturbed(units.variables, NEARBY, seed=0))
        else:
            self._begin(design if self._pass.width and not design.broken else self._best)

    def _is_no_dearer(self, design: Design) -> bool:
        return design.cost <= self._best.cost + 10 * self.options.tolerance * self._units.cost

    def _is_needed(self, one: HomotopyPass) -> bool:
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
            return self._perturbed(
                measure(self._statement, self._best.point).variables, FAR, attempt
            )
        return Design.at(self._statement, first_point(self._statement, self.job.solver))

    def _perturbed(self, scale: Floats, reach: float, seed: int) -> Design:
        """A random move from the best design, which may be stuck where nothing has a slope."""
        statement, region, solver = self._statement, self._statement.region, self.job.solver

        def move(step: Floats) -> Design | None:
            nearest = region.nearest(self._best.point + step, scale, solver)
            if (point := region.restored(nearest, scale, solver)) is None:
                return None
            design = Design.at(statement, point)
            rows = (one.tail.rows.largest(point) for one in statement.requirements)
            return (
                design
                if all(np.isfinite(x).all() for x in [np.array(design.rank), *rows])
                else None
            )

        return escape_saddle(move, reach * scale, generator(seed, Stream.PROXIMAL)) or self._best


METHOD = Method(ProximalOptions, lambda model, _: refusal(model), DesignSearch.train)
