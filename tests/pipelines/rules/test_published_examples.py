"""The pricing rules reproduce the examples of the literature.

The figures are those transcribed in the repositories gtopt-community/gtopt ("gtopt"),
symonyeal/Electricity-Clearing-and-Pricing ("ECP") and ANL-CEEESA/UnitCommitment.jl. A figure that
is a repository's own test value, or that is derived here, is marked as such.
"""

import functools

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, settle_schedule
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    Line,
    Network,
    StartupCost,
    ThermalUnit,
)
from steadyprice.testing.reference import compute_optimal_schedules
from support.markets import build_single_bus_case, build_thermal_unit


def approx(expected, tolerance=1e-3):
    return pytest.approx(expected, abs=tolerance)


def build_startup_costs(cost):
    return [StartupCost(0, cost)]


def settle_optimum(case, rules):
    """Settle the MILP's optimal schedule of `case` under `rules`."""
    pipeline = Pipeline(rules=rules)
    result = settle_schedule(case, compute_optimal_schedules(case), pipeline=pipeline)
    assert [row.error for row in result.rules.values() if row.error] == []
    return result


def get_prices(row):
    """Return the prices of all series and periods as one vector."""
    return np.concatenate(list(row.prices.values()))


def list_lost_opportunities(row):
    return [account.lost_opportunity for account in row.units.values()]


def get_power(result, name):
    return result.schedule.units[name]["power"]


# Hua and Baldick, "A convex primal formulation for convex hull pricing", IEEE Transactions on Power
# Systems 32(5), 2017.


@functools.cache
def settle_hua_baldick_1():
    units = [
        build_thermal_unit("1", 50, 50, min_output=10, startup_costs=build_startup_costs(100)),
        build_thermal_unit("2", 50, 10, min_output=50, startup_costs=build_startup_costs(100)),
    ]
    return settle_optimum(build_single_bus_case([35], units), "all")


@pytest.mark.parametrize(
    ("rule", "price", "lost_opportunities"),
    [
        ("fixed-commitment", 50, [100, 1900]),
        ("convex-hull", 12, [1430, 0]),
        # The paper does not pay the idle unit 2. The result still reports its lost opportunity.
        ("dispatched-hull", 52, [30, 2000]),
    ],
)
def test_hua_baldick_example_1_matches_table_2(rule, price, lost_opportunities):
    result = settle_hua_baldick_1()
    assert result.schedule.objective == approx(1850)
    assert get_prices(result.rules[rule]) == approx([price])
    assert list_lost_opportunities(result.rules[rule]) == approx(lost_opportunities, 0.01)


@pytest.mark.parametrize(
    ("rule", "price"),
    [
        # Unit 1's loss 1850 − 35 π equals its local lost opportunity 15 (π − 50).
        ("join", 52),
        # Unit 1's average cost, at its output and at its cap.
        ("zero-make-whole", 1850 / 35),
        ("min-make-whole", 1850 / 35),
        ("average-incremental-cost", 50 + 100 / 35.001),
    ],
)
def test_hua_baldick_example_1_matches_derived_prices(rule, price):
    row = settle_hua_baldick_1().rules[rule]
    assert get_prices(row) == approx([price])
    assert row.make_whole == approx(max(1850 - 35 * price, 0), 0.01)
    # The 50 MW unit multiplies the error of the price.
    assert list_lost_opportunities(row) == approx([15 * (price - 50), 50 * price - 600], 0.05)


@functools.cache
def settle_hua_baldick_2():
    ramps = dict.fromkeys(("ramp_up", "ramp_down", "startup_limit", "shutdown_limit"), 60)
    units = [
        build_thermal_unit("1", 100, 60),
        build_thermal_unit("2", 100, 56, no_load=600, **ramps),
    ]
    rules = ["fixed-commitment", "convex-hull", "lp-relaxation", "given:prices=[60,60,64]"]
    return settle_optimum(build_single_bus_case([70, 100, 170], units), rules)


