"""Tables that could be read in a way their owner did not mean."""

import numpy as np
import pandas as pd
import pytest

import msplan as ms

DATES = pd.date_range("2000-04", "2009-12", freq="MS")
FROM_APRIL = pd.DataFrame({"year": DATES.year, "month": DATES.month, "v": 1.0 * DATES.month})
WEIGHTED = pd.DataFrame(
    {"path": [*"aabb"], "t": [0, 1] * 2, "probability": [0.9, 0.9, 0.1, 0.1], "v": 1}
)


def policy(chances=None):
    model = ms.Model(2)
    for stage in model.stages:
        stage.minimize(stage.variable("x", lower=stage.random("v", [1, 11], chances)))
    return ms.train(model)


def test_probabilities_of_paths_are_not_passed_over_in_silence():
    result = ms.simulate(policy(), scenarios=WEIGHTED.assign(v=[1, 1, 11, 11]))
    assert result.mean == pytest.approx(0.9 * 2 + 0.1 * 22)
    with pytest.raises(ms.ModelError, match="paths count equally"):
        ms.scenarios.tree(WEIGHTED, [1, 2])


def test_history_that_starts_in_april():
    with pytest.warns(ms.ModelWarning, match="start in different months"):
        ms.simulate(policy(), scenarios=FROM_APRIL)
    with pytest.warns(ms.ModelWarning, match="becomes season 0"):
        ms.scenarios.History.from_array(FROM_APRIL.set_index(DATES)[["v"]])
    with pytest.raises(ms.ModelError, match="looks like history"):
        ms.scenarios.lattice(FROM_APRIL, 2)


def test_a_par_of_one_series_takes_its_own_column():
    frame = pd.DataFrame(np.random.default_rng(0).gamma(5, 10, (240, 2)), columns=["n", "s"])
    par = ms.scenarios.fit_par(ms.scenarios.History.from_array(frame[["n"]]), 2)
    tables = [par.simulate(3, 2, past=past.tail(3)) for past in (frame, frame[["n"]], frame.n)]
    assert tables[0].equals(tables[1]) and tables[0].equals(tables[2])
    assert par.simulate(1, 1, first=frame.iloc[-1]).n.item() == pytest.approx(frame.n.iloc[-1])


def test_policies_whose_rare_outcomes_differ_are_not_paired():
    both = {str(rare): policy([1 - rare, rare]) for rare in (1e-6, 5e-6)}
    with pytest.raises(ms.InputError, match="different graphs or outcomes"):
        ms.compare(both, exact=True)
