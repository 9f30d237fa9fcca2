"""A market of slow thermal units over any number of hours."""

import numpy as np

from steadyprice.case import Balance, Case, CostPoint, Horizon, Mismatch, StartupCost, ThermalUnit


def build_long_market(periods, units=30, seed=0):
    """A daily and a weekly cycle with noise. A shorter horizon is the start of a longer one."""
    random = np.random.default_rng(seed)
    thermal_units = [_build_unit(random, f"G{number}") for number in range(units)]
    hours = np.arange(periods)
    capacity = sum(unit.max_output for unit in thermal_units)
    cycles = 0.2 * np.sin(2 * np.pi * hours / 24) + 0.06 * np.sin(2 * np.pi * hours / 168)
    demand = capacity * (0.55 + cycles + random.normal(0, 0.02, periods))
    balance = Balance("energy", demand, Mismatch(shortage_cost=3000))
    return Case(horizon=Horizon(periods), balances=[balance], units=thermal_units)


def _build_unit(random, name):
    size = random.choice([50.0, 100.0, 200.0, 400.0])
    price = random.uniform(15, 80)
    shares = {0.4: 0.46, 0.7: 0.75, 1.0: 1.07}
    return ThermalUnit(
        name=name,
        min_output=0.4 * size,
        max_output=size,
        cost_curve=[
            CostPoint(output * size, cost * size * price) for output, cost in shares.items()
        ],
        startup_costs=[StartupCost(0, 20 * size), StartupCost(8, 40 * size)],
        ramp_up=size / 2,
        ramp_down=size / 2,
        min_up=int(random.choice([1, 4, 8])),
        min_down=int(random.choice([1, 4, 8])),
        initial_on=bool(random.random() < 0.5),
        reserve=None,
    )