@pytest.mark.parametrize(
    ("rule", "last_price", "lost_opportunities"),
    [
        ("fixed-commitment", 60, [0, 560]),
        ("convex-hull", 65.6, [168, 0]),
        ("given", 64, [120, 160]),  # The paper's aCHP1.
    ],
)
def test_hua_baldick_example_2_matches_tables_4_and_5(rule, last_price, lost_opportunities):
    result = settle_hua_baldick_2()
    assert get_power(result, "2") == approx([0, 60, 100])
    assert get_prices(result.rules[rule]) == approx([60, 60, last_price])
    assert list_lost_opportunities(result.rules[rule]) == approx(lost_opportunities, 0.01)


def test_hua_baldick_example_2_relaxation_depends_on_the_formulation():
    """The paper's aCHP1 gives 64 in the last hour, and gtopt's relaxation 62.8 or 63.08.

    Their ramp constraints are weaker than those here. The relaxation of unit 2 is tight enough to
    give the convex hull prices, as the paper's aCHP2 does.
    """
    assert get_prices(settle_hua_baldick_2().rules["lp-relaxation"]) == approx([60, 60, 65.6])


# Chen, O'Neill and Whitman, talk at the FERC technical conference of 2020, slide 13.

CHEN_SCHEDULE = (20, 25, 30)


def build_chen_case(**changes):
    unit = build_thermal_unit(
        "2",
        35,
        50,
        min_output=20,
        no_load=30,
        startup_costs=build_startup_costs(1000),
        ramp_up=5,
        ramp_down=5,
        startup_limit=22.5,
        shutdown_limit=35,
        min_up=1,
        min_down=1,
    )
    units = [build_thermal_unit("1", 100, 10), evolve(unit, **changes)]
    return build_single_bus_case([95, 100, 130], units)


def test_chen_example_matches_the_lmps():
    result = settle_optimum(build_chen_case(), "fixed-commitment")
    row = result.rules["fixed-commitment"]
    power = get_power(result, "2")
    assert power == approx(CHEN_SCHEDULE)
    assert result.schedule.objective == approx(7340)
    assert get_prices(row) == approx([10, 10, 90])
    profits = (get_prices(row) - 50) * power - 30 - [1000, 0, 0]
    assert profits == approx([-1830, -1030, 1170])
    assert row.units["2"].profit == approx(profits.sum())
    assert row.make_whole == approx(1690)


@pytest.mark.parametrize(
    ("rule", "last_price", "lost_opportunity"),
    [
        ("convex-hull", 276, 365),
        ("average-incremental-cost", 421.883, None),
        ("average-incremental-cost:epsilon=0.1", 410.769, None),
        ("average-incremental-cost:epsilon=1", 338.571, None),
        ("average-incremental-cost:epsilon=10", 276, 365),
    ],
)
def test_chen_example_matches_the_exact_hulls_of_ecp(rule, last_price, lost_opportunity):
    """ECP's own test values. The default `epsilon` is 0.001."""
    (row,) = settle_optimum(build_chen_case(), rule).rules.values()
    assert get_prices(row) == approx([10, 10, last_price], 0.005)
    assert row.make_whole == approx(0)
    if lost_opportunity is not None:
        assert row.lost_opportunity == approx(lost_opportunity, 0.05)


def test_chen_example_matches_the_rounded_aic_of_ecp():
    """ECP's 422 and 730 are the limits as `epsilon` goes to zero."""
    rules = ["average-incremental-cost", "given:prices=[10,10,422]"]
    aic_row, limit_row = settle_optimum(build_chen_case(), rules).rules.values()
    assert get_prices(aic_row) == approx(get_prices(limit_row), 0.5)
    assert limit_row.lost_opportunity == approx(730)
    assert aic_row.lost_opportunity == approx(730, 0.5)


def test_chen_example_matches_the_published_aic_if_the_run_is_indivisible():
    """The talk's 146.33 needs a unit 2 that runs its whole schedule or stays off.

    `average-incremental-cost` also lets it start an hour later, which gives 422. A minimum up time
    and a minimum output at the schedule exclude that.
    """
    indivisible_case = build_chen_case(min_output=CHEN_SCHEDULE, min_up=3)
    (row,) = settle_optimum(indivisible_case, "average-incremental-cost").rules.values()
    prices = get_prices(row)
    assert prices == approx([10, 10, 146.33], 0.01)

    (row,) = settle_optimum(build_chen_case(), f"given:prices={prices.tolist()}").rules.values()
    assert row.lost_opportunity == approx(1138, 0.5)
    assert row.make_whole == approx(0, 0.2)


