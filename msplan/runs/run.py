"""Everything that training leaves behind: the data of a policy, and of a run folder."""

from dataclasses import dataclass
from typing import Any

from msplan.core.method import Result
from msplan.model.definition import ModelDefinition


@dataclass(frozen=True, eq=False)
class Run:
    """`settings` is JSON: the arguments of `train`, and under "options" the method's.

    `log` has a row an iteration, in the user's sense; a row may lack keys, or hold None.
    """

    definition: ModelDefinition
    method: str
    settings: dict[str, Any]
    log: list[dict[str, float | None]]
    result: Result
