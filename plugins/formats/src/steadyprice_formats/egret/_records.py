"""Common structure of ModelData elements: service status, time series and unused keys."""

from steadyprice.case import Horizon
from steadyprice.reading import Node, Source
from steadyprice_formats._profiles import Flags, Floats, read_flags, read_list

_SERVICES = (
    "spinning_reserve",
    "non_spinning_reserve",
    "supplemental_reserve",
    "regulation_up",
    "regulation_down",
    "flexible_ramp_up",
    "flexible_ramp_down",
)

# Egret's unit commitment on a DC network reads none of these keys: labels, AC data, solver hints,
# and results that its releases write back. It reads the keys of an ancillary service only if that
# service is required.
_DESCRIPTIVE_KEYS = "id name description area zone owner model_name source"
_UNUSED_KEYS = {
    "system": """
        baseMVA reference_bus reference_bus_angle q_load_mismatch_cost reserve_ramping_constraints
        transmission_flow_violation_cost
        interface_flow_violation_cost regulation_penalty_price flexible_ramp_penalty_price
        total_cost p_price p_balance_violation reserve_price reserve_shortfall
    """,
    "bus": """
        base_kv matpower_bustype vm va v_min v_max lmp q_lmp qlmp pl ql p_balance_violation
        q_balance_violation
    """,
    "load": "q_load q_price p_load_shed q_load_shed payment_revenue",
    "shunt": "bs bs_min bs_max gs_min gs_max step_count",
    "generator": """
        fuel unit_type failure_rate quickstart_capable fast_start future_status mbase
        q_min q_max q_cost qg vg ramp_q ramp_10 ramp_30 initial_q_output power_factor
        agc_capable ramp_agc p_min_agc p_max_agc agc_fixed_cost agc_marginal_cost fixed_regulation
        spinning_capacity spinning_cost non_spinning_capacity non_spinning_cost supplemental_start
        supplemental_spinning_capacity supplemental_non_spinning_capacity supplemental_cost
        pg commitment commitment_cost production_cost headroom reserve_supplied fuel_consumed
        regulation_provider rg reg_provider reg_up_supplied reg_down_supplied flex_up_supplied
        flex_down_supplied spinning_supplied non_spinning_supplied supplemental_supplied
    """,
    "storage": "p_charge p_discharge state_of_charge operational_cost",
    "branch": """
        resistance charging_susceptance rating_short_term angle_diff_min
        angle_diff_max pf qf pt qt pf_violation lazy
    """,
    "dc_branch": "rating_short_term rating_emergency violation_penalty pf qf pt qt lazy",
    "contingency": "violation_penalty monitored_branches",
    "interface": "pf pf_violation lazy",
    "fuel_supply": "fuel_consumed",
    "security_constraint": "pf pf_violation",
    "area": "",
    "zone": "",
}


def read_horizon(system: Node) -> Horizon:
    """Return the periods that the object `system` describes."""
    labels = read_list(system, "time_keys", lambda list_node, key: str(list_node.members[key]))
    are_period_numbers = labels == [str(number) for number in range(1, len(labels) + 1)]
    minutes = system.integer("time_period_length_minutes")
    if minutes <= 0:
        system.fail("time_period_length_minutes", f"is {minutes}; expected at least 1")
    return Horizon(len(labels), minutes / 60, () if are_period_numbers else labels)


def read_elements(elements: Node, kind: str) -> list[Node]:
    """Return the in-service elements of one kind, with their unused keys marked as read."""
    records = []
    for record in elements.named(kind, kind.replace("_", " "), optional=True):
        if record.flag("in_service", "in_service" not in record.members):  # null is false.
            skip_unused_keys(record, kind)
            records.append(record)
        else:
            record.skip(*record.members)
    return records


def read_optional_elements(elements: Node, kind: str, feature: str, source: Source) -> list[Node]:
    """Return the in-service elements of one kind, or none if the user ignores `feature`."""
    records = read_elements(elements, kind)
    if records and source.ignores(feature):
        for record in records:
            record.skip(*record.members)
        return []
    return records


def skip_unused_keys(record: Node, kind: str) -> None:
    """Mark the keys that cannot change the model as read."""
    record.skip(*_DESCRIPTIVE_KEYS.split(), *_UNUSED_KEYS[kind].split())
    if kind == "generator":
        record.skip(*(f"{service}_supplied" for service in _SERVICES))
    if kind in ("system", "area", "zone"):
        suffixes = ("requirement", "penalty_price", "price", "shortfall")
        record.skip(*(f"{service}_{suffix}" for service in _SERVICES for suffix in suffixes))


def find_time_series(record: Node, key: str) -> Node | None:
    """Return the time series object under `key`, or None if the value is constant."""
    value = record.members.get(key)
    if not (isinstance(value, dict) and value.get("data_type") == "time_series"):
        return None
    series_node = record.child(key)
    series_node.skip("data_type")
    return series_node


def read_series(record: Node, key: str, horizon: Horizon, default: float | None = None) -> Floats:
    """Return a constant or a time series by period. Without `default`, the key is required."""
    if series_node := find_time_series(record, key):
        return horizon.spread(series_node.profile("values", horizon.periods))
    return horizon.spread(record.number(key) if default is None else record.number(key, default))


def read_limit_series(
    record: Node, key: str, horizon: Horizon, default: float | None = None
) -> Floats:
    """Return a limit by period, like `read_series`, but allow infinite values."""
    if series_node := find_time_series(record, key):
        return horizon.spread(series_node.limit("values", horizon.periods))
    return horizon.spread(record.limit(key) if default is None else record.limit(key, 0, default))


def read_flag_series(record: Node, key: str, horizon: Horizon) -> Flags:
    """Return true, false or None for each period."""
    if series_node := find_time_series(record, key):
        return read_flags(series_node, "values", horizon.periods)
    return (record.flag(key, None),) * horizon.periods
