import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msplan.lowering.curvature import curvatures
from msplan.lowering.program import Program, Varying


@given(
    seed=st.integers(0, 10_000),
    equalities=st.integers(0, 5),
    own=st.sampled_from([0.0, 1e-6, 1.0, 1e6]),
)
def test_low_rank_updates_match_each_outcome_worked_alone(seed, equalities, own):
    rng = np.random.default_rng(seed)
    program = Program.of(
        np.zeros(8),
        rng.normal(size=(equalities, 8)),
        factor=np.vstack([np.ones((2, 8)), own**0.5 * (np.eye(8) + 0.1 * rng.normal(size=(8, 8)))]),
        row_lower=0,
        row_upper=0,
        incoming=3,
        varying=Varying({"weight": np.arange(2), "factor": np.arange(12)}),
    )
    table = np.c_[rng.integers(0, 3, (4, 2)), rng.normal(size=(4, 12))]
    seen = np.zeros(len(table), int)
    for matrix, alike in curvatures(program, table, through_equalities=True):
        alone = program.realise(table[alike][0])
        ((expected, _),) = curvatures(alone, np.empty((1, 0)), through_equalities=True)
        assert matrix == pytest.approx(expected, rel=1e-7, abs=1e-8 * np.abs(expected).max())
        seen += alike
    assert (seen == 1).all()
