"""`roll` against `check`, `solve` and PyPSA, and from the command line."""

import json
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import attrs
import numpy as np
import pytest

from steadyprice import (
    InfeasibleError,
    InputError,
    Pipeline,
    WindowError,
    check,
    read_case,
    read_result,
    roll,
    solve,
    write_case,
)
from steadyprice.case import (
    Budget,
    Draw,
    Horizon,
    Mismatch,
    OperatingPoint,
    Plant,
    RenewableUnit,
    Reservoir,
    StorageUnit,
    Valley,
    number,
)
from steadyprice.formulation import FormulationBuilder
from steadyprice.results.formatting import shift_period_numbers
from support.commands import make_cli_runner
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit
from support.rolling_cases import compute_optimum
from support.sample import select_sample

PIPELINE = Pipeline(
    recovery="augmented-lagrangian:gap=0.05,time_limit=1", workers=1, tolerance=1e-5
)
DEMAND = [60, 150, 170, 70, 40, 160, 120, 50]


def build_renewable(name, cost, capacity=200, **fields):
    return RenewableUnit(name=name, max_output=capacity, cost=cost, **fields)


def build_merit_order_case(demand=DEMAND):
    return build_single_bus_case(
        demand, [build_renewable("cheap", 10, 100), build_renewable("dear", 30, 100)]
    )


def build_thermal_case():
    ramp_limits = {"ramp_up": 40, "ramp_down": 40, "min_up": 3, "min_down": 3, "shutdown_limit": 40}
    units = [
        build_thermal_unit("A", 100, 10, min_output=30, **ramp_limits),
        build_thermal_unit("B", 90, 25, min_output=20, no_load=99, **ramp_limits),
    ]
    return build_single_bus_case(
        DEMAND, [*units, build_renewable("peak", 90)], mismatch=Mismatch(surplus_cost=50)
    )


def build_storage_case():
    sizes = {"max_level": 60, "max_charge": 15, "max_discharge": 20, "standing_loss": 0.02}
    storage_units = [
        StorageUnit(name="cyclic", cyclic=True, charge_efficiency=0.9, **sizes),
        StorageUnit(name="target", initial_level=30, end_min_level=55, **sizes),
    ]
    return build_single_bus_case(DEMAND, [*build_merit_order_case().units, *storage_units])


def build_valley_case():
    sizes = {"initial_volume": 0.3, "max_volume": 0.6, "end_min_volume": 0.3}
    reservoirs = [
        Reservoir(name="up", inflow=12, downstream="down", delay=1.5, in_transit=5, **sizes),
        Reservoir(name="down", **sizes),
    ]
    points = [OperatingPoint(10, 12), OperatingPoint(20, 22)]
    plants = [Plant(name=r.name, reservoir=r.name, points=points, min_hold=2) for r in reservoirs]
    river = Valley(name="river", reservoirs=reservoirs, plants=plants)
    return build_single_bus_case(DEMAND, [*build_merit_order_case().units, river])


def build_network_case():
    case = build_random_market(2, buses=3, periods=8, min_up=2)
    return attrs.evolve(case, network=case.network.secured(case))


def build_budget_case(demand=DEMAND, gas=200, **terms):
    units = [build_renewable("coal", 10, draws=[Draw("co2", 1.0)]), build_renewable("gas", 30, gas)]
    case = build_merit_order_case(demand)
    return attrs.evolve(case, units=units, couplings=[Budget(name="co2", **terms)])


def build_windowed_budget_case():
    return build_budget_case(limit=[300, 90], minimum=[10, 50], window=5)


@pytest.mark.parametrize(
    "build_case",
    [
        build_thermal_case,
        build_storage_case,
        build_valley_case,
        build_network_case,
        build_windowed_budget_case,
    ],
)
def test_roll_schedule_passes_check_on_full_case(build_case):
    case = build_case()
    result = roll(case, PIPELINE, window=3, look_ahead=1)
    assert check(case, result).violations == ()
    assert [window.periods for window in result.windows] == [3, 3, 2]
    assert [window.look_ahead for window in result.windows[::2]] == [1, 0]
    assert sum(window.cost for window in result.windows) == pytest.approx(result.schedule.cost)
    assert sum(window.uplift for window in result.windows) == pytest.approx(
        result.settlement.uplift
    )
    assert result.bound == result.best_bound <= compute_optimum(case) + 1e-6
    assert result.schedule.gap == pytest.approx(1 - result.bound / result.schedule.objective)
    assert all(window.bound <= window.objective + 1e-3 for window in result.windows)


