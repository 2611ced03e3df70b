"""The stage that users write: variables, states, randoms, constraints and an objective."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from msplan.errors import mistake, user_line
from msplan.model import numpy_calls, risk  # noqa: F401 - It lets numpy take expressions.
from msplan.model.definition import Constraint, Observation, Reliability
from msplan.model.draft import Draft
from msplan.model.expression import Expression, Relation, operand_of
from msplan.model.labels import read_shape
from msplan.model.sharing import SharedParts
from msplan.model.state import State
from msplan.scenarios.nodes import Node


class Stage:
    """One node's optimisation problem. Get these from `model.stages`.

    Attributes
    ----------
    t, regime : int
        The stage, and the node within it. Both count from 0.
    data : Any
        The node's value in a tree or lattice.
    name : Hashable or None
        The node's name, in a graph from networkx.
    """

    __slots__ = ("_draft", "data", "name", "regime", "t")

    def __init__(self, node: Node, title: str, shared: SharedParts) -> None:
        self.t = node.t
        self.regime = node.regime
        self.data = node.data
        self.name = node.name
        self._draft = Draft(title, shared)

    @property
    def risk(self) -> risk.Measure | None:
        """The measure for what follows this stage, if it is not the model's."""
        return self._draft.risk

    @risk.setter
    def risk(self, measure: Any) -> None:
        self._draft.risk = None if measure is None else risk.checked(measure)

    @property
    def discount(self) -> float | None:
        """The discount of what follows this stage, if it is not the model's.

        Examples
        --------
        >>> model = ms.Model(3, discount=0.9)
        >>> model.stages[1].discount = 0.5
        >>> model.stages[2].minimize(100)
        >>> round(ms.train(model).bound, 6)
        45.0
        """
        return self._draft.discount

    @discount.setter
    def discount(self, value: Any) -> None:
        self._draft.discount = None if value is None else checked_discount(value)

    def variable(
        self,
        name: str,
        shape: Any = (),
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: Any = False,
        start: Any = None,
        unit: str | None = None,
    ) -> Expression:
        """Declare a decision, and return it as an expression.

        Parameters
        ----------
        name : str
            Its name in results.
        shape : int, sequence or tuple
            An axis or a tuple of axes. An axis is a length, or its labels.
        lower, upper : array_like, dict or Expression
            Bounds, which may hold randoms. By default the variable is free.
        integer : bool or array_like
            Whether it takes only whole values.
        start : array_like, optional
            Where a local method begins.
        unit : str, optional
            Shown in tables and the report.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> output = stage.variable("output", ["coal", "gas"], lower=0, upper=[60, 120], unit="MW")
        >>> output.shape
        (2,)
        """
        self._draft.claim(name)
        self._draft.set_unit(name, unit)
        layout = self._draft.layout(name, *read_shape(name, shape))
        bounds, limits = self._draft.read_bounds(layout, lower, upper, integer, start)
        return self._draft.add_variable(layout, bounds, limits, is_state=False)

    def state(
        self,
        name: str,
        shape: Any = (),
        *,
        initial: Any = None,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: Any = False,
        start: Any = None,
        unit: str | None = None,
    ) -> State:
        """Declare a value that passes between stages.

        Its `.incoming` is the parent's `.outgoing` of this name.

        Parameters
        ----------
        name, shape, unit
            As for `variable`.
        initial : array_like, optional
            The incoming value in a first stage.
        lower, upper, integer, start
            As for `variable`. They apply to `.outgoing`.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> stock = stage.state("stock", lower=0, initial=20)
        >>> stage.constrain(stock.outgoing == stock.incoming - 5)
        """
        draft = self._draft
        draft.claim(name)
        draft.set_unit(name, unit)
        layout = draft.layout(name, *read_shape(name, shape))
        bounds, limits = draft.read_bounds(layout, lower, upper, integer, start)
        given = None if initial is None else draft.numbers(layout, "initial", initial, finite=True)
        # Limits constrain this stage even if nothing else uses the state.
        outgoing = draft.add_variable(layout, bounds, limits, is_state=True) if limits else None
        draft.states[name] = state = State(draft, layout, bounds, given, outgoing)
        return state

    def random(
        self,
        name: str,
        outcomes: Any,
        probabilities: Any = None,
        *,
        samples: int | None = None,
        unit: str | None = None,
    ) -> Expression:
        """Declare data that is seen before the stage decides, and return it as an expression.

        Parameters
        ----------
        name : str
            Its name in results and in tables of scenarios.
        outcomes : array_like, DataFrame, distribution or callable
            One outcome a row; or, to be sampled, a scipy distribution or `draw(rng, count)`.
            A stage's listed randoms combine as independent.
        probabilities : array_like, optional
            Of the listed outcomes. By default they are equal.
        samples : int, optional
            The size of the one sample that a stage's sampled randoms share. By default, 100.
        unit : str, optional
            Shown in tables and the report.

        Examples
        --------
        >>> model = ms.Model(1)
        >>> (stage,) = model.stages
        >>> stage.minimize(stage.random("price", [10, 30], [0.75, 0.25]))
        >>> round(ms.train(model).bound)
        15
        """
        self._draft.claim(name)
        self._draft.set_unit(name, unit)
        return self._draft.add_random(name, outcomes, probabilities, samples)

    def constrain(self, comparison: Relation | Iterable[Relation], name: str | None = None) -> None:
        """Require a comparison to hold, element by element.

        Parameters
        ----------
        comparison : comparison, or a list of them
            Expressions compared by `==`, `<=` or `>=`.
        name : str, optional
            Named rows report their duals.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> output = stage.variable("output", 3, lower=0)
        >>> stage.constrain(output.sum() == 150, name="load")
        """
        if isinstance(comparison, Relation):
            self._draft.add_rows(Constraint, name, comparison.difference, comparison.sense)
        elif _is_list(comparison):
            for position, one in enumerate(comparison):
                self.constrain(one, name and f"{name}_{position}")
        elif np.asarray(comparison).dtype != bool or not np.asarray(comparison).all():
            raise _not_a_comparison("constrain", comparison)

    def chance(self, comparison: Relation, *, probability: float, name: str | None = None) -> None:
        """Require all rows of a comparison to hold together with a given probability.

        Parameters
        ----------
        comparison : comparison
            Expressions of the incoming state and the randoms, compared by `<=` or `>=`.
        probability : float
            The least probability, strictly between 0 and 1.
        name : str, optional
            Its name in results.

        Examples
        --------
        >>> design, operate = ms.Model(2).stages
        >>> design.minimize(design.state("size", lower=0).outgoing)
        >>> load = operate.random("load", range(100))
        >>> operate.chance(operate.state("size").incoming >= load, probability=0.9)
        """
        if not isinstance(comparison, Relation):
            raise _not_a_comparison("chance", comparison)
        if comparison.sense == "==":
            raise mistake("A chance constraint takes <= or >=. For a band, use ms.abs(x) <= width.")
        excess = comparison.difference
        excess = excess.negated() if comparison.sense == ">=" else excess
        self._draft.add_rows(Reliability, name, excess, "chance", _probability(probability))

    def buffered(
        self, limit_state: Expression, *, probability: float, name: str | None = None
    ) -> None:
        """Limit the buffered probability of failure.

        The mean of the worst share `probability` of `limit_state` must be at most 0.

        Parameters
        ----------
        limit_state : Expression
            Positive on failure. A vector counts by its largest entry.
        probability : float
            The most buffered probability, strictly between 0 and 1.
        name : str, optional
            Its name in results.

        Examples
        --------
        >>> design, operate = ms.Model(2).stages
        >>> design.minimize(design.state("size", lower=0).outgoing)
        >>> load = operate.random("load", range(100))
        >>> operate.buffered(load - operate.state("size").incoming, probability=0.1)
        """
        if not isinstance(limit_state, Expression):
            raise mistake("buffered takes an expression that is positive on failure.")
        excess = limit_state._operand
        self._draft.add_rows(Reliability, name, excess, "buffered", _probability(probability))

    def observe(self, name: str, expression: Expression, *, through: Expression) -> None:
        """Let a table of scenarios record an expression in place of a random.

        Parameters
        ----------
        name : str
            The table's column.
        expression : Expression
            Affine in `through`, element by element. Otherwise it reads only the incoming state.
        through : Expression
            The random. Simulation works out its value from the recorded one.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> last, noise = stage.state("last", initial=40), stage.random("noise", [-5, 5])
        >>> stage.observe("inflow", 0.5 * last.incoming + 20 + noise, through=noise)
        """
        random = self._draft.random_behind(through)
        if not isinstance(expression, Expression) or expression.shape != through.shape:
            raise mistake(f"observe needs an expression of the random's shape, {through.shape}.")
        self._draft.add_rows(Observation, name, expression._operand, random)

    def minimize(self, cost: Any) -> None:
        """Set the stage's cost. All stages of a model have the same sense.

        Parameters
        ----------
        cost : Expression or float
            One number, for this stage alone.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> stage.minimize([50, 90] @ stage.variable("output", 2, lower=0))
        """
        self._set_objective(cost, 1)

    def maximize(self, profit: Any) -> None:
        """Set the stage's profit. All stages of a model have the same sense.

        Parameters
        ----------
        profit : Expression or float
            One number, for this stage alone.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> stage.maximize(45 * stage.variable("sold", upper=10))
        """
        self._set_objective(profit, -1)

    def _set_objective(self, objective: Any, sign: int) -> None:
        draft = self._draft
        if draft.sign:
            raise mistake(
                f"{draft.title.capitalize()} already has an objective, from {draft.cost_line}. "
                "Add the terms up and give them once."
            )
        operand = operand_of(objective)
        if operand.size != 1:
            raise mistake(f"An objective is one number, not shape {operand.shape}. Add .sum().")
        draft.cost = draft.own(operand if sign > 0 else operand.negated(), finite=True)
        draft.sign, draft.cost_line = sign, user_line()

    def __repr__(self) -> str:
        return f"<{self._draft.title.capitalize()}: {self._draft.describe()}>"


def checked_discount(given: Any) -> float:
    if not isinstance(given, Real) or not 0 < float(given) <= 1:
        raise mistake(f"discount must be above 0 and at most 1, not {given!r}.")
    return float(given)


def _is_list(given: Any) -> bool:
    plain = isinstance(given, np.ndarray) and given.dtype != object
    return isinstance(given, Iterable) and not (plain or isinstance(given, Expression | str))


def _not_a_comparison(call: str, given: Any) -> Exception:
    if np.asarray(given).dtype == bool:
        return mistake("This comparison holds only numbers, so no decision can change it.")
    return mistake(f"{call} takes a comparison such as x <= 3 or x == y, not {given!r:.60}.")


def _probability(given: Any) -> float:
    if not isinstance(given, Real) or not 0 < float(given) < 1:
        raise mistake(f"probability must lie strictly between 0 and 1, not {given!r}.")
    return float(given)
