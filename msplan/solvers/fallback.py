"""Which solvers take a program, and in what order they are tried."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec

from msplan.errors import InputError
from msplan.lowering.atoms import curve_count
from msplan.lowering.program import Program
from msplan.solvers.interface import CutPool, Solver
from msplan.solvers.names import SOLVERS

DENSE_QP_COLUMNS = 250
KERNEL_WORKLOAD = 5_000  # Fewer solves take HiGHS less time than the first compile.
KERNEL_ROWS = 1000  # With the lazy columns. Beyond, the dense inverse outgrows the cache.
KERNEL_COLUMNS = 20_000
DENSE_ADVANTAGE = 25  # Squared rows for each nonzero, where the two kernels are about as fast.
SPARSE_ENTRIES = 50  # For each row and column. With more, one factorisation may take seconds.
LARGE_PROGRAM = 5_500  # Columns and entries. From here, Python adds little to a solve's time.
ACTIVE_SET_PAIRS = 800  # Decisions and rows. A pivot costs their square, however sparse they are.
SEARCH_WORKLOAD = 500  # As `KERNEL_WORKLOAD`, for searches with integers.
SEARCH_SIZE = 2000  # Rows and columns. A larger search needs presolve and cutting planes.
FEW_CURVES = 8  # Up to here tangents beat the conic solver. Their cost grows about as the cube.
MOST_CURVES = 60  # Up to here they are still worth trying before Ipopt.


@dataclass(frozen=True)
class SolverSpec:
    """A solver, imported when first used. Only one that `decides` may end with no optimum."""

    name: str
    module: str
    class_name: str
    decides: bool = False
    is_compiled: bool = False  # It takes an order of solves, and may not be available.

    def build(self, program: Program, lazy: CutPool) -> Solver:
        module = import_module(f"msplan.solvers.{self.module}")
        return getattr(module, self.class_name)(program, lazy)


KERNEL = SolverSpec("kernel", "compiled.dual_simplex", "DualSimplex", is_compiled=True)
SPARSE_KERNEL = SolverSpec(
    "sparse_kernel", "compiled.sparse_simplex", "SparseSimplex", is_compiled=True
)
SHARDED_KERNEL = SolverSpec(
    "sparse_kernel", "compiled.sparse_simplex", "ShardedSimplex", is_compiled=True
)
ACTIVE_SET = SolverSpec("active_set", "compiled.active_set", "ActiveSet", is_compiled=True)
HIGHS = SolverSpec("highs", "highs.lp", "Highs")
COLD_HIGHS = SolverSpec("highs", "highs.lp", "ColdHighs", decides=True)
MAGNIFIED_HIGHS = SolverSpec("highs", "highs.lp", "MagnifiedHighs", decides=True)
INTERIOR_HIGHS = SolverSpec("highs", "highs.lp", "InteriorHighs", decides=True)
HIGHS_MIP = SolverSpec("highs", "highs.mip", "HighsMip")
LOOSE_HIGHS_MIP = SolverSpec("highs", "highs.mip", "LooseHighsMip", decides=True)
SEARCH = SolverSpec("branch_and_bound", "branch_and_bound", "BranchAndBound")
DAQP = SolverSpec("daqp", "qp.daqp", "Daqp")
PIQP = SolverSpec("piqp", "qp.piqp", "Piqp")
GUROBI = SolverSpec("gurobi", "gurobi", "Gurobi", decides=True)
IPOPT = SolverSpec("ipopt", "ipopt.solver", "Ipopt")
LOCAL_IPOPT = SolverSpec("ipopt", "ipopt.solver", "Ipopt", decides=True)
TANGENTS = SolverSpec("tangents", "convex.tangents", "TangentSolver", decides=True)
CONIC = SolverSpec("clarabel", "convex.conic", "Conic")
DIAGNOSIS = SolverSpec("diagnosis", "qp.diagnosis", "Diagnosis", decides=True)


def fallback_chain(program: Program, lazy: CutPool, solver: str, workload: int) -> list[SolverSpec]:
    """A named solver goes first if it can take the program, and is passed over if not."""
    if solver not in SOLVERS:
        raise InputError(f"There is no solver {solver!r}. Choose one of: {', '.join(SOLVERS)}.")
    if solver == "gurobi" and find_spec("gurobipy") is None:
        raise InputError("Gurobi is not installed. Install it with: pip install 'msplan[gurobi]'")
    if program.nonlinear is not None:
        if program.is_integer:
            raise InputError(
                "No solver here takes integer variables together with nonlinear terms. "
                "Make the variables continuous, or the terms piecewise linear."
            )
        return nonlinear_chain(program, solver)
    if program.is_integer:
        if not program.is_quadratic:
            is_small = program.rows + program.columns <= SEARCH_SIZE
            if solver == "auto" and is_small and workload >= SEARCH_WORKLOAD:
                return [SEARCH, HIGHS_MIP, LOOSE_HIGHS_MIP]
            return [GUROBI] * (solver == "gurobi") + [HIGHS_MIP, LOOSE_HIGHS_MIP]
        if solver != "gurobi":
            raise InputError(
                "Integer variables together with a quadratic cost need Gurobi. Install "
                "'msplan[gurobi]' and choose the solver gurobi, or make the cost piecewise linear."
            )
        return [GUROBI]
    if program.is_quadratic:
        dense = program.columns - program.incoming <= DENSE_QP_COLUMNS
        specs = [DAQP, PIQP, DIAGNOSIS] if dense else [PIQP, DAQP, DIAGNOSIS]
        if program.columns > 10 * DENSE_QP_COLUMNS:
            specs.remove(DAQP)
        if solver == "auto" and _suits_active_set(program, workload):
            specs.insert(0, ACTIVE_SET)
    else:
        specs = [HIGHS, COLD_HIGHS, MAGNIFIED_HIGHS, INTERIOR_HIGHS]
        if solver == "auto" and _suits_a_kernel(program, lazy, workload):
            if _suits_dense_inverse(program, lazy):
                specs.insert(0, KERNEL)
            elif program.matrix.nnz <= SPARSE_ENTRIES * (program.rows + program.columns):
                specs.insert(0, SHARDED_KERNEL if is_large(program) else SPARSE_KERNEL)
    named = [spec for spec in (DAQP, PIQP, GUROBI, IPOPT) if spec.name == solver]
    return named + [spec for spec in specs if spec not in named]


def is_large(program: Program) -> bool:
    return program.columns + len(program.matrix.data) >= LARGE_PROGRAM


def _suits_a_kernel(program: Program, lazy: CutPool, workload: int) -> bool:
    repays_compile = workload * max(1, program.rows / 50) >= KERNEL_WORKLOAD
    return repays_compile and len(set(lazy.columns.tolist())) == len(lazy.columns)


def _suits_dense_inverse(program: Program, lazy: CutPool) -> bool:
    """A pivot costs up to the square of the rows there, and with sparse factors, the nonzeros."""
    rows = program.rows + len(lazy.columns)
    fits = rows <= KERNEL_ROWS and program.columns <= KERNEL_COLUMNS
    return fits and rows**2 <= DENSE_ADVANTAGE * (program.matrix.nnz + program.columns)


def nonlinear_chain(program: Program, solver: str) -> list[SolverSpec]:
    curves = curve_count(program)
    if not curves or solver == "ipopt":
        return [LOCAL_IPOPT]
    if curves <= FEW_CURVES:
        return [TANGENTS, CONIC, LOCAL_IPOPT]
    return [CONIC, TANGENTS, LOCAL_IPOPT] if curves <= MOST_CURVES else [CONIC, LOCAL_IPOPT]


def _suits_active_set(program: Program, workload: int) -> bool:
    pairs = program.columns - program.incoming + program.rows
    # Dense data slows the other solvers too, and a larger stage repays the compile sooner.
    dense = program.factor.nnz + program.matrix.nnz >= pairs**2 / 8
    fits = pairs <= ACTIVE_SET_PAIRS * (3 if dense else 1)
    return fits and workload * max(1, pairs / 50) ** (2 if dense else 1) >= KERNEL_WORKLOAD
