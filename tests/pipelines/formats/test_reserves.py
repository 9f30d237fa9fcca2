"""The reserves of Egret and UnitCommitment.jl, against those tools' own models."""

import logging

import highspy
import numpy as np
import pytest
from attrs import asdict, evolve
from hypothesis import assume, given
from hypothesis import strategies as st

import steadyprice
from steadyprice import InfeasibleError, Pipeline
from steadyprice.formulation import load_highs
from steadyprice.protocols import values_of
from steadyprice.recovery import Market
from steadyprice.testing import check_oracle
from steadyprice_dp import DynamicProgramme
from steadyprice_formats.units.flexiramp import FlexirampUnit
from steadyprice_formats.units.service import Service, ServiceUnit
from support.formats import (
    Sampler,
    generate_egret_document,
    make_services_document,
    read_document,
    solve_highs_model,
    solve_milp,
    solve_with_egret,
)
from support.hydro import solve_unit
from support.rolling import roll_unit
from support.thermal import solve_by_milp, thermal_problems

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")


def solve_and_audit(case):
    """Return the MILP's optimum, and assert that each unit's audit confirms its schedule."""
    market = Market.of(case)
    solver = load_highs(market.formulation)
    cost = solve_highs_model(solver)
    values = np.split(solver.getSolution().col_value, np.cumsum([p.size for p in market.parts]))
    for unit, part, unit_values in zip(case.units, market.parts, values, strict=False):
        audit = unit.audit(part.schedule_of(unit_values), case.horizon)
        assert audit.violations == ()
        assert audit.cost == pytest.approx(part.cost_of(unit_values), abs=1e-3)
    return cost


@pytest.mark.parametrize("seed", range(3))
def test_ancillary_services_optimum_matches_egret(tmp_path, caplog, seed):
    caplog.set_level(logging.ERROR, "egret")
    case = read_document(tmp_path, make_services_document(seed))
    assert solve_and_audit(case) == pytest.approx(
        solve_with_egret(tmp_path / "case.json"), rel=1e-6
    )
    assert type(case.units[0]).__name__ == ("ServiceUnit" if seed % 2 else "ThermalUnit")


def test_ignoring_the_services_reads_the_file_as_if_it_had_none(tmp_path):
    case = read_document(tmp_path, make_services_document(1), ignore=["ancillary-services"])
    expected = read_document(tmp_path, generate_egret_document(1))
    assert (case.units, case.balances, case.couplings) == (expected.units, expected.balances, ())
    assert case.ignored == ("ancillary-services",)


def make_flexiramp_document(seed):
    sampler = Sampler(seed)

    def draw_unit(rate):
        on = sampler.draw_choice(True, False)
        return {
            "Bus": "a",
            "Production cost curve (MW)": [20, 70],
            "Production cost curve ($)": [300 + 20 * rate, 300 + 70 * rate],
            "Initial status (h)": 5 if on else -5,
            "Initial power (MW)": 35 * on,
            "Reserve eligibility": ["flex"],
            **{f"{name} limit (MW)": sampler.draw_uniform(22, 45) for name in LIMIT_NAMES},
        }

    product = {"Type": "flexiramp", "Amount (MW)": sampler.draw_uniform(10, 45, 5), PENALTY_KEY: 40}
    return {
        "Parameters": {"Version": "0.3", "Time horizon (h)": 5},
        "Buses": {"a": {"Load (MW)": sampler.draw_uniform(45, 130, 5)}},
        "Generators": {f"g{rate}": draw_unit(rate) for rate in (10, 20, 35)},
        "Reserves": {"flex": product},
    }


LIMIT_NAMES = ("Ramp up", "Ramp down", "Startup", "Shutdown")
PENALTY_KEY = "Shortfall penalty ($/MW)"


