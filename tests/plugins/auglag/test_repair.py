"""Repair of violated balances and of expensive mismatch."""

from types import SimpleNamespace

import numpy as np
import pytest

from steadyprice import check
from steadyprice.case import Balance, Case, Horizon, Mismatch
from steadyprice.testing.reference import compute_optimum
from steadyprice_auglag import multipliers
from steadyprice_auglag.repair import ViolationHistory
from support.recovery import make_thermal_unit, solve_and_recover


@pytest.mark.parametrize("series", ["energy", "reserve"])
def test_repair_starts_unit_to_cover_expensive_shortage(monkeypatch, series):
    """The peaker's weight in the mixture is so small that rounding leaves it off."""
    monkeypatch.setattr(multipliers, "EXACT_PHASES", ())
    shortage = Mismatch(shortage_cost=3000)
    balances = [Balance("energy", (80, 103), shortage)]
    if series == "reserve":
        balances = [Balance("energy", (80, 93)), Balance("reserve", 10, shortage)]
    units = [make_thermal_unit("base", 0, 100, 0, 10), make_thermal_unit("peak", 30, 90, 900, 20)]
    case = Case(horizon=Horizon(2), balances=balances, units=units)
    result = solve_and_recover(case, "augmented-lagrangian:polish=false")
    assert check(case, result)
    assert result.schedule.units["peak"]["on"].tolist() == [0, 1]
    assert result.schedule.objective == pytest.approx(compute_optimum(case, []))


def test_history_widens_direction_after_repeated_violation():
    history = ViolationHistory((1, 3))
    targeted_periods = []
    for period in (0, 2, 0):
        is_short = np.eye(3)[[period]]
        candidate = SimpleNamespace(imbalance=5 * is_short, prices=10 + 1e5 * is_short)
        shortfall = history.compute_shortfall(candidate)
        assert shortfall.missing.tolist() == (5 * is_short[0]).tolist()
        targeted_periods.append(np.flatnonzero(shortfall.direction).tolist())
    assert targeted_periods == [[0], [2], [0, 2]]
