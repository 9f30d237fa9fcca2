"""The LP rules against LPs that are written here from the rules' definitions.

Duals need not be unique. Prices are optimal duals of an LP exactly if its optimum stays the same
when each balance may also buy or sell at them.
"""

import functools
import time

import numpy as np
import pytest
from attrs import evolve, frozen
from scipy.sparse import csr_array

from steadyprice import InputError, Pipeline, solve
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Draw,
    DrawPoint,
    Horizon,
    StartupCost,
    ThermalUnit,
    Unit,
)
from steadyprice.formulation import Formulation, FormulationBuilder, join, load_highs
from steadyprice.formulation.solvers import compute_optimal_cost, solve_to_optimality
from steadyprice.protocols import MakeWholeIntervals
from steadyprice.recovery import Market, PooledMarket
from steadyprice_rules import (
    Aelmp,
    FastStart,
    FixedCommitment,
    Join,
    LpRelaxation,
    RestrictedRelaxation,
    linear_programs,
)
from steadyprice_rules.aelmp import convexify_offer
from support.markets import build_random_market
from support.meshes import build_random_mesh
from support.recovery import (
    FormulationOnlyUnit,
    make_single_bus_case,
    make_thermal_unit,
    make_time_coupled_case,
    solve_and_recover,
)
from support.rescaled import Units, build_market
from support.thermal import generate_problem

RULES = {
    "fixed": FixedCommitment(),
    "relaxed": LpRelaxation(),
    "restricted": RestrictedRelaxation(),
    "fast": FastStart(),
    "fast-online": FastStart(include_offline=False),
    "join": Join(),
    "aelmp": Aelmp(),
    "aelmp-online": Aelmp(include_offline=False),
    "aelmp-starts": Aelmp(amortize_startup_costs=False),
}


def build_thermal_market(seed, bus_count):
    """Return a market with a reserve, start-up costs, two cost segments and minimum up times."""
    case = build_random_market(seed, buses=bus_count)
    random = np.random.default_rng(seed)
    units = []
    for index, unit in enumerate(case.units):
        if isinstance(unit, ThermalUnit):
            first, last = unit.cost_curve
            middle = CostPoint((first.output + last.output) / 2, 0.6 * first.cost + 0.4 * last.cost)
            changes = {
                "cost_curve": [first, middle, last],
                "startup_costs": [StartupCost(0, random.uniform(100, 900))],
                "min_up": (1.0, 1.5)[index % 2],
            }
            units.append(evolve(unit, **changes))
        else:
            units.append(unit)
    return evolve(case, units=units)


def build_plugin_market():
    """Return a market with a plugin's unit, and two identical units that are scheduled apart."""
    case = make_time_coupled_case()
    duplicate = evolve(case.units[1], name="duplicate")
    return evolve(case, units=[duplicate, *case.units, FormulationOnlyUnit(name="block")])


THERMAL_CASES = {
    f"buses{bus_count}-seed{seed}": functools.partial(build_thermal_market, seed, bus_count)
    for seed, bus_count in ((0, 1), (1, 1), (2, 3))
}
MIXED_CASES = {
    "contingencies": functools.partial(build_random_mesh, 1),
    "plugin": build_plugin_market,
    "scaled-hydro-budget": functools.partial(build_market, 0, Units(power=1e6, money=1e-3)),
}


@frozen
class ProblemRecorder:
    problems: list

    def compute_prices(self, problem):
        self.problems.append(problem)
        return problem.run_prices


def record_problem(case):
    """Return the pricing problem of the optimal schedule, with a poor guess of the prices."""
    recorder = ProblemRecorder([])
    solve_and_recover(case, rules=[recorder], max_iterations=1)
    [problem] = recorder.problems
    return evolve(problem, solve_dual=lambda **_: problem.run_prices)


@functools.cache
def get_problem(case_name):
    return record_problem((THERMAL_CASES | MIXED_CASES)[case_name]())


@pytest.fixture(params=["direct", "columns"])
def method(request, monkeypatch):
    if request.param == "columns":
        monkeypatch.setattr(linear_programs, "MAX_DIRECT_LP_NONZEROS", -1)
        monkeypatch.setattr(linear_programs, "VARIABLES_PER_BLOCK", 60)


def assert_optimal_duals(prices, case, unit_lps):
    """Check `prices` on the market of `unit_lps`, with explicit flows and every contingency."""
    parts = [*unit_lps, *Market.of(case).parts[len(case.units) :]]
    builder = FormulationBuilder()
    purchases = [builder.variables(case.horizon.periods, lower=-1, upper=1) for _ in prices]
    for purchase, series_prices in zip(purchases, prices, strict=True):
        builder.charge(case.horizon.hours * series_prices * purchase)
    optimum = compute_optimal_cost(join(parts).relaxed().serving(case.demand))
    open_market = join([*parts, builder.build(purchases)]).relaxed().serving(case.demand)
    assert np.isfinite(optimum)
    assert compute_optimal_cost(open_market) == pytest.approx(optimum, rel=1e-8)


