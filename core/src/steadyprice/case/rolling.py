"""Building the case of one window of a rolling horizon."""

import warnings
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from attrs import evolve

from steadyprice.case.budget import Budget, RemainingBudget
from steadyprice.case.case import Case
from steadyprice.case.coupling import Coupling, select_flows
from steadyprice.case.horizon import Past, Span
from steadyprice.case.units.base import Unit
from steadyprice.case.units.curtailable import RenewableUnit
from steadyprice.case.units.storage.model import StorageUnit
from steadyprice.case.units.storage.rolling import fix_cyclic_level, infer_initial_level
from steadyprice.case.units.thermal.model import ThermalUnit
from steadyprice.case.units.valley.model import Valley
from steadyprice.case.units.valley.rolling import fix_cyclic_volumes, infer_initial_volumes
from steadyprice.errors import CaseWarning, InputError


def build_window_case(
    case: Case, span: Span, unit_schedules: Mapping[str, Past], flows: Past, prices: Past
) -> Case:
    """Slice a case to a window, and set its initial state from the periods before the window.

    Args:
        case: The case over the full horizon.
        span: The window.
        unit_schedules: The earlier series of each unit, by unit name.
        flows: The earlier series of all couplings, by prefixed name.
        prices: The earlier prices, by series name.

    Raises:
        InputError: A unit or coupling does not support a rolling horizon.
        InfeasibleError: A unit has no feasible schedule from its initial state.
    """

    def carry_coupling[AnyCoupling: Coupling](coupling: AnyCoupling) -> AnyCoupling:
        return _carry_component(coupling, span, select_flows(coupling, flows))

    with warnings.catch_warnings(action="ignore", category=CaseWarning):  # Emitted already.
        return evolve(
            case,
            horizon=span.horizon,
            balances=map(span.cut, case.balances),
            units=[
                _carry_component(unit, span, unit_schedules.get(unit.name, {}))
                for unit in case.units
            ],
            network=None if case.network is None else carry_coupling(case.network),
            couplings=[carry_coupling(coupling) for coupling in case.couplings],
            earlier_prices=prices,
        )


def build_first_window_case(case: Case, span: Span) -> Case:
    """Return the `build_window_case` of a `span` that starts with the horizon."""
    return build_window_case(case, span, {}, {}, {})


def fix_cycles(case: Case, get_stocks: Callable[[Unit], Mapping[str, float]]) -> Case:
    """Return `case` with each cyclic level or volume starting and ending at a fixed value.

    `get_stocks` returns those values for a unit that has a cycle, by series name.
    """
    units = list(case.units)
    for index, unit in enumerate(case.units):
        if isinstance(unit, StorageUnit) and unit.cyclic:
            units[index] = fix_cyclic_level(unit, case.horizon, get_stocks(unit).get("level"))
        elif isinstance(unit, Valley) and any(reservoir.cyclic for reservoir in unit.reservoirs):
            units[index] = fix_cyclic_volumes(unit, get_stocks(unit))
    if all(new is old for new, old in zip(units, case.units, strict=True)):
        return case
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        return evolve(case, units=units)


def build_prefix_case(case: Case, stop: int, unit_schedules: Mapping[str, Past]) -> Case:
    """Return the constraints of `case` that a schedule of its first `stop` periods must meet."""

    def infer_initial_stocks(unit: Unit) -> dict[str, float]:
        schedule = unit_schedules.get(unit.name, {})
        if isinstance(unit, Valley):
            return infer_initial_volumes(unit, case.horizon, schedule)
        assert isinstance(unit, StorageUnit)
        level = infer_initial_level(unit, case.horizon, schedule)
        return {} if level is None else {"level": level}

    span = Span(case.horizon, 0, stop, sparing=False)
    prefix = build_first_window_case(fix_cycles(case, infer_initial_stocks), span)
    couplings = [
        remove_open_limit(coupling)
        if isinstance(budget, Budget)
        and stop not in budget.openings(case.horizon)
        and can_refill_budget(case, budget)
        else coupling
        for budget, coupling in zip(case.couplings, prefix.couplings, strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        return evolve(prefix, couplings=couplings)


def can_refill_budget(case: Case, budget: Budget) -> bool:
    """Return whether usage may be negative, so that it may exceed the limit for a while."""
    if case.demand[case.rows_of([budget.name])].min() < 0:
        return True
    return not all(
        isinstance(unit, ThermalUnit | RenewableUnit)
        and np.min(unit.min_output) >= 0
        and all(np.min(draw.rate) >= 0 for draw in unit.draws)
        for unit in case.units
        if budget.name in unit.ports
    )


def remove_open_limit(budget: Coupling) -> Coupling:
    """Return a window's budget without the limit of its last budget window, which continues."""
    if not isinstance(budget, RemainingBudget) or not isinstance(budget.limit, tuple):
        return budget
    return evolve(budget, limit=(*budget.limit[:-1], None))


def _carry_component[Component: Unit | Coupling](
    component: Component, span: Span, past: Past
) -> Component:
    """Call `carry`, unless a subclass overrides only `formulate` and so may have added state."""
    defining_class = next(
        base for base in type(component).__mro__ if vars(base).keys() & {"carry", "formulate"}
    )
    carried = component.carry(span, past) if "carry" in vars(defining_class) else None
    if not isinstance(carried, defining_class):
        noun = component.noun if isinstance(component, Coupling) else "unit"
        raise InputError(
            f'{noun} "{component.name}" cannot be rolled: its kind, {defining_class.__name__}, has '
            "no method carry to pass its state from one window to the next. Use `solve` instead",
            component.name,
        )
    return cast(Component, carried)
