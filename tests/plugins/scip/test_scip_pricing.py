import os
import signal
import time

import numpy as np
import psutil
import pytest
from attrs import evolve

import steadyprice
from steadyprice import Pipeline
from steadyprice.case import Balance, Case, Horizon, Mismatch, Valley
from support.hydro import sample_valley, solve_unit
from support.workforce import is_alive, start_python, wait_until

PRICE_CAP = 200.0


def sample_hydro_market(seed):
    rng = np.random.default_rng(seed)
    horizon = Horizon(5, 0.5)
    valleys = []
    while len(valleys) < 2:
        valley = sample_valley(rng, horizon, [2, 2], pump=False)
        if solve_unit(valley, horizon, np.zeros((len(valley.ports), 5))) is not None:
            valleys.append(evolve(valley, name=f"valley-{len(valleys)}"))
    mismatch = Mismatch(shortage_cost=PRICE_CAP, surplus_cost=PRICE_CAP)
    balances = [
        Balance(port, 0.0) if port == "reserve" else Balance(port, rng.uniform(5, 30, 5), mismatch)
        for port in sorted({port for valley in valleys for port in valley.ports})
    ]
    return Case(horizon=horizon, balances=balances, units=valleys)


@pytest.mark.parametrize(
    ("seed", "oracle", "settings"),
    [
        (0, "scip:node_limit=0", {}),
        (1, "scip:gap=0.2", {"accuracy": "fixed", "max_iterations": 30}),
        (2, "scip:time_limit=1e-9", {}),
        (3, "scip", {"max_iterations": 2}),
        (4, "scip", {"time_limit": 1e-3}),
    ],
)
def test_true_dual_value_lies_between_bound_and_estimate(seed, oracle, settings):
    case = sample_hydro_market(seed)
    result = steadyprice.solve(case, Pipeline(oracles=[oracle], workers=1, **settings))
    prices = np.array([result.prices[name] for name in case.series])
    assert abs(prices[0]).max() <= PRICE_CAP * (1 + 1e-9)
    dual_value = case.horizon.hours * np.vdot(prices, case.demand)
    for valley in case.units:
        dual_value += solve_unit(valley, case.horizon, prices[case.rows_of(valley.ports)])[0]
    assert result.bound - 1e-3 <= dual_value <= result.estimate + 1e-3


def test_results_are_independent_of_worker_count_and_crashes():
    def kill_worker(iteration):
        if iteration.number == 2:
            children = psutil.Process().children()
            next(child for child in children if "worker_main" in child.cmdline()[-1]).kill()

    case = steadyprice.read_case("example:hydro-thermal:size=tiny")
    pipeline = Pipeline(oracles=["scip:gap=1e-4,node_limit=3"], max_iterations=6, workers=1)
    serial = steadyprice.solve(case, pipeline)
    parallel = steadyprice.solve(case, evolve(pipeline, workers=3), observer=kill_worker)
    assert serial.oracle_error > 0
    assert (parallel.bound, parallel.estimate) == (serial.bound, serial.estimate)
    np.testing.assert_array_equal(parallel.prices["energy"], serial.prices["energy"])


@pytest.mark.parametrize(("signal_number", "workers"), [(signal.SIGTERM, 1), (signal.SIGINT, 2)])
def test_signal_during_branching_exits_130_with_prices_and_no_orphan(
    tmp_path, signal_number, workers
):
    day = steadyprice.read_case("example:hydro-thermal")
    valleys = [unit for unit in day.units if isinstance(unit, Valley)][8:10]
    mismatch = Mismatch(shortage_cost=55, surplus_cost=0)
    balances = [Balance("energy", 900.0, mismatch), Balance("reserve", 0.0)]
    steadyprice.write_case(evolve(day, units=valleys, balances=balances), tmp_path / "case.json")
    oracle = "scip:node_limit=1000000000"  # Only the first, inexact iteration is quick.
    command = ["-m", "steadyprice", "solve", tmp_path / "case.json", "--oracle", oracle]
    with start_python(
        *command, "--workers", workers, "--out", tmp_path / "out", "--json"
    ) as process:
        next(line for line in process.stderr if line.split()[:1] == ["1"])
        time.sleep(1.5)
        children = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal_number)
        stdout, stderr = process.communicate(timeout=60)
    assert (process.returncode, stdout[0], len(children)) == (130, "{", 0 if workers == 1 else 2)
    assert "Traceback" not in stderr
    result = steadyprice.read_result(tmp_path / "out")
    assert result.status == "interrupted"
    assert result.bound <= result.estimate
    wait_until(lambda: not any(is_alive(child.pid) for child in children), timeout=10)
