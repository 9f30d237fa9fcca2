"""Rounding cuts on water budgets may cut off fractional solutions, but no integer ones."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice.case import Horizon, OperatingPoint, Plant, Reservoir, Valley
from steadyprice.formulation import solve_convex
from support.hydro import sample_prices, sample_valley, solve_unit


def build_dry_valley(valley, random):
    """Return the valley with less inflow, and with only its water constraints."""
    free = {"min_flow": 0.0, "min_hold": 0.0, "ramp_up": None, "ramp_down": None}
    loose = {"min_release": 0.0, "end_min_volume": None, "end_max_volume": None, "max_spill": None}
    return evolve(
        valley,
        plants=[evolve(reservoir, **free) for reservoir in valley.plants],
        pumps=[evolve(reservoir, **free) for reservoir in valley.pumps],
        reservoirs=[
            evolve(reservoir, inflow=random.uniform(0, 1) * np.array(reservoir.inflow), **loose)
            for reservoir in valley.reservoirs
        ],
    )


def test_water_budgets_change_no_optimum(monkeypatch):
    horizon = Horizon(7, 0.5)
    tightened = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        valley = build_dry_valley(sample_valley(random, horizon, [3, 2], pump=seed % 2), random)
        prices = 30 + sample_prices(random, valley, horizon)
        with monkeypatch.context() as patch:
            patch.setattr(
                "steadyprice.case.units.valley.formulation.compute_water_budgets", lambda *_: {}
            )
            without_cuts = valley.formulate(horizon)
            expected = solve_unit(valley, horizon, prices)
        assert solve_unit(valley, horizon, prices)[0] == pytest.approx(expected[0], abs=1e-5)
        tightened += len(valley.formulate(horizon).row_lower) > len(without_cuts.row_lower)
    assert tightened >= 15


@pytest.mark.parametrize(("capacity", "inflow", "runs"), [(0.0, 4, 0), (1.0, 4, 4), (1.0, 5, 6)])
def test_relaxation_of_a_water_limited_plant_is_integral(capacity, inflow, runs):
    # The only point takes 10 m³/s, and 12 hours bring 48 or 60.
    pond = Reservoir(name="pond", initial_volume=0, max_volume=capacity, inflow=inflow)
    plant = Plant(name="plant", reservoir="pond", points=[OperatingPoint(10, 1)])
    problem = Valley(name="v", reservoirs=[pond], plants=[plant]).formulate(Horizon(12))
    earnings = np.linspace(2, 1, 12) @ problem.outputs
    values = solve_convex(evolve(problem.relaxed(), cost=-earnings)).values
    power = problem.outputs @ values
    assert power == pytest.approx(power.round(), abs=1e-5)
    assert power.sum() == pytest.approx(runs, abs=1e-5)
