"""Dispatch, settlement and export on meshed networks, against models with all contingencies."""

import highspy
import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import InputError, check, write_case, write_result
from steadyprice.case import Coupling, Mismatch
from steadyprice.formulation import FormulationBuilder
from steadyprice.recovery import Market, PooledMarket, write_mps
from steadyprice.recovery.dispatch import solve_continuous
from steadyprice.testing.reference import compute_optimal_cost
from support.commands import make_cli_runner
from support.markets import compute_enumerated_optimum
from support.meshes import PERIODS, build_random_mesh
from support.recovery import solve_and_recover

SEEDS = range(8)


@frozen(kw_only=True)
class Cable(Coupling):
    """Takes up to 5 MW in all from the first series to the second."""

    def formulate(self, case):
        builder = FormulationBuilder()
        flow = builder.variables(PERIODS)
        builder.require(flow.total() <= 5)
        return builder.build([-flow, flow], {"flow": flow}).placed([0, 1], case.demand.shape)

    def audit(self, flows, case):
        raise NotImplementedError


@pytest.fixture
def aggressive_sifting(monkeypatch):
    """Sift out as many variables as possible, and add rows and columns one at a time."""
    monkeypatch.setattr("steadyprice.recovery.dispatch.MAX_CANDIDATES_PER_PERIOD", 0)
    monkeypatch.setattr("steadyprice.recovery.dispatch.COLUMNS_PER_ROUND", 1)
    monkeypatch.setattr("steadyprice.recovery.dispatch.LIMITS_PER_ROUND", 1)


@pytest.fixture
def low_row_limit(monkeypatch):
    for module in ("market", "export"):
        monkeypatch.setattr(f"steadyprice.recovery.{module}.MAX_CONTINGENCY_ROWS", 1)


@pytest.fixture(scope="module")
def results():
    return [(case, solve_and_recover(case)) for case in map(build_random_mesh, SEEDS[:4])]


def commit_all_units(case):
    return [np.ones(PERIODS, np.int32)] * len(case.units)


def solve_mps(path):
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path))
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.run()
    return solver.getObjectiveValue(), solver.getLp()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("guess", [0.0, 1e3])
def test_dispatch_is_optimal_under_all_contingencies(seed, guess, aggressive_sifting):
    case = build_random_mesh(seed, convex=True)
    market = Market.of(case)
    dispatch = market.dispatch(commit_all_units(case), np.full(case.demand.shape, guess))
    reference = market.formulation
    rows = reference.matrix @ dispatch.values
    assert dispatch.objective == pytest.approx(compute_enumerated_optimum(case))
    assert reference.cost_of(dispatch.values) == pytest.approx(dispatch.objective)
    assert (reference.row_lower - 1e-6 <= rows).all()
    assert (rows <= reference.row_upper + 1e-6).all()


@pytest.mark.parametrize("seed", SEEDS[:4])
def test_dispatch_limits_span_its_prices(seed):
    case = build_random_mesh(seed, convex=True)
    dispatch = PooledMarket.of(case).dispatch(None, np.zeros(case.demand.shape))
    rows = case.grid.build_constraints(dispatch.limits)
    islands = np.eye(len(case.series))[case.grid.island_labels]
    for period, prices in enumerate(dispatch.prices.T):
        basis = np.hstack([islands, rows.ptdf[rows.ptdf_rows[rows.periods == period]].T])
        assert basis @ np.linalg.lstsq(basis, prices)[0] == pytest.approx(prices, abs=1e-6)
    restricted = Market.of(case, dispatch.limits).formulation.relaxed()
    assert compute_optimal_cost(restricted) == pytest.approx(dispatch.objective)
    assert any(outage for _, outage, _, _ in case.grid.get_limit_names(dispatch.limits))


def test_dispatch_with_quadratic_mismatch_respects_limits():
    case = build_random_mesh(1, convex=True)
    balances = [evolve(balance, mismatch=Mismatch(quadratic=2.0)) for balance in case.balances]
    market = Market.of(evolve(case, balances=balances))
    dispatch = market.dispatch(None, np.zeros(case.demand.shape))
    reference = solve_continuous(market.formulation.relaxed())
    assert dispatch.objective == pytest.approx(market.formulation.cost_of(reference.values))


def test_dispatch_routes_demand_shift():
    case = build_random_mesh(2, convex=True)
    halved_balances = [
        evolve(balance, demand=np.array(balance.demand) / 2) for balance in case.balances
    ]
    market = Market.of(case)
    shifted = evolve(case, balances=halved_balances)
    dispatch = market.dispatch(None, np.zeros(case.demand.shape), case.demand / 2)
    assert dispatch.objective == pytest.approx(compute_enumerated_optimum(shifted))
    assert market.formulation.outputs @ dispatch.values == pytest.approx(shifted.demand.ravel())


