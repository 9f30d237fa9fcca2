"""Pricing rules on the command line, in pipeline files, in tables, in rolls and in sweeps."""

import csv
import itertools
import json

import attrs
import numpy as np
import pytest

from steadyprice import InputError, Pipeline, read_pipeline, read_result, roll, sweep, write_case
from steadyprice.case import RenewableUnit, StartupCost
from support.commands import make_cli_runner
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit

RECOVERY = "augmented-lagrangian:gap=0.05,time_limit=1"
RULE_COLUMNS = [
    "rule",
    "load_payment",
    "generator_revenue",
    "congestion_rent",
    "make_whole",
    "lost_opportunity",
    "total_variation",
    "coupling_rent",
    "notes",
]


def build_two_unit_case(demand=(35,)):
    """Example 1 of Hua and Baldick (2017), for each period of `demand`."""
    start = {"startup_costs": [StartupCost(0, 100)]}
    units = [
        build_thermal_unit("=1+1", 50, 50, min_output=10, carrier="gas", **start),
        build_thermal_unit("block", 50, 10, min_output=49.999, **start),
    ]
    return build_single_bus_case(list(demand), units)


def build_late_start_case():
    """The peaker starts in the last binding period of a two-hour window, and runs on."""
    peaker = build_thermal_unit(
        "peaker", 50, 30, min_output=10, startup_costs=[StartupCost(0, 900)]
    )
    base = RenewableUnit(name="base", max_output=100, cost=10)
    backup = RenewableUnit(name="backup", max_output=100, cost=90)
    return build_single_bus_case([80, 120, 170, 80, 80, 130], [base, peaker, backup])


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def run_command(capsys):
    return make_cli_runner(capsys)


@pytest.fixture
def case_path(tmp_path):
    write_case(build_two_unit_case(), tmp_path / "case.json")
    return tmp_path / "case.json"


def test_solve_prints_and_writes_the_rules(run_command, case_path, tmp_path):
    output_directory = tmp_path / "out"
    options = ["--workers", 1, "--out", output_directory]
    rules = ["--rule", "fixed-commitment", "--rule", "zero-make-whole", "--rule", "given:prices=60"]
    command = run_command("solve", case_path, *rules, "--make-whole-window", "day", *options)
    assert command.exit_code == 0, command.stderr
    summary_rows = [line.split() for line in command.stdout.splitlines()]
    assert ["fixed-commitment", "1,750.00", "1,750.00", "0.00", "100.00", "2,000.00", "0.00"] in (
        summary_rows
    )
    assert "losses netted by day" in command.stdout

    totals = read_rows(output_directory / "rules.csv")
    assert list(totals[0]) == RULE_COLUMNS
    assert [float(row["load_payment"]) for row in totals] == pytest.approx([1750, 1850, 2100])
    prices = read_rows(output_directory / "rule_prices.csv")
    assert [float(row["energy"]) for row in prices] == pytest.approx([50, 1850 / 35, 60])
    account = read_rows(output_directory / "rule_settlement.csv")[0]
    assert (account["unit"], account["carrier"]) == ("'=1+1", "gas")

    result = read_result(output_directory)
    assert [record.name for record in result.pipeline.rules] == list(result.rules)
    assert result.pipeline.make_whole_window == "day"
    frames = result.frames()
    assert frames["rules"].loc["given", "load_payment"] == 2100
    assert frames["rule_settlement"].loc[("given", "=1+1"), "profit"] == pytest.approx(250)

    assert run_command("solve", case_path, *options).exit_code == 0
    assert not list(output_directory.glob("rule*.csv"))
    (output_directory / "rules.csv").write_text("a user's file")
    assert run_command("solve", case_path, *rules, *options).exit_code == 2
    assert (output_directory / "rules.csv").read_text() == "a user's file"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "--rule", "zero-makewhole"], 'Did you mean "zero-make-whole"?'),
        (["roll", "--window", 1, "--rule", "convexhull"], 'Did you mean "convex-hull"?'),
        (["solve", "--rule", "join", "--recovery", "none"], "excludes --recovery none"),
        (["solve", "--make-whole-window", "week"], "'week' is not one of"),
        (["sweep", "--rule", "join"], "none of the rules has it"),
        (["sweep", "--rule", "zero-make-whole", "--alpha", "1e12"], "'weight' must be <="),
        (["sweep", "--make-whole-window", "day"], "need --rule"),
    ],
)
def test_invalid_rule_option_exits_with_code_2(run_command, case_path, arguments, message):
    command = run_command(*arguments, case_path)
    assert command.exit_code == 2
    assert message in command.stderr


def test_pipeline_file_holds_rules(tmp_path):
    path = tmp_path / "run.toml"
    path.write_text('make-whole-window = "run"\n[rule.zero-make-whole]\nweight = 2')
    expected = Pipeline(rules="zero-make-whole:weight=2", make_whole_window="run")
    assert read_pipeline(path) == expected
    path.write_text('rules = "all"')
    assert read_pipeline(path) == Pipeline(rules="all")
    path.write_text('make_whole_window = "week"')
    with pytest.raises(InputError, match="horizon or day or run"):
        read_pipeline(path)


