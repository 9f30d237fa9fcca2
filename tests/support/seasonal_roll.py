"""A market with a seasonal reservoir and a CO₂ cap. `main` rolls one and prints its figures."""

import json
import time

import attrs
import numpy as np

from steadyprice import Pipeline, check, roll
from steadyprice.case import Budget, Draw, StorageUnit
from support.long_horizon import build_long_market

PIPELINE = Pipeline(workers=1, tolerance=1e-4, recovery="augmented-lagrangian:gap=0.01")


def build_seasonal_market(day_count):
    """Inflow peaks half a cycle before demand does, and the cheap units emit the most."""
    case = build_long_market(24 * day_count, units=12)
    cycle = np.cos(2 * np.pi * np.arange(case.horizon.periods) / case.horizon.periods)
    case = case.scale_demand(tuple((1.05 + 0.15 * cycle).tolist()))
    mean_demand = float(case.demand.mean())
    energy = mean_demand * case.horizon.periods
    reservoir = StorageUnit(
        name="reservoir",
        max_level=0.05 * energy,
        initial_level=0.025 * energy,
        end_min_level=0.025 * energy,
        inflow=0.12 * mean_demand * (1 - cycle),
        max_charge=0,
        max_discharge=0.3 * mean_demand,
    )
    units = [
        attrs.evolve(unit, draws=[Draw("co2", 1.0 if price < 40 else 0.4)])
        for unit in case.units
        for price in [unit.cost_curve[-1].cost / unit.max_output]
    ]
    cap = Budget(name="co2", limit=0.55 * energy, measure="t")
    return attrs.evolve(case, units=[*units, reservoir], couplings=[cap])


def main(day_count):
    roll(build_seasonal_market(2), PIPELINE, window=24)  # Loads the libraries and the kernels.
    case = build_seasonal_market(day_count)
    start_time = time.process_time()
    result = roll(case, PIPELINE, window=24, look_ahead=12)
    figures = {
        "cpu_seconds": time.process_time() - start_time,
        "gap": result.schedule.gap,
        "co2_price": result.budgets[0].price,
        "violations": check(case, result).violations,
    }
    print(json.dumps(figures))
