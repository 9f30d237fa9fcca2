"""Settling the schedules that PyPSA solved, against its objective and its marginal prices."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from steadyprice import InputError, Pipeline, read_case, settle_schedule
from steadyprice.cli import run
from steadyprice_formats.pypsa import PypsaReader, read_network, write_back
from support.formats import Sampler
from support.pypsa_networks import PERIODS, build_basic_network, pypsa, solve_with_pypsa

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
PIPELINE = Pipeline(workers=1, max_iterations=1, rules=["fixed-commitment"])


def build_network():
    """Return a congested ring with each kind of unit and link, and names that collide."""
    sampler = Sampler(1)
    network = build_basic_network(sampler, "abc", hours=2)
    for ends in ("ab", "bc", "ca"):
        reactance = sampler.draw_uniform(1, 9)
        network.add("Line", ends, bus0=ends[0], bus1=ends[1], x=reactance, r=0.1, s_nom=23)
    commitment = {"committable": True, "p_min_pu": 0.4, "start_up_cost": 90, "up_time_before": 0}
    costs = [15, 16, 150, 140, 17, 18]
    network.add("Generator", "coal", bus="a", p_nom=91, marginal_cost=costs, **commitment)
    network.add("Generator", "unused", bus="b", p_nom=10, marginal_cost=900, **commitment)
    network.add("Generator", "smelter", bus="b", p_nom=9, sign=-1, marginal_cost=-55, **commitment)
    network.add(
        "Generator", "pump", bus="c", p_nom=7, marginal_cost=55,
        committable=True, p_min_pu=-1, p_max_pu=-0.5,
    )  # fmt: skip
    network.add(
        "Generator", "standby", bus="c", p_nom=5, marginal_cost=800,
        committable=True, stand_by_cost=3, min_up_time=9,
    )  # fmt: skip
    network.add("Generator", "retired", bus="c", p_nom=50, active=False)
    network.add(
        "StorageUnit", "coal", bus="b", p_nom=11, max_hours=3, state_of_charge_initial=8,
        efficiency_store=0.9, efficiency_dispatch=0.85, inflow=1.3, marginal_cost=0.7,
    )  # fmt: skip
    network.add("Store", "tank", bus="c", e_nom=17, e_cyclic=True, standing_loss=0.02)
    network.add("Link", "ab", bus0="a", bus1="b", p_nom=6, efficiency=0.93, marginal_cost=1)
    network.add("Link", "coal", bus0="a", bus1="c", p_nom=8, efficiency=0.95, **commitment)
    return network


@pytest.fixture(scope="module")
def solved_network():
    network = build_network()
    assert solve_with_pypsa(network) is not None
    return network


@pytest.fixture(scope="module")
def case(solved_network):
    return read_network(solved_network)


@pytest.fixture(scope="module")
def result(solved_network, case):
    return settle_schedule(case, solved_network, pipeline=PIPELINE)


@pytest.fixture(scope="module")
def csv_directory(solved_network, tmp_path_factory):
    directory = tmp_path_factory.mktemp("solved") / "grid"
    solved_network.export_to_csv_folder(directory)
    return directory


def assert_same_schedule(actual, expected):
    assert actual.objective == pytest.approx(expected.objective, rel=1e-8)
    for name, series in expected.units.items():
        for key in series.keys() - {"reserve"}:
            assert actual.units[name][key] == pytest.approx(series[key], abs=1e-5), (name, key)


def test_live_network_settles_at_pypsas_objective(solved_network, result):
    assert result.schedule.objective == pytest.approx(solved_network.objective, rel=1e-8)
    assert result.schedule.max_adjustment < 1e-6
    for name in ("coal", "smelter", "pump", "coal (Link)"):
        assert set(result.schedule.units[name]["on"]) == {0, 1}, name


def test_write_back_restores_the_solution_with_pypsas_fixed_commitment_prices(
    solved_network, result
):
    network = build_network()
    write_back(network, result)
    keys = {
        "Generator": ["p", "status"],
        "StorageUnit": ["p", "p_store", "state_of_charge"],
        "Store": ["p", "e"],
        "Link": ["p0", "status"],
        "Line": ["p0"],
    }
    outputs = [(kind, key) for kind in keys for key in keys[kind]]
    for kind, key in outputs:
        static = network.components[kind].static
        labels = static.index[static["committable" if key == "status" else "active"]]
        expected = solved_network.components[kind].dynamic[key][labels].to_numpy()
        actual = network.components[kind].dynamic[key][labels].to_numpy()
        assert actual == pytest.approx(expected, abs=1e-5), (kind, key)

    # PyPSA has marginal prices only for an LP, so replace each status by output limits.
    for kind in ("Generator", "Link"):
        components = network.components[kind]
        labels = components.static.index[components.static["committable"]]
        status = components.dynamic["status"][labels]
        for key in ("p_min_pu", "p_max_pu"):
            limits = network.get_switchable_as_dense(kind, key)
            limits[labels] *= status
            components.dynamic[key] = limits
        components.static["committable"] = False
    solve_with_pypsa(network)
    expected = network.buses_t.marginal_price
    assert np.ptp(expected.to_numpy(), axis=1).max() > 1
    for bus in "abc":
        actual = result.rules["fixed-commitment"].prices[f"energy:{bus}"]
        assert actual == pytest.approx(expected[bus].to_numpy(), abs=1e-4)


def test_netcdf_file_is_both_case_and_schedule_of_the_command(solved_network, tmp_path, capsys):
    path = str(tmp_path / "grid.nc")
    solved_network.export_to_netcdf(path)
    options = "--rule fixed-commitment --workers 1 --tolerance 0.5 --json --quiet"
    assert run(["settle", path, "--schedule", path, *options.split()]) == 0
    schedule = json.loads(capsys.readouterr().out)["schedule"]
    assert schedule["objective"] == pytest.approx(solved_network.objective, rel=1e-8)


def test_csv_directory_is_both_case_and_schedule(csv_directory, result):
    # PyPSA omits the columns that hold only their default.
    assert "standby" not in pd.read_csv(csv_directory / "generators-status.csv")
    assert "unused" not in pd.read_csv(csv_directory / "generators-p.csv")
    actual = settle_schedule(read_case(csv_directory), csv_directory, pipeline=PIPELINE)
    assert_same_schedule(actual.schedule, result.schedule)


def test_workbook_gives_the_schedule_of_the_live_network(solved_network, case, result, tmp_path):
    solved_network.export_to_excel(tmp_path / "grid.xlsx")
    actual = settle_schedule(case, tmp_path / "grid.xlsx", pipeline=PIPELINE)
    assert_same_schedule(actual.schedule, result.schedule)


def test_status_is_inferred_and_rows_are_matched_by_label(csv_directory, case, result, tmp_path):
    directory = shutil.copytree(csv_directory, tmp_path / "grid")
    (directory / "generators-status.csv").unlink()
    power = pd.read_csv(directory / "generators-p.csv", index_col=0)
    power[::-1].to_csv(directory / "generators-p.csv", sep=";", decimal=",")
    actual = settle_schedule(case, directory, pipeline=PIPELINE)
    assert_same_schedule(actual.schedule, result.schedule)


@pytest.mark.parametrize(
    ("renaming", "message"),
    [
        ({"columns": {"coal": "coall"}}, 'no Generator "coall". Did you mean "coal"'),
        ({"index": lambda label: f"hour {label}"}, "its row labels, from"),
    ],
)
def test_mislabelled_output_table_is_refused(csv_directory, case, tmp_path, renaming, message):
    directory = shutil.copytree(csv_directory, tmp_path / "grid")
    path = directory / "generators-p.csv"
    pd.read_csv(path, index_col=0).rename(**renaming).to_csv(path)
    with pytest.raises(InputError, match=f"generators-p.csv: .*{message}"):
        settle_schedule(case, directory)


def test_unsolved_network_is_refused(case):
    with pytest.raises(InputError, match=r"not solved.*network\.optimize\(\)"):
        settle_schedule(case, pypsa.Network())


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("status", 0.4, r'Generator "coal": status is 0.4 in period 2 .*LP relaxation'),
        ("p", 95.0, r'unit "coal": .*95.* period 2'),
    ],
)
def test_invalid_output_is_refused(solved_network, case, monkeypatch, key, value, message):
    table = solved_network.generators_t[key].copy()
    table.loc[table.index[1], "coal"] = value
    monkeypatch.setitem(solved_network.generators_t, key, table)
    with pytest.raises(InputError, match=message):
        settle_schedule(case, solved_network)


@pytest.mark.parametrize(
    ("period_count", "message"),
    [(PERIODS, 'from "2031.* differ from the periods of the case'), (2, "has 2 snapshots")],
)
def test_network_with_other_snapshots_is_refused(case, period_count, message):
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2031-01-01", periods=period_count, freq="h"))
    network.generators_t["p"] = pd.DataFrame({"coal": 50.0}, index=network.snapshots)
    with pytest.raises(InputError, match=message):
        settle_schedule(case, network)


def test_reader_declines_another_object(case):
    assert PypsaReader().convert_schedule({"coal": [1.0]}, case) is None