# Scarf's example, as adapted by Hogan and Ring, "On minimum-uplift pricing for electricity
# markets", 2003, appended table.


@functools.cache
def settle_scarf(demand):
    units = [
        *(build_thermal_unit(f"smokestack {index}", 16, 3, no_load=53) for index in range(6)),
        *(build_thermal_unit(f"high-tech {index}", 7, 2, no_load=30) for index in range(5)),
        *(build_thermal_unit(f"med-tech {index}", 6, 7, min_output=2) for index in range(5)),
    ]
    case = build_single_bus_case([demand], units)
    return settle_optimum(case, ["fixed-commitment", "convex-hull"])


@pytest.mark.parametrize(
    ("demand", "cost", "ip_price", "commitment_payments", "hull_price", "lost_opportunity"),
    [
        (1, 32, 2, 30, 44 / 7, 25.714),
        (10, 65, 7, -5, 44 / 7, 2.143),
        (22, 142, 3, 76, 44 / 7, 3.714),
        (40, 254, 7, -26, 101 / 16, 2.438),
        (61, 388, 3, 205, 101 / 16, 3.875),
        (88, 557, 7, -59, 101 / 16, 2.438),
        (145, 924, 7, -91, 7, 0),
    ],
)
def test_scarf_example_matches_hogan_and_ring(
    demand, cost, ip_price, commitment_payments, hull_price, lost_opportunity
):
    """A unit's commitment price brings its profit to zero, so it equals minus that profit."""
    result = settle_scarf(demand)
    ip_row, hull_row = result.rules.values()
    assert result.schedule.objective == approx(cost)
    assert get_prices(ip_row) == approx([ip_price])
    assert -sum(account.profit for account in ip_row.units.values()) == approx(commitment_payments)
    assert get_prices(hull_row) == approx([hull_price])
    assert hull_row.lost_opportunity == approx(lost_opportunity)


def test_scarf_example_matches_the_commitment_prices_of_oneill():
    """O'Neill, Sotkiewicz, Hobbs, Rothkopf and Stewart, EJOR 164(1), 2005, Table 3."""
    result = settle_scarf(61)
    commitment_prices = {
        (name.split()[0], round(-account.profit, 3))
        for name, account in result.rules["fixed-commitment"].units.items()
        if get_power(result, name)[0] > 1e-6
    }
    assert commitment_prices == {("smokestack", 53), ("high-tech", 23)}


# PJM, "Proposed enhancements to energy price formation", 2017, appendix B, Tables 2 to 7.


def build_quadratic_unit(name, bus, capacity, intercept, step):
    """Approximate the cost `intercept × p + 0.05 p²` by secants of `step` MW.

    At every multiple of `step` below `capacity`, the slope then equals the exact marginal cost.
    """
    outputs = [0, *np.arange(step / 2, capacity, step).tolist(), capacity]
    curve = [CostPoint(output, intercept * output + 0.05 * output**2) for output in outputs]
    return ThermalUnit(name=name, bus=bus, max_output=capacity, cost_curve=curve)


def settle_pjm(load, limits, g1, g3, block_costs):
    """Settle the triangle, with `load` at bus 1. `g1` and `g3` are (capacity, intercept, step)."""
    start = build_startup_costs(100)
    g2, g4 = (
        build_thermal_unit(name, 100, cost, min_output=100, startup_costs=start, bus=bus)
        for name, bus, cost in zip(("G2", "G4"), "23", block_costs, strict=True)
    )
    lines = [
        Line(name=name, source=name[0], target=name[1], susceptance=10, limit=limits.get(name))
        for name in ("12", "13", "23")
    ]
    case = Case(
        horizon=Horizon(1),
        balances=[Balance("energy:1", load), Balance("energy:2", 0), Balance("energy:3", 100)],
        units=[build_quadratic_unit("G1", "1", *g1), g2, build_quadratic_unit("G3", "3", *g3), g4],
        network=Network(lines=lines),
    )
    result = settle_optimum(case, ["fixed-commitment", "fast-start"])
    dispatch = [get_power(result, unit.name)[0] for unit in case.units]
    return dispatch, *result.rules.values()


