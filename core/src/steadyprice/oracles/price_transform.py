"""Substituting proportional fuel use and emissions into a unit's energy price.

A unit that draws r of a series for each MWh earns `u − r·λ` for it, where u and λ are the prices
of energy and of that series. Its optimal schedule is that of the *reduced* unit, which lacks the
draw, at that one price. Costs, bounds and seams are the same for both.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case import Horizon, Unit
from steadyprice.case.units.base import count_scenarios
from steadyprice.case.units.draws import DrawingUnit, get_draws
from steadyprice.protocols import Oracle, Pull, Query, port_count
from steadyprice.protocols.oracles import get_capabilities


class ReducedUnitCache:
    """Builds and caches units without their proportional draws."""

    def __init__(self, units: Sequence[Unit]) -> None:
        self._units = units
        self._reduced_units = dict[int, Unit]()

    def iter_units_for(self, oracle: Oracle, indices: Iterable[int]) -> Iterator[tuple[int, Unit]]:
        """Yield each index with the unit to pass to `oracle`, unless it could not price a draw."""
        supported_draws = get_capabilities(oracle).draws
        for index in indices:
            unit = self._units[index]
            if supported_draws == "curved" and count_scenarios(unit) > 1:
                yield index, _reduce_copies(unit)
            elif supported_draws == "all" or not isinstance(unit, DrawingUnit) or not unit.draws:
                yield index, unit
            elif _is_reducible(unit, supported_draws):
                if index not in self._reduced_units:
                    self._reduced_units[index] = _remove_proportional_draws(unit)
                yield index, self._reduced_units[index]


def _is_reducible(unit: DrawingUnit, supported_draws: str) -> bool:
    """Return whether an oracle can price the draws of `unit` that are not proportional."""
    other_draws = [draw for draw in unit.draws if not draw.is_proportional]
    if len(other_draws) < len(unit.draws) and "offline_consumption" in unit.extensions():
        return False  # Its draws are not proportional to its energy output.
    return all(supported_draws == "curved" and draw.is_curved for draw in other_draws)


def _remove_proportional_draws(unit: DrawingUnit) -> DrawingUnit:
    other_draws = [draw for draw in unit.draws if not draw.is_proportional]
    return evolve(unit, draws=other_draws) if len(other_draws) < len(unit.draws) else unit


def _reduce_copies(unit: Any) -> Any:
    """Return a `ScenarioUnit` with reduced copies, or unchanged if that is not possible."""
    copies = {id(copy): copy for copy in unit.copies}
    if not all(
        isinstance(copy, DrawingUnit) and _is_reducible(copy, "curved") for copy in copies.values()
    ):
        return unit
    reduced = {key: _remove_proportional_draws(copy) for key, copy in copies.items()}
    if reduced == copies or len({copy.ports for copy in reduced.values()}) > 1:
        return unit
    return evolve(unit, copies=tuple(reduced[id(copy)] for copy in unit.copies))


class PriceTransform:
    """Converts queries and outputs between units and their reduced forms.

    The first ports of a `ScenarioUnit` are the energy of each scenario. Methods therefore view
    arrays with the ports of one copy, and with the periods of all scenarios in a row.

    Attributes:
        port_count: The largest port count of the reduced units.
    """

    def __init__(
        self, units: Sequence[Unit], reduced_units: Sequence[Unit], horizon: Horizon
    ) -> None:
        pairs = [pair for pair in zip(units, reduced_units, strict=True) if pair[0] is not pair[1]]
        self._scenario_count = max(count_scenarios(unit) for unit, _ in pairs)
        self._period_count = horizon.periods
        rates = np.zeros((len(units), port_count(units), horizon.periods))
        for unit_rates, unit, reduced_unit in zip(rates, units, reduced_units, strict=True):
            copies = getattr(unit, "copies") if self._scenario_count > 1 else [unit]  # noqa: B009
            for scenario, copy in enumerate(() if unit is reduced_unit else copies):
                for draw in get_draws(copy):
                    if draw.is_proportional:
                        port = copy.ports.index(draw.series) * len(copies) + scenario
                        unit_rates[port] += draw.rate
        self._rates = self._join_scenarios(rates)
        port_counts = np.array([len(unit.ports) for unit in reduced_units])
        self.port_count = int(port_counts.max())
        first_ports = np.arange(0, self.port_count, self._scenario_count)
        self._is_visible_port = (first_ports < port_counts[:, None])[..., None]

    def transform_query(self, query: Query) -> Query:
        """Return the query for the reduced units. Proximal terms on draws are dropped."""
        prices = self._join_scenarios(query.prices[:, : self.port_count]) * self._is_visible_port
        prices[:, 0] -= np.einsum("upt,upt->ut", self._rates, self._join_scenarios(query.prices))
        pull = query.pull and self._transform_pull(query.pull)
        return evolve(query, prices=self._split_scenarios(prices), pull=pull)

    def restore_outputs(self, outputs: Floats) -> Floats:
        """Return the outputs of all ports, given those of the reduced units."""
        full_outputs = self._split_scenarios(self._rates * -self._join_scenarios(outputs)[:, :1])
        full_outputs[:, : self.port_count] += outputs
        return full_outputs

    def _join_scenarios(self, array: Floats) -> Floats:
        return array.reshape(
            len(array), -1, self._scenario_count * self._period_count, *array.shape[3:]
        )

    def _split_scenarios(self, array: Floats) -> Floats:
        return array.reshape(len(array), -1, self._period_count, *array.shape[3:])

    def _transform_pull(self, pull: Pull) -> Pull:
        """A unit that draws on its own bus delivers a fraction of its power, possibly negative."""
        index = slice(None), slice(self.port_count)
        kinks = self._join_scenarios(pull.kinks[index]).copy()
        weights = self._join_scenarios(pull.weights[index]) * self._is_visible_port[..., None]
        if self._rates[:, 0].any():
            net_fractions = 1.0 - self._rates[:, 0, :, None]
            kinks[:, 0] /= np.where(net_fractions == 0, 1.0, net_fractions)
            weights[:, 0] *= np.abs(net_fractions)
            for array in (kinks, weights):
                array[:, 0] = np.where(net_fractions < 0, array[:, 0, :, ::-1], array[:, 0])
        return Pull(self._split_scenarios(kinks), self._split_scenarios(weights))
