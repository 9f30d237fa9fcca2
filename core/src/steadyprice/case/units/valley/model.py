"""The data of a hydro valley, and its validation."""

import warnings
from collections import Counter
from collections.abc import Mapping
from graphlib import CycleError
from typing import Self

import attrs
import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import get_energy_series
from steadyprice.case.fields import Place, Records, check_boolean, records
from steadyprice.case.horizon import Horizon, Past, Span
from steadyprice.case.units.base import Change, Offer, Reasons, is_data_only_subclass
from steadyprice.case.units.draws import Draw, DrawingUnit
from steadyprice.case.units.reserves import (
    ReserveOffer,
    list_offer_extensions,
    list_offered_series,
    validate_offers,
)
from steadyprice.case.units.valley.components import (
    FLOW_TOLERANCE,
    HM3_PER_HOUR,
    Canal,
    OperatingPointTable,
    Plant,
    Pump,
    Reservoir,
    Station,
    compute_max_power,
    has_power_constraints,
    sort_upstream_first,
)
from steadyprice.case.units.valley.formulation import formulate_valley
from steadyprice.case.units.valley.infeasibility import check_volume_feasibility
from steadyprice.case.units.valley.rolling import carry_valley
from steadyprice.case.units.valley.verification import audit_valley
from steadyprice.case.units.valley.water import compute_depletion, compute_transfer_cost
from steadyprice.case.verification import Audit, Auditor
from steadyprice.errors import CaseWarning, format_suggestion
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

_CONCAVITY_RELATIVE_TOLERANCE = 1e-4
"""The fraction of its largest power by which a curve of rounded numbers may miss concavity."""

_MAX_LINEAR_STATION_COUNT = 4


