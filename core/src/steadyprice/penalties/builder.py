"""Construction of the penalties of stabilizers for the price series of a case."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case, Horizon
from steadyprice.case.case import is_two_stage
from steadyprice.case.scaling.factors import IDENTITY, get_original_case, get_scaling
from steadyprice.errors import InputError, PluginError, format_suggestion
from steadyprice.formulation import Formulation
from steadyprice.pipeline.parts import build_part_record, label_part
from steadyprice.pipeline.validation import validate_penalty
from steadyprice.protocols import (
    CaseStabilizer,
    Constrained,
    Formulated,
    Penalty,
    Stabilizer,
    Targeted,
)
from steadyprice.protocols.stabilizers import AnyStabilizer, Differencing, Penalties

if TYPE_CHECKING:
    from steadyprice.case import TwoStageCase

MAX_BISECTIONS = 40


def build_penalties(
    stabilizers: Sequence[AnyStabilizer], case: Case, demand: Floats | None = None
) -> Penalties:
    """Return each stabilizer's penalties, with the indices of the series that they apply to.

    Args:
        stabilizers: They receive the case in the user's units of measure.
        case: The penalties are returned in its units of measure.
        demand: MW of shape (series, periods) that replace the demand of `case`.
    """
    if (scaling := get_scaling(case)) is not IDENTITY:
        from steadyprice.penalties.scaled import ScaledPenalty

        factors = scaling.get_factors(case.series)
        demand = None if demand is None else demand * factors
        return tuple(
            (row, ScaledPenalty(penalty, factors[row], scaling.money))
            for row, penalty in build_penalties(stabilizers, get_original_case(case), demand)
        )
    if is_two_stage(case):
        return tuple(_build_scenario_penalties(stabilizers, case, demand))
    penalties: list[tuple[int | Indices, Penalty]] = []
    for stabilizer in stabilizers:
        try:
            if isinstance(stabilizer, CaseStabilizer):
                pairs = list(_build_case_penalties(stabilizer, case, demand))
            else:
                pairs = list(_build_series_penalties(stabilizer, case, demand))
        except InputError as error:
            name = build_part_record("stabilizer", stabilizer).name
            raise InputError(f'stabilizer "{name}": {error}') from error
        # A network may have thousands of penalties, so validate one of each shape.
        samples = {case.demand[row].shape: penalty for row, penalty in pairs}
        for shape, penalty in samples.items():
            validate_penalty(stabilizer, penalty, shape)
        penalties += pairs
    return tuple(penalties)


def _build_scenario_penalties(
    stabilizers: Sequence[AnyStabilizer], case: TwoStageCase, demand: Floats | None
) -> Iterator[tuple[int | Indices, Penalty]]:
    """Yield `probability · S(prices / probability)` for each penalty S of each scenario."""
    from steadyprice.penalties.scaled import ScaledPenalty

    for index, (name, scenario) in enumerate(case.scenarios.items()):
        first_row = index * len(scenario.series)
        rows = slice(first_row, first_row + len(scenario.series))
        factors = np.ones((len(scenario.series), 1))
        scenario_demand = None if demand is None else demand[rows]
        for row, penalty in build_penalties(stabilizers, scenario, scenario_demand):
            yield (
                first_row + row,
                ScaledPenalty(penalty, factors[row], 1 / case.probabilities[name]),
            )


def _build_series_penalties(
    stabilizer: Stabilizer, case: Case, demand: Floats | None
) -> Iterator[tuple[int | Indices, Penalty]]:
    names = stabilizer.series if isinstance(stabilizer, Targeted) else None
    names = names or [balance.name for balance in case.balances if balance.is_energy]
    for name in dict.fromkeys([names] if isinstance(names, str) else names):
        row = _find_series_index(name, case)
        series_demand = (case.demand if demand is None else demand)[row]
        if (past_prices := case.earlier_prices.get(name)) is None:
            yield row, stabilizer.penalty(series_demand, case.horizon)
        else:
            yield row, _build_anchored_penalty(stabilizer, series_demand, case.horizon, past_prices)


def _build_case_penalties(
    stabilizer: CaseStabilizer, case: Case, demand: Floats | None
) -> Iterator[tuple[int | Indices, Penalty]]:
    if demand is not None:
        pairs = zip(case.balances, demand, strict=True)
        case = evolve(case, balances=[evolve(balance, demand=mw) for balance, mw in pairs])
    label = label_part("stabilizer", stabilizer)
    for pair in stabilizer.penalties_for(case):
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise PluginError(f"{label} gave {pair!r:.40}; expected a pair of series and penalty")
        names, penalty = pair
        if isinstance(names, str):
            yield _find_series_index(names, case), penalty
        elif not 0 < len(set(names)) == len(names):
            raise PluginError(f"{label} put a penalty on {names}; expected distinct series")
        elif not isinstance(penalty, Formulated):
            raise PluginError(f"the joint penalty of {label} lacks formulate, which it must have")
        else:
            yield np.array([_find_series_index(name, case) for name in names], np.intp), penalty


def _find_series_index(name: str, case: Case) -> int:
    (row,) = case.rows_of([name])
    if row < 0:
        raise InputError(f'the case has no series "{name}". {format_suggestion(name, case.series)}')
    return row


def _build_anchored_penalty(
    stabilizer: Stabilizer, demand: Floats, horizon: Horizon, past_prices: Floats
) -> Penalty:
    """Return the penalty on a series that continues the `past_prices` of a rolling run."""
    order = stabilizer.order if isinstance(stabilizer, Differencing) else 1
    anchor_prices = past_prices[-order:]
    count = len(anchor_prices)
    labels = horizon.labels[:1] * count + horizon.labels
    extended_horizon = Horizon(horizon.periods + count, horizon.hours, labels)
    extended = stabilizer.penalty(np.pad(demand, (count, 0), mode="edge"), extended_horizon)
    if not isinstance(extended, Formulated):
        return _AnchoredPenalty(extended, anchor_prices)
    if isinstance(extended, Constrained):
        return _AnchoredLimit(extended, anchor_prices)
    return _AnchoredFormulatedPenalty(extended, anchor_prices)


@frozen(eq=False)
class _AnchoredPenalty:
    """S(u) = extended([anchor_prices, u]). It has no conjugate: no demand shifts into the past."""

    extended: Penalty
    anchor_prices: Floats

    def value(self, prices: Floats) -> float:
        return self.extended.value(np.append(self.anchor_prices, prices))

    def subgradient(self, prices: Floats) -> Floats:
        subgradient = self.extended.subgradient(np.append(self.anchor_prices, prices))
        return subgradient[len(self.anchor_prices) :]


class _AnchoredFormulatedPenalty(_AnchoredPenalty):
    def formulate(self) -> Formulation:
        """Move the outputs of the past periods into the objective, at their fixed prices."""
        assert isinstance(self.extended, Formulated)
        formulation = self.extended.formulate()
        count = len(self.anchor_prices)
        cost = formulation.cost - formulation.outputs[:count].T @ self.anchor_prices
        return evolve(formulation, cost=cost, outputs=formulation.outputs[count:], series={})


class _AnchoredLimit(_AnchoredFormulatedPenalty):
    def admit(self, prices: Floats) -> Floats:
        """Bisect toward the last anchor price or, if that is infeasible, the anchors' trend."""
        if math.isfinite(self.value(prices)):
            return prices
        anchors = self.anchor_prices
        feasible: Floats = np.full(len(prices), anchors[-1])
        if math.isinf(self.value(feasible)):
            trend = np.polyfit(np.arange(-len(anchors), 0), anchors, len(anchors) - 1)
            feasible = np.polyval(trend, np.arange(len(prices))).astype(float)
        for _ in range(MAX_BISECTIONS):
            prices = (prices + feasible) / 2
            if math.isfinite(self.value(prices)):
                return prices
        return feasible