def formulate_thermal_reference(unit, case, scheduled_on, rule_name):
    """Return the textbook LP of a unit without ramps that is initially off, under a rule."""
    periods = case.horizon.periods
    hours = case.horizon.hours
    outputs, costs = np.transpose([(point.output, point.cost) for point in unit.cost_curve])
    segments = list(zip(np.diff(outputs), np.diff(costs) / np.diff(outputs), strict=True))
    min_output = outputs[0]
    min_cost = costs[0]
    startup_cost = unit.startup_costs[0].cost
    if rule_name.startswith("aelmp"):
        segments.append((min_output, min_cost / min_output))
        min_output = min_cost = 0.0
        if rule_name != "aelmp-starts":
            adder = startup_cost / unit.max_output / hours
            segments = [(width, slope + adder) for width, slope in segments]
            startup_cost = 0.0

    is_slow = rule_name.startswith("fast") and unit.min_up > 1
    is_capped = is_slow or rule_name in ("fixed", "restricted", "fast-online")
    is_capped |= rule_name == "aelmp-online" and not scheduled_on.any()
    builder = FormulationBuilder()
    on = builder.variables(periods, upper=scheduled_on if is_capped else 1.0)
    if is_slow or rule_name == "fixed":
        builder.require(on >= scheduled_on)
    if rule_name == "join":
        builder.require(on.equals(builder.variables(1, upper=1.0) * scheduled_on))
    start = builder.variables(periods)
    min_up_periods = round(np.ceil(unit.min_up / hours))
    builder.require(start >= on - on.delayed(), start.window(0, min_up_periods - 1) <= on)
    builder.charge(startup_cost * start + hours * min_cost * on)
    power = min_output * on
    for width, slope in segments:
        segment = builder.variables(periods)
        builder.require(segment <= width * on)
        builder.charge(hours * slope * segment)
        power += segment
    reserve = builder.variables(periods)
    builder.require(power + reserve <= unit.max_output * on)
    return builder.build([power, reserve]).placed(case.rows_of(unit.ports), case.demand.shape)


@pytest.mark.parametrize("rule_name", RULES)
@pytest.mark.parametrize("case_name", THERMAL_CASES)
def test_rule_prices_are_duals_of_textbook_lp(case_name, rule_name, method):
    problem = get_problem(case_name)
    case = problem.case
    unit_lps = [
        formulate_thermal_reference(unit, case, problem.schedules[unit.name]["on"], rule_name)
        if isinstance(unit, ThermalUnit)
        else part
        for unit, part in zip(case.units, Market.of(case).parts, strict=False)
    ]
    assert_optimal_duals(RULES[rule_name].compute_prices(problem).prices, case, unit_lps)


def test_dual_check_rejects_prices_of_another_rule():
    problem = get_problem("buses1-seed0")
    unit_lps = problem.market.parts[: len(problem.case.units)]
    marginal_prices = FixedCommitment().compute_prices(problem).prices
    with pytest.raises(AssertionError):
        assert_optimal_duals(marginal_prices, problem.case, unit_lps)


def formulate_dense_perspective(lp):
    """Return `lp` with each finite bound multiplied by a last variable, from 0 to 1."""
    rows = np.vstack([lp.matrix.toarray(), np.eye(lp.size)])
    lower = np.append(lp.row_lower, lp.lower)
    upper = np.append(lp.row_upper, lp.upper)
    matrix = np.vstack([np.column_stack([rows, -upper]), np.column_stack([-rows, lower])])
    matrix = matrix[np.isfinite(matrix[:, -1])]
    return Formulation(
        cost=np.append(lp.cost, lp.offset),
        quadratic=np.zeros(lp.size + 1),
        lower=np.append(np.full(lp.size, -np.inf), 0.0),
        upper=np.append(np.full(lp.size, np.inf), 1.0),
        integer=np.zeros(lp.size + 1, bool),
        matrix=csr_array(matrix),
        row_lower=np.full(len(matrix), -np.inf),
        row_upper=np.zeros(len(matrix)),
        outputs=csr_array(np.pad(lp.outputs.toarray(), ((0, 0), (0, 1)))),
    )


