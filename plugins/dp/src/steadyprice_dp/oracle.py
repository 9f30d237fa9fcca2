"""The oracle class, which imports the solver only when it prepares units."""

from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np
from attrs import evolve, frozen

from steadyprice import case
from steadyprice.case import Horizon, ThermalUnit, Unit
from steadyprice.protocols import Oracle, OracleCapabilities, Subproblems

_MIN_PORTS_FOR_BRANCHING = 3
"""With fewer ports, the whole cuts of a general MILP oracle converge in few iterations."""

_MAX_PERIODS_FOR_BRANCHING = 400
"""Over a longer horizon, the work limit of branch and bound hardly covers the root node."""


@frozen
class DynamicProgramme:
    """Solves thermal units exactly, with ramps, reserves, start-up categories and fuel curves."""

    vectorized: ClassVar[bool] = True
    capabilities: ClassVar[OracleCapabilities] = OracleCapabilities(
        fast=True,
        splicing=True,
        draws="curved",
        extensions={"reserves", "symmetric_reserves", "output_fraction", "offline_consumption"},
    )

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept thermal units and their two-stage forms, and most that override `formulate`."""
        if type(unit).formulate is ThermalUnit.formulate:
            return True
        if isinstance(unit, ThermalUnit):
            return _suits_branching(unit, horizon)
        return _has_compatible_copies(unit)

    def select_method(self, unit: Unit) -> Oracle:
        """Return the oracle for an accepted unit, as branch and bound has other capabilities."""
        return _BRANCH_AND_BOUND if _needs_branching(unit) else self

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> Subproblems:
        """Pack the units into arrays and load the kernels, compiling them on the first run."""
        if any(map(_needs_branching, units)):
            from steadyprice_dp._branching import BranchingSubproblems

            return BranchingSubproblems(cast("Sequence[ThermalUnit]", units), horizon)
        if not all(isinstance(unit, ThermalUnit) for unit in units):
            from steadyprice_dp._two_stage import TwoStageSubproblems

            return TwoStageSubproblems(cast("Sequence[case.ScenarioUnit]", units), horizon)
        from steadyprice_dp._subproblems import ThermalSubproblems

        return ThermalSubproblems(cast("Sequence[ThermalUnit]", units), horizon)


@frozen
class BranchAndBound(DynamicProgramme):
    """The method for thermal units with rows of their own, such as Egret's ancillary services."""

    capabilities: ClassVar[OracleCapabilities] = evolve(
        DynamicProgramme.capabilities, fast=False, adaptive_accuracy=True, deferral=True
    )


_BRANCH_AND_BOUND = BranchAndBound()


def _needs_branching(unit: Unit) -> bool:
    return type(unit).formulate is not ThermalUnit.formulate and isinstance(unit, ThermalUnit)


def _suits_branching(unit: ThermalUnit, horizon: Horizon) -> bool:
    """Return whether `unit` has many ports, and a small linear formulation with finite bounds."""
    if len(unit.ports) < _MIN_PORTS_FOR_BRANCHING or horizon.periods > _MAX_PERIODS_FOR_BRANCHING:
        return False
    problem = unit.formulate(horizon)
    is_linear = not problem.cones and not problem.quadratic.any()
    return is_linear and bool(np.isfinite([problem.lower, problem.upper]).all())


def _has_compatible_copies(unit: Unit) -> bool:
    """Return whether `unit` has thermal copies whose states the recursion can share."""
    # `hasattr` spares a deterministic case the import of `ScenarioUnit`.
    if not (hasattr(unit, "copies") and isinstance(unit, case.ScenarioUnit) and unit.copies[1:]):
        return False
    state_keys = set()
    for copy in {id(copy): copy for copy in unit.copies}.values():
        if not isinstance(copy, ThermalUnit) or type(copy).formulate is not ThermalUnit.formulate:
            return False
        if not all(draw.is_curved for draw in copy.draws):
            return False
        state_keys.add(
            (
                copy.min_up,
                copy.min_down,
                copy.initial_on,
                copy.initial_hours,
                any(draw.per_start for draw in copy.draws),
                *(category.hours_off for category in copy.startup_costs),
            )
        )
    return len(state_keys) == 1 or not unit.shares_commitment
