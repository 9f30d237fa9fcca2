"""Choosing the scaling factors of a case.

Each factor is a power of two, so scaling causes no rounding error. It is 1 while the typical value
that it applies to lies in its ordinary range.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.case.balance import get_energy_series
from steadyprice.case.horizon import Profile
from steadyprice.case.scaling.factors import Scaling
from steadyprice.case.scaling.records import is_scaled_by_fields
from steadyprice.case.units.base import Offer, Unit
from steadyprice.case.units.draws import DrawingUnit
from steadyprice.formulation import Formulation

if TYPE_CHECKING:
    from steadyprice.case.case import Case


class OrdinaryRange(NamedTuple):
    """Typical values from `low` to `high` stay unscaled. Any other is scaled to about `target`."""

    low: float
    high: float
    target: float

    def compute_factor(self, value: float) -> float:
        """Return the factor for a typical value, or 1 if that value is zero."""
        if value == 0 or self.low <= value <= self.high:
            return 1.0
        exponent = round(math.log2(value) - math.log2(self.target))
        return math.ldexp(1.0, min(max(exponent, -_MAX_EXPONENT), _MAX_EXPONENT))


PEAK_DEMAND = OrdinaryRange(low=1.0, high=2.0**20, target=2.0**10)
PRICE = OrdinaryRange(low=2.0**-7, high=2.0**12, target=2.0**5)
CONVERSION_RATE = OrdinaryRange(low=2.0**-6, high=2.0**6, target=1.0)
"""The amount of a commodity that goes with one scaled MWh."""

_MAX_EXPONENT = 150

_OUTLIER_EXPONENT = 10
"""In a typical value, no sample counts as more than 2 to this power away from the median."""

type _Conversion = tuple[str, str, float]
"""Two series, and the amount of the second that goes with one unit of the first."""


def choose_scaling(case: Case) -> Scaling:
    """Return the factors that normalize a case."""
    offers = [(unit, offer) for unit in case.units for offer in unit.offers(case.horizon) or ()]
    scaling = choose_amount_scaling(case, offers)
    price = _estimate_marginal_price(case, offers, scaling)
    price = price or _compute_typical(_iterate_costs(case, scaling))
    return Scaling(PRICE.compute_factor(price), scaling.power, scaling.commodities)


def choose_amount_scaling(case: Case, offers: Sequence[tuple[Unit, Offer]] = ()) -> Scaling:
    """Return the factors of power and of the commodities, with the currency unscaled."""
    peak_demand = _estimate_peak_demand(case, offers)
    power = PEAK_DEMAND.compute_factor(peak_demand)
    return Scaling(1.0, power, _choose_commodity_factors(case, power, peak_demand / power))


def _estimate_peak_demand(case: Case, offers: Sequence[tuple[Unit, Offer]]) -> float:
    """Capacities may be big-M values, so they count only where the fixed demand does not."""
    is_energy = [balance.is_energy for balance in case.balances]
    peak_demand = _compute_peak_demand(case)
    if peak_demand and not any(_is_bid(offer) for _, offer in offers):
        return peak_demand
    capacities = [
        (offer, capacity)
        for unit, offer in offers
        if is_energy[case.rows_of(unit.ports[:1])[0]]
        if (capacity := max(_get_magnitude(offer.least), _get_magnitude(offer.most)))
    ]
    if flexible := [capacity for offer, capacity in capacities if _is_bid(offer)]:
        return max(peak_demand, min(*flexible, *(capacity for _, capacity in capacities)))
    return peak_demand or _compute_typical(capacity for _, capacity in capacities)


def _compute_peak_demand(case: Case) -> float:
    is_energy = [balance.is_energy for balance in case.balances]
    return float(np.abs(case.demand[is_energy]).sum(axis=0).max())


def _estimate_marginal_price(
    case: Case, offers: Sequence[tuple[Unit, Offer]], scaling: Scaling
) -> float:
    """Return the magnitude of the merit-order price at the peak, or 0 if no offer has a price.

    Offers beyond the margin, such as load shedding at a big-M cost, do not count. A marginal one
    counts only up to the outlier limit above the cheaper ones.
    """
    residual_demand = _compute_peak_demand(case) / scaling.power
    merit_order = []
    for unit, offer in offers:
        factor = scaling.get_factor(unit.ports[0]) if scaling.commodities else scaling.power
        min_output = _get_minimum(offer.least) / factor
        residual_demand -= min_output
        firm_capacity = _get_minimum(offer.most) / factor - min_output
        merit_order.append((_get_magnitude(offer.price) * factor, firm_capacity))
    prices = []
    for price, firm_capacity in sorted(merit_order):
        prices.append(price)
        residual_demand -= firm_capacity
        if price and residual_demand <= 0:
            break
    if not prices:
        return 0.0
    return min(prices[-1], 2**_OUTLIER_EXPONENT * _compute_typical(prices[:-1]) or math.inf)


def _choose_commodity_factors(case: Case, power: float, peak_demand: float) -> dict[str, float]:
    """Propagate factors from energy to the commodities, along draws and links.

    A commodity that none of those reach is sized by its demand, relative to the `peak_demand`.
    """
    commodities = [b.name for b in case.balances if not (b.is_energy or b.is_reserve)]
    if not commodities:
        return {}
    groups = _group_series(case, commodities)
    conversions = [
        (groups.get(source, ""), groups.get(target, ""), rate)
        for source, target, rate in _iterate_conversions(case)
        if 0 < rate < math.inf
    ]
    conversions += [(target, source, 1 / rate) for source, target, rate in conversions]
    factors = {"": power}
    while pending := [name for name in commodities if groups[name] not in factors]:
        sizes = defaultdict[str, list[float]](list)
        for source, target, rate in conversions:
            if source in factors and target not in factors:
                sizes[target].append(rate * factors[source])
        if not sizes:
            demands = np.abs(case.demand[case.rows_of(pending)]).max(axis=1)
            size = float(demands.max()) / (peak_demand or 1.0)
            sizes[groups[pending[int(demands.argmax())]]].append(size or power)
        for group, values in sizes.items():
            factors[group] = CONVERSION_RATE.compute_factor(_compute_typical(values))
    return {name: factors[groups[name]] for name in commodities if factors[groups[name]] != power}


def _group_series(case: Case, commodities: Sequence[str]) -> dict[str, str]:
    """Label the commodities that must share a factor. Those that share `power` get "" as label.

    Lines join their buses, an interface its lines, and a unit its bus and its reserves.
    """
    linked: list[Sequence[str]] = []
    for unit in filter(is_scaled_by_fields, case.units):
        ports = unit.without_draws.ports if isinstance(unit, DrawingUnit) else unit.ports
        linked.append([port for port in ports if case.rows_of([port])[0] >= 0])
    if case.network is not None:
        sources = {line.name: get_energy_series(line.source) for line in case.network.lines}
        linked += [
            (sources[line.name], get_energy_series(line.target)) for line in case.network.lines
        ]
        for interface in case.network.interfaces:
            linked.append([sources[crossing.line] for crossing in interface.crossings])
    groups = {name: name for name in commodities}
    for names in linked:
        if len(labels := {groups.get(name, "") for name in names}) > 1:
            groups |= {name: min(labels) for name, label in groups.items() if label in labels}
    return groups


def _iterate_conversions(case: Case) -> Iterator[_Conversion]:
    for unit in case.units:
        if isinstance(unit, DrawingUnit):
            for draw in unit.draws:
                yield unit.ports[0], draw.series, unit.typical_rate(draw)
        if len(unit.ports) > 1 and not is_scaled_by_fields(unit):
            yield from _estimate_conversions(unit, case)
    for link in case.network.links if case.network else ():
        rate = _get_magnitude(link.efficiency)
        yield get_energy_series(link.source), get_energy_series(link.target), rate


def _estimate_conversions(unit: Unit, case: Case) -> Iterator[_Conversion]:
    """Compare the output coefficients of the variables that supply the first port and another."""
    for formulation in _try_formulate(unit, case):
        periods = case.horizon.periods
        outputs = abs(formulation.outputs)
        first = outputs[:periods].sum(axis=0)
        for index, port in enumerate(unit.ports[1:], start=1):
            other = outputs[index * periods : (index + 1) * periods].sum(axis=0)
            yield unit.ports[0], port, _compute_typical(other[first > 0] / first[first > 0])


def _iterate_costs(case: Case, scaling: Scaling) -> Iterator[float]:
    """Yield hourly cost coefficients, for a case in which no offer has a price."""
    from steadyprice.formulation.equilibration import scale_formulation

    parts = [(part, unit.ports) for unit in case.units for part in _try_formulate(unit, case)]
    parts += [(balance.formulate(case.horizon), (balance.name,)) for balance in case.balances]
    parts += [(coupling.beside_grid(case), case.series) for coupling in case.all_couplings]
    for part, ports in parts:
        if part.cost.any() or part.quadratic.any():
            scaled = scale_formulation(part, scaling.get_factors(ports), 1.0)
            costs = np.abs(scaled.cost) + PEAK_DEMAND.target * scaled.quadratic
            yield _compute_typical(costs / case.horizon.hours)


def _try_formulate(unit: Unit, case: Case) -> list[Formulation]:
    """Return a list of the formulation, which a unit with an oracle of its own may lack."""
    with suppress(Exception):
        return [unit.formulate(case.horizon)]
    return []


def _compute_typical(values: Iterable[float]) -> float:
    """Return the winsorized geometric mean of the positive values, or 0 if there are none."""
    exponents = sorted(math.log2(value) for value in values if 0 < value < math.inf)
    if not exponents:
        return 0.0
    median = (exponents[len(exponents) // 2] + exponents[(len(exponents) - 1) // 2]) / 2
    clipped = np.clip(exponents, median - _OUTLIER_EXPONENT, median + _OUTLIER_EXPONENT)
    return float(np.exp2(clipped.mean()))


def _is_bid(offer: Offer) -> bool:
    """Return whether an offer only consumes, as that of a flexible demand does."""
    return _get_minimum(offer.least) < 0 and bool(np.max(offer.most) <= 0)


def _get_minimum(profile: Profile) -> float:
    return profile if isinstance(profile, float) else float(np.min(profile))


def _get_magnitude(profile: object) -> float:
    return abs(profile) if isinstance(profile, float) else float(np.abs(np.asarray(profile)).max())