def test_dispatch_is_none_only_if_full_lp_is_infeasible(aggressive_sifting, monkeypatch):
    monkeypatch.setattr("steadyprice.recovery.dispatch.ARTIFICIAL_COST_FACTOR", 1e-3)
    case = build_random_mesh(0, convex=True)
    guess = np.zeros(case.demand.shape)
    dispatch = PooledMarket.of(case).dispatch(commit_all_units(case), guess)
    assert dispatch.objective == pytest.approx(compute_enumerated_optimum(case))
    inelastic = evolve(
        case, balances=[evolve(balance, mismatch=Mismatch()) for balance in case.balances]
    )
    assert (
        PooledMarket.of(inelastic).dispatch(commit_all_units(case), guess, -10 * case.demand)
        is None
    )


def test_dispatch_works_beyond_max_contingency_rows(low_row_limit, tmp_path):
    case = build_random_mesh(1, convex=True)
    market = Market.of(case).including([])
    dispatch = market.dispatch(commit_all_units(case), np.zeros(case.demand.shape))
    assert dispatch.objective == pytest.approx(compute_enumerated_optimum(case))
    assert case.network.audit(market.flows(dispatch.values), case).violations == ()
    with pytest.raises(InputError, match="too many to formulate"):
        _ = market.formulation
    with pytest.raises(InputError, match="--result"):
        write_mps(case, tmp_path / "case.mps")


def test_uplift_equals_duality_gap(results):
    for case, result in results:
        schedule = result.schedule
        settlement = result.settlement
        assert check(case, result)
        assert schedule.objective == pytest.approx(compute_enumerated_optimum(case, integer=True))
        assert settlement.uplift == pytest.approx(schedule.objective - result.bound, abs=1e-2)


def test_export_writes_all_limits_or_those_of_result(results, tmp_path):
    for case, result in results:
        write_mps(case, tmp_path / "all.mps")
        write_mps(case, tmp_path / "few.mps", result)
        (optimum, full_model), (relaxed_optimum, reduced_model) = (
            solve_mps(tmp_path / f"{n}.mps") for n in ("all", "few")
        )
        assert optimum == pytest.approx(result.schedule.objective)
        assert result.bound - 1e-2 <= relaxed_optimum <= optimum + 1e-6
        assert reduced_model.num_row_ < full_model.num_row_

        columns = {name: index for index, name in enumerate(reduced_model.col_names_)}
        lower = np.array(reduced_model.col_lower_)
        upper = np.array(reduced_model.col_upper_)
        for unit, series in result.schedule.units.items():
            on_columns = [columns[f"{unit}.on[{t + 1}]"] for t in range(PERIODS)]
            lower[on_columns] = upper[on_columns] = series["on"].round()
        reduced_model.col_lower_ = lower
        reduced_model.col_upper_ = upper
        solver = highspy.Highs()
        solver.silent()
        solver.passModel(reduced_model)
        solver.run()
        assert solver.getObjectiveValue() == pytest.approx(optimum)


def test_export_rejects_result_of_another_case(results, tmp_path):
    case, result = results[0]
    with pytest.raises(
        InputError, match=r'another case: the case has no limit on "L.*under contingency'
    ):
        write_mps(
            evolve(case, network=evolve(case.network, outages=())), tmp_path / "a.mps", result
        )
    with pytest.raises(InputError, match="another case: only one of them has the series"):
        write_mps(
            next(other for other, _ in results if other.series != case.series), "a.mps", result
        )


def test_export_command_accepts_result(results, low_row_limit, tmp_path, capsys):
    case, result = results[0]
    write_case(case, tmp_path / "case.json")
    write_result(result, tmp_path / "out")
    export = ["export", tmp_path / "case.json", tmp_path / "case.mps"]
    command = make_cli_runner(capsys)
    assert command(*export).exit_code == 2
    assert command(*export, "--result", tmp_path / "out").exit_code == 0
    assert solve_mps(tmp_path / "case.mps")[0] >= result.bound - 1e-2


def test_export_names_coupling_columns(tmp_path):
    case = evolve(build_random_mesh(0), couplings=[Cable(name="north sea")])
    write_mps(case, tmp_path / "case.mps")
    model = solve_mps(tmp_path / "case.mps")[1]
    assert {"network.L0[1]", "north_sea.flow[2]"} <= set(model.col_names_)
    assert "north_sea.r1" in model.row_names_
    assert model.row_names_[-1] == "energy:spur[2]"