def solve_wang_hobbs_model(document):
    """Equations (17) to (29) of their paper of 2016, as UnitCommitment.jl writes them."""
    model = highspy.Highs()
    steps = range(5)
    low = 20
    high = 70
    model.silent()
    require = model.addConstr
    add_variable = model.addVariable
    supply = [add_variable(0, 1e3, 1000) for _ in steps]
    ramp_totals = [[add_variable(0, 1e3, 40) for _ in steps] for _ in range(2)]
    for unit in document["Generators"].values():
        ru, rd, su, sd = (unit[f"{name} limit (MW)"] for name in LIMIT_NAMES)
        first, last = unit["Production cost curve ($)"]
        rate = (last - first) / (high - low)
        was_on = int(unit["Initial status (h)"] > 0)
        on = [model.addBinary(first - rate * low) for _ in steps] + [was_on]
        power = [add_variable(0, high, rate) for _ in steps] + [unit["Initial power (MW)"]]
        max_available = [add_variable(0, high) for _ in steps]
        for t in steps:
            u = on[t]
            previous_u = on[t - 1]
            p = power[t]
            up = add_variable(-1e3, 1e3)
            down = add_variable(-1e3, 1e3)
            supply[t] = supply[t] + p
            ramp_totals[0][t] = ramp_totals[0][t] + up
            ramp_totals[1][t] = ramp_totals[1][t] + down
            constraints = [p >= low * u, p <= max_available[t], max_available[t] <= high * u]
            constraints += [
                max_available[t]
                <= power[t - 1] + ru * previous_u + su * (u - previous_u) + high * (1 - u)
            ]
            constraints += [
                power[t - 1] - p <= rd * u + sd * (previous_u - u) + high * (1 - previous_u)
            ]
            if t < 4:
                next_u = on[t + 1]
                rise = ru * u + su * (next_u - u) + high * (1 - next_u)
                fall = rd * next_u + sd * (u - next_u) + high * (1 - u)
                constraints += [max_available[t] <= sd * (u - next_u) + high * next_u]
                for ramp in (up, -1 * down):
                    constraints += [
                        low * (next_u + u - 1) <= p + ramp,
                        p + ramp <= max_available[t + 1] + high * (1 - next_u),
                    ]
                    constraints += [-1 * fall <= ramp, ramp <= rise]
                    constraints += [low * next_u - high * u <= ramp, ramp <= high * next_u]
            for constraint in constraints:
                require(constraint)
    for t in steps:
        require(supply[t] == document["Buses"]["a"]["Load (MW)"][t])
        for totals in ramp_totals:
            require(totals[t] >= document["Reserves"]["flex"]["Amount (MW)"][t])
    return solve_highs_model(model)


@pytest.mark.parametrize("seed", range(4))
def test_flexiramp_has_the_optimum_of_wang_and_hobbs(tmp_path, seed):
    case = read_document(tmp_path, make_flexiramp_document(seed))
    assert solve_and_audit(case) == pytest.approx(
        solve_wang_hobbs_model(make_flexiramp_document(seed)), rel=1e-6
    )


@pytest.mark.parametrize(
    "document", [make_flexiramp_document(0), make_services_document(1)], ids=["flexiramp", "egret"]
)
def test_plugin_unit_kinds_are_priced_checked_and_stored(tmp_path, document):
    case = read_document(tmp_path, document)
    pipeline = Pipeline(recovery="augmented-lagrangian", workers=1, max_iterations=8)
    result = steadyprice.solve(case, pipeline)
    assert steadyprice.check(case, result).violations == ()
    assert result.bound - 1e-3 <= solve_milp(case) <= result.schedule.objective + 1e-3
    unit = case.units[0]
    schedule = result.schedule.units[case.units[0].name]
    for name in (name for name in schedule if name.startswith("reserve:")):
        assert unit.audit({**schedule, name: schedule[name] + 70}, case.horizon).violations
    for name in ("native.json", "tables"):
        steadyprice.write_case(case, tmp_path / name)
        assert steadyprice.read_case(tmp_path / name) == case


def test_dp_conforms_on_service_units(tmp_path):
    case = read_document(tmp_path, make_services_document(1))
    check_oracle("dp", case.units[:1], [case.horizon])


