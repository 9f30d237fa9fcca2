import gzip
import re

import pytest

from steadyprice import CaseWarning, read_case
from steadyprice.case import Balance, CostPoint, Horizon, RenewableUnit, StartupCost, ThermalUnit
from support.inputs import get_read_error, save_tables

TABLES = {
    "demand.csv": "time,energy,reserve\n23:30,1250.5,40\n00:00,1400,45.25\n",
    "thermal.csv": (
        "name,min_output,max_output,marginal_cost,no_load_cost,startup_cost,initial_on\n"
        "Gösgen,400,1000,8.5,1200,25000,true\n"
        "G7,0,100,42.125,0,0,false\n"
    ),
    "renewable.csv": "name,max_output,cost\nwind,breeze,-5\n",
    "profiles.csv": "period,breeze\n1,120.5\n2,80\n",
}
pytestmark = pytest.mark.filterwarnings("error")


def save_case(tmp_path, changes=None):
    return save_tables(tmp_path / "case", TABLES | (changes or {}))


def replace_in_table(name, old, new):
    assert old in TABLES[name]
    return {name: TABLES[name].replace(old, new)}


def test_derived_columns_build_a_case(tmp_path):
    case = read_case(save_case(tmp_path))
    assert case.horizon == Horizon(2, 0.5, ("23:30", "00:00"))
    assert case.balances == (Balance("energy", (1250.5, 1400)), Balance("reserve", (40, 45.25)))
    assert case.units[0] == ThermalUnit(
        name="Gösgen",
        min_output=400,
        max_output=1000,
        cost_curve=(CostPoint(400, 4600), CostPoint(1000, 9700)),
        startup_costs=(StartupCost(0, 25000),),
        initial_on=True,
    )
    assert case.units[2] == RenewableUnit(name="wind", max_output=(120.5, 80), cost=-5)


def make_header_editor(change):
    return lambda text: re.sub(r"^.*", lambda header: change(header[0]), text)


def to_decimal_commas(text):
    return text.replace(",", ";").replace(".", ",")


VARIANTS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "code fence": lambda text: f"```csv\n{text}```\n".encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": to_decimal_commas,
    "grouped thousands": lambda text: (
        to_decimal_commas(text).replace("1250", "1.250").replace("1400", "1.400")
    ),
    "quoted thousands": lambda text: text.replace("25000", '"25,000"'),
    "spaced thousands": lambda text: text.replace("25000", "25\u202f000"),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "declared separator": lambda text: "sep=|\r\n" + text.replace(",", "|"),
    "upper case": lambda text: make_header_editor(str.upper)(text).replace("true", "TRUE"),
    "headings with spaces and units": make_header_editor(
        lambda header: header.replace("_output", " Output (MW)")
    ),
    "stray spaces": lambda text: text.replace(",", " , ").replace("\n", "\u00a0\n "),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n,,\n\n"),
    "title": lambda text: "Winter study, 2026\nDemand\n\n" + text,
    "title over semicolons": lambda text: "Study, winter, north\n" + to_decimal_commas(text),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "notes": lambda text: make_header_editor(lambda h: h + "own")(text.replace("\n", ",#x\n")),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_csv_variant_reads_as_the_clean_tables(tmp_path, variant):
    clean = read_case(save_case(tmp_path))
    changed = {name: VARIANTS[variant](text) for name, text in TABLES.items()}
    assert changed != TABLES
    assert read_case(save_case(tmp_path, changed)) == clean


def test_semicolons_in_names_are_not_the_delimiter(tmp_path):
    case = read_case(
        save_case(tmp_path, {"thermal.csv": "name,max_output,marginal_cost,#a;b\nG;1,9,1"})
    )
    assert case.units[0].name == "G;1"


def test_file_names_are_case_insensitive_and_lock_files_are_skipped(tmp_path):
    path = save_case(tmp_path, {"~$thermal.csv": "", "readme.txt": "", "thermal.xlsx": ""})
    (path / "thermal.csv").rename(path / "Thermal.CSV")
    assert len(read_case(path).units) == 3


