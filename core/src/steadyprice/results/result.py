"""The result of a run, and the records that every result has."""

from collections.abc import Mapping
from typing import Any, Literal

from attrs import Factory, field, frozen

from steadyprice import results
from steadyprice.arrays import Floats
from steadyprice.case import Horizon, Series

type Status = Literal[
    "converged",
    "noise_limited",
    "time_limit",
    "iteration_limit",
    "stalled",
    "interrupted",
    "aborted",
]
type RangeStatus = Literal["tight", "inexact_oracle", "unconfirmed"]


@frozen(kw_only=True)
class Iteration:
    """The state after one iteration: a master problem, and one or two oracle evaluations.

    Attributes:
        number: The iteration's number, from 1.
        step: `start` at the initial prices; `serious` if the stability centre moved; `null` if it
            did not; `refine` if the centre was evaluated again with a smaller oracle error.
        estimate: The dual value at the stability centre, from the schedules found, minus the
            stabilizers' penalty.
        oracle_error: An upper bound on how far `estimate` exceeds the true value. None if unknown.
        predicted: The increase of `estimate` that the cutting-plane model predicted, if any.
        noisy: Whether the model contradicted the inexact oracle values in this iteration.
        cuts: The number of cuts in the bundle.
        seconds: The wall-clock time since the run began.
        relaxed: Whether the oracles solved the units' relaxations, as they may far from the
            optimum. `estimate` and `oracle_error` then refer to the relaxed case.
        oracle_calls: The number of oracle evaluations since the run began. None in results of
            releases that did not count them.
    """

    number: int
    step: Literal["start", "serious", "null", "refine"]
    estimate: float
    oracle_error: float | None
    predicted: float | None
    noisy: bool
    cuts: int
    seconds: float
    relaxed: bool = False
    oracle_calls: int | None = None


@frozen(kw_only=True)
class Seconds:
    """Wall-clock seconds of the whole run, and of the oracles, the master and the recovery."""

    total: float
    oracle: float
    master: float
    recovery: float = 0.0


@frozen(kw_only=True)
class BindingLimit:
    """A flow limit with a nonzero shadow price in one period.

    Attributes:
        line: The name of the line or interface.
        outage: The name of the contingency under which the limit holds, or None for the base case.
        period: The period, counted from 1.
        direction: 1 for an upper bound on the flow from source to target, and -1 for a lower bound.
        limit: That bound, in MW.
        shadow_price: The cost saved by relaxing the limit, in currency per MWh.
    """

    line: str
    outage: str | None
    period: int
    direction: int
    limit: float
    shadow_price: float


@frozen(kw_only=True)
class Branch:
    """The endpoints of a line or a link.

    Attributes:
        source: The energy series of the bus that a positive flow leaves.
        target: The energy series of the bus that a positive flow reaches.
        efficiency: The fraction of a link's flow that arrives. None for a line, or if it varies.
    """

    source: str
    target: str
    efficiency: float | None = None


@frozen
class PartRecord:
    """A component of the pipeline: its name, its options and the package that provided it."""

    name: str
    options: Mapping[str, Any]
    package: str | None = None
    version: str | None = None


@frozen(kw_only=True)
class PipelineRecord:
    """The components, options and versions that a run used. The fields are those of `Pipeline`."""

    version: str
    oracles: tuple[PartRecord, ...]
    master: PartRecord
    stabilizers: tuple[PartRecord, ...]
    recovery: PartRecord | None
    executor: PartRecord
    workers: int
    tolerance: float
    time_limit: float | None
    max_iterations: int
    accuracy: str
    aggregate: bool
    compare_plain: bool
    line_search: bool = True
    explain: bool = False
    ranges: bool = False
    series: tuple[str, ...] = ()
    ensemble: int | None = None
    forecast_error: float | None = None
    error_correlation: float = 0.0
    seed: int = 0
    scenarios: str | None = None
    rules: tuple[PartRecord, ...] = ()
    make_whole_window: str = "horizon"
    name: str | None = None


