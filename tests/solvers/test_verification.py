"""Wrong answers are caught, and inexact ones give weak bounds."""

import numpy as np
import pytest

from msplan.lowering.program import Program
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.verification import Verifier

# The optimum is 14 at (2, 2), with a dual of 5.
PLANTS = Program.of([2, 5], [[1, 1]], row_lower=4, lower=0, upper=[2, np.inf])
ONE = Batch(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1, np.int64), True)


def verify(point, dual, lazy=None):
    verifier = Verifier(PLANTS, lazy or CutPool(np.empty(0, np.int64)))
    return verifier.verify(ONE, np.array([point], float), np.array([[dual]], float))


@pytest.mark.parametrize(
    ("point", "dual"),
    [([2, 1.99], 5), ([1, 3], 5), ([3, 1], 5), ([2, 2], 5.01), ([2, 2], 4), ([2, 2], -5),
     ([2, np.nan], 5), ([2, 2], np.nan)],
)  # fmt: skip
def test_wrong_answers_fail(point, dual):
    assert verify(point, dual).status[0] == Status.FAILED


def test_an_inexact_answer_has_a_bound_below_the_optimum():
    solutions = verify([2, 2 + 1e-7], 5 - 1e-7)
    assert solutions.status[0] == Status.OPTIMAL
    assert 14 - 1e-5 < solutions.bound[0] <= 14 < solutions.objective[0]


def test_a_broken_lazy_row_fails():
    lazy = CutPool(np.array([1]))
    lazy.append(np.ones(1), 1.0)
    assert verify([2, 2], 5, lazy).status[0] == Status.OPTIMAL
    lazy.append(np.ones(1), 2.01)
    assert verify([2, 2], 5, lazy).status[0] == Status.FAILED


@pytest.mark.parametrize(
    ("value", "bound", "status"),
    [(2, 2, Status.OPTIMAL), (1.5, 1.5, Status.FAILED), (3, 2, Status.FAILED)],
)
def test_integer_answers(value, bound, status):
    verifier = Verifier(Program.of([1], lower=1.5, integer=True), CutPool(np.empty(0, np.int64)))
    solutions = verifier.verify_integer(ONE, np.array([[value]], float), np.array([bound], float))
    assert solutions.status[0] == status
