"""Converting a whole case, and the named series of its schedules."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import Balance, get_energy_series
from steadyprice.case.case import Case, is_two_stage
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import Place
from steadyprice.case.scaling.factors import IDENTITY, Scaling
from steadyprice.case.scaling.records import find_oversized_field, is_scaled_by_fields, scale_record
from steadyprice.case.scaling.selection import choose_scaling
from steadyprice.case.units.base import Unit, has_audit
from steadyprice.runtime.limits import MAX_SCALED_MAGNITUDE

if TYPE_CHECKING:
    from steadyprice.case.two_stage import TwoStageCase

_UNSCALED_SERIES = ("on", "flow:", "share:", "spill:", "volume:")
"""The name, or its prefix, of each series of a built-in unit that is a state or counts water."""


@frozen(kw_only=True, repr=False)
class ScaledCase(Case):
    """A case in other units of measure than the user's.

    Attributes:
        original: The user's case.
        scaling: The factors between the two.
    """

    original: Case = field(eq=False)
    scaling: Scaling = field(eq=False)

    def __attrs_post_init__(self) -> None:
        """Skip the validation, which `original` has passed."""


def normalize_case(case: Case) -> Case:
    """Return the case that solvers and audits work on: `case` itself, or a `ScaledCase`.

    Raises:
        InputError: A number is too large in relation to the rest of the case.
    """
    if is_two_stage(case):
        return _normalize_two_stage_case(case)
    normalized = scale_case(case, choose_scaling(case))
    _check_range(normalized)
    return normalized


def _normalize_two_stage_case(case: TwoStageCase) -> Case:
    """Scale every scenario like the most probable one, and the probabilities to a mean near 1."""
    from steadyprice.case.two_stage import rescale_two_stage_case

    scaling = choose_scaling(
        case.scenarios[max(case.scenarios, key=case.probabilities.__getitem__)]
    )
    scenarios = {name: scale_case(scenario, scaling) for name, scenario in case.scenarios.items()}
    for scenario in scenarios.values():
        _check_range(scenario)
    return rescale_two_stage_case(case, scenarios, scaling)


def scale_case(case: Case, scaling: Scaling) -> Case:
    """Return a case with each quantity divided by its factor."""
    if scaling == IDENTITY:
        return case
    from steadyprice.case.scaling.adapters import ScaledCoupling, wrap_unit

    fields = {name: getattr(case, name) for name in attrs.fields_dict(Case)}
    fields["balances"] = [scale_record(balance, scaling) for balance in case.balances]
    fields["units"] = [
        scale_record(unit, scaling) if is_scaled_by_fields(unit) else wrap_unit(unit, scaling)
        for unit in case.units
    ]
    fields["network"] = case.network and scale_record(case.network, scaling)
    fields["couplings"] = [
        scale_record(coupling, scaling)
        if is_scaled_by_fields(coupling)
        else ScaledCoupling(name=coupling.name, original=coupling, scaling=scaling)
        for coupling in case.couplings
    ]
    fields["earlier_prices"] = {
        name: prices / scaling.get_price_factor(name)
        for name, prices in case.earlier_prices.items()
    }
    return ScaledCase(**fields, original=case, scaling=scaling)


def replace_units(case: Case, units: Sequence[Unit]) -> Case:
    """Return a copy of a normalized `case` with other `units`, in its units of measure.

    Only the new units are validated, so the case's warnings are not repeated. The copy shares the
    PTDFs. If it is scaled, its `original` has the new units too, for oracles that need them so.
    """
    existing_ids = {id(unit) for unit in case.units}
    user_units = list(units)
    if isinstance(case, ScaledCase):
        from steadyprice.case.scaling.adapters import ScaledUnit, wrap_unit

        originals = dict(zip(map(id, case.units), case.original.units, strict=True))
        inverse = case.scaling.invert()
        for index, unit in enumerate(units):
            if id(unit) in originals:
                user_units[index] = originals[id(unit)]
            elif isinstance(unit, ScaledUnit):
                user_units[index] = unit.original
            elif is_scaled_by_fields(unit):
                user_units[index] = scale_record(unit, inverse)
            else:
                user_units[index] = wrap_unit(unit, inverse)
    for unit, user_unit in zip(units, user_units, strict=True):
        if id(unit) not in existing_ids:
            user_unit.validate(Place("unit", unit.name, case.horizon))
    if isinstance(case, ScaledCase):
        original = _copy_case(case.original, units=tuple(user_units))
        return _copy_case(case, units=tuple(units), grid=case.grid, original=original)
    return _copy_case(case, units=tuple(units), grid=case.grid)


def _copy_case(case: Case, **attributes: object) -> Case:
    """Return a copy with other fields or cached properties, without validation."""
    duplicate = copy.copy(case)
    for name, value in attributes.items():
        object.__setattr__(duplicate, name, value)
    return duplicate


def get_series_factor(unit: Unit, series: str, scaling: Scaling) -> float:
    """Return the factor of a named series in the schedule of a unit of the user's case."""
    if not is_scaled_by_fields(unit):
        is_output = series.startswith("supply:") and not has_audit(unit)
        return scaling.get_factor(series.removeprefix("supply:")) if is_output else 1.0
    name, separator, _ = series.partition(":")
    return 1.0 if name + separator in _UNSCALED_SERIES else scaling.get_factor(unit.ports[0])


def scale_schedules(
    schedules: Mapping[str, Mapping[str, Floats]], case: Case, scaling: Scaling
) -> dict[str, Mapping[str, Floats]]:
    """Divide the named series of the units of the user's `case` by their factors."""
    if is_two_stage(case):
        return dict(
            case.join_schedules(
                {
                    name: scale_schedules(units, case.scenarios[name], scaling)
                    for name, units in case.split_schedules(schedules).items()
                }
            )
        )
    scaled = dict(schedules)
    for unit in case.units:
        if unit.name in schedules:
            scaled[unit.name] = {
                name: np.asarray(values) / get_series_factor(unit, name, scaling)
                for name, values in schedules[unit.name].items()
            }
    return scaled


def build_flow_factors(case: Case, scaling: Scaling) -> Callable[[str], float]:
    """Return a function from the name of a line, an interface or a flow to its factor."""
    factors: dict[str, float] = {}
    if (network := case.network) is not None:
        for branch in (*network.lines, *network.links):
            factors[branch.name] = scaling.get_factor(get_energy_series(branch.source))
        for interface in network.interfaces:
            factors[interface.name] = factors[interface.crossings[0].line]
    prefixes = {
        coupling.prefix: scaling.get_factor(coupling.name)
        for coupling in case.couplings
        if is_scaled_by_fields(getattr(coupling, "original", coupling))
    }
    return lambda name: factors.get(name) or prefixes.get(name.rpartition("/")[0] + "/", 1.0)


def _check_range(case: Case) -> None:
    groups: list[tuple[str, Sequence[Balance | Unit | Coupling]]] = [
        ("balance", case.balances),
        ("unit", case.units),
        *((coupling.noun, [coupling]) for coupling in case.all_couplings),
    ]
    for noun, records in groups:
        built_in = list(filter(is_scaled_by_fields, records))
        for record in built_in if find_oversized_field(built_in) else ():
            if path := find_oversized_field([record]):
                Place(noun, record.name, case.horizon).fail(
                    path,
                    "is too large beside the demand and the prices of the case; expected at most "
                    f"{MAX_SCALED_MAGNITUDE:g} once those are scaled to an ordinary magnitude",
                )
