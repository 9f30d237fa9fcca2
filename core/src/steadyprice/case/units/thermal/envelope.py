"""A relaxation of a thermal unit that has no rows, for horizons too long for its formulation."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.base import Unit, is_data_only_subclass
from steadyprice.case.units.curves import Curve, build_convex_curve, evaluate_curve
from steadyprice.case.units.thermal.model import ThermalUnit
from steadyprice.formulation import Expression, Formulation, FormulationBuilder


def has_envelope(unit: Unit) -> bool:
    """Return whether `unit` is thermal, and every cost that its envelope omits is nonnegative."""
    if not isinstance(unit, ThermalUnit) or not is_data_only_subclass(type(unit), ThermalUnit):
        return False
    costs = [unit.shutdown_cost, *(category.cost for category in unit.startup_costs)]
    return all(np.min(cost) >= 0 for cost in (*costs, *(offer.price for offer in unit.reserves)))


def formulate_envelope(unit: ThermalUnit, horizon: Horizon) -> Formulation:
    """Return the convex envelope of each period's cost and draws, over the states on and off.

    Ramp limits, minimum times, start-ups and reserves are omitted. So it is a relaxation in a
    market without reserve requirements.
    """
    builder = FormulationBuilder()
    curved_draws = [draw for draw in unit.draws if draw.curve]
    curves = [unit.curves(horizon)]
    curves += [draw.curves(unit.min_output, unit.max_output, horizon) for draw in curved_draws]
    must_run, may_run = unit.allowed_states(horizon)
    vertices = _tabulate_vertices(curves, must_run.tolist()) * may_run
    totals = [Expression.of(values, horizon.periods) for values in vertices[0]]
    for increments in np.diff(vertices, axis=0):
        widths = increments[0]
        segment = builder.variables(horizon.periods, upper=widths)
        slopes = increments / np.where(widths > 0, widths, np.inf)
        totals = [total + segment * slope for total, slope in zip(totals, slopes, strict=True)]
    power, hourly_cost, *curved_amounts = totals
    builder.charge(horizon.hours * hourly_cost)

    outputs = dict.fromkeys(unit.ports, Expression.of(0.0, horizon.periods))
    outputs[unit.ports[0]] = power
    if unit.offline_consumption:
        max_consumption = ~must_run * horizon.spread(unit.offline_consumption)
        outputs[unit.ports[0]] -= builder.variables(horizon.periods, upper=max_consumption)
    for draw in unit.draws:
        outputs[draw.series] -= power * horizon.spread(draw.rate)
    for draw, amount in zip(curved_draws, curved_amounts, strict=True):
        outputs[draw.series] -= amount
    return builder.build(list(outputs.values()))


def _tabulate_vertices(curves: Sequence[Sequence[Curve]], must_run: Sequence[bool]) -> Floats:
    """Return the output and each curve's value, of shape (vertices, 1 + curves, periods)."""

    @cache
    def list_vertices(is_forced_on: bool, *period_curves: Curve) -> list[list[float]]:
        hulls = period_curves if is_forced_on else tuple(map(_include_off_state, period_curves))
        outputs = sorted({output for hull in hulls for output in _list_breakpoints(hull)})
        return [[output, *(evaluate_curve(hull, output) for hull in hulls)] for output in outputs]

    by_period = [curve * len(must_run) if len(curve) == 1 else curve for curve in map(list, curves)]
    vertices = list(map(list_vertices, must_run, *by_period, strict=True))
    count = max(map(len, vertices))
    padded = np.array([points + points[-1:] * (count - len(points)) for points in vertices])
    return padded.transpose(1, 2, 0)


def _include_off_state(curve: Curve) -> Curve:
    points = {output: evaluate_curve(curve, output) for output in _list_breakpoints(curve)}
    points[0.0] = min(points.get(0.0, 0.0), 0.0)
    return build_convex_curve(sorted(points.items()), 0.0, curve.high)


def _list_breakpoints(curve: Curve) -> list[float]:
    return [*accumulate(curve.widths[:-1], initial=curve.low), curve.high]
