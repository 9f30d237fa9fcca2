"""Ancillary services: system, area and zone requirements, and the units' offers."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from steadyprice.case import (
    Balance,
    Horizon,
    Mismatch,
    Nesting,
    ReserveOffer,
    ThermalUnit,
    Tier,
    Unit,
)
from steadyprice.reading import Node, Source
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats.egret._records import (
    read_elements,
    read_flag_series,
    read_limit_series,
    read_series,
)
from steadyprice_formats.units.service import Service, ServiceUnit


class _Product(NamedTuple):
    """An ancillary service.

    Attributes:
        family: Egret models all the services of a family, or none of them.
        penalty_divisor: The default shortfall penalty is `load_mismatch_cost` divided by this.
        minutes: The response time.
    """

    family: str
    penalty_divisor: float
    minutes: float
    direction: Literal["up", "down"] = "up"


PRODUCTS = {
    "regulation_up": _Product("regulation", 4, 5),
    "regulation_down": _Product("regulation", 4, 5, "down"),
    "spinning_reserve": _Product("spinning_reserve", 5, 10),
    "non_spinning_reserve": _Product("non_spinning_reserve", 20 / 3, 10),
    "supplemental_reserve": _Product("supplemental_reserve", 8, 30),
    "flexible_ramp_up": _Product("flexible_ramp", 100 / 11, 20),
    "flexible_ramp_down": _Product("flexible_ramp", 100 / 11, 20, "down"),
}
_BY_QUALITY = ("regulation_up", "spinning_reserve", "non_spinning_reserve", "supplemental_reserve")
_ONLINE_CAPACITY_KEYS = {
    "spinning_reserve": "spinning_capacity",
    "supplemental_reserve": "supplemental_spinning_capacity",
}
_OFFLINE_CAPACITY_KEYS = {
    "non_spinning_reserve": ("fast_start", "non_spinning_capacity"),
    "supplemental_reserve": ("supplemental_start", "supplemental_non_spinning_capacity"),
}
_PRICE_KEYS = {
    "regulation": "agc_marginal_cost",
    "spinning_reserve": "spinning_cost",
    "non_spinning_reserve": "non_spinning_cost",
    "supplemental_reserve": "supplemental_cost",
}
_NO_AREA = "it does not count toward its zone's reserves, because Egret also requires an area"
_NUMERIC_REGION = (
    "its {kind} is a number, which matches no {kind} in Egret; "
    "quote it for the generator to count toward that {kind}'s reserves"
)


class AncillaryServices:
    """The ancillary services of a file.

    The system's requirement is the series `<service>`, and a region's is `<service>:area_<name>` or
    `<service>:zone_<name>`. Units in such regions offer to `<service>@<regions>`, which counts
    toward all of them.
    """

    def __init__(
        self,
        system: Node,
        elements: Node,
        horizon: Horizon,
        mismatch_cost: float,
        source: Source,
        rename: Callable[[str], str] = str,
    ) -> None:
        """`rename` converts each series name, for a format with other names for the services."""
        self._horizon = horizon
        self._rename = rename
        regions = {
            f"{kind}_{region.name}": region
            for kind in ("area", "zone")
            for region in read_elements(elements, kind)
        }
        self._balances: dict[str, Balance] = {}
        self._counts_toward: dict[str, tuple[str, ...]] = {}
        self._shares_ramps = system.flag("reserve_ramping_constraints", False)
        families_by_region = {
            name: _find_required_families(record) for name, record in regions.items()
        }
        families = _find_required_families(system).union(*families_by_region.values())
        if families and source.ignores("ancillary-services"):
            return
        for service, product in PRODUCTS.items():
            if product.family in families:
                default = mismatch_cost / product.penalty_divisor
                penalty = system.number(f"{product.family}_penalty_price", default)
                self._add_requirement(service, service, system, penalty)
                for name, region in regions.items():
                    if product.family in families_by_region[name]:
                        self._add_requirement(f"{service}:{name}", service, region, penalty)
        for suffix in ("", *(f":{name}" for name in regions)):
            chain = [
                service + suffix for service in _BY_QUALITY if service + suffix in self._balances
            ]
            for higher_quality, lower_quality in pairwise(chain):
                self._counts_toward[higher_quality] = (lower_quality,)

    @property
    def balances(self) -> list[Balance]:
        """The requirements, and the regional series that units have offered to so far."""
        return [
            attrs.evolve(balance, name=self._rename(series))
            for series, balance in self._balances.items()
        ]

    @property
    def has_ramp_down_constraint(self) -> bool:
        """Whether Egret adds a ramp-down constraint with the downward services to each unit."""
        return self._shares_ramps and any(
            balance.direction == "down" for balance in self._balances.values()
        )

    @property
    def nestings(self) -> list[Nesting]:
        """Which balances count toward which others."""
        return [
            Nesting(name=self._rename(series), counts_toward=tuple(map(self._rename, targets)))
            for series, targets in self._counts_toward.items()
        ]

    def attach_offers(
        self, units: list[Unit], generators: list[Node], diagnostics: Diagnostics
    ) -> list[Unit]:
        """Return `units`, with each thermal unit given the offers in its generator record."""
        if not self._balances:
            return units
        records = {record.name: record for record in generators}
        return [
            self._attach_unit_offers(unit, records[unit.name], diagnostics)
            if isinstance(unit, ThermalUnit)
            else unit
            for unit in units
        ]

    def _attach_unit_offers(
        self, unit: ThermalUnit, record: Node, diagnostics: Diagnostics
    ) -> ThermalUnit:
        """Return a `ServiceUnit` only if regulation limits or ramp sharing require one."""
        online_limits = self._read_online_limits(unit, record)
        offline_limits = self._read_offline_limits(record)
        series = {
            service: self._rename(self._register_offer_series(service, record, diagnostics))
            for service in online_limits | offline_limits
        }
        offers = self._build_offers(record, online_limits, series, offline=False)
        offers += self._build_offers(record, offline_limits, series, offline=True)
        unit = attrs.evolve(unit, reserves=tuple(offers))
        regulation_fields = (
            self._read_regulation_fields(unit, record) if "regulation_up" in online_limits else {}
        )
        if not online_limits or not (regulation_fields or self._shares_ramps):
            return unit
        ramp_minutes = 60 * self._horizon.hours if self._shares_ramps else 0.0
        services = [
            Service(
                series[name],
                regulates=bool(regulation_fields) and product.family == "regulation",
                ramp_share=ramp_minutes / product.minutes,
                averaged=product.family != "flexible_ramp",
            )
            for name, product in PRODUCTS.items()
            if name in online_limits
        ]
        return ServiceUnit(
            **attrs.asdict(unit, recurse=False), services=tuple(services), **regulation_fields
        )

    def _add_requirement(self, series: str, service: str, record: Node, penalty: float) -> None:
        """Add a balance whose shortfall is limited to its requirement."""
        requirement = to_profile(read_series(record, f"{service}_requirement", self._horizon, 0.0))
        shortfall = Mismatch(
            shortage_tiers=(Tier(requirement, penalty),) if np.any(requirement) else ()
        )
        direction = PRODUCTS[service].direction
        self._balances[series] = Balance(series, requirement, shortfall, direction=direction)

    def _register_offer_series(self, service: str, record: Node, diagnostics: Diagnostics) -> str:
        regions = []
        for kind in ("area", "zone"):
            region = record.members.get(kind)
            if region is None or f"{service}:{kind}_{region}" not in self._balances:
                continue
            if isinstance(region, str):
                regions.append(f"{kind}_{region}")
            else:
                diagnostics.add_warning(_NUMERIC_REGION.format(kind=kind), record.where)
        if regions and "area" not in record.members:
            diagnostics.add_warning(_NO_AREA, record.where)
            return service
        if not regions:
            return service
        series = f"{service}@{'+'.join(regions)}"
        self._balances[series] = Balance(series, 0.0, direction=PRODUCTS[service].direction)
        self._counts_toward[series] = (service, *(f"{service}:{region}" for region in regions))
        return series

    def _read_online_limits(self, unit: ThermalUnit, record: Node) -> dict[str, Floats]:
        """Return the maximum MW of each service that the unit can provide while committed."""
        horizon = self._horizon
        limits = {}
        for service, product in PRODUCTS.items():
            if service not in self._balances or service == "non_spinning_reserve":
                continue
            ramp = record.limit(f"ramp_{product.direction}_60min")
            max_reserve = np.minimum(ramp * product.minutes / 60, horizon.spread(unit.max_output))
            if key := _ONLINE_CAPACITY_KEYS.get(service):
                max_reserve = np.minimum(
                    max_reserve, read_limit_series(record, key, horizon, np.inf)
                )
            if product.family != "regulation":
                limits[service] = max_reserve
            elif record.flag("agc_capable", False):
                agc_min, agc_max = (
                    read_series(record, f"p_{bound}_agc", horizon) for bound in ("min", "max")
                )
                max_regulation = np.minimum(
                    product.minutes * record.limit("ramp_agc"), (agc_max - agc_min) / 2
                )
                fixed_flags = read_flag_series(record, "fixed_regulation", horizon)
                if (max_regulation < 0).any():
                    record.fail("p_min_agc", "is above p_max_agc, or ramp_agc is negative")
                limits[service] = np.minimum(max_reserve, max_regulation) * [
                    flag is not False for flag in fixed_flags
                ]
        return limits

    def _read_offline_limits(self, record: Node) -> dict[str, Floats]:
        return {
            service: read_series(record, key, self._horizon, 0.0)
            for service, (flag, key) in _OFFLINE_CAPACITY_KEYS.items()
            if service in self._balances and record.flag(flag, False)
        }

    def _build_offers(
        self, record: Node, limits: dict[str, Floats], series: dict[str, str], *, offline: bool
    ) -> list[ReserveOffer]:
        enclosing_service = dict(pairwise(name for name in _BY_QUALITY if name in limits))
        offers = []
        for service, limit in limits.items():
            price_key = _PRICE_KEYS.get(PRODUCTS[service].family)
            offer = ReserveOffer(
                series=series[service],
                direction=PRODUCTS[service].direction,
                limit=None if np.isinf(limit).any() else to_profile(limit),
                price=to_profile(read_series(record, price_key, self._horizon, 0.0))
                if price_key
                else 0.0,
                offline=offline,
                shares_ramp=False,
                within=series[enclosing_service[service]] if service in enclosing_service else None,
            )
            offers.append(offer)
        return offers

    def _read_regulation_fields(self, unit: ThermalUnit, record: Node) -> dict[str, Any]:
        """Return `ServiceUnit`'s regulation fields, or none if they add no limit and no cost."""
        horizon = self._horizon
        fixed_flags = read_flag_series(record, "fixed_regulation", horizon)
        fields = {
            "regulation_low": to_profile(read_series(record, "p_min_agc", horizon)),
            "regulation_high": to_profile(read_series(record, "p_max_agc", horizon)),
            "regulation_cost": to_profile(read_series(record, "agc_fixed_cost", horizon, 0.0)),
            "must_regulate": to_profile([flag is True for flag in fixed_flags]),
        }
        return {} if [*fields.values()] == [unit.min_output, unit.max_output, 0, 0] else fields


def _find_required_families(record: Node) -> set[str]:
    """Return the families with a requirement in `record`. In Egret, `null` is one of 0 MW."""
    return {
        product.family
        for service, product in PRODUCTS.items()
        if f"{service}_requirement" in record.members
    }
