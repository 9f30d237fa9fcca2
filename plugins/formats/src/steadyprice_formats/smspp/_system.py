"""The system-wide data of a `UCBlock`: demands, reserve zones, pollutant budgets and lines."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen

from steadyprice.case import (
    Balance,
    Budget,
    Coupling,
    Crossing,
    Draw,
    Horizon,
    Interface,
    Line,
    Link,
    Mismatch,
    Network,
    ReserveOffer,
    Tier,
)
from steadyprice.reading import Source
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats.smspp._blocks import Block

RESERVE_PRODUCTS = ("Primary", "Secondary")

_LINE_VARIABLES = (
    *("StartLine", "EndLine", "MinPowerFlow", "MaxPowerFlow", "NetworkCost", "Efficiency"),
    *("LineSusceptance", "Susceptance", "HyperArcID"),
)


@frozen(eq=False)
class Generator:
    """The series to which one generator, which is a unit or a hydro arc, is connected.

    Attributes:
        bus: None if the system has one node.
        zones: The series of `Primary`, `Secondary` and `Inertia`, if its node is in such a zone.
        emission_rates: The amount per MWh by period, for each pollutant budget.
    """

    bus: str | None
    zones: dict[str, str]
    emission_rates: dict[str, Floats]

    def build_offer(self, product: str, **fields: Any) -> ReserveOffer:
        """Return a symmetric offer to the generator's zone of a reserve product."""
        return ReserveOffer(series=self.zones[product], direction="symmetric", **fields)

    def build_draws(self, inertia_rate: Floats | float = 0.0, of: str = "power") -> list[Draw]:
        """Return the emissions, and the supply of `inertia_rate` per MW, of the series `of`."""
        rates = dict(self.emission_rates)
        if "Inertia" in self.zones:
            rates[self.zones["Inertia"]] = np.negative(inertia_rate)
        return [Draw(name, to_profile(rate), of=of) for name, rate in rates.items() if rate.any()]


