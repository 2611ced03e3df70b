import numpy as np
import pytest
from scipy import stats

from msplan.core.reliability import assess
from msplan.model.definition import Reliability


def block(kind, target):
    return Reliability("safe", (), (), 0, "model.py:1", kind, target)


def test_listed_outcomes_give_exact_probabilities():
    excess, weights = np.array([-3.0, -1.0, 0.0, 2.0]), np.array([0.4, 0.3, 0.2, 0.1])
    chance = assess(block("chance", 0.9), excess, weights)
    assert (chance.probability, chance.interval, chance.shortfall) == (0.9, (0.9, 0.9), None)
    # The worst half has mean zero: 0.1 x 2 + 0.2 x 0 + 0.2 x -1.
    buffered = assess(block("buffered", 0.4), excess, weights)
    assert buffered.probability == pytest.approx(0.5)
    assert "misses its target of 0.4" in buffered.shortfall


@pytest.mark.parametrize(("kind", "truth"), [("chance", 0.99), ("buffered", 0.01)])
def test_the_interval_covers_the_truth_and_seldom_raises_a_false_alarm(kind, truth):
    edge = stats.norm.isf(0.01)
    shift = edge if kind == "chance" else stats.norm.pdf(edge) / 0.01
    samples = np.random.default_rng(0).normal(size=(400, 3000)) - shift
    found = [assess(block(kind, truth), sample) for sample in samples]
    assert np.mean([one.interval[0] <= truth <= one.interval[1] for one in found]) >= 0.92
    assert np.mean([one.shortfall is not None for one in found]) <= 0.05
    assert assess(block(kind, truth), samples.ravel() + 0.1).shortfall


def test_the_extremes():
    assert assess(block("buffered", 0.1), -np.ones(50)).probability == 0
    assert assess(block("buffered", 0.1), np.array([-1.0, 2.0])).probability == 1
    assert assess(block("chance", 0.9), np.array([-1.0, np.nan])).probability == 0.5
    assert assess(block("chance", 0.9), -np.ones(50)).interval[0] < 0.95