CURVE = "unit,output,cost\nG7,0,0\nG7,100,4000\n"
NO_COST = replace_in_table("thermal.csv", "42.125,0", ",")
TWO_BUSES = {
    "demand.csv": "energy:north,energy:south\n1,2\n3,4\n",
    "thermal.csv": "name,max_output,marginal_cost,bus\nG,9,1,NORTH\n",
    "renewable.csv": "name,max_output,bus\nwind,breeze,south\n",
}
LINE = "name,source,target,reactance\ntie,north,{},{}\n"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            replace_in_table("thermal.csv", "G7,0", "G7,120"),
            'unit "G7": min_output of 120 is above its max_output of 100 (thermal.csv, row 3)',
        ),
        (
            replace_in_table("thermal.csv", "42.125", "NaN"),
            'unit "G7": marginal_cost is "NaN"; expected',
        ),
        (
            replace_in_table("thermal.csv", "false", "maybe"),
            'initial_on is "maybe"; expected true or false',
        ),
        (replace_in_table("thermal.csv", "G7,0,100", "G7,0,"), 'unit "G7": max_output is blank'),
        (replace_in_table("thermal.csv", "min_output", "min_ouptut"), 'Did you mean "min_output"?'),
        (
            replace_in_table("thermal.csv", "max_output", "max_output (net)"),
            'no column "max_output (net)"',
        ),
        (
            replace_in_table("thermal.csv", "min_output", "Max Output"),
            '"Max Output" and "max_output" are',
        ),
        (replace_in_table("thermal.csv", "G7", "wind"), "used twice, first at thermal.csv, row 3"),
        (replace_in_table("thermal.csv", "G7", "Total"), "row of totals"),
        (replace_in_table("thermal.csv", "G7", '"G7'), "row 3 opens a quotation mark"),
        (
            replace_in_table("thermal.csv", "42.125,0,0,false", "42,125,0,0,"),
            "A decimal comma needs quotes",
        ),
        (
            replace_in_table("thermal.csv", "name,", "G0,0,1,2,3,4,true\nname,"),
            "data, above the header",
        ),
        (
            replace_in_table("thermal.csv", "marginal_cost", "quadratic_cost"),
            "but no marginal_cost",
        ),
        (NO_COST, 'unit "G7" has no cost; give a marginal_cost'),
        ({"thermal_cost_curve.csv": CURVE}, "has both a marginal_cost and rows in"),
        (
            NO_COST | {"thermal_cost_curve.csv": CURVE + "G7,90,4100\n"},
            "list it by rising output (thermal_cost_curve.csv, row 2 and below)",
        ),
        ({"thermal_cost_curve.csv": CURVE.replace("G7", "G77")}, 'Did you mean "G7"?'),
        (
            {"thermal_startup_costs.csv": "unit,hours_off,cost\nG7,1,5\nG7,-2,9\n"}
            | replace_in_table("thermal.csv", "0,false", ",false"),
            "hours_off is -2; expected at least 0 (thermal_startup_costs.csv, row 3)",
        ),
        (replace_in_table("renewable.csv", "breeze", "breez"), 'Did you mean "breeze"?'),
        (
            replace_in_table("profiles.csv", "2,80\n", ""),
            "has 1 row of values, but the demand has 2",
        ),
        (replace_in_table("profiles.csv", "2,80", "3,80"), 'period is "3"; expected 2'),
        (
            {"profiles.csv": "time,breeze\n00:00,1\n00:30,2\n"},
            'the demand has "23:30" in that period',
        ),
        (replace_in_table("demand.csv", "reserve", "resreve"), 'Did you mean "reserve"?'),
        (replace_in_table("demand.csv", "1400", ""), "a value in every period (demand.csv, row 3)"),
        ({"demand.csv": "energy;reserve\n1.250;1\n900;2\n"}, "may mean 1.25 or 1250"),
        ({"demand.csv": 'energy\n"1,250"\n900\n'}, "may mean 1.25 or 1250"),
        ({"demand.csv": "energy;reserve\n1,250;1.5\n900;2,5\n"}, "use both decimal marks"),
        ({"demand.csv": "1250\n1400\n"}, "demand.csv has no header row"),
        ({"demand.csv": "time,energy\n1:00,1\n2:00,1\n4:00,1\n"}, "but the first step is 1 h"),
        ({"demand.csv": "time,energy\n01/02/2026,1\n02/02/2026,1\n"}, "give period_hours"),
        ({"demand.csv": "energy\n" + "1\n" * 20_001}, "from 1 to 20,000"),
        ({"demand.csv": "\n" * 2_000_001}, "more than 2,000,000 rows"),
        ({"balances.csv": "name,shortage_cost\nenrgy,9\n"}, 'Did you mean "energy"?'),
        ({"storag.csv": "name\n"}, 'Did you mean "storage.csv"?'),
        (
            {"storage.xlsx": "PK"},
            "storage.xlsx is not in a supported format; save it as storage.csv",
        ),
        ({"thermal.tsv": "name\n"}, "are the same table"),
        ({"settings.csv": "setting,value\nnew,1\nformat_version,2\n"}, "upgrade steadyprice"),
        ({"settings.csv": "setting,value\nperiod_hour,1\n"}, 'Did you mean "period_hours"?'),
        (TWO_BUSES | {"lines.csv": LINE.format("south", 0)}, 'line "tie" has a reactance of zero'),
        (TWO_BUSES | {"lines.csv": LINE.format("suoth", 1)}, '"south"? (lines.csv, row 2)'),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_table_error_names_its_cause(tmp_path, changes, message):
    assert message in get_read_error(save_case(tmp_path, changes))


