"""Thermal unit kinds with the constraints of one source tool, and the code that they share.

Oracles know these constraints only from the formulation, so `dp` solves them by branch and bound.
"""

from collections.abc import Sequence

from attrs import evolve

from steadyprice import InfeasibleError
from steadyprice.case import Span, ThermalUnit
from steadyprice.formulation import Expression, FormulationBuilder


def add_transition_variables(
    builder: FormulationBuilder, on: Expression, initial_on: bool
) -> tuple[Expression, Expression]:
    """Add start-up variables, and return the start-up and shut-down indicators by period."""
    was_on = on.delayed(1, float(initial_on))
    start = builder.variables(len(on), upper=1.0)
    builder.require(start >= on - was_on, start <= on, start <= 1 - was_on)
    return start, start - on + was_on


def force_initial_commitment[Thermal: ThermalUnit](
    unit: Thermal, span: Span, states: Sequence[bool]
) -> Thermal:
    """Return a rolling-horizon window's unit, with its first commitments fixed to `states`.

    Raises:
        InfeasibleError: The unit is already forced to the opposite state in one of those periods.
    """
    period_count = span.horizon.periods
    forced = list(unit.forced) if isinstance(unit.forced, tuple) else [unit.forced] * period_count
    for period, state in enumerate(states[:period_count]):
        if forced[period] not in (None, state):
            raise InfeasibleError(
                f'unit "{unit.name}" must be {"off" if state else "on"} in '
                f"{span.horizon.describe(period)}, but the reserves that it gave in "
                "the window before rule that out"
            )
        forced[period] = state
    return evolve(unit, forced=tuple(forced))
