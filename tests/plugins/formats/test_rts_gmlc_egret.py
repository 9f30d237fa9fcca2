"""Directories in RTS-GMLC's format, against the installed Egret's parser and model."""

import csv
import logging
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import CaseWarning, InputError, read_case
from support.formats import list_refused_features, solve_milp, solve_with_egret
from support.source_keys import extract_keys

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning", "ignore:::egret.*")


def make_generator(name, bus, min_output, max_output, fuel_price):
    return {
        "GEN UID": name,
        "Bus ID": bus,
        "Unit Type": "STEAM",
        "Fuel": "Gas",
        "PMax MW": max_output,
        "PMin MW": min_output,
        "Min Down Time Hr": 1,
        "Min Up Time Hr": 1,
        "Ramp Rate MW/Min": 5,
        "Start Time Hot Hr": 1,
        "Start Heat Hot MBTU": 50,
        "Non Fuel Start Cost $": 0,
        "Fuel Price $/MMBTU": fuel_price,
        "Output_pct_0": min_output / max_output,
        "Output_pct_1": 1,
        "HR_avg_0": 10_000,
        "HR_incr_1": 9000,
        **dict.fromkeys(("Output_pct_2", "HR_incr_2"), ""),
        **dict.fromkeys(("Start Time Warm Hr", "Start Heat Warm MBTU"), ""),
        **dict.fromkeys(("Start Time Cold Hr", "Start Heat Cold MBTU"), ""),
        **dict.fromkeys(("MW Inj", "MVAR Inj", "QMax MVAR", "QMin MVAR"), 0),
    }


def make_bus(number, bus_type, load):
    return {
        "Bus ID": number,
        "Bus Name": f"node{number}",
        "Bus Type": bus_type,
        "MW Load": load,
        "Area": "A",
        "Zone": "Z",
        "BaseKV": 230,
        "V Mag": 1,
        **dict.fromkeys(("V Angle", "MVAR Load", "MW Shunt G", "MVAR Shunt B"), 0),
    }


def make_pointer(category, name, parameter):
    return {
        "Simulation": "DAY_AHEAD",
        "Category": category,
        "Object": name,
        "Parameter": parameter,
        "Data File": "series.csv",
    }


def make_parameter(name, value):
    return {"Simulation_Parameters": name, "DAY_AHEAD": value, "REAL_TIME": value}


def make_tables(loads=(60, 90, 130, 80), repeats=1, seconds=3600):
    """Return two buses and two units. The data end after `loads`, each repeated `repeats` times."""
    line = {"UID": "L", "From Bus": 1, "To Bus": 2, "R": 0, "X": 0.02, "B": 0, "Tr Ratio": 0}
    ratings = dict.fromkeys(("Cont Rating", "LTE Rating", "STE Rating"), 300)
    periods = enumerate((load for load in loads for _ in range(repeats)), start=1)
    return {
        "bus": [make_bus(1, "Ref", 0), make_bus(2, "PQ", 10)],
        "branch": [line | ratings],
        "gen": [make_generator("base", 1, 40, 100, 2), make_generator("peak", 2, 10, 50, 6)],
        "initial_status": [{"base": 24, "peak": 24}, {"base": 40, "peak": 10}],
        "series": [
            {"Year": 2027, "Month": 3, "Day": 1, "Period": period, "A": load}
            for period, load in periods
        ],
        "timeseries_pointers": [make_pointer("Area", "A", "MW Load")],
        "simulation_objects": [
            make_parameter("Period_Resolution", seconds),
            make_parameter("Date_From", "3/1/2027 0:00"),
            make_parameter("Date_To", "3/2/2027 0:00"),
            make_parameter("Look_Ahead_Periods_per_Step", 0),
            make_parameter("Look_Ahead_Resolution", seconds),
        ],
    }


def add_series(tables, category, name, parameter, values):
    tables["timeseries_pointers"].append(make_pointer(category, name, parameter))
    for index, row in enumerate(tables["series"]):
        row[name] = values[index % len(values)]