def test_roll_balances_and_matches_its_settlement():
    case = build_random_market(3, buses=3, periods=6)
    pipeline = Pipeline(rules="all", recovery=RECOVERY, stabilizers="tv:alpha=1", workers=1)
    result = roll(case, pipeline, window=2, look_ahead=1)
    assert len(result.rules) == len(pipeline.rules) + 1
    for name, row in result.rules.items():
        assert row.error is None, name
        assert row.load_payment == pytest.approx(row.generator_revenue + row.congestion_rent), name
        served = {key: result.demand[key] - result.schedule.mismatch[key] for key in row.prices}
        hourly_payment = sum(row.prices[key] @ served[key] for key in served)
        assert row.load_payment == pytest.approx(case.horizon.hours * hourly_payment)
        assert row.make_whole == pytest.approx(sum(unit.make_whole for unit in row.units.values()))
    stabilized = result.rules["stabilized"]
    assert stabilized.make_whole == pytest.approx(result.settlement.total.make_whole)
    assert stabilized.lost_opportunity == pytest.approx(result.settlement.uplift)
    assert stabilized.total_variation == pytest.approx(result.total_variation)


def test_roll_has_zero_make_whole_in_the_binding_periods_and_resumes(tmp_path):
    case = build_late_start_case()
    rules = ["convex-hull", "zero-make-whole", "given:prices=[1,1,1,1,1,2]", "given:prices=1"]
    pipeline = Pipeline(rules=rules, workers=1)
    options = {"window": 2, "look_ahead": 1, "checkpoint": tmp_path}
    result = roll(case, pipeline, **options)
    hull, zero, varying, constant = result.rules.values()
    assert hull.make_whole > 100
    assert zero.make_whole == pytest.approx(0, abs=1e-3)
    assert varying.prices["energy"].tolist() == [1, 1, 1, 1, 1, 2]
    assert constant.prices["energy"].tolist() == [1] * 6

    (tmp_path / "window-00003.json").unlink()
    resumed = roll(case, pipeline, **options, resume=True)
    assert resumed.windows[0].seconds == result.windows[0].seconds
    for name, row in result.rules.items():
        assert resumed.rules[name].load_payment == pytest.approx(row.load_payment, rel=1e-5)
    for changes in ({"rules": "join"}, {"make_whole_window": "run"}):
        with pytest.raises(InputError, match=r"another (pricing rule|make-whole window)"):
            roll(case, attrs.evolve(pipeline, **changes), **options, resume=True)


def test_roll_solves_again_the_windows_that_a_release_stored_without_rules(tmp_path):
    options = {"window": 3, "checkpoint": tmp_path}
    roll(build_late_start_case(), Pipeline(workers=1), **options)
    header = json.loads((tmp_path / "roll.json").read_text())
    del header["pricing rule"], header["make-whole window"]
    (tmp_path / "roll.json").write_text(json.dumps(header, separators=(",", ":")))
    pipeline = Pipeline(rules="convex-hull", workers=1)
    result = roll(build_late_start_case(), pipeline, **options, resume=True)
    assert result.rules["convex-hull"].prices["energy"] == pytest.approx(result.prices["energy"])


class SecondWindowFailure:
    def __init__(self, error):
        self.errors = iter([None, error, None])

    def compute_prices(self, problem):
        if error := next(self.errors):
            raise error
        return problem.run_prices


def test_roll_names_the_window_in_which_a_rule_failed():
    pipeline = Pipeline(rules=[SecondWindowFailure(TimeoutError()), "convex-hull"], workers=1)
    failed, hull = roll(build_late_start_case(), pipeline, window=2).rules.values()
    assert failed.list_remarks() == ["no prices: in window 2, the time limit ran out"]
    assert len(hull.prices["energy"]) == 6


def test_interrupted_roll_keeps_the_rules_of_finished_windows():
    pipeline = Pipeline(rules=[SecondWindowFailure(KeyboardInterrupt())], workers=1)
    result = roll(build_late_start_case(), pipeline, window=2)
    assert result.status == "interrupted"
    (row,) = result.rules.values()
    assert row.prices["energy"] == pytest.approx(result.prices["energy"])
    assert row.load_payment == pytest.approx(result.prices["energy"] @ [80, 120])


def test_sweep_settles_each_weight(run_command, case_path):
    """Above a price of 12, a unit of make-whole costs 15/35 of lost opportunity until 50."""
    options = ["--rule", "zero-make-whole", "--alpha", "0.5,0.4,100", "--workers", 1, "--json"]
    rules = run_command("sweep", case_path, *options).json["rules"]
    assert list(rules) == [f"zero-make-whole:weight={weight}" for weight in (0.4, 0.5, 100.0)]
    prices = [row["prices"]["energy"][0] for row in rules.values()]
    assert prices == pytest.approx([12, 52, 1850 / 35], abs=1e-2)


def test_default_sweep_spans_the_frontier():
    pipeline = Pipeline(rules=["convex-hull", "zero-make-whole"], workers=1)
    result = sweep(build_two_unit_case(), pipeline)
    *frontier, hull = result.rules.values()
    assert len(result.pipeline.rules) == len(result.rules)
    assert frontier[0].lost_opportunity == pytest.approx(hull.lost_opportunity)
    vertices = np.unique(np.round([row.make_whole for row in frontier]))
    assert vertices.tolist() == [0, 30, 1430]
    for left, right in itertools.pairwise(frontier):
        assert left.make_whole >= right.make_whole - 1e-2
        assert left.lost_opportunity <= right.lost_opportunity + 1e-2
