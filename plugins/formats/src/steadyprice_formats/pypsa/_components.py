"""Access to the attributes of a network's assets, with tracking of those that are read."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from steadyprice import InputError
from steadyprice.reading import Source
from steadyprice_formats._collectors import Diagnostics, UniqueNames
from steadyprice_formats._profiles import Floats, exceeds_limit, snap_lower_bound

if TYPE_CHECKING:
    import pypsa


UNIT_KINDS = ("Generator", "StorageUnit", "Store")
BRANCH_KINDS = ("Line", "Transformer", "Link")
CONVERTER = "Link as a unit"

CAPACITY_MARGIN = 1e-7
"""Relative margin on an optimized capacity, which is often binding up to the solver's rounding."""

_ZERO_REL_TOL = 1e-9
"""A set point below this fraction of the capacity is a zero with a solver's rounding error."""

_SOLVER_TOL = 1e-3
"""Absolute and relative. An interior-point solver may leave a capacity this far past its limit."""

_UNUSED_INPUTS = re.compile(
    # Labels, and data of the AC power flow.
    r"name|control|unit|location|weight|q_set|v_mag_pu_(set|min|max)|v_ang_min"
    # Costs of capacity, which is fixed in a case.
    r"|(capital|overnight|fom)_cost|discount_rate|terrain_factor"
    # Parameters of investment periods, maintenance and delays, which are refused.
    r"|build_year|lifetime|(e_initial|e_cyclic)_per_period"
    r"|(state_of_charge_initial|cyclic_state_of_charge)_per_period"
    r"|maintenance_(duration|pu|events)|cyclic_delay\d*"
)
"""Inputs that cannot change the optimum of a case. The pattern has no wildcard, so an input that
a later PyPSA adds is refused as `unknown-keys` when it is set."""

_READ_ON_DEMAND = re.compile(r"type|carrier|x|y|length|[pse]_nom_(min|max|set)|efficiency\d+")
"""Inputs that act only through standard types, global constraints, expansions or extra ports."""

# PyPSA declares these attributes static, yet its model uses a time series of them. The reader
# supports that for the first group, and refuses it for the second.
_MAY_VARY = re.compile(r"[pse]_nom|max_hours|ramp_limit_.*|.*_initial")
_MAY_NOT_VARY = re.compile(
    r"sign|committable|p_init|.*_time.*|.*cyclic.*|e_sum_.*|delay\d*|v_ang_max"
)
_FEATURE_BY_PATTERN = {
    r"[pse]_nom_extendable": "extendable-capacity",
    r"[pse]_nom_mod": "modular-capacity",
    r"e_sum_(min|max)": "energy-limits",
    r"maintainable": "maintenance",
    r"marginal_cost_quadratic": "quadratic-costs",
    r"p_(dispatch|store)_set": "storage-set-points",
    r"sign": "storage-sign",
    r"committable": "committable-links",
    r"ramp_limit_.*": "link-ramps",
    r"bus([2-9]|[1-9]\d+)": "multi-port-links",
    r"delay\d*": "link-delays",
    r"phase_shift.*": "phase-shifts",
    r"v_ang_max": "angle-limits",
}


_IGNORABLE_INPUTS = {
    "Generator": re.compile(r"e_sum_(min|max)"),
    "StorageUnit": re.compile(r"sign"),
    "Store": re.compile(r"sign"),
    "Link": re.compile(r"committable|ramp_limit_.*|marginal_cost_quadratic|bus([2-9]|[1-9]\d+)"),
}
"""Inputs that are modelled, but are reset to their defaults if the user ignores their feature."""


