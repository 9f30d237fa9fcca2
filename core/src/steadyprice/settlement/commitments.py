"""Inferring the integer variables of units from the named series of their schedules."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve

from steadyprice.arrays import Commitment, Floats
from steadyprice.errors import SteadypriceError
from steadyprice.formulation import Formulation
from steadyprice.recovery.market import PooledMarket
from steadyprice.settlement.audit import ScheduleAudit, solve_with_fixed_series


def infer_commitments(
    market: PooledMarket, schedules: Mapping[str, Mapping[str, Floats]], audit: ScheduleAudit
) -> list[Commitment]:
    """Return the integer variables of each of the case's units, for feasible `schedules`.

    Those that are a named series, such as `on`, are read from it. A unit with others is solved
    with its series and outputs fixed, which gives the cheapest consistent values.

    Raises:
        SteadypriceError: The formulation of a unit does not allow its schedule.
    """
    case = market.case
    commitments = []
    for unit, part, unit_audit in zip(case.units, market.parts, audit.units, strict=False):
        series = schedules.get(unit.name, {})
        values: Floats | None = _read_named_variables(part, series)
        if values is not None and np.isnan(values[part.integer]).any():
            formulation = unit.formulate(case.horizon)
            named = {name: formulation.series[name] for name in formulation.series.keys() & series}
            is_connected = np.array(case.rows_of(unit.ports)) >= 0
            outputs = formulation.outputs[np.repeat(is_connected, case.horizon.periods)]
            values = solve_with_fixed_series(
                evolve(formulation, series=named, outputs=outputs),
                series,
                unit_audit.outputs[is_connected],
            )
        if values is None:
            raise SteadypriceError(f'no commitment of unit "{unit.name}" gives its schedule')
        commitments.append(np.rint(values[part.integer]).astype(np.int32))
    return commitments


def _read_named_variables(formulation: Formulation, series: Mapping[str, Floats]) -> Floats:
    """Return the value of each variable that alone determines a named series, and NaN elsewhere."""
    values = np.full(formulation.size, np.nan)
    for name, expression in formulation.series.items():
        if name in series and expression.columns.shape[1] == 1:
            coefficients = expression.coefficients[:, 0]
            is_named = np.abs(coefficients) >= 1
            amounts = (series[name] - expression.constant)[is_named]
            values[expression.columns[is_named, 0]] = amounts / coefficients[is_named]
    return values
