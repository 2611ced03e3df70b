"""Stopping rules: the public contract, and the rule that needs only the log."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msplan.core.gap import relative_gap
from msplan.errors import InputError
from msplan.validation import whole_number

__all__ = ["BoundStalling", "Progress", "Rule"]


class Progress:
    """A run so far. `log` has a row an iteration, as in `policy.log`, in the model's own sense."""

    def __init__(
        self,
        log: Sequence[dict[str, float | None]],
        evaluate: Callable[[], float | None],
        cost_unit: float,
    ) -> None:
        self.log = log
        self._evaluate = evaluate
        self._cost_unit = cost_unit

    def gap(self) -> float | None:
        """Evaluate the policy: its exact gap, or the top of that gap's 95% interval.

        This can cost as much as a third of all iterations so far. It is None where a large tree is
        under nested risk, and infinite if the policy meets an infeasible stage.

        Examples
        --------
        >>> class Close(ms.stopping.Rule):
        ...     def status(self, progress):
        ...         return "close" if progress.gap() < 0.1 else None
        >>> ms.train(dam(), stopping=Close()).gap < 0.1
        True
        """
        return self._evaluate()


class Rule(ABC):
    """A stopping rule. To write your own, subclass this and implement `status`."""

    @abstractmethod
    def status(self, progress: Progress) -> str | None:
        """Called after each iteration: None to go on, or else the policy's `status`.

        Parameters
        ----------
        progress : Progress
            The run so far.

        Examples
        --------
        >>> class OverBudget(ms.stopping.Rule):
        ...     def status(self, progress):
        ...         return "over budget" if progress.log[-1]["bound"] > 4000 else None
        >>> ms.train(dam(), stopping=OverBudget()).status
        'over budget'
        """


@dataclass(frozen=True)
class BoundStalling(Rule):
    """A rule that stops once the bound has stopped moving.

    Parameters
    ----------
    iterations : int
        The number of iterations to look back.
    tolerance : float
        The most that the bound may have moved in those, relative to its size.

    Examples
    --------
    >>> policy = ms.train(dam(), stopping=ms.stopping.BoundStalling(20, 1e-4))
    """

    iterations: int
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        whole_number(self.iterations, "iterations", error=InputError)
        if not self.tolerance >= 0:
            raise InputError(f"The stall's tolerance must be at least 0, not {self.tolerance}.")

    def status(self, progress: Progress) -> str | None:
        if len(progress.log) <= self.iterations:
            return None
        low, high = sorted(progress.log[at]["bound"] or 0.0 for at in (-1 - self.iterations, -1))
        return "stalled" if relative_gap(low, high, progress._cost_unit) <= self.tolerance else None