@frozen(kw_only=True)
class Valley(DrawingUnit):
    """A hydro cascade: reservoirs that share their water, and so form one subproblem.

    Its cost is the value of the water used: the end value of the reservoirs with no release, minus
    their actual end value. Water in transit counts toward its destination.

    Its `draws` are by `power:<station>`, or by `depletion:<reservoir>`: the net decrease of the
    volume in hm³, which a `FutureCost` prices.

    Attributes:
        reservoirs: In any order. Rivers and canals may not form a cycle.
        plants: Any number for each reservoir.
        pumps: Any number for each reservoir.
        canals: Diversions from one reservoir to another.
        relax: Whether to allow convex combinations of operating points, which gives an LP.
        reserve: The series that receives the `reserve` of the operating points, or None.
        reserves: Reserve offers from the headroom between each running station's point and its
            other points, less the point's `reserve`. Offline offers come from stopped plants.
    """

    reservoirs: Records[Reservoir] = records(attrs.NOTHING)
    plants: Records[Plant] = records()
    pumps: Records[Pump] = records()
    canals: Records[Canal] = records()
    relax: bool = False
    reserve: str | None = "reserve"
    reserves: Records[ReserveOffer] = records()

    @property
    def stations(self) -> tuple[Plant | Pump, ...]:
        """The plants, followed by the pumps."""
        return (*self.plants, *self.pumps)

    @property
    def offers_point_reserve(self) -> bool:
        """Whether any operating point supplies reserve to the series `reserve`."""
        has_reserve = any(point.reserve for station in self.stations for point in station.points)
        return has_reserve and self.reserve is not None

    @property
    def ports(self) -> tuple[str, ...]:
        """Energy at each bus that has a station, the offered reserves, then the series of draws."""
        energy = tuple(dict.fromkeys(get_energy_series(station.bus) for station in self.stations))
        return self._append_draw_ports(*energy, *list_offered_series(self.reserve_offers()))

    def reserve_offers(self) -> tuple[ReserveOffer, ...]:
        """Return the reserve of the operating points as an offer, if any, then all others."""
        offers = (*self.reserves, *(offer for plant in self.plants for offer in plant.reserves))
        if self.offers_point_reserve:
            return (ReserveOffer(series=str(self.reserve)), *offers)
        return offers

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions of `reserves`, and those of the components."""
        ramps = (ramp for s in self.stations for ramp in (s.ramp_up, s.ramp_down))
        is_used = {
            "plant_power": any(map(has_power_constraints, self.plants)),
            "station_cost": any(station.cost for station in self.stations),
            "varying_ramps": any(isinstance(ramp, tuple) for ramp in ramps),
            "max_release": any(r.max_release is not None for r in self.reservoirs),
            "cyclic": any(reservoir.cyclic for reservoir in self.reservoirs),
        }
        return (*list_offer_extensions(self.reserves), *filter(is_used.get, is_used))

    def validate(self, place: Place) -> None:
        """Check the fields and the topology, and that the volume limits are feasible."""
        context = attrs.evolve(place, noun="valley")
        super().validate(context)
        _check_components(self, context)
        validate_offers(self.reserves, context, can_be_off=True)
        try:
            sorted_reservoirs = sort_upstream_first(self.reservoirs, self.canals)
        except CycleError as error:
            cycle = error.args[1]
            route = " -> ".join(f'"{name}"' for name in cycle)
            context.fail(
                f'reservoirs["{cycle[0]}"].downstream',
                f"forms a cycle: {route}. Only a pump can move water upstream",
            )
        check_volume_feasibility(self, sorted_reservoirs, context.horizon)

    def offers(self, horizon: Horizon) -> tuple[Offer, ...]:
        """Offer each station at the difference of the water values across it."""
        downstream = {reservoir.name: reservoir.downstream for reservoir in self.reservoirs}
        offers = []
        for station in self.stations:
            below = station.source if isinstance(station, Pump) else downstream[station.reservoir]
            full_load = station.points[-1]
            cost = compute_transfer_cost(self.reservoirs, station.reservoir, below) * full_load.flow
            price = cost / full_load.power if full_load.power else 0.0
            table = OperatingPointTable.from_station(station, horizon)
            indices = np.arange(len(table.flow))[:, None]
            is_allowed = (table.min_index <= indices) & (indices <= table.max_index)
            power = np.where(is_allowed, table.power[:, None], np.nan)
            lower = np.nanmin(power, axis=0)
            upper = np.nanmax(power, axis=0)
            if isinstance(station, Plant) and has_power_constraints(station):
                lower = horizon.spread(station.min_power)
                upper = np.minimum(upper, compute_max_power(station, horizon))
            price += float(np.mean(station.cost)) * (-1 if isinstance(station, Pump) else 1)
            offers.append(Offer(price, tuple(lower.tolist()), tuple(upper.tolist())))
        return tuple(offers)

    def is_linear(self) -> bool:
        """Return whether it has no binary variables, and is about as small as a storage unit."""
        return (
            len(self.stations) <= _MAX_LINEAR_STATION_COUNT
            and all(s.continuous and s.points[0].flow == 0 for s in self.stations)
            and not any(pump.exclusive for pump in self.pumps)
            and is_data_only_subclass(type(self), Valley)
        )

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return a MILP with a binary for each point and period: being at that point or above."""
        return self._add_draws(formulate_valley(self.without_draws, horizon), horizon)

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        """Attribute the marginal cost to the water value, and to water use in other periods."""
        return Reasons(action="uses water", other_costs="water value", tie="its water")

    def carry(self, span: Span, past: Past) -> Self:
        """Continue from the last volumes and flows, with the water in transit."""
        return carry_valley(self, span, past)

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Check the flows of the plants, pumps and canals, and every reservoir's water balance."""
        audit = audit_valley(self.without_draws, schedule, horizon)
        return self._audit_draws(audit, schedule, horizon)

    def typical_rate(self, draw: Draw) -> float:
        """Estimate a draw per MWh. That of a depletion is for all stations at full load."""
        rate = super().typical_rate(draw)
        if self._get_drawn_reservoir(draw) is None:
            return rate
        flow = sum(station.points[-1].flow for station in self.stations)
        power = sum(max(point.power for point in station.points) for station in self.stations)
        return rate * HM3_PER_HOUR * flow / (power or flow)

    def get_initial_stock(self, draw: Draw) -> float | None:
        """Return the initial hm³ of the reservoir that `draw` depletes, unless it is cyclic."""
        reservoir = self._get_drawn_reservoir(draw)
        return None if reservoir is None or reservoir.cyclic else reservoir.initial_volume

    def _list_draw_quantities(self) -> tuple[str, ...]:
        depletions = (f"depletion:{reservoir.name}" for reservoir in self.reservoirs)
        return (*(f"power:{station.name}" for station in self.stations), *depletions)

    def _get_drawn_reservoir(self, draw: Draw) -> Reservoir | None:
        return next((r for r in self.reservoirs if draw.of == f"depletion:{r.name}"), None)

    def _formulate_draw(
        self,
        builder: FormulationBuilder,
        draw: Draw,
        series: Mapping[str, Expression],
        horizon: Horizon,
    ) -> Expression:
        if (reservoir := self._get_drawn_reservoir(draw)) is None:
            return super()._formulate_draw(builder, draw, series, horizon)
        volume = series[f"volume:{reservoir.name}"]
        return compute_depletion(reservoir, volume, horizon) * horizon.spread(draw.rate)

    def _compute_draw(self, auditor: Auditor, draw: Draw, horizon: Horizon) -> Floats:
        if (reservoir := self._get_drawn_reservoir(draw)) is None:
            return super()._compute_draw(auditor, draw, horizon)
        volume = auditor.series(f"volume:{reservoir.name}")
        return compute_depletion(reservoir, volume, horizon) * horizon.spread(draw.rate)