class Asset:
    """An active generator, line or other component. `text` and `fail` are as for a `Node`.

    Attributes:
        name: Its name in the case.
        kind: Its PyPSA component type, such as `Generator`.
        label: Its name in the network.
        has_optimized_capacity: Whether its capacity is the result of PyPSA's expansion.
    """

    def __init__(self, table: ComponentTable, label: str, row: dict[str, Any], name: str) -> None:
        self.name = name
        self.kind = table.kind
        self.label = label
        self.has_optimized_capacity = False
        self._table = table
        self._row = row
        self._read_keys = {"active"}
        if self.kind in _IGNORABLE_INPUTS:
            for key in self.list_nondefault_keys(_IGNORABLE_INPUTS[self.kind]):
                if self.ignores(_get_feature(key)):
                    self._set_value(key, table.defaults[key])

    @property
    def location(self) -> str:
        """A description for messages, such as `Generator "G7"`."""
        return f'{self.kind} "{self.label}"'

    @property
    def is_extendable(self) -> bool:
        """Whether PyPSA would optimize its capacity."""
        return any(self._row.get(f"{kind}_nom_extendable") for kind in "pse")

    @property
    def unit_name(self) -> str:
        """Its name in the case as a unit. For a link, that can differ from its name as a branch."""
        return (
            self._table.names.get((CONVERTER, self.label), self.name)
            if self.kind == "Link"
            else self.name
        )

    def get_raw_value(self, key: str) -> object:
        """Return a static attribute without validating it or marking it as read, or None."""
        return self._row.get(key)

    def list_nondefault_keys(self, pattern: re.Pattern[str]) -> list[str]:
        """Return the attributes that match `pattern` and differ from their defaults."""
        defaults = self._table.defaults
        keys = self._table.list_matching_keys(pattern)
        return [key for key in keys if not _is_default(self._get_value(key), defaults[key])]

    def fix_optimized_capacity(self) -> None:
        """Fix an extendable capacity at its optimized value, which must lie within its limits."""
        key = next(f"{kind}_nom" for kind in "pse" if self._row.get(f"{kind}_nom_extendable"))
        capacity = self.read_number(f"{key}_opt")
        set_point = self.read_number(f"{key}_set", optional=True)
        lower = np.fmax(self.read_number(f"{key}_min", optional=True), set_point)
        upper = np.fmin(self.read_number(f"{key}_max", optional=True), set_point)
        if not np.isclose(capacity, np.clip(capacity, lower, upper), _SOLVER_TOL, _SOLVER_TOL):
            self.refuse(
                "extendable-capacity",
                f"{key}_opt is {capacity:g}, outside the limits of {lower:g} to {upper:g}, so the "
                f"network must be solved again (if ignored, {key} = {self._row[key]} holds)",
            )
        self._set_value(key, max(capacity, 0.0) * (1 + CAPACITY_MARGIN))
        self._set_value(f"{key}_extendable", False)
        self.has_optimized_capacity = True

    def ignores(self, feature: str) -> bool:
        """Return whether the user ignores a feature that this asset has."""
        return self._table.source.ignores(feature)

    def fail(self, key: str, problem: str) -> NoReturn:
        """Raise the error `Generator "G7": <key> <problem>`."""
        raise InputError(f"{self.location}: {key} {problem}", self.name, key)

    def refuse(self, feature: str, detail: str) -> None:
        """Report an unsupported feature of this asset."""
        self._table.source.refuse(feature, f"{self.location}: {detail}")

    def text(self, key: str) -> str:
        """Return a static string."""
        self._read_keys.add(key)
        return str(self._row[key])

    def read_flag(self, key: str) -> bool:
        """Return a static boolean."""
        self._read_keys.add(key)
        return bool(self._row[key])

    def read_number(self, key: str, *, optional: bool = False) -> float:
        """Return a static number. An optional one may be NaN or infinite."""
        self._read_keys.add(key)
        return float(self._validate_numbers(key, self._row[key], optional))

    def read_series(self, key: str, *, optional: bool = False) -> Floats:
        """Return a number for each snapshot. An optional one may be NaN or infinite."""
        self._read_keys.add(key)
        return np.full(
            self._table.snapshot_count, self._validate_numbers(key, self._get_value(key), optional)
        )

    def read_set_point(self, key: str) -> Floats:
        """Return a set point for each snapshot, or NaN. Solver noise around zero becomes zero."""
        values = self.read_series(key, optional=True)
        if not np.isnan(values).all():
            capacity = self.read_capacity("e_nom" if self.kind == "Store" else "p_nom")
            magnitudes = np.abs([capacity, values])
            scale = magnitudes.max(initial=0.0, where=np.isfinite(magnitudes))
            values[np.abs(values) <= _ZERO_REL_TOL * scale] = 0.0
        return values

    def read_capacity(self, key: str) -> Floats:
        """Return a number for each snapshot, which may be infinite but not NaN."""
        values = self.read_series(key, optional=True)
        self._validate_numbers(
            key, np.where(np.equal(self._get_value(key), np.inf), 0, self._get_value(key)), False
        )
        return values

    def mark_read(self, *keys: str) -> None:
        """Mark attributes as read, so that `refuse_unread` accepts them."""
        self._read_keys.update(keys)

    def refuse_unread(self) -> None:
        """Refuse each attribute that could change the model, was not read and has been set."""
        if not (self._row.get("committable") or self.is_extendable):
            self.mark_read("p_nom_mod", "s_nom_mod", "e_nom_mod")
        for key, default in self._table.defaults.items():
            if key in self._read_keys or _is_default(self._get_value(key), default):
                continue
            port = key.removeprefix("delay")
            if port.isdigit() and f"bus{port}" not in self._read_keys:
                continue  # The delay of an unused port has no effect.
            detail = key
            if key.endswith("_extendable"):
                capacity_key = key.removesuffix("_extendable")
                detail += f" (if ignored, {capacity_key} = {self._row[capacity_key]} holds)"
            self.refuse(_get_feature(key), detail)

    def _set_value(self, key: str, value: object) -> None:
        self._row[key] = value
        self._table.series.pop((key, self.label), None)

    def _get_value(self, key: str) -> Any:
        return self._table.series.get((key, self.label), self._row.get(key))

    def _validate_numbers(self, key: str, value: object, optional: bool) -> Floats:
        try:
            numbers = np.asarray(value, float)
        except TypeError, ValueError:
            self.fail(key, "has a non-numeric value")
        if not optional and not np.isfinite(numbers).all():
            index = int(np.argmin(np.isfinite(numbers)))
            position = f" in snapshot {index + 1}" if numbers.ndim else ""
            self.fail(key, f"is {numbers.flat[index]}{position}; expected a finite number")
        return numbers


