"""Settling the schedules that Egret solved, against its objective and its LMPs."""

import copy
import json
import logging

import numpy as np
import pytest

from steadyprice import InputError, Pipeline, read_case, settle_schedule
from steadyprice_formats.egret import EgretReader
from support.formats import (
    generate_egret_document,
    make_services_document,
    make_time_series,
    read_document,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::steadyprice.CaseWarning", "ignore::DeprecationWarning:egret"
)
PIPELINE = Pipeline(workers=1, max_iterations=1, rules=["fixed-commitment"])
THERMAL_NAMES = ("g0", "g1", "g2", "g3")


def solve_document(document, gap=1e-9, **options):
    """Return the ModelData with Egret's solution."""
    models = pytest.importorskip("egret.models.unit_commitment")
    from egret.data.model_data import ModelData

    logging.getLogger("egret").setLevel(logging.ERROR)
    return models.solve_unit_commitment(
        ModelData(json.loads(json.dumps(document))),
        "highs",
        solver_tee=False,
        solver_options={"mip_rel_gap": gap},
        ptdf_options={"lazy": False},
        **options,
    )


def settle_file(model_data, directory):
    """Settle Egret's result file, which is also the case."""
    path = directory / "solved.json"
    model_data.write(str(path))
    return settle_schedule(read_case(path), path, pipeline=PIPELINE)


@pytest.fixture(scope="module")
def document():
    return generate_egret_document(4)


@pytest.fixture(scope="module")
def solution(document):
    return solve_document(document)


@pytest.fixture(scope="module")
def case(document, tmp_path_factory):
    return read_document(tmp_path_factory.mktemp("case"), document)


@pytest.fixture(scope="module")
def result(solution, tmp_path_factory):
    return settle_file(solution, tmp_path_factory.mktemp("solved"))


def test_result_file_settles_at_egrets_total_cost(solution, result):
    elements = solution.data["elements"]
    schedule = result.schedule
    assert schedule.objective == pytest.approx(solution.data["system"]["total_cost"], rel=1e-8)
    assert schedule.max_adjustment < 1e-6
    mismatch = np.array([bus["p_balance_violation"]["values"] for bus in elements["bus"].values()])
    total_mismatch = sum(schedule.mismatch[f"energy:{bus}"] for bus in elements["bus"])
    assert total_mismatch == pytest.approx(mismatch.sum(axis=0), abs=1e-5)
    # Equal penalties leave the bus of a mismatch open, and with it the flows on lines.
    is_balanced = ~mismatch.round(6).any(axis=0)
    assert 0 < is_balanced.sum() < len(is_balanced)
    for name, branch in (elements["branch"] | elements["dc_branch"]).items():
        expected = np.array(branch["pf"]["values"])[is_balanced]
        assert schedule.flows[name][is_balanced] == pytest.approx(expected, abs=1e-5)
    for name in THERMAL_NAMES:
        expected = elements["generator"][name]["reserve_supplied"]["values"]
        assert schedule.units[name]["reserve"] == pytest.approx(expected, abs=1e-5)
    assert np.any(schedule.units["battery"]["power"])
    assert np.any(schedule.units["g0 (load)"]["power"])


def test_fixed_commitment_prices_are_egrets_lmps(document, solution, result):
    fixed_document = copy.deepcopy(document)
    for name in THERMAL_NAMES:
        commitment = solution.data["elements"]["generator"][name]["commitment"]
        fixed_document["elements"]["generator"][name]["fixed_commitment"] = commitment
    for branch in fixed_document["elements"]["branch"].values():
        branch |= {"angle_diff_min": -90, "angle_diff_max": 90}
    relaxation = solve_document(
        fixed_document, relaxed=True, network_constraints="btheta_power_flow"
    )
    buses = relaxation.data["elements"]["bus"]
    prices = result.rules["fixed-commitment"].prices
    reserve_price = np.array(relaxation.data["system"]["reserve_price"]["values"])
    assert reserve_price.any()
    assert prices["reserve"] == pytest.approx(reserve_price, abs=1e-4)
    for name, bus in buses.items():
        # The demand is also in Egret's reserve constraint, whose dual its lmp omits.
        expected = bus["lmp"]["values"] + reserve_price
        assert prices[f"energy:{name}"] == pytest.approx(expected, abs=1e-4)


def test_regulating_units_have_egrets_costs(tmp_path):
    document = make_services_document(1)
    solution = solve_document(document, gap=0.3)
    case = read_document(tmp_path, document)
    units = EgretReader().convert_schedule(solution, case).units
    for name in THERMAL_NAMES:
        generator = solution.data["elements"]["generator"][name]
        expected = sum(
            sum(generator[key]["values"]) for key in ("commitment_cost", "production_cost")
        )
        series = {"regulating": np.zeros(6)} | units[name]
        audit = case.unit(name).audit(series, case.horizon)
        assert audit.violations == ()
        assert audit.cost == pytest.approx(expected, rel=1e-7)
    assert any(np.any(series.get("regulating")) for series in units.values())


def test_ancillary_services_settle_as_egret_assigned_them(tmp_path):
    solution = solve_document(make_services_document(0))
    schedule = settle_file(solution, tmp_path).schedule
    assert schedule.objective == pytest.approx(solution.data["system"]["total_cost"], rel=1e-7)
    total_reserve = 0.0
    for name, generator in solution.data["elements"]["generator"].items():
        for key in (key for key in schedule.units[name] if key.startswith("reserve:")):
            service = key.removeprefix("reserve:").partition("@")[0]
            expected = generator[f"{service}_supplied"]["values"]
            assert schedule.units[name][key] == pytest.approx(expected, abs=1e-5)
            total_reserve += sum(expected)
    assert total_reserve > 0


def test_live_model_data_settles_like_its_file(case, solution, result):
    actual = settle_schedule(case, solution, pipeline=PIPELINE)
    assert actual.schedule.objective == pytest.approx(result.schedule.objective, rel=1e-9)


def test_reserve_is_read_under_its_former_key(case, solution):
    data = copy.deepcopy(solution.data)
    generator = data["elements"]["generator"]["g0"]
    del generator["reserve_supplied"]
    generator["rg"] = make_time_series([500] * 6)
    with pytest.raises(InputError, match=r'unit "g0": .*reserve'):
        settle_schedule(case, data)


def test_unsolved_file_is_refused(case, document, tmp_path):
    (tmp_path / "day.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"day\.json: the Egret data are not solved"):
        settle_schedule(case, tmp_path / "day.json")


@pytest.mark.parametrize(
    ("kind", "name", "key", "value", "message"),
    [
        ("generator", "g1", "commitment", 0.5, '"g1": commitment is 0.5 in period 2.*relaxation'),
        ("generator", "g1", "pg", 99, 'unit "g1": .*99.* period 2'),
        ("generator", "g1", "pg", "high", r'generator "g1": pg\.values is "high" in entry 2'),
        ("load", "city", "p_load", 5, "another case: its load in period 2"),
    ],
)
def test_invalid_value_is_refused(case, solution, kind, name, key, value, message):
    data = copy.deepcopy(solution.data)
    data["elements"][kind][name][key]["values"][1] = value
    with pytest.raises(InputError, match=message):
        settle_schedule(case, data)


def test_solution_with_another_period_length_is_refused(case, solution):
    data = copy.deepcopy(solution.data)
    data["system"]["time_period_length_minutes"] = 15
    with pytest.raises(InputError, match=r"the solution has 6 periods of 0\.25 h"):
        settle_schedule(case, data)
