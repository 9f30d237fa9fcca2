"""Checking flows against every limit, independently of the formulation and of the screening."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.case.balance import get_energy_series
from steadyprice.case.horizon import Horizon
from steadyprice.case.network.power_flow import DcPowerFlow, get_terminal_rows
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.verification import (
    ABSOLUTE_TOLERANCE,
    Audit,
    AuditedSeries,
    Auditor,
    copy_auditor,
)

if TYPE_CHECKING:
    from steadyprice.case.case import Case
    from steadyprice.case.network.model import Network

_CONTINGENCY_BLOCK_SIZE = 64


def audit_network(network: Network, flows: Mapping[str, Floats], case: Case) -> Audit:
    """Return the cost of the flows, their supply to each series, and their violations."""
    horizon = case.horizon
    scaling = get_scaling(case)
    auditor = Auditor(AuditedSeries(flows, display_factor=scaling.power), horizon)
    outputs = np.zeros(case.demand.shape)
    overload_cost = np.zeros(horizon.periods)
    link_cost = np.zeros(horizon.periods)
    if network.lines:
        power_flow = DcPowerFlow(network.lines, case.series, horizon)
        reported = np.array([auditor.series(line.name) for line in network.lines])
        outputs += power_flow.incidence.T @ reported
        expected = power_flow.compute_flows(outputs)
        for row in np.flatnonzero((np.abs(reported - expected) > ABSOLUTE_TOLERANCE).any(axis=1)):
            subject = f'line "{network.lines[row].name}": flow'
            auditor.equal(subject, reported[row], "the DC power flow", expected[row])
        overload_cost += _audit_lines(network, reported, power_flow, auditor, horizon)
        overload_cost += _audit_interfaces(network, reported, auditor, horizon)

    terminal_rows = get_terminal_rows(network.links, case.series)
    for link, rows in zip(network.links, terminal_rows, strict=True):
        flow = auditor.series(link.name)
        subject = f'link "{link.name}": flow'
        link_auditor = copy_auditor(auditor, scaling.get_factor(get_energy_series(link.source)))
        link_auditor.at_least(subject, flow, "min_flow", horizon.spread(link.min_flow, -np.inf))
        link_auditor.at_most(subject, flow, "max_flow", horizon.spread(link.max_flow))
        outputs[rows] += [-flow, horizon.spread(link.efficiency) * flow]
        link_cost += horizon.spread(link.cost) * flow
    named_costs = {
        "overload": horizon.hours * float(overload_cost.sum()),
        "link": horizon.hours * float(link_cost.sum()),
    }
    audit = auditor.finish(sum(named_costs.values()), list(outputs))
    return evolve(audit, named_costs=named_costs)


def _audit_lines(
    network: Network, flows: Floats, power_flow: DcPowerFlow, auditor: Auditor, horizon: Horizon
) -> Floats:
    """Check the base case and each contingency, and return the overload cost per hour."""
    max_flows, worst_outages, total_excess = _run_contingencies(network, flows, power_flow, horizon)
    cost = np.zeros(horizon.periods)
    for row, line in enumerate(network.lines):
        if line.limit is None and line.emergency_limit is None:
            continue
        subject = f'line "{line.name}": flow'
        flow = abs(flows[row])
        rating = horizon.spread(line.limit)
        emergency_rating = horizon.spread(line.outage_limit)
        if line.emergency_cost is not None:
            cost += horizon.spread(line.emergency_cost) * total_excess[row]
            emergency_rating = horizon.spread(None)
        if line.overload_cost is not None:
            overload = np.maximum(np.maximum(flow - rating, max_flows[row] - emergency_rating), 0.0)
            cost += horizon.spread(line.overload_cost) * overload
            continue
        auditor.at_most(subject, flow, "its limit", rating)
        for outage in np.unique(worst_outages[row, max_flows[row] > emergency_rating]):
            post_flow = np.where(worst_outages[row] == outage, max_flows[row], 0.0)
            limit_name = f'its limit after outage "{network.outages[outage].name}"'
            auditor.at_most(subject, post_flow, limit_name, emergency_rating)
    return cost


def _run_contingencies(
    network: Network, flows: Floats, power_flow: DcPowerFlow, horizon: Horizon
) -> tuple[Floats, Indices, Floats]:
    """Evaluate every contingency in every period.

    Returns:
        For each line and period: the largest post-contingency flow, the contingency that causes it,
        and the sum over all contingencies of the flow above the emergency rating.
    """
    max_flows, total_excess = np.zeros((2, *flows.shape))
    worst_outages = np.zeros(flows.shape, np.intp)
    line_rows = {line.name: row for row, line in enumerate(network.lines)}
    rows = np.flatnonzero([line.outage_limit is not None for line in network.lines])
    ratings = np.array([horizon.spread(network.lines[row].outage_limit) for row in rows])
    for start in range(0, len(network.outages) if len(rows) else 0, _CONTINGENCY_BLOCK_SIZE):
        outages = network.outages[start : start + _CONTINGENCY_BLOCK_SIZE]
        outaged_rows = [line_rows[outage.line] for outage in outages]
        lodf = power_flow.compute_lodf(np.array(outaged_rows))[rows]
        for t, flow in enumerate(flows.T):
            post_flows = np.abs(flow[rows, None] + lodf * flow[outaged_rows])
            block_max = post_flows.max(axis=1)
            is_new_max = block_max > max_flows[rows, t]
            max_flows[rows[is_new_max], t] = block_max[is_new_max]
            worst_outages[rows[is_new_max], t] = start + post_flows[is_new_max].argmax(axis=1)
            is_violated = block_max > ratings[:, t]
            excess = np.maximum(post_flows[is_violated] - ratings[is_violated, t, None], 0)
            total_excess[rows[is_violated], t] += excess.sum(axis=1)
    return max_flows, worst_outages, total_excess


def _audit_interfaces(
    network: Network, flows: Floats, auditor: Auditor, horizon: Horizon
) -> Floats:
    """Check the interfaces, and return their overload cost per hour."""
    line_flows = dict(zip((line.name for line in network.lines), flows, strict=True))
    cost = np.zeros(horizon.periods)
    for interface in network.interfaces:
        flow = np.sum([c.weight * line_flows[c.line] for c in interface.crossings], axis=0)
        lower = horizon.spread(interface.min_flow, -np.inf)
        upper = horizon.spread(interface.max_flow)
        if interface.overload_cost is None:
            auditor.at_least(f'interface "{interface.name}": flow', flow, "min_flow", lower)
            auditor.at_most(f'interface "{interface.name}": flow', flow, "max_flow", upper)
        else:
            cost += horizon.spread(interface.overload_cost) * np.abs(flow - flow.clip(lower, upper))
    return cost
