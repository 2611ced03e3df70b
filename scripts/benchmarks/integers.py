"""Models with integers at default options, beside HiGHS on the extensive form."""

import tempfile
from pathlib import Path

import highspy

import msplan as ms
from benchmarks.measure import print_table, public_data, script, timed

GAP = 1e-3
PUBLIC = ("sslp/sslp_5_25-100", "sslp/sslp_10_50-50", "dcap/dcap233-200")
CUT_OFF, LEAST_SECONDS = 4, 20  # HiGHS gets this multiple of our time, and at least so long.


def run(quick: bool) -> None:
    known = script("tests/support/integer_models.py")
    models = {"Assignments": known["assignments"](3 if quick else 12)}
    if not quick and (data := public_data("smps")):
        models |= {Path(name).name: ms.read_model(data / f"{name}.cor") for name in PUBLIC}
    ms.train(known["clinics"]())  # Any compile is not part of the times.
    print_table(
        f"Default options, and HiGHS at its own on the extensive form to a gap of {GAP:.1%}",
        ["Model", "Method", "Value", "Gap", "Seconds", "HiGHS's gap", "HiGHS's seconds", "Ratio"],
        (_beside_highs(name, model) for name, model in models.items()),
    )
    weeks = 5 if quick else 13
    seconds, policy = timed(lambda: ms.train(known["fixed_order_cost"](weeks)))
    optimum = known["fixed_order_cost_optimum"](weeks)
    simulated = ms.simulate(policy, paths=100 if quick else 20_000)
    low, high = simulated.interval
    costs = [f"{cost:.3f}" for cost in (optimum, policy.bound, policy.objective)]
    excess = f"{simulated.mean / optimum - 1:.1%}"
    print_table(
        f"A fixed order cost over {weeks} weeks. The optimum is by dynamic programming",
        ["Status", "Optimum", "Bound", "Value", "Gap", "Simulated", "Over the optimum", "Seconds"],
        [[policy.status, *costs, policy.gap, f"{low:.1f} to {high:.1f}", excess, seconds]],
    )


def _beside_highs(name: str, model: ms.Model) -> list[object]:
    seconds, policy = timed(lambda: ms.train(model))
    highs = highspy.Highs()
    limit = max(CUT_OFF * seconds, LEAST_SECONDS)
    options = {"output_flag": False, "threads": 1, "mip_rel_gap": GAP, "time_limit": limit}
    for option, value in options.items():
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:
        ms.write_model(model, path := Path(folder, "tree.mps"))
        highs.readModel(str(path))
    baseline, _ = timed(highs.run)
    times: list[object] = [baseline, seconds / baseline]
    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        times = [f"over {baseline:.0f}", f"under {seconds / baseline:.2g}"]
    ours = [policy.method, f"{policy.objective:.3f}", policy.gap, seconds]
    return [name, *ours, highs.getInfo().mip_gap, *times]
