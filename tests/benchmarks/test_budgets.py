"""A large market under a binding CO₂ cap, against the same market without one."""

import statistics

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, read_case, solve
from steadyprice.case import Budget, Draw, ThermalUnit
from steadyprice.protocols import Query
from steadyprice_dp import DynamicProgramme
from support.data import get_pglib_path

REPEAT_COUNT = 5


def get_emission_rate(unit):
    """Return t/MWh. pglib-uc names no fuels, so the average cost at full load selects one."""
    full_load = unit.cost_curve[-1]
    return [0.0, 0.95, 0.4, 0.7][
        np.searchsorted([8, 25, 60], full_load.cost / max(full_load.output, 1))
    ]


def add_co2_cap(case, share):
    """Return `case` with a cap of `share` times its emissions at the uncapped prices."""
    thermal = [unit for unit in case.units if isinstance(unit, ThermalUnit)]
    prices = np.tile(list(solve(case).prices.values()), (len(thermal), 1, 1))
    outputs = DynamicProgramme().prepare(thermal, case.horizon).answer(Query(prices=prices)).outputs
    rates = {unit.name: get_emission_rate(unit) for unit in thermal}
    emissions = case.horizon.hours * np.dot(list(rates.values()), outputs[:, 0]).sum()
    units = [
        evolve(unit, draws=[Draw("co2", rates[unit.name])]) if rates.get(unit.name) else unit
        for unit in case.units
    ]
    return evolve(case, units=units, couplings=[Budget(name="co2", limit=share * emissions)])


@pytest.mark.parametrize("name", ["ferc/2015-02-01_lw", "ferc/2015-07-01_hw"])
def test_co2_cap_time(record, timed, name):
    uncapped_case = read_case(get_pglib_path(name))
    pipeline = Pipeline(workers=1)
    capped_case = add_co2_cap(uncapped_case, 0.9)
    timings = []
    for _ in range(REPEAT_COUNT):
        uncapped_seconds, _ = timed(lambda: solve(uncapped_case, pipeline))
        seconds, result = timed(lambda: solve(capped_case, pipeline))
        timings.append((uncapped_seconds, seconds))
    uncapped_seconds, seconds = map(statistics.median, zip(*timings, strict=True))
    assert result.status == "converged"
    assert result.budgets[0].price > 1
    record(
        f"{name} with its CO₂ capped at 90%, against no cap",
        f"{seconds / uncapped_seconds:.1f}× the time ({seconds:.2f} s against "
        f"{uncapped_seconds:.2f} s)",
        "at most 2×",
        seconds <= 2 * uncapped_seconds,
    )
