import numpy as np
import pytest

from steadyprice.case import Horizon
from steadyprice.testing import check_oracle
from support.hydro import solve_unit
from support.valley_features import FEATURES, sample_valley_with

HORIZON = Horizon(4, 0.5)


def find_feasible_valley(feature_names):
    random = np.random.default_rng(0)
    while True:
        valley = sample_valley_with(feature_names, random, HORIZON)
        if valley and solve_unit(valley, HORIZON, np.zeros((len(valley.ports), HORIZON.periods))):
            return valley


@pytest.mark.parametrize("feature_names", [[], ["make_plant_continuous", "add_valley_reserves"]])
def test_valley_oracle_with_deferral_is_exact_on_tiny_valleys(feature_names):
    check_oracle("valley", [find_feasible_valley(feature_names)], [HORIZON])


@pytest.mark.parametrize("feature_name", [name for name in FEATURES if name != "relax_valley"])
def test_valley_oracle_without_deferral_conforms(feature_name):
    valley = find_feasible_valley([feature_name])
    check_oracle("valley:defer=false", [valley], [HORIZON], exact=False)


def test_valley_oracle_is_exact_on_lp_valleys():
    check_oracle("valley:defer=false", [find_feasible_valley(["relax_valley"])], [HORIZON])