def add_reserves(tables, requirements, **columns):
    tables["reserves"] = [
        {"Reserve Product": name, "Requirement (MW)": megawatts, **columns}
        for name, megawatts in requirements.items()
    ]


def read_tables(directory, tables):
    for name, rows in tables.items():
        with (directory / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    return read_case(directory)


def assert_egret_optimum(directory, tables):
    """Assert that the case has the optimum of Egret's parser and model, and return the case."""
    parser = pytest.importorskip("egret.parsers.rts_gmlc.parser")
    case = read_tables(directory, tables)
    model_path = directory / "egret.json"
    parser.create_ModelData(str(directory), "2027-03-01", "2027-03-02").write(str(model_path))
    assert solve_milp(case) == pytest.approx(solve_with_egret(model_path), rel=1e-8)
    return case


@pytest.fixture(autouse=True)
def silence_egret(caplog):
    caplog.set_level(logging.ERROR, "egret")


def test_directory_without_category_column(tmp_path):
    case = assert_egret_optimum(tmp_path, make_tables(repeats=6))
    assert solve_milp(case) == pytest.approx(48_780)


def test_curve_above_minimum_output_is_extended(tmp_path):
    tables = make_tables((30, 90, 130, 80), repeats=6)
    tables["gen"][0] |= {"PMin MW": 20, "Output_pct_0": 0.5}
    tables["initial_status"][1]["base"] = 20
    assert solve_milp(assert_egret_optimum(tmp_path, tables)) == pytest.approx(46_020)


def test_area_without_load_has_a_series(tmp_path):
    tables = make_tables(repeats=6)
    tables["bus"][0]["Area"] = "B"
    add_series(tables, "Area", "B", "MW Load", [0])
    assert solve_milp(assert_egret_optimum(tmp_path, tables)) == pytest.approx(48_780)


def test_reserve_is_identified_by_name_only(tmp_path):
    tables = make_tables(repeats=6)
    add_reserves(tables, {"Spin_Up_RA": 15})
    case = assert_egret_optimum(tmp_path, tables)
    assert solve_milp(case) == pytest.approx(50_880)
    assert "Spin_Up_RA" in case.series


def test_shunt_conductance_is_a_constant_load(tmp_path):
    tables = make_tables()
    cost_without = solve_milp(read_tables(tmp_path, tables))
    tables["bus"][0]["MW Shunt G"] = 5
    case = assert_egret_optimum(tmp_path, tables)
    assert solve_milp(case) == pytest.approx(cost_without + 5 * (3 * 18 + 54))


ELIGIBILITY = {
    "Timeframe (sec)": 1200,
    "Direction": "Up",
    "Eligible Regions": "A",
    "Eligible Device SubCategories": "(Gas ST)",
}


@pytest.mark.parametrize("columns", [{}, ELIGIBILITY])
@pytest.mark.parametrize("has_series", [False, True])
def test_reserve_products_schedules_constant_requirements(tmp_path, columns, has_series):
    tables = make_tables()
    for generator in tables["gen"]:
        generator["Category"] = "Gas ST"
    add_reserves(tables, {"Flex_Up": 60}, **columns)
    tables["simulation_objects"].append(make_parameter("Reserve_Products", "(Reg_Up, Spin_Up)"))
    if has_series:
        add_series(tables, "Reserve", "Flex_Up", "Requirement", [15])
    assert ("Flex_Up" in assert_egret_optimum(tmp_path, tables).series) == has_series


def use_all_reserves(tables):
    tables["bus"][0]["Area"] = "B"
    add_reserves(tables, {"Reg_Up": 4, "Reg_Down": 6, "Spin_Up_RA": 7, "Flex_Up": 3, "Other_RA": 9})
    add_series(tables, "Reserve", "Flex_Up_RB", "Requirement", [1])  # Egret needs both directions.
    add_series(tables, "Reserve", "Flex_Down_RB", "Requirement", [2, 12])


def use_partial_eligibility(tables):
    add_reserves(tables, {"Spin_Up": 15}, **ELIGIBILITY)


def use_series_without_row(tables):
    for generator in tables["gen"]:
        generator["Category"] = "Gas ST"
    add_reserves(tables, {"Flex_Up": 2}, **ELIGIBILITY)
    add_series(tables, "Reserve", "Spin_Up_RA", "Requirement", [15])


def use_startup_categories(tables):
    tables["gen"][1] |= {
        "Start Time Warm Hr": 2.4,
        "Start Heat Warm MBTU": 70,
        "Start Time Cold Hr": 3.4,
        "Start Heat Cold MBTU": 95,
        "Non Fuel Start Cost $": 12,
    }
    tables["initial_status"][0]["peak"] = -2


def use_rounded_breakpoints(tables):
    tables["gen"][0] |= {"Output_pct_1": 0.66666, "Output_pct_2": 0.95, "HR_incr_2": 9876.543}


def use_curve_from_origin(tables):
    tables["gen"][0] |= {
        "Output_pct_0": 0,
        "Output_pct_1": 0.7,
        "Output_pct_2": 1,
        "HR_incr_2": 9900,
    }


def use_blank_curve(tables):
    tables["gen"][0] |= {"Output_pct_0": "", "Output_pct_1": ""}


def use_zero_minimum_output(tables):
    tables["gen"][1] |= {"PMin MW": 0}
    tables["initial_status"][0]["peak"] = -5


def use_default_initial_state(tables):
    del tables["initial_status"]


def use_status_without_output(tables):
    del tables["initial_status"][1]


def use_unmodelled_units(tables):
    template = tables["gen"][0]
    tables["gen"].append(template | {"GEN UID": "battery", "Unit Type": "BESS", "Fuel": "Storage"})
    tables["gen"].append(template | {"GEN UID": "tower", "Unit Type": "CSP"})
    add_series(tables, "Generator", "retired", "PMax MW", [50])


def use_generator_series(tables):
    tables["gen"].append(tables["gen"][1] | {"GEN UID": "wind", "Unit Type": "WIND", "PMin MW": 0})
    add_series(tables, "Generator", "wind", "PMax MW", [5, 25])
    add_series(tables, "Generator", "base", "PMax MW", [100, 70, 90])


def use_congested_network(tables):
    line = tables["branch"][0]
    tables["branch"].append(line | {"UID": "T", "X": 0.03, "Tr Ratio": 1.2, "Cont Rating": 29})
    tables["dc_branch"] = [{"UID": "D", "From Bus": 2, "To Bus": 1, "MW Load": 4}]


def use_shunt_without_susceptance(tables):
    for bus in tables["bus"]:
        bus["MW Shunt G"] = 5
        del bus["MVAR Shunt B"]


@pytest.mark.parametrize(
    "edit",
    [
        use_all_reserves,
        use_partial_eligibility,
        use_series_without_row,
        use_startup_categories,
        use_rounded_breakpoints,
        use_curve_from_origin,
        use_blank_curve,
        use_zero_minimum_output,
        use_default_initial_state,
        use_status_without_output,
        use_unmodelled_units,
        use_generator_series,
        use_congested_network,
        use_shunt_without_susceptance,
    ],
)
def test_optimum_matches_egret(tmp_path, edit):
    tables = make_tables((60, 70, 90, 130, 80))
    edit(tables)
    assert_egret_optimum(tmp_path, tables)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    loads=st.lists(st.integers(65, 100), min_size=4, max_size=4),
    seconds=st.sampled_from([1800, 3600]),
    min_time=st.sampled_from([0, 1, 1.5]),
    status=st.sampled_from([-3, -0.4, 24]),
)
def test_random_timing_matches_egret(tmp_path_factory, loads, seconds, min_time, status):
    tables = make_tables([*loads, 105], seconds=seconds)
    use_startup_categories(tables)
    tables["gen"][1] |= {"Min Up Time Hr": min_time, "Min Down Time Hr": min_time}
    tables["initial_status"][0]["peak"] = status
    assert_egret_optimum(tmp_path_factory.mktemp("case"), tables)