def test_roll_with_one_window_equals_solve():
    pipeline = attrs.evolve(PIPELINE, stabilizers="tv:alpha=2")
    rolled = roll(build_storage_case(), pipeline, window=8)
    solved = solve(build_storage_case(), pipeline)
    assert np.array_equal(rolled.prices["energy"], solved.prices["energy"])
    assert (rolled.bound, rolled.schedule.cost) == (solved.bound, solved.schedule.cost)
    assert [window.gap for window in rolled.windows] == [solved.schedule.gap]


def test_roll_carries_unused_budget_forward():
    result = roll(build_budget_case([10, 10, 100, 100], limit=220), PIPELINE, window=2)
    assert result.schedule.cost == pytest.approx(2200)
    assert [(row.last_period, round(row.drawn, 3)) for row in result.budgets] == [(4, 220)]


@pytest.mark.parametrize(
    ("stabilizer", "second"),
    [
        ("tv:alpha=5", [30, 30]),
        ("tv:alpha=50", [10, 10]),  # Rising by 1 would earn 40, and the jump would cost 50.
        ("tv:alpha=[50,5,50]", [30, 30]),
        ("tv:alpha=50,rush=3", [30, 30]),
        ("squared-jump:alpha=[0,2,1e4]", [20, 20]),
        ("max-jump:limit=4", [14, 18]),
        ("curvature:limit=0", [10, 10]),
        ("reference:alpha=99,prices=[10,10,12,15]", [12, 15]),
    ],
)
def test_roll_penalizes_jump_across_window_boundary(stabilizer, second):
    case = build_merit_order_case([50, 50, 120, 120])
    result = roll(case, attrs.evolve(PIPELINE, stabilizers=stabilizer, tolerance=1e-8), window=2)
    assert result.prices["energy"] == pytest.approx([10, 10, *second], abs=0.02)
    assert check(case, result)


@attrs.frozen(kw_only=True)
class Tank(RenewableUnit):
    """A plugin's unit kind, with `stock` MWh for the whole horizon."""

    stock: float = number()
    exact = False

    def formulate(self, horizon):
        builder = FormulationBuilder()
        power = builder.variables(horizon.periods, upper=horizon.spread(self.max_output))
        builder.require(power.total() <= self.stock)
        return builder.build([power], {"power": power})

    def is_linear(self):
        return True


class CarriedTank(Tank):
    def carry(self, span, past):
        return span.cut(self, stock=max(self.stock - sum(past.get("power", ())), 0))


def test_roll_requires_carry_method_of_plugin_unit():
    def build_case(kind):
        tank = kind(name="T", max_output=[9, 8, 7, 6], stock=20)
        return build_single_bus_case([50] * 4, [build_renewable("gas", 30), tank])

    result = roll(build_case(CarriedTank), PIPELINE, window=2, foresight="none")
    power = result.schedule.units["T"]["power"]
    assert (power[:2].sum(), power[2:].sum()) == pytest.approx((17, 3))
    with pytest.raises(InputError, match='unit "T" cannot be rolled: its kind, Tank, has no'):
        roll(build_case(Tank), PIPELINE, window=2)


def test_roll_values_the_state_of_a_plugin_unit():
    tank = CarriedTank(name="T", max_output=9, stock=20)
    case = build_single_bus_case([50] * 6, [build_renewable("gas", [30, 30, 40, 40, 90, 90]), tank])
    result = roll(case, PIPELINE, window=2)
    power = result.schedule.units["T"]["power"]
    assert power.reshape(3, 2).sum(axis=1) == pytest.approx([0, 2, 18], abs=1e-6)
    assert [entry.value for entry in result.terminal_values] == pytest.approx([-40, -40])
    assert check(case, result)


def build_min_down_case():
    """Without foresight, the base unit stops in period 3 and is missing in period 7."""
    base = build_thermal_unit(
        "base", 100, 10, min_output=20, no_load=900, min_down=6, initial_on=True
    )
    demand = [90, 90, 30, 30, 30, 30, 90, 90, 90, 90]
    return build_single_bus_case(demand, [base, build_renewable("gas", 30, 50)])


def test_roll_steps_back_until_the_window_has_a_schedule(tmp_path):
    case = build_min_down_case()
    numbers = []
    options = {"window": 2, "foresight": "none", "checkpoint": tmp_path}
    result = roll(case, PIPELINE, observer=lambda window: numbers.append(window.number), **options)
    assert numbers == [1, 2, 3, 2, 3, 4, 5]
    assert [window.look_ahead for window in result.windows] == [0, 4, 2, 0, 0]
    assert result.schedule.cost == pytest.approx(compute_optimum(case))
    assert check(case, result)
    assert roll(case, PIPELINE, resume=True, **options).windows == result.windows