@pytest.mark.parametrize("rule_name", ["relaxed", "restricted", "fast", "join", "aelmp-starts"])
@pytest.mark.parametrize("case_name", MIXED_CASES)
def test_rule_prices_are_duals_with_all_kinds_of_units(case_name, rule_name, method):
    problem = get_problem(case_name)
    case = problem.case
    unit_lps = []
    for unit, commitment in zip(case.units, problem.commitments, strict=True):
        is_thermal = isinstance(unit, ThermalUnit)
        offer = unit
        if is_thermal and rule_name == "aelmp-starts":
            offer = convexify_offer(unit, case.horizon, amortize_startup_costs=False)
        lp = offer.formulate(case.horizon).placed(case.rows_of(unit.ports), case.demand.shape)
        if rule_name == "restricted":
            lp = evolve(lp, upper=lp.committed(commitment).upper)
        elif rule_name == "join":
            lp = formulate_dense_perspective(lp.committed(commitment))
        elif rule_name == "fast" and not (is_thermal and unit.min_up <= 1):
            lp = lp.committed(commitment)
        unit_lps.append(lp)
    assert_optimal_duals(RULES[rule_name].compute_prices(problem).prices, case, unit_lps)


@frozen(kw_only=True)
class QuadraticUnit(Unit):
    """Up to 100 MW at the cost 200 + p²/4 when on."""

    @property
    def ports(self):
        return ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        on = builder.variables(1, upper=1, integer=True)
        power = builder.variables(1, quadratic=0.5)
        builder.require(power <= 100 * on)
        builder.charge(200 * on)
        return builder.build([power], {"on": on, "power": power})


def test_join_prices_quadratic_cost_at_its_minimum_average():
    """The average cost 200/p + p/4 has the minimum √200, at an output above the demand."""
    units = [make_thermal_unit("linear", 0, 100, 0, 50)]
    problem = record_problem(
        Case(horizon=Horizon(1), balances=[Balance("energy", 10)], units=units)
    )
    case = evolve(problem.case, units=[QuadraticUnit(name="quadratic")])
    problem = evolve(
        problem,
        case=case,
        get_market=lambda: PooledMarket.of(case),
        get_commitments=lambda: [np.ones(1, np.int32)],
    )
    assert Join().compute_prices(problem).prices == pytest.approx(np.sqrt(200), rel=1e-4)


def test_join_minimizes_payments_of_finer_windows():
    """One unit of 100 MW, with a no-load cost of 500, supplies 10 and 100 MW at a marginal 10.

    Over the horizon, a second price of 20 pays both no-load costs. By period, the first one's
    payment `600 − 10 π₁` falls until it meets the local lost opportunity cost `90 (π₁ − 10)`.
    """
    units = [make_thermal_unit("only", 0, 100, 500, 10)]
    case = Case(horizon=Horizon(2), balances=[Balance("energy", (10, 100))], units=units)
    problem = record_problem(case)
    assert Join().compute_prices(problem).prices[0, 0] == pytest.approx(10)
    intervals = MakeWholeIntervals(
        unit_indices=np.zeros(2, np.intp),
        energies=csr_array(np.diag([10.0, 100.0])),
        costs=np.array([600.0, 1500.0]),
    )
    prices = Join().compute_prices(evolve(problem, make_whole_intervals=intervals)).prices
    assert prices[0, 0] == pytest.approx(15)
    assert intervals.compute_payments(prices) == pytest.approx([450, 0])


@pytest.mark.parametrize("seed", range(12))
def test_aelmp_offer_keeps_scheduled_output_feasible(seed):
    generated = generate_problem(seed, 6)
    horizon = generated.horizon
    unit = generated.unit
    original = unit.formulate(horizon)
    prices = np.random.default_rng(seed).uniform(-50, 150, horizon.periods)
    cost = original.cost - prices @ original.outputs[: horizon.periods]
    values = solve_to_optimality(evolve(original, cost=cost))
    if values is None:
        pytest.skip("the generated unit has no feasible schedule")
    modified = convexify_offer(unit, horizon, amortize_startup_costs=True).formulate(horizon)
    builder = FormulationBuilder(modified.relaxed())
    builder.require(modified.series["power"].equals(original.series["power"].at(values)))
    assert np.isfinite(compute_optimal_cost(builder.build([])))


def test_aelmp_extends_fuel_curve_to_zero_output():
    fuel = Draw("gas", curve=[DrawPoint(20, 60), DrawPoint(50, 180)], per_start=(5.0, 9.0))
    starts = [StartupCost(0, 100), StartupCost(4, 300)]
    unit = make_thermal_unit("unit", 20, 50, 0, 10, draws=[fuel], startup_costs=starts)
    modified = convexify_offer(unit, Horizon(1), amortize_startup_costs=True)
    [draw] = modified.draws
    assert [(point.output, point.amount) for point in draw.curve] == [(0, 0), (20, 60), (50, 180)]
    assert draw.per_start == 5
    assert modified.cost_curve[-1].cost == pytest.approx(50 * 10 + 100)


