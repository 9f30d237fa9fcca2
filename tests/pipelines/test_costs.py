"""Each kind of cost is reported under its own name. Expected values are worked out by hand."""

import pytest
from attrs import evolve

import steadyprice
from steadyprice import Pipeline, check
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
    Network,
    RenewableUnit,
)
from support.commands import make_cli_runner
from support.recovery import make_thermal_unit

PIPELINE = Pipeline(recovery="augmented-lagrangian", workers=1)
TIE_LINE = Line(
    name="Tie", source="north", target="south", susceptance=10, limit=60, overload_cost=500
)
OVERLOADED = Case(
    horizon=Horizon(2),
    balances=[
        Balance("energy:north", 0),
        Balance("energy:south", (100, 130), Mismatch(shortage_cost=3000)),
    ],
    units=[make_thermal_unit("Coal", 0, 120, 0, 20, bus="north")],
    network=Network(lines=[TIE_LINE]),
)
OVERLOADED_COSTS = {"generation": 4400, "overload": 50_000, "unserved energy": 30_000}


def build_case(*, demand=50, mismatch=None, min_output=0, units=(), balances=(), budget=None):
    """Return one period of 2 h, with a 100 MW generator at 20 per MWh."""
    draws = [Draw("co2", 1.0)] if budget else []
    generator = RenewableUnit(name="G", min_output=min_output, max_output=100, cost=20, draws=draws)
    return Case(
        horizon=Horizon(1, 2.0),
        balances=[Balance("energy", demand, mismatch or Mismatch()), *balances],
        units=[generator, *units],
        couplings=[budget] if budget else [],
    )


CASES = {
    "overload": (OVERLOADED, OVERLOADED_COSTS),
    "link": (
        evolve(
            OVERLOADED,
            network=Network(
                links=[Link(name="L", source="north", target="south", max_flow=200, cost=2)]
            ),
        ),
        {"generation": 4400, "link": 440, "unserved energy": 30_000},
    ),
    "surplus": (
        build_case(min_output=60, mismatch=Mismatch(surplus_cost=5)),
        {"generation": 2400, "surplus energy": 100},
    ),
    "quadratic": (
        build_case(mismatch=Mismatch(quadratic=2)),
        {"generation": 1600, "unserved energy": 200},
    ),
    "reserve": (
        build_case(balances=[Balance("reserve", 10, Mismatch(shortage_cost=7))]),
        {"generation": 2000, "reserve shortfall": 140},
    ),
    "budget limit": (
        build_case(budget=Budget(name="co2", limit=80, penalty=3)),
        {"generation": 2000, "co2 budget excess": 60},
    ),
    "budget minimum": (
        build_case(budget=Budget(name="co2", minimum=110, penalty=3)),
        {"generation": 2000, "co2 budget shortfall": 30},
    ),
    "flexible demand": (
        build_case(units=[FlexibleDemand(name="smelter", max_demand=10, value=45)]),
        {"generation": 2400, "flexible demand": -900},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_costs_are_itemized_and_add_up_to_the_objective(name):
    case, expected = CASES[name]
    result = steadyprice.solve(case, PIPELINE)
    assert result.schedule.costs == pytest.approx(expected, rel=1e-5)
    assert sum(result.schedule.costs.values()) == pytest.approx(result.schedule.objective)
    assert check(case, result)


def test_costs_of_a_stabilized_schedule_include_the_demand_shift():
    """S(u) = (u₂ − u₁)² / 100 charges 25 δ² to move δ MWh, which saves 80 δ. So δ is 1.6."""
    units = [make_thermal_unit("Base", 0, 150, 0, 20), make_thermal_unit("Peak", 0, 100, 0, 100)]
    case = Case(horizon=Horizon(2), balances=[Balance("energy", (100, 200))], units=units)
    result = steadyprice.solve(case, evolve(PIPELINE, stabilizers=["squared-jump:alpha=0.01"]))
    assert result.schedule.costs == pytest.approx({"generation": 10_000})
    expected = {"generation": 10_000 - 128, "demand shift": 64}
    assert result.stabilized_schedule.costs == pytest.approx(expected, rel=1e-4)


def test_costs_of_a_roll_cover_all_windows():
    result = steadyprice.roll(OVERLOADED, PIPELINE, window=1)
    assert result.schedule.costs == pytest.approx(OVERLOADED_COSTS)


def test_sweep_gives_the_largest_system_wide_shift():
    """Each of the two buses moves 5 MW out of the expensive period."""
    result = steadyprice.sweep(OVERLOADED, Pipeline(stabilizers=["tv"], workers=1), [5.0])
    assert result.sweep[0].largest_shift == pytest.approx(10, rel=1e-4)


def test_check_names_a_misattributed_cost():
    result = steadyprice.solve(OVERLOADED, PIPELINE)
    schedule = evolve(result.schedule, costs={"generation": 54_400, "unserved energy": 30_000})
    violations = check(OVERLOADED, evolve(result, schedule=schedule)).violations
    assert 'costs["overload"] is stated as 0, but is 50000' in violations


def test_costs_are_listed_apart_in_every_output(capsys, tmp_path):
    cli = make_cli_runner(capsys)
    case_file = tmp_path / "case.json"
    directory = tmp_path / "out"
    steadyprice.write_case(OVERLOADED, case_file)
    expected = "generation 4,400.00; overload 50,000.00; unserved energy 30,000.00"
    options = ["--recovery", "augmented-lagrangian", "--out", directory]
    assert expected in cli("solve", case_file, *options).stdout
    assert expected in cli("check", case_file, directory).stdout
    assert expected in repr(steadyprice.read_result(directory))
    rows = [line.split(",") for line in (directory / "costs.csv").read_text().splitlines()[1:]]
    assert {kind: float(cost) for kind, cost in rows} == pytest.approx(OVERLOADED_COSTS)
    report = (directory / "report.html").read_text("utf-8")
    assert ">overload<" in report
    assert "a rent of 110,000" in report  # 500 per MWh on 100 and 120 MW.
    assert ">110,000<" in report
