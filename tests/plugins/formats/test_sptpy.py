"""The reader for SPTpy's Brazilian system."""

import attrs
import numpy as np
import pytest

from steadyprice import CaseWarning, InfeasibleError, InputError, read_case
from steadyprice.case import ThermalUnit, Valley
from steadyprice.formulation import load_highs
from support.data import get_data_path
from support.formats import list_refused_features
from support.sample import select_sample
from support.sptpy import GROUP_PREFIX, format_bound, write_system

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")


@pytest.fixture
def day(tmp_path):
    return write_system(tmp_path)


def read_units(day, reader=None):
    return {unit.name: unit for unit in read_case(day, reader=reader).units}


def find_file(day, title):
    (path,) = day.parent.rglob(f"{title} - *")
    return path


def replace_in_file(day, title, old, new):
    path = find_file(day, title)
    assert old in path.read_text("latin-1")
    path.write_text(path.read_text("latin-1").replace(old, new, 1), "latin-1")


def test_load_and_renewables_are_summed_over_the_buses(day):
    case = read_case(day)
    assert (case.horizon.periods, case.horizon.hours) == (4, 0.5)
    assert case.demand.tolist() == [[150.5, 160, 170, 180]]
    mismatch = case.balances[0].mismatch
    renewables = case.units[-1]
    assert (mismatch.shortage_cost, mismatch.surplus_cost) == (4000, 1000)
    assert renewables.min_output == renewables.max_output == (5, 6, 7, 8)


def test_cascade_becomes_valley_with_water_values_of_active_cut(day):
    units = read_units(day)
    upper, lower = units["SÃO ALTO cascade"].reservoirs
    (isolated,) = units["SÓ cascade"].reservoirs
    assert [reservoir.water_value for reservoir in (upper, lower, isolated)] == [15_000, 2000, 9000]
    assert (upper.min_volume, upper.max_volume, lower.max_volume) == (20, 80.5, 5)
    assert (upper.downstream, upper.delay, upper.in_transit) == ("BAIXO", 1, (2, 3, 0, 0))
    assert isolated.inflow == (2, 3, 4, 5.5)
    (canal,) = units["SÃO ALTO cascade"].canals
    (pump,) = units["SÃO ALTO cascade"].pumps
    assert (canal.reservoir, canal.downstream, canal.max_flow) == ("SÃO ALTO", "BAIXO", 7)
    assert (pump.source, pump.reservoir, pump.points[-1].power) == ("BAIXO", "SÃO ALTO", 45)


def test_points_come_from_the_turbines_and_the_hydropower_function(day):
    def list_points(plant):
        return [(point.flow, point.power) for point in plant.points]

    units = read_units(day, "sptpy:points=2,relax=true")
    (plant,) = units["SÃO ALTO cascade"].plants
    (capped,) = units["SÓ cascade"].plants
    # Three and six turbines, and one for the bound of 20 MW; three also meet that of 50 MW.
    assert list_points(plant) == [(20, 22), (60, 60), (120, 90)]
    assert plant.min_flow == (20, 60, 0, 0)
    assert list_points(capped) == [(8, 8)]
    assert units["SÓ cascade"].relax


def test_thermal_units_get_limits_implied_by_group_bounds(day):
    units = read_units(day)
    coal = units["COAL"]
    gas = units["GAS-1"]
    assert (coal.max_output, coal.initial_output, coal.forced) == ((100, 100, 90, 90), 100, None)
    assert [point.cost for point in coal.cost_curve] == [100 + 40 * 35.5, 100 + 100 * 35.5]
    assert (gas.min_output, gas.forced) == ((15, 10, 10, 10), (True, None, None, False))


def test_simplifications_warn(day):
    with pytest.warns(CaseWarning) as caught:
        read_case(day)
    messages = "\n".join(str(warning.message) for warning in caught)
    for message in (
        "one bus",
        "trajectories",
        "1 of the 3 bounds on thermal generation",
        "cut 2 of 3",
        "in transit",
        "up to 3 operating points",
        "initial volume and with no spill",
        "pumps run",
        'plant "SÃO ALTO": the lower bounds',
    ):
        assert message in messages


def test_case_records_the_options_and_that_hydro_is_relaxed(day):
    exact = read_case(day)
    relaxed = read_case(day, reader="sptpy:relax=true")
    assert relaxed.reader == "sptpy:points=3,relax=true"
    assert any("one bus" in simplification for simplification in exact.simplifications)
    (added,) = set(relaxed.simplifications) - set(exact.simplifications)
    assert added.startswith("hydro is relaxed")


def test_files_saved_by_a_spreadsheet_give_the_same_case(day):
    expected = read_case(day)
    for path in day.parent.rglob("*.csv"):
        text = path.read_text("latin-1").replace(".", ",").replace("\n", ";;\r\n")
        path.write_bytes(text.encode("utf-8-sig"))
    assert read_case(day) == expected


def test_titles_above_the_tables_give_the_same_case(day):
    expected = read_case(day)
    for path in day.parent.rglob("*.csv"):
        path.write_bytes(b"Daily report;;\n\n" + path.read_bytes())
    assert read_case(day) == expected


def test_system_directory_or_single_file_is_an_error(day):
    with pytest.raises(InputError, match=r'choose a day: ".*case 3"'):
        read_case(day.parent)
    with pytest.raises(InputError, match="pass the directory of a day"):
        read_case(find_file(day, "gross load"))