def test_roll_windows_follow_calendar_days_through_a_clock_change():
    zone = ZoneInfo("Europe/Paris")
    for first_day, lengths in (("2026-03-28", [18, 23, 24, 1]), ("2026-10-24", [18, 25, 23])):
        start = datetime.fromisoformat(f"{first_day} 06:00").replace(tzinfo=zone).astimezone(UTC)
        labels = [(start + timedelta(hours=hour)).astimezone(zone) for hour in range(66)]
        case = attrs.evolve(build_merit_order_case([50] * 66), horizon=Horizon(66, labels=labels))
        result = roll(case, PIPELINE, window="day", look_ahead=2)
        assert [window.periods for window in result.windows] == lengths
        assert check(case, result)


def test_roll_counts_explained_periods_from_the_start_of_the_case():
    battery = StorageUnit(
        name="B", max_level=50, max_charge=40, max_discharge=40, charge_efficiency=0.5
    )
    units = [build_renewable("gas", [20, 20, 20, 20, 10, 90], 100), battery]
    case = build_single_bus_case([50, 50, 100, 100, 50, 10], units)
    result = roll(case, attrs.evolve(PIPELINE, explain=True), window=2, foresight="none")
    assert [entry.period for entry in result.explanations] == [1, 2, 3, 4, 5, 6]
    assert [entry.price for entry in result.explanations] == pytest.approx(result.prices["energy"])
    assert result.explanations[5].sentence.startswith("20.00 in period 6: marginal unit B")
    assert "in period 5" in result.explanations[5].sentence


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.00 in period 2: 5 of fuel", "1.00 in period 12: 5 of fuel"),
        ("periods 1, 2 and 5 to 9.", "periods 11, 12 and 15 to 19."),
        ("in periods 1 to 3 and 20.00 of fuel", "in periods 11 to 13 and 20.00 of fuel"),
        (
            "in periods 1 to 3, 7 of fuel and 2 of CO2",
            "in periods 11 to 13, 7 of fuel and 2 of CO2",
        ),
        ("in period 1 and 1,200.00 of fuel", "in period 11 and 1,200.00 of fuel"),
    ],
)
def test_shift_period_numbers_leaves_amounts_unchanged(text, expected):
    assert shift_period_numbers(text, 10) == expected


@attrs.frozen
class SlowRecovery:
    """Advances `clock` by `seconds` for each window, or to the deadline if that comes first."""

    clock: list
    seconds: list

    def recover(self, problem):
        seconds = self.seconds[len(problem.case.earlier_prices.get("energy", ())) // 2]
        if time.time() + seconds > problem.deadline:
            self.clock[0] += problem.deadline - time.time()
            raise TimeoutError
        recovered = Pipeline(recovery="augmented-lagrangian").recovery.recover(problem)
        self.clock[0] += seconds
        return recovered


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("seconds", "finished_count"), [([400, 1, 1, 1], 4), ([100, 100, 900, 1], 2)]
)
def test_roll_time_limit_is_shared_by_all_windows(monkeypatch, seconds, finished_count):
    clock = [0.0]
    get_real_time = time.time
    monkeypatch.setattr(time, "time", lambda: get_real_time() + clock[0])
    pipeline = Pipeline(recovery=SlowRecovery(clock, seconds), workers=1, time_limit=1000)
    case = build_merit_order_case()
    if finished_count == 4:
        result = roll(case, pipeline, window=2)
    else:
        with pytest.raises(WindowError, match="time limit ran out in window 3 of 4") as caught:
            roll(case, pipeline, window=2)
        result = caught.value.result
        assert (result.status, result.bound) == ("time_limit", None)
    assert len(result.windows) == finished_count
    assert clock[0] <= 1000
    assert check(case, result)


def test_roll_error_names_infeasible_window_and_keeps_earlier_ones():
    with pytest.raises(WindowError, match="window 3 of 3, period 5 to period 6, has no") as caught:
        roll(build_merit_order_case([50, 60, 70, 80, 90, 999]), PIPELINE, window=2)
    assert isinstance(caught.value, InfeasibleError)
    assert caught.value.result.schedule.cost == pytest.approx(2600)


def test_roll_resumes_after_last_finished_window(tmp_path):
    def interrupt_second_window(window):
        if window.number == 2:
            raise KeyboardInterrupt

    def run_roll(case, **options):
        return roll(case, PIPELINE, window=2, look_ahead=1, checkpoint=tmp_path, **options)

    stopped = run_roll(build_storage_case(), observer=interrupt_second_window)
    assert (stopped.status, stopped.horizon.periods) == ("interrupted", 4)
    assert check(build_storage_case(), stopped)
    resumed = run_roll(build_storage_case(), resume=True)
    assert resumed.bound == stopped.roll.bound == pytest.approx(resumed.schedule.cost)
    assert resumed.windows[:2] == stopped.windows  # To the last digit of their seconds.
    assert check(build_storage_case(), resumed)
    (tmp_path / "window-00003.json").write_text("{")
    assert run_roll(build_storage_case(), resume=True).schedule.cost == pytest.approx(
        resumed.schedule.cost
    )
    with pytest.raises(InputError, match="another case"):
        run_roll(build_merit_order_case(), resume=True)
    header = tmp_path / "roll.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="upgrade steadyprice"):
        run_roll(build_storage_case(), resume=True)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(build_merit_order_case(), "case.json")
    write_case(build_merit_order_case([50, 60, 999, 50]), "short.json")
    return make_cli_runner(capsys)


