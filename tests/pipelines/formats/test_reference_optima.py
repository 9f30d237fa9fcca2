"""Small files whose optima were computed by hand, or by the source tool with HiGHS."""

import shutil
from pathlib import Path

import pytest

from steadyprice import CaseWarning, InfeasibleError, InputError, read_case, solve
from support.data import get_data_path
from support.formats import read_without_warnings, solve_milp

INPUTS = Path(__file__).with_name("inputs")


def get_input_path(name):
    if not name.endswith(".json"):
        pytest.importorskip("pypsa")
    return INPUTS / name


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("pypsa-p-init-rounding", 3_000),
        ("pypsa-static-series", 23_600),
        ("pypsa-mixed-carriers", 10_100),
        ("pypsa-trafo-type-radial", 18_200),
        ("infinite-generator", 167_200),
        ("series-other-order", 6_600),
        ("egret-shunt-reserve.json", 33_100),
        ("egret-short-initial-off.json", 4_900),
        ("egret-old-result-key.json", 11_900),
    ],
)
def test_optimum_and_bound_match_reference(name, optimum):
    case = read_without_warnings(get_input_path(name))
    assert solve_milp(case) == pytest.approx(optimum)
    assert solve(case).bound == pytest.approx(optimum, rel=1e-6)


def test_missing_reserve_flag_warns_if_another_is_true():
    with pytest.warns(CaseWarning, match='unit "cheap": .* offers reserve, as in .* 0.2; later'):
        case = read_case(get_input_path("ucjl-v02-reserve-default.json"))
    assert solve_milp(case) == pytest.approx(500)


def test_impossible_shutdown_warning_uses_pypsa_attributes():
    message = r'"coal": ramp_limit_shut_down .* p_min_pu .* never stop .*\(80 against 200 MW\)'
    with pytest.warns(CaseWarning, match=message):
        read_case(get_input_path("never-stops-pypsa"))


def test_infeasible_unit_gives_the_period_and_the_numbers():
    with pytest.raises(InfeasibleError, match=r'"u" .* period 3 .* is 140 MW, .* by only 10 MW'):
        solve(read_case(get_input_path("outage-ramp-pypsa")))


def test_advice_on_a_shortage_can_be_followed_in_pypsa(tmp_path):
    directory = shutil.copytree(get_input_path("advice-pypsa-short"), tmp_path / "short")
    with pytest.raises(InfeasibleError, match=r"add a Generator .* p_nom=inf") as error_info:
        solve(read_case(directory))
    assert "shortage_cost" not in str(error_info.value)
    with (directory / "generators.csv").open("a") as table:
        table.write("shed,b,inf,1000\n")
    assert solve(read_case(directory)).bound == pytest.approx(250 * 30 + 50 * 1000, rel=1e-6)


def test_ignore_is_not_suggested_where_it_cannot_help():
    pytest.importorskip("pypsa")
    message = r'"Storage 3": state_of_charge_set is 50 .* p_nom .*network.optimize'
    with pytest.raises(InputError, match=message) as error_info:
        read_case(get_data_path("pypsa/storage-hvdc.nc"))
    assert "--ignore" not in str(error_info.value).replace("without --ignore", "")


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["2025-01-05T12:00", "2025-01-05T10:00", "2025-01-05T11:00"], [1, 2, 0]),
        (["05.01.2025 12:00", "05.01.2025 10:00", "05.01.2025 11:00"], [1, 2, 0]),
        (["1/5/2025 10:00", "1/5/2025 11:00", "1/5/2025 12:00"], [0, 1, 2]),
        (["2", "1", "0"], [2, 1, 0]),
        (["1", "2", "3"], [0, 1, 2]),
        (["2024-01-05 10:00", "2024-01-05 11:00", "2024-01-05 12:00"], None),
        (["0", "0", "1"], None),
    ],
)
def test_rows_are_matched_by_timestamp_or_number(labels, order):
    pytest.importorskip("pandas")
    from steadyprice_formats.pypsa._importer import match_rows_to_snapshots

    snapshots = [["snapshot"], *([f"2025-01-05 {hour}:00:00"] for hour in (10, 11, 12))]
    assert match_rows_to_snapshots(labels, snapshots) == order