def test_period_resolution_sets_the_period_length(tmp_path):
    with pytest.warns(CaseWarning, match="the horizon ends with the data, in period 4"):
        case = assert_egret_optimum(tmp_path, make_tables(seconds=1800))
    assert (case.horizon.periods, case.horizon.hours) == (4, 0.5)


def test_period_resolution_must_agree_with_the_series(tmp_path):
    with pytest.raises(InputError, match='"Period" must run from 1 to 2 on 2027-03-01'):
        read_tables(tmp_path, make_tables(seconds=43_200))


def test_mistyped_pointer_is_refused(tmp_path):
    tables = make_tables()
    tables["bus"][1]["Area"] = "North"
    tables["bus"][0]["Area"] = "North"
    assert list_refused_features(lambda: read_tables(tmp_path, tables)) == ["other-series"]


def test_custom_reserve_needs_every_eligibility_column(tmp_path):
    tables = make_tables()
    add_reserves(tables, {"Fast": 5}, **ELIGIBILITY)
    with pytest.raises(InputError, match='no column "Category", which the reserve "Fast" needs'):
        read_tables(tmp_path, tables)


# Labels, AC data and simulation dates, which do not enter Egret's unit commitment of a given day
COLUMNS_WITHOUT_EFFECT = {
    *("Bus Name", "Bus Type", "BaseKV", "V Mag", "V Angle", "Zone", "MVAR Load"),
    *("MW Inj", "MVAR Inj", "QMax MVAR", "QMin MVAR", "R", "B", "LTE Rating"),
    *("REAL_TIME", "Date_From", "Date_To", "Look_Ahead_Periods_per_Step", "Look_Ahead_Resolution"),
}


