"""The thermal oracle: one round against one MILP for each unit, and the first compilation."""

import statistics

import numpy as np
import pytest

import steadyprice
from steadyprice.case import ThermalUnit
from steadyprice.protocols import Query
from steadyprice_dp import DynamicProgramme
from support.data import get_pglib_path
from support.thermal import ThermalProblem, build_milp_solver

CASE = "ferc/2015-01-01_lw"


def test_oracle_call_against_unit_milps(record, timed):
    case = steadyprice.read_case(get_pglib_path(CASE))
    units = [unit for unit in case.units if isinstance(unit, ThermalUnit)]
    optimal_prices = steadyprice.solve(case).prices
    prices = np.array([[optimal_prices[port] for port in unit.ports] for unit in units])

    def time_first_call(cores):
        """A later call would reuse most schedules after an optimality test."""
        subproblems = DynamicProgramme().prepare(units, case.horizon)
        return timed(lambda: subproblems.answer(Query(prices=prices, thread_count=cores)))

    serial_seconds, parallel_seconds = (
        statistics.median(time_first_call(cores)[0] for _ in range(31))
        for cores in (1, steadyprice.Pipeline().cores)
    )
    answers = time_first_call(1)[1]

    milp_seconds = 0.0
    for unit, unit_prices, bound in zip(units, prices, answers.bounds, strict=True):
        solver = build_milp_solver(
            ThermalProblem(unit, case.horizon, Query(prices=unit_prices[None]))
        )
        milp_seconds += timed(solver.run)[0]
        assert solver.getObjectiveValue() == pytest.approx(bound, rel=1e-7, abs=1e-4)

    record(
        f"One `dp` round on {CASE}, against solving one ready-built MILP for each unit with HiGHS, "
        "both on one core",
        f"{milp_seconds / serial_seconds:,.0f} times faster ({1e3 * serial_seconds:.1f} ms against "
        f"{milp_seconds:.1f} s); "
        f"{1e3 * parallel_seconds:.1f} ms on all cores",
        "at least 1,500 times",
        milp_seconds >= 1500 * serial_seconds,
    )


def test_compilation_time(record, run_process, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    command = ("steadyprice", "solve", "example:synthetic", "--oracle", "dp")
    first_run = run_process(*command)
    cached_run = run_process(*command, repeats=3)
    seconds = first_run.seconds - cached_run.seconds
    record("The first run's compilation", f"{seconds:.1f} s", "at most 20 s", seconds <= 20)