def test_missing_file_is_named(day):
    find_file(day, "powerPlants").unlink()
    with pytest.raises(
        InputError, match=r'no file "powerPlants - .* in this directory or its parent'
    ):
        read_case(day)


@pytest.mark.parametrize(
    ("title", "old", "new", "message"),
    [
        ("gross load", "110", "nan", 'column 3 is "nan"; expected a finite number'),
        ("gross load", "</END>", "", "is the file complete?"),
        ("inflows", ";5.5", "", "(inflows - SIN - case 3.csv, row 3)"),
        ("inflows", "BAIXO;1;1;1;1\n", "", 'no row for "BAIXO"'),
        ("inflows", ";5.5", ";5,500", "thousands separator; write 5500 or 5,5000"),
        ("inflows", "BAIXO", "SÓ", '"SÓ" is listed twice'),
        ("powerPlants", "90;BAIXO", "90;MAR", 'unknown reservoir "MAR"'),
        ("powerPlants", "1;5;0;0", "1;5;SÃO ALTO;0", "forms a cycle"),
        ("powerPlants", "Ramp-up", "Ramp", 'has no column "Ramp-up"'),
        ("powerPlants", "</Thermal plants>", "", "<Thermal plants> is never closed"),
        ("powerPlants", "40;100", "140;100", "minimum output 140 MW is above its maximum"),
        ("powerPlants", "BAIXO;1;500", "BAIXO;9;500", "at least the 18 periods of travel"),
        ("dataOfGeneratingUnits", "8;G;3", "8;G;9", 'no hydro plant has the ID "9"'),
        ("cost-to-go function", "ALTO", "ALTO 2", 'has no column "ALTO"'),
        ("aggregated_3Dim", "SÓ", "OUTRA", 'no hydropower function for "SÓ"'),
        ("initialStateOfThermalPowerPlants", "0;0;9", "0;2;9", "expected 0 or 1"),
        ("bounds on generation of groups of thermal units", ";UB", ";GE", "expected LB, UB or EQ"),
        ("bounds on generation of groups of thermal units", "1,2,", "1,7,", 'power plant "7"'),
        ("bounds on generation of groups of thermal units", ";2;3", ";2;4", "within 0 to 3"),
    ],
)
def test_error_names_its_cause(day, title, old, new, message):
    replace_in_file(day, title, old, new)
    with pytest.raises(InputError) as caught:
        read_case(day)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "bound", "message"),
    [("thermal units", "MW;65", 'unit "GAS-1"'), ("hydro plants", "MW;30", 'plant "SÃO ALTO"')],
)
def test_bounds_that_cannot_be_met_are_infeasible(day, kind, bound, message):
    replace_in_file(day, f"bounds on generation of groups of {kind}", bound, "MW;165")
    with pytest.raises(InfeasibleError, match=message):
        read_case(day)


@pytest.mark.parametrize("name", select_sample(["case 1", "case 10"], 1))
def test_brazilian_valleys_have_feasible_schedules(name):
    case = read_case(get_data_path(f"brazil/{name}"))
    valleys = [unit for unit in case.units if isinstance(unit, Valley)]
    assert sum(isinstance(unit, ThermalUnit) for unit in case.units) == 329
    assert sum(len(valley.reservoirs) for valley in valleys) == 161
    for valley in valleys:
        problem = valley.formulate(case.horizon)
        revenue = 100.0 * problem.outputs.sum(axis=0)
        solver = load_highs(attrs.evolve(problem, cost=problem.cost - revenue))
        solver.setOptionValue("mip_max_improving_sols", 1)
        solver.run()
        schedule = problem.schedule_of(np.array(solver.getSolution().col_value))
        assert valley.audit(schedule, case.horizon).violations == ()


def test_section_tag_may_hold_a_no_break_space(day):
    expected = read_case(day)
    replace_in_file(day, "powerPlants", "<Hydro plants>", "<Hydro\N{NO-BREAK SPACE}plants>")
    assert read_case(day) == expected


@pytest.mark.parametrize(
    ("title", "old", "new", "feature"),
    [
        (
            "powerPlants",
            "<Deficit cost>",
            "<Wind farms>\nID;Name;Capacity (MW)\n1;COAST;80\n</Wind farms>\n<Deficit cost>",
            "unknown-sections",
        ),
        ("dataOfGeneratingUnits", "8;G;3;", "9;G;2;8;10;Turbine;0\n8;G;3;", "mixed-plants"),
    ],
)
def test_unmodelled_data_is_refused_until_ignored(day, title, old, new, feature):
    expected_units = read_case(day).units
    replace_in_file(day, title, old, new)
    assert list_refused_features(lambda: read_case(day)) == [feature]
    assert read_case(day, ignore=[feature]).units == expected_units


@pytest.mark.parametrize(("sense", "groups"), [("UB", "[60 Hz]"), ("LB", "[50 Hz,60 Hz]")])
def test_unmodelled_hydro_bound_is_refused_until_ignored(day, sense, groups):
    expected_units = read_case(day).units
    old = format_bound("LB", f"{GROUP_PREFIX}[60 Hz]", 0, 3, 0)
    new = format_bound(sense, GROUP_PREFIX + groups, 0, 3, 70)
    replace_in_file(day, "bounds on generation of groups of hydro plants", old, new)
    assert list_refused_features(lambda: read_case(day)) == ["hydro-generation-bounds"]
    assert read_case(day, ignore=["hydro-generation-bounds"]).units == expected_units
