"""A script that uses each library once, as a user would. It needs nothing but msplan."""

import json
import subprocess
import sys
from math import isclose, log
from pathlib import Path

import pandas as pd

import msplan as ms


def command(line):
    arguments = [sys.executable, "-m", "msplan", *line.split(), "--json"]
    return json.loads(subprocess.check_output(arguments))


def shop(cost, *, integer=False):
    """Stock costs 1, and then demand is 2 or 4."""
    model = ms.Model(2, bound=0)
    order, sell = model.stages
    order.minimize(order.state("stock", lower=0, upper=9, integer=integer).outgoing)
    short = sell.variable("short", lower=0)
    sell.constrain(short >= sell.random("demand", [2, 4]) - sell.state("stock").incoming)
    sell.minimize(cost(short))
    return model


def check(model, expected, solver="auto", **settings):
    policy = ms.train(model, "sddp", time_limit=300, solver=solver, **settings)
    assert isclose(policy.bound, expected, rel_tol=1e-3), (policy.bound, expected)
    assert solver == "auto" or policy.details["solves"][solver], policy.details


def main():
    months = pd.date_range("2001-01-01", periods=60, freq="MS")
    flows = [10 + month.month + month.year % 3 for month in months]
    pd.DataFrame({"date": months, "flow": flows}).to_excel("history.xlsx", index=False)
    command("scenarios history history.xlsx")

    trained = command("train hydrothermal --iterations 100 --forward-paths 2 --workers 2 --out run")
    assert trained["details"]["solves"]["kernel"], trained
    low, high = command("simulate run")["interval"]
    assert 0.9 * low <= trained["bound"] <= high
    command("report run")
    assert Path("run/report.html").exists()

    whole = shop(lambda short: 5 * short, integer=True)
    check(whole, 4, "highs")
    for solver in ("daqp", "piqp"):
        check(shop(lambda short: short**2), 3.5, solver)
    check(shop(ms.exp), 5.5 - log(2), "ipopt")
    for name in ("shop.lp", "shop.mps", "shop.sof.json"):
        ms.write_model(whole, name)
    assert isclose(ms.train(ms.read_model("shop.mps")).bound, 4)


if __name__ == "__main__":
    main()