def _check_components(valley: Valley, context: Place) -> None:
    """Check the names, the references to reservoirs, and the limits of each component."""
    if not valley.stations:
        context.fail("plants", "is empty; expected at least one plant or pump")
    reservoir_names = [reservoir.name for reservoir in valley.reservoirs]
    _check_names(context, "reservoirs", reservoir_names)
    _check_names(context, "plants", [arc.name for arc in (*valley.stations, *valley.canals)])
    for group in ("reservoirs", "plants", "pumps", "canals"):
        for component in getattr(valley, group):
            path = f'{group}["{component.name}"]'
            _check_references(component, path, context, reservoir_names)
            if isinstance(component, Station):
                _check_station(component, path, context)
    for pump in valley.pumps:
        if pump.source == pump.reservoir:
            context.fail(f'pumps["{pump.name}"].source', "is the reservoir that the pump fills")
        check_boolean(context, f'pumps["{pump.name}"].exclusive', pump.exclusive)
    check_boolean(context, "relax", valley.relax)
    for plant in valley.plants:
        _check_plant_power(plant, valley, context)
    for reservoir in valley.reservoirs:
        _check_reservoir(reservoir, valley, context)


def _check_names(context: Place, field: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if not isinstance(name, str) or not name.strip():
            context.fail(field, f"has the name {name!r}; expected some text")
        if count > 1:
            context.fail(field, f'uses the name "{name}" {count} times')


def _check_references(component: object, path: str, context: Place, reservoirs: list[str]) -> None:
    for field in ("reservoir", "downstream", "source"):
        name = getattr(component, field, None)
        is_required = field == "reservoir" and not isinstance(component, Reservoir)
        if name not in reservoirs and (name is not None or is_required):
            hint = format_suggestion(str(name), reservoirs)
            context.fail(f"{path}.{field}", f'names the unknown reservoir "{name}". {hint}')


def _check_plant_power(plant: Plant, valley: Valley, context: Place) -> None:
    path = f'plants["{plant.name}"]'
    check_boolean(context, f"{path}.curtailable", plant.curtailable)
    if not has_power_constraints(plant):
        return
    validate_offers(
        plant.reserves,
        context,
        can_be_off=False,
        supports_output_fraction=True,
        field=f"{path}.reserves",
    )
    if valley.reserves or valley.offers_point_reserve:
        context.fail(
            path,
            "has curtailable, min_power, max_power or reserves, so the valley and its operating "
            "points cannot offer reserve. Move those offers to the reserves of its plants",
        )
    max_power = tuple(compute_max_power(plant, context.horizon).tolist())
    context.check_order(f"{path}.min_power", plant.min_power, "max_power", max_power)


def _check_reservoir(reservoir: Reservoir, valley: Valley, context: Place) -> None:
    horizon = context.horizon
    check_boolean(context, f'reservoirs["{reservoir.name}"].cyclic', reservoir.cyclic)
    max_release = horizon.spread(reservoir.max_spill)
    for plant in valley.plants:
        if plant.reservoir == reservoir.name:
            table = OperatingPointTable.from_station(plant, horizon)
            max_release += table.max_flow + FLOW_TOLERANCE
    last_min_volume = horizon.spread(reservoir.min_volume)[-1]
    last_max_volume = horizon.spread(reservoir.max_volume)[-1]
    for lower_field, lower, upper_field, upper in (
        ("min_volume", reservoir.min_volume, "max_volume", reservoir.max_volume),
        ("end_min_volume", reservoir.end_min_volume, "max_volume", last_max_volume),
        ("end_min_volume", reservoir.end_min_volume, "end_max_volume", reservoir.end_max_volume),
        ("min_volume", last_min_volume, "end_max_volume", reservoir.end_max_volume),
        ("min_release", reservoir.min_release, "max_spill plus plant flow", tuple(max_release)),
        ("min_release", reservoir.min_release, "max_release", reservoir.max_release),
    ):
        path = f'reservoirs["{reservoir.name}"].{lower_field}'
        context.check_order(path, lower, upper_field, upper)


def _check_station(station: Station, path: str, context: Place) -> None:
    horizon = context.horizon
    check_boolean(context, f"{path}.continuous", station.continuous)
    if not station.points:
        context.fail(f"{path}.points", "is empty; expected at least one operating point")
    table = OperatingPointTable.from_station(station, horizon)
    flows = ", ".join(f"{flow:g}" for flow in table.flow)
    steps = np.diff(table.flow)
    initial = station.initial_flow
    is_initial_valid = initial is None or np.isclose(initial, table.flow, rtol=1e-6).any()
    if station.continuous:
        _check_curve(station, table, path, context)
        flows = f"0, or {table.flow[1]:g} to {table.flow[-1]:g}"
        steps = steps[:1]
        is_initial_valid = is_initial_valid or table.flow[1] <= (initial or 0.0) <= table.flow[-1]
    elif steps.min() <= FLOW_TOLERANCE:
        context.fail(f"{path}.points", "must have flows that are above zero and rise")
    if not is_initial_valid:
        context.fail(f"{path}.initial_flow", f"is {initial:g}; expected one of the flows {flows}")
    for t in np.flatnonzero(table.min_flow > table.max_flow + FLOW_TOLERANCE).tolist():
        problem = f"and max_flow allow none of the flows {flows} in {horizon.describe(t)}"
        context.fail(f"{path}.min_flow", problem)
    for field, ramp in (("ramp_up", station.ramp_up), ("ramp_down", station.ramp_down)):
        if isinstance(ramp, tuple) and not station.continuous:
            context.fail(f"{path}.{field}", "varies by period, which requires continuous")
        max_step = horizon.hours * horizon.spread(ramp).max()
        is_always_running = station.continuous and table.min_flow.all()
        if max_step + FLOW_TOLERANCE < steps.max() and not is_always_running:
            warnings.warn(
                f'valley "{context.name}": {path}.{field} allows {max_step:g} m³/s '
                f"in a period, so the step of {steps.max():g} m³/s between points is never made",
                CaseWarning,
                stacklevel=2,
            )


def _check_curve(station: Station, table: OperatingPointTable, path: str, context: Place) -> None:
    """Check the points of a continuous station. `table.power` must be concave for a pump too."""
    flow, power = table.flow[1:], table.power[1:]
    if (np.diff(flow) <= FLOW_TOLERANCE).any() or flow[-1] <= FLOW_TOLERANCE:
        context.fail(f"{path}.points", "must have flows that rise, and one above zero")
    is_curtailable = isinstance(station, Plant) and station.curtailable
    if flow[0] == 0 and power[0] != 0 and not is_curtailable:
        context.fail(f"{path}.points", f"has {abs(power[0]):g} MW at no flow; expected 0")
    if flow[0] == 0 and station.min_hold:
        problem = "has no start or stop to hold, as the first point has no flow"
        context.fail(f"{path}.min_hold", problem)
    weights = (flow[1:-1] - flow[:-2]) / (flow[2:] - flow[:-2])
    chord_gaps = power[:-2] + weights * (power[2:] - power[:-2]) - power[1:-1]
    for index in np.flatnonzero(chord_gaps > _CONCAVITY_RELATIVE_TOLERANCE * abs(power).max()):
        shape, side = ("convex", "above") if isinstance(station, Pump) else ("concave", "below")
        context.fail(
            f"{path}.points",
            f"must make a {shape} curve, but the point at {flow[index + 1]:g} m³/s lies "
            f"{chord_gaps[index]:.3g} MW {side} the line between its neighbours. Leave it out, or "
            "set continuous to false",
        )
