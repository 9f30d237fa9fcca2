"""Diagnosing an infeasible thermal unit by propagating its reachable states forward in time.

The messages name no fields, so that they apply to every source format.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.case.fields import exceeds_limit
from steadyprice.case.horizon import Horizon

if TYPE_CHECKING:
    from steadyprice.case.units.thermal.model import ThermalUnit

_MAX_REASONS_IN_MESSAGE = 2


class _State(NamedTuple):
    """A reachable state after a period.

    Attributes:
        on: The commitment.
        fixed_periods: The remaining periods of minimum up or down time.
        lower: The lowest reachable output, in MW.
        upper: The highest reachable output, in MW.
    """

    on: bool
    fixed_periods: int
    lower: float = 0.0
    upper: float = 0.0


def diagnose_infeasibility(unit: ThermalUnit, horizon: Horizon) -> str | None:
    """Describe the first period in which no state is reachable, or return None."""
    transitions = _Transitions(unit, horizon)
    initial = unit.initial_output
    output_range = (-np.inf, np.inf) if initial is None else (initial, initial)
    states = {_State(unit.initial_on, unit.initial_hold(horizon), *output_range)}
    for t in range(horizon.periods):
        on_results = [transitions.try_on(state, t) for state in sorted(states)]
        off_results = [transitions.try_off(state, t) for state in sorted(states)]
        states = {result for result in (*on_results, *off_results) if isinstance(result, _State)}
        if not states:
            return (
                f"in {horizon.describe(t)} it cannot be on, because {_join_reasons(on_results)}; "
                f"and it cannot be off, because {_join_reasons(off_results)}"
            )
    return None


def _join_reasons(reasons: list[_State | str]) -> str:
    return ", or else ".join(list(dict.fromkeys(map(str, reasons)))[:_MAX_REASONS_IN_MESSAGE])


class _Transitions:
    """Each transition returns the next state, or the reason why it is infeasible."""

    def __init__(self, unit: ThermalUnit, horizon: Horizon) -> None:
        self._unit = unit
        self._horizon = horizon
        self._forced = np.full(horizon.periods, np.array(unit.forced, float))
        self._min_output = horizon.spread(unit.min_output)
        self._max_output = horizon.spread(unit.max_output)
        self._ramp_up = horizon.hours * horizon.spread(unit.ramp_up)
        self._ramp_down = horizon.hours * horizon.spread(unit.ramp_down)
        self._startup_floor = horizon.spread(unit.startup_floor, 0.0)
        self._startup_limit = horizon.spread(unit.startup_limit)
        self._shutdown_floor = horizon.spread(unit.shutdown_floor, 0.0)
        self._shutdown_limit = horizon.spread(unit.shutdown_limit)
        self._ramps_above_minimum = unit.ramp_rule == "above_minimum"

    def try_on(self, state: _State, t: int) -> _State | str:
        """Start up or stay on in period `t`."""
        if self._forced[t] == 0:
            return "it is forced off"
        if state.on:
            return self._try_ramp(state, t)
        if state.fixed_periods:
            return f"its minimum down time of {self._unit.min_down:g} h has not passed"
        lower = max(self._min_output[t], self._startup_floor[t])
        upper = min(self._max_output[t], self._startup_limit[t])
        if self._ramps_above_minimum:
            upper = min(upper, self._min_output[t] + self._ramp_up[t])
        if exceeds_limit(lower, upper):
            return f"a start needs at least {lower:.9g} MW and allows at most {upper:.9g} MW"
        return _State(True, self._count_fixed_periods(self._unit.min_up), min(lower, upper), upper)

    def try_off(self, state: _State, t: int) -> _State | str:
        """Shut down or stay off in period `t`."""
        if self._forced[t] == 1:
            return "it must run"
        if not state.on:
            return _State(False, max(state.fixed_periods - 1, 0))
        if state.fixed_periods:
            return f"its minimum up time of {self._unit.min_up:g} h has not passed"
        previous = max(t - 1, 0)
        lower = max(state.lower, self._shutdown_floor[previous])
        upper = min(state.upper, self._shutdown_limit[previous])
        if self._ramps_above_minimum:
            upper = min(upper, self._min_output[previous] + self._ramp_down[t])
        if np.isfinite(state.lower) and exceeds_limit(lower, upper):
            return (
                f"a stop needs an output of at least {lower:.9g} MW and at most {upper:.9g} MW "
                f"{_describe_previous_period(t)}"
            )
        return _State(False, self._count_fixed_periods(self._unit.min_down))

    def _try_ramp(self, state: _State, t: int) -> _State | str:
        min_output = self._min_output[t]
        max_output = self._max_output[t]
        shift = min_output - self._min_output[max(t - 1, 0)] if self._ramps_above_minimum else 0.0
        max_increase = self._ramp_up[t] + shift
        max_decrease = self._ramp_down[t] - shift
        lower = state.lower - max_decrease
        upper = state.upper + max_increase
        if exceeds_limit(min_output, upper):
            return (
                f"its minimum output is {min_output:.9g} MW, but it gives at most "
                f"{state.upper:.9g} MW {_describe_previous_period(t)} and can ramp up by only "
                f"{max_increase:.9g} MW"
            )
        if exceeds_limit(lower, max_output):
            return (
                f"its maximum output is {max_output:.9g} MW, but it gives at least "
                f"{state.lower:.9g} MW {_describe_previous_period(t)} and can ramp down by only "
                f"{max_decrease:.9g} MW"
            )
        lower, upper = np.clip([lower, upper], min_output, max_output)
        return _State(True, max(state.fixed_periods - 1, 0), lower, upper)

    def _count_fixed_periods(self, min_hours: float) -> int:
        return max(min(self._horizon.covering(min_hours), self._horizon.periods) - 1, 0)


def _describe_previous_period(t: int) -> str:
    return f"in period {t}" if t else "before the first period"
