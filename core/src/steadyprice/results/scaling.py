"""Converting the records of a result to other units of measure."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs

from steadyprice.case import Case
from steadyprice.case.scaling.factors import IDENTITY, Scaling, get_original_case, get_scaling
from steadyprice.case.scaling.normalization import build_flow_factors, scale_schedules

type Dimension = Literal["money", "amount", "price", "flow", "flow price", "schedules", "nested"]

FIELD_DIMENSIONS: dict[str, dict[Dimension, str]] = {
    "Result": {
        "money": "estimate oracle_error bound best_bound penalty stabilized_bound dual_ceiling",
        "amount": "demand demand_shift",
        "price": "prices total_variation",
        "flow": "flows flow_limits",
        "nested": "history binding_limits ties price_ranges explanations ensemble members plain "
        "sweep schedule stabilized_schedule settlement rules",
    },
    "Iteration": {"money": "estimate oracle_error predicted"},
    "BindingLimit": {"flow": "limit", "flow price": "shadow_price"},
    "Tie": {"price": "low high"},
    "PriceRange": {"price": "low high"},
    "Explanation": {"price": "price", "nested": "parts congestion"},
    "Part": {"price": "amount"},
    "Band": {"price": "mean low high"},
    "Member": {"money": "stabilized_bound", "amount": "demand", "price": "prices"},
    "Comparison": {"money": "estimate oracle_error", "price": "prices total_variation"},
    "SweepRow": {"amount": "largest_shift", "price": "prices total_variation"},
    "Schedule": {
        "money": "cost objective costs",
        "amount": "demand_shift shifts mismatch imbalance",
        "flow": "flows",
        "schedules": "units",
    },
    "Settlement": {
        "money": "surplus_reserve mismatch_loss congestion_rent coupling_rents "
        "network_lost_opportunity uplift uplift_bound shift_loss",
        "nested": "units total fixed_commitment lp_relaxation",
    },
    "Account": {
        "money": "energy_revenue reserve_revenue commodity_revenue revenue cost profit make_whole "
        "lost_opportunity lost_opportunity_bound"
    },
    "RuleSettlement": {
        "money": "load_payment generator_revenue congestion_rent coupling_rent make_whole "
        "lost_opportunity lost_opportunity_bound",
        "price": "prices total_variation",
        "nested": "units",
    },
    "Alternative": {"money": "make_whole uplift uplift_bound", "price": "prices total_variation"},
}
"""The fields of each dimension, by class name. Budgets, branches, and water and storage values are
always in the user's units."""


def scale_result[Record](record: Record, case: Case) -> Record:
    """Convert a result, or one of its records, from the user's units to those of `case`."""
    scaling = get_scaling(case)
    if scaling is IDENTITY:
        return record
    return _Scaler(get_original_case(case), scaling).scale_record(record)


def unscale_result[Record](record: Record, case: Case) -> Record:
    """Convert a result, or one of its records, from the units of `case` to the user's."""
    scaling = get_scaling(case)
    if scaling is IDENTITY:
        return record
    return _Scaler(get_original_case(case), scaling.invert()).scale_record(record)


class _Scaler:
    """Divides the quantities in a result, or in any of its records, by their factors."""

    def __init__(self, case: Case, scaling: Scaling) -> None:
        """`case` is the user's, whichever way `scaling` converts."""
        self._case = case
        self._scaling = scaling
        self._get_flow_factor = build_flow_factors(case, scaling)

    def scale_record[Record](self, record: Record, owner: str = "") -> Record:
        """Convert a record. `owner` names the series or the line that its numbers refer to."""
        for attribute in ("series", "line"):
            if isinstance(name := getattr(record, attribute, None), str):
                owner = name
        changes = {
            name: self._scale_value(getattr(record, name), dimension, owner)
            for dimension, names in FIELD_DIMENSIONS[type(record).__name__].items()
            for name in names.split()
        }
        untyped: Any = record
        scaled: Record = attrs.evolve(untyped, **changes)
        return scaled

    def _scale_value(self, value: Any, dimension: Dimension, owner: str) -> Any:
        if value is None:
            return None
        if dimension == "schedules":
            return scale_schedules(value, self._case, self._scaling)
        if isinstance(value, Mapping):
            return {key: self._scale_value(entry, dimension, key) for key, entry in value.items()}
        if isinstance(value, tuple):
            return tuple(self._scale_value(entry, dimension, owner) for entry in value)
        if dimension == "nested":
            return self.scale_record(value, owner)
        return value / self._get_factor(dimension, owner)

    def _get_factor(self, dimension: Dimension, owner: str) -> float:
        match dimension:
            case "amount":
                return self._scaling.get_factor(owner)
            case "price":
                return self._scaling.get_price_factor(owner)
            case "flow":
                return self._get_flow_factor(owner)
            case "flow price":
                return self._scaling.money / self._get_flow_factor(owner)
        return self._scaling.money
