"""`why_infeasible` returns a diagnosis exactly for the infeasible units."""

from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice.case import Horizon, StorageUnit
from steadyprice.formulation import load_highs
from support.formats import solve_highs_model
from support.thermal import thermal_problems


def is_feasible(unit, horizon):
    return solve_highs_model(load_highs(unit.formulate(horizon)), gap=1e9) is not None


@settings(max_examples=100)
@given(thermal_problems(6))
def test_thermal_diagnosis_matches_milp_feasibility(problem):
    unit = problem.unit
    horizon = problem.horizon
    assert (unit.why_infeasible(horizon) is None) == is_feasible(unit, horizon)


def generate_profiles(low, high):
    return st.tuples(*[st.integers(low, high)] * 3)


@settings(max_examples=40)
@given(
    st.builds(
        StorageUnit,
        name=st.just("s"),
        min_level=generate_profiles(0, 4),
        max_level=generate_profiles(4, 8),
        initial_level=st.integers(0, 9),
        max_charge=generate_profiles(1, 3),
        max_discharge=generate_profiles(1, 3),
        min_power=st.none() | generate_profiles(-4, 0),
        max_power=st.none() | generate_profiles(0, 4),
        inflow=generate_profiles(-1, 2),
        charge_efficiency=st.sampled_from([0.5, 1]),
        discharge_efficiency=st.sampled_from([0.8, 1]),
        standing_loss=st.sampled_from([0, 0.1]),
    )
)
def test_storage_diagnosis_matches_lp_feasibility(unit):
    assert (unit.why_infeasible(Horizon(3)) is None) == is_feasible(unit, Horizon(3))
