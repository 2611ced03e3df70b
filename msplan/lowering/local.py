"""A stage that is not convex, kept from the solvers that assume it is."""

from dataclasses import replace

from msplan.lowering.stage import LoweredStage
from msplan.lowering.starts import with_starts


def for_local_solver(stage: LoweredStage) -> LoweredStage:
    is_curved = stage.program.is_quadratic
    return replace(stage, program=with_starts(stage)) if is_curved else stage
