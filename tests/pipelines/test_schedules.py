"""`schedule` serves the demand under any stabilizer, and `stabilized_schedule` solves (10)."""

import csv
import json
import shutil

import numpy as np
import pytest
from attrs import evolve, field, frozen

import steadyprice
from steadyprice import CaseWarning, InputError, Pipeline, check
from steadyprice.case import Balance, Case, Horizon
from steadyprice.results.descriptions import describe_shift
from steadyprice.testing import ConformanceError, check_recovery
from steadyprice.testing.reference import compute_optimum
from steadyprice.testing.samples import SampleTotalVariation
from steadyprice_auglag import search
from steadyprice_formats.pypsa import read_network, write_back
from support.commands import make_cli_runner
from support.data import ROOT
from support.meshes import build_random_mesh
from support.recovery import (
    MISMATCHES,
    MilpRecovery,
    make_single_bus_case,
    make_thermal_unit,
    make_time_coupled_case,
    make_triangle_case,
    solve_and_recover,
)
from support.release import RELEASES
from support.sample import select_sample

RECOVERY = "augmented-lagrangian"
TWO_PERIODS = Case(
    horizon=Horizon(2),
    balances=[Balance("energy", (100, 200))],
    units=[make_thermal_unit("Base", 0, 150, 0, 20), make_thermal_unit("Peak", 0, 100, 0, 100)],
)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return make_cli_runner(capsys)


def solve_case(case, *stabilizers, recovery=RECOVERY):
    return steadyprice.solve(case, Pipeline(stabilizers=stabilizers, recovery=recovery, workers=1))


def sum_power(schedule):
    return sum(series["power"] for series in schedule.units.values())


def read_column(path, name):
    with path.open() as file:
        return [row[name] for row in csv.DictReader(file)]


def test_schedule_serves_the_demand_and_stabilized_schedule_the_shifted_demand():
    result = solve_case(TWO_PERIODS, "tv:shift=0.02")
    assert sum_power(result.schedule) == pytest.approx([100, 200])
    assert result.schedule.objective == pytest.approx(10_000)
    assert sum_power(result.stabilized_schedule) == pytest.approx([102, 198])
    assert result.stabilized_schedule.demand_shift["energy"] == pytest.approx([-2, 2])
    assert result.stabilized_schedule.objective == pytest.approx(9840)
    assert result.stabilized_schedule.gap == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("stabilizer", select_sample(["tv", "tv:shift=0.02"], 1))
def test_schedule_of_hydro_day_is_not_below_optimum(stabilizer):
    case = steadyprice.read_case(ROOT / "tests/faults/hydro-desk")
    result = solve_case(case, stabilizer, recovery=f"{RECOVERY}:polish=false,lp_prices=false")
    assert sum_power(result.schedule) == pytest.approx(result.demand["energy"])
    assert result.schedule.objective >= 1_473_570
    assert check(case, result).violations == ()


@pytest.mark.parametrize(
    "case",
    [
        make_time_coupled_case(),
        make_single_bus_case(MISMATCHES["tiers"]),
        make_triangle_case(),
        build_random_mesh(2),
    ],
    ids=["reserve", "mismatch", "network", "outages"],
)
def test_settlement_balances_at_stabilized_prices(case):
    stabilizers = [SampleTotalVariation(alpha=3.0), SampleTotalVariation(alpha=1.0)]
    result = solve_and_recover(case, RECOVERY, stabilizers=stabilizers)
    schedule = result.schedule
    settlement = result.settlement
    assert schedule.objective == pytest.approx(compute_optimum(case), rel=2e-4)
    optimum = compute_optimum(case, stabilizers)
    assert result.stabilized_schedule.objective == pytest.approx(optimum, rel=2e-4)
    payment = case.horizon.hours * sum(
        result.prices[name] @ (result.demand[name] - schedule.mismatch[name])
        for name in case.series
    )
    revenue = sum(settlement.total.revenue.values())
    assert revenue + settlement.congestion_rent == pytest.approx(payment)
    assert settlement.uplift == pytest.approx(schedule.objective - result.bound, abs=1e-2)


@pytest.mark.parametrize(
    ("stabilizers", "recovery"), [((), RECOVERY), (("tv:alpha=2",), f"{RECOVERY}:shift=false")]
)
def test_stabilized_schedule_is_none_without_a_stabilizer_or_shift(stabilizers, recovery):
    result = solve_case(TWO_PERIODS, *stabilizers, recovery=recovery)
    assert result.schedule.objective == pytest.approx(10_000)
    assert result.stabilized_schedule is None