class ComponentTable:
    """All components of one kind.

    Attributes:
        defaults: The default of each input of PyPSA that could change the model.
        names: The result of `build_case_names`.
        series: The values of each attribute and component that has them by snapshot.
        assets: The active components.
    """

    def __init__(
        self,
        network: pypsa.Network,
        kind: str,
        names: dict[tuple[str, str], str],
        source: Source,
        diagnostics: Diagnostics,
    ) -> None:
        components = network.components[kind]
        self.kind = kind
        self.source = source
        self.snapshot_count = len(network.snapshots)
        self.names = names
        self._keys_by_pattern = dict[re.Pattern[str], list[str]]()
        inputs = components.defaults[components.defaults.status != "Output"]
        self.defaults = {
            key: default
            for key, default in inputs["default"].items()
            if not (_UNUSED_INPUTS.fullmatch(key) or _READ_ON_DEMAND.fullmatch(key))
        }
        self.series = {
            (key, label): column.reindex(network.snapshots).to_numpy()
            for key in inputs.index.intersection(list(components.dynamic))
            for label, column in components.dynamic[key].items()
        }
        self._drop_static_series(set(inputs.index[~inputs.varying]), diagnostics)
        for label in components.static.index[components.static.index.duplicated()]:
            raise InputError(f'{kind} "{label}": the name is used more than once', label, "name")
        self.assets = [
            Asset(self, label, row, names.get((kind, label), label))
            for label, row in components.static.to_dict("index").items()
            if row.get("active", True)
        ]
        for key, curves in components.piecewise.items():
            if not curves.empty:
                refuse_piecewise_curve(source, components.list_name, key)

    def list_matching_keys(self, pattern: re.Pattern[str]) -> list[str]:
        """Return the input attributes that match `pattern`."""
        if pattern not in self._keys_by_pattern:
            self._keys_by_pattern[pattern] = list(filter(pattern.fullmatch, self.defaults))
        return self._keys_by_pattern[pattern]

    def _drop_static_series(self, static_keys: set[str], diagnostics: Diagnostics) -> None:
        for key, label in [entry for entry in self.series if entry[0] in static_keys]:
            if _MAY_VARY.fullmatch(key):
                continue
            del self.series[key, label]
            location = f'{self.kind} "{label}": {key}'
            if _MAY_NOT_VARY.fullmatch(key):
                self.source.refuse("varying-attributes", f"{location} (if ignored, it is static)")
            else:
                diagnostics.add_warning(
                    "its series is not used, because PyPSA takes the static value", location
                )