def test_every_column_of_egrets_parser_is_classified(tmp_path):
    """A column that a new release of Egret reads fails here until the reader handles it."""
    parser = pytest.importorskip("egret.parsers.rts_gmlc.parser")
    keys = extract_keys(Path(parser.__file__).parent.glob("*.py"))
    egret_columns = {key for key in keys if key[0].isupper()}  # The others are ModelData's keys.
    assert {"MW Shunt G", "Reserve_Products", "Output_pct_"} <= egret_columns
    tables = make_tables()
    use_startup_categories(tables)
    use_congested_network(tables)
    add_reserves(tables, {"Spin_Up": 5})
    tables["simulation_objects"].append(make_parameter("Reserve_Products", "Spin_Up"))
    tables["bus"][1]["MW Shunt G"] = 1
    expected = read_tables(tmp_path, tables)

    def has_effect(row, column):
        value = row[column]
        row[column] = "invalid"
        try:
            return read_tables(tmp_path, tables) != expected
        except InputError:
            return True
        finally:
            row[column] = value

    parsed = {
        column for rows in tables.values() for column in rows[-1] if has_effect(rows[-1], column)
    }
    for row in tables["simulation_objects"]:
        if has_effect(row, "DAY_AHEAD"):
            parsed.add(row["Simulation_Parameters"])
    parsed |= {column.rstrip("0123456789") for column in parsed}
    # "Unit Type" and "Fuel" take any text, and only the presence of "MVAR Shunt B" matters.
    assert egret_columns - parsed == COLUMNS_WITHOUT_EFFECT | {"Unit Type", "Fuel", "MVAR Shunt B"}


def test_columns_without_effect_leave_egrets_optimum_unchanged(tmp_path):
    tables = make_tables()
    use_congested_network(tables)
    for row in (tables["bus"][1], *tables["gen"], *tables["branch"]):
        for column in COLUMNS_WITHOUT_EFFECT.intersection(row) - {"Bus Name", "Bus Type"}:
            row[column] = 0.5
    assert_egret_optimum(tmp_path, tables)
