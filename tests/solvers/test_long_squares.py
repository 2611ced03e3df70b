import numpy as np
import pytest

from msplan.lowering.program import Program, Varying
from msplan.solvers.interface import Batch, CutPool
from msplan.solvers.qp.daqp import Daqp
from msplan.solvers.qp.piqp import Piqp


@pytest.mark.parametrize("parts", [(), ("factor",), ("matrix", "factor", "offset", "weight")])
def test_long_squares_keep_the_hessian_sparse_and_the_answers_the_same(parts):
    rng, size = np.random.default_rng(0), 80
    factor = np.insert(np.eye(size), [0, 7, 7], rng.normal(size=(3, size)), axis=0)
    rows = rng.normal(size=(2, size))
    sizes = {"matrix": rows.size, "factor": 4 * size, "offset": size + 3, "weight": size + 3}
    varying = Varying({part: rng.permutation(sizes[part])[:40] for part in parts})
    limits = {"lower": -1, "upper": 1, "row_lower": 3}
    program = Program.of(
        rng.normal(size=size), rows, factor=factor, offset=1, incoming=4, varying=varying, **limits
    )
    table = rng.uniform(0.5, 2, (3, varying.width))
    batch = Batch(rng.normal(size=(2, 4)), table, np.array([2, 0]), True)
    sparse, dense = (kind(program, CutPool(np.empty(0, np.int64))) for kind in (Piqp, Daqp))
    found, expected = sparse.solve(batch), dense.solve(batch)
    assert sparse.program.hessian().nnz == size + 3
    assert not found.status.any()
    for part in ("objective", "bound", "slope", "primal", "duals"):
        assert getattr(found, part) == pytest.approx(getattr(expected, part), abs=1e-6)
