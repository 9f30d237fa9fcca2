"""The polish's sub-MIPs: their free variables, and their optima against the full MILP's."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice.case import Balance, Case, CostCut, FutureCost, Horizon
from steadyprice.formulation import load_highs
from steadyprice_auglag import AugmentedLagrangian, polish, search
from steadyprice_auglag.neighbourhoods import RAMPING_PERIODS
from steadyprice_auglag.sub_mips import build_sub_mips, solve_with_cuts
from support.recovery import make_thermal_unit, solve_and_recover

PERIODS = 36


class FirstRoundError(BaseException):
    """Ends the recovery, and carries the arguments of its first MILPs."""


def make_random_case(period_count):
    rng = np.random.default_rng(3)
    units = [
        make_thermal_unit(f"G{index}", 0.6 * size, size, 6 * size, rng.uniform(10, 40))
        for index, size in enumerate(rng.uniform(30, 90, 12).round())
    ]
    balances = [Balance("energy", rng.uniform(150, 500, period_count).round())]
    return Case(horizon=Horizon(period_count), balances=balances, units=units)


@pytest.fixture(scope="module")
def first_round():
    case = make_random_case(PERIODS)

    def raise_first_round(problem, candidate, fixed_masks, *_):
        raise FirstRoundError(problem, candidate, fixed_masks)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(polish, "build_sub_mips", raise_first_round)
        patch.setattr(polish, "CORE_SIZE", 16)
        patch.setattr(polish, "SUB_MIP_COUNT_RANGE", (6, 6))
        with pytest.raises(FirstRoundError) as stopped:
            solve_and_recover(case, AugmentedLagrangian())
    return stopped.value.args


@pytest.mark.parametrize("uses_cuts", [False, True])
def test_sub_mip_optimum_matches_full_milp_with_same_fixings(first_round, uses_cuts):
    problem, candidate, fixed_masks = first_round
    formulation = candidate.market.suppliers.serving(problem.case.demand)
    improvements = []
    for is_fixed, sub_mip in zip(
        fixed_masks,
        build_sub_mips(problem, candidate, fixed_masks, problem.limits),
        strict=True,
    ):
        lower, upper = (
            np.where(is_fixed, candidate.values, bound)
            for bound in (formulation.lower, formulation.upper)
        )
        direct = load_highs(evolve(formulation, lower=lower, upper=upper))
        direct.setOptionValue("mip_rel_gap", 0.0)
        direct.run()
        if uses_cuts:
            solve_with_cuts([sub_mip], 0.0, 10**6, np.inf)
        else:
            sub_mip.search_by_diving(0.0, np.inf, np.inf, is_exact=True)
        assert sub_mip.result.is_complete
        assert sub_mip.improvement == pytest.approx(
            candidate.objective - direct.getObjectiveValue(), abs=1e-3
        )
        improvements.append(sub_mip.improvement)
    assert max(improvements) > 1


def test_neighbourhood_frees_outputs_only_near_free_integers(first_round):
    problem, candidate, fixed_masks = first_round
    formulation = candidate.market.suppliers
    units = len(problem.units)
    free_fractions = []
    for is_fixed in fixed_masks:
        has_free_output = (
            abs(formulation.outputs) @ (~is_fixed & (candidate.part_indices < units)) > 0
        )
        has_free_integer = ~is_fixed[formulation.integer].reshape(units, PERIODS).all(axis=0)
        is_near = np.convolve(has_free_integer, np.ones(2 * RAMPING_PERIODS + 1), "same") > 0
        assert 0 < np.count_nonzero(~is_fixed[formulation.integer]) <= 60
        assert has_free_output[is_near].all()
        free_fractions.append(has_free_output.mean())
    assert max(free_fractions) == 1
    assert min(free_fractions) < 0.5


def test_polish_is_independent_of_future_cost_constant():
    case = make_random_case(13)
    future_cost = FutureCost(name="cuts", cuts=[CostCut(1e10)])
    polished, unpolished = (
        solve_and_recover(case, AugmentedLagrangian(polish=polish)).schedule.objective
        for polish in (True, False)
    )
    result = solve_and_recover(evolve(case, couplings=[future_cost]), AugmentedLagrangian())
    assert result.schedule.objective - 1e10 == pytest.approx(polished, abs=1e-2)
    assert polished < unpolished - 1


def test_small_case_is_solved_without_multipliers(monkeypatch):
    monkeypatch.delattr(search, "MethodOfMultipliers")
    case = make_random_case(4)
    optimum = solve_and_recover(case).schedule.objective
    recovered = solve_and_recover(case, AugmentedLagrangian())
    assert recovered.schedule.objective == pytest.approx(optimum)
