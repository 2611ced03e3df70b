"""The method `sampled-sqp`, for two stages that need not be convex."""

from msplan.core.method import Method
from msplan.methods.twostage.common.first_stage import refusal
from msplan.methods.twostage.sampled_sqp.algorithm import train
from msplan.methods.twostage.sampled_sqp.options import Options

METHOD = Method(Options, lambda model, _: refusal(model), train)
