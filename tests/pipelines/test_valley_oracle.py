import numpy as np
import pytest
from attrs import evolve

import steadyprice
from steadyprice import InfeasibleError, Pipeline
from steadyprice.case import Horizon, OperatingPoint, Plant, Reservoir, Valley
from support.hydro import build_single_unit_case

TINY_DAY = "example:hydro-thermal:size=tiny"


def test_valley_oracle_is_the_default_and_its_result_is_the_same_on_two_workers():
    case = steadyprice.read_case(TINY_DAY)
    one, two = (steadyprice.solve(case, Pipeline(workers=count)) for count in (1, 2))
    assert [oracle.name for oracle in one.pipeline.oracles] == ["dp", "valley"]
    assert (one.bound, one.estimate) == (two.bound, two.estimate)
    assert np.array_equal(one.prices["energy"], two.prices["energy"])


def test_valley_oracle_and_scip_reach_the_same_optimum_with_lp_valleys():
    case = steadyprice.read_case(f"{TINY_DAY},relax=true")
    valley, scip = (
        steadyprice.solve(case, Pipeline(oracles=["dp", name], workers=1))
        for name in ("valley", "scip")
    )
    assert valley.status == "converged"
    assert valley.bound == pytest.approx(scip.bound, rel=2e-6)


def test_valley_without_a_schedule_is_deferred_to_scip_for_its_message():
    pond = Reservoir(name="pond", initial_volume=0, max_volume=0, inflow=5, max_spill=0)
    plant = Plant(name="plant", reservoir="pond", points=[OperatingPoint(10, 10)])
    case = build_single_unit_case(Valley(name="v", reservoirs=[pond], plants=[plant]), Horizon(2))
    with pytest.raises(InfeasibleError, match=r'"v" has no feasible schedule.*save_infeasible'):
        steadyprice.solve(evolve(case, balances=[evolve(case.balances[0], demand=5)]))
