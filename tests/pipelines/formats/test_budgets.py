"""The fuel supplies and security constraints of Egret, and the daily limits of UCJL."""

import logging

import pytest

from steadyprice import CaseWarning, InputError, Pipeline, check, solve
from steadyprice.formulation import load_highs
from steadyprice.recovery import Market
from support.data import get_data_path, read_expected_values
from support.formats import (
    generate_egret_document,
    make_time_series,
    read_document,
    read_without_warnings,
    solve_highs_model,
    solve_milp,
    solve_with_egret,
)

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")


@pytest.mark.parametrize("name", ["tiny_uc_2", "tiny_uc_tc_5"])
def test_published_file_has_egrets_optimum(name):
    case = read_without_warnings(get_data_path(f"egret/{name}.json"))
    stored = read_expected_values()["egret_stored_optimum"]
    assert solve_milp(case, gap=1e-7) == pytest.approx(stored[name], rel=1e-6)
    result = solve(case, Pipeline(recovery="augmented-lagrangian:polish=false", workers=1))
    assert [oracle.name for oracle in result.pipeline.oracles] == ["dp"]
    assert result.status == "converged"
    relaxed = solve_highs_model(load_highs(Market.of(case).formulation.relaxed()))
    assert relaxed * (1 - 2e-6) <= result.bound <= stored[name]
    assert not check(case, result).violations


def make_budget_document(seed):
    """Return the ring with a fuel supply, and a hard and a soft security constraint."""
    document = generate_egret_document(seed)
    elements = document["elements"]
    thermal = {
        name: record
        for name, record in elements["generator"].items()
        if record["generator_type"] == "thermal"
    }
    for index, generator in enumerate(thermal.values()):
        min_down = generator["min_down_time"]
        points = [[10, 60], [40, 200 + 10 * index], [80, 560]]
        generator.pop("startup_cost", None)
        generator.pop("p_cost", None)
        generator |= {
            "p_fuel": {"data_type": "fuel_curve", "values": points},
            "startup_fuel": [[min_down, 20], [min_down + 2, 45]],
            "fuel_cost": 2 + index,
            **({"fuel_supply": "pipe"} if index < 2 else {}),
        }
    hours = document["system"]["time_period_length_minutes"] / 60
    available = make_time_series([1e100, 1e100, *(hours * rate for rate in (420, 380, 330, 330))])
    supply = {"fuel_supply_type": "instantaneous", "fuel_available": available}
    first, second, third, *_ = thermal
    weights = {"generator": {first: 1, third: make_time_series([-0.5] * 3 + [-1] * 3)}}
    weights["storage"] = dict.fromkeys(elements["storage"], 0.7)
    elements["fuel_supply"] = {"pipe": supply}
    elements["security_constraint"] = {
        name: {
            "security_constraint_type": "pg",
            "coefs": {"data_type": "coefs", "values": values},
            **bounds,
        }
        for name, values, bounds in (
            ("soft", weights, {"lower_bound": -5, "upper_bound": 5, "violation_penalty": 9}),
            (
                "pipe",
                {"generator": {second: 1}},
                {"upper_bound": make_time_series([900] * 5 + [30])},
            ),
        )
    }
    return document


def test_fuel_and_security_constraints_match_egret(tmp_path, caplog):
    caplog.set_level(logging.ERROR, "egret")
    document = make_budget_document(0)
    cost = solve_milp(read_document(tmp_path, document))
    assert cost == pytest.approx(solve_with_egret(tmp_path / "case.json"), rel=1e-6)
    for feature in ("fuel-limits", "security-constraints"):
        reduced_case = read_document(tmp_path, document, ignore=[feature])
        assert reduced_case.ignored == (feature,)
        assert solve_milp(reduced_case) < cost - 1


def test_unknown_name_gets_a_suggestion(tmp_path):
    document = make_budget_document(0)
    name, generator = next(iter(document["elements"]["generator"].items()))
    generator["fuel_supply"] = "pip"
    with pytest.warns(CaseWarning, match='no fuel_supply "pip". Did you mean "pipe"'):
        read_document(tmp_path, document)
    table = document["elements"]["security_constraint"]["soft"]["coefs"]["values"]
    table["generator"][f"{name}x"] = 1
    with pytest.raises(InputError, match=f'"soft".*no generator in service. Did you mean "{name}"'):
        read_document(tmp_path, document)


def test_daily_energy_limit_applies_per_day(tmp_path):
    def make_generator(rate):
        return {
            "Bus": "a",
            "Production cost curve (MW)": [0, 30],
            "Production cost curve ($)": [0, 30 * rate],
            "Initial status (h)": 1,
            "Initial power (MW)": 0,
        }

    document = {
        "Parameters": {"Time (h)": 36},
        "Buses": {"a": {"Load (MW)": 10}},
        "Generators": {
            "g": make_generator(2) | {"Maximum daily energy (MWh)": 200},
            "h": make_generator(7),
        },
    }
    result = solve(read_document(tmp_path, document))
    assert result.bound == pytest.approx(200 * 2 + 40 * 7 + 120 * 2)
    assert result.prices["daily energy:g"] == pytest.approx([5] * 24 + [0] * 12, abs=1e-4)
    assert "does not read it" in result.simplifications[0]
    assert solve(read_document(tmp_path, document, ignore=["daily-limits"])).bound == pytest.approx(
        720
    )