class System:
    """Reads the system-wide data, and collects what the units add to it.

    Attributes:
        couplings: The budgets and future costs so far.
    """

    def __init__(self, source: Source, root: Block, horizon: Horizon, generator_count: int) -> None:
        self.source = source
        self.horizon = horizon
        self.couplings: list[Coupling] = []
        self._root = root
        self._node_count = root.dimensions.get("NumberNodes") or 1
        self._demand = self._read_demand()
        if self._node_count == 1:  # SMS++ does not use `GeneratorNode` then.
            root.discard_contents("GeneratorNode")
        default_node = 0 if self._node_count == 1 else None
        self._generator_nodes = root.read_indices(
            "GeneratorNode", generator_count, default_node, self._node_count
        )
        self._requirements: dict[str, tuple[str, Floats]] = {}
        self._slack_tiers: dict[str, list[Floats]] = defaultdict(list)
        self._node_zones = {
            product: self._read_zones(product) for product in (*RESERVE_PRODUCTS, "Inertia")
        }
        self._pollutants = list(self._read_pollutants(generator_count))

    def iterate_generators(self) -> Iterator[Generator]:
        """Yield the generators in the order of their indices."""
        for index, node in enumerate(self._generator_nodes.tolist()):
            yield Generator(
                self._get_bus(node),
                {
                    product: zones[node]
                    for product, zones in self._node_zones.items()
                    if node in zones
                },
                {names[node]: rates[index] for names, rates in self._pollutants if node in names},
            )

    def add_shortage_tier(self, series: str, width: Floats, cost: Floats) -> None:
        """Allow a shortage of `width` MW in a zone's requirement, at `cost` per MW and hour."""
        self._slack_tiers[series].append(np.array([width, cost]))

    def build_balances(self) -> Iterator[Balance]:
        """Yield the energy balances, followed by the requirements of the zones."""
        for node, demand in enumerate(self._demand):
            bus = self._get_bus(node)
            yield Balance("energy" if bus is None else f"energy:{bus}", to_profile(demand))
        for name, (product, demand) in self._requirements.items():
            mismatch = Mismatch(shortage_tiers=self._sort_tiers(name))
            if product == "Inertia":
                yield Balance(name, to_profile(demand), mismatch, kind="commodity", at_least=True)
            else:
                yield Balance(name, to_profile(demand), mismatch, direction="symmetric")

    def read_network(self) -> Network | None:
        """Return the lines and links, or None if there are none."""
        root = self._root
        count = root.dimensions.get("NumberLines", 0)
        root.skip_variables(*_LINE_VARIABLES)
        if not count or self._node_count == 1:
            return None
        if "NumberBranches" in root.dimensions:
            self.source.refuse("hyperarcs", f"{root.path}: NumberBranches (if ignored, all lines)")
            return None
        if root.has_nonzero("Susceptance") and "LineSusceptance" not in root:
            self.source.simplify(
                "as in current SMS++, Susceptance is not read, so the lines are controllable "
                "links. For a DC power flow, rename it to LineSusceptance"
            )
        starts = root.read_indices("StartLine", count, None, self._node_count)
        ends = root.read_indices("EndLine", count, None, self._node_count)
        susceptances = root.read_vector("LineSusceptance", count)
        costs = root.read_vector("NetworkCost", count) / self.horizon.hours
        min_flows = root.read_matrix("MinPowerFlow", count)
        max_flows = root.read_matrix("MaxPowerFlow", count)
        efficiencies = root.read_matrix("Efficiency", count, 1.0)
        lines = []
        links = []
        interfaces: list[Interface] = []
        for index, cost in enumerate(costs.tolist()):
            name = f"line {index}"
            source = str(starts[index])
            target = str(ends[index])
            lower = min_flows[index]
            upper = max_flows[index]
            if cost < 0:
                root.fail(f"NetworkCost of {name} is negative")
            if susceptances[index]:
                limit = to_profile(upper) if np.array_equal(lower, -upper) else None
                susceptance = float(susceptances[index])
                lines.append(
                    Line(
                        name=name,
                        source=source,
                        target=target,
                        susceptance=susceptance,
                        limit=limit,
                    )
                )
                interfaces += _build_interfaces(
                    name, (lower, upper) if limit is None else None, cost
                )
                continue
            directions = [(name, lower, upper, cost)]
            if cost and (lower < 0).any():  # The cost applies to the absolute value of the flow.
                directions = [
                    (name, lower.clip(min=0), upper.clip(min=0), cost),
                    (f"{name} reverse", lower.clip(max=0), upper.clip(max=0), -cost),
                ]
            links += [
                Link(
                    name=link_name,
                    source=source,
                    target=target,
                    min_flow=to_profile(min_flow),
                    max_flow=to_profile(max_flow),
                    efficiency=to_profile(efficiencies[index]),
                    cost=link_cost,
                )
                for link_name, min_flow, max_flow, link_cost in directions
            ]
        return Network(lines=lines, links=links, interfaces=interfaces)

    def _get_bus(self, node: int) -> str | None:
        return None if self._node_count == 1 else str(node)

    def _read_demand(self) -> Floats:
        """Return the MW by node and period. A `NetworkBlock` overrides it for its period."""
        root = self._root
        names = [f"NetworkBlock_{period}" for period in range(self.horizon.periods)]
        is_optional = all(name in root for name in names)
        demand = root.read_matrix(
            "ActivePowerDemand", self._node_count, 0.0 if is_optional else None
        )
        for period, name in enumerate(names):
            if name not in root:
                continue
            block = root.get_child(name)
            if block.kind not in ("", "NetworkBlock", "BusNetworkBlock", "DCNetworkBlock"):
                self.source.refuse("network-models", f"{block.path} is a {block.kind}")
            if "ActiveDemand" in block or "ActivePowerDemand" not in root:
                demand[:, period] = block.read_vector("ActiveDemand", self._node_count, None)
        return demand

    def _read_zones(self, product: str) -> dict[int, str]:
        """Record the requirement of each zone that has nodes, and return the series by node."""
        root = self._root
        count = root.dimensions.get(f"Number{product}Zones", 0)
        if not count or (product == "Inertia" and self.source.ignores("inertia")):
            root.skip_variables(f"{product}Zones", f"{product}Demand")
            return {}
        demands = root.read_matrix(f"{product}Demand", count)
        zones = root.read_indices(f"{product}Zones", self._node_count, 0 if count == 1 else None)
        names = _name_zones(product.casefold(), zones.tolist(), count)
        for node, name in names.items():
            self._requirements[name] = (product, demands[zones[node]])
        return names

    def _read_pollutants(self, generator_count: int) -> Iterator[tuple[dict[int, str], Floats]]:
        """Add the budgets. Yield each pollutant's series by node, and its rates by generator."""
        root = self._root
        count = root.dimensions.get("NumberPollutants", 0)
        if not count:
            return
        zone_counts = root.read_indices("NumberPollutantZones", count, 1)
        limits = root.read_vector("PollutantBudget", int(zone_counts.sum()), None)
        minimums = root.read_vector("PollutantMinBudget", len(limits), -np.inf)
        zones = root.read_array("PollutantZones", 0.0 if zone_counts.max() <= 1 else None)
        rates = root.read_array("PollutantRho", None)
        try:
            zones = np.broadcast_to(zones, (count, self._node_count)).astype(int)
            rates = np.broadcast_to(rates, (self.horizon.periods, count, generator_count))
        except ValueError:
            root.fail(
                f"PollutantZones and PollutantRho have the shapes {zones.shape} and {rates.shape}; "
                "expected (pollutants, nodes) and (periods, pollutants, generators)"
            )
        offsets = zone_counts.cumsum() - zone_counts
        for index, node_zones in enumerate(zones.tolist()):
            names = _name_zones(f"pollutant {index}", node_zones, int(zone_counts[index]))
            rows = {name: offsets[index] + node_zones[node] for node, name in names.items()}
            self.couplings += [
                Budget(name=name, limit=limits[row], minimum=minimums[row], measure="t")
                for name, row in rows.items()
            ]
            yield names, rates[:, index].T / self.horizon.hours

    def _sort_tiers(self, series: str) -> list[Tier]:
        """Return the tiers of a zone, sorted by cost in each period."""
        tiers = np.reshape(self._slack_tiers[series], (-1, 2, self.horizon.periods))
        sorted_tiers = np.take_along_axis(tiers, tiers[:, 1:].argsort(axis=0), axis=0)
        return [Tier(to_profile(width), to_profile(cost)) for width, cost in sorted_tiers]


def _name_zones(prefix: str, node_zones: list[int], zone_count: int) -> dict[int, str]:
    """Return the series of each node that is in a zone. It is `prefix` if only one zone is used."""
    zones = {node: zone for node, zone in enumerate(node_zones) if 0 <= zone < zone_count}
    is_single = len(set(zones.values())) == 1
    return {node: prefix if is_single else f"{prefix} zone {zone}" for node, zone in zones.items()}


def _build_interfaces(
    line: str, limits: tuple[Floats, Floats] | None, cost: float
) -> Iterator[Interface]:
    """Yield the interfaces for a line's asymmetric `limits`, and its cost per MWh of flow."""
    crossings = [Crossing(line)]
    if limits is not None:
        lower, upper = map(to_profile, limits)
        yield Interface(name=f"{line} limits", crossings=crossings, min_flow=lower, max_flow=upper)
    if cost:
        yield Interface(
            name=f"{line} cost", crossings=crossings, min_flow=0, max_flow=0, overload_cost=cost
        )