@given(thermal_problems(12, offers=True), st.randoms(use_true_random=True))
def test_dp_equals_the_milp_of_a_service_unit(problem, generator):
    unit = problem.unit
    assume(len(unit.ports) > 2)
    services = [
        Service(
            offer.series,
            regulates=generator.random() < 0.5,
            ramp_share=generator.choice([0.0, 2.0, 3.0, 12.0]),
            averaged=generator.random() < 0.7,
        )
        for offer in unit.reserves
        if not offer.offline
    ]
    low, high = (problem.horizon.spread(limit) for limit in (unit.min_output, unit.max_output))
    unit = ServiceUnit(
        **asdict(unit, recurse=False) | {"ramp_rule": "output"},
        services=services,
        regulation_low=low + generator.uniform(0, 0.4) * (high - low),
        regulation_high=high - generator.uniform(0, 0.4) * (high - low),
        regulation_cost=generator.choice([0.0, 20.0]),
    )
    problem = evolve(problem, unit=unit)
    assert solve_bound_and_value(problem) == pytest.approx([solve_by_milp(problem)] * 2, abs=1e-4)


def solve_bound_and_value(problem):
    try:
        answers = DynamicProgramme().prepare([problem.unit], problem.horizon).answer(problem.query)
    except InfeasibleError:
        return [np.inf, np.inf]
    value = values_of(answers.outputs, answers.costs, problem.query, problem.horizon)
    return [answers.bounds[0], value[0]]


def test_splicing_reaches_the_bound_of_whole_cuts(tmp_path):
    case = read_document(tmp_path, make_flexiramp_document(0))
    spliced, unspliced = (
        steadyprice.solve(case, Pipeline(oracles=oracles, workers=1)) for oracles in ((), "scip")
    )
    assert [oracle.name for oracle in spliced.pipeline.oracles] == ["dp"]
    assert spliced.status == unspliced.status == "converged"
    assert spliced.bound == pytest.approx(unspliced.bound, rel=2e-6)


def test_spinning_products_share_headroom(tmp_path):
    document = make_flexiramp_document(0)
    limitless = {
        key: value for key, value in document["Generators"]["g10"].items() if "limit" not in key
    }
    document["Generators"] = {"g": limitless | {"Reserve eligibility": ["expensive", "cheap"]}}
    document["Buses"]["a"]["Load (MW)"] = 50
    document["Reserves"] = {
        name: {"Type": "spinning", "Amount (MW)": 15, PENALTY_KEY: cost}
        for name, cost in (("expensive", 9), ("cheap", 4))
    }
    assert solve_milp(read_document(tmp_path, document)) == pytest.approx(5 * (800 + 10 * 4))
    first_only = read_document(tmp_path, document, ignore=["shared-reserve"])
    assert solve_milp(first_only) == pytest.approx(5 * (800 + 15 * 4))


def test_check_oracle_adds_no_offers_to_a_kind_that_forbids_them(tmp_path):
    case = read_document(tmp_path, make_flexiramp_document(0))
    unit = next(unit for unit in case.units if isinstance(unit, FlexirampUnit))
    assert check_oracle("dp", [unit], [case.horizon]) == (unit.name,)


def test_flexiramp_can_still_be_ignored(tmp_path):
    case = read_document(tmp_path, make_flexiramp_document(0), ignore=["flexiramp"])
    assert (case.series, case.ignored, case.units[0].ports) == (
        ("energy",),
        ("flexiramp",),
        ("energy",),
    )


@pytest.mark.parametrize("document", [make_services_document, make_flexiramp_document])
@pytest.mark.parametrize("seed", [1, 3])
def test_roll_carries_reserve_obligations(tmp_path, document, seed):
    """With a look-ahead to the end, Bellman's principle says that nothing may be lost either."""
    case = read_document(tmp_path, document(seed))
    random = np.random.default_rng(seed)
    horizon = case.horizon
    for unit in [unit for unit in case.units if not unit.exact][:2]:
        prices = random.uniform(0, 40, (len(unit.ports), horizon.periods))
        prices[0] = random.uniform(-150, 150, horizon.periods)
        for look_ahead in (0, 1, horizon.periods):
            audit = unit.audit(roll_unit(unit, horizon, prices, 2, look_ahead), horizon)
            assert audit.violations == ()
        value = audit.cost - horizon.hours * np.vdot(prices, audit.outputs)
        assert value == pytest.approx(solve_unit(unit, horizon, prices)[0], abs=1e-2)