def _infer_series(result: Result) -> dict[str, Series]:
    return {name: Series.named(name) for name in result.prices}


@frozen(kw_only=True, eq=False, repr=False)
class Result:
    """The prices of a run, their proven bounds, and a schedule if a recovery was requested.

    Unless stated otherwise, a mapping has one array for each series, with one value for each
    period, and a scalar is in the case's currency. None means unknown.

    Attributes:
        case: The name of the case.
        horizon: The periods of the case.
        ignored: The features of the source file that `--ignore` dropped.
        reader: The reader of the case with its options, as `--reader` takes them.
        contingencies: The contingencies added to the case, as `--contingencies` takes them.
        simplifications: Each way in which the case departs from its source's model. Bounds and
            gaps hold for the simplified case.
        currency: The symbol or code of the case's currency, or an empty string.
        carriers: The fuel or technology of each unit that has one, by unit.
        coordinates: The longitude and latitude of each bus that has them, by its energy series.
        branches: The endpoints of each line and link, by name.
        demand: The demand in MW.
        pipeline: The components and options that were used.
        status: Why the dual solve stopped.
        iterations: The number of iterations.
        oracle_calls: The number of oracle evaluations. One evaluation covers all units.
        prices: The prices u, in currency per MWh or per unit of a commodity's measure.
            `describe_pricing_rule` names their rule.
        series: The kind and the unit of measure of each series.
        demand_shift: δ in MW: the prices are those of the demand `demand − demand_shift`. It
            belongs to no schedule; `stabilized_schedule` has its own.
        total_variation: The unweighted sum of the absolute price changes between consecutive
            periods, over all energy series, in currency per MWh.
        estimate: The dual value at `prices`, from the best schedules found. It is not a bound if
            an oracle is inexact.
        oracle_error: The sum over units of the best subproblem value found minus its proven lower
            bound, at `prices`.
        bound: `estimate − oracle_error`, a proven lower bound on the cost of any schedule.
        best_bound: The highest proven lower bound at any trial prices, so at least `bound`.
            None in results of release 0.1.0.
        penalty: S(u), the value of the stabilizers at `prices`.
        stabilized_bound: `bound − penalty`, a proven lower bound on the stabilized problem.
        dual_ceiling: A proven upper bound on the optimum of the stabilized dual problem, and so on
            `stabilized_bound`, if the master provides one.
        seconds: The wall-clock times.
        history: The record of each iteration.
        flows: The MW on each line and link, by name, in the convexified solution: the convex
            combination of unit schedules that belongs to `prices`.
        flow_limits: The limit in MW of each line or link that has one, by name.
        binding_limits: The limits of lines and interfaces that have a shadow price.
        budgets: Each window of each budget, with its shadow price.
        water_values: What one more hm³ in each period is worth at `prices`, including its end
            value, in currency per hm³, by valley and reservoir. Discrete points are relaxed.
        reservoirs: Those values per MWh, and the volumes and their limits, by valley and reservoir.
        storage_values: What one more stored MWh is worth, in currency per MWh, by storage unit.
        master_solvers: The number of master problems solved, by solver.
        ties: Some prices that are far from unique. Only `price_ranges` covers all prices.
        price_ranges: Intervals that are proven to contain every optimal price. With several buses,
            `system` is their demand-weighted mean.
        range_status: `tight` if the oracles confirmed every limit of `price_ranges`. Otherwise the
            ranges may be too wide, because of an `inexact_oracle` or an `unconfirmed` limit.
        explanations: The marginal units and the cost components of each price.
        ensemble: The mean and the range of the prices over `members`.
        spread: The mean absolute deviation of the members' energy prices from their mean, as a
            fraction of the mean price.
        members: The prices for each random sample of the demand, or each scenario.
        unpriced_members: The samples or scenarios that are infeasible or ran out of time.
            `ensemble` and `spread` exclude them.
        plain: The unstabilized prices, and how the stabilized ones compare with them.
        sweep: The trade-off between total variation and dual value, for each weight of a sweep.
        schedule: The recovered schedule, which serves `demand`.
        settlement: The revenues, make-whole payments and lost opportunity costs on `schedule`.
        rules: The settlement of `schedule` under each requested pricing rule, by name.
        stabilized_schedule: With a stabilizer, the recovered solution of the stabilized problem.
            It serves `demand` minus its own `demand_shift`, and is not settled.
        schedule_is_shifted: True only in a result of a release up to 0.1.1 whose `schedule` is the
            stabilized one, and so does not serve `demand`.
        windows: The windows of a rolling horizon. With several, `estimate` is NaN, `history` is
            empty, and `settlement` and `rules` are sums over the windows' binding periods. `bound`
            is at least that of `roll`, and is None unless all windows are finished.
        terminal_values: The value and the target of each state at the end of each window.
        roll: The whole horizon and its relaxation, in a roll of several windows and in each of
            its windows. None in results of releases up to 0.1.1.
        scenarios: The scenarios of `solve_stochastic`, by name. The bounds are then on the expected
            cost. `prices`, `demand`, `demand_shift`, `total_variation`, `flows`, `schedule`,
            `settlement` and the shadow prices are expectations over the scenarios.
        second_stage_units: The thermal units that commit in each scenario separately. All others
            have one commitment, which is their series `on` in `schedule`.
        vss: The value of the stochastic solution.
    """

    case: str
    horizon: Horizon
    ignored: tuple[str, ...]
    reader: str | None = None
    contingencies: tuple[str, ...] = ()
    simplifications: tuple[str, ...] = ()
    currency: str = ""
    carriers: Mapping[str, str] = field(factory=dict)
    coordinates: Mapping[str, tuple[float, float]] = field(factory=dict)
    branches: Mapping[str, Branch] = field(factory=dict)
    demand: Mapping[str, Floats]
    pipeline: PipelineRecord
    status: Status
    iterations: int
    oracle_calls: int | None = None
    prices: Mapping[str, Floats]
    series: Mapping[str, Series] = field(default=Factory(_infer_series, takes_self=True))
    demand_shift: Mapping[str, Floats]
    total_variation: float
    estimate: float
    oracle_error: float | None
    bound: float | None
    best_bound: float | None = None
    penalty: float
    stabilized_bound: float | None
    dual_ceiling: float | None
    seconds: Seconds
    history: tuple[Iteration, ...]
    flows: Mapping[str, Floats] = field(factory=dict)
    flow_limits: Mapping[str, Floats] = field(factory=dict)
    binding_limits: tuple[BindingLimit, ...] = ()
    budgets: tuple[results.BudgetWindow, ...] = ()
    water_values: Mapping[str, Mapping[str, Floats]] = field(factory=dict)
    reservoirs: Mapping[str, Mapping[str, results.ReservoirState]] = field(factory=dict)
    storage_values: Mapping[str, Floats] = field(factory=dict)
    master_solvers: Mapping[str, int] = field(factory=dict)
    ties: tuple[results.Tie, ...] = ()
    price_ranges: Mapping[str, results.PriceRange] = field(factory=dict)
    range_status: RangeStatus | None = None
    explanations: tuple[results.Explanation, ...] = ()
    ensemble: Mapping[str, results.Band] = field(factory=dict)
    spread: float | None = None
    members: tuple[results.Member, ...] = ()
    unpriced_members: tuple[results.UnpricedMember, ...] = ()
    plain: results.Comparison | None = None
    sweep: tuple[results.SweepRow, ...] = ()
    schedule: results.Schedule | None = None
    settlement: results.Settlement | None = None
    rules: Mapping[str, results.RuleSettlement] = field(factory=dict, kw_only=True)
    stabilized_schedule: results.Schedule | None = None
    schedule_is_shifted: bool = False
    windows: tuple[results.Window, ...] = ()
    scenarios: Mapping[str, results.ScenarioResult] = field(factory=dict)
    second_stage_units: tuple[str, ...] = ()
    vss: results.StochasticValue | None = None
    terminal_values: tuple[results.TerminalValue, ...] = ()
    roll: results.RollRecord | None = None

    def names_of(self, kind: str) -> list[str]:
        """Return the names of the series of one kind: `energy`, `reserve` or `commodity`."""
        definitions = ((name, self.series.get(name) or Series.named(name)) for name in self.prices)
        return [name for name, series in definitions if series.kind == kind]

    def bottlenecks(self) -> list[list[BindingLimit]]:
        """Group the binding limits by line and contingency, by descending sum of shadow prices."""
        groups: dict[tuple[str, str | None], list[BindingLimit]] = {}
        for limit in self.binding_limits:
            groups.setdefault((limit.line, limit.outage), []).append(limit)
        return sorted(
            groups.values(), key=lambda limits: -sum(limit.shadow_price for limit in limits)
        )

    def select_scenario(self, name: str) -> Result:
        """Return one of `scenarios` as an ordinary result, without bounds or a settlement."""
        from steadyprice.results.scenarios import select_scenario

        return select_scenario(self, name)

    def describe_mismatch(self) -> list[str]:
        """Return a phrase for each mismatch that `schedule`, or a scenario's schedule, pays for."""
        from steadyprice.results.descriptions import describe_mismatch

        return describe_mismatch(self)

    def describe_vss(self) -> list[str]:
        """Return clauses on the value of the stochastic solution, if `vss` is set."""
        from steadyprice.results.descriptions import describe_vss

        return list(describe_vss(self))

    def describe_pricing_rule(self) -> str:
        """Name the pricing rule, as in `convex hull prices by window, stabilized by tv:alpha=50`.

        The prices are called approximate, with the reason, if the oracle error is unknown or above
        the tolerance, if the run did not converge, or if the tolerance is looser than 1e-4.
        """
        from steadyprice.results.descriptions import describe_pricing_rule

        return describe_pricing_rule(self)

    def describe_make_whole_window(self) -> str:
        """Name the netting interval of make-whole payments, as in `losses netted by day`."""
        window = self.pipeline.make_whole_window
        is_rolled = len(self.windows) > 1
        if window == "horizon":
            return f"losses netted {'by rolling window' if is_rolled else 'over the horizon'}"
        return f"losses netted by {window}{' within each rolling window' if is_rolled else ''}"

    def describe_unpriced_members(self) -> list[str]:
        """Return a clause on the ensemble's infeasible members, and one on its timed-out ones."""
        from steadyprice.results.formatting import format_list

        member_count = len(self.members) + len(self.unpriced_members)
        clauses = []
        for status, label in (("infeasible", "infeasible"), ("time_limit", "out of time")):
            if names := [
                member.name for member in self.unpriced_members if member.status == status
            ]:
                clauses.append(
                    f"{len(names):,} of {member_count:,} {label} ({format_list(names, 5)})"
                )
        return clauses

    def to_pandas(self) -> dict[str, Any]:
        """Return each table of the result as a DataFrame, by name. This needs pandas."""
        from steadyprice.results.tables import build_dataframes

        return build_dataframes(self)

    def frames(self) -> dict[str, Any]:
        """Return the tables of `to_pandas`, indexed by time, or by period if it has no labels."""
        from steadyprice.results.tables import build_indexed_dataframes

        return build_indexed_dataframes(self)

    def __repr__(self) -> str:
        from steadyprice.results.descriptions import build_result_view

        return build_result_view(self).to_text()

    def _repr_html_(self) -> str:
        from steadyprice.results.descriptions import build_result_view

        return build_result_view(self).to_html()
