"""The oracle class, which imports the solvers only when it prepares units."""

from collections.abc import Sequence
from typing import ClassVar, cast

from attrs import field, frozen
from attrs.validators import ge, le

from steadyprice.case import Horizon, Unit
from steadyprice.protocols import OracleCapabilities, Subproblems


@frozen(kw_only=True)
class ValleyOracle:
    """Solves hydro valleys by minimum-cost flows and dynamic programmes, with a proven bound.

    It defers a valley to the next oracle that accepts it, normally `scip`, if it finds no schedule,
    or if the valley is small enough for branch and bound to close the remaining gap.

    Attributes:
        beam_width: The number of partial schedules that a dynamic programme keeps. A wider beam
            finds better schedules, in a proportionally longer time.
        defer: Whether to defer small valleys for their gap. One without a schedule is deferred in
            any case.
    """

    beam_width: int = field(default=96, validator=[ge(1), le(10_000)])
    defer: bool = True

    vectorized: ClassVar[bool] = True
    capabilities: ClassVar[OracleCapabilities] = OracleCapabilities(
        relaxation=True, deferral=True, draws="all", extensions="all"
    )

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept valleys, and subclasses whose `formulate` adds linear terms to a valley's."""
        if not hasattr(unit, "reservoirs"):  # Importing `Valley` would slow every other case.
            return False
        from steadyprice.case import Valley
        from steadyprice_valley.subproblems import has_valley_structure

        return isinstance(unit, Valley) and has_valley_structure(unit, horizon)

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> Subproblems:
        """Build each valley's flow network, and compile the kernels on the first run."""
        from steadyprice.case import Valley
        from steadyprice_valley.subproblems import ValleySubproblems

        return ValleySubproblems(self, cast("Sequence[Valley]", units), horizon)