def test_schedule_is_infeasible_if_only_the_shifted_demand_can_be_served(cli):
    units = [make_thermal_unit("block", 50, 50, 0, 10)]
    case = Case(horizon=Horizon(2), balances=[Balance("energy", (45, 5))], units=units)
    with pytest.warns(CaseWarning, match="no feasible schedule"):
        result = solve_case(case, "tv:alpha=5")
    assert not result.schedule.feasible
    assert result.settlement is None
    assert sum_power(result.stabilized_schedule) == pytest.approx([50, 0])
    assert not check(case, result)
    steadyprice.write_case(case, "case.json")
    outcome = cli("solve", "case.json", "--stabilizer", "tv:alpha=5", "--recovery", RECOVERY)
    assert outcome.exit_code == 1
    assert "none found" in outcome.stdout


def test_stabilized_schedule_leaves_the_warm_start_under_a_strong_stabilizer():
    """The peak needs both units. A flat demand needs only one, at 20 per MWh."""
    units = [make_thermal_unit("base", 0, 100, 0, 20), make_thermal_unit("peak", 40, 60, 500, 50)]
    case = Case(horizon=Horizon(2), balances=[Balance("energy", (40, 150))], units=units)
    result = solve_case(case, "tv:alpha=100", recovery=f"{RECOVERY}:polish=false")
    assert result.schedule.objective == pytest.approx(140 * 20 + 500 + 50 * 50)
    assert result.stabilized_schedule.objective == pytest.approx(190 * 20)


def test_interrupt_in_the_stabilized_search_keeps_the_schedule(monkeypatch):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search._ScheduleSearch, "_dispatch_warm_start", raise_interrupt)
    result = solve_case(TWO_PERIODS, "tv:alpha=2")
    assert result.status == "interrupted"
    assert result.schedule.objective == pytest.approx(10_000)
    assert result.stabilized_schedule is None


@frozen
class RecordingRecovery:
    """A recovery that returns one schedule, with shifts if `use_penalties`."""

    use_penalties: bool
    penalty_counts: list = field(factory=list)

    def recover(self, problem):
        self.penalty_counts.append(len(problem.penalties))
        return MilpRecovery().recover(
            problem if self.use_penalties else evolve(problem, penalties=())
        )


@pytest.mark.parametrize(("use_penalties", "expected_counts"), [(True, [1, 0]), (False, [1])])
def test_plugin_recovery_is_called_again_only_if_it_shifts(use_penalties, expected_counts):
    recovery = RecordingRecovery(use_penalties)
    result = solve_case(TWO_PERIODS, "tv:alpha=2", recovery=recovery)
    assert recovery.penalty_counts == expected_counts
    assert sum_power(result.schedule) == pytest.approx([100, 200])
    assert (result.stabilized_schedule is not None) == use_penalties


@pytest.mark.parametrize("window", [2, 4])
def test_roll_serves_the_demand_with_one_window_or_several(window):
    pipeline = Pipeline(stabilizers=["tv:alpha=9"], workers=1)
    result = steadyprice.roll(make_single_bus_case(hours=1.0), pipeline, window=window)
    assert sum_power(result.schedule) == pytest.approx(result.demand["energy"])
    assert check(make_single_bus_case(hours=1.0), result)


def test_roll_solves_a_stored_window_again_if_its_schedule_is_shifted(tmp_path):
    pipeline = Pipeline(stabilizers=["tv:alpha=2"], workers=1)
    steadyprice.roll(TWO_PERIODS, pipeline, window=2, checkpoint=tmp_path)
    window_file = tmp_path / "window-00001.json"
    document = json.loads(window_file.read_text())
    document["schedule"] = document.pop("stabilized_schedule")
    del document["schedule_is_shifted"]
    window_file.write_text(json.dumps(document))
    result = steadyprice.roll(TWO_PERIODS, pipeline, window=2, checkpoint=tmp_path, resume=True)
    assert sum_power(result.schedule) == pytest.approx([100, 200])


