"""Where each method lives. This has no heavy imports, so that the command line can list them."""

HOMES = {
    "sddp": ("msplan.methods.sddp.algorithm", "SDDP"),
    "dasc": ("msplan.methods.sddp.algorithm", "DASC"),
    "extensive": ("msplan.methods.twostage.extensive", "METHOD"),
    "sampled-sqp": ("msplan.methods.twostage.sampled_sqp.algorithm", "METHOD"),
    "robust-sqp": ("msplan.methods.twostage.robust_sqp.algorithm", "METHOD"),
    "filter-sqp": ("msplan.methods.twostage.filter_sqp.algorithm", "METHOD"),
    "proximal": ("msplan.methods.twostage.proximal.search", "METHOD"),
    "qcc": ("msplan.methods.twostage.quadratic_cuts.methods", "QCC"),
    "qb": ("msplan.methods.twostage.quadratic_cuts.methods", "QB"),
}
