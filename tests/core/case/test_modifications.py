"""Copies of a case for what-if studies."""

import re

import numpy as np
import pytest
from attrs import evolve

from steadyprice import InputError, solve
from steadyprice.case import Horizon, RenewableUnit
from steadyprice.parsing.features import merge_buses
from support.formats import solve_milp
from support.inputs import build_varied_case
from support.markets import build_single_bus_case, build_thermal_unit

HOURS = ("2026-01-05 23:00", "2026-01-06 00:00", "2026-01-06 01:00")


def build_case(**fields):
    units = [
        build_thermal_unit("coal", 100, 20, **fields),
        RenewableUnit(name="gas", max_output=200, cost=50),
    ]
    return evolve(
        build_single_bus_case([60, 70, 80], units, reserve=0), horizon=Horizon(3, 1.0, HOURS)
    )


def test_scale_demand_applies_to_all_buses_or_one_series():
    case = build_varied_case()
    assert case.scale_demand(2).demand == pytest.approx(case.demand * [[1], [2], [2]])
    assert case.scale_demand([0, 1, 3], "spinning").demand[0].tolist() == [0, 5, 15]


def test_change_unit_changes_the_price():
    case = build_case().take_out("coal").change_unit("gas", cost=65)
    assert solve(case).prices["energy"] == pytest.approx([65] * 3)


@pytest.mark.parametrize(
    ("periods", "mwh"),
    [(2, 70), ([1, 3], 140), ("2026-01-06", 150), (np.array([3]), 80), (HOURS[0], 60), ([], 0)],
)
@pytest.mark.parametrize("fields", [{}, {"forced": True, "initial_on": True, "min_up": 1}])
def test_outage_of_coal_is_replaced_by_gas(periods, mwh, fields):
    assert solve_milp(build_case(**fields).take_out("coal", periods)) == pytest.approx(
        20 * 210 + 30 * mwh
    )


def test_outage_ends_the_initial_on_interval():
    case = build_case(initial_on=True, initial_hours=1, min_up=8)
    assert solve_milp(case.take_out("coal", [2, 3])) == pytest.approx(20 * 60 + 50 * 150)


@pytest.mark.parametrize("name", ["Arc", "wind", "battery", "mill"])
def test_outage_sets_the_output_of_every_kind_to_zero(name):
    """The cost is then the same whichever outage period has the high price."""
    unit = merge_buses(build_varied_case().change_unit("battery", initial_level=20)).unit(name)

    def costs(out):
        for prices in ((1000, -1000, 30), (-1000, 1000, 30), (0, 0, 30)):
            grid = RenewableUnit(name="grid", max_output=500, cost=prices)
            yield solve_milp(
                build_single_bus_case([100] * 3, [grid, unit], reserve=0).take_out(name, out)
            )

    assert np.ptp([*costs([])]) > 100
    assert np.ptp([*costs([1, 2])]) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda case: case.unit("coel"), 'no unit "coel". Did you mean "coal"'),
        (lambda case: case.change_unit("gas", costs=1), 'no field "costs". Did you mean "cost"'),
        (lambda case: case.change_unit("coal", min_output=500), 'unit "coal"'),
        (lambda case: case.change_unit("gas", cost="dear"), 'unit "gas"'),
        (lambda case: case.scale_demand([1, 2]), "each of the 3 periods"),
        (lambda case: case.scale_demand(-1), "at least 0"),
        (lambda case: case.scale_demand(1, "heat"), 'no series "heat"'),
        (lambda case: case.take_out("coal", 0), "no period 0; expected 1 to 3"),
        (lambda case: case.take_out("coal", "2026-01-07"), "no period '2026-01-07'"),
    ],
)
def test_invalid_modification_is_named(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        change(build_case())