def test_valley_error_names_the_row_of_the_child_table(tmp_path):
    hydro = {
        "hydro.csv": "name\nArc\n",
        "hydro_reservoirs.csv": "valley,name,initial_volume,max_volume\nArc,top,1,2\n",
        "hydro_plants.csv": "valley,name,reservoir\nArc,A,top\nArc,B,tpo\n",
        "hydro_plants_points.csv": "valley,plant,flow,power\nArc,A,1,1\nArc,B,1,1\n",
    }
    assert get_read_error(save_case(tmp_path, hydro)).endswith('"top"? (hydro_plants.csv, row 3)')


def test_ignored_unknown_columns_and_files_are_recorded(tmp_path):
    path = save_case(
        tmp_path, replace_in_table("renewable.csv", "cost", "fuel") | {"prices.csv": "x\n"}
    )
    case = read_case(path, ignore=["unknown-columns", "unknown-files"])
    assert case.ignored == ("unknown-columns", "unknown-files")


def test_unused_profile_warns(tmp_path):
    with pytest.warns(CaseWarning, match='"breeze", so they have no effect'):
        read_case(save_case(tmp_path, replace_in_table("renewable.csv", "breeze", "50")))


@pytest.mark.parametrize(
    ("labels", "hours"),
    [
        (("2026-03-29T01:00+01:00", "2026-03-29T03:00+02:00"), 1),
        (("2026-01-01", "2026-01-02"), 24),
        (("01/02/2026 23:45", "02/02/2026"), 0.25),
        (("1/2/2026 11:00 AM", "1/2/2026 1:00 PM"), 2),
        (("night", "day"), 1),
    ],
)
def test_timestamps_give_labels_and_period_length(tmp_path, labels, hours):
    demand = {"demand.csv": "time,demand\n{},1\n{},2\n".format(*labels)}
    assert read_case(save_case(tmp_path, demand)).horizon == Horizon(2, hours, labels)


@pytest.mark.parametrize("heading", ["resistance", "Resistance (pu)", "r", "losses"])
def test_line_resistance_is_explained(tmp_path, heading):
    lines = f"name,source,target,reactance,{heading}\nL,north,south,0.1,0.01\n"
    message = get_read_error(save_case(tmp_path, TWO_BUSES | {"lines.csv": lines}))
    assert "losses are not modelled" in message
    assert "Did you mean" not in message


@pytest.mark.parametrize("heading", ["#REF!", "#NAME?", "#N/A", "#DIV/0!", "#BEZUG!", "#¡REF!"])
def test_heading_that_is_a_spreadsheet_error_is_rejected(tmp_path, heading):
    path = save_case(tmp_path, replace_in_table("renewable.csv", "cost", heading))
    assert f'spreadsheet error "{heading}"' in get_read_error(path)


def test_bus_names_are_case_insensitive_and_reactance_is_inverted(tmp_path):
    case = read_case(save_case(tmp_path, TWO_BUSES | {"lines.csv": LINE.format("South", 0.25)}))
    (line,) = case.network.lines
    assert (case.units[0].bus, line.target, line.susceptance) == ("north", "south", 4)


def test_quadratic_cost_and_percentage_are_converted(tmp_path):
    changes = {
        "thermal.csv": "name,max_output,marginal_cost,quadratic_cost\nG,100,20,0.05\n",
        "storage.csv": "name,max_level,max_charge,max_discharge,charge_efficiency\nB,4,1,1,92%\n",
    }
    thermal, _, battery = read_case(save_case(tmp_path, changes)).units
    assert len(thermal.cost_curve) > 2
    for point in thermal.cost_curve:
        assert point.cost == pytest.approx(20 * point.output + 0.05 * point.output**2)
    assert battery.charge_efficiency == 0.92
