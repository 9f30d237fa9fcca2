"""The network's maximum rent, against one LP with all periods and all contingency limits."""

import math

import numpy as np
import pytest
from attrs import evolve

from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.formulation import load_highs
from steadyprice.settlement.max_rent import compute_max_rent
from support.meshes import build_random_mesh


def solve_full_lp(case, prices):
    lp = case.network.formulate(case)
    revenues = case.horizon.hours * prices.ravel() @ lp.outputs
    solver = load_highs(evolve(lp, cost=lp.cost - revenues))
    solver.setOptionValue("presolve", "off")
    solver.run()
    status = solver.getModelStatus().name
    return {"kOptimal": -solver.getObjectiveValue(), "kUnbounded": math.inf}.get(status)


def test_max_rent_equals_full_lp():
    rents = []
    for seed in range(20):
        case = build_random_mesh(seed)
        spread = (0.5, 20.0)[seed % 2]
        prices = np.random.default_rng(seed).normal(30.0, spread, case.demand.shape)
        if (expected := solve_full_lp(case, prices)) is not None:
            rents.append(compute_max_rent(case, prices, NO_LIMIT_KEYS))
            assert rents[-1] == pytest.approx(expected, rel=1e-7, abs=1e-5), seed
    assert math.inf in rents
    assert np.isfinite(rents).sum() >= 10