def test_roll_command_writes_result_that_passes_check(cli, tmp_path):
    outcome = cli("roll", "case.json", "--window", 4, "--look-ahead", 2, "--out", "out")
    assert outcome.exit_code == 0
    assert "time left" in outcome.stderr
    assert "warning" not in outcome.stderr
    assert "proven lower bound on the cost of the whole horizon" in outcome.stdout
    assert len((tmp_path / "out/windows.csv").read_text().splitlines()) == 3
    assert read_result("out").windows[1].kept == slice(4, 8)
    assert cli("check", "case.json", "out").exit_code == 0


def test_roll_command_keeps_windows_before_infeasible_one(cli):
    outcome = cli("roll", "short.json", "--window", 2, "--out", "out")
    assert (outcome.exit_code, read_result("out").horizon.periods) == (3, 2)
    assert "window 2 of 2" in outcome.stderr
    assert "cannot be met in period 3" in outcome.stderr
    assert "the first 1 of 2" in outcome.stdout
    checked = cli("check", "short.json", "out")
    assert checked.exit_code == 0
    assert "covers the first 2 of 4 periods" in checked.stdout


@pytest.mark.parametrize(
    ("window", "look_ahead", "message"),
    [
        (1.5, 0, "window is 1.5 h; expected a whole number of periods, which last 1 h"),
        (1e-9, 0, "whole number of periods"),
        (0, 0, "window is 0 h"),
        ("nan", 0, "expected a number of hours"),
        ("week", 0, "expected a number of hours, or day; got 'week'"),
        (2, -1, "look-ahead is -1 h; expected 0 or more"),
        (2, 0.5, "look-ahead is 0.5 h"),
    ],
)
def test_roll_command_rejects_invalid_lengths(cli, window, look_ahead, message):
    outcome = cli("roll", "case.json", "--window", window, "--look-ahead", look_ahead)
    assert outcome.exit_code == 2
    assert message in outcome.stderr


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("overlap", select_sample([2, 0], 1))
def test_roll_cost_matches_pypsa_rolling_horizon(overlap):
    pypsa = pytest.importorskip("pypsa")
    from steadyprice_formats.pypsa import read_network, write_back

    random = np.random.default_rng(5)
    reference_network = pypsa.Network()
    reference_network.set_snapshots(range(9))
    for bus in "abc":
        reference_network.add("Bus", bus)
        reference_network.add("Load", bus, bus=bus, p_set=random.uniform(20, 90, 9))
        reference_network.add(
            "Generator", bus, bus=bus, p_nom=150, marginal_cost=random.uniform(20, 90, 9)
        )
    for ends in ("ab", "bc", "ca"):
        reference_network.add("Line", ends, bus0=ends[0], bus1=ends[1], x=0.1, s_nom=30)
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}
    reference_network.add("Generator", "slow", bus="a", p_nom=60, marginal_cost=45, **ramps)
    store = {"max_hours": 3, "state_of_charge_initial": 30, "efficiency_store": 0.9}
    reference_network.add("StorageUnit", "store", bus="b", p_nom=20, **store)
    rolled_network = reference_network.copy()
    write_back(
        rolled_network,
        roll(
            read_network(rolled_network),
            Pipeline(workers=1),
            window=3,
            look_ahead=overlap,
            foresight="none",
        ),
    )
    reference_network.optimize.optimize_with_rolling_horizon(
        horizon=3 + overlap, overlap=overlap, solver_name="highs", output_flag=False
    )
    costs = reference_network.get_switchable_as_dense("Generator", "marginal_cost")
    actual, expected = (
        (n.generators_t.p * costs).sum().sum() for n in (rolled_network, reference_network)
    )
    assert actual == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("oracle", "expected"),
    [
        ("convex", "convex hull prices by window"),
        ("noisy:error=0.15", "approximate convex hull prices by window (inexact oracle)"),
    ],
)
def test_pricing_rule_of_a_roll_reflects_its_windows(oracle, expected):
    case = read_case("example:synthetic")
    result = roll(case, Pipeline(oracles=[oracle], workers=1), window=7)
    assert result.describe_pricing_rule() == expected
