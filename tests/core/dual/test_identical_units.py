"""Identical units share their cuts, while results and checkpoints list each unit."""

import numpy as np
import pytest
from attrs import asdict, evolve, frozen
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import Pipeline, solve
from steadyprice.case import StorageUnit, ThermalUnit
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solver import DualSolver
from steadyprice.oracles.identical_units import IdenticalUnitGroups
from support.markets import build_random_market, build_thermal_unit, compute_enumerated_optimum


def build_market_with_copies(seed):
    """A market whose first two thermal units come three times and twice, out of order."""
    case = build_random_market(seed, periods=2)
    first, second, *_ = (unit for unit in case.units if isinstance(unit, ThermalUnit))
    copies = [evolve(unit, name=f"copy {n}") for n, unit in enumerate([second, first, first])]
    return evolve(case, units=[*copies[:2], *case.units, copies[2]])


def test_groups_hold_only_thermal_units_that_agree_in_every_field():
    storage = StorageUnit(name="a", max_level=1, max_charge=1, max_discharge=1)
    units = [
        build_thermal_unit("A", 10, 5),
        storage,
        build_thermal_unit("B", 10, 5),
        evolve(storage, name="b"),
    ]
    units += [evolve(units[0], name="C", bus="north"), evolve(units[0], name="D", min_up=2)]
    assert IdenticalUnitGroups(units).group_indices.tolist() == [0, 1, 0, 2, 3, 4]


@frozen(kw_only=True)
class Labelled(ThermalUnit):
    owner: str = ""
    levy: float = 0.0


@frozen(kw_only=True)
class Levied(Labelled):
    def curves(self, horizon):
        return super().curves(horizon)


def convert_unit(kind, unit, **extra_fields):
    return kind(**asdict(unit, recurse=False), **extra_fields)


def test_grouping_ignores_a_label_but_not_a_number_or_method():
    unit = build_thermal_unit("A", 10, 5)
    extra_fields = [{"owner": "x"}, {"owner": "y"}, {"levy": 1.0}]
    units = [
        convert_unit(kind, unit, **entry) for kind in (Labelled, Levied) for entry in extra_fields
    ]
    assert IdenticalUnitGroups(units).group_indices.tolist() == [0, 0, 1, 2, 3, 4]


def test_labelled_subclass_takes_the_same_iterations():
    case = build_market_with_copies(2)
    units = [
        convert_unit(Labelled, unit, owner=unit.name) if isinstance(unit, ThermalUnit) else unit
        for unit in case.units
    ]
    plain = solve(case)
    labelled = solve(evolve(case, units=units))
    assert [(entry.estimate, entry.cuts) for entry in labelled.history] == [
        (entry.estimate, entry.cuts) for entry in plain.history
    ]


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_mixture_has_schedules_for_each_group_member(seed, aggregate):
    case = build_market_with_copies(seed)
    with DualProblem(case, Pipeline(aggregate=aggregate)) as problem:
        solution = DualSolver(problem).solve(problem.cold_start)
        units = problem.oracle_manager.units
    assert len(problem.unit_groups) == len(units) - 3
    assert solution.estimate == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)

    mixture = solution.build_mixture()
    assert np.bincount(mixture.units, mixture.weights) == pytest.approx(np.ones(len(units)))
    assert ([units[entry].max_output for entry in mixture.units] >= mixture.outputs[:, 0].T).all()
    prices = solution.prices[problem.oracle_manager.ports[mixture.units]]
    values = mixture.costs - case.horizon.hours * (prices * mixture.outputs).sum(axis=(1, 2))
    mixture_values = np.bincount(mixture.units, mixture.weights * values)
    assert solution.unit_values == pytest.approx(mixture_values, abs=1e-5 * solution.estimate)


def test_checkpoint_has_cuts_for_each_group_member(tmp_path):
    case = build_market_with_copies(1)
    path = tmp_path / "checkpoint.npz"
    solve(case, Pipeline(max_iterations=3), checkpoint=path)
    sizes = [unit.max_output for unit in case.units if not unit.exact]
    with np.load(path) as saved:
        assert set(saved["owners"]) == set(range(len(sizes)))
        assert (np.take(sizes, saved["owners"]) + 1e-9 >= saved["slopes"][:, 0].T).all()
    resumed = solve(case, checkpoint=path, resume=True)
    assert resumed.bound == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)
