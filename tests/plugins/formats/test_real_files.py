"""The files that Egret and UnitCommitment.jl publish."""

import pytest

from support.data import DATA, get_data_path, read_expected_values
from support.formats import REAL_FILES, list_refused_features, read_without_warnings, solve_milp
from support.sample import skip_in_sample


def test_file_list_is_complete():
    paths = [path for tool in ("egret", "ucjl") for path in get_data_path(tool).glob("*.json*")]
    assert sorted(path.relative_to(DATA).as_posix() for path in paths) == sorted(REAL_FILES)


@pytest.mark.parametrize(("name", "features"), REAL_FILES.items())
def test_file_is_refused_until_its_features_are_ignored(name, features):
    if features:
        assert list_refused_features(lambda: read_without_warnings(get_data_path(name))) == features
    assert list(read_without_warnings(get_data_path(name), ignore=features).ignored) == features


def test_formats_0_2_and_0_3_give_the_same_costs_and_network():
    old, new = (
        read_without_warnings(
            get_data_path(f"ucjl/ucjl-{version}.json.gz"), ignore=["contingencies"]
        )
        for version in ("0.2", "0.3")
    )
    assert [unit.cost_curve for unit in old.units[:6]] == [u.cost_curve for u in new.units[:6]]
    assert old.network == new.network
    assert old.balances[:-1] == new.balances[:-1]


@skip_in_sample
def test_egrets_optimal_schedule_has_egrets_cost():
    case = read_without_warnings(get_data_path("egret/test_case_1.json"), ignore=["mismatch"])
    reference = read_expected_values()["egret"]["test_case_1"]["milp_optimum"]
    assert solve_milp(case, gap=1e-6) == pytest.approx(reference, rel=1e-6)
