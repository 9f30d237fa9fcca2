"""A cost curve that is not convex: bounds from its envelope, and costs from the curve itself."""

import numpy as np
import pytest

import steadyprice
from steadyprice import CaseWarning, Pipeline
from steadyprice.case import Balance, Case, CostPoint, Horizon, ThermalUnit


def write_tables(directory, thermal, curve=None):
    (directory / "demand.csv").write_text("energy\n60\n150\n")
    (directory / "thermal.csv").write_text(thermal)
    if curve:
        (directory / "thermal_cost_curve.csv").write_text(curve)
    return directory


def test_schedule_has_its_true_cost_and_passes_the_check(tmp_path):
    thermal = "name,min_output,max_output,marginal_cost\nA,20,100,\nB,0,100,60\n"
    curve = "unit,output,cost\nA,20,600\nA,60,1503\nA,100,2400\n"
    with pytest.warns(CaseWarning, match='unit "A": .* not convex.* at most 6$'):
        case = steadyprice.read_case(write_tables(tmp_path, thermal, curve))
    result = steadyprice.solve(case, Pipeline(recovery="augmented-lagrangian"))
    assert result.schedule.cost == pytest.approx(6903)
    assert result.prices["energy"] == pytest.approx([24, 60], rel=1e-4)
    assert result.bound == pytest.approx(60 * 24 + 2400 + 50 * 60, rel=1e-6)
    assert "convex envelope" in result.simplifications[0]
    assert not steadyprice.check(case, result).violations


def test_concave_quadratic_cost_is_priced(tmp_path):
    thermal = "name,max_output,marginal_cost,quadratic_cost\nA,200,30,-0.05\n"
    with pytest.warns(CaseWarning, match="not convex"):
        case = steadyprice.read_case(write_tables(tmp_path, thermal))
    result = steadyprice.solve(case, Pipeline(recovery="augmented-lagrangian"))
    assert result.prices["energy"] == pytest.approx([20, 20], rel=1e-4)
    assert result.schedule.cost == pytest.approx(30 * 210 - 0.05 * (60**2 + 150**2), abs=2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
def test_envelope_lies_below_the_curve_by_its_stated_error(seed):
    rng = np.random.default_rng(seed)
    horizon = Horizon(1)
    outputs = np.arange(0, 101, 20.0)
    costs = rng.uniform(0, 900, 6).cumsum()
    low = rng.integers(0, 30)
    high = rng.integers(70, 101)
    curve = list(map(CostPoint, outputs, costs, strict=True))
    unit = ThermalUnit(name="A", min_output=low, max_output=high, cost_curve=curve)
    Case(horizon=horizon, balances=[Balance("energy", 50)], units=[unit])
    (convex,) = unit.curves(horizon)
    grid = np.arange(low, high + 1.0)
    breakpoints = np.cumsum([convex.low, *convex.widths])
    envelope = np.cumsum([convex.base, *np.multiply(convex.widths, convex.slopes)])
    gaps = np.interp(grid, outputs, costs) - np.interp(grid, breakpoints, envelope)
    assert gaps[[0, -1]] == pytest.approx(0, abs=1e-9)
    assert (gaps.min(), gaps.max()) == pytest.approx((0, *unit.envelope_errors(horizon)), abs=1e-9)
    audit = unit.audit({"on": [1], "power": [50], "reserve": [0]}, horizon)
    assert audit.cost == pytest.approx(np.interp(50, outputs, costs))
