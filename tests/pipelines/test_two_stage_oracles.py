"""The two-stage thermal oracle against SCIP on the extensive form, and against the audit."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice.case import StartupCost
from steadyprice_dp import DynamicProgramme
from support.two_stage import compute_value, sample_two_stage_unit, solve_subproblems

seeds = st.integers(0, 2**32)


def build_schedule(unit, answers):
    """Return the named series of each copy, from an oracle's outputs and commitment."""
    outputs = answers.outputs[0].reshape(-1, len(unit.copies), answers.outputs.shape[2])
    commitments = np.resize(answers.commitments[0], outputs.shape[1:]).astype(float)
    schedules = []
    for copy, on, (power, *reserves) in zip(
        unit.copies, commitments, outputs.swapaxes(0, 1), strict=True
    ):
        ports = copy.without_draws.ports[1:]
        names = ["reserve" if port == copy.reserve else f"reserve:{port}" for port in ports]
        series = {"on": on, "power": on * power, "reserve": 0 * power}
        schedules.append(series | dict(zip(names, reserves, strict=False)))
    return unit.join_series(schedules)


@settings(max_examples=60)
@given(seeds)
def test_two_stage_dp_equals_scip(seed):
    unit, horizon, sample_query = sample_two_stage_unit(seed, 12)
    queries = [sample_query(), sample_query()]
    actual = solve_subproblems("dp", unit, horizon, queries)
    expected = solve_subproblems("scip:gap=0", unit, horizon, queries[1:])
    assert (actual is None) == (expected is None)
    if actual is not None:
        optimum = pytest.approx(compute_value(expected[0], queries[1], horizon), rel=1e-6, abs=1e-4)
        assert compute_value(actual[1], queries[1], horizon) == optimum
        assert actual[1].bounds[0] == optimum
        audit = unit.audit(build_schedule(unit, actual[1]), horizon)
        assert not audit.violations
        assert audit.cost == pytest.approx(actual[1].costs[0])
        assert audit.outputs == pytest.approx(actual[1].outputs[0], abs=1e-6)


@pytest.mark.parametrize(
    "changes", [{"min_up": 77}, {"initial_hours": 77}, {"startup_costs": [StartupCost(77, 1)]}]
)
def test_two_stage_dp_declines_copies_with_other_states(changes):
    unit, horizon, _ = sample_two_stage_unit(1, 12)
    copy = unit.copies[0].without_draws
    unit = evolve(unit, copies=(copy,) * len(unit.copies), shares_commitment=True)
    assert DynamicProgramme().accepts(unit, horizon)
    unit = evolve(unit, copies=(*unit.copies[1:], evolve(copy, **changes)))
    assert not DynamicProgramme().accepts(unit, horizon)
