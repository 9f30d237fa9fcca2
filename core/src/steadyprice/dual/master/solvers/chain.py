"""The solvers of the master QP, in the order in which they are tried."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from steadyprice.arrays import Mask
from steadyprice.dual.master.qp import MasterQp, QpSolution
from steadyprice.dual.master.solvers import compiled, external, interior_point
from steadyprice.dual.master.solvers.sifting import solve_by_sifting

logger = logging.getLogger(__name__)


class QpSolver(NamedTuple):
    """One method for solving master QPs.

    Attributes:
        name: Its key in a result's `master_solvers`.
        solve: Takes a QP and the mask of variables that sifting starts with fixed. It returns None
            if it does not support the QP, or if it fails, which it logs.
        is_compiled: Whether it needs the numba kernels.
    """

    name: str
    solve: Callable[[MasterQp, Mask], QpSolution | None]
    is_compiled: bool = False


SOLVERS = (
    QpSolver("kernels", compiled.solve_qp, is_compiled=True),
    QpSolver("sparse", partial(solve_by_sifting, interior_point.solve_sparse_qp), is_compiled=True),
    QpSolver("piqp", partial(solve_by_sifting, external.solve_qp_with_piqp)),
    QpSolver("interior-point", partial(solve_by_sifting, interior_point.solve_qp)),
    QpSolver("clarabel", partial(solve_by_sifting, external.solve_qp_with_clarabel)),
)


class SolverChain:
    """The QP solvers of one run, each of which is the fallback of the one before it.

    Attributes:
        solve_counts: The number of QPs solved, by solver name.
    """

    def __init__(self, *, compiled: bool) -> None:
        self._solvers = [solver for solver in SOLVERS if compiled or not solver.is_compiled]
        self._last_used = self._solvers[0]
        self.solve_counts = Counter[str]()

    def solve(
        self, qp: MasterQp, is_fixed: Mask, is_feasible: Callable[[QpSolution], bool]
    ) -> QpSolution | None:
        """Return the first solution that passes `is_feasible`, or None if there is none."""
        for solver in self._solvers:
            if (solution := solver.solve(qp, is_fixed)) is None:
                continue
            if is_feasible(solution):
                self.solve_counts[solver.name] += 1
                self._last_used = solver
                return solution
            logger.info("The master solver %s returned an infeasible solution", solver.name)
        return None

    def demote_last_used(self) -> str:
        """Move the solver that last succeeded to the end of the order, and return its name."""
        solver = self._last_used
        self._solvers.remove(solver)
        self._solvers.append(solver)
        self._last_used = self._solvers[0]
        return solver.name
