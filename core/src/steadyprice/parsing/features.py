"""Format-independent transformations of a case, for `--ignore` and `--contingencies`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case import (
    Balance,
    Case,
    Draw,
    Horizon,
    Mismatch,
    Network,
    Profile,
    Tier,
    Unit,
    is_energy,
)
from steadyprice.errors import CaseWarning, InputError, format_suggestion


def merge_buses(case: Case) -> Case:
    """Return the copper-plate case: one energy balance, and no network."""
    buses = [balance for balance in case.balances if balance.is_energy]
    for balance in case.balances:
        if balance.is_bus and not balance.is_energy:
            raise InputError(f'the buses cannot be merged, because "{balance.name}" is not energy')
    demand = np.sum([case.horizon.spread(bus.demand) for bus in buses], axis=0)
    mismatch = _merge_mismatch([bus.mismatch for bus in buses], case.horizon)
    is_inequality = any(bus.is_at_least for bus in buses)
    if is_inequality:
        mismatch = evolve(mismatch, surplus_cost=None, surplus_tiers=())
    merged = Balance("energy", _to_profile(demand), mismatch, at_least=is_inequality or None)
    return evolve(
        case,
        balances=[merged, *(balance for balance in case.balances if not balance.is_energy)],
        units=[_move_to_single_bus(unit) for unit in case.units],
        network=None,
    )


def _move_to_single_bus(unit: Unit) -> Unit:
    moved: Unit = _clear_bus_fields(unit)
    if any(port.startswith("energy:") for port in moved.ports):
        raise InputError(
            f'unit "{unit.name}": cannot be taken off the network, because its kind does not '
            "store its bus in an optional field `bus`",
            unit.name,
        )
    return moved


def _clear_bus_fields(value: Any) -> Any:
    """Return `value` with each `bus` field set to None, recursing into nested records."""
    if isinstance(value, tuple) and value and attrs.has(type(value[0])):
        return tuple(map(_clear_bus_fields, value))
    if not attrs.has(type(value)):
        return value
    changes = {
        field.alias: None if field.name == "bus" else _clear_bus_fields(getattr(value, field.name))
        for field in attrs.fields(type(value))
        if field.init
    }
    if isinstance(value, Draw) and is_energy(value.series):
        changes["series"] = "energy"
    return evolve(value, **changes)


def _merge_mismatch(mismatches: Sequence[Mismatch], horizon: Horizon) -> Mismatch:
    """Return the infimal convolution of the buses' mismatch costs.

    That is the minimum cost of distributing a total shortage or surplus over the buses.
    """
    inexact = [mismatch for mismatch in mismatches if mismatch != Mismatch()]
    if len(inexact) <= 1:
        return inexact[0] if inexact else Mismatch()
    quadratics = [mismatch.quadratic for mismatch in inexact if mismatch.quadratic is not None]
    if len(quadratics) == len(inexact):
        return Mismatch(quadratic=1 / sum(1 / quadratic for quadratic in quadratics))
    if quadratics:
        raise InputError(
            "the buses cannot be merged, because some have quadratic mismatch costs and others "
            "linear ones; give them all one kind"
        )
    shortage_tiers, shortage_cost = _merge_tiers(inexact, 1, horizon)
    surplus_tiers, surplus_cost = _merge_tiers(inexact, -1, horizon)
    return Mismatch(
        shortage_cost=shortage_cost,
        surplus_cost=surplus_cost,
        shortage_tiers=shortage_tiers,
        surplus_tiers=surplus_tiers,
    )


def _merge_tiers(
    mismatches: Sequence[Mismatch], sign: int, horizon: Horizon
) -> tuple[tuple[Tier, ...], Profile | None]:
    """Sort the tiers of all buses by cost in each period, up to the cheapest unbounded tier.

    Args:
        mismatches: The mismatch cost of each bus.
        sign: 1 for shortage, -1 for surplus.
        horizon: The periods of the case.

    Returns:
        The bounded tiers, and the cost of the unbounded tier, or None if there is none.
    """
    unbounded_costs: list[Floats] = []
    width_by_cost: dict[Profile, Floats] = {}
    for width, cost in (band for mismatch in mismatches for band in mismatch.bands(sign)):
        if width is None:
            unbounded_costs.append(horizon.spread(cost))
        else:
            width_by_cost[cost] = width_by_cost.get(cost, 0.0) + horizon.spread(width)
    unbounded_cost = np.min([horizon.spread(None), *unbounded_costs], axis=0)
    costs = np.reshape([horizon.spread(cost) for cost in width_by_cost], (-1, horizon.periods))
    widths = np.where(
        costs < unbounded_cost, np.reshape([*width_by_cost.values()], costs.shape), 0.0
    )
    order = np.argsort(costs, axis=0)
    stacked = zip(
        np.take_along_axis(widths, order, axis=0),
        np.take_along_axis(np.minimum(costs, unbounded_cost), order, axis=0),
        strict=True,
    )
    tiers = tuple(
        Tier(_to_profile(width), _to_profile(cost)) for width, cost in stacked if width.any()
    )
    return tiers, _to_profile(unbounded_cost) if unbounded_costs else None


def _to_profile(values: Floats) -> Profile:
    return float(values[0]) if np.all(values == values[0]) else tuple(values.tolist())


NETWORK_FIELD_FEATURES = {"outages": "contingencies", "interfaces": "interfaces"}
"""The feature name of each list in `Network`. Readers omit an ignored list before validation."""


@frozen
class IgnorableFeature:
    """A feature of the case model that `--ignore` can remove in any format."""

    is_present: Callable[[Case], bool]
    remove_from: Callable[[Case], Case]


def _make_network_feature(
    is_present: Callable[[Network], object], remove_from: Callable[[Network], Network]
) -> IgnorableFeature:
    return IgnorableFeature(
        lambda case: bool(case.network and is_present(case.network)),
        lambda case: evolve(case, network=case.network and remove_from(case.network)),
    )


def _remove_mismatch(case: Case) -> Case:
    return evolve(
        case, balances=[evolve(balance, mismatch=Mismatch()) for balance in case.balances]
    )


def _remove_phase_shifts(network: Network) -> Network:
    return evolve(network, lines=tuple(evolve(line, phase_shift=0.0) for line in network.lines))


IGNORABLE_FEATURES = {
    "contingencies": _make_network_feature(
        lambda network: network.outages, lambda network: evolve(network, outages=())
    ),
    "interfaces": _make_network_feature(
        lambda network: network.interfaces, lambda network: evolve(network, interfaces=())
    ),
    "phase-shifts": _make_network_feature(
        lambda network: any(line.phase_shift != 0 for line in network.lines), _remove_phase_shifts
    ),
    "network": IgnorableFeature(
        lambda case: any(series.startswith("energy:") for series in case.series), merge_buses
    ),
    "mismatch": IgnorableFeature(
        lambda case: any(balance.mismatch != Mismatch() for balance in case.balances),
        _remove_mismatch,
    ),
}
"""By feature name, in the order of removal."""


def add_contingencies(case: Case, requested: Sequence[str]) -> Case:
    """Return `case` with N-1 contingencies added.

    Args:
        case: The case as read.
        requested: Line names, possibly comma-separated. `all` selects every line whose outage
            does not split the network.
    """
    network = case.network or Network()
    line_names = dict.fromkeys(line.name for line in network.lines)
    names = [
        name
        for text in requested
        for name in ([text] if text in line_names else [token.strip() for token in text.split(",")])
    ]
    explicit_names = [name for name in names if name in line_names or name.casefold() != "all"]
    for name in explicit_names:
        if name not in line_names:
            hint = (
                format_suggestion(name, ["all", *line_names]) if line_names else "It has no lines."
            )
            raise InputError(f'--contingencies: the case has no line "{name}". {hint}')
    network = network.secured(case, explicit_names)
    if len(explicit_names) < len(names):
        network = network.secured(case)
    with warnings.catch_warnings(action="ignore", category=CaseWarning):  # Emitted already.
        secured = evolve(case, network=case.network and network, contingencies=tuple(requested))
    if cause := _explain_ineffective_contingencies(secured.network):
        warnings.warn(f"--contingencies changes nothing, as {cause}", CaseWarning, stacklevel=2)
    return secured


def _explain_ineffective_contingencies(network: Network | None) -> str:
    if network is None or not network.lines:
        return "the case has no lines"
    if not network.outages:
        return "the outage of any line would split the network"
    if all(line.outage_limit is None for line in network.lines):
        return "no line has an emergency limit"
    return ""
