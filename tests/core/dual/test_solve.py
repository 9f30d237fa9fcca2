"""Infeasible cases, limits, interruption, warm starts and checkpoints."""

import zipfile

import numpy as np
import pytest
from attrs import evolve

from steadyprice import InfeasibleError, InputError, Pipeline, solve
from steadyprice.api import checkpoints
from steadyprice.case import Mismatch, RenewableUnit
from support.markets import (
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
)

CASE = build_random_market(8, periods=4)


def interrupt_at(number):
    def raise_interrupt(iteration):
        if iteration.number == number:
            raise KeyboardInterrupt

    return raise_interrupt


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (
            build_single_bus_case([50, 101], [build_thermal_unit("G", 100, 10)]),
            "period 2: it is 101 MW.*at most 100.*shortage_cost",
        ),
        (
            build_single_bus_case(
                [50, 5], [build_thermal_unit("G", 100, 10, min_output=20, forced=True)]
            ),
            "period 2: it is 5 MW.*at least 20.*surplus_cost",
        ),
        (
            build_single_bus_case(
                [50, 90, 20], [build_thermal_unit("G", 100, 10)], reserve=[0, 10.01, 70]
            ),
            "cannot be met in period 2.*shortage_cost",
        ),
        (
            build_single_bus_case(
                [5, 5], [RenewableUnit(name="wind", max_output=9)], reserve=[0, 1]
            ),
            '"reserve" cannot be met in period 2',
        ),
    ],
    ids=["shortage", "surplus", "energy and reserve together", "no reserve on offer"],
)
def test_infeasible_demand_names_the_period(case, message):
    with pytest.raises(InfeasibleError, match=message):
        solve(case)


def test_demand_equal_to_the_capacity_is_feasible():
    result = solve(
        build_single_bus_case([100, 50], [build_thermal_unit("G", 100, 10, no_load=300)])
    )
    assert result.bound == pytest.approx(1300 + 650, rel=1e-6)


def test_high_shortage_price_is_not_divergence():
    case = build_single_bus_case(
        [101], [build_thermal_unit("G", 100, 1e-3)], mismatch=Mismatch(shortage_cost=1e6)
    )
    assert solve(case).prices["energy"] == pytest.approx([1e6])


@pytest.mark.parametrize(
    ("pipeline", "observer", "status"),
    [
        (Pipeline(max_iterations=2), None, "iteration_limit"),
        (Pipeline(time_limit=1e-9), None, "time_limit"),
        (Pipeline(), interrupt_at(2), "interrupted"),
    ],
)
def test_early_stop_has_its_status_and_a_proven_bound(pipeline, observer, status):
    result = solve(CASE, pipeline, observer=observer)
    assert result.status == status
    assert result.iterations <= 2
    assert result.bound < compute_enumerated_optimum(CASE)
    assert solve(CASE, Pipeline(max_iterations=1), warm_start=result).bound == result.bound


def test_warm_start_must_have_the_periods_of_the_case():
    with pytest.raises(InputError, match="the warm start has 4 periods, and the case has 3"):
        solve(build_random_market(8), warm_start=solve(CASE))


@pytest.mark.parametrize("aggregate", [False, True])
def test_resumed_run_reaches_the_same_bound(tmp_path, aggregate):
    path = tmp_path / "state.npz"
    pipeline = Pipeline(aggregate=aggregate)
    first = solve(CASE, pipeline, observer=interrupt_at(3), checkpoint=path)
    resumed = solve(CASE, pipeline, checkpoint=path, resume=True)
    assert resumed.history[:3] == first.history
    assert resumed.history[3].estimate == pytest.approx(first.estimate)
    assert resumed.bound == pytest.approx(compute_enumerated_optimum(CASE), rel=1e-6)


def test_checkpoint_holds_only_numeric_arrays(tmp_path):
    solve(CASE, checkpoint=tmp_path / "state.npz")
    with np.load(tmp_path / "state.npz", allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("uif")


def test_checkpoint_of_another_case_is_rejected_and_unchanged(tmp_path):
    path = tmp_path / "state.npz"
    solve(CASE, checkpoint=path)
    saved = path.read_bytes()
    other = evolve(CASE, units=[evolve(CASE.units[0], reserve=None), *CASE.units[1:]])
    with pytest.raises(InputError, match="checkpoint of another case"):
        solve(other, checkpoint=path, resume=True)
    assert path.read_bytes() == saved


def test_checkpoint_of_a_later_format_is_rejected(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoints, "SOLVE_FORMAT_VERSION", 99)
        solve(CASE, checkpoint=tmp_path / "state.npz")
    with pytest.raises(InputError, match="format version 99"):
        solve(CASE, checkpoint=tmp_path / "state.npz", resume=True)


@pytest.mark.parametrize("damage", ["empty", "text", "cut short", "other archive", "missing"])
def test_damaged_checkpoint_is_reported(tmp_path, damage):
    path = tmp_path / "state.npz"
    solve(CASE, checkpoint=path)
    if damage == "other archive":
        zipfile.ZipFile(path, "w").close()
    elif damage == "missing":
        path.unlink()
    else:
        path.write_bytes(
            {"empty": b"", "text": b"prices", "cut short": path.read_bytes()[:900]}[damage]
        )
    with pytest.raises(InputError, match=r"state\.npz"):
        solve(CASE, checkpoint=path, resume=True)


@pytest.mark.parametrize("lack", [0.01, 0.3, 10])
def test_tiny_reserve_shortage_in_a_large_market_is_infeasible(lack):
    units = [build_thermal_unit("A", 30_000, 20), build_thermal_unit("B", 20_000, 40)]
    with pytest.raises(InfeasibleError, match="period 48 together with"):
        solve(build_single_bus_case([40_000] * 48, units, reserve=[100] * 47 + [10_000 + lack]))


def test_high_feasible_warm_start_is_not_divergence():
    case = build_single_bus_case([100, 50], [build_thermal_unit("G", 100, 1)])
    warm_start = evolve(solve(case), prices={"energy": np.array([1e6, 1.0])})
    assert solve(case, warm_start=warm_start).bound == pytest.approx(150, rel=1e-6)
