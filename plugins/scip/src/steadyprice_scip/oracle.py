"""The oracle class, which imports SCIP only when it prepares units."""

from collections.abc import Sequence
from typing import ClassVar

from attrs import field, frozen
from attrs.validators import ge, gt, optional

from steadyprice.case import Horizon, Unit
from steadyprice.protocols import OracleCapabilities, Subproblems


@frozen(kw_only=True)
class Scip:
    """Solves any unit as a MILP, within limits, and returns a proven bound with each schedule.

    A solve stops at the first limit that it reaches, but never before it has a feasible schedule.

    Attributes:
        gap: The accepted optimality gap, as a fraction of the unit's gross revenue: the sum of the
            magnitudes of its payments. `gap=0` is exact in every iteration, unless there is a node
            limit or a time limit.
        time_limit: Seconds for one unit at one set of prices. Results then vary from run to run.
        node_limit: Branch-and-bound nodes for one unit at one set of prices. With 0, only the LP
            relaxation and diving are used. The default depends on each unit's size, and is
            unlimited under `gap=0` or a `time_limit`.
        save_infeasible: A directory in which to save an infeasible unit as an LP file.
    """

    gap: float | None = field(default=None, validator=optional(ge(0)))
    time_limit: float | None = field(default=None, validator=optional(gt(0)))
    node_limit: int | None = field(default=None, validator=optional(ge(0)))
    save_infeasible: str | None = None

    vectorized: ClassVar[bool] = False
    capabilities: ClassVar[OracleCapabilities] = OracleCapabilities(
        relaxation=True, draws="all", extensions="all"
    )

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept every unit, since each has a formulation."""
        return True

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> Subproblems:
        """Formulate the units."""
        from steadyprice_scip.subproblems import MilpSubproblems

        return MilpSubproblems(self, units, horizon)