def build_case_names(network: pypsa.Network) -> dict[tuple[str, str], str]:
    """Return the name that each unit and branch has in the case, by its kind and PyPSA's name."""
    names = {}
    for kinds in ((*UNIT_KINDS, CONVERTER), BRANCH_KINDS):
        unique_names = UniqueNames()
        for kind in kinds:
            component = "Link" if kind == CONVERTER else kind
            for label in network.components[component].static.index:
                names[kind, label] = unique_names.reserve_name(label, component)
    return names


def fix_optimized_capacities(
    network: pypsa.Network, assets: Iterable[Asset], source: Source
) -> list[Asset]:
    """Give the extendable assets of a solved network their optimal capacities, and return them."""
    extendable = [asset for asset in assets if asset.is_extendable]
    if not extendable or not network.is_solved or source.ignores("extendable-capacity"):
        return []
    for asset in extendable:
        asset.fix_optimized_capacity()
    return extendable


def read_weightings(network: pypsa.Network, column: str) -> Floats:
    """Return one column of the snapshot weightings, which must hold finite numbers."""
    if column not in network.snapshot_weightings:
        raise InputError(f'the snapshot weightings lack the column "{column}"')
    try:
        weights: Floats = network.snapshot_weightings[column].to_numpy(float)
    except ValueError as error:
        raise InputError(f"the {column} weightings are not all numbers: {error}") from error
    for index in np.flatnonzero(~np.isfinite(weights)):
        raise InputError(
            f"the {column} weighting is {weights[index]} in snapshot {index + 1}; "
            "expected a finite number"
        )
    return weights


def refuse_piecewise_curve(source: Source, list_name: str, attribute: str) -> None:
    """Refuse a piecewise curve of `attribute`, unless that has no effect on the optimum."""
    if not _UNUSED_INPUTS.fullmatch(attribute):
        source.refuse("piecewise-data", f"{attribute} of {list_name}")


def _get_feature(key: str) -> str:
    features = (
        feature for pattern, feature in _FEATURE_BY_PATTERN.items() if re.fullmatch(pattern, key)
    )
    return next(features, "unknown-keys")


def _is_default(value: Any, default: Any) -> bool:
    # PyPSA marks an unset attribute with None, "" or NaN.
    return all(
        entry == default or entry is None or entry == "" or entry != entry
        for entry in (value.tolist() if isinstance(value, np.ndarray) else [value])
    )


EXPANSION_ADVICE = (
    "steadyprice chooses no capacities, so call network.optimize() first, and price the solved "
    "network without --ignore extendable-capacity"
)


def multiply_capacity(capacity: Floats, per_unit: Floats) -> Floats:
    """Return `capacity × per_unit`. As in PyPSA, zero times infinity is zero."""
    return np.where(per_unit == 0, 0.0, capacity) * np.where(
        (capacity == 0) & np.isinf(per_unit), 0.0, per_unit
    )


def read_per_unit_limit(asset: Asset, capacity_key: str, per_unit_key: str) -> Floats:
    """Return a limit such as `p_nom × p_max_pu`, which may be infinite."""
    per_unit = asset.read_series(per_unit_key)
    if asset.has_optimized_capacity:
        # The margin on the capacity must relax every limit, including a positive minimum.
        is_tightened = per_unit > 0 if per_unit_key.endswith("_min_pu") else per_unit < 0
        per_unit[is_tightened] *= 1 - 2 * CAPACITY_MARGIN
    return multiply_capacity(asset.read_capacity(capacity_key), per_unit)


def apply_set_point(asset: Asset, key: str, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the limits tightened to the set point `key`. They cross where it lies outside them."""
    set_point = asset.read_set_point(key)
    lower = np.fmax(lower, set_point)
    upper = np.fmin(upper, set_point)
    return snap_lower_bound(lower, upper), upper


def apply_checked_set_point(
    asset: Asset, key: str, lower: Floats, upper: Floats, limit_keys: str
) -> tuple[Floats, Floats]:
    """Like `apply_set_point`, but raise an error that names `limit_keys` if the limits cross."""
    set_point = asset.read_set_point(key)
    for index in np.flatnonzero(exceeds_limit(lower, set_point) | exceeds_limit(set_point, upper)):
        problem = (
            f"is {set_point[index]:g} in snapshot {index + 1}, outside the limits of "
            f"{lower[index] + 0:g} to {upper[index]:g} that {limit_keys} give"
        )
        if asset.is_extendable:
            problem += f". Its capacity is extendable, but {EXPANSION_ADVICE}"
        asset.fail(key, problem)
    return apply_set_point(asset, key, lower, upper)
