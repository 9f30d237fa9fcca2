"""Global constraints and the energy limits of generators, as budgets over the horizon."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from steadyprice import InputError
from steadyprice.case import Draw, Horizon
from steadyprice.reading import Source
from steadyprice_formats._collectors import BudgetCollector, format_spelling_hint
from steadyprice_formats._profiles import Floats, exceeds_limit, to_profile
from steadyprice_formats.pypsa._components import Asset, read_weightings

if TYPE_CHECKING:
    import pypsa

_EXPANSION_CONSTRAINT_TYPES = (
    "tech_capacity_expansion_limit",
    "transmission_expansion_cost_limit",
    "transmission_volume_expansion_limit",
)
"""These constrain only capacity expansion, which a case does not have."""

_BOUNDS_BY_SENSE = {"<=": ("limit",), ">=": ("minimum",), "==": ("minimum", "limit")}
_LEVEL_KEYS = {
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial"),
    "Store": ("e_cyclic", "e_initial"),
}


class BudgetReader:
    """Reads the constraints that span all snapshots of a network."""

    def __init__(
        self,
        network: pypsa.Network,
        assets: Mapping[str, Sequence[Asset]],
        scales: Mapping[str, float],
        horizon: Horizon,
        budgets: BudgetCollector,
    ) -> None:
        """`scales` gives each generator's power in the case as a multiple of its `p`."""
        self._network = network
        self._assets = assets
        self._scales = scales
        self._horizon = horizon
        self._budgets = budgets

    def read_budgets(self, source: Source) -> None:
        """Add the budgets, and each unit's consumption of them."""
        constraints = self._network.components["GlobalConstraint"].static.to_dict("index")
        if constraints and not source.ignores("global-constraints"):
            for label, row in constraints.items():
                if row["type"] not in _EXPANSION_CONSTRAINT_TYPES:
                    self._read_constraint(str(label), row, source)
        for generator in self._assets["Generator"]:
            self._read_energy_limits(generator)

    def _read_constraint(self, label: str, row: Mapping[str, Any], source: Source) -> None:
        location = f'GlobalConstraint "{label}"'
        attribute = str(row["carrier_attribute"])
        is_primary_energy = row["type"] == "primary_energy"
        if not (is_primary_energy or row["type"] == "operational_limit"):
            source.refuse("global-constraints", f'{location}: its type is "{row["type"]}"')
            return
        if not np.isnan(row["investment_period"]):
            source.refuse("global-constraints", f"{location}: investment_period")
            return
        sense = "==" if row["sense"] == "=" else row["sense"]
        if sense not in _BOUNDS_BY_SENSE:
            raise InputError(f'{location}: sense is "{row["sense"]}"; expected <=, == or >=', label)
        if np.isnan(row["constant"]):
            raise InputError(f"{location}: constant is nan; expected a number", label)
        factors = (
            self._read_carrier_factors(attribute, location)
            if is_primary_energy
            else {attribute: 1.0}
        )
        generator_rates = dict(self._compute_generator_rates(factors, is_primary_energy))
        depletion_rates, offset = self._compute_depletion_rates(factors)
        if not (generator_rates or depletion_rates):
            return  # PyPSA also skips a constraint without variables.
        bounds = dict.fromkeys(_BOUNDS_BY_SENSE[sense], row["constant"] - offset)
        measure = "t" if attribute == "co2_emissions" else "unit" if is_primary_energy else "MWh"
        name = self._budgets.add_budget(label, "GlobalConstraint", measure=measure, **bounds)
        for quantity, rates in (("power", generator_rates), ("depletion", depletion_rates)):
            for unit_name, rate in rates.items():
                self._budgets.add_draw(unit_name, Draw(name, to_profile(rate), of=quantity))

    def _read_carrier_factors(self, attribute: str, location: str) -> dict[str, float]:
        carriers = self._network.components["Carrier"].static
        if attribute not in carriers:
            hint = format_spelling_hint(attribute, map(str, carriers.columns))
            raise InputError(f'{location}: the carriers have no attribute "{attribute}"{hint}')
        try:
            factors = carriers[attribute].astype(float).fillna(0.0)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{location}: {attribute} of the carriers is not all numbers"
            ) from error
        return {str(carrier): factor for carrier, factor in factors.items() if factor}

    def _compute_generator_rates(
        self, factors: Mapping[str, float], is_primary_energy: bool
    ) -> Iterator[tuple[str, Floats]]:
        """Yield each generator's consumption per MWh. Primary energy is `p / efficiency`."""
        for generator in self._assets["Generator"]:
            if factor := factors.get(generator.text("carrier")):
                efficiency = (
                    generator.read_series("efficiency") if is_primary_energy else np.ones(1)
                )
                if not efficiency.all():
                    generator.fail("efficiency", "is 0, so its primary energy is infinite")
                yield generator.name, factor / efficiency * self._compute_energy_weights(generator)

    def _compute_depletion_rates(
        self, factors: Mapping[str, float]
    ) -> tuple[dict[str, float], float]:
        """Return each storage's consumption per MWh of depletion, and a constant offset.

        The offset is zero unless the initial level is also given as a series. PyPSA then starts
        the store from the series, but counts its depletion from the static value.
        """
        rates: dict[str, float] = {}
        offset = 0.0
        for kind, (cyclic_key, initial_key) in _LEVEL_KEYS.items():
            for store in self._assets[kind]:
                factor = factors.get(store.text("carrier"))
                if factor and not store.read_flag(cyclic_key):
                    rates[store.name] = factor
                    offset += factor * (
                        store.read_number(initial_key) - store.read_series(initial_key)[0]
                    )
        return rates, offset

    def _read_energy_limits(self, generator: Asset) -> None:
        min_energy, max_energy = (
            generator.read_number(key, optional=True) for key in ("e_sum_min", "e_sum_max")
        )
        if exceeds_limit(min_energy, max_energy):
            generator.fail(
                "e_sum_min", f"of {min_energy:g} is above its e_sum_max of {max_energy:g}"
            )
        bounds = {"minimum": min(min_energy, max_energy), "limit": max_energy}
        finite_bounds = {key: bound for key, bound in bounds.items() if np.isfinite(bound)}
        if finite_bounds:
            name = self._budgets.add_budget(f"e_sum:{generator.name}", "Generator", **finite_bounds)
            self._budgets.add_draw(
                generator.name, Draw(name, to_profile(self._compute_energy_weights(generator)))
            )

    def _compute_energy_weights(self, generator: Asset) -> Floats:
        """Return what one MWh of a generator in the case adds to PyPSA's weighted sum of `p`."""
        weights = read_weightings(self._network, "generators")
        rate: Floats = weights / self._horizon.hours / self._scales[generator.name]
        return rate
