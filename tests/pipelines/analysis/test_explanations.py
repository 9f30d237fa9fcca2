"""Explanation sentences, and their agreement with the market's marginal response."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, read_case, read_result, solve, write_result
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    Draw,
    FlexibleDemand,
    Horizon,
    Line,
    Link,
    Mismatch,
    Nesting,
    Network,
    RenewableUnit,
    ReserveOffer,
    StartupCost,
    StorageUnit,
)
from support.data import get_data_path
from support.markets import (
    build_degenerate_market,
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
    compute_enumerated_outputs,
)

EXPLAIN = Pipeline(explain=True, workers=1)
BASE = build_thermal_unit("base", 100, 20)


def explain_price(case, period, series="energy", **settings):
    result = solve(case, evolve(EXPLAIN, **settings))
    for explanation in result.explanations:
        assert sum(part.amount for part in explanation.parts) == pytest.approx(
            explanation.price, abs=1e-9
        )
    return next(
        entry.sentence
        for entry in result.explanations
        if (entry.series, entry.period) == (series, period)
    )


def build_peaker(**fields):
    return build_thermal_unit(
        "CT-4", 40, 98.4, min_output=40, startup_costs=[StartupCost(0, 1420)], **fields
    )


def test_explanation_itemizes_startup_cost():
    case = build_single_bus_case([50, 120, 50], [BASE, build_peaker()])
    case = evolve(case, horizon=Horizon(3, labels=["16:00", "17:00", "18:00"]))
    assert explain_price(case, 2) == (
        "133.90 at 17:00: marginal unit CT-4 runs for this hour only; "
        "98.40 of running cost and 35.50 of start-up."
    )


STORE = StorageUnit(name="S", max_level=99, max_charge=99, max_discharge=99, charge_efficiency=0.8)
CASES = {
    "212.30 in period 1: marginal unit CT-4 runs in periods 1 and 2; 98.40 of running cost, 35.50 "
    "of "
    "start-up and 78.40 from its minimum up time in period 2.": (
        build_single_bus_case([120, 70, 50], [BASE, build_peaker(min_up=2)]),
        1,
    ),
    "80.00 in period 2: marginal unit slow raises its output; 50.00 of running cost and 30.00 "
    "from its "
    "ramp in period 1.": (
        build_single_bus_case(
            [50, 130],
            [BASE, build_thermal_unit("slow", 99, 50, ramp_up=10, forced=True, initial_on=True)],
        ),
        2,
    ),
    "25.00 in period 2: marginal unit S supplies it from storage; "
    "25.00 from stored energy in period 1.": (
        build_single_bus_case([50, 120], [BASE, STORE]),
        2,
    ),
    "70.00 in period 1: marginal unit mill takes less; 70.00 of forgone value.": (
        build_single_bus_case([90], [BASE, FlexibleDemand(name="mill", max_demand=30, value=70)]),
        1,
    ),
    "-5.00 in period 1: marginal unit wind supplies it; -5.00 of running cost.": (
        build_single_bus_case([90], [BASE, RenewableUnit(name="wind", max_output=200, cost=-5)]),
        1,
    ),
    "3,000.00 in period 3: more demand would go unserved; 3,000.00 of shortage cost.": (
        build_degenerate_market(),
        3,
    ),
}


@pytest.mark.parametrize("sentence", CASES, ids=range(len(CASES)))
def test_explanation_sentence_names_cause(sentence):
    assert explain_price(*CASES[sentence]) == sentence


def test_explanation_reports_non_unique_price_and_last_mwh():
    assert explain_price(build_degenerate_market(), 1).endswith("from the price not being unique.")
    full = explain_price(build_single_bus_case([100], [BASE]), 1)
    assert (
        "nothing can supply more; for the last MWh, marginal unit base raises its output; 20.00"
        in full
    )


def test_reserve_explanation_includes_opportunity_cost():
    case = build_single_bus_case(
        [90], [BASE, build_thermal_unit("dear", 100, 50, reserve=None)], reserve=30.0
    )
    assert explain_price(case, 1, "reserve") == (
        "30.00 in period 1: marginal unit base lowers its output; -20.00 of running cost and "
        "50.00 from the shadow price of energy."
    )


def test_explanation_names_periods_linked_by_stabilizer():
    case = build_single_bus_case(
        [95, 102, 90], [BASE, build_thermal_unit("dear", 100, 50)], mismatch=Mismatch()
    )
    sentence = explain_price(case, 2, stabilizers="tv:alpha=50")
    assert sentence.startswith("20.00 in period 2: marginal unit base raises its output")
    assert "Through the stabilizer, it shares its price with periods 1 and 3" in sentence


def test_shared_with_lists_all_periods_of_plateau():
    case = build_single_bus_case(
        [90, 102, 101, 180, 20], [BASE, build_thermal_unit("dear", 100, 50)]
    )
    result = solve(case, evolve(EXPLAIN, stabilizers="tv:alpha=[10,10,0,0]"))
    np.testing.assert_allclose(result.prices["energy"], [20, 20, 20, 50, 20], atol=1e-3)
    assert [explanation.shared_with for explanation in result.explanations] == [
        (2, 3),
        (1, 3),
        (1, 2),
        (),
        (),
    ]


def build_three_bus_case(network):
    demands = {"a": 0.0, "b": 0.0, "c": 90.0}
    return Case(
        horizon=Horizon(1),
        balances=[Balance(f"energy:{bus}", demand) for bus, demand in demands.items()],
        units=[
            build_thermal_unit("A", 200, 20, bus="a"),
            build_thermal_unit("B", 200, 50, bus="b"),
        ],
        network=network,
    )


def test_explanation_includes_congestion_component():
    lines = [
        Line(name=a + b, source=a, target=b, susceptance=1, limit=50 if a + b == "ac" else None)
        for a, b in ("ab", "bc", "ac")
    ]
    case = build_three_bus_case(Network(lines=lines))
    assert explain_price(case, 1, "energy:c") == (
        "80.00 in period 1: marginal unit B raises its output (200%), while unit A supplies less; "
        "50.00 of running cost and 30.00 of congestion on line ac."
    )
    assert explain_price(case, 1, "energy:a").endswith(
        "this LMP includes -60.00 of congestion on line ac."
    )


def test_explanation_includes_link_losses():
    link = Link(name="K", source="a", target="c", max_flow=500, efficiency=0.8)
    assert explain_price(build_three_bus_case(Network(links=[link])), 1, "energy:c") == (
        "25.00 in period 1: marginal unit A raises its output; 20.00 of running cost and "
        "5.00 from the network."
    )


@pytest.mark.parametrize(
    ("name", "period", "sentence"),
    [
        ("hua-baldick-1", 1, "unit G2 runs for this hour only; 10.00 of running cost and 2.00 of "),
        ("hua-baldick-2", 3, "6.00 of no-load cost and 3.60 from its ramp in period 2."),
        ("scarf-61", 1, "runs for this hour only; 3.00 of running cost and 3.31 of no-load cost."),
    ],
)
def test_explanations_match_textbook_cases(name, period, sentence):
    assert sentence in explain_price(read_case(get_data_path(f"textbook/{name}.json")), period)


@pytest.mark.parametrize(("seed", "buses"), [(0, 1), (1, 1), (2, 3), (3, 3)])
def test_explanation_matches_finite_difference_of_enumerated_optimum(seed, buses):
    case = build_random_market(seed, buses=buses, min_up=2.0, startup_costs=[StartupCost(0, 300)])
    result = solve(case, EXPLAIN)
    before = compute_enumerated_optimum(case)
    step = 1e-3
    for explanation in [
        entry
        for entry in result.explanations
        if entry.series in case.series[:2] and entry.period == 2
    ]:
        row = case.series.index(explanation.series)
        raised_demand = case.demand[row] + step * (np.arange(3) == 1)
        balances = [
            evolve(b, demand=raised_demand) if b.name == explanation.series else b
            for b in case.balances
        ]
        raised = evolve(case, balances=balances)
        rate = (compute_enumerated_optimum(raised) - before) / (step * case.horizon.hours)
        assert sum(
            part.amount for part in explanation.parts if part.kind != "rest"
        ) == pytest.approx(rate, abs=0.02)
        if explanation.series == "energy":
            shares = {setter.name: setter.share for setter in explanation.setters}
            before_mw = compute_enumerated_outputs(case)
            after_mw = compute_enumerated_outputs(raised)
            for name, outputs in after_mw.items():
                increase_mw = outputs[1] - before_mw[name][1]
                assert increase_mw / step == pytest.approx(shares.get(name, 0), abs=1e-3)


def test_explanations_round_trip_and_fill_setters_table(tmp_path):
    result = solve(build_single_bus_case([50, 120, 50], [BASE, build_peaker()]), EXPLAIN)
    write_result(result, tmp_path)
    assert read_result(tmp_path).explanations == result.explanations
    table = result.to_pandas()["setters"]
    np.testing.assert_allclose(table.groupby("period").amount.sum(), result.prices["energy"])
    assert table.setter.tolist() == ["base", "CT-4", "CT-4", "base"]
    assert (tmp_path / "setters.csv").exists()


def build_emission_cap_case():
    units = [
        build_thermal_unit(name, 100, cost, draws=[Draw("co2", rate)])
        for name, cost, rate in (("coal", 20, 1.0), ("gas", 50, 0.4))
    ]
    budget = Budget(name="co2", limit=110, measure="t")
    return evolve(build_single_bus_case([80, 40], [BASE]), units=units, couplings=[budget])


def test_budget_price_is_energy_component_and_has_marginal_units():
    result = solve(build_emission_cap_case(), evolve(EXPLAIN, ranges=True))
    energy, _, co2, _ = result.explanations
    costs = {"coal": {"running cost": 20, "co2": 50}, "gas": {"running cost": 50, "co2": 20}}
    shares = {setter.name: setter.share for setter in energy.setters if setter.share > 0}
    assert {part.cause for part in energy.parts} == {"running cost", "co2"}
    for part in energy.parts:
        weight = shares[part.setter] / sum(shares.values())
        assert part.amount == pytest.approx(weight * costs[part.setter][part.cause], abs=1e-3)
    assert co2.sentence.startswith("50.00 in period 1: marginal unit coal lowers its output")
    assert co2.sentence.endswith('Through the budget "co2", it shares its price with period 2.')
    assert "while unit gas replaces the energy" in co2.sentence
    assert result.explanations[3].shared_with == (1,)
    price_range = result.price_ranges["co2"]
    np.testing.assert_allclose([price_range.low, price_range.high], 50, atol=0.01)


def test_nested_reserve_price_is_set_by_higher_quality_offer():
    offers = [ReserveOffer(series="fast", price=7)]
    case = Case(
        horizon=Horizon(1),
        balances=[Balance("energy", 50), Balance("fast", 5), Balance("slow", 20)],
        units=[build_thermal_unit("A", 100, 20, reserve=None, reserves=offers, forced=True)],
        couplings=[Nesting(name="fast", counts_toward="slow")],
    )
    assert explain_price(case, 1, "slow") == (
        "7.00 in period 1: marginal unit A frees capacity for it; 7.00 of reserve offer."
    )
