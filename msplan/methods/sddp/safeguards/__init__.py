"""Additions to the published method, a file each. `textbook=True` leaves them all out."""

from msplan.methods.sddp.safeguards.assumptions import ConvexityProbe, UsersBoundCheck
from msplan.methods.sddp.safeguards.cut_sharing import CutSharing
from msplan.methods.sddp.safeguards.cycle_cuts import CycleCuts
from msplan.methods.sddp.safeguards.domain_boundary import DomainBoundary
from msplan.methods.sddp.safeguards.exploration import Exploration
from msplan.methods.sddp.safeguards.outer_cuts import OuterCuts
from msplan.methods.sddp.safeguards.revisits import Revisits
from msplan.methods.sddp.worker import Safeguard, Setup


def default_safeguards(setup: Setup) -> list[Safeguard]:
    """Those that can matter for this model."""
    model = setup.model
    programs = [stage.program for stage in model.stages.values()]
    is_nonlinear = any(program.nonlinear is not None for program in programs)
    sharing = CutSharing(setup)
    wanted = {
        Exploration(): True,
        Revisits(): True,
        DomainBoundary(): is_nonlinear,
        ConvexityProbe(): is_nonlinear or model.doubt is not None,
        UsersBoundCheck(): model.definition.bound is not None,
        CycleCuts(): model.graph.is_cyclic,
        OuterCuts(): model.has_processes,
        sharing: bool(sharing.layers),
    }
    return [safeguard for safeguard, is_wanted in wanted.items() if is_wanted]
