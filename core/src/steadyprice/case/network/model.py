"""The `Network` coupling, and its validation."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

from attrs import evolve, field, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case.balance import get_energy_series
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import Place, Records, format_names, records
from steadyprice.case.horizon import Horizon, Past, Span
from steadyprice.case.network.components import Interface, Line, Link, Outage
from steadyprice.case.network.formulation import formulate_links, formulate_network
from steadyprice.case.network.power_flow import SpanningForest, get_terminal_rows
from steadyprice.case.network.ptdf import PtdfModel
from steadyprice.case.network.verification import audit_network
from steadyprice.case.verification import Audit
from steadyprice.errors import format_suggestion
from steadyprice.formulation import Formulation

if TYPE_CHECKING:
    from steadyprice.case.case import Case


@frozen(kw_only=True)
class Network(Coupling):
    """A transmission network between the case's balances `energy:<bus>`. It may have islands.

    Attributes:
        lines: The AC lines, whose flows follow from the net injections.
        links: The branches with controllable flows.
        interfaces: Limits on weighted sums of line flows.
        outages: The N−1 contingencies that every schedule must withstand.
    """

    name: str = field(default="network", init=False, repr=False)
    lines: Records[Line] = records()
    links: Records[Link] = records()
    interfaces: Records[Interface] = records()
    outages: Records[Outage] = records()

    @property
    def prefix(self) -> str:
        """Empty: a flow has the name of its line or link."""
        return ""

    def validate(self, horizon: Horizon, series: Sequence[str]) -> None:
        """Check each line, link, interface and contingency, and their references."""
        buses = {name.removeprefix("energy:") for name in series if name.startswith("energy:")}
        line_names = {line.name for line in self.lines}
        name_counts = Counter(
            record.name for record in (*self.lines, *self.links, *self.interfaces)
        )
        for line in self.lines:
            context = _check_record("line", line, horizon, name_counts)
            _check_terminals(line, context, buses)
            if line.susceptance == 0:
                context.fail("susceptance", "is zero; remove a line that carries nothing")
        for link in self.links:
            context = _check_record("link", link, horizon, name_counts)
            _check_terminals(link, context, buses)
            context.check_order("min_flow", link.min_flow, "max_flow", link.max_flow)
        for interface in self.interfaces:
            context = _check_record("interface", interface, horizon, name_counts)
            context.check_order("min_flow", interface.min_flow, "max_flow", interface.max_flow)
            if not interface.crossings:
                context.fail("crossings", "is empty; expected at least one line")
            for position, crossing in enumerate(interface.crossings, start=1):
                path = f"crossings[{position}].line"
                _check_line_name(crossing.line, context, path, line_names, name_counts)
        if self.outages:
            _check_contingencies(self, horizon, series, name_counts)

    def islands(self, case: Case) -> Indices:
        """Return a label for each of the case's series, equal for connected buses."""
        terminal_rows = get_terminal_rows([*self.lines, *self.links], case.series)
        return SpanningForest(terminal_rows, len(case.series)).roots

    def secured(self, case: Case, lines: Iterable[str] | None = None) -> Network:
        """Return the network with additional N−1 contingencies, each named after its line.

        Args:
            case: The case that defines the buses.
            lines: The names of the outaged lines. By default, all whose loss splits no island.
        """
        if lines is None:
            bridges = _find_bridge_lines(self, case.series)
            lines = (line.name for line in self.lines if line.name not in bridges)
        outaged_lines = {outage.line for outage in self.outages}
        used_names = {outage.name for outage in self.outages}
        new_outages = (
            Outage(name=f"loss of {line}" if line in used_names else line, line=line)
            for line in dict.fromkeys(lines)
            if line not in outaged_lines
        )
        return evolve(self, outages=(*self.outages, *new_outages))

    def without_outages(self) -> Network:
        """Return the network without contingencies and without post-contingency data."""
        lines = (
            evolve(
                line,
                overload_cost=None if line.limit is None else line.overload_cost,
                emergency_limit=None,
                monitored=True,
                emergency_cost=None,
            )
            if (line.emergency_limit, line.monitored, line.emergency_cost) != (None, True, None)
            else line
            for line in self.lines
        )
        return evolve(self, lines=tuple(lines), outages=())

    def formulate(self, case: Case, keys: Indices | None = None) -> Formulation:
        """Return an LP that supplies MW to each series, with a named series for each branch.

        Args:
            case: The case that defines the buses and the horizon.
            keys: The keys in `grid` of the post-contingency limits to include. By default, all.
        """
        return formulate_network(self, case, keys)

    def carry(self, span: Span, past: Past) -> Self:
        """Slice the profiles to the window. The network has no state."""
        return span.cut(self)

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Check the flows in MW by branch name against the power flow equations and all limits."""
        return audit_network(self, flows, case)

    def describe(self) -> str:
        """Return the phrase that names the network in a message."""
        return "the network"

    def beside_grid(self, case: Case) -> Formulation:
        """Return the LP of the links."""
        return formulate_links(self, case)

    def grid(self, case: Case) -> PtdfModel | None:
        """Return the PTDF model of the lines, or None if there are none."""
        return PtdfModel(self, case.series, case.horizon) if self.lines else None


def _find_bridge_lines(network: Network, series: Sequence[str]) -> set[str]:
    bridges = SpanningForest(get_terminal_rows(network.lines, series), len(series)).find_bridges()
    return {line.name for line, is_bridge in zip(network.lines, bridges, strict=True) if is_bridge}


def _check_record(
    noun: str, record: Line | Link | Interface | Outage, horizon: Horizon, counts: Counter[str]
) -> Place:
    """Check the fields and that the name is unique, and return the record's validation context."""
    context = Place(noun, record.name, horizon)
    context.check_fields(record)
    if counts[record.name] > 1:
        context.fail("name", f"is used {counts[record.name]} times")
    return context


def _check_terminals(branch: Line | Link, context: Place, buses: Collection[str]) -> None:
    for terminal, bus in (("source", branch.source), ("target", branch.target)):
        if bus not in buses:
            cause = f'the case has no balance "{get_energy_series(bus)}"'
            context.fail(
                terminal, f'is the unknown bus "{bus}": {cause}. {format_suggestion(bus, buses)}'
            )
    if branch.source == branch.target:
        context.fail("target", f'is "{branch.target}", the same bus as its source')


def _check_line_name(
    name: str, context: Place, path: str, lines: Collection[str], all_names: Collection[str]
) -> None:
    if name not in lines:
        if name in all_names:
            context.fail(path, f'is "{name}", which is a link or an interface; expected a line')
        context.fail(
            path, f'is "{name}", which is not among the lines. {format_suggestion(name, lines)}'
        )


def _check_contingencies(
    network: Network, horizon: Horizon, series: Sequence[str], all_names: Collection[str]
) -> None:
    lines = {line.name: line for line in network.lines}
    name_counts = Counter(outage.name for outage in network.outages)
    for outage in network.outages:
        context = _check_record("outage", outage, horizon, name_counts)
        _check_line_name(outage.line, context, "line", lines, all_names)
    bridges = _find_bridge_lines(network, series)
    if islanding := [outage for outage in network.outages if outage.line in bridges]:
        first, *others = islanding
        line = lines[first.line]
        remedy = "Leave out this outage"
        if others:
            remedy += f", and likewise {format_names([outage.name for outage in others])}"
        Place("outage", first.name, horizon).fail(
            "line",
            f'"{line.name}" is the only AC path between the buses "{line.source}" and '
            f'"{line.target}", so its loss splits the network. {remedy}; or use all contingencies '
            "that split no island, with --ignore contingencies --contingencies all",
        )
