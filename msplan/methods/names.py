"""Where each method lives. This has no heavy imports, so that the command line can list them."""

HOMES = {
    "sddp": ("msplan.methods.sddp.algorithm", "SDDP"),
    "dasc": ("msplan.methods.sddp.algorithm", "DASC"),
    "extensive": ("msplan.methods.twostage.extensive", "METHOD"),
    "sampled-sqp": ("msplan.methods.twostage.sampled_sqp", "METHOD"),
    "robust-sqp": ("msplan.methods.twostage.robust_sqp", "METHOD"),
    "filter-sqp": ("msplan.methods.twostage.filter_sqp", "METHOD"),
    "proximal": ("msplan.methods.twostage.proximal", "METHOD"),
    "qcc": ("msplan.methods.twostage.quadratic_cuts.methods", "QCC"),
    "qb": ("msplan.methods.twostage.quadratic_cuts.methods", "QB"),
}
