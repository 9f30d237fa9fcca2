"""The reservoir behind a marginal valley.

A cut holds only a valley's total outputs and its commitment. The output of each station comes from
the least-cost schedule that has those.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from attrs import evolve

from steadyprice.arrays import Commitment, Floats
from steadyprice.case import Case, Valley
from steadyprice.case.scaling.factors import get_original_case
from steadyprice.case.units.base import Change
from steadyprice.case.units.valley.components import Pump
from steadyprice.formulation import Formulation
from steadyprice.formulation.solvers import solve_auxiliary_lp
from steadyprice.results.formatting import format_amount

OUTPUT_TOL_MW = 1e-6
"""The error that a cut's outputs may have, in scaled MW."""

MIN_POWER_CHANGE = 1e-4
"""A smaller change of a station's output, relative to the largest one, is solver error."""

_ACTIONS = {
    (False, True): "releases water from",
    (False, False): "releases less water from",
    (True, True): "pumps less water into",
    (True, False): "pumps more water into",
}
"""By whether the station is a pump, and whether its net output increases."""


class MarginalReservoirs:
    """Describes the marginal response of valleys by reservoir."""

    def __init__(self, case: Case, water_values: Mapping[str, Mapping[str, Floats]]) -> None:
        """`case` is normalized, and `water_values` are in the user's units of measure."""
        self._case = case
        self._water_values = water_values
        self._get_formulation = cache(lambda index: case.units[index].formulate(case.horizon))
        self._schedules: dict[tuple[int, bytes, bytes], dict[str, Floats] | None] = {}

    def describe_change(
        self, unit_index: int, change: Change, variable_steps: Floats | None
    ) -> tuple[str, str] | None:
        """Return the reservoir of the station that contributes most to `change`, and the action.

        `variable_steps` is the same change in the unit's variables, if they are in the master.
        The result is None if the unit is no valley, or if no station changes its output.
        """
        valley = get_original_case(self._case).units[unit_index]
        if not isinstance(valley, Valley) or valley.name not in self._water_values:
            return None
        if variable_steps is None:
            pairs = zip(change.outputs, change.commitments, strict=True)
            schedules = [self._get_schedule(unit_index, *pair) for pair in pairs]
        else:
            formulation = self._get_formulation(unit_index)
            schedules = [formulation.schedule_of(factor * variable_steps) for factor in (1, 0)]
            change = evolve(change, weights=np.array([1.0, -1.0]))
        powers = []
        for schedule in schedules:
            if schedule is None:
                return None
            powers.append([schedule[f"power:{station.name}"] for station in valley.stations])
        all_changes = change.of(np.array(powers))
        changes = all_changes * change.periods
        sign = 1.0 if changes.sum() > -OUTPUT_TOL_MW else -1.0
        station_index = int((sign * changes).sum(axis=1).argmax())
        period = int((sign * changes[station_index]).argmax())
        min_change = max(MIN_POWER_CHANGE * abs(all_changes).max(), OUTPUT_TOL_MW)
        if sign * changes[station_index, period] <= min_change:
            return None
        station = valley.stations[station_index]
        water_values = self._water_values[valley.name][station.reservoir]
        value = format_amount(water_values[period], abs(water_values).max())
        verb = _ACTIONS[isinstance(station, Pump), sign > 0]
        noun = "" if "reservoir" in station.reservoir.casefold() else "reservoir "
        action = f"{verb} {noun}{station.reservoir} at a water value of {value} per hm³"
        return station.reservoir, action

    def _get_schedule(
        self, unit_index: int, outputs: Floats, commitment: Commitment
    ) -> dict[str, Floats] | None:
        key = (unit_index, outputs.tobytes(), commitment.tobytes())
        if key not in self._schedules:
            formulation = self._get_formulation(unit_index)
            self._schedules[key] = _solve_schedule(formulation, outputs, commitment)
        return self._schedules[key]


def _solve_schedule(
    formulation: Formulation, outputs: Floats, commitment: Commitment
) -> dict[str, Floats] | None:
    """Return the named series of the least-cost schedule with `outputs` and `commitment`."""
    has_commitment = len(commitment) == formulation.integer.sum()
    lp = formulation.committed(commitment) if has_commitment else formulation.relaxed()
    lp = lp.serving(outputs)
    margins = np.pad(np.full(outputs.size, OUTPUT_TOL_MW), (len(formulation.row_lower), 0))
    return solve_auxiliary_lp(
        evolve(lp, row_lower=lp.row_lower - margins, row_upper=lp.row_upper + margins)
    )