@pytest.mark.parametrize("mismatch", ["exact", "linear"])
def test_check_fails_a_shifted_schedule_after_a_round_trip(mismatch, tmp_path):
    case = make_single_bus_case(MISMATCHES[mismatch])
    result = solve_case(case, "tv:alpha=3")
    steadyprice.write_result(evolve(result, schedule=result.stabilized_schedule), tmp_path)
    verdict = check(case, steadyprice.read_result(tmp_path))
    assert any("demand_shift is stated as" in violation for violation in verdict.violations)
    assert "The schedule serves the demand." not in verdict.notes


def test_check_names_the_stabilized_schedule_in_its_violations():
    result = solve_case(TWO_PERIODS, "tv:alpha=2")
    misstated = evolve(result.stabilized_schedule, cost=1.0)
    (violation,) = check(TWO_PERIODS, evolve(result, stabilized_schedule=misstated)).violations
    assert violation == "cost is stated as 1, but adds up to 9840 (stabilized_schedule)"


@pytest.mark.parametrize("release", ["0.1.0", "0.1.1"])
def test_check_notes_that_stored_schedule_is_shifted(release, cli, tmp_path):
    shutil.copy(RELEASES / release / "result.json", "stored.json")
    steadyprice.write_result(steadyprice.read_result("stored.json"), tmp_path / "rewritten")
    for path in ("stored.json", "rewritten"):
        outcome = cli("check", RELEASES / release / "case.json", path)
        assert outcome.exit_code == 0
        assert "The schedule serves the shifted demand, not the demand" in outcome.stdout


def test_output_files_say_which_shift_they_hold(cli, tmp_path):
    steadyprice.write_case(TWO_PERIODS, "case.json")
    options = ["--stabilizer", "tv:alpha=2", "--recovery", RECOVERY, "--out", "out"]
    summary = cli("solve", "case.json", *options).stdout
    assert "costs 10,000.00 for the unshifted demand" in summary
    assert "costs 9,840.00 for a shifted demand" in summary
    directory = tmp_path / "out"
    assert read_column(directory / "demand_shift.csv", "applies_to") == ["prices", "prices"]
    for name, column, expected in [
        ("schedule.csv", "power", [100, 150, 0, 50]),
        ("stabilized_schedule.csv", "power", [102, 150, 0, 48]),
        ("stabilized_schedule_shift.csv", "energy", [-2, 2]),
    ]:
        assert list(map(float, read_column(directory / name, column))) == pytest.approx(expected)
    report = (directory / "report.html").read_text("utf-8")
    assert "serves the demand at a cost of 10,000" in report
    assert "serves a shifted demand at a cost of 9,840.00" in report
    output = cli("check", "case.json", "out").stdout
    assert "The schedule serves the demand." in output
    assert "The stabilized schedule serves the shifted demand" in output


def test_write_back_serves_the_load_and_refuses_a_stored_shifted_schedule():
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(range(2))
    network.add("Bus", "bus")
    network.add("Load", "load", bus="bus", p_set=[100, 200])
    network.add("Generator", ["Base", "Peak"], bus="bus", p_nom=[150, 100], marginal_cost=[20, 100])
    result = solve_case(read_network(network), "tv:alpha=2")
    shifted = evolve(result, schedule=result.stabilized_schedule, schedule_is_shifted=True)
    with pytest.raises(InputError, match="serves a shifted demand"):
        write_back(network, shifted)
    write_back(network, result)
    assert network.generators_t.p.sum(axis=1).tolist() == pytest.approx([100, 200])


def test_conformance_suite_rejects_a_wrong_stabilized_schedule():
    class EmptyStabilizedSchedule:
        def recover(self, problem):
            recovered = MilpRecovery().recover(problem)
            return evolve(recovered, units={}) if problem.penalties else recovered

    with pytest.raises(ConformanceError, match="the stabilized schedule is not feasible"):
        check_recovery(EmptyStabilizedSchedule(), [make_single_bus_case()])


def test_demand_shift_is_described_at_system_level():
    result = solve_and_recover(make_triangle_case())
    shifts = {name: np.zeros(4) for name in result.prices}
    shifts["energy:b"] = np.array([3.0, -3.0, 0.0, 0.0])
    shifts["energy:c"] = np.array([4.0, -4.0, 0.0, 0.0])
    expected = "7.0 MWh up or down (2.49% of demand), at most 7.0 MW net over 4 buses"
    assert describe_shift(result, shifts) == expected