@pytest.mark.parametrize("include_offline", [True, False])
def test_aelmp_from_estimated_prices_matches_manual_calculation(include_offline, monkeypatch):
    units = [
        make_thermal_unit("online", 20, 100, 200, 10, startup_costs=[StartupCost(0, 3000)]),
        make_thermal_unit("offline", 80, 90, 0, 20, ramp_up=85, ramp_rule="above_minimum"),
    ]
    case = Case(horizon=Horizon(1), balances=[Balance("energy", 50)], units=units)
    monkeypatch.setattr(linear_programs, "MAX_DIRECT_LP_NONZEROS", -1)
    result = solve_and_recover(case, rules=[Aelmp(include_offline=include_offline)])
    expected_price = 20 if include_offline else 10 + 3000 / 100
    assert result.rules["aelmp"].prices["energy"] == pytest.approx([expected_price])


@frozen(kw_only=True)
class DerivedThermalUnit(ThermalUnit):
    """A plugin's kind with its own formulation, which a scaled case wraps in an adapter."""

    def formulate(self, horizon):
        return super().formulate(horizon)


def test_rules_recognize_derived_thermal_unit_in_scaled_case():
    """At full output, the unit's average cost is 10, and its start adds 3 for each MWh."""
    unit = DerivedThermalUnit(
        name="derived",
        min_output=2e8,
        max_output=1e9,
        cost_curve=[CostPoint(2e8, 2e9), CostPoint(1e9, 1e10)],
        startup_costs=[StartupCost(0, 3e9)],
    )
    case = Case(horizon=Horizon(2), balances=[Balance("energy", 5e8)], units=[unit])
    recorder = ProblemRecorder([])
    rules = solve_and_recover(case, rules=["fast-start", "aelmp", recorder]).rules
    assert recorder.problems[0].power_factor > 1
    assert rules["fast-start"].prices["energy"].sum() == pytest.approx(23)
    assert rules["aelmp"].prices["energy"] == pytest.approx([13, 13])


def test_fast_start_units_replace_the_min_up_test():
    problem = get_problem("buses1-seed0")
    all_names = tuple(unit.name for unit in problem.case.units)
    relaxed = LpRelaxation().compute_prices(problem).prices
    assert FastStart(units=all_names).compute_prices(problem).prices == pytest.approx(relaxed)
    assert FastStart(max_min_up=2).compute_prices(problem).prices == pytest.approx(relaxed)
    ineligible = FastStart(max_min_up=0).compute_prices(problem)
    assert ineligible.prices == pytest.approx(FixedCommitment().compute_prices(problem).prices)
    assert ineligible.prices != pytest.approx(relaxed)
    assert ineligible.notes == ("no unit is fast-start, so these are LMPs",)


def test_fast_start_names_nearest_unit_and_exits_2():
    case = make_single_bus_case()
    with pytest.raises(InputError, match=r'"peek".*Did you mean "peak"') as raised:
        solve(case, Pipeline(rules=["fast-start:units=[base,peek]"]))
    assert raised.value.exit_code == 2


def test_column_generation_stops_at_deadline(monkeypatch):
    monkeypatch.setattr(linear_programs, "MAX_DIRECT_LP_NONZEROS", -1)
    with pytest.raises(TimeoutError):
        LpRelaxation().compute_prices(evolve(get_problem("plugin"), deadline=time.time()))


def test_column_generation_solves_full_lp_if_no_master_is_feasible(monkeypatch):
    problem = get_problem("plugin")
    monkeypatch.setattr(linear_programs, "MAX_DIRECT_LP_NONZEROS", -1)
    monkeypatch.setattr(linear_programs, "MAX_RADIUS", 0.0)
    unit_lps = problem.market.parts[: len(problem.case.units)]
    assert_optimal_duals(LpRelaxation().compute_prices(problem).prices, problem.case, unit_lps)


def test_column_generation_fixes_variables_after_multithreaded_highs_run(monkeypatch, caplog):
    problem = get_problem("buses1-seed0")
    monkeypatch.setattr(linear_programs, "MAX_DIRECT_LP_NONZEROS", -1)
    caplog.set_level("DEBUG", linear_programs.__name__)
    solver = load_highs(problem.market.parts[0].relaxed())
    solver.resetGlobalScheduler(True)
    solver.setOptionValue("threads", 2)
    solver.run()
    try:
        LpRelaxation().compute_prices(problem)
    finally:
        solver.resetGlobalScheduler(True)
    assert "0 variables enter, and 0 are free" in caplog.messages
