"""Finding a volume limit that no flows in a valley can meet."""

from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.horizon import Horizon, get_period_value
from steadyprice.case.units.valley.components import HM3_PER_HOUR, Reservoir
from steadyprice.case.units.valley.water import (
    WaterNetwork,
    add_relaxed_flows,
    compute_storage_limits,
)
from steadyprice.errors import InfeasibleError
from steadyprice.formulation import Formulation, FormulationBuilder
from steadyprice.formulation.solvers import solve_auxiliary_lp

if TYPE_CHECKING:
    from steadyprice.case.units.valley.model import Valley

_VIOLATION_TOLERANCE = 1e-5
"""In units of 1 m³/s over one period. A smaller violation may be solver error."""


def check_volume_feasibility(valley: Valley, reservoirs: list[Reservoir], horizon: Horizon) -> None:
    """Raise `InfeasibleError` if no flows keep the volumes within their limits.

    The operating points are relaxed, so a feasible valley is never rejected. `reservoirs` are the
    valley's, sorted upstream first.
    """
    violations = solve_auxiliary_lp(_formulate_elastic_lp(valley, reservoirs, horizon))
    if violations is None:  # Only an optimal solution proves infeasibility.
        return
    for reservoir in reservoirs:
        if np.abs(violations[reservoir.name]).max() > _VIOLATION_TOLERANCE:
            problem = _describe_violation(reservoir, violations[reservoir.name], horizon)
            raise InfeasibleError(f'valley "{valley.name}": reservoir "{reservoir.name}" {problem}')


def _formulate_elastic_lp(
    valley: Valley, reservoirs: list[Reservoir], horizon: Horizon
) -> Formulation:
    """Minimize the violations of the volume limits, which are the named series."""
    builder = FormulationBuilder()
    network = WaterNetwork(builder, valley, add_relaxed_flows(builder, valley, horizon), horizon)
    violations = {}
    for index, reservoir in enumerate(reservoirs):
        lower, upper = compute_storage_limits(reservoir, horizon)
        excess = builder.variables(horizon.periods)
        deficit = builder.variables(horizon.periods)
        storage = builder.variables(horizon.periods, lower=lower, upper=upper) + excess - deficit
        network.add_balance(reservoir, storage)
        # Higher weights upstream keep a violation at the reservoir whose own limit causes it.
        builder.charge((len(reservoirs) - index) * (excess + deficit))
        violations[reservoir.name] = excess - deficit
    return builder.build([], violations)


def _describe_violation(reservoir: Reservoir, violations: Floats, horizon: Horizon) -> str:
    period = int(np.argmax(np.abs(violations) > _VIOLATION_TOLERANCE))
    excess = violations[period] * HM3_PER_HOUR * horizon.hours
    if excess < 0:
        field = "min_volume"
        cause = "reach it or stay in it. Lower the limit, or check the inflows and minimum flows"
    else:
        field = "max_volume"
        cause = "leave it. Raise the limit, or check the inflows and max_spill"
    limit = get_period_value(getattr(reservoir, field), period)
    end_limit = getattr(reservoir, f"end_{field}")
    if period == horizon.periods - 1 and end_limit is not None and (limit - end_limit) * excess > 0:
        field = f"end_{field}"
        limit = end_limit
    return (
        f"misses its {field} of {limit:g} hm³ by {abs(excess):.4g} hm³ in "
        f"{horizon.describe(period)}: too little water can {cause}"
    )
