"""The records of a two-stage run: its scenarios, and the value of the stochastic solution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from attrs import asdict, evolve, field, frozen, has

from steadyprice.arrays import Floats
from steadyprice.errors import InputError, format_suggestion
from steadyprice.results.budgets import BudgetWindow
from steadyprice.results.firmness import Tie
from steadyprice.results.reservoirs import ReservoirState
from steadyprice.results.result import BindingLimit, Result
from steadyprice.results.schedule import Schedule


@frozen(kw_only=True)
class ScenarioAccount:
    """The two-stage settlement of one unit, or of all together, if one scenario occurs.

    Amounts are in currency over the horizon, for energy, reserves and commodities together.

    Attributes:
        forward_revenue: The expected output at the expected prices. It is the same in every
            scenario.
        deviation_revenue: The scenario's output minus the expected output, at the scenario's
            prices.
        cost: The unit's cost in the scenario.
        profit: Both revenues minus the cost.
        make_whole: The sum of the losses in each interval of the make-whole window.
    """

    forward_revenue: float
    deviation_revenue: float
    cost: float
    profit: float
    make_whole: float


@frozen(kw_only=True, eq=False)
class ScenarioSettlement:
    """The payments if one scenario occurs, in currency over the horizon.

    Attributes:
        units: The account of each unit, by name.
        total: The sum of the units' accounts.
        load_payment: The expected served demand at the expected prices, plus its deviation at the
            scenario's prices, over all series.
    """

    units: Mapping[str, ScenarioAccount] = field(repr=False)
    total: ScenarioAccount
    load_payment: float


@frozen(kw_only=True, eq=False)
class ScenarioResult:
    """One scenario of `solve_stochastic`. Nothing in it is weighted by its probability.

    Attributes:
        probability: The probabilities of a result's scenarios add up to 1.
        prices: The prices in currency per MWh if this scenario occurs, by series.
        demand: As in `Result`.
        demand_shift: As in `Result`.
        total_variation: As in `Result`.
        flows: As in `Result`.
        binding_limits: As in `Result`.
        budgets: As in `Result`.
        ties: As in `Result`.
        water_values: As in `Result`.
        reservoirs: As in `Result`.
        storage_values: As in `Result`.
        schedule: The shared commitment with this scenario's dispatch. It has no `gap`.
        settlement: The two-stage settlement of `schedule`.
    """

    probability: float
    prices: Mapping[str, Floats] = field(repr=False)
    demand: Mapping[str, Floats] = field(repr=False)
    demand_shift: Mapping[str, Floats] = field(repr=False)
    total_variation: float
    flows: Mapping[str, Floats] = field(factory=dict, repr=False)
    binding_limits: tuple[BindingLimit, ...] = field(default=(), repr=False)
    budgets: tuple[BudgetWindow, ...] = field(default=(), repr=False)
    ties: tuple[Tie, ...] = field(default=(), repr=False)
    water_values: Mapping[str, Mapping[str, Floats]] = field(factory=dict, repr=False)
    reservoirs: Mapping[str, Mapping[str, ReservoirState]] = field(factory=dict, repr=False)
    storage_values: Mapping[str, Floats] = field(factory=dict, repr=False)
    schedule: Schedule | None = None
    settlement: ScenarioSettlement | None = None


@frozen(kw_only=True, eq=False)
class StochasticValue:
    """The value of the stochastic solution (VSS), against the commitment for the mean scenario.

    Attributes:
        value: `expected_cost` minus `schedule.objective`. It is negative if the mean scenario's
            commitment is better than the recovered one, which the schedule's gap allows. None if
            it is infinite, because of `infeasible_scenarios`, or unknown (`missing_reason`).
        bound: A proven lower bound on `value` under the optimal dispatch of that commitment in each
            scenario. It is lower than `value` only if a dispatch has an optimality gap.
        expected_cost: The expectation of `costs` (EEV), if every scenario has one.
        mean_scenario_cost: The cost of the schedule for the mean scenario, in that scenario (EV).
        costs: The cost in each scenario that was solved under that commitment, by name.
        infeasible_scenarios: The scenarios that are proven to have no dispatch under it.
        commitment: The series `on` of each first-stage unit in that commitment.
        missing_reason: Why the comparison is incomplete.
    """

    value: float | None = None
    bound: float | None = None
    expected_cost: float | None = None
    mean_scenario_cost: float | None = None
    costs: Mapping[str, float] = field(factory=dict, repr=False)
    infeasible_scenarios: tuple[str, ...] = ()
    commitment: Mapping[str, Floats] = field(factory=dict, repr=False)
    missing_reason: str | None = None


def select_scenario(result: Result, name: str) -> Result:
    """Implement `Result.select_scenario`."""
    if name not in result.scenarios:
        hint = format_suggestion(str(name), result.scenarios) if result.scenarios else ""
        raise InputError(f'the result has no scenario "{name}". {hint}'.rstrip())
    fields = asdict(result.scenarios[name], recurse=False)
    del fields["probability"]
    bounds = ("oracle_error", "bound", "best_bound", "stabilized_bound", "dual_ceiling")
    fields |= dict.fromkeys((*bounds, "plain", "settlement", "vss"))
    return evolve(
        result,
        **fields,
        case=name,
        estimate=math.nan,
        history=(),
        scenarios={},
        second_stage_units=(),
    )


def compute_expectation(values: Sequence[Any], probabilities: Sequence[float]) -> Any:
    """Return the expectation of numbers, of arrays, or of mappings and records of those.

    A key that a scenario lacks counts as zero there. Equal values are returned without rounding
    error, so a shared commitment stays 0 or 1.
    """
    if any(isinstance(value, Mapping) for value in values):
        mappings = [value or {} for value in values]
        keys = dict.fromkeys(key for mapping in mappings for key in mapping)
        return {
            key: compute_expectation([mapping.get(key, 0.0) for mapping in mappings], probabilities)
            for key in keys
        }
    first = values[0]
    if has(type(first)):
        fields = [asdict(value, recurse=False) for value in values]
        return evolve(first, **compute_expectation(fields, probabilities))
    pairs = zip(values, probabilities, strict=True)
    return first + sum(probability * (value - first) for value, probability in pairs)
