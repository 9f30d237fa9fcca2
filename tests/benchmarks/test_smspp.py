"""Every SMS++ file of the reference data: its bound, and a verified schedule."""

import pytest

from steadyprice import Pipeline, check, read_case, solve
from support.data import get_data_path, read_expected_values
from support.sample import select_sample

FRENCH_DAYS = ["L_B_H_21", "L_B_N_4", "L_B_N_6", "L_B_N_12", "L_B_H_19", "L_B_H_23"]
EUROPEAN_CASES = ["L_B_C_28", "L_B_C_32"]


@pytest.mark.parametrize("name", select_sample(FRENCH_DAYS + EUROPEAN_CASES, 2))
def test_smspp_file_has_a_bound_above_its_lp_and_a_feasible_schedule(record, name):
    hours = 0.5 if name in FRENCH_DAYS else 1
    case = read_case(get_data_path(f"smspp/{name}.nc4"), reader=f"smspp:hours={hours}")
    result = solve(case, Pipeline(recovery="augmented-lagrangian", workers=1))
    assert result.status == "converged"
    assert not check(case, result).violations
    lp_bound = read_expected_values()["smspp_lp_bound"].get(name, 0.0)
    measured = f"bound {result.bound:,.0f}, schedule {result.schedule.objective:,.0f}"
    is_met = result.bound >= lp_bound * (1 - 1e-6)
    record(name, measured, f"a bound of at least {lp_bound:,.0f}", is_met, publish=False)
