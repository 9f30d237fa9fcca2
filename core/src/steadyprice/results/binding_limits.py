"""Maps the binding flow limits of a result to the limit keys of a case's PTDF model."""

from collections.abc import Iterator

import numpy as np

from steadyprice.arrays import Indices
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.errors import InputError
from steadyprice.results.result import BindingLimit, Result

BINDING_RELATIVE_TOLERANCE = 1e-3
"""A convexified flow within this fraction of its limit counts as binding."""

BINDING_TOLERANCE_MW = 1e-4
"""A schedule's flow within this many MW of its limit counts as binding."""


def find_binding_limit_keys(result: Result, case: Case) -> Indices:
    """Return the keys of the case's limits that bind in a result.

    A result of release 0.1.0 lists none, so lines whose flow is at the limit count too.
    """
    if (grid := case.grid) is None:
        return NO_LIMIT_KEYS
    identifiers = map(_identify_limit, result.binding_limits)
    zero_flow = np.zeros(case.horizon.periods)
    flows = np.array([result.flows.get(line.name, zero_flow) for line in grid.network.lines])
    return np.union1d(
        grid.find_keys(identifiers), grid.find_near_binding(flows, BINDING_RELATIVE_TOLERANCE)
    )


def find_binding_contingency_keys(result: Result, case: Case) -> Indices:
    """Return the keys of the limits that bind at a result's prices, or in its schedule.

    Raises:
        InputError: The result belongs to another case.
    """
    for difference in _find_differences(result, case):
        raise InputError(f"the result belongs to another case: {difference}")
    if (grid := case.grid) is None:
        return NO_LIMIT_KEYS
    keys = grid.find_keys(map(_identify_limit, result.binding_limits))
    if result.schedule is None:
        return keys
    flows = np.array([result.schedule.flows[line.name] for line in grid.network.lines])
    return np.union1d(keys, grid.find_binding_contingencies(flows, BINDING_TOLERANCE_MW))


def map_shadow_prices(result: Result, case: Case) -> dict[int, float]:
    """Return the shadow price of each limit that binds in a result of this case, by its key."""
    if (grid := case.grid) is None:
        return {}
    prices = {_identify_limit(limit): limit.shadow_price for limit in result.binding_limits}
    keys = grid.find_keys(prices)
    return {
        key: prices[name]
        for key, name in zip(keys.tolist(), grid.get_limit_names(keys), strict=True)
    }


def _find_differences(result: Result, case: Case) -> Iterator[str]:
    if (periods := result.horizon.periods) != case.horizon.periods:
        yield f"it has {periods} periods, and the case {case.horizon.periods}"
    for name in sorted(result.prices.keys() ^ set(case.series)):
        yield f'only one of them has the series "{name}"'
    lines = () if case.grid is None else case.grid.network.lines
    if result.schedule is not None:
        for line in lines:
            if line.name not in result.schedule.flows:
                yield f'it lacks line "{line.name}"'
    case_limits = set()
    if (grid := case.grid) is not None:
        keys = grid.find_keys(map(_identify_limit, result.binding_limits))
        case_limits = set(grid.get_limit_names(keys))
    for limit in result.binding_limits:
        if _identify_limit(limit) not in case_limits:
            condition = f' under contingency "{limit.outage}"' if limit.outage else ""
            yield f'the case has no limit on "{limit.line}"{condition}'


def _identify_limit(limit: BindingLimit) -> tuple[str, str | None, int, int]:
    return limit.line, limit.outage, limit.direction, limit.period - 1
