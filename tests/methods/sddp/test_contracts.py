"""Users' own stopping rules and sampling schemes, and those that are built in."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import known

import msplan as ms


class Reaches(ms.stopping.Rule):
    def __init__(self, value):
        self.value = value

    def status(self, progress):
        return "good enough" if progress.log[-1]["bound"] >= self.value else None


class Driest(ms.sampling.Scheme):
    def choose(self, branching):
        return branching.values("weather")[:, 0].argmin()


class Dearest(ms.sampling.Scheme):
    def choose(self, branching):
        return branching.costs().argmax()


def test_a_rule_sees_the_log_and_names_the_status(tmp_path):
    model = known.reservoir(14)
    policy = ms.train(model, stopping=Reaches(395_000), out=tmp_path / "run")
    assert policy.status == ms.load(tmp_path / "run").status == "good enough"
    assert policy.log.bound.iloc[-2] < 395_000 <= policy.bound
    assert ms.train(model, iterations=1, out=tmp_path / "run", resume=True).status == "iterations"


def test_a_rule_can_ask_for_the_gap():
    class Within(ms.stopping.Rule):
        def status(self, progress):
            return "near" if progress.gap() <= 0.2 else None

    policy = ms.train(known.reservoir(5), stopping=[Within()])
    assert policy.status == "near"
    assert 0 < 1 - policy.bound / ms.simulate(policy, exact=True).mean <= 0.2


def cuts_of(**options):
    policy = ms.train(known.reservoir(14), iterations=5, **options)
    return policy, [policy.cost_to_go(t, {"volume": 70}) for t in range(13)]


def test_schemes_that_take_the_same_path_make_the_same_cuts():
    drought = pd.DataFrame({"t": range(14), "weather[0]": 0, "weather[1]": 1})
    policy, cuts = cuts_of(sampling=Driest())
    assert cuts_of(sampling=ms.sampling.Historical(drought))[1] == pytest.approx(cuts)
    assert cuts_of(sampling=Dearest())[1] == pytest.approx(cuts)
    assert cuts_of()[1] != pytest.approx(cuts)
    assert policy.log.simulated.isna().all()


@pytest.mark.parametrize("workers", [1, 2])
def test_fresh_paths_put_cuts_beyond_the_training_sample(workers):
    model = ms.Model(2)
    first, second = model.stages
    level = first.random("level", scipy.stats.norm(), samples=1)
    first.constrain(first.state("x").outgoing == level)
    second.minimize(abs(second.state("x").incoming))
    settings = {"iterations": 10, "forward_paths": 2, "workers": workers}
    usual, fresh = (
        ms.train(model, sampling=s, **settings) for s in (None, ms.sampling.OutOfSample())
    )
    assert fresh.bound == pytest.approx(usual.bound)
    assert [fresh.cost_to_go(0, {"x": x}) for x in (-3, 3)] == pytest.approx([3, 3])
    assert min(usual.cost_to_go(0, {"x": x}) for x in (-3, 3)) == pytest.approx(0)


class Stray(ms.sampling.Scheme):
    def choose(self, branching):
        return np.pi


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": Stray()}, "Stray.choose must return a branch's number, from 0 to 2"),
        ({"sampling": "fresh"}, "instance of ms.sampling.Scheme"),
        ({"sampling": ms.sampling.OutOfSample()}, "lists all its outcomes"),
        ({"stopping": print}, "instances of ms.stopping.Rule"),
    ],
)
def test_a_slip_is_named(options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.train(known.reservoir(), **options)


@pytest.mark.parametrize("option", [{"stall_tolerance": 0.1}, {"integer_gap": 0.1}])
def test_an_option_with_no_effect_is_warned_of(option):
    with pytest.warns(ms.ModelWarning, match=f"{next(iter(option))} has no effect"):
        ms.train(known.reservoir(), **option)