def test_pjm_example_1_matches_tables_2_to_4():
    dispatch, lmp_row, fast_start_row = settle_pjm(
        600, {"13": 50}, (500, 20, 25), (1000, 20, 25), (75, 40)
    )
    assert dispatch == approx([475, 100, 125, 0])
    assert get_prices(lmp_row) == approx([67.5, 50, 32.5])
    assert get_prices(fast_start_row) == approx([117, 76, 35])
    assert lmp_row.units["G2"].make_whole == approx(2600)
    assert fast_start_row.units["G2"].make_whole == approx(0)


def test_pjm_example_2_matches_tables_5_to_7():
    """G1 is at its capacity and line 1–2 at its limit, so the LMPs are a ray.

    PJM reports its end (75, −15, 30), where G2 needs 2,600.
    """
    dispatch, lmp_row, fast_start_row = settle_pjm(
        650, {"12": 100}, (450, 30, 2), (250, 20, 4), (10, 10)
    )
    assert dispatch == approx([450, 100, 100, 100])
    prices = get_prices(lmp_row)
    ray_length = prices[0] - 75
    assert ray_length >= -0.051  # G1's last secant is 0.05 below its marginal cost at capacity.
    assert prices == approx([75 + ray_length, -15 - ray_length, 30])
    assert lmp_row.units["G2"].make_whole == approx(2600 + 100 * ray_length)
    assert get_prices(fast_start_row) == approx([69.8, 11, 40.4])
    assert fast_start_row.units["G2"].make_whole == approx(0)


@pytest.mark.parametrize(
    ("rule", "price", "tolerance"),
    [
        ("aelmp", 231.7, 0.1),
        ("aelmp:include_offline=false", 274.3, 0.1),
        # Derived: Y's marginal cost above 100 MW, and X's average cost at its capacity.
        ("fixed-commitment", 241, 1e-3),
        ("convex-hull", 41_360 / 180, 1e-3),
    ],
)
def test_aelmp_example_matches_unitcommitment_jl(rule, price, tolerance):
    """The market and the two AELMP values are those of that package's test `aelmp_simple`."""
    offers = {
        "W": (0, [(0, 0), (200, 10_000), (230, 11_590), (260, 13_270)]),
        "X": (30_000, [(100, 6000), (140, 8600), (180, 11_360)]),
        "Y": (5000, [(50, 10_000), (100, 21_050), (150, 33_100)]),
    }
    units = [
        ThermalUnit(
            name=name,
            min_output=points[0][0],
            max_output=points[-1][0],
            cost_curve=[CostPoint(*point) for point in points],
            startup_costs=build_startup_costs(startup_cost),
        )
        for name, (startup_cost, points) in offers.items()
    ]
    result = settle_optimum(build_single_bus_case([365], units), rule)
    (row,) = result.rules.values()
    assert result.schedule.objective == approx(40_525)
    assert get_prices(row) == approx([price], tolerance)


def test_eldridge_example_matches_appendix_a2():
    """Eldridge, O'Neill and Hobbs, EPRG working paper 1840, 2018. The price 15 is gtopt's value."""
    blocks = [build_thermal_unit(f"block {index}", 25, 15, min_output=25) for index in range(5)]
    units = [*blocks, build_thermal_unit("base", 125, 10), build_thermal_unit("peaker", 125, 25)]
    case = build_single_bus_case([225.5], units)
    result = settle_optimum(case, ["fixed-commitment", "lp-relaxation"])
    lmp_row, relaxation_row = result.rules.values()
    assert sum(get_power(result, block.name) for block in blocks) == approx([4 * 25])
    assert get_prices(lmp_row) == approx([25])
    assert lmp_row.lost_opportunity == approx(250)
    assert get_prices(relaxation_row) == approx([15])
