"""Reading a schedule from a table in each layout."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from attrs import evolve

from steadyprice import InputError
from steadyprice.case import Horizon
from steadyprice.reading.schedules import load_schedule
from support.markets import build_single_bus_case, build_thermal_unit

TIMES = ["2026-01-13 00:00", "2026-01-13 01:00"]
CASE = evolve(
    build_single_bus_case([60, 130], [build_thermal_unit(n, 200, 20) for n in ("coal", "gas")]),
    horizon=Horizon(2, labels=TIMES),
)
EXPECTED = {"coal": [60, 99.5], "gas": [0, 30.5]}


def load_units(source):
    return load_schedule(source, CASE)[0].units


def load_text(directory, text):
    (directory / "outputs.csv").write_text(text, encoding="utf-8")
    return load_units(directory / "outputs.csv")


def get_outputs(units):
    return {name: series["power"].tolist() for name, series in units.items()}


@pytest.mark.parametrize(
    "text",
    [
        "unit,period,power\ncoal,1,60\ncoal,2,99.5\ngas,1,0\ngas,2,30.5",
        "Period;Generator;Output (kW)\n1;GAS;30500\n0;gas;0\n1;coal;99500\n0;coal;60000",
        "\ufeffDispatch\n\nunit;date;hour;MW;bus\ncoal;13.01.2026;1;60;a\ncoal;13.01.2026;2;99,5;a\n"
        "gas;13.01.2026;1;0;a\ngas;13.01.2026;2;30,5;a",
        "coal,gas\n60,0\n99.5,30.5",
        "time,coal (MW),gas (MW),notes\n2026-01-13T01:00,99.5,30.5,peak\n2026-01-13T00:00,60,0,",
        f",coal,gas\n{TIMES[0]},60,0\n{TIMES[1]},99.5,30.5",
        "Plant,1,2\ncoal,60,99.5\ngas,0,30.5",
        "unit,2E+00,1E+00\ncoal,99.5,60\ngas,30.5,0",
        "unit;1,00E+00;2,00E+00\ncoal;60;99,5\ngas;0;30,5",
        "unit,0.0,1.0\ncoal,60,99.5\ngas,0,30.5",
        "period,coal,gas\n2.000000e+00,99.5,30.5\n1.000000e+00,60,0",
        "hour,coal,gas\n2E+00,99.5,30.5\n1E+00,60,0",
        "unit,period,power\ncoal,1E+00,60\ncoal,2E+00,99.5\ngas,1E+00,0\ngas,2E+00,30.5",
        "unit,2,1\ncoal,99.5,60\ngas,30.5,0",
        f",{TIMES[0]},{TIMES[1]}\ncoal,60,99.5\ngas,0,30.5",
    ],
)
def test_table_layouts_give_the_same_outputs(tmp_path, text):
    assert get_outputs(load_text(tmp_path, text)) == EXPECTED


def test_long_table_has_commitments_parts_and_missing_values(tmp_path):
    rows = ["unit,part,period,power,on,reserve", "coal,,1,60,yes,", "coal,,2,,no,", "coal,Up,2,,,5"]
    series = load_text(tmp_path, "\n".join(rows))["coal"]
    expected = {"power": [60, np.nan], "on": [1, 0], "reserve:Up": [np.nan, 5]}
    np.testing.assert_equal(series, {name: np.array(values) for name, values in expected.items()})


def test_dataframes_and_workbooks_give_the_same_outputs(tmp_path):
    wide = pd.DataFrame(EXPECTED, pd.to_datetime(TIMES))
    long = wide.rename_axis("time").reset_index().melt("time", var_name="unit", value_name="power")
    workbook = openpyxl.Workbook()
    for row in (["unit", 1, 2], *([name, *power] for name, power in EXPECTED.items())):
        workbook.active.append(row)
    workbook.save(tmp_path / "outputs.xlsx")
    frames = wide, wide.T, pd.DataFrame(EXPECTED), long, long.set_index(["unit", "time"])
    for source in (*frames, tmp_path / "outputs.xlsx"):
        assert get_outputs(load_units(source)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("unit,period,power\ncole,1,60\ncoal,2,9", r'no unit "cole". Did you mean "coal"\?.*row 2'),
        ("unit,period,power\ncoal,1,6\ncoal,2,9\ncoal,2,9", "second row for period 2.*row 4"),
        ("unit,period,power\ncoal,2,60", r"period 1 \(2026-01-13 00:00\) is missing"),
        ("unit,power\ncoal,60\ncoal,99", 'needs a column "period"'),
        ("period,coal,gas\n1,60,0\n2,many,30", 'is "many"; expected a number.*row 3'),
        ("period;coal;gas\n1;1.234;0\n2;9;30", "may mean 1.234 or 1234"),
        ("time,coal\n2026-01-14 00:00,6\n2026-01-14 01:00,9", "2026-01-14 00:00"),
        ("unit,1,2\ncoal,6,9\ncoal,6,9", "second row"),
        ('{"rows": []}', "no reader finds a schedule"),
        ("", "is empty"),
    ],
)
def test_invalid_table_is_refused_with_its_location(tmp_path, text, expected):
    with pytest.raises(InputError, match=expected):
        load_text(tmp_path, text)
