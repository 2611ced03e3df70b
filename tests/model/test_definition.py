import math

import msplan as ms
from msplan.model.model import define


def test_the_count_of_scenarios_saturates():
    model = ms.Model(1500)
    for stage in model.stages:
        stage.minimize(stage.random("cost", [1, 2]))
    assert define(model).scenario_count == math.inf


def test_a_stage_takes_more_randoms_than_an_array_has_axes():
    model = ms.Model(1)
    (stage,) = model.stages
    known = sum(stage.random(f"known_{i}", [1]) for i in range(70))
    stage.minimize(known + stage.random("cost", [1, 2, 9], [0.5, 0.5, 0]))
    assert define(model).scenario_count == 2
    assert ms.train(model).bound == 71.5
