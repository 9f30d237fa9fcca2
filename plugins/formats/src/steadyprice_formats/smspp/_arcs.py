"""The arcs of a `HydroUnitBlock`, and their conversion to plants and pumps. Flows are in m³/s."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from steadyprice import InfeasibleError
from steadyprice.case import Draw, OperatingPoint, Plant, Profile, Pump, ReserveOffer
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats.smspp._blocks import Block
from steadyprice_formats.smspp._system import RESERVE_PRODUCTS, Generator, System
from steadyprice_formats.smspp._units import to_limit

_REL_TOL = 1e-6
"""Covers the rounding of curves and limits, which many files store with seven digits."""

_NEGLIGIBLE_MW = 1e-5


@frozen(kw_only=True, eq=False)
class Arc:
    """A turbine, spillway or pump. The flow of a pump is positive here, from `end` to `start`.

    Attributes:
        min_flow: By period, with the limits that the power limits and the initial flow imply.
        max_flow: The same.
        min_generating_flow: The flow by period below which a turbine misses `min_power`.
        ramp_up: In m³/s per period.
        ramp_down: The same.
        slopes: With `constants`, the lines whose minimum is the maximum power in MW at a flow.
        is_exact: Whether the power equals that maximum.
    """

    name: str
    start: str
    end: str | None
    delay_hours: float
    is_pump: bool
    min_flow: Floats
    max_flow: Floats
    min_generating_flow: Floats
    ramp_up: Floats
    ramp_down: Floats
    min_power: Floats
    max_power: Floats
    slopes: Floats
    constants: Floats
    is_exact: bool
    cost: Floats
    offers: list[ReserveOffer]
    draws: list[Draw]
    bus: str | None

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """The flows and powers at the corners of the curve, over the feasible flows."""
        is_open = self.max_flow > 0
        if not is_open.any():
            return np.array([0.0, 1.0]), np.zeros(2)
        slopes = self.slopes
        constants = self.constants
        if not self.is_exact and np.isfinite(self.max_power).all():
            slopes = np.append(slopes, 0.0)
            constants = np.append(constants, self.max_power.max())
        return _find_corners(slopes, constants, self.min_flow[is_open].min(), self.max_flow.max())

    @property
    def peak_power(self) -> float:
        """The highest power on the curve, in MW."""
        return float(self.corners[1].max())

    @property
    def has_binding_ramps(self) -> bool:
        """Whether a ramp limit can bind after the first period."""
        return any(limit is not None for limit in self._build_ramp_fields(1.0).values())

    @property
    def is_spillway(self) -> bool:
        """Whether it has no power, and no constraint other than `max_flow`."""
        has_power = self.peak_power > 0 or self.min_power.any()
        return not (has_power or self.min_flow.any() or self.has_binding_ramps)

    def build_pump(self, hours: float) -> Pump:
        """Return the continuous pump of the arc."""
        fields = self._build_station_fields(hours)
        fields["cost"] = to_profile(0.0 - self.cost)
        return Pump(reservoir=self.start, source=self.end, exclusive=False, **fields)

    def build_plant(self, reservoir: str, hours: float) -> Plant:
        """Return the continuous plant of the arc, which `reservoir` feeds."""
        max_power = to_limit(self.max_power, self.peak_power * (1 - _REL_TOL))
        has_power = self.peak_power > 0 or bool(self.min_power.any())
        return Plant(
            reservoir=reservoir,
            curtailable=has_power and not self.is_exact,
            min_power=to_profile(np.minimum(self.min_power, self.peak_power)),
            max_power=self._compute_max_power() if self.offers or max_power is not None else None,
            reserves=self.offers,
            **self._build_station_fields(hours),
        )

    def build_discrete_plant(self, reservoir: str, hours: float) -> Plant:
        """Return a plant at the rising corners of the curve, and where it meets `min_power`.

        The caller adds a spill beside it, unless the arc is exact.
        """
        min_flow = self.min_flow if self.is_exact else self.min_generating_flow
        corner_flows = self.corners[0]
        flows = np.union1d(corner_flows, min_flow.clip(corner_flows[0], corner_flows[-1]))
        flows = flows[np.diff(flows, append=np.inf) > _REL_TOL * flows]
        powers = np.interp(flows, *self.corners)
        is_point = (np.arange(len(flows)) <= powers.argmax()) & (flows > 0)
        if not is_point.any():  # The power is highest at zero flow.
            is_point[1] = True
        flows = flows[is_point]
        powers = powers[is_point]
        is_allowed = powers[:, None] <= self.max_power * (1 + _REL_TOL)
        max_flow = np.minimum(self.max_flow, (flows[:, None] * is_allowed).max(axis=0))
        ramps = self._build_ramp_fields(hours)
        return Plant(
            name=self.name,
            reservoir=reservoir,
            points=list(map(OperatingPoint, flows.tolist(), powers.tolist(), strict=True)),
            min_flow=to_profile(
                np.maximum(min_flow.clip(max=flows[-1]), flows[0] * (self.min_power > 0))
            ),
            max_flow=to_limit(max_flow, flows[-1]),
            ramp_up=_get_minimum(ramps["ramp_up"]),
            ramp_down=_get_minimum(ramps["ramp_down"]),
            min_power=to_profile(self.min_power.clip(0.0, powers[-1])) if self.offers else 0.0,
            max_power=self._compute_max_power() if self.offers else None,
            reserves=self.offers,
            cost=to_profile(self.cost),
            bus=self.bus,
        )

    def _compute_max_power(self) -> Profile:
        """Return `max_power` as a profile, reduced to what power plus reserves can reach."""
        fractions = sum(np.asarray(offer.output_fraction) for offer in self.offers)
        return to_profile(np.minimum(self.max_power, self.peak_power * (1 + fractions)))

    def _build_station_fields(self, hours: float) -> dict[str, Any]:
        flows, powers = self.corners
        return {
            "name": self.name,
            "points": list(map(OperatingPoint, flows.tolist(), powers.tolist(), strict=True)),
            "continuous": True,
            "min_flow": to_profile(self.min_flow),
            "max_flow": to_limit(self.max_flow, flows[-1]),
            "cost": to_profile(self.cost),
            "bus": self.bus,
            **self._build_ramp_fields(hours),
        }

    def _build_ramp_fields(self, hours: float) -> dict[str, Any]:
        """Return the ramp limits per hour. That of the first period is in the flow limits."""
        flow_range = self.max_flow.max() - self.min_flow.min()
        return {
            name: to_limit(np.append(limit[1:2], limit[1:]) / hours, flow_range / hours)
            for name, limit in (("ramp_up", self.ramp_up), ("ramp_down", self.ramp_down))
        }


def _get_minimum(limit: Profile | None) -> float | None:
    return None if limit is None else float(np.min(limit))


def _find_corners(
    slopes: Floats, constants: Floats, lower: float, upper: float
) -> tuple[Floats, Floats]:
    """Return the flows and powers at the breakpoints of the minimum of lines over an interval."""
    flows = [lower]
    while flows[-1] < upper:
        values = slopes * flows[-1] + constants
        is_active = values <= values.min() + 1e-12 * np.abs(values).max()
        slope_gaps = slopes[is_active].min() - slopes
        steps = (values - values.min())[slope_gaps > 0] / slope_gaps[slope_gaps > 0]
        flows.append(min(upper, np.nextafter(flows[-1] + steps.min(initial=np.inf), np.inf)))
    corners = np.array(flows)
    powers = (slopes * corners[:, None] + constants).min(axis=1)
    powers[powers < _NEGLIGIBLE_MW] = 0.0
    # Nearly identical lines intersect anywhere, in corners that change no power.
    tolerance = _REL_TOL * powers.max()
    corner_indices = [0]
    for index in range(1, len(corners) - 1):
        neighbours = [corner_indices[-1], index + 1]
        chord = np.interp(corners[index], corners[neighbours], powers[neighbours])
        if powers[index] - chord > tolerance:
            corner_indices.append(index)
    if upper - lower > _REL_TOL * upper:
        corner_indices.append(len(corners) - 1)
    return corners[corner_indices], powers[corner_indices]


class ArcReader:
    """Reads the variables by arc of one `HydroUnitBlock`."""

    def __init__(self, block: Block, system: System, scale: float, flow_unit: float) -> None:
        """`scale` multiplies sizes, and `flow_unit` is the m³/s of one unit of the file's flows."""
        self._block = block
        self._system = system
        self._scale = scale
        self._flow_unit = flow_unit
        self._count = count = block.dimensions.get("NumberArcs", 1)
        self._reservoir_count = block.dimensions.get("NumberReservoirs", 1)
        has_graph = self._reservoir_count > 1 or "StartArc" in block or "EndArc" in block
        stop = self._reservoir_count
        self._starts = block.read_indices("StartArc", count, None if has_graph else 0, stop)
        self._ends = block.read_indices("EndArc", count, None if has_graph else 1, stop + 1)
        self._delays = block.read_indices("DownhillFlow", count)
        piece_counts = block.read_indices("NumberPieces", count, 1)
        if not piece_counts.all():
            block.fail("NumberPieces has the entry 0; expected at least 1")
        boundaries = piece_counts.cumsum()
        total = int(piece_counts.sum())
        self._slopes = np.split(block.read_vector("LinearTerm", total, 1.0), boundaries)
        self._constants = np.split(scale * block.read_vector("ConstantTerm", total), boundaries)
        defaults = dict.fromkeys(("DeltaRampUp", "DeltaRampDown"), np.inf)
        names = ("MinFlow", "MaxFlow", "MinPower", "MaxPower", "PrimaryRho", "SecondaryRho")
        self._series = {
            name: block.read_matrix(name, count, defaults.get(name, 0.0), is_time_first=True)
            for name in (*names, *defaults)
        }
        self._inertia_rates = block.read_matrix("InertiaPower", count)
        self._vectors = {
            name: block.read_vector(name, count)
            for name in ("InitialFlowRate", "ExactFlowToPower", "ActivePowerCost", "UphillFlow")
        }

    def iterate_arcs(self, generators: Iterator[Generator], total_water: float) -> Iterator[Arc]:
        """Yield the arcs. `total_water`, as a flow over one period, replaces infinite limits."""
        limits = np.abs([self._series["MinFlow"], self._series["MaxFlow"]])
        unlimited = total_water + self._scale * self._flow_unit * limits[np.isfinite(limits)].sum()
        for index in range(self._count):
            yield self._read_arc(index, next(generators), unlimited)

    def _read_arc(self, index: int, generator: Generator, unlimited_flow: float) -> Arc:
        block = self._block
        name = f"arc {index}"
        series = {key: values[index] for key, values in self._series.items()}
        flow_factor = self._scale * self._flow_unit
        lower = (flow_factor * series["MinFlow"]).clip(min=-unlimited_flow)
        upper = (flow_factor * series["MaxFlow"]).clip(max=unlimited_flow)
        is_pump = bool(np.any(lower < 0))
        self._check_arc(index, is_pump, is_turbine=bool(np.any(upper > 0)))
        slopes = self._slopes[index] / self._flow_unit
        min_power = self._scale * series["MinPower"]
        max_power = self._scale * series["MaxPower"]
        constants = self._constants[index]
        noise = _REL_TOL * max_power[np.isfinite(max_power)].max(initial=0.0)
        constants = np.where(is_pump | (np.abs(constants) <= noise), 0.0, constants)
        is_exact = is_pump or (len(slopes) == 1 and bool(self._vectors["ExactFlowToPower"][index]))

        is_idle = (lower == 0) & (upper == 0)
        min_curve_power = min_power if is_pump else min_power.clip(min=0)
        power_lower, power_upper = _solve_inequalities(slopes, constants, min_curve_power)
        if is_exact:
            limits = _solve_inequalities(-slopes, -constants, -max_power)
            power_lower = np.maximum(power_lower, limits[0])
            power_upper = np.minimum(power_upper, limits[1])
        power_lower[is_idle] = np.where(min_power[is_idle] > _NEGLIGIBLE_MW, np.inf, 0.0)
        power_upper[is_idle] = 0.0
        lower = np.maximum(lower, power_lower)
        upper = np.minimum(upper, power_upper)
        ramp_up = flow_factor * series["DeltaRampUp"]
        ramp_down = flow_factor * series["DeltaRampDown"]
        initial_flow = flow_factor * self._vectors["InitialFlowRate"][index]
        lower[0] = max(lower[0], initial_flow - ramp_down[0])
        upper[0] = min(upper[0], initial_flow + ramp_up[0])
        for period in np.flatnonzero(lower > upper + _REL_TOL * np.abs(upper)).tolist():
            raise InfeasibleError(
                f"{block.path}: no flow of {name} meets its flow, power and ramp limits in "
                f"{self._system.horizon.describe(period)}"
            )
        lower = np.minimum(lower, upper)
        if is_pump:
            lower, upper = 0.0 - upper, 0.0 - lower
            ramp_up, ramp_down = ramp_down, ramp_up
        elif constants.min() > 0:  # The curve has power at zero flow, unless the arc is idle.
            max_power = np.where(is_idle, 0.0, max_power)

        fractions = {product: series[f"{product}Rho"] for product in RESERVE_PRODUCTS}
        hours = self._system.horizon.hours
        end = int(self._ends[index])
        is_outlet = end == self._reservoir_count
        return Arc(
            name=name,
            start=f"reservoir {self._starts[index]}",
            end=None if is_outlet else f"reservoir {end}",
            delay_hours=0.0 if is_outlet else hours * float(self._delays[index]),
            is_pump=is_pump,
            min_flow=lower,
            max_flow=upper,
            min_generating_flow=np.where(min_power > 0, power_lower.clip(0.0, upper), 0.0),
            ramp_up=ramp_up,
            ramp_down=ramp_down,
            min_power=min_power,
            max_power=max_power,
            slopes=slopes,
            constants=constants,
            is_exact=is_exact,
            cost=np.full(len(lower), self._vectors["ActivePowerCost"][index] / hours),
            offers=[
                generator.build_offer(product, output_fraction=to_profile(fraction))
                for product, fraction in fractions.items()
                if product in generator.zones and fraction.any() and not is_pump
            ],
            draws=generator.build_draws(self._inertia_rates[index], f"power:{name}"),
            bus=generator.bus,
        )

    def _check_arc(self, index: int, is_pump: bool, is_turbine: bool) -> None:
        block = self._block
        location = f"{block.path}: arc {index}"
        if is_pump and is_turbine:
            block.fail(f"arc {index} has flows of both signs; split it into a turbine and a pump")
        if self._starts[index] == self._ends[index]:
            block.fail(f"arc {index} ends at its own reservoir")
        if is_turbine and "LinearTerm" not in block:
            block.fail("LinearTerm is missing")
        if is_pump and (len(self._slopes[index]) > 1 or self._slopes[index][0] < 0):
            block.fail(f"arc {index} is a pump; expected one LinearTerm of at least 0")
        if self._vectors["UphillFlow"][index] and (is_pump or is_turbine):
            self._system.source.refuse("uphill-delays", location)
        if is_pump and self._delays[index] and self._ends[index] < self._reservoir_count:
            self._system.source.refuse("pump-delays", location)


def _solve_inequalities(slopes: Floats, constants: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Return the interval of flows, for each of `levels`, in which no line is below that level."""
    gaps = levels - constants[:, None]
    lower = (gaps[slopes > 0] / slopes[slopes > 0, None]).max(axis=0, initial=-np.inf)
    upper = (gaps[slopes < 0] / slopes[slopes < 0, None]).min(axis=0, initial=np.inf)
    lower[(gaps[slopes == 0] > _NEGLIGIBLE_MW).any(axis=0)] = np.inf
    return lower, upper
